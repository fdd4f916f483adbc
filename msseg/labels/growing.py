"""Grow labels into the ground around them, in any number of axes."""

import math
from collections.abc import Sequence

import numpy as np

from msseg.runtime.jit import compiled

_ROUNDING = 1e-6  # so that a pixel exactly at the reach is within it


def grown(labels: np.ndarray, reaches: Sequence[float]) -> np.ndarray:
    """Give each 0 the nearest label within reach, which is in pixels for each axis.

    Of two that are equally near, the lower wins, so that any window gives the same.
    """
    nearest, squares = labels.astype(np.int64, order="C"), np.zeros(labels.shape)
    for axis, reach in enumerate(reaches):
        lines = math.prod(labels.shape[:axis]), labels.shape[axis], -1
        before = nearest.reshape(lines).copy(), squares.reshape(lines).copy()
        _spread(*before, float(reach), nearest.reshape(lines), squares.reshape(lines))
    return nearest


@compiled
def _spread(
    labels: np.ndarray, squares: np.ndarray, reach: float, nearest: np.ndarray, least: np.ndarray
) -> None:
    """One pass of a separable distance transform, along the middle axis. A reach is its unit."""
    length, steps = labels.shape[1], int(reach + _ROUNDING)
    for outer in range(labels.shape[0]):
        for source in range(length):
            for inner in range(labels.shape[2]):
                label = labels[outer, source, inner]
                if not label:
                    continue
                for way in (-1, 1):
                    for step in range(1, steps + 1):
                        at, square = source + way * step, squares[outer, source, inner]
                        square += (step / reach) ** 2
                        if not 0 <= at < length or square > 1 + _ROUNDING:
                            break
                        if labels[outer, at, inner] and not squares[outer, at, inner]:
                            break  # an object, which is nearer to all that lies beyond
                        rival, gap = nearest[outer, at, inner], square - least[outer, at, inner]
                        if not rival or gap < -1e-12 or (gap < 1e-12 and label < rival):
                            nearest[outer, at, inner], least[outer, at, inner] = label, square
