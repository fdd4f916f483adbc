"""Decide whether an image is tiled, and how, and refuse one that would not fit in memory.

Only the image's size and the options decide the tiling, so a result never depends on the machine.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.windows import Grid, Shape, Window
from msseg.limits import TO_STREAM, available_memory, check_limits, fits_in_memory, spell_shape


class Size(NamedTuple):
    """When images of some number of bands are tiled, and in what tiles."""

    bands: int  # up to this many
    pixels: int  # an image with more is tiled
    side: int  # of a tile


SIZES = (Size(8, 8_000_000, 1536), Size(32, 4_000_000, 1024), Size(2**31, 1_000_000, 512))

# A stack's tile may take this many bytes for each pixel of a flat tile: a gigabyte, with few bands.
_STACK_TILE_BYTES = 520
# The sides that are tried for a stack's tile, in sixteenths of a flat tile's, and the depths.
_SIXTEENTHS = 2, 3, 4, 6, 8, 12, 16
_DEPTHS = [2**power for power in range(1, 12)]

# Peak memory as measured, beside the segmenter's own.
_BYTES_PER_PIXEL = 20
_BYTES_PER_SAMPLE = 3
_BYTES_PER_ASSEMBLED_PIXEL = 44  # where tiles are put together in memory
_BYTES_PER_MODE_FEATURE = 8  # likewise
_BYTES_PER_DECODED_SAMPLE = 8  # a decoder's buffers, and ours


class Margins(NamedTuple):
    """How far each step looks beyond a tile, in pixels along each axis."""

    climb: np.ndarray  # mean shift runs this far out
    reach: np.ndarray  # and its modes are trusted this far out
    overlap: np.ndarray  # merging runs this far out


class Requirements(NamedTuple):
    """What a segmenter needs for an image of some size. It is known before any pixel is read."""

    shape: Shape
    bands: int
    can_tile: bool  # False if the segmenter must see the image whole
    margins: Margins
    bytes_per_pixel: Callable[[int], float]  # at the peak, when it works on so many pixels at once
    mode_features: int  # how many features of a mode a tile keeps for nearly every pixel
    step_costs: dict[str, float]  # about how long each step takes, to estimate the time left

    @property
    def needs_tiles(self) -> bool:
        """Whether the image is large enough to be tiled, and the segmenter allows that."""
        return self.can_tile and math.prod(self.shape) > _size(self.bands).pixels

    def memory(self, pixels: int) -> int:
        """Return the peak bytes of segmenting so many pixels at once."""
        shared = _BYTES_PER_PIXEL + _BYTES_PER_SAMPLE * self.bands
        return int(pixels * (shared + self.bytes_per_pixel(pixels)))

    def tile_memory(self) -> int:
        """Return the peak bytes of segmenting one tile."""
        return self.memory(choose_tiling(self).largest_window)


class Tiling(NamedTuple):
    """The tiles that an image is segmented in. A small image is one tile, with no margins."""

    grid: Grid
    margins: Margins
    is_tiled: bool = True  # False for `one_tile`; the grid of a tiled stack may have one cell too

    @classmethod
    def one_tile(cls, shape: Shape) -> "Tiling":
        """Return the tiling of an image that is segmented whole."""
        return cls(Grid(shape, shape), Margins(*np.zeros((3, len(shape)), int)), is_tiled=False)

    def around(self, index: int, margin: int | np.ndarray) -> Window:
        """Return a tile's window with this margin, as far as the image reaches."""
        return self.grid.window(index).grown(margin, self.grid.shape)

    @property
    def largest_window(self) -> int:
        """The number of pixels in a tile with its widest margins."""
        sides = self.grid.cell + 2 * np.maximum(self.margins.climb, self.margins.overlap)
        return math.prod(np.minimum(sides, self.grid.shape).tolist())


def choose_tiling(requirements: Requirements) -> Tiling:
    """Return the tiles for a large image: squares of a fixed side, or a stack's cheapest boxes."""
    shape, margins = requirements.shape, requirements.margins
    size = _size(requirements.bands)
    if len(shape) == 2:
        return Tiling(Grid(shape, (size.side, size.side)), margins)
    affordable = _STACK_TILE_BYTES * size.side**2 / requirements.bytes_per_pixel(size.pixels)

    def cost(tiling: Tiling) -> float:
        """Large tiles spend least on margins, but are penalised once they take too much memory."""
        pixels = max(tiling.largest_window, size.side**2)  # a smaller tile is mostly overhead
        return len(tiling.grid) * pixels * max(pixels / affordable, 1) ** 4

    sides = [size.side * sixteenths // 16 for sixteenths in _SIXTEENTHS]
    cells = ((depth, side, side) for depth, side in itertools.product(_DEPTHS, sides))
    return min((Tiling(Grid(shape, cell), margins) for cell in cells), key=cost)


def check_memory(requirements: Requirements) -> None:
    """Refuse an image that cannot be held in memory with its result."""
    shape, bands = requirements.shape, requirements.bands
    check_limits(shape, bands)
    pixels = math.prod(shape)
    if not requirements.needs_tiles:
        check_available(requirements.memory(pixels), shape, TO_STREAM)
        return
    per_pixel = _BYTES_PER_ASSEMBLED_PIXEL + _BYTES_PER_SAMPLE * bands
    per_pixel += _BYTES_PER_MODE_FEATURE * requirements.mode_features
    remedy = "the command and segment_file need less, unless the hierarchy is saved"
    check_available(pixels * per_pixel + requirements.tile_memory(), shape, remedy)


def check_decoding_memory(shape: Shape, bands: int) -> None:
    """Refuse a file that cannot be read by window, and is too large to decode whole."""
    check_limits(shape, bands)
    remedy = "it can only be decoded whole, so convert it to a tiled TIFF"
    check_available(math.prod(shape) * bands * _BYTES_PER_DECODED_SAMPLE, shape, remedy)


def _size(bands: int) -> Size:
    return next(size for size in SIZES if bands <= size.bands)


def check_available(needed: int, shape: Shape, remedy: str) -> None:
    """Refuse an image of this shape unless so many bytes are free."""
    if not fits_in_memory(needed):
        raise InputError(
            f"{spell_shape(shape)} pixels need about {needed / 2**30:.1f} GiB of memory and"
            f" {available_memory() / 2**30:.1f} GiB is free; {remedy}"
        )
