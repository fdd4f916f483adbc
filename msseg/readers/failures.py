"""Turn whatever goes wrong while reading into an InputError of one line."""

import logging
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from msseg.errors import InputError
from msseg.limits import MAX_PIXELS, TO_STREAM
from msseg.runtime.threads import SharedContext

_MAX_DETAIL = 120  # characters of a library's own message
_BYTES = re.compile(r"""\bb(['"])(\\.|(?!\1)[^\\])*\1""")  # as Python prints them
_UNSUPPORTED = re.compile(
    r"unsupported(?! marker)|not (yet )?(supported|implemented)", re.IGNORECASE
)


@contextmanager
def as_input_error(source: Any, role: str = "") -> Iterator[None]:
    """Raise every failure within as "<role> <path>: <cause>", with those parts that exist."""
    try:
        yield
    except Exception as error:  # decoders raise every type there is on bad data
        path = os.fsdecode(source) if isinstance(source, str | os.PathLike) else ""
        name = " ".join(filter(None, (role, path)))
        line = f"{name}: {_cause(error)}" if name else _cause(error)
        raise InputError(line) from error


def _cause(error: Exception) -> str:
    """Say in a user's words what an exception means, and what to do."""
    if isinstance(error, ExceptionGroup):
        return _cause(error.exceptions[0])
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"there is not enough memory to read it; {TO_STREAM}"
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return error.strerror.lower()
    # By name, so that arrays and TIFFs need not import Pillow.
    if type(error).__name__ == "DecompressionBombError":
        return f"is past the limit of {MAX_PIXELS:,} pixels; {TO_STREAM}"
    text = _BYTES.sub(lambda found: "" if r"\x" in found[0] else found[0], str(error))
    detail = " ".join(text.split())[:_MAX_DETAIL] or type(error).__name__
    if isinstance(error, KeyError) and " " not in detail:  # all that it says is the key
        detail = f"its {detail} is missing"
    if isinstance(error, NotImplementedError | ImportError) or _UNSUPPORTED.search(detail):
        return f"is stored in a way that cannot be read ({detail}); save it as PNG or plain TIFF"
    return f"is damaged or cut short ({detail}); copy or export it again"


# Make the decoding libraries strict and quiet for the length of a read, and no longer.
#
# Their switches are global, so overlapping reads share one change: the first to start makes
# it and the last to finish undoes it.

_thread = threading.local()


@SharedContext
@contextmanager
def strict_pillow() -> Iterator[None]:
    """Have Pillow refuse truncated files, accept msseg's sizes and keep its warnings."""
    from PIL import Image, ImageFile

    before = Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES
    Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = MAX_PIXELS, False
    try:
        with hidden_warnings("PIL"):
            yield
    finally:
        Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = before


@contextmanager
def hidden_warnings(package: str) -> Iterator[None]:
    """Hide a package's warnings. `catch_warnings` would undo filters that other threads add."""
    rule = ("ignore", None, Warning, re.compile(rf"{package}\."), 0)
    filters: Any = warnings.filters
    filters.insert(0, rule)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(rule)


@contextmanager
def captured_logs() -> Iterator[list[logging.LogRecord]]:
    """Collect what tifffile and imagecodecs log on this thread, in place of showing it."""
    for name in ("tifffile", "imagecodecs"):
        logging.getLogger(name).addFilter(_divert)
    outer = getattr(_thread, "records", None)
    _thread.records = []
    try:
        yield _thread.records
    finally:
        _thread.records = outer


def _divert(record: logging.LogRecord) -> bool:
    """A logging filter that keeps a record for `captured_logs`, if this thread is in one."""
    records = getattr(_thread, "records", None)
    if records is not None:
        records.append(record)
    return records is None
