"""Turn whatever goes wrong while reading into an InputError of one line."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from msseg.errors import InputError
from msseg.limits import MAX_PIXELS, TO_STREAM

_LONGEST_DETAIL = 120
_UNSUPPORTED = re.compile(
    r"unsupported(?! marker)|not (yet )?(supported|implemented)", re.IGNORECASE
)


@contextmanager
def explained(source: Any, role: str = "") -> Iterator[None]:
    """Raise every failure within as "<role> <path>: <cause>", with those parts that exist."""
    try:
        yield
    except Exception as error:  # decoders raise every type there is on bad data
        path = os.fsdecode(source) if isinstance(source, str | os.PathLike) else ""
        name = " ".join(filter(None, (role, path)))
        line = f"{name}: {_cause(error)}" if name else _cause(error)
        raise InputError(line) from error


def _cause(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"there is not enough memory to read it; {TO_STREAM}"
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return error.strerror.lower()
    # By name, so that arrays and TIFFs need not import Pillow.
    if type(error).__name__ == "DecompressionBombError":
        return f"is past the limit of {MAX_PIXELS:,} pixels; {TO_STREAM}"
    detail = " ".join(str(error).split())[:_LONGEST_DETAIL] or type(error).__name__
    if isinstance(error, NotImplementedError | ImportError) or _UNSUPPORTED.search(detail):
        return f"is stored in a way that cannot be read ({detail}); save it as PNG or plain TIFF"
    return f"is damaged or cut short ({detail}); copy or export it again"
