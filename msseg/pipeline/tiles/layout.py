"""Which pictures are tiled, and how. Only the picture's size and the options decide that."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from msseg.picture.windows import Grid, Shape, Window
from msseg.pipeline.grouping import Grouping


class Size(NamedTuple):
    bands: int  # up to this many
    pixels: int  # a picture with more is tiled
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
