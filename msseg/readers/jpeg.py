"""JPEG: Pillow for 8 bits, imagecodecs for more, and checks for ends that libjpeg invents."""

import io
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile, jpeg_factory

from msseg.readers import pillow
from msseg.readers.failures import strict_pillow
from msseg.readers.raster import DamageError, Header, Raster, choose_frame

_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_SEQUENTIAL_MARKERS = (0xC0, 0xC1)
_SCAN = b"\xff\xda"
_END = b"\xff\xd9"
_MP_ENTRIES = 0xB002  # the tag that lists a multi-picture file's images


@dataclass(frozen=True)
class _Layout:
    """Where the frame header, the first scan and the end marker start."""

    frame: int
    scan: int
    end: int


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open a JPEG, or one view of a multi-picture file."""
    data = file.read()
    with strict_pillow:
        starts = [0, *_other_views(data)]
        frame = choose_frame(frame, len(starts))
        data = data[starts[frame] :]
        layout = _find_layout(data)
        # Pillow parses the header, for size, EXIF and profile, only if it claims 8 bits.
        bits_at = layout.frame + 4
        bits = data[bits_at]
        claimed = data if bits == 8 else data[:bits_at] + b"\x08" + data[bits_at + 1 :]
        image = JpegImageFile(io.BytesIO(claimed))

    def decode() -> Raster:
        if layout.end < 0:
            raise DamageError("its end is missing")
        with strict_pillow:
            if bits != 8:
                return _decode_deep(data, image, bits)
            raster = pillow.to_raster(image)
            # libjpeg paints mid-grey from where a scan runs out.
            if np.isin(raster.samples[-1, -1], (127, 128)).all():
                _verify_scan(data, layout)
            return _with_gdal_mask(replace(raster, is_lossy=True), data)

    bands = 1 if image.mode == "L" else 3
    return Header(image.size[::-1], bands, decode, frame, len(starts), is_8_bit=bits == 8)


def _with_gdal_mask(raster: Raster, data: bytes) -> Raster:
    """Apply the mask that GDAL appends: deflated bits, and then the length of the image."""
    length = int.from_bytes(data[-4:], "little")
    if data[length - 2 : length] != _END or length >= len(data):
        return raster
    height, width = raster.samples.shape[:2]
    count = height * width
    try:
        packed = zlib.decompressobj().decompress(data[length:-4], count // 8 + 2)
    except zlib.error:
        return raster
    if len(packed) != (count + 7) // 8:
        return raster
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=count, bitorder="little")
    return raster.keeping(bits.reshape(height, width).view(bool))


def _decode_deep(data: bytes, header: JpegImageFile, bits: int) -> Raster:
    """Decode a JPEG of more than 8 bits, which Pillow cannot."""
    import imagecodecs

    if header.mode == "CMYK":
        raise NotImplementedError(f"{bits}-bit CMYK JPEG")
    samples = np.atleast_3d(imagecodecs.jpeg8_decode(data))
    return pillow.with_metadata(Raster(samples, maximum=2**bits - 1), header)


def _find_layout(data: bytes) -> _Layout:
    """Walk the markers up to the first scan."""
    frame, position = 0, 2
    while 0 <= (position := data.find(b"\xff", position)) < len(data) - 4:
        marker = data[position + 1]
        if marker == _SCAN[1] and frame:
            return _Layout(frame, position, data.find(_END, position))
        if marker in _FRAME_MARKERS:
            frame = position
        if marker in (0x00, 0xFF) or 0xD0 <= marker <= 0xD9:  # these have no length
            position += 1
        else:
            position += 2 + int.from_bytes(data[position + 2 : position + 4])
    raise DamageError("no pixels follow the header")


def _verify_scan(data: bytes, layout: _Layout) -> None:
    """Decode without the end marker, so that a short scan fails in place of being filled."""
    one_scan = data.find(_SCAN, layout.scan + 2, layout.end) < 0
    if one_scan and data[layout.frame + 1] in _SEQUENTIAL_MARKERS:
        # The padding is for the decoder's reading ahead.
        JpegImageFile(io.BytesIO(data[: layout.end] + bytes(16))).load()


def _other_views(data: bytes) -> Iterator[int]:
    """Yield where a multi-image file's further views start, but not previews or gain maps."""
    if b"MPF\0" not in data:
        return
    # Editors drop the further images and keep their list.
    with suppress(OSError, SyntaxError, ValueError):
        image: Any = jpeg_factory(io.BytesIO(data))
        form = image.size, image.mode
        for position in range(1, getattr(image, "n_frames", 1)):
            kind = image.mpinfo[_MP_ENTRIES][position]["Attribute"]["MPType"]
            image.seek(position)
            gain_map = b"gainmap" in image.info.get("xmp", b"").lower()
            alike = kind == "Undefined" and (image.size, image.mode) == form and not gain_map
            if alike or kind.startswith("Multi-Frame"):
                yield image.offset
