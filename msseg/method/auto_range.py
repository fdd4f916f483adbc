"""Find a range of bandwidths for points that come with none.

A sample is partitioned at a sweep of fixed bandwidths, from one that leaves every point alone to
one that joins them all. The *lifetime* of a partition is the number of steps of the sweep that give
nearly the same partition. The range lies around the partition with the longest lifetime.
"""

from typing import NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths
from msseg.method.fast.engine import FastEngine
from msseg.runtime.indexing import number_pairs
from msseg.runtime.threads import Threads

_SCALES = 9  # bandwidths in each domain's list
_SAMPLE_SIZE = 2000  # distinct rows
_FEW_ROWS = 8  # distinct rows; too few to form clusters, but each is one if it is repeated
_MAX_OUTLIER = 1e4  # spreads from the median; a value counts as no farther

_SWEEP_RATIO = 2 ** (1 / 6)  # of one step's bandwidth to the last one's
_MAX_SWEEP_STEPS = 90  # keeps the points within the engine's precision
_JOINED_SHARE = 0.99  # of the points; with so many in one cluster, the sweep ends
_SIMILARITY_DECAY = 0.05  # a fall in the adjusted Rand index that leaves a similarity of 1/e
_MIN_CLUSTER_FACTOR = 0.4  # times the root of the number of points; smaller clusters may be chance
_MIN_CLUSTER_SIZE = 3  # points
_MIN_SHARE_OUTSIDE = 0.1  # of the points; with fewer outside the largest cluster, quality falls
_MIN_LIFETIME = 1.0  # steps
_MIN_HALF_RANGE = 0.75  # steps on either side of the range's middle
_MAX_HALF_RANGE = 3  # steps


class _Range(NamedTuple):
    """Bandwidths, in units of the points' spread."""

    low: float
    high: float
    splits: bool  # if false, no partition lasts, and this range gives one cluster


def derive_bandwidths(
    points: np.ndarray, weights: np.ndarray, domains: list[list[int]], threads: Threads
) -> tuple[list[np.ndarray], bool]:
    """Return a list of bandwidths for each domain, and whether they will split the points.

    The lists are in proportion to the domains' spreads. A row of weight n counts as n equal rows,
    and the order of the rows does not matter.
    """
    rows, masses = _distinct_rows(points[weights > 0], weights[weights > 0])
    spreads = np.empty(points.shape[1])
    for features in domains:
        spreads[features] = _robust_spread(rows[:, features])
    sampled = np.random.RandomState(0).permutation(len(rows))[:_SAMPLE_SIZE]
    sample = ((rows[sampled] - np.median(rows, axis=0)) / spreads).clip(-_MAX_OUTLIER, _MAX_OUTLIER)

    if len(rows) == 1:
        best = _Range(1, 3, splits=False)
    else:
        best = _most_stable_range(sample, masses[sampled] / masses[sampled].mean(), threads)
        if not best.splits and len(rows) <= _FEW_ROWS and masses.min() > 1:
            best = _range_that_separates(sample)
    scales = np.linspace(best.low, best.high, _SCALES)
    return [scales * spreads[features[0]] for features in domains], best.splits


def _distinct_rows(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, sorted, and the sum of each one's weights."""
    order = np.argsort(points[:, 0])
    if not np.diff(points[order, 0]).all():  # only ties need the slower sort on all columns
        order = np.lexsort(points.T[::-1])
    points = points[order]
    starts = np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(axis=1)))
    return points[starts], np.add.reduceat(weights[order], starts)


def _robust_spread(columns: np.ndarray) -> float:
    """Return the root of the columns' mean variance, or 1 if they are constant.

    Outliers are clipped first, unless they are all that varies.
    """
    clipped = columns.clip(*np.percentile(columns, [1, 99], axis=0, method="nearest"))
    for values in (clipped, columns):
        offsets = values - values[0]
        unit = np.abs(offsets).max()  # dividing by it keeps squares from overflowing or vanishing
        if unit > 0:
            spread = float(unit * np.sqrt((offsets / unit).var(axis=0).mean()))
            if spread > 0:
                return spread
    return 1


