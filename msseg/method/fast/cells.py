"""Cut points into *cells*: sets so compact that one Gaussian can stand for each.

Pixels are first grouped by position into equal *patches*. Each patch, or all of a table of points,
is then cut in two again and again. Under wider bandwidths, cells are merged in wider patches.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msseg.method.fast.accuracy import (
    MAX_CELL_ATTEMPTS,
    MAX_PATCH_SIDE,
    MAX_WIDENING_OFF_LATTICE,
    MIN_PATCHES,
    REFERENCE_SHARE,
    WIDENING_EXPONENT,
    WIDENING_MARGIN,
    CellSize,
    Preset,
)
from msseg.runtime import lanes
from msseg.runtime.indexing import counting_sort, factorize, hash_combine
from msseg.runtime.jit import (
    Float32Matrix,
    Float32Vector,
    Float64Vector,
    Int32Vector,
    Int64Vector,
    Kernel,
    compiled,
    inlined,
)

_BORDER_NUDGE = 1e-4  # in bins: keeps whole numbers on a bin's border from falling to either side


class Cells(NamedTuple):
    """A division of the points. Those of cell c are `order[starts[c]:starts[c + 1]]`."""

    order: Int32Vector
    starts: Int32Vector

    @property
    def sizes(self) -> np.ndarray:
        """The number of points in each cell."""
        return np.diff(self.starts)

    def labels(self) -> np.ndarray:
        """Return each point's cell."""
        labels = np.empty_like(self.order)
        labels[self.order] = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        return labels

    def points_in(self, cells: np.ndarray) -> np.ndarray:
        """Return the points of these cells, one cell after another."""
        sizes = self.sizes[cells]
        new_starts = sizes.cumsum(dtype=np.int32) - sizes
        shifts = np.repeat(self.starts[cells] - new_starts, sizes)
        return self.order[shifts + np.arange(len(shifts), dtype=np.int32)]


class RadiusLimit(NamedTuple):
    """The largest radius of a cell: `radius` × (`reference_mass` / its mass) ** `mass_exponent`."""

    factors: Float32Vector  # (features,) they turn offsets into the unit of the radii
    radius: float
    mass_exponent: float
    max_radius: float  # however light the cell
    reference_mass: float


