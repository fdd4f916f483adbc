"""Gaussian mean shift on a grid of pixels, for one bandwidth of little more than a pixel.

Such a kernel fits in 8 × 8 pixels of a few slices, so there is nothing to pool or to search for.
Every pixel climbs by itself, and its mode depends only on the pixels near it. Modes are linked only
where their pixels touch, so the clusters are connected.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from msseg.picture.windows import as_volume
from msseg.runtime import lanes
from msseg.runtime.indexing import find_root, flatten
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.lanes import LANES
from msseg.runtime.threads import Threads, spans

# Along x, y and the slices. At the window's edge, such a kernel has under 3% of its height.
WIDEST = 1.3, 1.3, 4

_ROOT_HALF_LOG2E = float(np.sqrt(0.5 / np.log(2)))  # exp(−D²/2) = 2 ** −(this × D)²
_MARGIN = 10  # pixels around the picture, so that a window never leaves the array
_DEEPEST = 2.7  # bandwidths; farther slices are left out
_ABSENT = 1e6  # bandwidths; the value of a pixel that must weigh nothing
_REST = 0.12  # bandwidths; a shorter step ends a climb
_HASTE = np.float32(1.5)  # times the mean shift; a step of under twice it still goes uphill
_MOST_STEPS = 20
_ROWS_PER_TASK = 32
# Sixteen lanes hold eight columns of two rows.
_COLUMN, _ROW = np.divmod(np.arange(LANES, dtype=np.float32), np.float32(2))


def partition_pixels(
    levels: np.ndarray, used: np.ndarray, widths: np.ndarray, threads: Threads
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pixel's row of two tables, which hold the modes and their clusters from 1.

    Row 0 is for the pixels not used. A cluster's modes within one pixel share a row.
    """
    axes, modes = used.ndim, climb_pixels(levels, used, widths, threads)
    volume, parents = np.ascontiguousarray(as_volume(used)), np.arange(used.size, dtype=np.int32)
    modes = modes.reshape(*volume.shape, -1)
    _link(modes, volume, (1 / widths).astype(np.float32), parents)
    flatten(parents)
    rows, latest = np.zeros((2, *volume.shape), np.int32)
    firsts = np.zeros(used.size + 1, np.int32)
    firsts = firsts[: _share_rows(modes[..., :axes], volume, parents, latest, rows, firsts)]
    clusters = parents[firsts] + np.int32(1)
    clusters[0] = 0
    table = modes.reshape(used.size, -1).take(firsts, axis=0)
    return rows.reshape(used.shape).copy(), table, clusters


def climb_pixels(
    levels: np.ndarray, used: np.ndarray, widths: np.ndarray, threads: Threads
) -> np.ndarray:
    """Return the mode of each used pixel, as its position and then its channels."""
    (depth, height, width), channels = as_volume(used).shape, levels.shape[-1]
    scales = (_ROOT_HALF_LOG2E / widths).astype(np.float32)
    pairs = (height + 1) // 2 + _MARGIN
    planes = np.full((depth, channels, pairs, width + 2 * _MARGIN, 2), _ABSENT, np.float32)
    for plane, index in zip(planes, np.ndindex(used.shape[:-2]), strict=True):
        _interleave(levels[index], used[index], scales[used.ndim :], plane)
    modes = np.zeros((depth, height, width, len(widths)), np.float32)
    climb = _compile(used.ndim, channels)

    def task(where: tuple[int, slice]) -> None:
        z, rows = where
        climb(planes, scales, z, rows.start, np.empty(width, np.uint32), modes[z, rows])

    threads.map(task, itertools.product(range(depth), spans(height, _ROWS_PER_TASK)))
    return modes.reshape(*used.shape, -1)


