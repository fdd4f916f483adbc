"""Rectangles of a picture, grids of them, and arrays that are kept in parts."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, int]


class Window(NamedTuple):
    """Indexes an array as it is. Its slices are spelt out, and a step thins it."""

    rows: slice
    columns: slice

    @classmethod
    def of(cls, shape: Sequence[int], index: Sequence[slice] = np.s_[:, :]) -> "Window":
        """Return the part of a picture that two slices take."""
        return cls(*(slice(*part.indices(side)) for part, side in zip(index, shape, strict=False)))

    @property
    def shape(self) -> Shape:
        return _length(self.rows), _length(self.columns)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def grown(self, margin: int, shape: Sequence[int]) -> "Window":
        """Return this window with a margin, as far as a picture of this shape has one."""
        return Window.of(shape, [slice(max(s.start - margin, 0), s.stop + margin) for s in self])

    def centred(self, size: Sequence[int], shape: Sequence[int]) -> "Window":
        """Return a window of this size about this one's centre, moved to lie in the picture."""
        parts = []
        for part, side, length in zip(self, size, shape, strict=False):
            start = max(min((part.start + part.stop - side) // 2, length - side), 0)
            parts.append(slice(start, start + side))
        return Window.of(shape, parts)

    def meet(self, other: "Window") -> "Window":
        """Return the pixels of this window that lie in the other's rectangle."""
        parts = []
        for ours, theirs in zip(self, other, strict=True):
            start = ours.start + max(-((ours.start - theirs.start) // ours.step), 0) * ours.step
            parts.append(slice(start, max(min(ours.stop, theirs.stop), start), ours.step))
        return Window(*parts)

    def within(self, outer: "Window") -> "Window":
        """Return where these pixels are in an array of the outer window's."""
        parts = []
        for ours, theirs in zip(self, outer, strict=True):
            start, step = (ours.start - theirs.start) // theirs.step, ours.step // theirs.step
            parts.append(slice(start, start + _length(ours) * step, step))
        return Window(*parts)


@dataclass(frozen=True)
class Grid:
    """Equal cells over a picture, numbered in reading order. The last ones may be cut short."""

    shape: Shape
    cell: Shape

    @property
    def across(self) -> int:
        return -(-self.shape[1] // self.cell[1])

    def __len__(self) -> int:
        return -(-self.shape[0] // self.cell[0]) * self.across

    def window(self, index: int) -> Window:
        places = zip(divmod(index, self.across), self.cell, strict=True)
        return Window.of(self.shape, [slice(n * side, (n + 1) * side) for n, side in places])

    def touching(self, window: Window) -> list[int]:
        """Return the cells that hold some pixel of a window."""
        rows, columns = (
            np.unique(np.arange(part.start, part.stop, part.step) // side).tolist()
            for part, side in zip(window, self.cell, strict=True)
        )
        return [row * self.across + column for row in rows for column in columns]


@dataclass(frozen=True)
class Mosaic:
    """An array that is too large to hold. Two slices of it give an ordinary one."""

    grid: Grid
    dtype: np.dtype
    fetch: Callable[[int], np.ndarray | None]  # a cell's values, or None for zeros
    bands: tuple[int, ...] | None = None  # which to take along a third axis, if there is one

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.bands is None else (*self.grid.shape, len(self.bands))

    def __len__(self) -> int:
        return self.grid.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        window = Window.of(self.shape, (index, slice(None)) if isinstance(index, slice) else index)
        found = np.zeros(window.shape + self.shape[2:], self.dtype)
        for cell, values in self._cells(window):
            part = window.meet(cell)
            values = values[part.within(cell)]
            if self.bands is not None and self.bands != tuple(range(values.shape[2])):
                values = values[..., self.bands]
            found[part.within(window)] = values
        return found

    def with_bands(self, bands: Sequence[int]) -> "Mosaic":
        return replace(self, bands=tuple(bands))

    def patches(self, tops: np.ndarray, lefts: np.ndarray, size: Shape) -> np.ndarray:
        """Return many small windows, in reading order, fetching each cell about once."""
        mosaic = replace(self, fetch=functools.lru_cache(2 * self.grid.across)(self.fetch))
        corners = zip(tops.tolist(), lefts.tolist(), strict=True)
        return np.array([mosaic[y : y + size[0], x : x + size[1]] for y, x in corners])

    def _cells(self, window: Window) -> Iterable[tuple[Window, np.ndarray]]:
        for index in self.grid.touching(window):
            if (values := self.fetch(index)) is not None:
                yield self.grid.window(index), values


def _length(part: slice) -> int:
    return len(range(part.start, part.stop, part.step))
