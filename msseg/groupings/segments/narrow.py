"""Gaussian mean shift on a grid of pixels, for one bandwidth of little more than a pixel.

Such a kernel fits in 8 × 8 pixels, so there is nothing to pool or to search for. Every pixel
climbs by itself, and its mode depends only on the pixels near it. Modes are linked only where their
pixels touch, so the clusters are connected.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from msseg.runtime import lanes
from msseg.runtime.indexing import find_root, flatten
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.threads import Threads, spans

WIDEST = 1.3  # pixels; at the window's edge, such a kernel has under 3% of its height

_ROOT_HALF_LOG2E = float(np.sqrt(0.5 / np.log(2)))  # exp(−D²/2) = 2 ** −(this × D)²
_MARGIN = 10  # pixels around the picture, so that a window never leaves the array
_ABSENT = 1e6  # bandwidths; the value of a pixel that must weigh nothing
_REST = 0.12  # bandwidths; a shorter step ends a climb
_HASTE = np.float32(1.5)  # times the mean shift; a step of under twice it still goes uphill
_MOST_STEPS = 20
_ROWS_PER_TASK = 32
# Sixteen lanes hold eight columns of two rows.
_COLUMN, _ROW = np.divmod(np.arange(lanes.LANES, dtype=np.float32), np.float32(2))


def partition_pixels(
    levels: np.ndarray, used: np.ndarray, widths: np.ndarray, threads: Threads
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pixel's row of two tables, which hold the modes and their clusters from 1.

    Row 0 is for the pixels not used. A cluster's modes within one pixel share a row.
    """
    modes = climb_pixels(levels, used, widths, threads)
    parents = np.arange(used.size, dtype=np.int32)
    _link(modes, np.ascontiguousarray(used), (1 / widths).astype(np.float32), parents)
    flatten(parents)
    rows, latest = np.zeros((2, *used.shape), np.int32)
    firsts = np.zeros(used.size + 1, np.int32)
    firsts = firsts[: _share_rows(modes, np.ascontiguousarray(used), parents, latest, rows, firsts)]
    clusters = parents[firsts] + np.int32(1)
    clusters[0] = 0
    return rows.copy(), modes.reshape(used.size, -1).take(firsts, axis=0), clusters


def climb_pixels(
    levels: np.ndarray, used: np.ndarray, widths: np.ndarray, threads: Threads
) -> np.ndarray:
    """Return the (H, W, 2 + channels) modes of (H, W, channels) levels, where they are used."""
    height, width, channels = levels.shape
    scales = (_ROOT_HALF_LOG2E / widths).astype(np.float32)
    pairs = (height + 1) // 2 + _MARGIN
    planes = np.full((channels, pairs, width + 2 * _MARGIN, 2), _ABSENT, np.float32)
    _interleave(levels, used, scales, planes)
    modes = np.zeros((height, width, 2 + channels), np.float32)
    climb = _compile(channels)

    def task(rows: slice) -> None:
        climb(planes, scales, rows.start, np.empty(width, np.uint32), modes[rows])

    threads.map(task, spans(height, _ROWS_PER_TASK))
    return modes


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
                    row[x] = levels[y, x, k] * scales[2 + k]


