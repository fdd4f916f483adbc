"""The exceptions that msseg raises. Each message is one line, fit to show to a user."""


def printable(line: str) -> str:
    """Escape line breaks, control codes and undecodable bytes, which file names may hold."""
    return "".join(
        ascii(char)[1:-1]
        if char < " " or "\x7f" <= char < "\xa0" or "\ud800" <= char <= "\udfff"
        else char
        for char in line
    )


class MssegError(Exception):
    """Base of every error that msseg raises on purpose."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class InputError(MssegError, ValueError):
    """An image, an array or a saved result cannot be used."""


class OptionError(MssegError, ValueError):
    """An option's value is wrong, or makes no sense beside another."""


class OutputError(MssegError, OSError):
    """A result cannot be written, or would replace something that must be kept."""
