"""Blur and reduce float32 planes, whose edges repeat."""

import numpy as np

from msseg.runtime.jit import compiled, inlined


def blur(plane: np.ndarray, *gaps: int) -> np.ndarray:
    """Smooth by a binomial kernel of five taps for each gap, which is its standard deviation."""
    blurred, line = (
        np.empty((2, *plane.shape), "f4"),
        np.empty(plane.shape[1] + 4 * max(gaps), "f4"),
    )
    blurred[0] = plane
    _blur(blurred, np.array(gaps), line)
    return blurred[len(gaps) % 2]


def reduced(plane: np.ndarray, factor: int) -> np.ndarray:
    """Return the means of squares of this side, a power of two."""
    for _ in range(factor.bit_length() - 1):
        if plane.shape[0] % 2 or plane.shape[1] % 2:
            plane = np.pad(plane, [(0, side % 2) for side in plane.shape], "edge")
        plane = plane[::2] + plane[1::2]
        plane = (plane[:, ::2] + plane[:, 1::2]) / 4
    return plane


@inlined
def _binomial(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, e: np.ndarray, out: np.ndarray
) -> None:
    outer, inner, middle = np.float32(1 / 16), np.float32(4 / 16), np.float32(6 / 16)
    for x in range(len(out)):
        out[x] = outer * (a[x] + e[x]) + inner * (b[x] + d[x]) + middle * c[x]


@compiled
def _blur(planes: np.ndarray, gaps: np.ndarray, line: np.ndarray) -> None:
    """Blur back and forth between two planes."""
    last, width = planes.shape[1] - 1, planes.shape[2]
    for turn, gap in enumerate(gaps):
        rows, middle = planes[turn % 2], line[2 * gap : 2 * gap + width]
        for y in range(last + 1):
            above = rows[max(y - 2 * gap, 0)], rows[max(y - gap, 0)]
            below = rows[min(y + gap, last)], rows[min(y + 2 * gap, last)]
            _binomial(above[0], above[1], rows[y], below[0], below[1], middle)
            line[: 2 * gap], line[2 * gap + width :] = middle[0], middle[-1]
            out = planes[1 - turn % 2, y]
            _binomial(line, line[gap:], line[2 * gap :], line[3 * gap :], line[4 * gap :], out)
