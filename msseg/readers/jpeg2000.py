"""JPEG 2000, bare or in a JP2 container. The decoder applies palettes, sYCC and profiles."""

import functools
import re
import struct
from typing import BinaryIO

import imagecodecs
import numpy as np

from msseg.readers.heif import boxes
from msseg.readers.raster import DamageError, Header, Raster

_CODESTREAM = b"\xff\x4f\xff\x51"
# Kinds of channel.
_ALPHA = 1
_PREMULTIPLIED_ALPHA = 2
_NAMED_CMYK = (1, 12)  # a colour box's method and colour space
# The boxes of GeoJP2, MSIG and GMLJP2.
_GEOREFERENCE = re.compile(rb"^\xb1\x4b\xf8\xbd|^\x96\xa9\xf1\xf1|gml\.data")
# A header of 8 to 16 bits, in sRGB or grey.
_PLAIN = re.compile(rb"ihdr.{8}(..)[\x07-\x0f].*colr\x01..\0\0\0([\x10\x11])", re.DOTALL)
_THREE_GREYS = b"\0\3", b"\x11"  # which are colours here, and mere bands to GDAL


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open a JPEG 2000 file."""
    data = file.read()
    top = {b"jp2c": memoryview(data)} if data.startswith(_CODESTREAM) else dict(boxes(data))
    if b"jp2c" not in top:
        raise DamageError("no pixels follow the header")
    header = dict(boxes(top.get(b"jp2h", b"")))
    right, bottom, left, upper, bands, depth = struct.unpack_from(">8x4I16xHB", top[b"jp2c"])
    decode = functools.partial(_decode, data, top, header, bands, depth)
    if b"pclr" in header:
        bands = 3
    elif _find_alpha(header.get(b"cdef")):
        bands -= 1
    return Header((bottom - upper, right - left), bands, decode)


def _decode(data: bytes, top: dict, header: dict, bands: int, depth: int) -> Raster:
    """Decode a file, given its `top` boxes, those of its `header`, and its codestream's form."""
    _check_subsampling(top[b"jp2c"][42 : 42 + 3 * bands])
    samples = np.atleast_3d(imagecodecs.jpeg2k_decode(data, planar=False))
    cmyk = b"colr" in header and struct.unpack_from(">B2xI", header[b"colr"]) == _NAMED_CMYK
    # The top bit of the depth marks signed samples.
    maximum = None if depth & 0x80 or b"pclr" in header else 2 ** (depth + 1) - 1
    has_georeference = b"jp2h" in top and any(
        _GEOREFERENCE.search(body[:200]) for kind, body in boxes(data) if kind in (b"uuid", b"asoc")
    )
    raster = Raster(
        samples, None, "cmyk" if cmyk else "plain", maximum, placed_inside=has_georeference
    )
    if (alpha := _find_alpha(header.get(b"cdef"))) is None:
        return raster
    band, kind = alpha
    # The decoder moves the colours to the front.
    return raster.without_alpha(band or -1, premultiplied=kind == _PREMULTIPLIED_ALPHA)


def is_plain(start: bytes) -> bool:
    """Tell from a file's start whether GDAL, which reads windows, gives the same samples."""
    if not (header := _PLAIN.search(start)) or header.groups() == _THREE_GREYS:
        return False
    return b"pclr" not in start and b"cdef" not in start


def _check_subsampling(components: memoryview) -> None:
    """Refuse what OpenJPEG would complain of on stderr: anything but 4:4:4, 4:2:2 and 4:2:0."""
    steps = list(struct.iter_unpack("x2B", components))
    halved = steps[:3] in ([(1, 1), (2, 1), (2, 1)], [(1, 1), (2, 2), (2, 2)])
    if len(set(steps)) > 1 and not halved:
        raise NotImplementedError("JPEG 2000 with unusual subsampling")


def _find_alpha(definitions: memoryview | None) -> tuple[int, int] | None:
    """Return the band that is alpha, and of which kind."""
    for band, kind, _ in struct.iter_unpack(">3H", definitions[2:] if definitions else b""):
        if kind in (_ALPHA, _PREMULTIPLIED_ALPHA):
            return band, kind
    return None
