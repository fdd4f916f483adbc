"""The exceptions that msseg raises. Each message is one line that can be shown to a user."""

import re

# Control codes, and the surrogates that stand for a file name's undecodable bytes.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(line: str) -> str:
    """Escape line breaks, control codes and undecodable bytes, which file names may hold."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), line)


def counted(count: int, noun: str) -> str:
    """Spell a count for a message, as in "1 region" or "12 regions"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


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