@compiled
def _interleave(
    levels: np.ndarray, used: np.ndarray, scales: np.ndarray, planes: np.ndarray
) -> None:
    height, width, channels = levels.shape
    for y in range(height):
        for k in range(channels):
            row = planes[k, (y + _MARGIN) // 2, _MARGIN:, y % 2]
            for x in range(width):
                if used[y, x]:
                    row[x] = levels[y, x, k] * scales[k]


@functools.cache
def _compile(axes: int, channels: int) -> Callable[..., Any]:
    features = axes + channels
    vector_size, sums_size = features * LANES, (features + 1) * LANES * LANES
    rest = np.float32((_REST * _ROOT_HALF_LOG2E) ** 2)
    deepest = np.float32(_DEEPEST * _ROOT_HALF_LOG2E)

    @inlined
    def weigh(
        planes: np.ndarray,
        scales: np.ndarray,
        row: int,
        column: int,
        at: np.ndarray,
        sums: Any,
        seat: int,
    ) -> None:
        """Put the weighted offsets from `at`, and then the weights, in this seat of `sums`.

        Its x and y count from this pixel.
        """
        pair_size = 2 * planes.shape[3]
        plane_size = planes.shape[2] * pair_size
        x, y = at[0], at[1]
        offsets, pulls = lanes.scratch(vector_size), lanes.scratch(vector_size)
        left, pair = int(np.floor(x)) - 3, (row + int(np.floor(y - np.float32(2.5)))) >> 1
        across = (lanes.load(_COLUMN, 0) + (np.float32(left) - x)) * scales[0]
        weights = lanes.splat(0)
        for k in range(features):
            lanes.store(pulls, k, weights)
        first, last, deep = 0, 0, np.float32(0)
        if axes == 3:
            reach = max(deepest / scales[2], np.float32(0.5))
            first, last = max(int(np.ceil(at[2] - reach)), 0), int(at[2] + reach)
        for z in range(first, min(last + 1, len(planes)) if axes == 3 else 1):
            start = z * channels * plane_size + pair * pair_size + 2 * (column + left)
            down = (lanes.load(_ROW, 0) + (np.float32(2 * pair - row) - y)) * scales[1]
            if axes == 3:
                deep = (np.float32(z) - at[2]) * scales[2]
                lanes.store(offsets, 2, lanes.splat(deep))
            for _ in range(4):
                nearness = lanes.splat(-deep * deep) - across * across - down * down
                lanes.store(offsets, 1, down)
                for k in range(channels):
                    offset = lanes.load_from(planes, start + k * plane_size) - at[axes + k]
                    nearness = nearness - offset * offset
                    lanes.store(offsets, axes + k, offset)
                weight = lanes.rough_exp2(nearness)
                weights = weights + weight
                for k in range(1, features):
                    lanes.store(pulls, k, lanes.load(pulls, k) + weight * lanes.load(offsets, k))
                start, down = start + pair_size, down + (scales[1] + scales[1])
        lanes.store(pulls, 0, weights * across)
        for k in range(features):
            lanes.store(sums, k * LANES + seat, lanes.load(pulls, k))
        lanes.store(sums, features * LANES + seat, weights)

    @inlined
    def step(
        planes: np.ndarray, scales: np.ndarray, row: int, at: np.ndarray, climbing: np.ndarray
    ) -> int:
        """Move these columns of `at`, sixteen at a time. Put first and count those that go on."""
        sums, moves, count = lanes.scratch(sums_size), lanes.scratch(vector_size), 0
        for first in range(0, len(climbing), LANES):
            for seat in range(LANES):
                column = climbing[np.uint64(min(first + seat, len(climbing) - 1))]
                weigh(planes, scales, row, column + _MARGIN, at[column], sums, seat)
            share, moved = 1 / lanes.totals(sums, features * LANES), lanes.splat(0)
            for k in range(features):
                shift = lanes.totals(sums, k * LANES) * share
                moved = moved + shift * shift
                lanes.store(moves, k, shift * (_HASTE / scales[k] if k < axes else _HASTE))
            going = lanes.at_most(rest, moved)
            for seat in range(min(len(climbing) - first, LANES)):
                climbing[np.uint64(count)] = column = climbing[np.uint64(first + seat)]
                count += going >> seat & 1
                for k in range(features):
                    at[column, k] += moves[k * LANES + seat]
                if axes == 3:
                    at[column, 2] = min(max(at[column, 2], 0), len(planes) - 1)
        return count

    def climb_rows(
        planes: np.ndarray,
        scales: np.ndarray,
        z: int,
        top: int,
        climbing: np.ndarray,
        modes: np.ndarray,
    ) -> None:
        for y in range(len(modes)):
            row, at, count = top + y + _MARGIN, modes[y], 0
            for x in range(len(at)):
                if planes[z, 0, row >> 1, x + _MARGIN, row & 1] != _ABSENT:
                    if axes == 3:
                        at[x, 2] = z
                    for k in range(channels):
                        at[x, axes + k] = planes[z, k, row >> 1, x + _MARGIN, row & 1]
                    climbing[count] = x
                    count += 1
            for _ in range(_MOST_STEPS):
                count = step(planes, scales, row, at, climbing[:count])
            for x in range(len(at)):
                at[x, 0], at[x, 1] = at[x, 0] + x, at[x, 1] + top + y
                for k in range(channels):
                    at[x, axes + k] /= scales[axes + k]

    return compiled(climb_rows, f"_{axes}_{channels}")


@compiled
def _link(modes: np.ndarray, used: np.ndarray, scales: np.ndarray, parents: np.ndarray) -> None:
    height, width = used.shape[1:]
    for z in range(len(used)):
        for y in range(height):
            row, start = modes[z, y], (z * height + y) * width
            _link_rows(row[1:], row, used[z, y, 1:], used[z, y], start + 1, 1, scales, parents)
            for w, v, gap in ((z, y - 1, width), (z - 1, y, height * width)):
                if min(w, v) >= 0:
                    _link_rows(
                        row, modes[w, v], used[z, y], used[w, v], start, gap, scales, parents
                    )


@inlined
def _link_rows(
    modes: np.ndarray,
    others: np.ndarray,
    used: np.ndarray,
    others_used: np.ndarray,
    start: int,
    gap: int,
    scales: np.ndarray,
    parents: np.ndarray,
) -> None:
    """The row starts at this flat position, and the other `gap` before it."""
    for x in range(len(modes)):
        distance = np.float32(0)
        for k in range(len(scales)):
            distance += ((modes[x, k] - others[x, k]) * scales[k]) ** 2
        if distance <= 1 and used[x] and others_used[x]:
            a, b = find_root(parents, start + x), find_root(parents, start + x - gap)
            parents[max(a, b)] = min(a, b)


@compiled
def _share_rows(
    places: np.ndarray,
    used: np.ndarray,
    clusters: np.ndarray,
    latest: np.ndarray,
    rows: np.ndarray,
    firsts: np.ndarray,
) -> int:
    """`latest` holds the last row whose mode lies in each pixel, and `firsts` each row's pixel."""
    (depth, height, width), count = used.shape, 1
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                if used[z, y, x]:
                    mode, pixel = places[z, y, x], (z * height + y) * width + x
                    w = np.uint32(mode[2] + 0.5 if len(mode) == 3 else 0)
                    v = np.uint32(min(max(mode[1] + 0.5, 0), height - 1))
                    u = np.uint32(min(max(mode[0] + 0.5, 0), width - 1))
                    row = np.uint32(latest[w, v, u])
                    if not row or clusters[firsts[row]] != clusters[pixel]:
                        firsts[count], latest[w, v, u] = pixel, count
                        count += 1
                    rows[z, y, x] = latest[w, v, u]
    return count
