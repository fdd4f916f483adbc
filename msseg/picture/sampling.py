"""Turn pixels into points. A large picture gives one pixel of each small square."""

from typing import NamedTuple

import numpy as np

from msseg.picture.spaces import Pixels

# A picture is thinned only while this many points remain, and this many across a bandwidth.
_LEAST_POINTS = {"standard": 130_000, "high": 520_000}
_LEAST_ACROSS = {"standard": 8, "high": 16}


class Sample(NamedTuple):
    """A picture's levels on a coarser grid: one value for each square of `stride` pixels a side."""

    stride: int
    levels: np.ndarray  # (rows, columns, channels) float32, after a stack's slices
    used: np.ndarray  # False for a square that is masked throughout

    def points(self) -> np.ndarray:
        """Return the place and levels of each used square, at its centre, in reading order."""
        axes = self.used.ndim
        points = np.empty((*self.used.shape, axes + self.levels.shape[-1]), np.float32)
        places = np.indices(self.used.shape, sparse=True)[::-1]
        for k, step in enumerate(self.steps):
            points[..., k] = places[k] * step + (step - 1) / 2
        points[..., axes:] = self.levels
        return points.reshape(self.used.size, -1) if self.used.all() else points[self.used]

    @property
    def steps(self) -> tuple[int, ...]:
        """Along x, y and the slices, which are never thinned."""
        return (self.stride, self.stride, 1)[: self.used.ndim]

    def laid_out(self, values: np.ndarray, unused: int = 0) -> np.ndarray:
        """Put a value for each point back on the grid."""
        grid = np.full(self.used.shape, unused, np.int32)
        grid[self.used] = values
        return grid


def choose_stride(pixels: int, smallest_bandwidth: float, accuracy: str) -> int:
    if accuracy == "exact":
        return 1
    by_count = (pixels / _LEAST_POINTS[accuracy]) ** 0.5
    return max(1, int(min(by_count, smallest_bandwidth / _LEAST_ACROSS[accuracy])))


def pick(pixels: Pixels, stride: int) -> Sample:
    """Take one used pixel of each square. Unlike an average, that leaves the density as it is."""
    mask, shape = pixels.picture.mask, pixels.picture.shape
    if stride == 1:
        return Sample(1, pixels.levels(), np.ones(shape, bool) if mask is None else mask)
    if len(shape) == 3:
        _, levels, used = zip(*(pick(each, stride) for each in pixels.slices()), strict=True)
        return Sample(stride, np.stack(levels), np.stack(used))
    height, width = shape
    tops, lefts = np.mgrid[:height:stride, :width:stride]
    # A seeded random place in each square, lest a regular pattern beat with the grid.
    down, across = np.random.RandomState(0).randint(stride, size=(2, *tops.shape))
    rows, columns = np.minimum(tops + down, height - 1), np.minimum(lefts + across, width - 1)
    if mask is None:
        return Sample(stride, pixels.levels((rows, columns)), np.ones(rows.shape, bool))
    first = _squares(mask, stride).swapaxes(1, 2).reshape(*rows.shape, -1).argmax(axis=2)
    kept = mask[rows, columns]
    rows = np.where(kept, rows, tops + first // stride)
    columns = np.where(kept, columns, lefts + first % stride)
    return Sample(stride, pixels.levels((rows, columns)), mask[rows, columns])


def average(pixels: Pixels, stride: int) -> Sample:
    """Take the mean of each square's used pixels."""
    if stride == 1:
        return pick(pixels, 1)
    picture = pixels.picture
    height, width, _ = picture.samples.shape
    lefts = np.arange(0, width, stride)
    sums, counts = [], []
    for top in range(0, height, stride):
        rows = np.s_[top : top + stride, :]
        levels = picture.levels(rows)
        used = np.full(width, len(levels)) if picture.mask is None else picture.mask[rows].sum(0)
        sums.append(np.add.reduceat(levels.sum(axis=0), lefts))
        counts.append(np.add.reduceat(used, lefts))
    means = (np.array(sums) / np.maximum(counts, 1)[..., None]).astype(np.float32)
    return Sample(stride, pixels.encoded(means), np.array(counts) > 0)


def _squares(mask: np.ndarray, stride: int) -> np.ndarray:
    padded = np.pad(mask, [(0, -side % stride) for side in mask.shape])
    return padded.reshape(len(padded) // stride, stride, -1, stride)
