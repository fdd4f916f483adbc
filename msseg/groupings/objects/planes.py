"""Filters on float32 planes, whose edges repeat.

Wide filters are chains of narrow ones with ever wider gaps between their taps (*à trous*).
"""

import numpy as np

from msseg.runtime.jit import compiled, inlined

_DIAGONAL = np.float32(2**0.5)


def blur(plane: np.ndarray, *gaps: int) -> np.ndarray:
    """Smooth by a binomial kernel of each of these standard deviations."""
    for gap in gaps:
        padded, plane = _padded(plane, 2 * gap), np.empty(plane.shape, np.float32)
        _blur(padded, gap, np.empty(padded.shape[1], np.float32), plane)
    return plane


def highest(plane: np.ndarray, *gaps: int) -> np.ndarray:
    """Return the maximum within the sum of the gaps; each may be twice those before it, plus 1."""
    for gap in gaps:
        padded, plane = _padded(plane, gap), np.empty(plane.shape, np.float32)
        _highest(padded, gap, np.empty(padded.shape[1], np.float32), plane)
    return plane


def lowest(plane: np.ndarray, *gaps: int) -> np.ndarray:
    return -highest(-plane, *gaps)


def despiked(plane: np.ndarray) -> np.ndarray:
    """Hold each pixel within its second lowest and second highest neighbour."""
    calm = np.empty(plane.shape, np.float32)
    _despike(np.pad(plane, 1, "reflect"), calm)
    return calm


def slope_squared(plane: np.ndarray) -> np.ndarray:
    padded = _padded(plane, 1)
    across, down = padded[1:-1, 2:] - padded[1:-1, :-2], padded[2:, 1:-1] - padded[:-2, 1:-1]
    return across * across + down * down


def depth(inside: np.ndarray, most: float) -> np.ndarray:
    """Return about each pixel's distance to the nearest that is not inside."""
    distances = np.pad(inside * np.float32(most), 1, constant_values=most)
    _chamfer(distances)
    return distances[1:-1, 1:-1].copy()


def reduced(plane: np.ndarray, factor: int) -> np.ndarray:
    """Return the means of squares of this side, a power of two."""
    for _ in range(factor.bit_length() - 1):
        plane = np.pad(plane, [(0, side % 2) for side in plane.shape], "edge")
        plane = plane[::2] + plane[1::2]
        plane = (plane[:, ::2] + plane[:, 1::2]) / 4
    return plane


def doubled(plane: np.ndarray) -> np.ndarray:
    return plane.repeat(2, axis=1).repeat(2, axis=0)


def _padded(plane: np.ndarray, width: int) -> np.ndarray:
    """NumPy's own takes longer than a filter does."""
    padded = np.empty((plane.shape[0] + 2 * width, plane.shape[1] + 2 * width), np.float32)
    rows = padded[width:-width]
    rows[:, width:-width], rows[:, :width], rows[:, -width:] = plane, plane[:, :1], plane[:, -1:]
    padded[:width], padded[-width:] = rows[0], rows[-1]
    return padded


@inlined
def _binomial(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, e: np.ndarray, out: np.ndarray
) -> None:
    outer, inner, middle = np.float32(1 / 16), np.float32(4 / 16), np.float32(6 / 16)
    for x in range(len(out)):
        out[x] = outer * (a[x] + e[x]) + inner * (b[x] + d[x]) + middle * c[x]


@compiled
def _blur(padded: np.ndarray, gap: int, line: np.ndarray, out: np.ndarray) -> None:
    for y in range(len(out)):
        rows = padded[y:]
        _binomial(rows[0], rows[gap], rows[2 * gap], rows[3 * gap], rows[4 * gap], line)
        _binomial(line, line[gap:], line[2 * gap :], line[3 * gap :], line[4 * gap :], out[y])


@inlined
def _greatest(a: np.ndarray, b: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    for x in range(len(out)):
        first = a[x] if a[x] > b[x] else b[x]
        out[x] = first if first > c[x] else c[x]


@compiled
def _highest(padded: np.ndarray, gap: int, line: np.ndarray, out: np.ndarray) -> None:
    for y in range(len(out)):
        _greatest(padded[y], padded[y + gap], padded[y + 2 * gap], line)
        _greatest(line, line[gap:], line[2 * gap :], out[y])


@compiled
def _despike(padded: np.ndarray, out: np.ndarray) -> None:
    for y in range(out.shape[0]):
        above, row, below, calm = padded[y], padded[y + 1], padded[y + 2], out[y]
        for x in range(len(calm)):
            low = second_high = min(row[x], row[x + 2])
            high = second_low = max(row[x], row[x + 2])
            for value in (
                above[x],
                above[x + 1],
                above[x + 2],
                below[x],
                below[x + 1],
                below[x + 2],
            ):
                second_high, high = max(second_high, min(high, value)), max(high, value)
                second_low, low = min(second_low, max(low, value)), min(low, value)
            calm[x] = min(max(row[x + 1], second_low), second_high)


@compiled
def _chamfer(distances: np.ndarray) -> None:
    height, width = distances.shape
    for step, top, left in ((1, 1, 1), (-1, height - 2, width - 2)):
        for y in range(top, top + step * (height - 2), step):
            row, before = distances[y], distances[y - step]
            for x in range(left, left + step * (width - 2), step):
                if row[x]:
                    straight = min(before[x], row[x - step]) + np.float32(1)
                    row[x] = min(row[x], straight, min(before[x - 1], before[x + 1]) + _DIAGONAL)
