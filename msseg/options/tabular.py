"""Derive bandwidths for points that come with none."""

import numpy as np

from msseg.method.plateau import Plateau, find_plateau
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
