"""Cut points into compact cells, each of which can stand for its points."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.runtime import lanes
from msseg.runtime.indexing import gather, mix, number
from msseg.runtime.jit import compiled, inlined


class Cells(NamedTuple):
    """The points of cell c are `order[starts[c]:starts[c + 1]]`."""

    order: np.ndarray
    starts: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    def of_points(self) -> np.ndarray:
        cells = np.empty_like(self.order)
        cells[self.order] = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        return cells

    def points_in(self, cells: np.ndarray) -> np.ndarray:
        """Return the points of these cells, in this order."""
        sizes = self.sizes[cells]
        shifts = np.repeat(self.starts[cells] - (sizes.cumsum(dtype=np.int32) - sizes), sizes)
        return self.order[shifts + np.arange(len(shifts), dtype=np.int32)]


class Limit(NamedTuple):
    """A cell is cut while wider than `widest`, or `radius` × (`mass` / its own) ** `power`."""

    scale: np.ndarray  # (features,) float32 factors on offsets from a cell's mean
    radius: float
    power: float
    widest: float
    mass: float


def cell_keys(points: np.ndarray, size: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return a key that two float32 points share if they share their grid cell and their group.

    The grid covers as many of the first features as `size` has.
    """
    keys = np.empty(len(points), np.int64)
    _cell_keys(points, 1 / size, groups, keys)
    return keys


def grid_cells(points: np.ndarray, size: np.ndarray, groups: np.ndarray) -> Cells:
    numbers, firsts = number(cell_keys(points, size, groups))
    return Cells(*gather(numbers, len(firsts)))


def split(cells: Cells, points: np.ndarray, masses: np.ndarray, limit: Limit) -> Cells:
    """Cut each cell in two across its widest feature, again and again, until all are compact."""
    order, starts = cells.order.copy(), np.empty(len(points) + 1, np.int32)
    pending = np.empty(cells.sizes.max() + 1, np.int32)
    count = _compile_split(points.shape[1])(
        points, masses, limit, cells.starts, pending, Cells(order, starts)
    )
    return Cells(order, starts[: count + 1].copy())


@compiled
def _cell_keys(points: np.ndarray, scale: np.ndarray, groups: np.ndarray, keys: np.ndarray) -> None:
    for i in range(len(points)):
        key = mix(np.uint64(0), groups[i])
        for k in range(len(scale)):
            # The nudge keeps whole numbers on a cell's border from falling to either side.
            key = mix(key, np.int64(np.floor(points[i, k] * scale[k] + 1e-4)))
        keys[i] = key


@functools.cache
def _compile_split(features: int) -> Callable[..., Any]:
    @inlined
    def find_cut(
        points: np.ndarray, masses: np.ndarray, members: np.ndarray, limit: Limit
    ) -> tuple[int, float]:
        """Return the feature to cut across and where, or −1 for a compact cell."""
        mean, second = lanes.scratch(features), lanes.scratch(features)
        third, origin = lanes.scratch(features), lanes.scratch(features)
        mass = fourth = np.float32(0)
        for k in range(features):
            origin[k], mean[k], second[k], third[k] = points[members[0], k], 0, 0, 0
        for member in range(len(members)):
            i = np.uint32(members[member])
            mass += masses[i]
            for k in range(features):
                mean[k] += masses[i] * (points[i, k] - origin[k])
        for k in range(features):
            mean[k] = origin[k] + mean[k] / mass
        for member in range(len(members)):
            i, square = np.uint32(members[member]), np.float32(0)
            for k in range(features):
                offset = (points[i, k] - mean[k]) * limit.scale[k]
                square += offset * offset
                second[k] += masses[i] * offset * offset
                third[k] += masses[i] * offset * offset * offset
            fourth += masses[i] * square * square
        # The radius is a mean of fourth powers, so that a few strays count.
        radius = limit.radius * (limit.mass / mass) ** limit.power if limit.power else limit.radius
        if fourth <= mass * min(radius, limit.widest) ** 4:
            return -1, 0.0
        widest = 0
        variance, skew, middle = second[0], third[0], mean[0]
        for k in range(1, features):
            if second[k] > variance:
                widest, variance, skew, middle = k, second[k], third[k], mean[k]
        # For two clumps of any masses, this lies halfway between them.
        return widest, middle + skew / (2 * variance) / limit.scale[widest]

    def split_all(
        points: np.ndarray,
        masses: np.ndarray,
        limit: Limit,
        given: np.ndarray,
        pending: np.ndarray,
        cells: Cells,
    ) -> int:
        count = cells.starts[0] = 0
        for cell in range(len(given) - 1):
            depth, pending[0] = 1, given[cell + 1]  # where the cells still to look at end
            while depth:
                start = cells.starts[count]
                members, below = cells.order[start : pending[depth - 1]], 0
                if len(members) > 1:
                    feature, cut = find_cut(points, masses, members, limit)
                    below = _partition(points, members, feature, cut) if feature >= 0 else 0
                if 0 < below < len(members):
                    pending[depth] = start + below
                    depth += 1
                else:
                    count, depth = count + 1, depth - 1
                    cells.starts[count] = pending[depth]
        return count

    return compiled(split_all, f"_{features}")


@inlined
def _partition(points: np.ndarray, members: np.ndarray, feature: int, cut: float) -> int:
    """Move the members below the cut to the front, and return how many they are."""
    below = 0
    for member in range(len(members)):
        i = members[member]
        members[member], members[np.uint64(below)] = members[np.uint64(below)], i
        below += points[np.uint32(i), np.uint64(feature)] < cut
    return below