class CellBuilder:
    """Makes the cells of one set of points, at a preset's sizes. See `FastEngine`'s arguments."""

    def __init__(
        self,
        points: np.ndarray,
        masses: np.ndarray,
        bounds: np.ndarray,
        steps: Sequence[float],
        preset: Preset,
    ) -> None:
        self._points = points
        self._masses = masses
        self._preset = preset
        self._typical = np.minimum(bounds[[0, -1]].mean(axis=0), 2 * bounds[0])
        self.widening = 1.0  # times by which the last cells were widened, as they were too many
        self._axes = axes = len(steps)

        # These lengths are in pixels, along each axis of the lattice.
        smallest = bounds[0, :axes] / steps
        smallest_choice = bounds[min(1, len(bounds) - 1), :axes] / steps
        side = np.minimum(preset.patch_side * smallest, MAX_PATCH_SIDE * smallest_choice)
        if axes == 3:  # a volume may be far thinner than its bandwidths
            slices = np.ptp(points[:, 2]) + 1
            smallest[2] = np.clip(smallest[2], 1, slices)
            side[2] = min(side[2], slices)
        # Equal patches of whole pixels keep the density of a flat area free of ripples.
        self.patch_size = np.maximum((side + 1e-6) // 1, 1) * steps

        self.reference_mass = len(points) * REFERENCE_SHARE
        self.patch_count: float = MIN_PATCHES  # sets how many cells there may be
        if axes:
            self.reference_mass = float(min(self.reference_mass, smallest.prod()))
            self.patch_count = max(len(points) / (self.patch_size / steps).prod(), MIN_PATCHES)
        if not (bounds[0] < bounds[-1]).any():
            self.patch_count = np.inf  # a single partition can afford any number of cells

    def mixture_cells(self, groups: np.ndarray) -> Cells:
        """Return the cells that become the mixture's Gaussians. None has points of two groups."""
        patches = grid_cells(self._points, self.patch_size, groups)
        size = self._preset.lattice_cells if self._axes else self._preset.scattered_cells
        max_widening = np.inf if self._axes else MAX_WIDENING_OFF_LATTICE
        widening = 1.0
        # Noise fills many cells, but its density is so smooth that wider ones serve as well.
        for _ in range(MAX_CELL_ATTEMPTS):
            self.widening = widening
            limit = self._limit(size, self.reference_mass)
            cells = split_cells(patches, self._points, self._masses, limit)
            excess = len(cells.sizes) / (size.cells_per_patch * self.patch_count)
            if excess <= 1:
                break
            widening = min(widening * WIDENING_MARGIN * excess**WIDENING_EXPONENT, max_widening)
        return cells

    def merged_cells(self, means: np.ndarray, masses: np.ndarray, multiples: np.ndarray) -> Cells:
        """Group cells into wider ones, in patches whose sides are these multiples of the usual."""
        assert self._preset.merged_cells
        patches = grid_cells(means, self.patch_size * multiples, np.zeros(len(means), np.int32))
        limit = self._limit(self._preset.merged_cells, self.reference_mass * multiples.prod())
        return split_cells(patches, means, masses, limit)

    def _limit(self, size: CellSize, reference_mass: float) -> RadiusLimit:
        factors = (1 / self._typical / self.widening).astype(np.float32)
        factors[: self._axes] = 0  # a patch is cut by colour alone
        return RadiusLimit(factors, *map(float, (*size[:3], reference_mass)))


def cell_keys(points: np.ndarray, size: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return a hash for each float32 point, of its group and its bin in a grid.

    `size` gives the bins' sides. If it is shorter than a point, the last features are ignored.
    """
    keys = np.empty(len(points), np.int64)
    _hash_bins(points, 1 / size, groups, keys)
    return keys


def grid_cells(points: np.ndarray, size: np.ndarray, groups: np.ndarray) -> Cells:
    """Return a cell for each group in each bin of a grid."""
    labels, first_points = factorize(cell_keys(points, size, groups))
    return Cells(*counting_sort(labels, len(first_points)))


def split_cells(cells: Cells, points: np.ndarray, masses: np.ndarray, limit: RadiusLimit) -> Cells:
    """Cut each cell in two across its widest feature, again and again, until all are compact."""
    pieces = Cells(cells.order.copy(), np.empty(len(points) + 1, np.int32))
    stack = np.empty(cells.sizes.max() + 1, np.int32)
    split_all = compile_split(points.shape[1])
    count = split_all(points, masses, limit, cells.starts, stack, pieces)
    return Cells(pieces.order, pieces.starts[: count + 1].copy())


@compiled
def _hash_bins(
    points: Float32Matrix, factors: Float64Vector, groups: Int32Vector, keys: Int64Vector
) -> None:
    for i in range(len(points)):
        key = hash_combine(np.uint64(0), groups[i])
        for k in range(len(factors)):
            key = hash_combine(key, np.int64(np.floor(points[i, k] * factors[k] + _BORDER_NUDGE)))
        keys[i] = key


@functools.cache
def compile_split(features: int) -> Kernel:
    """Return the loop of `split_cells`, unrolled for this number of features."""

    @inlined
    def find_cut(
        points: np.ndarray, masses: np.ndarray, members: np.ndarray, limit: RadiusLimit
    ) -> tuple[int, float]:
        """Return the feature to cut a cell across and the threshold, or −1 if it is compact."""
        mean = lanes.scratch(features)
        second = lanes.scratch(features)  # `second`, `third` and `fourth` sum central moments
        third = lanes.scratch(features)
        origin = lanes.scratch(features)  # offsets from one member keep float32 sums precise
        mass = fourth = np.float32(0)
        for k in range(features):
            origin[k] = points[members[0], k]
            mean[k] = second[k] = third[k] = 0
        for member in range(len(members)):
            i = np.uint32(members[member])
            mass += masses[i]
            for k in range(features):
                mean[k] += masses[i] * (points[i, k] - origin[k])
        for k in range(features):
            mean[k] = origin[k] + mean[k] / mass
        for member in range(len(members)):
            i = np.uint32(members[member])
            distance2 = np.float32(0)
            for k in range(features):
                offset = (points[i, k] - mean[k]) * limit.factors[k]
                distance2 += offset * offset
                second[k] += masses[i] * offset * offset
                third[k] += masses[i] * offset * offset * offset
            fourth += masses[i] * distance2 * distance2

        radius: Any = limit.radius
        if limit.mass_exponent:
            radius *= (limit.reference_mass / mass) ** limit.mass_exponent
        # A cell's radius is measured by fourth powers, so that a few outliers count.
        if fourth <= mass * min(radius, limit.max_radius) ** 4:
            return -1, 0.0
        widest = 0
        variance, skew, middle = second[0], third[0], mean[0]
        for k in range(1, features):
            if second[k] > variance:
                widest = k
                variance, skew, middle = second[k], third[k], mean[k]
        # For two clumps of any masses, this lies halfway between them.
        return widest, middle + skew / (2 * variance) / limit.factors[widest]

    def split_all(
        points: Float32Matrix,
        masses: Float32Vector,
        limit: RadiusLimit,
        old_starts: Int32Vector,
        stack: Int32Vector,
        pieces: Cells,
    ) -> int:
        """Reorder `pieces.order` and fill `pieces.starts`, depth first. Returns their number."""
        count = 0
        pieces.starts[0] = 0
        for cell in range(len(old_starts) - 1):
            stack[0] = old_starts[cell + 1]  # the stack has the end of each unfinished piece
            depth = 1
            while depth:
                start = pieces.starts[count]
                members = pieces.order[start : stack[depth - 1]]
                below = 0
                if len(members) > 1:
                    feature, threshold = find_cut(points, masses, members, limit)
                    if feature >= 0:
                        below = _move_to_front(points, members, feature, threshold)
                if 0 < below < len(members):
                    stack[depth] = start + below
                    depth += 1
                else:
                    count += 1
                    depth -= 1
                    pieces.starts[count] = stack[depth]
        return count

    return compiled(split_all, features)


@inlined
def _move_to_front(points: np.ndarray, members: np.ndarray, feature: int, threshold: float) -> int:
    """Move the members below a threshold to the front, without a branch. Returns their number."""
    below = 0
    for member in range(len(members)):
        i = members[member]
        members[member], members[np.uint64(below)] = members[np.uint64(below)], i
        below += points[np.uint32(i), np.uint64(feature)] < threshold
    return below
