"""Grey-level erosion along lines, and what is made of it: openings and distance transforms."""

from collections.abc import Sequence

import numpy as np

from msseg.runtime.jit import compiled

_BLOCK = 2048  # values; few enough to stay in cache while all the taps pass over them


def erode(values: np.ndarray, step: Sequence[int] | np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the least of value plus cost on a line through each pixel, with mirrored borders.

    The line takes a `step` along the axes at a time, and has an odd number of `costs`.
    """
    half = len(costs) // 2
    margins = [half * abs(each) for each in step]
    padded = np.pad(values.astype(np.float32, copy=False), np.c_[margins, margins], "reflect")
    padded = np.ascontiguousarray(padded)
    stride = abs(int(np.dot(step, padded.strides))) // padded.itemsize
    eroded = np.empty_like(padded)
    _erode(padded.ravel(), stride, costs.astype(np.float32), eroded.ravel())
    return eroded[tuple(map(slice, margins, np.add(margins, values.shape)))]


def opening(values: np.ndarray, step: Sequence[int], half: int) -> np.ndarray:
    """Remove what is brighter than its surroundings, and shorter than a line of ± `half` steps."""
    flat = np.zeros(2 * half + 1)
    return -erode(-erode(values, step, flat), step, flat)


def distances_to(targets: np.ndarray, reach: float, sides: Sequence[float]) -> np.ndarray:
    """Return each pixel's distance to the nearest target. Beyond `reach`, it is not exact.

    `sides` are a pixel's lengths along the axes.
    """
    squares = np.where(targets, np.float32(0), np.float32((reach + 1) ** 2))
    for step, side, length in zip(np.eye(len(sides), dtype=int), sides, targets.shape, strict=True):
        half = min(int(reach / side), length - 1)
        squares = erode(squares, step, (side * np.arange(-half, half + 1)) ** 2)
    return np.sqrt(squares)


@compiled
def _erode(values: np.ndarray, stride: int, costs: np.ndarray, eroded: np.ndarray) -> None:
    """Erode a flattened array, as far as the whole line lies in it."""
    margin = len(costs) // 2 * stride
    for start in range(margin, len(values) - margin, _BLOCK):
        least = eroded[start : min(start + _BLOCK, len(values) - margin)]
        least[:] = np.inf
        for tap, cost in enumerate(costs):
            source = values[start - margin + tap * stride :]
            for i in range(len(least)):
                value = source[i] + cost
                least[i] = value if value < least[i] else least[i]