def _range_that_separates(points: np.ndarray) -> _Range:
    """Return a range small enough to leave each of a few points in a cluster of its own."""
    gaps = np.linalg.norm(points[:, None] - points, axis=2)[np.triu_indices(len(points), 1)]
    gap = max(gaps.min(), 2 / _MAX_OUTLIER)
    return _Range(gap / 12, gap / 4, splits=True)


def _most_stable_range(points: np.ndarray, masses: np.ndarray, threads: Threads) -> _Range:
    """Return the range around the longest-lived partition of distinct points of unit spread."""
    bandwidths, partitions = _sweep(points, masses, threads)
    quality = np.array([_quality(labels) for labels in partitions])
    similarity = np.eye(len(bandwidths))
    for a in np.flatnonzero(quality):
        for b in np.flatnonzero(quality[:a]):
            agreement = _adjusted_rand_index(partitions[a], partitions[b])
            similarity[a, b] = similarity[b, a] = np.exp((agreement - 1) / _SIMILARITY_DECAY)
    lifetimes = quality * (similarity @ quality)
    best = int(lifetimes.argmax())
    if lifetimes[best] < _MIN_LIFETIME:
        return _Range(1.5 * bandwidths[-1], 4.5 * bandwidths[-1], splits=False)
    # The range covers the middle half of the lifetime.
    ratio = _SWEEP_RATIO ** np.clip(lifetimes[best] / 4, _MIN_HALF_RANGE, _MAX_HALF_RANGE)
    middle = np.exp(np.average(np.log(bandwidths), weights=similarity[best] * quality))
    return _Range(middle / ratio, middle * ratio, splits=True)


def _sweep(
    points: np.ndarray, masses: np.ndarray, threads: Threads
) -> tuple[list[float], list[np.ndarray]]:
    """Partition at growing bandwidths until the points are joined. Returns (bandwidths, labels)."""
    norms2 = (points**2).sum(axis=1)
    distances2 = norms2[:, None] + norms2 - 2 * points @ points.T
    np.fill_diagonal(distances2, np.inf)
    neighbour_distance = np.sqrt(np.median(distances2.min(axis=1)).clip(0))
    radius = np.sqrt(np.quantile(norms2, _JOINED_SHARE))
    smallest = max(neighbour_distance / 4, radius / _SWEEP_RATIO**_MAX_SWEEP_STEPS)

    groups = np.zeros(len(points), np.int32)
    bandwidths, partitions = [], []
    for bandwidth in smallest * _SWEEP_RATIO ** np.arange(_MAX_SWEEP_STEPS + 1):
        table = np.full((1, points.shape[1]), bandwidth)
        engine = FastEngine(points, masses, table, "gaussian", "standard", threads)
        labels = engine.partition(Bandwidths(table, groups), "balloon").labels
        bandwidths.append(float(bandwidth))
        partitions.append(labels)
        if np.bincount(labels).max() >= _JOINED_SHARE * len(points):
            break
    return bandwidths, partitions


def _quality(labels: np.ndarray) -> float:
    """Score a partition from 0 to 1.

    Tiny clusters alone, or one cluster with a few outliers, score 0: they last but say nothing.
    """
    sizes = np.bincount(labels)
    min_size = max(_MIN_CLUSTER_FACTOR * len(labels) ** 0.5, _MIN_CLUSTER_SIZE)
    shares = sizes[sizes >= min_size] / len(labels)
    outside_largest = shares.sum() - shares.max(initial=0)
    return float(shares.sum() ** 2 * min(outside_largest / _MIN_SHARE_OUTSIDE, 1))


def _adjusted_rand_index(first: np.ndarray, second: np.ndarray) -> float:
    in_first = _pairs_within_clusters(first)
    in_second = _pairs_within_clusters(second)
    in_both = _pairs_within_clusters(number_pairs(first, second)[0])
    by_chance = in_first * in_second / (len(first) * (len(first) - 1))
    return (in_both - by_chance) / ((in_first + in_second) / 2 - by_chance)


def _pairs_within_clusters(labels: np.ndarray) -> float:
    sizes = np.bincount(labels)
    return float(sizes @ (sizes - 1))
