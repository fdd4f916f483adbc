"""The clusters of a kernel of little more than a pixel.

Each pixel's mode depends only on the pixels near it. Modes are linked only where their pixels
touch, so the clusters are connected.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from msseg.image.windows import as_volume
from msseg.runtime import LANES, lanes
from msseg.runtime.indexing import around, find_root, flatten
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.threads import Threads, spans


def partition_pixels(
    levels: np.ndarray, used: np.ndarray, bandwidths: np.ndarray, threads: Threads
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pixel's row of two tables, which hold the modes and their clusters from 1.

    Row 0 is for the pixels not used. A cluster's modes within one pixel share a row.
    """
    axes = used.ndim
    volume = np.ascontiguousarray(as_volume(used))
    modes = climb_pixels(levels, used, bandwidths, threads).reshape(*volume.shape, -1)
    parents = np.arange(used.size, dtype=np.int32)
    scales = tuple((1 / bandwidths).astype(np.float32))  # a tuple's length is known when compiling
    _link(modes, volume, scales, np.empty(used.shape[-1], np.uint32), parents)
    flatten(parents)
    rows, latest = np.zeros((2, *volume.shape), np.int32)
    firsts = np.zeros(used.size + 1, np.int32)
    count = _share_rows(modes[..., :axes], volume, parents, latest, rows, firsts)
    firsts = firsts[:count]
    clusters = parents[firsts] + np.int32(1)
    clusters[0] = 0
    table = modes.reshape(used.size, -1).take(firsts, axis=0)
    return rows.reshape(used.shape).copy(), table, clusters


@compiled
def _link(
    modes: np.ndarray, used: np.ndarray, scales: tuple, near: np.ndarray, parents: np.ndarray
) -> None:
    """Unite adjacent pixels with near modes: along each row, and then across the rows."""
    height, width = used.shape[1:]
    for z in range(len(used)):
        for y in range(height):
            row, own = modes[z, y], parents[(z * height + y) * width :]
            for x in near[: _list_near(row[1:], row, used[z, y, 1:], used[z, y], scales, near)]:
                own[x + np.uint32(1)] = own[x]
            for w, v in ((z, y - 1), (z - 1, y)):
                if min(w, v) < 0:
                    continue
                theirs = parents[(w * height + v) * width :]
                count, last = np.uint32(0), (-1, -1)
                # Keep one place for each pair of runs, and then unite those.
                for x in near[: _list_near(row, modes[w, v], used[z, y], used[w, v], scales, near)]:
                    near[count] = x
                    count += np.uint32((own[x] != last[0]) | (theirs[x] != last[1]))
                    last = own[x], theirs[x]
                for x in near[:count]:
                    a, b = find_root(parents, own[x]), find_root(parents, theirs[x])
                    parents[np.uint32(max(a, b))] = min(a, b)


@inlined
def _list_near(
    modes: np.ndarray,
    others: np.ndarray,
    used: np.ndarray,
    others_used: np.ndarray,
    scales: tuple,
    near: np.ndarray,
) -> int:
    """List and count the places where two rows' modes are within a bandwidth."""
    count = 0
    for x in range(len(modes)):
        distance = np.float32(0)
        for k in range(len(scales)):
            distance += ((modes[x, k] - others[x, k]) * scales[k]) ** 2
        near[np.uint32(count)] = x
        count += (distance <= 1) & used[x] & others_used[x]
    return count


@compiled
def _share_rows(
    places: np.ndarray,
    used: np.ndarray,
    clusters: np.ndarray,
    latest: np.ndarray,
    rows: np.ndarray,
    firsts: np.ndarray,
) -> int:
    """Give each pixel its row of the tables, and return their number.

    `latest` holds the last row whose mode lies in each pixel, and `firsts` each row's first pixel.
    """
    depth, height, width = used.shape
    count = 1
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


