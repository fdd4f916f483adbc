"""Turn an image into what the network is shown."""

import math
from typing import NamedTuple

import numpy as np

from msseg.image.normalization import Normalization
from msseg.image.ranges import shared_range, widened
from msseg.image.samples import InputImage
from msseg.image.statistics import Statistics
from msseg.runtime.jit import compiled, inlined

INPUTS = 9
# Nuclear stains take up red light, which the counterstains of cytoplasm let through.
_STAIN = np.array([0.8, 0.15, 0.05], np.float32)
_FLARE = 48  # levels, which keep the density of black finite
_ROWS = 256  # read at once
_SURROUNDINGS = 1, 2, 4, 8  # gaps of the blur, in squares of 2×2 pixels
_LEAST_SPREAD = 0.015  # of the signal's range


def plain_stretch(statistics: Statistics, colour: bool) -> Normalization:
    """Return the stretch for objects, which must not be taken for clouds."""
    ends = [spread.usual for spread in statistics.spreads]
    own = Normalization(tuple(widened(each, 0) for each in ends), soft=True)
    return (colour and shared_range(ends, [0] * len(ends))) or own


class Signal(NamedTuple):
    """A plane, from about 0 to 1, on which objects are bright."""

    sums: np.ndarray  # the values times their shares
    shares: np.ndarray  # of each pixel that is used

    def halved(self) -> "Signal":
        return Signal(*(reduced(each, 2) for each in self))


def signal_of(image: InputImage, polarity: str, factor: int = 1) -> Signal:
    """Return the signal of an image's levels, reduced by a power of two."""
    parts = [image.part(np.s_[top : top + _ROWS, :]) for top in range(0, image.shape[0], _ROWS)]
    sums = np.concatenate([reduced(_signal(part, polarity), factor) for part in parts])
    if image.mask is None:
        return Signal(sums, np.ones_like(sums))
    shares = [reduced(np.asarray(part.mask, np.float32), factor) for part in parts]
    return Signal(sums, np.concatenate(shares))


def volume_signal(image: InputImage, polarity: str, factor: int, step: int) -> Signal:
    """The same for each run of `step` slices."""
    runs = np.split(np.arange(image.shape[0]), range(step, image.shape[0], step))
    means = [
        np.mean([signal_of(image.part(int(z)), polarity, factor) for z in run], axis=0)
        for run in runs
    ]
    return Signal(*np.stack(means, axis=1))


def _signal(image: InputImage, polarity: str) -> np.ndarray:
    levels = image.levels()
    if polarity == "dark" and image.is_colour:  # the optical density of a stain
        densities = np.log((255 + _FLARE) / (levels.clip(-_FLARE / 2) + _FLARE))
        plane = np.einsum("yxk,k->yx", densities, _STAIN / math.log(255 / _FLARE + 1))
    else:
        plane = np.einsum("yxk->yx", levels) / (255 * levels.shape[2])
        plane = 1 - plane if polarity == "dark" else plane
    return plane if image.mask is None else plane * image.mask


def network_inputs(signal: Signal, out: np.ndarray) -> None:
    """Fill the first channels of (rows, columns, channels), for the squares of 2×2 pixels.

    Four channels hold the signal, and four its contrast with the surroundings, in which a dim
    object looks like a bright one. The last is the share of the pixels that are used.
    """
    moments = np.zeros((3, *(-(-side // 2) for side in signal.sums.shape)), np.float32)
    counts, sums, squares = moments
    _add_squares(signal, sums, counts, sums, False)
    weights = blur(counts, *_SURROUNDINGS) + 1e-6
    means = blur(sums, *_SURROUNDINGS) / weights
    _add_squares(signal, means, counts, squares, True)
    gains = 1 / np.sqrt(blur(squares, *_SURROUNDINGS) / weights + _LEAST_SPREAD**2)
    _fold(signal, means, gains, counts, out)


@compiled
def _add_squares(
    signal: Signal, means: np.ndarray, counts: np.ndarray, out: np.ndarray, about_means: bool
) -> None:
    """Add up each square's values and count them, or else add up their squared deviations."""
    for y in range(signal.sums.shape[0]):
        sums, shares, row = signal.sums[y], signal.shares[y], y // 2
        for x in range(len(sums)):
            if shares[x]:
                value, column = sums[x] / shares[x], np.uint64(x >> 1)
                if about_means:
                    out[row, column] += (value - means[row, column]) ** 2
                else:
                    out[row, column] += value
                    counts[row, column] += 1


@compiled
def _fold(
    signal: Signal, means: np.ndarray, gains: np.ndarray, counts: np.ndarray, out: np.ndarray
) -> None:
    for y in range(signal.sums.shape[0]):
        sums, shares, row = signal.sums[y], signal.shares[y], y // 2
        for x in range(len(sums)):
            if shares[x]:
                value, column = sums[x] / shares[x], np.uint64(x >> 1)
                contrast = (value - means[row, column]) * gains[row, column]
                corner = np.uint64(2 * (y & 1) + (x & 1))
                out[row, column, corner] = 3 * value - 1
                out[row, column, corner + np.uint64(4)] = min(max(contrast, -6), 6)
                out[row, column, 8] = counts[row, column] / 4


# Blur and reduce float32 planes, whose edges repeat.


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
