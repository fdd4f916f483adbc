"""AVIF and HEIC, and the container of boxes that they share with JPEG 2000 and JPEG XL.

Pillow reads AVIF's header and its 8-bit samples, and imagecodecs those of 10 and 12 bits. HEIC
needs the optional pillow-heif, which applies the orientation and the crop itself.
"""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from msseg.errors import InputError
from msseg.extras import needs_extra
from msseg.image.windows import Shape, Window
from msseg.readers import pillow
from msseg.readers.failures import strict_pillow
from msseg.readers.raster import DamageError, Header, Raster, check_decoded_shape, choose_frame

# The byte of an AV1 configuration box that holds the depth.
_DEPTH_FLAGS = re.compile(rb"av1C\x81.(.)", re.DOTALL)
_DEEP = 0x40
_TWELVE_BITS = 0x20
_CODECS = (b"av1C", b"hvcC")


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open an AVIF or a HEIC file, by the brands that it starts with."""
    is_avif = re.match(rb"....ftyp(....)*?avi[fs]", file.read(64), re.DOTALL)
    file.seek(0)
    return _open_avif(file, frame) if is_avif else _open_heic(file, frame)


def _open_avif(file: BinaryIO, frame: int | None) -> Header:
    data = file.read()
    with strict_pillow:
        image = AvifImageFile(io.BytesIO(data))
    header = pillow.open_image(image, frame)
    crop = _clean_aperture(header.shape, data)

    def decode() -> Raster:
        deep = [flags[0] for flags in _DEPTH_FLAGS.findall(data) if flags[0] & _DEEP]
        raster = _decode_deep_avif(data, image, header.frame, deep[0]) if deep else header.decode()
        check_decoded_shape(raster.samples.shape[:2], header.shape)
        raster = _grey_if_coded_so(raster, data)
        alphas = tuple(alpha._replace(values=alpha.values[crop]) for alpha in raster.alphas)
        return replace(raster, samples=raster.samples[crop], alphas=alphas)

    return header._replace(shape=crop.shape, decode=decode)


def _decode_deep_avif(data: bytes, image: AvifImageFile, frame: int, flags: int) -> Raster:
    import imagecodecs

    # All frames, because asking for a sequence's first by number corrupts the heap.
    decoded = imagecodecs.avif_decode(data, numthreads=1)
    samples = np.atleast_3d(decoded[frame].copy() if image.n_frames > 1 else decoded)
    maximum = 255 if samples.dtype == np.uint8 else 4095 if flags & _TWELVE_BITS else 1023
    with strict_pillow:
        raster = pillow.with_metadata(Raster(samples, maximum=maximum), image)
    return raster.without_alpha() if samples.shape[2] in (2, 4) else raster


def _open_heic(file: BinaryIO, frame: int | None) -> Header:
    try:
        import pillow_heif
    except ImportError:
        raise InputError(f"is a HEIC image, which {needs_extra('heic', 'pillow-heif')}") from None

    data = file.read()
    container = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    images = sorted(container, key=lambda image: not image.info["primary"])
    frame = choose_frame(frame, len(images))
    image = images[frame]
    bands = 3 if image.mode.startswith("RGB") else 1
    return Header(image.size[::-1], bands, lambda: _decode_heic(image, data), frame, len(images))


def _decode_heic(image: Any, data: bytes) -> Raster:
    # A copy, as the decoder owns the buffer.
    samples = np.atleast_3d(np.array(image))[:, : image.size[0]]
    raster = Raster(
        samples, maximum=2 ** image.info["bit_depth"] - 1, profile=image.info.get("icc_profile")
    )
    if image.has_alpha:
        raster = raster.without_alpha(premultiplied=image.premultiplied_alpha)
    return _grey_if_coded_so(raster, data)


def _grey_if_coded_so(raster: Raster, data: bytes) -> Raster:
    """Return a raster as grey if it was coded so. The decoders give grey with alpha as RGBA."""
    found = _properties(data)
    av1, hevc = (found.get(codec) for codec in _CODECS)
    # AV1 has a flag for monochrome, and HEVC a chroma format of 0.
    grey = av1[2] & 0x10 if av1 else hevc and not hevc[16] & 3
    samples = raster.samples
    if grey and (samples == samples[..., :1]).all():  # another frame may be in colour
        return replace(raster, samples=samples[..., :1])
    return raster


def _clean_aperture(shape: Shape, data: bytes) -> Window:
    """Return the crop, which is stored as a size and an offset of the centre, each a fraction."""
    aperture = _properties(data).get(b"clap")
    if not aperture:
        return Window.of(shape)
    width, height, right, down = (a / b for a, b in struct.iter_unpack(">2i", aperture))

    def crop(side: int, size: float, shift: float) -> slice:
        start = int((side - size) / 2 + shift)
        if not 0 <= start < start + round(size) <= side:
            raise DamageError("its crop lies outside the image")
        return slice(start, start + round(size))

    return Window.of(shape, [crop(shape[0], height, down), crop(shape[1], width, right)])


def _properties(data: bytes) -> dict[bytes, memoryview]:
    """Return the main image's boxes by kind. A grid has its first tile's codec."""
    with suppress(StopIteration, KeyError):  # a sequence need have no main image
        meta = dict(boxes(next(body for kind, body in boxes(data) if kind == b"meta")[4:]))
        properties = dict(boxes(meta[b"iprp"]))
        listed = list(boxes(properties[b"ipco"]))
        found = {kind: body for kind, body in reversed(listed) if kind in _CODECS}
        for item, number in _associations(properties[b"ipma"]):
            if item == int.from_bytes(meta[b"pitm"][4:]):
                found |= listed[number - 1 : number]
        return found
    return {}


def _associations(box: memoryview) -> Iterator[tuple[int, int]]:
    """Yield each item with the number of each of its properties, from 1; 0 stands for none."""
    item_bytes = 4 if box[0] else 2  # by the box's version
    link_bytes = 1 + (box[3] & 1)  # by its flags
    at = 8
    while at < len(box):
        item = int.from_bytes(box[at : at + item_bytes])
        count = box[at + item_bytes]
        at += item_bytes + 1
        for _ in range(count):
            link = int.from_bytes(box[at : at + link_bytes])
            yield item, link % (256**link_bytes // 2)  # the top bit only says "essential"
            at += link_bytes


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