# Gaussian mean shift from every pixel of a grid, for one bandwidth of little more than a pixel.
#
# Such a kernel fits in a few dozen pixels of a few slices, so there is nothing to pool or to search
# for. In their first two steps sixteen adjacent pixels have windows that lie side by side, and each
# gets a lane. Those that still move then go on alone, with a lane for each pixel of their window.

# Along x, y and the slices. At a window's edge, such a kernel has 7% of its height or less.
MAX_BANDWIDTHS = 1.3, 1.3, 4

_ROOT_HALF_LOG2E = float(np.sqrt(0.5 / np.log(2)))  # exp(−D²/2) = 2 ** −(this × D)²
_MARGIN = 10  # pixels around the image, so that a window never leaves the array
_MAX_DZ = np.float32(2.7 * _ROOT_HALF_LOG2E)  # 2.7 bandwidths; farther slices are left out
_CONVERGED = np.float32((0.12 * _ROOT_HALF_LOG2E) ** 2)  # a step under 0.12 bandwidths is last
_ABSENT = 1e6  # bandwidths; the value of a pixel that must weigh nothing
_OVERSHOOT = np.float32(1.5)  # times the mean shift; a step of under twice it still goes uphill
_MAX_STEPS = 18  # taken alone
_ROWS_PER_TASK = 32

