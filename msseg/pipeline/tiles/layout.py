"""Which pictures are tiled, and how. Only the picture's size and the options decide that."""

import math
from typing import NamedTuple

from msseg.picture.windows import Grid, Shape, Window
from msseg.pipeline.grouping import Grouping


class Size(NamedTuple):
    bands: int  # up to this many
    pixels: int  # a picture with more is tiled
    side: int  # of a tile


SIZES = (Size(8, 8_000_000, 1536), Size(32, 4_000_000, 1024), Size(2**31, 1_000_000, 512))


class Layout(NamedTuple):
    grid: Grid
    margin: int = 0  # around a tile, where climbs go
    reach: int = 0  # around a tile, where their modes are trusted
    overlap: int = 0  # around a tile, where merging goes

    def around(self, index: int, margin: int) -> Window:
        return self.grid.window(index).grown(margin, self.grid.shape)


def is_tiled(grouping: Grouping, shape: Shape, bands: int) -> bool:
    return math.prod(shape) > _size(bands).pixels and grouping.can_tile(shape)


def lay_out(grouping: Grouping, shape: Shape, bands: int, tiled: bool = True) -> Layout:
    if not tiled:
        return Layout(Grid(shape, shape))
    return Layout(Grid(shape, (_size(bands).side,) * len(shape)), *grouping.margins(shape))


def _size(bands: int) -> Size:
    return next(size for size in SIZES if bands <= size.bands)
