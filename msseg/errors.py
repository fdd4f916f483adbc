"""The exceptions that msseg raises. Each message is one line, fit to show to a user."""


class MssegError(Exception):
    """Base of every error that msseg raises on purpose."""


class InputError(MssegError, ValueError):
    """A picture, an array or a saved result cannot be used."""


class OptionError(MssegError, ValueError):
    """An option's value is wrong, or makes no sense beside another."""


class OutputError(MssegError, OSError):
    """A result cannot be written, or would replace something that must be kept."""
