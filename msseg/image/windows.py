"""Boxes in an image of any number of axes, grids of them, and arrays that are kept in parts."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Shape = tuple[int, ...]  # an image's sides, without its bands; rows and columns come last

_BLOCK_SAMPLES = 1 << 18  # few enough that the temporaries of a block stay in cache


class Window(tuple[slice, ...]):
    """A slice for each axis, which indexes an array as it is. A step downsamples it."""

    @classmethod
    def of(cls, shape: Shape, index: Sequence[slice] = ()) -> "Window":
        """Return the part of an image that these slices take. Further axes are taken whole."""
        index = [*index, *[slice(None)] * (len(shape) - len(index))]
        return cls(slice(*part.indices(side)) for part, side in zip(index, shape, strict=True))

    @property
    def shape(self) -> Shape:
        return tuple(map(_length, self))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def corner(self) -> np.ndarray:
        """The first pixel's index along each axis."""
        return np.array([part.start for part in self])

    def holds(self, places: Sequence[np.ndarray]) -> np.ndarray:
        """Tell which places, given as an array for each axis, lie in the box."""
        axes = zip(self, places, strict=True)
        return np.all([(part.start <= at) & (at < part.stop) for part, at in axes], axis=0)

    def grown(self, margin: int | np.ndarray, shape: Shape) -> "Window":
        """Return this window with a margin, or one for each axis, as far as the image has it."""
        sides = zip(self, np.broadcast_to(margin, len(self)).tolist(), strict=True)
        return Window.of(shape, [slice(max(s.start - by, 0), s.stop + by) for s, by in sides])

    def centred(self, size: Shape, shape: Shape) -> "Window":
        """Return a window of this size about this one's centre, moved to lie in the image."""
        parts = []
        for part, side, length in zip(self, size, shape, strict=True):
            start = max(min((part.start + part.stop - side) // 2, length - side), 0)
            parts.append(slice(start, start + side))
        return Window.of(shape, parts)

    def intersect(self, other: "Window") -> "Window":
        """Return the pixels of this window that lie in the other's box."""
        parts = []
        for ours, theirs in zip(self, other, strict=True):
            skipped = max(math.ceil((theirs.start - ours.start) / ours.step), 0)
            start = ours.start + skipped * ours.step
            parts.append(slice(start, max(min(ours.stop, theirs.stop), start), ours.step))
        return Window(parts)

    def relative_to(self, outer: "Window") -> "Window":
        """Return where these pixels are in an array of the outer window's."""
        parts = []
        for ours, theirs in zip(self, outer, strict=True):
            start, step = (ours.start - theirs.start) // theirs.step, ours.step // theirs.step
            parts.append(slice(start, start + _length(ours) * step, step))
        return Window(parts)


@dataclass(frozen=True)
class Grid:
    """Equal cells over an image, numbered in reading order. The last ones may be cut short."""

    shape: Shape
    cell: Shape

    @property
    def counts(self) -> Shape:
        """The number of cells along each axis."""
        return tuple(
            math.ceil(side / cell) for side, cell in zip(self.shape, self.cell, strict=True)
        )

    @property
    def across(self) -> int:
        """The number of cells in a row."""
        return self.counts[-1]

    def __len__(self) -> int:
        return math.prod(self.counts)

    def window(self, index: int) -> Window:
        """Return the pixels of one cell."""
        places = zip(map(int, np.unravel_index(index, self.counts)), self.cell, strict=True)
        return Window.of(self.shape, [slice(n * side, (n + 1) * side) for n, side in places])

    def touching(self, window: Window) -> list[int]:
        """Return the cells that hold some pixel of a window."""
        cells = [0]
        for part, side, count in zip(window, self.cell, self.counts, strict=True):
            pixels = range(part.start, part.stop, part.step)
            if pixels and part.step <= side:  # so that it skips no cell
                pixels = range(pixels[0] // side * side, pixels[-1] + 1, side)
            cells = [cell * count + pixel // side for cell in cells for pixel in pixels]
        return cells


@dataclass(frozen=True)
class Mosaic:
    """An array that is too large to hold. A window of it gives an ordinary one."""

    grid: Grid
    dtype: np.dtype
    fetch: Callable[[int], np.ndarray | None]  # a cell's values, or None for zeros
    bands: tuple[int, ...] | None = None  # which to take along a last axis, if there is one

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.bands is None else (*self.grid.shape, len(self.bands))

    def __len__(self) -> int:
        return self.grid.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, int):
            return self[index : index + 1][0]
        window = Window.of(self.grid.shape, [index] if isinstance(index, slice) else index)
        array = np.zeros(window.shape + self.shape[len(window) :], self.dtype)
        for number in self.grid.touching(window):
            if (values := self.fetch(number)) is not None:
                cell = self.grid.window(number)
                shared = window.intersect(cell)
                values = values[shared.relative_to(cell)]
                if self.bands is not None and self.bands != tuple(range(values.shape[-1])):
                    values = values[..., self.bands]
                array[shared.relative_to(window)] = values
        return array

    def with_bands(self, bands: Sequence[int]) -> "Mosaic":
        """Return this mosaic with only these of the stored bands."""
        return replace(self, bands=tuple(bands))

    def patches(self, tops: np.ndarray, lefts: np.ndarray, size: Shape) -> np.ndarray:
        """Return many small windows, in reading order, fetching each cell about once."""
        mosaic = replace(self, fetch=functools.lru_cache(2 * self.grid.across)(self.fetch))
        corners = zip(tops.tolist(), lefts.tolist(), strict=True)
        return np.array([mosaic[y : y + size[0], x : x + size[1]] for y, x in corners])


def middle_slice(shape: Shape, step: int = 1) -> Window:
    """Return the slice that stands for a stack, or all of a flat image, downsampled by `step`."""
    slices = [slice(side // 2, side // 2 + 1) for side in shape[:-2]]
    return Window.of(shape, [*slices, *np.s_[::step, ::step]])


def as_volume(array: np.ndarray) -> np.ndarray:
    """Return a view with three axes. A flat map is a volume of one slice."""
    return array if array.ndim == 3 else array[None]


def _length(part: slice) -> int:
    return len(range(part.start, part.stop, part.step))


def row_blocks(samples: np.ndarray, max_samples: int = _BLOCK_SAMPLES) -> Iterator[slice]:
    """Cut an array into runs of rows, so that work on a large one needs little memory."""
    step = max(1, max_samples // max(1, math.prod(samples.shape[1:])))
    for top in range(0, len(samples), step):
        yield slice(top, min(top + step, len(samples)))
