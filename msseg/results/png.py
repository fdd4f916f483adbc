"""Encode 8-bit PNGs, with or without a palette, that say msseg wrote them."""

import struct
import zlib
from typing import Any

import imagecodecs
import numpy as np

from msseg.results.commit import SIGNATURE

LONGEST_PNG = 32_767  # pixels; browsers give up on a longer side

_MAGIC = b"\x89PNG\r\n\x1a\n"
_HEADER_BYTES = 33  # further chunks go after it
_INDEXED = 3  # a colour type


class IndexedImage:
    """An image to draw on, whose `indices` point into a palette of RGB rows. They start as 0.

    They are held as a PNG's rows are, each behind a byte for its filter. So they are compressed in
    one call, which on flat colours is several times as fast as libpng's row by row.
    """

    def __init__(self, shape: tuple[int, ...], palette: np.ndarray) -> None:
        self._rows: Any = np.zeros((shape[0], 1 + shape[1]), np.uint8)
        self._palette = palette.astype(np.uint8)
        self.indices = self._rows[:, 1:]

    def encode(self) -> bytes:
        height, width = self.indices.shape
        chunks = (
            _chunk(b"IHDR", struct.pack(">IIBB3x", width, height, 8, _INDEXED)),
            _chunk(b"PLTE", self._palette.tobytes()),
            _chunk(b"IDAT", bytes(imagecodecs.zlibng_encode(self._rows, level=1))),
            _chunk(b"IEND", b""),
        )
        return b"".join([_MAGIC, *chunks])


def encode_png(image: np.ndarray | IndexedImage, signature: str = SIGNATURE) -> bytes:
    """Return a PNG of uint8 greys or colours, or of an image with a palette."""
    if isinstance(image, IndexedImage):
        png: Any = image.encode()
    else:  # one fixed filter is twice as fast as Pillow's choice among them, and no larger
        png = imagecodecs.png_encode(
            np.ascontiguousarray(image), level=1, filter=imagecodecs.PNG.FILTER.SUB
        )
    software = _chunk(b"tEXt", b"Software\0" + signature.encode())
    return b"".join([png[:_HEADER_BYTES], software, png[_HEADER_BYTES:]])


def _chunk(kind: bytes, content: bytes) -> bytes:
    return len(content).to_bytes(4) + kind + content + zlib.crc32(kind + content).to_bytes(4)
