"""Turn an image into the input of the network.

The network works at half resolution: each block of 2×2 pixels is one position of its input.
"""

import math
from typing import NamedTuple

import numpy as np

from msseg.image.normalization import Normalization
from msseg.image.ranges import shared_range, widen_for_noise
from msseg.image.samples import InputImage
from msseg.image.statistics import Statistics
from msseg.runtime.jit import compiled, inlined
from msseg.segmenters.objects.background import Background

INPUT_CHANNELS = 13  # see `fill_inputs`

# Of R, G and B. Nuclear stains absorb red light, which the counterstains of cytoplasm let through.
_STAIN_WEIGHTS = np.array([0.8, 0.15, 0.05], np.float32)
_MIN_RED_WIDTH = 0.25  # of the widest band's stretch
_FLARE = 48  # levels that are added to keep the optical density of black finite
_ROWS_PER_READ = 256
_NEIGHBOURHOOD = (1, 2, 4, 8)  # the dilations of the blur that gives local statistics, in blocks
_MIN_DEVIATION = 0.015  # of the signal's range; keeps the noise of flat areas from being amplified
_MAX_CONTRAST = 6  # local standard deviations
# These are shares of the signal's range too.
_FLOOR_SOFTNESS = 0.025  # values this near the least of a neighbourhood count towards its floor
_FAINT = 0.08  # a height above the floor that fills half of its channel


class Signal(NamedTuple):
    """A plane or a volume, from about 0 to 1, in which the objects are bright."""

    weighted: np.ndarray  # each value times its coverage, so that downsampling ignores the mask
    coverage: np.ndarray  # the share of each pixel that is not masked

    def halved(self) -> "Signal":
        """Return a plane downsampled by 2."""
        return Signal(downsample(self.weighted, 2), downsample(self.coverage, 2))

    def slice_at(self, z: int) -> "Signal":
        """Return one slice of a volume."""
        return Signal(self.weighted[z], self.coverage[z])


class Contrast(NamedTuple):
    """How the objects stand out, and so how the bands become a signal."""

    polarity: str  # one of `POLARITIES`
    background: Background | None = None  # which distinct objects differ from

    def plane(self, image: InputImage) -> np.ndarray:
        """Combine the bands into one plane on which the objects are bright, and the mask is 0."""
        if self.polarity == "opaque":
            plane = np.ones(image.shape, np.float32)
        elif self.background is not None:
            plane = self.background.distances(image.levels())
        elif self.polarity == "dark" and image.is_colour:
            plane = _optical_density(image)
        else:
            plane = np.einsum("yxk->yx", image.levels()) / (255 * len(image.chosen))
            if self.polarity == "dark":
                plane = 1 - plane
        return plane if image.mask is None else plane * image.mask


def object_stretch(statistics: Statistics, colour: bool) -> Normalization:
    """Return the stretch for objects. Unlike the usual one, it never takes them for clouds."""
    ranges = [spread.usual for spread in statistics.spreads]
    if colour and (shared := shared_range(ranges, [0] * len(ranges))):
        return shared
    return Normalization(tuple(widen_for_noise(ends, 0) for ends in ranges), soft=True)


def plane_signal(image: InputImage, contrast: Contrast, factor: int = 1) -> Signal:
    """Return the signal of a 2-D image, downsampled by `factor`, which is a power of two."""
    tops = range(0, image.shape[0], _ROWS_PER_READ)
    strips = [image.part(np.s_[top : top + _ROWS_PER_READ, :]) for top in tops]
    weighted = np.concatenate([downsample(contrast.plane(s), factor) for s in strips])
    if image.mask is None or contrast.polarity == "opaque":  # the mask is then the background
        return Signal(weighted, np.ones_like(weighted))
    coverage = [downsample(np.asarray(strip.mask, np.float32), factor) for strip in strips]
    return Signal(weighted, np.concatenate(coverage))


def volume_signal(image: InputImage, contrast: Contrast, factor: int, z_factor: int) -> Signal:
    """Return the signal of a volume, downsampled by `factor` in x and y and `z_factor` in z."""
    means = []
    for first in range(0, image.shape[0], z_factor):
        group = range(first, min(first + z_factor, image.shape[0]))
        means.append(np.mean([plane_signal(image.part(z), contrast, factor) for z in group], 0))
    return Signal(*np.stack(means, axis=1))


def fill_inputs(signal: Signal, out: np.ndarray) -> None:
    """Write the network's input to the first channels of `out`, (block rows, columns, channels).

    Channels 0–3 hold the signal of a block's four pixels, and 4–7 their local contrast, in which a
    dim object looks like a bright one. Channel 8 is the share of the block that is not masked.
    Channels 9–12 hold the height above the local floor, compressed so that a faint body stands out
    beside its own bright blotches.
    """
    blocks = [math.ceil(side / 2) for side in signal.weighted.shape]
    counts, sums, squares = np.zeros((3, *blocks), np.float32)
    _sum_blocks(signal, sums, counts, sums, False)
    weights = blur(counts, *_NEIGHBOURHOOD) + 1e-6
    means = blur(sums, *_NEIGHBOURHOOD) / weights
    _sum_blocks(signal, means, counts, squares, True)
    variances = blur(squares, *_NEIGHBOURHOOD) / weights
    gains = 1 / np.sqrt(variances + _MIN_DEVIATION**2)
    # A soft minimum. The clipping and the small constant keep it finite in float32.
    lowness = counts * np.exp((sums / counts.clip(1)).clip(-0.5, 1.5) / -_FLOOR_SOFTNESS)
    floors = -_FLOOR_SOFTNESS * np.log(blur(lowness, *_NEIGHBOURHOOD) / weights + 1e-30)
    _write_channels(signal, means, gains, floors, counts, out)


