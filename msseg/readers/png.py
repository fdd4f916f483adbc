"""PNG: Pillow up to 8 bits, libpng for 16, and the checks that Pillow leaves out."""

import functools
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from PIL.PngImagePlugin import PngImageFile

from msseg.readers import pillow
from msseg.readers.failures import strict_pillow
from msseg.readers.raster import DamageError, Header, Raster

_SIGNATURE_SIZE = 8
# Colour types.
_GREY = 0
_GREY_AND_ALPHA = 4
_SAMPLES_BY_COLOUR_TYPE = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open a PNG, or one frame of an animated one."""
    depth, colour_type = struct.unpack(">24x2B", file.read(26))
    file.seek(0)
    with strict_pillow:
        image = PngImageFile(file)
    header = pillow.open_image(image, frame)
    if depth == 16 and colour_type != _GREY:
        bands = 1 if colour_type == _GREY_AND_ALPHA else 3
        decode_16_bits = functools.partial(_decode_16_bits, file, image, header.frame, bands)
        return header._replace(bands=bands, decode=decode_16_bits)

    def decode() -> Raster:
        raster = header.decode()
        # Pillow leaves rows black, without a word, if the compressed stream ends early.
        if raster.samples[-1].any():
            _verify_chunks(file)
        else:
            bits_a_row = image.width * depth * _SAMPLES_BY_COLOUR_TYPE[colour_type]
            _verify_length(file, image.height, bits_a_row)
        if colour_type == _GREY and depth in (2, 4):
            return _unstretched(raster, 2**depth - 1, image.info.get("transparency"))
        return raster

    return header._replace(decode=decode)


def _decode_16_bits(file: BinaryIO, image: PngImageFile, frame: int, bands: int) -> Raster:
    import imagecodecs

    for kind, body in _chunks(file):
        if kind == b"eXIf":  # it may follow the pixels, where Pillow has not looked
            image.info["exif"] = body
    file.seek(0)
    data = file.read()
    samples = imagecodecs.apng_decode(data, index=frame) if frame else imagecodecs.png_decode(data)
    raster = pillow.with_metadata(Raster(samples), image)
    # libpng gives a colour key as alpha too.
    return raster.without_alpha() if samples.shape[2] > bands else raster


def _unstretched(raster: Raster, maximum: int, key: int | None) -> Raster:
    """Undo Pillow's spreading of 2 or 4 bits over 8, which it does not do to the colour key."""
    samples = raster.samples // np.uint8(255 // maximum)
    raster = replace(raster, samples=samples, maximum=maximum, used=None)
    return raster if key is None else raster.without_colour(key & maximum)


def _verify_chunks(file: BinaryIO) -> None:
    """Raise DamageError if the file is cut short, or its pixels fail their checksum."""
    for _ in _chunks(file):
        pass


def _verify_length(file: BinaryIO, rows: int, bits_a_row: int) -> None:
    """As `_verify_chunks`, and also check that the compressed stream holds all the rows."""
    missing = rows * (1 + (bits_a_row + 7) // 8)
    stream = zlib.decompressobj()
    for kind, body in _chunks(file):
        while kind == b"IDAT" and body and missing > 0 and not stream.eof:
            missing -= len(stream.decompress(body, 1 << 20))
            body = stream.unconsumed_tail
    if missing > 0 and len(stream.flush()) < missing:
        raise DamageError("the last rows are missing")


def _chunks(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """Yield each chunk's kind and body, having checked that the file is whole."""
    size = file.seek(0, 2)
    file.seek(_SIGNATURE_SIZE)
    while file.tell() + 12 <= size:
        length, kind = struct.unpack(">I4s", file.read(8))
        if kind == b"IEND":
            return
        if file.tell() + length + 4 > size:
            break
        body, checksum = file.read(length), int.from_bytes(file.read(4))
        if kind in (b"IDAT", b"fdAT") and zlib.crc32(body, zlib.crc32(kind)) != checksum:
            raise DamageError("the pixels fail their checksum")
        yield kind, body
    raise DamageError("its end is missing")
