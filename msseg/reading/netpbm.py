"""PGM and PPM, which Pillow would rescale or cut to 8 bits."""

import re
from typing import BinaryIO

import numpy as np

from msseg.reading.raster import DamageError, Raster, Request

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d++)"
_HEADER = re.compile(rb"P([2356])" + _NUMBER * 3 + rb"(?:#[^\r\n]*+)?\s")
_LONGEST_HEADER = 1 << 16


def read(file: BinaryIO, request: Request) -> Raster:
    header = _HEADER.match(file.read(_LONGEST_HEADER))
    if header is None or not 0 < int(header[4]) < 65536:
        raise DamageError("its header is not valid")
    kind, width, height, maximum = map(int, header.groups())
    bands = 3 if kind in (3, 6) else 1
    request.choose_frame(1)
    request.admit(height, width, bands)
    file.seek(header.end())
    count = height * width * bands
    dtype = np.dtype(np.uint8 if maximum < 256 else np.uint16)
    if kind in (5, 6):
        values = np.fromfile(file, dtype.newbyteorder(">"), count)
    else:
        words = re.finditer(rb"\S+", re.sub(rb"#[^\r\n]*", b" ", file.read()))
        values = np.fromiter((int(word[0]) for word in words), dtype, count)
    if len(values) < count:
        raise DamageError("the last rows are missing")
    if values.max() > maximum:
        raise DamageError(f"it holds values above its stated maximum of {maximum}")
    return Raster(values.astype(dtype, copy=False).reshape(height, width, bands), maximum=maximum)