def blur(plane: np.ndarray, *dilations: int) -> np.ndarray:
    """Blur a plane with a five-tap binomial kernel, once at each dilation. The edges repeat.

    A pass has its dilation as its standard deviation.
    """
    buffers = np.empty((2, *plane.shape), np.float32)
    buffers[0] = plane
    padded_row = np.empty(plane.shape[1] + 4 * max(dilations), np.float32)
    _blur(buffers, np.array(dilations), padded_row)
    return buffers[len(dilations) % 2]


def downsample(plane: np.ndarray, factor: int) -> np.ndarray:
    """Average over squares of `factor` pixels a side, which is a power of two."""
    for _ in range(factor.bit_length() - 1):
        if plane.shape[0] % 2 or plane.shape[1] % 2:
            plane = np.pad(plane, [(0, side % 2) for side in plane.shape], "edge")
        plane = plane[::2] + plane[1::2]
        plane = (plane[:, ::2] + plane[:, 1::2]) / 4
    return plane


def _optical_density(image: InputImage) -> np.ndarray:
    """Return how much light a stain has taken from a colour image, from 0 to about 1."""
    widths = image.norm.widths()
    weights = _STAIN_WEIGHTS
    if widths[0] < _MIN_RED_WIDTH * widths.max():  # yellow and red things take next to no red
        weights = (widths / widths.sum()).astype(np.float32)
    densities = np.log((255 + _FLARE) / (image.levels().clip(-_FLARE / 2) + _FLARE))
    return np.einsum("yxk,k->yx", densities, weights / math.log(255 / _FLARE + 1))


@compiled
def _sum_blocks(
    signal: Signal, means: np.ndarray, counts: np.ndarray, out: np.ndarray, deviations: bool
) -> None:
    """Add each block's values to `out`, and their number to `counts`.

    With `deviations`, add only their squared deviations from `means`, which is otherwise unused.
    """
    for y in range(signal.weighted.shape[0]):
        weighted, coverage = signal.weighted[y], signal.coverage[y]
        row = y // 2
        for x in range(len(weighted)):
            if coverage[x]:
                value = weighted[x] / coverage[x]
                column = np.uint64(x >> 1)
                if deviations:
                    out[row, column] += (value - means[row, column]) ** 2
                else:
                    out[row, column] += value
                    counts[row, column] += 1


@compiled
def _write_channels(
    signal: Signal,
    means: np.ndarray,
    gains: np.ndarray,
    floors: np.ndarray,
    counts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the channels of `fill_inputs`. A gain is 1 over a block's local standard deviation."""
    for y in range(signal.weighted.shape[0]):
        weighted, coverage = signal.weighted[y], signal.coverage[y]
        row = y // 2
        for x in range(len(weighted)):
            if coverage[x]:
                value = weighted[x] / coverage[x]
                column = np.uint64(x >> 1)
                corner = np.uint64(2 * (y & 1) + (x & 1))
                contrast = (value - means[row, column]) * gains[row, column]
                contrast = min(max(contrast, -_MAX_CONTRAST), _MAX_CONTRAST)
                out[row, column, corner] = 3 * value - 1
                out[row, column, corner + np.uint64(4)] = contrast
                out[row, column, 8] = counts[row, column] / 4
                height = value - floors[row, column]
                out[row, column, corner + np.uint64(9)] = 4 * height / (abs(height) + _FAINT) - 2


@compiled
def _blur(buffers: np.ndarray, dilations: np.ndarray, padded: np.ndarray) -> None:
    """Blur from one of two planes into the other, and back again for the next dilation."""
    height, width = buffers.shape[1:]
    for turn, step in enumerate(dilations):
        source, target = buffers[turn % 2], buffers[1 - turn % 2]
        row = padded[2 * step : 2 * step + width]
        for y in range(height):
            # Blur down the columns into one row, repeat its ends, and blur along it.
            above = source[max(y - 2 * step, 0)], source[max(y - step, 0)]
            below = source[min(y + step, height - 1)], source[min(y + 2 * step, height - 1)]
            _binomial(above[0], above[1], source[y], below[0], below[1], row)
            padded[: 2 * step] = row[0]
            padded[2 * step + width :] = row[-1]
            shifted = padded[step:], padded[2 * step :], padded[3 * step :], padded[4 * step :]
            _binomial(padded, shifted[0], shifted[1], shifted[2], shifted[3], target[y])


@inlined
def _binomial(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, e: np.ndarray, out: np.ndarray
) -> None:
    """Average five rows with the weights 1, 4, 6, 4, 1."""
    outer, inner, middle = np.float32(1 / 16), np.float32(4 / 16), np.float32(6 / 16)
    for x in range(len(out)):
        out[x] = outer * (a[x] + e[x]) + inner * (b[x] + d[x]) + middle * c[x]