@functools.cache
def _compile(channels: int) -> Callable[..., Any]:
    sums_size = channels * lanes.LANES
    rest = np.float32((_REST * _ROOT_HALF_LOG2E) ** 2)

    @inlined
    def step(planes: np.ndarray, scales: np.ndarray, row: int, column: int, at: np.ndarray) -> bool:
        """Move `at`, whose position is an offset from this pixel, and tell whether it goes on."""
        pair_size = 2 * planes.shape[2]
        plane_size = planes.shape[1] * pair_size
        x, y, sums = at[0], at[1], lanes.scratch(sums_size)
        left, pair = int(np.floor(x)) - 3, (row + int(np.floor(y - np.float32(2.5)))) >> 1
        start = pair * pair_size + 2 * (column + left)
        across = (lanes.load(_COLUMN, 0) + (np.float32(left) - x)) * scales[0]
        down = (lanes.load(_ROW, 0) + (np.float32(2 * pair - row) - y)) * scales[1]
        weights = pulls_down = lanes.splat(0)
        for k in range(channels):
            lanes.store(sums, k, weights)
        for _ in range(4):
            nearness = 0 - across * across - down * down
            for k in range(channels):
                offset = lanes.load_from(planes, start + k * plane_size) - at[2 + k]
                nearness = nearness - offset * offset
            weight = lanes.exp2(nearness)
            weights, pulls_down = weights + weight, pulls_down + weight * down
            for k in range(channels):
                values = lanes.load_from(planes, start + k * plane_size)
                lanes.store(sums, k, lanes.load(sums, k) + weight * values)
            start, down = start + pair_size, down + (scales[1] + scales[1])
        share = np.float32(1) / lanes.total(weights)
        right, below = lanes.total(weights * across) * share, lanes.total(pulls_down) * share
        at[0], at[1] = x + _HASTE * right / scales[0], y + _HASTE * below / scales[1]
        moved = right * right + below * below
        for k in range(channels):
            shift = lanes.total(lanes.load(sums, k)) * share - at[2 + k]
            moved += shift * shift
            at[2 + k] += _HASTE * shift
        return moved >= rest

    def climb_rows(
        planes: np.ndarray, scales: np.ndarray, top: int, climbing: np.ndarray, modes: np.ndarray
    ) -> None:
        """A row's pixels take each step in turn, so that the processor can overlap their work."""
        for y in range(len(modes)):
            row, at, count = top + y + _MARGIN, modes[y], 0
            for x in range(len(at)):
                if planes[0, row >> 1, x + _MARGIN, row & 1] != _ABSENT:
                    for k in range(channels):
                        at[x, 2 + k] = planes[k, row >> 1, x + _MARGIN, row & 1]
                    climbing[count] = x
                    count += 1
            for _ in range(_MOST_STEPS):
                before, count = count, 0
                for i in range(before):
                    climbing[np.uint32(count)] = column = climbing[i]
                    count += step(planes, scales, row, column + _MARGIN, at[column])
            for x in range(len(at)):
                at[x, 0], at[x, 1] = at[x, 0] + x, at[x, 1] + top + y
                for k in range(channels):
                    at[x, 2 + k] /= scales[2 + k]

    return compiled(climb_rows, f"_{channels}")


@compiled
def _link(modes: np.ndarray, used: np.ndarray, scales: np.ndarray, parents: np.ndarray) -> None:
    height, width, features = modes.shape
    for y in range(height):
        for x in range(width):
            for v, u in ((y, x - 1), (y - 1, x)):
                if min(v, u) >= 0 and used[y, x] and used[v, u]:
                    distance = np.float32(0)
                    for k in range(features):
                        distance += ((modes[y, x, k] - modes[v, u, k]) * scales[k]) ** 2
                    if distance <= 1:
                        a, b = find_root(parents, y * width + x), find_root(parents, v * width + u)
                        parents[max(a, b)] = min(a, b)


@compiled
def _share_rows(
    modes: np.ndarray,
    used: np.ndarray,
    clusters: np.ndarray,
    latest: np.ndarray,
    rows: np.ndarray,
    firsts: np.ndarray,
) -> int:
    """`latest` holds the last row whose mode lies in each pixel, and `firsts` each row's pixel."""
    (height, width), count = used.shape, 1
    for y in range(height):
        for x in range(width):
            if used[y, x]:
                v = np.uint32(min(max(modes[y, x, 1] + 0.5, 0), height - 1))
                u = np.uint32(min(max(modes[y, x, 0] + 0.5, 0), width - 1))
                row = np.uint32(latest[v, u])
                if not row or clusters[firsts[row]] != clusters[y * width + x]:
                    firsts[count], latest[v, u] = y * width + x, count
                    count += 1
                rows[y, x] = latest[v, u]
    return count
