"""JPEG XL. The decoder applies the orientation."""

import functools
from dataclasses import dataclass
from typing import BinaryIO

import imagecodecs
import numpy as np

from msseg.image.colour_spaces import srgb_curve
from msseg.image.windows import row_blocks
from msseg.limits import check_limits
from msseg.readers.heif import boxes
from msseg.readers.raster import Header, Raster, choose_frame

_MAX_HEADER_BYTES = 1 << 14


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open a JPEG XL file, or one frame of an animated one."""
    data = file.read()
    header = parse_header(_codestream(data, _MAX_HEADER_BYTES))
    kinds = [kind for kind, _ in header.extras]
    if BLACK in kinds:
        raise NotImplementedError("CMYK JPEG XL")
    shape = header.height, header.width
    bands = max(3, 1 + len(kinds) - kinds.count(ALPHA))
    frames = functools.cache(lambda: _decode_frames(data, header))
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
    """Return the codestream, or its first bytes, from a bare file or from a container."""
    if data.startswith(b"\xff\x0a"):
        return data[:length]
    # A codestream in parts has a counter before each.
    starts = {b"jxlc": 0, b"jxlp": 4}
    parts = (body[starts[kind] : length] for kind, body in boxes(data) if kind in starts)
    return b"".join(parts)[:length]


def _from_linear_light(samples: np.ndarray, header: "ImageMetadata") -> np.ndarray:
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


def _decode_frames(data: bytes, header: "ImageMetadata") -> np.ndarray:
    """Decode all the frames. Asked for one by number, imagecodecs neither counts nor checks."""
    # 8 bits are too coarse for linear shadows, and a lossy image's depth is only a request.
    if header.linear and header.maximum == 255:
        stream = bytearray(_codestream(data))
        byte, bit = divmod(header.depth_bit + 1, 8)  # this bit makes it ask for 12
        stream[byte] |= 1 << bit
        data = bytes(stream)
    decoded = imagecodecs.jpegxl_decode(data)
    size = header.height, header.width
    planar = [kind for kind, _ in header.extras] not in ([], [ALPHA])
    if planar:
        frames = np.moveaxis(decoded.reshape(-1, *decoded.shape[-3:]), 1, -1)
    else:
        grey = not header.extras and decoded.shape[-3:] != (*size, 3)
        frames = decoded.reshape(-1, *size, 1 if grey else decoded.shape[-1])
    if frames.shape[1:3] != size or frames.shape[3] - len(header.extras) not in (1, 3):
        raise NotImplementedError("JPEG XL with these extra channels")
    return frames


# Parse the start of a JPEG XL codestream, which imagecodecs does not show without decoding.

# Kinds of extra channel.
ALPHA = 0
SPOT_COLOUR = 2
BLACK = 4
FILTER_ARRAY = 5

# A variable-length field has four forms, each an offset and a number of bits to add to it.
_Forms = tuple[tuple[int, int], ...]
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_PREVIEW_SIDE = ((1, 6), (65, 8), (321, 10), (1345, 12))
_PREVIEW_EIGHTHS = ((16, 0), (32, 0), (1, 5), (33, 9))
_ANIMATION = (
    ((100, 0), (1001, 0), (1, 10), (1, 30)),
    ((1, 0), (1001, 0), (1, 8), (1, 10)),
    ((0, 0), (0, 3), (0, 16), (0, 32)),
)
_DEPTH = ((8, 0), (10, 0), (12, 0), (1, 6))
_CHANNEL_COUNT = ((0, 0), (1, 0), (2, 4), (1, 12))
_ENUM = ((0, 0), (1, 0), (2, 4), (18, 6))
_SHIFT = ((0, 0), (3, 0), (4, 0), (1, 3))
_NAME_LENGTH = ((0, 0), (0, 4), (16, 5), (48, 10))
_FILTER_CHANNEL = ((1, 0), (0, 2), (3, 4), (19, 8))
_ASPECTS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


@dataclass(frozen=True)
class ImageMetadata:
    """The upright size, and each extra channel's kind and whether it is premultiplied."""

    height: int
    width: int
    maximum: int | None = None
    extras: tuple[tuple[int, bool], ...] = ()
    # A lossy image with an ICC profile is decoded to linear light.
    linear: bool = False
    depth_bit: int = 0  # where in the codestream the two bits that choose the depth start
    animated: bool = False


class _Bits:
    """Reads a codestream's bits, the least significant first."""

    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")
        self.taken = 0

    def take(self, count: int = 1) -> int:
        value = self._rest & ((1 << count) - 1)
        self._rest >>= count
        self.taken += count
        return value

    def field(self, forms: _Forms) -> int:
        offset, count = forms[self.take(2)]
        return offset + self.take(count)


def parse_header(codestream: bytes) -> ImageMetadata:
    """Parse the metadata at the start of a codestream."""
    bits = _Bits(codestream[2:])
    height, width = _read_size(bits)
    if bits.take():  # everything else has its default
        return ImageMetadata(height, width)
    animated = False
    if bits.take():  # there are extra fields
        if bits.take(3) + 1 > 4:  # an orientation that swaps the sides
            height, width = width, height
        animated = _skip_to_depth(bits)
    depth_bit = 16 + bits.taken + 1
    maximum = _read_maximum(bits)
    bits.take()  # whether 16 bits suffice to decode it
    extras = tuple(_read_extra_channel(bits) for _ in range(bits.field(_CHANNEL_COUNT)))
    linear = bits.take(3) == 0b101  # coded as XYB; not the default colours; a profile
    return ImageMetadata(height, width, maximum, extras, linear, depth_bit, animated)


def _read_size(bits: _Bits) -> tuple[int, int]:
    """Read a height and a width."""
    small = bits.take()

    def side() -> int:
        return 8 * (bits.take(5) + 1) if small else bits.field(_SIDE)

    height, aspect = side(), bits.take(3)
    if not aspect:
        return height, side()
    across, down = _ASPECTS[aspect - 1]
    return height, height * across // down


def _skip_to_depth(bits: _Bits) -> bool:
    """Pass the sizes of display and preview, and any animation's timing. Tell if there is one."""
    if bits.take():  # a size for display
        _read_size(bits)
    if bits.take():  # a preview
        forms = _PREVIEW_EIGHTHS if bits.take() else _PREVIEW_SIDE
        bits.field(forms)
        if not bits.take(3):
            bits.field(forms)
    if animated := bits.take():
        for timing in _ANIMATION:
            bits.field(timing)
        bits.take()
    return bool(animated)


def _read_maximum(bits: _Bits) -> int | None:
    """Read a bit depth, and return the greatest value; None for floats."""
    floating, depth = bits.take(), bits.field(_DEPTH)
    if floating:
        bits.take(4)
    return None if floating else 2**depth - 1


def _read_extra_channel(bits: _Bits) -> tuple[int, bool]:
    """Read an extra channel's kind, and whether it is premultiplied alpha."""
    if bits.take():  # all has its default
        return ALPHA, False
    kind = bits.field(_ENUM)
    _read_maximum(bits)
    bits.field(_SHIFT)
    bits.take(8 * bits.field(_NAME_LENGTH))
    if kind == SPOT_COLOUR:
        bits.take(64)
    if kind == FILTER_ARRAY:
        bits.field(_FILTER_CHANNEL)
    return kind, kind == ALPHA and bool(bits.take())
