"""Pool points into the occupied cells of a grid over feature space."""

from typing import NamedTuple

import numpy as np

from msseg.runtime.indexing import mix, number
from msseg.runtime.jit import compiled


class Cells(NamedTuple):
    """Weighted points, each standing for the points pooled into it."""

    centres: np.ndarray  # (cells, features) float32 means
    weights: np.ndarray  # (cells,) how many points each holds
    spread: np.ndarray  # (features,) the mean variance within a cell, which pooling removed


class Pooling(NamedTuple):
    cells: Cells
    groups: np.ndarray  # the group of each new cell
    places: np.ndarray  # the new cell of each old one


def cell_keys(points: np.ndarray, size: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return a key that two float32 points share if they share their cell and their group."""
    keys = np.empty(len(points), np.int64)
    _cell_keys(points, 1 / size, groups, keys)
    return keys


def pool(
    cells: Cells, sizes: list[np.ndarray], least: float = 0, groups: np.ndarray | None = None
) -> Pooling:
    """Pool on a grid of the first size; cells lighter than `least` go on to each next size.

    Groups are never mixed.
    """
    if groups is None:
        groups = np.zeros(len(cells.weights), np.int32)
    places = None
    for size in sizes:
        keys = cell_keys(cells.centres, size, groups)
        if places is not None:
            keys = np.where(cells.weights < least, keys, np.arange(len(keys)))
        moves, firsts = number(keys)
        cells, groups = _merged(cells, moves, len(firsts)), groups[firsts]
        places = moves if places is None else moves[places]
    assert places is not None
    return Pooling(cells, groups, places)


def _merged(cells: Cells, places: np.ndarray, count: int) -> Cells:
    features = cells.centres.shape[1]
    merged = Cells(np.empty((count, features), np.float32), np.zeros(count), cells.spread.copy())
    _merge(cells, places, np.zeros((count, features)), merged)
    return merged


@compiled
def _cell_keys(points: np.ndarray, scale: np.ndarray, groups: np.ndarray, keys: np.ndarray) -> None:
    for i in range(len(points)):
        key = mix(np.uint64(0), groups[i])
        for k in range(points.shape[1]):
            # The nudge keeps whole numbers on a cell's border from falling to either side.
            key = mix(key, np.int64(np.floor(points[i, k] * scale[k] + 1e-4)))
        keys[i] = key


@compiled
def _merge(cells: Cells, places: np.ndarray, sums: np.ndarray, merged: Cells) -> None:
    features = cells.centres.shape[1]
    total = 0.0
    for i in range(len(places)):
        place, weight = np.uint32(places[i]), cells.weights[i]
        total += weight
        merged.weights[place] += weight
        for k in range(features):
            sums[place, k] += weight * cells.centres[i, k]
    for cell in range(len(sums)):
        for k in range(features):
            merged.centres[cell, k] = sums[cell, k] / merged.weights[cell]
    for i in range(len(places)):
        place, share = np.uint32(places[i]), cells.weights[i] / total
        for k in range(features):
            merged.spread[k] += share * (cells.centres[i, k] - merged.centres[place, k]) ** 2
