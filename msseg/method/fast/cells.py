"""Cut points into compact cells, each of which can stand for its points."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from msseg.method.fast.accuracy import CellSize, Fineness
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


# Decide which points share a Gaussian, and which share a site.

# A cell size's radius is for a cell with this share of the points, about a patch of one smallest
# bandwidth in a photograph. Fewer points thus get finer cells, at no more cost than a photograph.
_USUAL_SHARE = 1 / 1536
_LEAST_SQUARES = 1000  # a smaller image, or a table, may cost as much as one of so many
_WIDENINGS = 4
_MOST_WIDENED = 2  # times, for points with no lattice: their many cells may be as many clusters
_SMOOTH = 1.2  # bandwidths; the ripples of wider squares would cut a flat area up


class Pooling:
    """The arguments are `FastEngine`'s."""

    def __init__(
        self,
        points: np.ndarray,
        masses: np.ndarray,
        widths: np.ndarray,
        steps: Sequence[float],
        accuracy: Fineness,
    ) -> None:
        self._points, self._masses, self._accuracy = points, masses, accuracy
        self._smallest = widths[0]
        self._typical = np.minimum(widths[[0, -1]].mean(axis=0), 2 * widths[0])
        # Equal squares of whole rows keep the density of a flat area free of ripples.
        across = self._smallest[: len(steps)] / steps
        chosen = widths[min(1, len(widths) - 1), : len(steps)] / steps
        side = np.minimum(accuracy.square * across, _SMOOTH * chosen)
        if len(steps) == 3:  # a stack may be far thinner than its bandwidths
            slices = np.ptp(points[:, 2]) + 1
            across[2], side[2] = np.clip(across[2], 1, slices), min(side[2], slices)
        self._square = np.maximum((side + 1e-6) // 1, 1) * steps
        self._squares = np.inf  # a single partition can afford any number of cells
        if (widths[0] < widths[-1]).any():
            squares = len(points) / (self._square / steps).prod() if steps else 0
            self._squares = max(squares, _LEAST_SQUARES)
        self._usual_mass = float(
            min(len(points) * _USUAL_SHARE, across.prod() if steps else np.inf)
        )

    def mixture(self, groups: np.ndarray) -> Cells:
        """No cell holds points of two groups."""
        axes, squares = len(self._square), grid_cells(self._points, self._square, groups)
        size = self._accuracy.mixture if axes else self._accuracy.scattered_mixture
        scale = 1 / self._typical
        scale[:axes] = 0  # a square is cut by colour alone
        return self._split(squares, size, scale)

    def sites(self, mixture: Cells) -> Cells:
        return self._split(mixture, self._accuracy.sites, 1 / self._smallest)

    def _split(self, cells: Cells, size: CellSize, scale: np.ndarray) -> Cells:
        """Noise fills many cells, with a density so smooth that wider ones serve as well."""
        radius, power, widest, crowd = map(float, size)
        least = scale / (np.inf if len(self._square) else _MOST_WIDENED)
        for _ in range(_WIDENINGS):
            limit = Limit(scale.astype(np.float32), radius, power, widest, self._usual_mass)
            found = split(cells, self._points, self._masses, limit)
            if (excess := len(found.sizes) / (crowd * self._squares)) <= 1:
                break
            scale = np.maximum(scale / (1.03 * excess**0.4), least)
        return found
