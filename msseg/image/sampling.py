"""Turn pixels into points. A large image gives one pixel of each small square."""

from typing import NamedTuple

import numpy as np

from msseg.image.colour_spaces import Pixels
from msseg.runtime import lanes
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.lanes import LANES
from msseg.runtime.threads import Threads

# An image is thinned only while this many points remain, and this many across a bandwidth.
_LEAST_POINTS = {"standard": 130_000, "high": 520_000}
_LEAST_ACROSS = {"standard": 8, "high": 16}


class Sample(NamedTuple):
    """An image's levels on a coarser grid: one value for each square of `stride` pixels a side."""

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
    mask, shape = pixels.image.mask, pixels.image.shape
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


def _squares(mask: np.ndarray, stride: int) -> np.ndarray:
    padded = np.pad(mask, [(0, -side % stride) for side in mask.shape])
    return padded.reshape(len(padded) // stride, stride, -1, stride)


# Carry values from a sample's grid to every pixel, with borders on the full image's edges.
#
# The 4×4 samples around a pixel vote, each by its nearness in position and in colour.

_SIDE = 4  # samples; its square is the number of lanes
_POSITION_WIDTH = 1.1  # a sample this many strides away has half a vote
_STRANGER = 9.0  # squared colour widths; a pixel unlike all sixteen looks farther for its like
_SEARCH = 4  # samples farther on each side
_ABSENT = np.float32(1e9)  # the position of a sample that is not there
_TILE_ROWS_PER_TASK = 16


class _Grid(NamedTuple):
    values: np.ndarray  # 0 where unused
    levels: np.ndarray
    scale: np.ndarray  # 1 / colour width, for each channel
    stride: int


class _Ballot(NamedTuple):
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
        return np.stack(
            [
                upsample(own, Sample(sample.stride, levels, used), each, colour_width, threads)
                for own, levels, used, each in zip(
                    values, *sample[1:], pixels.slices(), strict=True
                )
            ]
        )
    height, width, _ = pixels.image.samples.shape
    grid = _Grid(values, sample.levels, (1 / colour_width).astype(np.float32), sample.stride)
    full, band = np.empty((height, width), np.int32), _TILE_ROWS_PER_TASK * sample.stride

    def fill(top: int) -> None:
        rows = np.s_[top : top + band, :]
        ballot = _Ballot(
            np.zeros((2 + pixels.channels, LANES), np.float32),
            np.empty(LANES, np.int32),
            np.empty((LANES, LANES), np.float32),
        )
        _upsample(grid, pixels.levels(rows), top, ballot, full[rows])
        if pixels.image.mask is not None:
            full[rows] *= pixels.image.mask[rows]

    threads.map(fill, range(0, height, band))
    return full


@compiled
def _upsample(grid: _Grid, levels: np.ndarray, top: int, ballot: _Ballot, out: np.ndarray) -> None:
    height, width, _ = levels.shape
    stride, half = grid.stride, grid.stride // 2
    for row in range((top - half) // stride, (top + height - 1 - half) // stride + 1):
        ys = range(max(row * stride + half, top), min((row + 1) * stride + half, top + height))
        for column in range(-1, (width - 1 - half) // stride + 1):
            count = _enrol(grid, row, column, ballot)
            for y in ys:
                for x in range(
                    max(column * stride + half, 0), min((column + 1) * stride + half, width)
                ):
                    colour = levels[y - top, x]
                    value = _vote(grid, ballot, count, x, y, colour) if count else 0
                    if count and not value:
                        value = _nearest(grid, row, column, colour)
                    out[y - top, x] = value


@inlined
def _enrol(grid: _Grid, row: int, column: int, ballot: _Ballot) -> int:
    """Fill the ballot with the samples from one before to two after; return the candidates."""
    rows, columns, channels = grid.levels.shape
    count = 0
    for lane in range(LANES):
        r, c = row - 1 + lane // _SIDE, column - 1 + lane % _SIDE
        if not (0 <= r < rows and 0 <= c < columns and grid.values[r, c]):
            for k in range(2 + channels):
                ballot.columns[k, lane] = _ABSENT
            continue
        ballot.columns[0, lane] = c * grid.stride + (grid.stride - 1) / 2
        ballot.columns[1, lane] = r * grid.stride + (grid.stride - 1) / 2
        for k in range(channels):
            ballot.columns[2 + k, lane] = grid.levels[r, c, k]
        seat = 0
        while seat < count and ballot.candidates[seat] != grid.values[r, c]:
            seat += 1
        if seat == count:
            ballot.candidates[seat] = grid.values[r, c]
            lanes.store(ballot.supporters, seat, lanes.splat(0))
            count += 1
        ballot.supporters[seat, lane] = 1
    return count


@inlined
def _vote(grid: _Grid, ballot: _Ballot, count: int, x: int, y: int, colour: np.ndarray) -> int:
    """Return the winning value, or 0 if no sample is like the pixel."""
    distance = lanes.splat(0)
    for k in range(len(colour)):
        offset = (lanes.load(ballot.columns, 2 + k) - colour[k]) * grid.scale[k]
        distance = distance + offset * offset
    if not lanes.at_most(distance, _STRANGER):
        return 0
    winner, most = 0, np.float32(-1)
    if count > 1:
        across, down = lanes.load(ballot.columns, 0) - x, lanes.load(ballot.columns, 1) - y
        away = (across * across + down * down) * (_POSITION_WIDTH * grid.stride) ** -2
        weights = lanes.exp2(0 - distance - away)
        for seat in range(count):
            votes = lanes.total(weights * lanes.load(ballot.supporters, seat))
            winner = seat if votes > most else winner
            most = max(votes, most)
    return ballot.candidates[winner]


@inlined
def _nearest(grid: _Grid, row: int, column: int, colour: np.ndarray) -> int:
    rows, columns, channels = grid.levels.shape
    value, least = 0, np.float32(np.inf)
    for r in range(max(row - _SEARCH, 0), min(row + 2 + _SEARCH, rows)):
        for c in range(max(column - _SEARCH, 0), min(column + 2 + _SEARCH, columns)):
            distance = np.float32(((r - row - 0.5) ** 2 + (c - column - 0.5) ** 2) / _SEARCH**2)
            for k in range(channels):
                distance += ((grid.levels[r, c, k] - colour[k]) * grid.scale[k]) ** 2
            if distance < least and grid.values[r, c]:
                value, least = grid.values[r, c], distance
    return value
