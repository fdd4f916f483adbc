"""Turn pixels into points, and carry the points' values back to the pixels.

A large image gives one pixel of each small square. The 4×4 samples around each pixel then vote on
its value, each by its nearness in position and in colour, so that borders follow the full image.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from msseg.image.colour_spaces import Pixels
from msseg.runtime import LANES, lanes
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.threads import Threads

# By accuracy: an image is downsampled only while this many points remain.
_MIN_POINTS = {"standard": 130_000, "high": 520_000}
_MIN_POINTS_PER_BANDWIDTH = {"standard": 8, "high": 16}

_VOTERS_ACROSS = 4  # its square is the number of lanes
_POSITION_WIDTH = 1.1  # a sample this many strides away has half a vote
_MAX_COLOUR_DISTANCE = 9.0  # squared widths; a pixel unlike all sixteen looks farther for its like
_SEARCH_MARGIN = 4  # samples farther on each side
_ABSENT = np.float32(1e9)  # the position of a sample that is not there
_SAMPLE_ROWS_PER_TASK = 16


class Sample(NamedTuple):
    """An image's levels on a coarser grid: one value for each square of `stride` pixels a side."""

    stride: int
    levels: np.ndarray  # (rows, columns, channels) float32, after a stack's slices
    used: np.ndarray  # False for a square that is masked throughout
    taken: Any = ...  # an index that takes the same pixels from any map of the image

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
        """The grid's step along x, y and the slices, which are all kept."""
        return (self.stride, self.stride, 1)[: self.used.ndim]

    def to_grid(self, values: np.ndarray, unused: int = 0) -> np.ndarray:
        """Put a value for each point back on the grid."""
        grid = np.full(self.used.shape, unused, np.int32)
        grid[self.used] = values
        return grid


def choose_stride(pixels: int, smallest_bandwidth: float, accuracy: str) -> int:
    """Return the side of the squares that an image of so many pixels is sampled in."""
    if accuracy == "exact":
        return 1
    by_count = (pixels / _MIN_POINTS[accuracy]) ** 0.5
    return max(1, int(min(by_count, smallest_bandwidth / _MIN_POINTS_PER_BANDWIDTH[accuracy])))


