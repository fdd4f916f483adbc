"""Gaussian blur of (planes, H, W) stacks in float32, with mirrored borders."""

import numpy as np

from msseg.runtime.jit import compiled

REACH = 2.5  # standard deviations


def blur(planes: np.ndarray, sigma: float) -> np.ndarray:
    radius = int(np.ceil(REACH * sigma))
    taps = np.exp(-((np.arange(-radius, radius + 1) / sigma) ** 2) / 2)
    rows, columns = (np.pad(np.arange(side), radius, "symmetric") for side in planes.shape[1:])
    blurred, line = np.zeros(planes.shape, np.float32), np.empty(len(columns), np.float32)
    taps = (taps / taps.sum()).astype(np.float32)
    _blur(np.ascontiguousarray(planes, np.float32), taps, rows, columns, line, blurred)
    return blurred


@compiled
def _blur(
    planes: np.ndarray,
    taps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    line: np.ndarray,
    blurred: np.ndarray,
) -> None:
    count, height, width = planes.shape
    radius = len(taps) // 2
    middle = line[radius : radius + width]
    for plane in range(count):
        for y in range(height):
            for x in range(width):
                middle[x] = 0
            for tap in range(len(taps)):
                source, weight = planes[plane, rows[y + tap]], taps[tap]
                for x in range(width):
                    middle[x] += weight * source[x]
            for x in range(radius):
                line[x], line[-1 - x] = middle[columns[x]], middle[columns[-1 - x]]
            target = blurred[plane, y]
            for tap in range(len(taps)):
                source, weight = line[tap : tap + width], taps[tap]
                for x in range(width):
                    target[x] += weight * source[x]
