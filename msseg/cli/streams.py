"""Stdout and stderr, either of which may be closed, full, or a pipe that nobody reads."""

import contextlib
import errno
import os
import sys

import click

# Why stdout could not take a line that somebody was waiting for.
loss: str | None = None


def open_closed_streams() -> None:
    """Or the next file opened would get a stream's number, and with it a library's messages."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            _discard(number)
            setattr(sys, name, os.fdopen(number, "w" if number else "r", closefd=False))


def say(line: str, err: bool = False) -> None:
    """Print a line if that can be done. The work goes on either way."""
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        click.echo(line.encode(encoding, "backslashreplace").decode(encoding), err=err)
    except OSError as error:
        give_up(error, err)


def give_up(error: OSError, err: bool = False) -> None:
    global loss
    with contextlib.suppress(OSError):
        _discard((sys.stderr if err else sys.stdout).fileno())
    if not err and error.errno not in (errno.EPIPE, errno.EBADF):
        loss = str(error.strerror).lower()
        say(f"msseg: cannot write to stdout: {loss}", err=True)


def _discard(number: int) -> None:
    nothing = os.open(os.devnull, os.O_RDWR)
    if nothing != number:
        os.dup2(nothing, number)
        os.close(nothing)
    os.set_inheritable(number, True)
