"""Nested segmentations: small regions, and the order in which they merge."""

from typing import NamedTuple

import numpy as np

from msseg.runtime.indexing import factorize, flatten


class Hierarchy(NamedTuple):
    """A dendrogram over an image: its smallest regions, the leaves, and all their merges."""

    leaves: np.ndarray  # (H, W) int32 connected regions, from 1 in reading order; 0 where masked
    sums: np.ndarray  # (leaves + 1, 1 + channels) pixel counts, then sums of displayed levels
    pairs: np.ndarray  # (merges, 2) int32: the leaf that names a region, and the one it takes in
    heights: np.ndarray  # (merges,) never falling; "auto" makes the merges below 0

    def regions_at(self, regions: int | str) -> np.ndarray:
        """Return each leaf's region, from 1 in reading order, as near to `regions` as can be."""
        if isinstance(regions, str):
            return apply_merges(len(self.sums), self.pairs[self.heights < 0])
        return apply_merges(len(self.sums), self.pairs[: max(len(self.sums) - 1 - regions, 0)])


def border_heights(pairs: np.ndarray, heights: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the height at which these merges bring each pair of `sides` into one region."""
    count = pairs.max(initial=0) + 1
    parents = np.arange(count)
    parents[pairs[:, 1]] = pairs[:, 0]
    absorbed_at = np.full(count, len(pairs))
    absorbed_at[pairs[:, 1]] = np.arange(len(pairs))

    # The side that was absorbed first moves up to its parent, until the two sides meet.
    sides = sides.copy()
    last_merge = np.zeros(len(sides), int)
    while len(apart := np.flatnonzero(sides[:, 0] != sides[:, 1])):
        earlier = absorbed_at[sides[apart]].argmin(axis=1)
        last_merge[apart] = absorbed_at[sides[apart, earlier]]
        sides[apart, earlier] = parents[sides[apart, earlier]]
    return heights[last_merge]


def apply_merges(count: int, pairs: np.ndarray) -> np.ndarray:
    """Return the region of each of `count` leaves after these merges; leaf 0 stays region 0."""
    return factorize(roots_after(count, pairs))[0]


def roots_after(count: int, pairs: np.ndarray) -> np.ndarray:
    """Return for each of `count` leaves the one that names its region after these merges."""
    parents = np.arange(count, dtype=np.int32)
    parents[pairs[:, 1]] = pairs[:, 0]
    flatten(parents)
    return parents


# Between a mean size and a number of segments.
#
# An island that a mask cuts off is at least one segment, and takes none from the others' share.


def island_areas(areas: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return the areas of what is left of pieces, numbered from 1, after all their merges."""
    return np.bincount(apply_merges(len(areas), pairs), areas)[1:]


def count_segments(islands: np.ndarray | int, mean_size: float) -> int:
    """Return how many segments of a mean size these islands, or so many pixels, make."""
    return round(float(np.maximum(np.divide(islands, mean_size), 1).sum()))


def mean_size_for(islands: np.ndarray, count: int) -> float:
    """Return the roundest mean size that gives this many segments, or the nearest."""
    low, high = 1.0, float(islands.max())
    for _ in range(60):  # bisection, to a float's precision
        middle = (low + high) / 2
        if np.maximum(islands / middle, 1).sum() > count:
            low = middle
        else:
            high = middle
    sizes = (round(high, digits or None) for digits in range(12))
    return next((size for size in sizes if count_segments(islands, size) == count), 1)
