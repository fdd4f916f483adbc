"""Which pictures are tiled, and how. Only the picture's size and the options decide that."""

import math
from typing import NamedTuple

from msseg.limits import WIDEST_TILED_BANDWIDTH
from msseg.options.automatic import reduction_for
from msseg.options.plan import object_bandwidths, position_bandwidths
from msseg.options.settings import Settings
from msseg.picture.windows import Grid, Window


class Size(NamedTuple):
    bands: int  # up to this many
    pixels: int  # a picture with more is tiled
    side: int  # of a tile


SIZES = (Size(8, 8_000_000, 1536), Size(32, 4_000_000, 1024), Size(2**31, 1_000_000, 512))

# In largest position bandwidths. A climb does not feel an edge that is three of them away.
_REACH, _MARGIN = 2, 5
_LEAST_REACH, _LEAST_MARGIN = 4, 16  # pixels
# On flat ground a climb goes far, so the margin is this many bandwidths while that is cheap.
_FAR_MARGIN, _CHEAP_MARGIN = 16, 64  # and pixels
_OVERLAP, _LEAST_OVERLAP = 4.5, 32  # in sides of a region, and in pixels
# Tiles merge to these mean and minimum sizes at most; larger ones would need a wider overlap.
_LARGEST_MEAN, _LARGEST_MINIMUM = 1000, 243
# In reduced pixels. The margin keeps the lattice that the widest climbs weigh in its place.
_OBJECT_REACH, _OBJECT_MARGIN = 64, 160


class Layout(NamedTuple):
    grid: Grid
    margin: int  # around a tile, where climbs go
    reach: int  # around a tile, where their modes are trusted
    overlap: int  # around a tile, where merging goes
    mean_size: float | None  # that tiles merge to
    min_size: int | None

    def around(self, index: int, margin: int) -> Window:
        return self.grid.window(index).grown(margin, self.grid.shape)


def is_tiled(settings: Settings, height: int, width: int, bands: int) -> bool:
    if height * width <= _size(bands).pixels or settings.regions or settings.accuracy == "exact":
        return False
    widest = position_bandwidths(settings, height, width)[-1]
    return bool(settings.objects) or widest <= WIDEST_TILED_BANDWIDTH


def lay_out(settings: Settings, height: int, width: int, bands: int) -> Layout:
    bandwidths, side = position_bandwidths(settings, height, width), _size(bands).side
    grid, widest = Grid((height, width), (side, side)), bandwidths[-1]
    if settings.objects:
        factor = reduction_for(object_bandwidths(settings, height, width) or [1])
        reach = _OBJECT_REACH * factor
        return Layout(grid, _OBJECT_MARGIN * factor, reach, reach, None, None)
    needed = max(_MARGIN * widest, min(_FAR_MARGIN * widest, _CHEAP_MARGIN), _LEAST_MARGIN)
    margin = 2 * math.ceil(needed / 2)  # even, since the narrow engine takes rows in pairs
    overlap = reach = max(math.ceil(_REACH * widest), _LEAST_REACH)
    mean, least = settings.mean_size, settings.min_size
    if max(mean or 0, least or 0) > _LARGEST_MEAN:
        mean, least = mean and _LARGEST_MEAN, least and min(least, _LARGEST_MINIMUM)
    if size := mean or least:
        overlap = max(math.ceil(_OVERLAP * size**0.5), _LEAST_OVERLAP)
    return Layout(grid, margin, reach, overlap, mean, least)


def _size(bands: int) -> Size:
    return next(size for size in SIZES if bands <= size.bands)
