"""PGM and PPM, which Pillow would rescale or cut to 8 bits."""

import math
import re
from typing import BinaryIO

import numpy as np

from msseg.readers.raster import DamageError, Header, Raster

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d++)"  # after white space and comments
_HEADER = re.compile(rb"P([2356])" + _NUMBER * 3 + rb"(?:#[^\r\n]*+)?\s")
_MAX_HEADER_BYTES = 1 << 16
# By the digit after the P.
_COLOUR_KINDS = (3, 6)
_BINARY_KINDS = (5, 6)


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open a PGM or PPM file, binary or plain text."""
    header = _HEADER.match(file.read(_MAX_HEADER_BYTES))
    if header is None or not 0 < int(header[4]) < 65536:
        raise DamageError("its header is not valid")
    kind, width, height, maximum = map(int, header.groups())
    shape = height, width, 3 if kind in _COLOUR_KINDS else 1
    file.seek(header.end())
    return Header(shape[:2], shape[2], lambda: _decode(file, kind, shape, maximum))


def _decode(file: BinaryIO, kind: int, shape: tuple[int, ...], maximum: int) -> Raster:
    count = math.prod(shape)
    dtype = np.dtype(np.uint8 if maximum < 256 else np.uint16)
    if kind in _BINARY_KINDS:
        values = np.fromfile(file, dtype.newbyteorder(">"), count)
    else:
        words = re.finditer(rb"\S+", re.sub(rb"#[^\r\n]*", b" ", file.read()))
        values = np.fromiter((int(word[0]) for word in words), dtype, count)
    if len(values) < count:
        raise DamageError("the last rows are missing")
    if values.max() > maximum:
        raise DamageError(f"it holds values above its stated maximum of {maximum}")
    return Raster(values.astype(dtype, copy=False).reshape(shape), maximum=maximum)
