"""Gaussian blur and gradients of (planes, H, W) float32 stacks, with mirrored borders."""

import numpy as np

from msseg.runtime.jit import compiled

_REACH = 2.5  # standard deviations


def blur(planes: np.ndarray, sigma: float) -> np.ndarray:
    radius = int(np.ceil(_REACH * sigma))
    taps = np.exp(-((np.arange(-radius, radius + 1) / sigma) ** 2) / 2)
    rows, columns = (np.pad(np.arange(side), radius, "symmetric") for side in planes.shape[1:])
    blurred, line = np.zeros(planes.shape, np.float32), np.empty(len(columns), np.float32)
    taps = (taps / taps.sum()).astype(np.float32)
    _blur(np.ascontiguousarray(planes, np.float32), taps, rows, columns, line, blurred)
    return blurred


def slopes(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the central differences along x and along y."""
    padded = np.pad(planes, ((0, 0), (1, 1), (1, 1)), "edge")
    across = padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]
    return across / 2, (padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]) / 2


def steepness(planes: np.ndarray) -> np.ndarray:
    """Return the (H, W) gradient magnitude of the planes taken together."""
    squares = np.zeros(planes.shape[1:], np.float32)
    _add_squared_differences(np.ascontiguousarray(planes, np.float32), squares)
    return np.sqrt(squares, out=squares) / 2


@compiled
def _add_squared_differences(planes: np.ndarray, squares: np.ndarray) -> None:
    count, height, width = planes.shape
    for y in range(height):
        out = squares[y]
        for k in range(count):
            above, row, below = (
                planes[k, max(y - 1, 0)],
                planes[k, y],
                planes[k, min(y + 1, height - 1)],
            )
            for x in range(width):
                out[x] += (below[x] - above[x]) ** 2
            inner, left, right = out[1:], row, row[2:]
            for x in range(width - 2):
                inner[x] += (right[x] - left[x]) ** 2
            if width > 1:
                out[0] += (row[1] - row[0]) ** 2
                out[-1] += (row[-1] - row[-2]) ** 2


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
