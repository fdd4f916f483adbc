"""JPEG XL. The decoder applies the orientation."""

from typing import BinaryIO

import imagecodecs
import numpy as np

from msseg.picture.blocks import row_blocks
from msseg.picture.lab import srgb_curve
from msseg.reading.boxes import boxes
from msseg.reading.jpegxl_header import ALPHA, BLACK, Header, parse_header
from msseg.reading.raster import Raster, Request

_LONGEST_HEADER = 1 << 14


def read(file: BinaryIO, request: Request) -> Raster:
    data = file.read()
    header = parse_header(_codestream(data, _LONGEST_HEADER))
    kinds = [kind for kind, _ in header.extras]
    if BLACK in kinds:
        raise NotImplementedError("CMYK JPEG XL")
    measured = len(kinds) - kinds.count(ALPHA)
    request.admit(header.height, header.width, max(3, 1 + measured))
    if header.linear:
        samples = _from_linear_light(data, header, request)
    else:
        samples = _frame(imagecodecs.jpegxl_decode(data), header, request)
    raster = Raster(samples, maximum=header.maximum)
    for band, (kind, premultiplied) in enumerate(header.extras, -len(kinds)):
        if kind == ALPHA:
            raster = raster.without_alpha(band, premultiplied=premultiplied)
    return raster


def _codestream(data: bytes, length: int | None = None) -> bytes:
    if data.startswith(b"\xff\x0a"):
        return data[:length]
    # A codestream in parts has a counter before each.
    starts = {b"jxlc": 0, b"jxlp": 4}
    parts = (body[starts[kind] : length] for kind, body in boxes(data) if kind in starts)
    return b"".join(parts)[:length]


def _from_linear_light(data: bytes, header: Header, request: Request) -> np.ndarray:
    """Return sRGB samples of the header's depth."""
    top = header.maximum or 1
    if top == 255:  # too coarse for linear shadows; a lossy picture's depth is only a request
        stream = bytearray(_codestream(data))
        byte, bit = divmod(header.depth_bit + 1, 8)
        stream[byte] |= 1 << bit
        data, top = bytes(stream), 4095
    samples = _frame(imagecodecs.jpegxl_decode(data), header, request)
    colours = samples.shape[2] - len(header.extras)
    dtype = np.uint8 if header.maximum == 255 else samples.dtype
    converted = np.empty(samples.shape, dtype)
    for rows in row_blocks(samples):
        shares = samples[rows] / np.float32(top)
        shares[..., :colours] = srgb_curve(shares[..., :colours])
        converted[rows] = np.rint(shares.clip(0, 1) * header.maximum) if header.maximum else shares
    return converted


def _frame(decoded: np.ndarray, header: Header, request: Request) -> np.ndarray:
    """Pick from all frames: asked for one by number, imagecodecs neither counts nor checks."""
    size = (header.height, header.width)
    planar = [kind for kind, _ in header.extras] not in ([], [ALPHA])
    if planar:
        frames = np.moveaxis(decoded.reshape(-1, *decoded.shape[-3:]), 1, -1)
    else:
        grey = not header.extras and decoded.shape[-3:] != (*size, 3)
        frames = decoded.reshape(-1, *size, 1 if grey else decoded.shape[-1])
    if frames.shape[1:3] != size or frames.shape[3] - len(header.extras) not in (1, 3):
        raise NotImplementedError("JPEG XL with these extra channels")
    chosen = frames[request.choose_frame(len(frames))]
    return chosen.copy() if len(frames) > 1 else chosen
