"""JPEG XL. The decoder applies the orientation."""

import functools
from typing import BinaryIO

import imagecodecs
import numpy as np

from msseg.limits import check_limits
from msseg.picture.blocks import row_blocks
from msseg.picture.lab import srgb_curve
from msseg.reading.boxes import boxes
from msseg.reading.jpegxl_header import ALPHA, BLACK, ImageMetadata, parse_header
from msseg.reading.raster import Header, Raster, choose_frame

_LONGEST_HEADER = 1 << 14


def open_file(file: BinaryIO, frame: int | None) -> Header:
    data = file.read()
    header = parse_header(_codestream(data, _LONGEST_HEADER))
    kinds = [kind for kind, _ in header.extras]
    if BLACK in kinds:
        raise NotImplementedError("CMYK JPEG XL")
    shape, bands = (header.height, header.width), max(3, 1 + len(kinds) - kinds.count(ALPHA))
    frames = functools.cache(lambda: _frames(data, header))
    if header.animated:  # only decoding counts its frames
        check_limits(shape, bands)
    count = len(frames()) if header.animated else 1
    frame = choose_frame(frame, count)

    def decode() -> Raster:
        samples = frames()[frame].copy() if count > 1 else frames()[0]
        samples = _from_linear_light(samples, header) if header.linear else samples
        raster = Raster(samples, maximum=header.maximum)
        for band, (kind, premultiplied) in enumerate(header.extras, -len(kinds)):
            if kind == ALPHA:
                raster = raster.without_alpha(band, premultiplied=premultiplied)
        return raster

    return Header(shape, bands, decode, frame, count)


def _codestream(data: bytes, length: int | None = None) -> bytes:
    if data.startswith(b"\xff\x0a"):
        return data[:length]
    # A codestream in parts has a counter before each.
    starts = {b"jxlc": 0, b"jxlp": 4}
    parts = (body[starts[kind] : length] for kind, body in boxes(data) if kind in starts)
    return b"".join(parts)[:length]


def _from_linear_light(samples: np.ndarray, header: ImageMetadata) -> np.ndarray:
    """Return sRGB samples of the header's depth."""
    top = 4095 if header.maximum == 255 else header.maximum or 1
    colours = samples.shape[2] - len(header.extras)
    dtype = np.uint8 if header.maximum == 255 else samples.dtype
    converted = np.empty(samples.shape, dtype)
    for rows in row_blocks(samples):
        shares = samples[rows] / np.float32(top)
        shares[..., :colours] = srgb_curve(shares[..., :colours])
        converted[rows] = np.rint(shares.clip(0, 1) * header.maximum) if header.maximum else shares
    return converted


def _frames(data: bytes, header: ImageMetadata) -> np.ndarray:
    """Decode all frames: asked for one by number, imagecodecs neither counts nor checks."""
    # 8 bits are too coarse for linear shadows, and a lossy picture's depth is only a request.
    if header.linear and header.maximum == 255:
        stream = bytearray(_codestream(data))
        byte, bit = divmod(header.depth_bit + 1, 8)
        stream[byte] |= 1 << bit
        data = bytes(stream)
    decoded, size = imagecodecs.jpegxl_decode(data), (header.height, header.width)
    planar = [kind for kind, _ in header.extras] not in ([], [ALPHA])
    if planar:
        frames = np.moveaxis(decoded.reshape(-1, *decoded.shape[-3:]), 1, -1)
    else:
        grey = not header.extras and decoded.shape[-3:] != (*size, 3)
        frames = decoded.reshape(-1, *size, 1 if grey else decoded.shape[-1])
    if frames.shape[1:3] != size or frames.shape[3] - len(header.extras) not in (1, 3):
        raise NotImplementedError("JPEG XL with these extra channels")
    return frames
