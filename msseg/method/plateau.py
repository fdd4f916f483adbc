"""Find a range of bandwidths for points that come with none: where their partition lasts.

A sample is partitioned on a ladder of fixed bandwidths, from one that leaves every point alone to
one that joins them all. Each rung scores the number of rungs whose partitions are nearly its own.
"""

from typing import NamedTuple

import numpy as np

from msseg.meanshift.engine import Bandwidths
from msseg.meanshift.fast import FastEngine
from msseg.runtime.indexing import number_pairs
from msseg.runtime.threads import Threads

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
