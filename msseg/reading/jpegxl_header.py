"""Parse the start of a JPEG XL codestream, which imagecodecs does not show without decoding."""

from dataclasses import dataclass

ALPHA, SPOT_COLOUR, BLACK, FILTER_ARRAY = 0, 2, 4, 5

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
    # A lossy picture with an ICC profile is decoded to linear light.
    linear: bool = False
    depth_bit: int = 0  # where in the codestream the two bits that choose the depth start
    animated: bool = False


class _Bits:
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
    bits = _Bits(codestream[2:])
    height, width = _size(bits)
    if bits.take():  # everything else has its default
        return ImageMetadata(height, width)
    animated = False
    if bits.take():
        if bits.take(3) + 1 > 4:  # an orientation that swaps the sides
            height, width = width, height
        animated = _skip_to_depth(bits)
    depth_bit = 16 + bits.taken + 1
    maximum = _maximum(bits)
    bits.take()
    extras = tuple(_extra_channel(bits) for _ in range(bits.field(_CHANNEL_COUNT)))
    linear = bits.take(3) == 0b101  # coded as XYB; not the default colours; a profile
    return ImageMetadata(height, width, maximum, extras, linear, depth_bit, animated)


def _size(bits: _Bits) -> tuple[int, int]:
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
    if bits.take():
        _size(bits)
    if bits.take():
        forms = _PREVIEW_EIGHTHS if bits.take() else _PREVIEW_SIDE
        bits.field(forms)
        if not bits.take(3):
            bits.field(forms)
    if animated := bits.take():
        for timing in _ANIMATION:
            bits.field(timing)
        bits.take()
    return bool(animated)


def _maximum(bits: _Bits) -> int | None:
    floating, depth = bits.take(), bits.field(_DEPTH)
    if floating:
        bits.take(4)
    return None if floating else 2**depth - 1


def _extra_channel(bits: _Bits) -> tuple[int, bool]:
    if bits.take():
        return ALPHA, False
    kind = bits.field(_ENUM)
    _maximum(bits)
    bits.field(_SHIFT)
    bits.take(8 * bits.field(_NAME_LENGTH))
    if kind == SPOT_COLOUR:
        bits.take(64)
    if kind == FILTER_ARRAY:
        bits.field(_FILTER_CHANNEL)
    return kind, kind == ALPHA and bool(bits.take())
