"""Gradients of (planes, H, W) float32 stacks."""

import numpy as np

from msseg.runtime.jit import compiled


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
