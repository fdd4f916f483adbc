"""Which images are tiled, and how. Only the image's size and the options decide that."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.windows import Grid, Shape, Window
from msseg.limits import TO_STREAM, available_memory, check_limits, fits_in_memory, spell_shape
from msseg.segmenters.base import Grouping


class Size(NamedTuple):
    bands: int  # up to this many
    pixels: int  # an image with more is tiled
    side: int  # of a tile


SIZES = (Size(8, 8_000_000, 1536), Size(32, 4_000_000, 1024), Size(2**31, 1_000_000, 512))

# A stack's tile may take this many bytes for each pixel of a flat one: a gigabyte, with few bands.
_ROOM = 520
_SIXTEENTHS = 2, 3, 4, 6, 8, 12, 16  # of a flat tile's side
_DEPTHS = [2**power for power in range(1, 12)]


class Layout(NamedTuple):
    grid: Grid
    # These are around a tile, along each axis.
    margin: np.ndarray  # where climbs go
    reach: np.ndarray  # where their modes are trusted
    overlap: np.ndarray  # where merging goes

    def around(self, index: int, margin: int | np.ndarray) -> Window:
        return self.grid.window(index).grown(margin, self.grid.shape)

    @property
    def most_pixels(self) -> int:
        """Those of a tile with its margins."""
        sides = self.grid.cell + 2 * np.maximum(self.margin, self.overlap)
        return math.prod(np.minimum(sides, self.grid.shape).tolist())


def is_tiled(grouping: Grouping, shape: Shape, bands: int) -> bool:
    return math.prod(shape) > _size(bands).pixels and grouping.can_tile(shape)


def lay_out(grouping: Grouping, shape: Shape, bands: int, tiled: bool = True) -> Layout:
    if not tiled:
        return Layout(Grid(shape, shape), *np.zeros((3, len(shape)), int))
    margins, (_, pixels, side) = grouping.margins(shape), _size(bands)
    if len(shape) == 2:
        return Layout(Grid(shape, (side, side)), *margins)
    affordable = _ROOM * side**2 / grouping.memory(shape, bands, pixels)

    def cost(layout: Layout) -> float:
        """Large tiles spend least on margins, until they take too much memory."""
        return len(layout.grid) * layout.most_pixels * max(layout.most_pixels / affordable, 1) ** 4

    sides = [side * each // 16 for each in _SIXTEENTHS]
    cells = ((depth, each, each) for depth, each in itertools.product(_DEPTHS, sides))
    return min((Layout(Grid(shape, cell), *margins) for cell in cells), key=cost)


def _size(bands: int) -> Size:
    return next(size for size in SIZES if bands <= size.bands)


# What an image will cost, from its size alone.

# Peak bytes, as measured: for each pixel and each of its samples.
_PER_PIXEL, _PER_SAMPLE, _PER_TILED_PIXEL = 20, 3, 44
_PER_TILED_FEATURE = 8  # for the modes of all tiles together
_PER_DECODED_SAMPLE = 8  # a decoder's own buffers, and ours


def check_memory(grouping: Grouping, shape: Shape, bands: int) -> None:
    """Refuse an image that cannot be held whole, before its pixels are read."""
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
    if not fits_in_memory(needed):
        raise InputError(
            f"{spell_shape(shape)} pixels need about {needed / 2**30:.1f} GiB of memory and"
            f" {available_memory() / 2**30:.1f} GiB is free; {remedy}"
        )
