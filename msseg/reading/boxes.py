"""Walk the boxes that JPEG 2000, JPEG XL, AVIF and HEIC files are made of."""

import struct
from collections.abc import Iterator

from msseg.reading.raster import DamageError


def boxes(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the kind and body of each top-level box."""
    rest = memoryview(data)
    while len(rest) >= 8:
        size, kind = struct.unpack_from(">I4s", rest)
        start = 8
        if size == 1:
            size, start = int.from_bytes(rest[8:16]), 16
        elif size == 0:
            size = len(rest)
        if not start <= size <= len(rest):
            raise DamageError("its end is missing")
        yield kind, rest[start:size]
        rest = rest[size:]
