"""Derive bandwidths for points that come with none."""

from typing import NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths
from msseg.method.fast.engine import FastEngine
from msseg.runtime.indexing import number_pairs
from msseg.runtime.threads import Threads

_SAMPLE = 2000  # distinct rows
_SCALES = 9
_FEW_VALUES = 8  # distinct rows; too few to form clusters, but each is one if it is repeated
_WILD = 1e4  # spreads from the median; a value counts as no farther


def derive_bandwidths(
    points: np.ndarray, weights: np.ndarray, domains: list[list[int]], threads: Threads
) -> tuple[list[np.ndarray], bool]:
    """Return a list for each domain, in proportion to its spread, and whether points will split.

    A row of weight n counts as n equal rows, and the order of the rows has no say.
    """
    rows, masses = _distinct(points[weights > 0], weights[weights > 0])
    spreads = np.empty(points.shape[1])
    for features in domains:
        # Clipping keeps a few wild values from setting the scale.
        columns = rows[:, features]
        tamed = columns.clip(*np.percentile(columns, [1, 99], axis=0, method="nearest"))
        spreads[features] = _spread(tamed) or _spread(columns) or 1
    taken = np.random.RandomState(0).permutation(len(rows))[:_SAMPLE]
    sample = ((rows[taken] - np.median(rows, axis=0)) / spreads).clip(-_WILD, _WILD)
    plateau = Plateau(1, 3, splits=False)
    if len(rows) > 1:
        plateau = find_plateau(sample, masses[taken] / masses[taken].mean(), threads)
    if not plateau.splits and 1 < len(rows) <= _FEW_VALUES and masses.min() > 1:
        gaps = np.linalg.norm(sample[:, None] - sample, axis=2)[np.triu_indices(len(rows), 1)]
        gap = max(gaps.min(), 1 / _WILD * 2)
        plateau = Plateau(gap / 12, gap / 4, splits=True)
    scales = np.linspace(plateau.low, plateau.high, _SCALES)
    return [scales * spreads[features[0]] for features in domains], plateau.splits


def _distinct(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, sorted, and the sum of each one's weights."""
    order = np.argsort(points[:, 0])
    if not np.diff(points[order, 0]).all():
        order = np.lexsort(points.T[::-1])
    points = points[order]
    starts = np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(axis=1)))
    return points[starts], np.add.reduceat(weights[order], starts)


def _spread(columns: np.ndarray) -> float:
    offsets = columns - columns[0]
    unit = np.abs(offsets).max() or 1  # so that squares neither overflow nor vanish
    return float(unit * np.sqrt((offsets / unit).var(axis=0).mean()))


# Find a range of bandwidths for points that come with none: where their partition lasts.
#
# A sample is partitioned on a ladder of fixed bandwidths, from one that leaves every point alone to
# one that joins them all. Each rung scores the number of rungs whose partitions are nearly its own.

_RUNG = 2 ** (1 / 6)
_MOST_RUNGS = 90  # keeps the points within the engine's precision
_JOINED = 0.99  # of the points; with so many in one cluster, the ladder ends
_ALIKE = 0.05  # a fall in the adjusted Rand index after which two partitions count 1/e alike
_LEAST_CLUSTER = 0.4  # times the root of the number of points; smaller ones may be chance
_LEAST_OUTSIDE = 0.1  # of the points; with fewer outside its largest cluster, a partition is poor
_LEAST_LIFE = 1.0  # rungs
_FEWEST, _MOST = 0.75, 3  # rungs that the range reaches on either side


class Plateau(NamedTuple):
    low: float
    high: float
    splits: bool  # or else no partition lasts, and this range gives one cluster


def find_plateau(points: np.ndarray, masses: np.ndarray, threads: Threads) -> Plateau:
    """The points are a few thousand at most, distinct, and of about unit spread."""
    widths, partitions = _ladder(points, masses, threads)
    worth = np.array([_worth(labels) for labels in partitions])
    alike = np.eye(len(widths))
    for a in np.flatnonzero(worth):
        for b in np.flatnonzero(worth[:a]):
            alike[a, b] = alike[b, a] = np.exp((_agreement(*partitions[[a, b]]) - 1) / _ALIKE)
    lives = worth * (alike @ worth)
    best = int(lives.argmax())
    if lives[best] < _LEAST_LIFE:
        return Plateau(1.5 * widths[-1], 4.5 * widths[-1], splits=False)
    reach = _RUNG ** np.clip(lives[best] / 4, _FEWEST, _MOST)
    middle = np.exp(np.average(np.log(widths), weights=alike[best] * worth))
    return Plateau(middle / reach, middle * reach, splits=True)


def _ladder(
    points: np.ndarray, masses: np.ndarray, threads: Threads
) -> tuple[list[float], np.ndarray]:
    squares = (points**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * points @ points.T
    np.fill_diagonal(distances, np.inf)
    spacing = np.sqrt(np.median(distances.min(axis=1)).clip(0))
    first = max(spacing / 4, np.sqrt(np.quantile(squares, _JOINED)) / _RUNG**_MOST_RUNGS)
    groups, widths, partitions = np.zeros(len(points), np.int32), [], []
    for width in first * _RUNG ** np.arange(_MOST_RUNGS + 1):
        table = np.full((1, points.shape[1]), width)
        engine = FastEngine(points, masses, table, "gaussian", "standard", threads)
        widths.append(float(width))
        partitions.append(engine.partition(Bandwidths(table, groups), "balloon").labels)
        if np.bincount(partitions[-1]).max() >= _JOINED * len(points):
            break
    return widths, np.array(partitions)


def _worth(labels: np.ndarray) -> float:
    """Return 0 for dust or for one cluster with strays, which last but say nothing; at most 1."""
    sizes = np.bincount(labels)
    shares = sizes[sizes >= max(_LEAST_CLUSTER * len(labels) ** 0.5, 3)] / len(labels)
    outside = shares.sum() - shares.max(initial=0)
    return float(shares.sum() ** 2 * min(outside / _LEAST_OUTSIDE, 1))


def _agreement(first: np.ndarray, second: np.ndarray) -> float:
    """Return the adjusted Rand index."""
    both, one, other = map(_pairs_within, (number_pairs(first, second)[0], first, second))
    chance = one * other / (len(first) * (len(first) - 1))
    return (both - chance) / ((one + other) / 2 - chance)


def _pairs_within(labels: np.ndarray) -> float:
    sizes = np.bincount(labels)
    return float(sizes @ (sizes - 1))
