"""What a picture will cost, from its size alone."""

import math

from msseg.errors import InputError
from msseg.limits import TO_STREAM, available_memory, check_limits, spell_shape
from msseg.picture.windows import Shape
from msseg.pipeline.grouping import Grouping
from msseg.pipeline.tiles.layout import is_tiled, lay_out

# Peak bytes, as measured: for each pixel and each of its samples.
_PER_PIXEL, _PER_SAMPLE, _PER_TILED_PIXEL = 20, 3, 44
_PER_TILED_FEATURE = 8  # for the modes of all tiles together
_PER_DECODED_SAMPLE = 8  # a decoder's own buffers, and ours


def check_memory(grouping: Grouping, shape: Shape, bands: int) -> None:
    """Refuse a picture that cannot be held whole, before its pixels are read."""
    check_limits(shape, bands)
    pixels = math.prod(shape)
    if is_tiled(grouping, shape, bands):
        modes = _PER_TILED_FEATURE * grouping.mode_features(bands)
        needed = pixels * (_PER_TILED_PIXEL + _PER_SAMPLE * bands + modes)
        remedy = "the command and segment_file need less, unless the hierarchy is saved"
        _check(needed + tile_memory(grouping, shape, bands), shape, remedy)
    else:
        _check(_in_one_piece(grouping, shape, bands, pixels), shape, TO_STREAM)


def check_decoding_memory(shape: Shape, bands: int) -> None:
    """The same for a file that is done in tiles, but cannot be read by window."""
    check_limits(shape, bands)
    remedy = "it can only be decoded whole, so convert it to a tiled TIFF"
    _check(math.prod(shape) * bands * _PER_DECODED_SAMPLE, shape, remedy)


def tile_memory(grouping: Grouping, shape: Shape, bands: int) -> int:
    return _in_one_piece(grouping, shape, bands, lay_out(grouping, shape, bands).most_pixels)


def _in_one_piece(grouping: Grouping, shape: Shape, bands: int, pixels: int) -> int:
    return int(pixels * (_PER_PIXEL + _PER_SAMPLE * bands + grouping.memory(shape, bands, pixels)))


def _check(needed: int, shape: Shape, remedy: str) -> None:
    available = available_memory()
    if available is not None and needed > available:
        raise InputError(
            f"{spell_shape(shape)} pixels need about {needed / 2**30:.1f} GiB of memory and"
            f" {available / 2**30:.1f} GiB is free; {remedy}"
        )