# The (x, y) of the pixels around one, nearest first, and how many the first two steps weigh.
_SQUARE = np.mgrid[-3:4, -3:4].reshape(2, -1).T
_AROUND = _SQUARE[np.argsort((_SQUARE**2).sum(axis=1), stable=True)]
_ACROSS, _DOWN = _AROUND.T.astype(np.float32, order="C")
_TAPS = 25, 37
_WEIGHTS_SIZE = max(_TAPS) * LANES
# A lone pixel's window is three times two rows of eight columns.
_ROW, _COLUMN = np.divmod(np.arange(LANES, dtype=np.float32), np.float32(LANES // 2))


def climb_pixels(
    levels: np.ndarray, used: np.ndarray, bandwidths: np.ndarray, threads: Threads
) -> np.ndarray:
    """Return the mode of each used pixel, as its position and then its channels."""
    depth, height, width = as_volume(used).shape
    channels = levels.shape[-1]
    scales = (_ROOT_HALF_LOG2E / bandwidths).astype(np.float32)
    shape = depth, channels, height + 2 * _MARGIN, width + LANES + 2 * _MARGIN
    planes = np.full(shape, _ABSENT, np.float32)
    for plane, index in zip(planes, np.ndindex(used.shape[:-2]), strict=True):
        _fill_planes(levels[index], used[index], scales[used.ndim :], plane)
    modes = np.empty((depth, height, width, len(bandwidths)), np.float32)
    climb = _compile(used.ndim, channels)
    taps = _AROUND @ (1, shape[-1])  # as offsets in a flat plane

    def task(where: tuple[int, slice]) -> None:
        z, rows = where
        climb(planes, scales, taps, z, rows.start, np.empty(width, np.uint32), modes[z, rows])

    threads.map(task, itertools.product(range(depth), spans(height, _ROWS_PER_TASK)))
    return modes.reshape(*used.shape, -1)


@compiled
def _fill_planes(
    levels: np.ndarray, used: np.ndarray, scales: np.ndarray, planes: np.ndarray
) -> None:
    """Copy a slice's used levels into padded planes, in units of their bandwidths."""
    height, width, channels = levels.shape
    for y in range(height):
        for k in range(channels):
            row = planes[k, y + _MARGIN, _MARGIN:]
            for x in range(width):
                if used[y, x]:
                    row[x] = levels[y, x, k] * scales[k]


@inlined
def _slices_around(z: float, scale: float, depth: int) -> range:
    """Return the slices that a kernel at z reaches."""
    return around(z, max(float(_MAX_DZ / scale), 0.5), depth)


@functools.cache
def _compile(axes: int, channels: int) -> Callable[..., Any]:
    """Return `climb_rows` for these numbers of axes and channels.

    While pixels climb, their x and y count from the pixel's own, and their channels are scaled.
    """
    features = axes + channels
    vector_size, sums_size = features * LANES, (features + 1) * LANES * LANES

    @inlined
    def step_together(
        planes: np.ndarray, scales: np.ndarray, taps: np.ndarray, own_z: int, pixel: int, at: Any
    ) -> int:
        """Take one step for 16 adjacent pixels, from the flat position `pixel` in a slice.

        Their positions are in `at`. Return a bit for each that is still moving.
        """
        plane_size = planes.shape[2] * planes.shape[3]
        weights, weighted = lanes.scratch(_WEIGHTS_SIZE), lanes.scratch(vector_size)
        total = dz = lanes.splat(0)
        for k in range(features):
            lanes.store(weighted, k, total)
        x, y = lanes.load(at, 0) * scales[0], lanes.load(at, 1) * scales[1]
        for z in _slices_around(own_z, scales[2], len(planes)) if axes == 3 else range(1):
            start, before = z * channels * plane_size + pixel, total
            if axes == 3:
                dz = (lanes.load(at, 2) - z) * scales[2]
            # Two loops, since the values of one would not fit the registers.
            for tap in range(len(taps)):
                across, down = x - _ACROSS[tap] * scales[0], y - _DOWN[tap] * scales[1]
                distance = dz * dz + across * across + down * down
                for k in range(channels):
                    value = lanes.load_from(planes, start + k * plane_size + taps[tap])
                    offset = value - lanes.load(at, axes + k)
                    distance = distance + offset * offset
                lanes.store(weights, tap, lanes.rough_half_power(distance))
            for tap in range(len(taps)):
                weight = lanes.load(weights, tap)
                total = total + weight
                lanes.store(weighted, 0, lanes.load(weighted, 0) + weight * _ACROSS[tap])
                lanes.store(weighted, 1, lanes.load(weighted, 1) + weight * _DOWN[tap])
                for k in range(channels):
                    value = lanes.load_from(planes, start + k * plane_size + taps[tap])
                    lanes.store(weighted, axes + k, lanes.load(weighted, axes + k) + weight * value)
            if axes == 3:
                lanes.store(weighted, 2, lanes.load(weighted, 2) + (total - before) * z)
        share, moved = 1 / total, lanes.splat(0)
        for k in range(features):
            shift = lanes.load(weighted, k) * share - lanes.load(at, k)
            lanes.store(at, k, lanes.load(at, k) + shift * _OVERSHOOT)
            shift = shift * (scales[k] if k < axes else 1)
            moved = moved + shift * shift
        return lanes.at_most(_CONVERGED, moved)

    @inlined
    def weigh(
        planes: np.ndarray, scales: np.ndarray, pixel: int, at: np.ndarray, sums: Any, lane: int
    ) -> None:
        """Put one pixel's weighted offsets from `at`, and its weight, in its lane of `sums`."""
        width, plane_size = planes.shape[3], planes.shape[2] * planes.shape[3]
        offsets, weighted = lanes.scratch(vector_size), lanes.scratch(vector_size)
        left, top = np.floor(at[0]) - np.float32(3), np.floor(at[1]) - np.float32(2)
        across = (lanes.load(_COLUMN, 0) + (left - at[0])) * scales[0]
        total = dz = lanes.splat(0)
        for k in range(features):
            lanes.store(weighted, k, total)
        for z in _slices_around(at[2], scales[2], len(planes)) if axes == 3 else range(1):
            start = z * channels * plane_size + pixel + int(top) * width + int(left)
            down = (lanes.load(_ROW, 0) + (top - at[1])) * scales[1]
            if axes == 3:
                dz = lanes.splat(z - at[2]) * scales[2]
                lanes.store(offsets, 2, dz)
            for _ in range(3):
                distance = dz * dz + across * across + down * down
                lanes.store(offsets, 1, down)
                for k in range(channels):
                    offset = lanes.load_halves(planes, start + k * plane_size, width) - at[axes + k]
                    distance = distance + offset * offset
                    lanes.store(offsets, axes + k, offset)
                weight = lanes.rough_half_power(distance)
                total = total + weight
                for k in range(1, features):
                    lanes.store(
                        weighted, k, lanes.load(weighted, k) + weight * lanes.load(offsets, k)
                    )
                start, down = start + 2 * width, down + (scales[1] + scales[1])
        lanes.store(weighted, 0, total * across)
        for k in range(features):
            lanes.store(sums, k * LANES + lane, lanes.load(weighted, k))
        lanes.store(sums, features * LANES + lane, total)

    @inlined
    def step_alone(
        planes: np.ndarray, scales: np.ndarray, row: int, at: np.ndarray, climbing: np.ndarray
    ) -> int:
        """Take one step for each of the `climbing` pixels of a row.

        Those that are still moving are put first, and their number is returned.
        """
        sums, moves, count = lanes.scratch(sums_size), lanes.scratch(vector_size), 0
        for first in range(0, len(climbing), LANES):
            lane_count = min(len(climbing) - first, LANES)
            for lane in range(lane_count):
                column = climbing[np.uint64(first + lane)]
                if axes == 3:
                    at[column, 2] = min(max(at[column, 2], 0), len(planes) - 1)
                weigh(planes, scales, row + column, at[column], sums, lane)
            share, moved = 1 / lanes.totals(sums, features * LANES), lanes.splat(0)
            for k in range(features):
                shift = lanes.totals(sums, k * LANES) * share
                moved = moved + shift * shift
                lanes.store(moves, k, shift * (_OVERSHOOT / scales[k] if k < axes else _OVERSHOOT))
            moving = lanes.at_most(_CONVERGED, moved)
            for lane in range(lane_count):
                climbing[np.uint64(count)] = column = climbing[np.uint64(first + lane)]
                count += moving >> lane & 1
                for k in range(features):
                    at[column, k] += moves[k * LANES + lane]
        return count

    def climb_rows(
        planes: np.ndarray,
        scales: np.ndarray,
        taps: np.ndarray,
        z: int,
        top: int,
        climbing: np.ndarray,
        modes: np.ndarray,
    ) -> None:
        """Fill `modes` for some rows of slice z, from row `top` on."""
        plane_size, run = planes.shape[2] * planes.shape[3], lanes.scratch(vector_size)
        for y in range(len(modes)):
            row = (top + y + _MARGIN) * planes.shape[3] + _MARGIN
            at = modes[y]
            count = 0
            for left in range(0, len(at), LANES):
                for k in range(axes):
                    lanes.store(run, k, lanes.splat(z if k == 2 else 0))
                for k in range(channels):
                    own = lanes.load_from(planes, (z * channels + k) * plane_size + row + left)
                    lanes.store(run, axes + k, own)
                moving, present = 0, lanes.at_most(lanes.load(run, axes), _ABSENT / 2)
                for tap_count in _TAPS:
                    moving = step_together(planes, scales, taps[:tap_count], z, row + left, run)
                for lane in range(min(len(at) - left, LANES)):
                    for k in range(features):
                        at[np.uint64(left + lane), k] = run[k * LANES + lane]
                    climbing[np.uint64(count)] = left + lane
                    count += (moving & present) >> lane & 1
            for _ in range(_MAX_STEPS):
                count = step_alone(planes, scales, row, at, climbing[:count])
            for x in range(len(at)):
                at[x, 0], at[x, 1] = at[x, 0] + np.float32(x), at[x, 1] + np.float32(top + y)
                if axes == 3:
                    at[x, 2] = min(max(at[x, 2], 0), len(planes) - 1)
                for k in range(channels):
                    at[x, axes + k] /= scales[axes + k]

    return compiled(climb_rows, axes, channels)
