"""Carry values from a sample's grid to every pixel, with borders on the full picture's edges.

The 4×4 samples around a pixel vote, each by its nearness in position and in colour.
"""

from typing import NamedTuple

import numpy as np

from msseg.picture.sampling import Sample
from msseg.picture.spaces import Pixels
from msseg.runtime import lanes
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.lanes import LANES
from msseg.runtime.threads import Threads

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
    height, width, _ = pixels.picture.samples.shape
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
        if pixels.picture.mask is not None:
            full[rows] *= pixels.picture.mask[rows]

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
