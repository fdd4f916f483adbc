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
    bits_a_row = image.width * depth * _SAMPLES_BY_COLOUR_TYPE[colour_type]

    @functools.cache  # once for all the frames, as below
    def verify(may_end_early: bool) -> None:
        position = file.tell()  # from which Pillow reads the next frame
        if may_end_early:
            _verify_length(file, image.height, bits_a_row)
        else:
            _verify_chunks(file)
        file.seek(position)

    @functools.cache
    def deep_frames() -> np.ndarray:
        return _decode_16_bits(file, image, index=None)

    def decode(header: Header, is_one_of_many: bool) -> Raster:
        if depth == 16 and colour_type != _GREY:
            number = header.frame
            samples = (
                deep_frames()[number] if is_one_of_many else _decode_16_bits(file, image, number)
            )
            raster = pillow.with_metadata(Raster(samples), image)
            # libpng gives a colour key as alpha too.
            return raster.without_alpha() if samples.shape[2] > header.bands else raster
        raster = header.decode()
        # Pillow leaves rows black, without a word, if the compressed stream ends early.
        verify(not raster.samples[-1].any())
        if colour_type == _GREY and depth in (2, 4):
            return _unstretched(raster, 2**depth - 1, image.info.get("transparency"))
        return raster

    def open_frame(number: int | None, is_one_of_many: bool = True) -> Header:
        header = pillow.open_image(image, number, is_ours=True)
        if colour_type == _GREY_AND_ALPHA:  # Pillow takes 16 bits of that for colour
            header = header._replace(bands=1)
        decode_frame = functools.partial(decode, header, is_one_of_many)
        return header._replace(decode=decode_frame, other=open_frame, is_8_bit=depth <= 8)

    return open_frame(frame, is_one_of_many=False)


def _decode_16_bits(file: BinaryIO, image: PngImageFile, index: int | None) -> np.ndarray:
    """Decode one frame, or with no `index` all of them."""
    import imagecodecs

    for kind, body in _chunks(file):
        if kind == b"eXIf":  # it may follow the pixels, where Pillow has not looked
            image.info["exif"] = body
    file.seek(0)
    data = file.read()
    return (
        imagecodecs.png_decode(data) if index == 0 else imagecodecs.apng_decode(data, index=index)
    )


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
