"""Encode 8-bit PNGs, with or without a palette, that say msseg wrote them.

libdeflate is several times as fast as the zlib that Pillow and libpng use, so the few chunks
around its stream are put together here.
"""

import struct
import zlib

import imagecodecs
import numpy as np

from msseg.results.commit import SIGNATURE

_MAGIC = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the channels: grey or RGB, and maybe alpha
_INDEXED = 3
_SUB_FILTER = 1  # each byte less that of the pixel before
_CHUNK_BYTES = 1 << 20


def encode_png(
    pixels: np.ndarray, palette: np.ndarray | None = None, signature: str = SIGNATURE
) -> bytes:
    """Return a PNG of uint8 pixels. With a `palette` of RGB rows, they are indices into it."""
    pixels = np.atleast_3d(pixels)
    height, width, channels = pixels.shape
    rows = pixels.reshape(height, -1)
    lines = np.zeros((height, 1 + rows.shape[1]), np.uint8)  # each starts with its filter
    lines[:, 1:] = rows
    if palette is None:
        lines[:, 0] = _SUB_FILTER
        lines[:, 1 + channels :] -= rows[:, :-channels]
    data = memoryview(imagecodecs.deflate_encode(lines.data, level=1))

    colour_type = _COLOUR_TYPES[channels] if palette is None else _INDEXED
    chunks = [
        _chunk(b"IHDR", struct.pack(">IIBB3x", width, height, 8, colour_type)),
        _chunk(b"tEXt", b"Software\0" + signature.encode()),
    ]
    if palette is not None:
        chunks.append(_chunk(b"PLTE", palette.astype(np.uint8).tobytes()))
    for start in range(0, len(data), _CHUNK_BYTES):
        chunks.append(_chunk(b"IDAT", data[start : start + _CHUNK_BYTES].tobytes()))
    return b"".join([_MAGIC, *chunks, _chunk(b"IEND", b"")])


def _chunk(kind: bytes, content: bytes) -> bytes:
    return len(content).to_bytes(4) + kind + content + zlib.crc32(kind + content).to_bytes(4)
