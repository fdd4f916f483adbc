"""Between a mean size and a number of segments.

An island that a mask cuts off is at least one segment, and takes none from the others' share.
"""

import numpy as np

from msseg.labels.hierarchy import merged


def island_areas(areas: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return what is left of pieces, numbered from 1, after all their merges."""
    return np.bincount(merged(len(areas), pairs), areas)[1:]


def count_segments(islands: np.ndarray | int, mean_size: float) -> int:
    return round(float(np.maximum(np.divide(islands, mean_size), 1).sum()))


def mean_size_for(islands: np.ndarray, count: int) -> float:
    """Return the roundest mean size that gives this many segments, or the nearest."""
    low, high = 1.0, float(islands.max())
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if np.maximum(islands / middle, 1).sum() > count else (low, middle)
        )
    sizes = (round(high, digits or None) for digits in range(12))
    return next((size for size in sizes if count_segments(islands, size) == count), 1)
