"""Where a file's frames lie along z, t and other axes.

A header can claim millions of frames, so their places are worked out on demand.
"""

import bisect
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

Place = dict[str, int]  # a frame's index along each axis

UNNAMED = "axis"  # starts the name of an axis of unknown meaning, which may stand for z or t


@dataclass(frozen=True)
class Lazy(Sequence):
    """A function's values for some items, each computed when it is asked for."""

    function: Callable[[Any], Any]
    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        chosen = self.items[index]
        return Lazy(self.function, chosen) if isinstance(index, slice) else self.function(chosen)


class Series(NamedTuple):
    """The frames of one image of a file. They fill a grid in order, unless they are listed."""

    sizes: dict[str, int]  # the slowest axis first
    frames: int  # fewer than the grid holds, if the recording was stopped
    listed: Sequence[Place] = ()

    @classmethod
    def full(cls, sizes: dict[str, int]) -> "Series":
        """Return the series with a frame at every place."""
        return cls(sizes, math.prod(sizes.values()))

    def axes(self) -> list[str]:
        """Return the axes along which there are several frames."""
        several = [axis for axis, size in self.sizes.items() if size > 1]
        return [axis for axis in several if self.listed or self.step(axis) < self.frames]

    def step(self, axis: str) -> int:
        """Return how many frames apart the grid's neighbours along an axis are."""
        return math.prod([*self.sizes.values()][[*self.sizes].index(axis) + 1 :])

    def number(self, place: Place) -> int:
        """Return the number of the frame at a place of the grid."""
        return sum(index * self.step(axis) for axis, index in place.items())

    def stacks(self, axis: str | None, first: int) -> Sequence[Sequence[int]]:
        """Return the groups of frames that differ only along an axis, numbered from `first`."""
        if self.listed:
            stacks = defaultdict(list)
            for number, place in enumerate(self.listed, first):
                stacks[*(item for item in place.items() if item[0] != axis)].append(number)
            return [*stacks.values()]
        step, size = (self.step(axis), self.sizes[axis]) if axis in self.sizes else (1, 1)
        frames, span = range(first, first + self.frames), step * size
        count = self.frames // span * step + min(self.frames % span, step)
        return Lazy(lambda k: frames[k // step * span + k % step :: step][:size], range(count))


class Places:
    """The series of a file, whose frames follow one another."""

    def __init__(self, series: Iterable[Series]) -> None:
        self.series = list(series)
        self.starts = [0, *itertools.accumulate(each.frames for each in self.series)]
        self.axes = sorted({axis for each in self.series for axis in each.axes()})
        # A file's places are kept while each of its stacks is segmented.
        self.stacks = functools.cache(self._stacks)

    @classmethod
    def of(cls, places: Iterable[Place]) -> "Places":
        """Gather the place of every frame, in which "series" tells the series apart."""
        series = []
        for _, group in itertools.groupby(places, lambda place: place.get("series")):
            listed = [*group]
            sizes = {axis: len({place[axis] for place in listed}) for axis in listed[0]}
            series.append(Series(sizes, len(listed), listed))
        return cls(series)

    def find(self, frame: int) -> tuple[int, Place]:
        """Return the number of a frame's series, and its place in that."""
        number, frame = _locate(self.starts, frame)
        series = self.series[number]
        if series.listed:
            return number, series.listed[frame]
        return number, {axis: frame // series.step(axis) % n for axis, n in series.sizes.items()}

    def choose_axis(self, along: str) -> str | None:
        """Return the axis that stands for "z" or "t": itself, an unnamed one, or the other."""
        unnamed = (axis for axis in self.axes if axis.startswith(UNNAMED))
        return next((axis for axis in (along, *unnamed, "z", "t") if axis in self.axes), None)

    def _stacks(self, axis: str | None) -> tuple[Sequence[Sequence[int]], int]:
        """Return the frames of every stack along an axis, and the first stack that is not flat."""
        by_series = [*map(Series.stacks, self.series, itertools.repeat(axis), self.starts)]
        starts = [0, *itertools.accumulate(map(len, by_series))]

        def stack(number: int) -> Sequence[int]:
            series, number = _locate(starts, number)
            return by_series[series][number]

        deep = (starts[k] for k, each in enumerate(self.series) if axis in each.axes())
        return Lazy(stack, range(starts[-1])), next(deep, 0)


def _locate(starts: list[int], number: int) -> tuple[int, int]:
    """Return the run that a number lies in, given where each starts, and how far into it."""
    run = bisect.bisect_right(starts, number) - 1
    return run, number - starts[run]