def subsample(pixels: Pixels, stride: int) -> Sample:
    """Take one used pixel of each square. Unlike an average, that leaves the density as it is."""
    mask, shape = pixels.image.mask, pixels.image.shape
    if stride == 1:
        return Sample(1, pixels.levels(), np.ones(shape, bool) if mask is None else mask)
    if len(shape) == 3:
        slices = [subsample(each, stride) for each in pixels.slices()]
        _, levels, used, taken = zip(*slices, strict=True)
        index = np.arange(len(slices))[:, None, None], *np.stack(taken, axis=1)
        return Sample(stride, np.stack(levels), np.stack(used), index)
    height, width = shape
    tops, lefts = np.mgrid[:height:stride, :width:stride]
    # A seeded random place in each square, lest a regular pattern beat with the grid.
    down, across = np.random.RandomState(0).randint(stride, size=(2, *tops.shape))
    rows, columns = np.minimum(tops + down, height - 1), np.minimum(lefts + across, width - 1)
    if mask is None:
        return Sample(
            stride, pixels.levels((rows, columns)), np.ones(rows.shape, bool), (rows, columns)
        )
    # Where that place is masked, take the square's first pixel that is not.
    first = _as_squares(mask, stride).swapaxes(1, 2).reshape(*rows.shape, -1).argmax(axis=2)
    kept = mask[rows, columns]
    rows = np.where(kept, rows, tops + first // stride)
    columns = np.where(kept, columns, lefts + first % stride)
    return Sample(stride, pixels.levels((rows, columns)), mask[rows, columns], (rows, columns))


def block_means(pixels: Pixels, stride: int) -> Sample:
    """Take the mean of each square's used pixels."""
    if stride == 1:
        return subsample(pixels, 1)
    image = pixels.image
    height, width, _ = image.samples.shape
    lefts = np.arange(0, width, stride)
    sums, counts = [], []
    for top in range(0, height, stride):
        rows = np.s_[top : top + stride, :]
        levels = image.levels(rows)
        used = np.full(width, len(levels)) if image.mask is None else image.mask[rows].sum(0)
        sums.append(np.add.reduceat(levels.sum(axis=0), lefts))
        counts.append(np.add.reduceat(used, lefts))
    means = (np.array(sums) / np.maximum(counts, 1)[..., None]).astype(np.float32)
    return Sample(stride, pixels.encoded(means), np.array(counts) > 0)


def _as_squares(mask: np.ndarray, stride: int) -> np.ndarray:
    """Return a mask as (rows, stride, columns, stride), padded with False."""
    padded = np.pad(mask, [(0, -side % stride) for side in mask.shape])
    return padded.reshape(len(padded) // stride, stride, -1, stride)


class _Grid(NamedTuple):
    """The samples' values, with what their votes are weighed by."""

    values: np.ndarray  # 0 where unused
    levels: np.ndarray
    scale: np.ndarray  # 1 / colour width, for each channel
    stride: int


class _Voters(NamedTuple):
    """The sixteen samples around the pixels between four samples."""

    columns: np.ndarray  # (2 + channels, LANES)
    candidates: np.ndarray  # their distinct values
    supporters: np.ndarray  # (candidates, LANES) 1 where the sample has that value


def upsample(
    values: np.ndarray, sample: Sample, pixels: Pixels, colour_width: np.ndarray, threads: Threads
) -> np.ndarray:
    """Return a positive int32 value of the grid for each used pixel, and 0 for the others.

    A sample whose colour differs by `colour_width` has half a vote.
    """
    if sample.stride == 1:
        return values
    if values.ndim == 3:
        planes = []
        for z, of_slice in enumerate(pixels.slices()):
            flat = Sample(sample.stride, sample.levels[z], sample.used[z])
            planes.append(upsample(values[z], flat, of_slice, colour_width, threads))
        return np.stack(planes)
    height, width, _ = pixels.image.samples.shape
    grid = _Grid(values, sample.levels, (1 / colour_width).astype(np.float32), sample.stride)
    full = np.empty((height, width), np.int32)
    task_rows = _SAMPLE_ROWS_PER_TASK * sample.stride

    def fill(top: int) -> None:
        rows = np.s_[top : top + task_rows, :]
        voters = _Voters(
            np.zeros((2 + pixels.channels, LANES), np.float32),
            np.empty(LANES, np.int32),
            np.empty((LANES, LANES), np.float32),
        )
        _upsample(grid, pixels.levels(rows), top, voters, full[rows])
        if pixels.image.mask is not None:
            full[rows] *= pixels.image.mask[rows]

    threads.map(fill, range(0, height, task_rows))
    return full


def source_samples(
    values: np.ndarray,
    upsampled: np.ndarray,
    sample: Sample,
    pixels: Pixels,
    colour_width: np.ndarray,
    threads: Threads,
) -> np.ndarray:
    """Return for each pixel a sample that is like it, and has the value that `upsample` gave it.

    `values` has one for each used sample. The samples count from 1, and a masked pixel gets 0.
    """
    numbers = sample.to_grid(np.arange(1, len(values) + 1))
    sources = upsample(numbers, sample, pixels, colour_width, threads)
    values = np.append(0, values).astype(upsampled.dtype)

    # Where the likest sample was outvoted, take the nearest of those that won.
    reach = _SEARCH_MARGIN + 1
    numbers = np.pad(numbers, [(0, 0)] * (numbers.ndim - 2) + [(reach, reach)] * 2)
    places = np.array(np.nonzero(values.take(sources) != upsampled))
    offsets = itertools.product(range(2 * reach + 1), repeat=2)
    for down, across in sorted(offsets, key=lambda offset: math.dist(offset, (reach, reach))):
        *slices, ys, xs = places
        near = numbers[*slices, ys // sample.stride + down, xs // sample.stride + across]
        has_won = values[near] == upsampled[*places]
        sources[*places[:, has_won]] = near[has_won]
        places = places[:, ~has_won]
    return sources


@compiled
def _upsample(grid: _Grid, levels: np.ndarray, top: int, voters: _Voters, out: np.ndarray) -> None:
    """Fill `out` for the image rows from `top` on, whose `levels` are given."""
    height, width, _ = levels.shape
    stride, half = grid.stride, grid.stride // 2
    for row in range((top - half) // stride, (top + height - 1 - half) // stride + 1):
        ys = range(max(row * stride + half, top), min((row + 1) * stride + half, top + height))
        for column in range(-1, (width - 1 - half) // stride + 1):
            count = _gather_voters(grid, row, column, voters)
            xs = range(max(column * stride + half, 0), min((column + 1) * stride + half, width))
            for y in ys:
                for x in xs:
                    colour = levels[y - top, x]
                    value = _vote(grid, voters, count, x, y, colour) if count else 0
                    if count and not value:
                        value = _most_alike(grid, row, column, colour)
                    out[y - top, x] = value


@inlined
def _gather_voters(grid: _Grid, row: int, column: int, voters: _Voters) -> int:
    """Fill `voters` with the samples from one before to two after. Count their distinct values."""
    rows, columns, channels = grid.levels.shape
    count = 0
    for lane in range(LANES):
        r, c = row - 1 + lane // _VOTERS_ACROSS, column - 1 + lane % _VOTERS_ACROSS
        if not (0 <= r < rows and 0 <= c < columns and grid.values[r, c]):
            for k in range(2 + channels):
                voters.columns[k, lane] = _ABSENT
            continue
        voters.columns[0, lane] = c * grid.stride + (grid.stride - 1) / 2
        voters.columns[1, lane] = r * grid.stride + (grid.stride - 1) / 2
        for k in range(channels):
            voters.columns[2 + k, lane] = grid.levels[r, c, k]
        candidate = 0
        while candidate < count and voters.candidates[candidate] != grid.values[r, c]:
            candidate += 1
        if candidate == count:
            voters.candidates[candidate] = grid.values[r, c]
            lanes.store(voters.supporters, candidate, lanes.splat(0))
            count += 1
        voters.supporters[candidate, lane] = 1
    return count


@inlined
def _vote(grid: _Grid, voters: _Voters, count: int, x: int, y: int, colour: np.ndarray) -> int:
    """Return the winning value, or 0 if no sample is like the pixel."""
    distance = lanes.splat(0)
    for k in range(len(colour)):
        offset = (lanes.load(voters.columns, 2 + k) - colour[k]) * grid.scale[k]
        distance = distance + offset * offset
    if not lanes.at_most(distance, _MAX_COLOUR_DISTANCE):
        return 0
    winner, most_votes = 0, np.float32(-1)
    if count > 1:
        across, down = lanes.load(voters.columns, 0) - x, lanes.load(voters.columns, 1) - y
        offset2 = (across * across + down * down) * (_POSITION_WIDTH * grid.stride) ** -2
        weights = lanes.exp2(0 - distance - offset2)
        for candidate in range(count):
            votes = lanes.total(weights * lanes.load(voters.supporters, candidate))
            winner = candidate if votes > most_votes else winner
            most_votes = max(votes, most_votes)
    return voters.candidates[winner]


@inlined
def _most_alike(grid: _Grid, row: int, column: int, colour: np.ndarray) -> int:
    """Return the value of the sample in a wider square whose colour is nearest."""
    rows, columns, channels = grid.levels.shape
    value, least_distance = 0, np.float32(np.inf)
    for r in range(max(row - _SEARCH_MARGIN, 0), min(row + 2 + _SEARCH_MARGIN, rows)):
        for c in range(max(column - _SEARCH_MARGIN, 0), min(column + 2 + _SEARCH_MARGIN, columns)):
            distance = np.float32(
                ((r - row - 0.5) ** 2 + (c - column - 0.5) ** 2) / _SEARCH_MARGIN**2
            )
            for k in range(channels):
                distance += ((grid.levels[r, c, k] - colour[k]) * grid.scale[k]) ** 2
            if distance < least_distance and grid.values[r, c]:
                value, least_distance = grid.values[r, c], distance
    return value
