"""The clusters of a kernel of little more than a pixel.

Each pixel's mode depends only on the pixels near it. Modes are linked only where their pixels
touch, so the clusters are connected.
"""

import numpy as np

from msseg.groupings.segments.climbing import climb_pixels
from msseg.picture.windows import as_volume
from msseg.runtime.indexing import find_root, flatten
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.threads import Threads


def partition_pixels(
    levels: np.ndarray, used: np.ndarray, widths: np.ndarray, threads: Threads
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pixel's row of two tables, which hold the modes and their clusters from 1.

    Row 0 is for the pixels not used. A cluster's modes within one pixel share a row.
    """
    axes, modes = used.ndim, climb_pixels(levels, used, widths, threads)
    volume, parents = np.ascontiguousarray(as_volume(used)), np.arange(used.size, dtype=np.int32)
    modes = modes.reshape(*volume.shape, -1)
    scales = tuple((1 / widths).astype(np.float32))  # a tuple's length is known when compiling
    _link(modes, volume, scales, np.empty(used.shape[-1], np.uint32), parents)
    flatten(parents)
    rows, latest = np.zeros((2, *volume.shape), np.int32)
    firsts = np.zeros(used.size + 1, np.int32)
    firsts = firsts[: _share_rows(modes[..., :axes], volume, parents, latest, rows, firsts)]
    clusters = parents[firsts] + np.int32(1)
    clusters[0] = 0
    table = modes.reshape(used.size, -1).take(firsts, axis=0)
    return rows.reshape(used.shape).copy(), table, clusters


@compiled
def _link(
    modes: np.ndarray, used: np.ndarray, scales: tuple, near: np.ndarray, parents: np.ndarray
) -> None:
    """Join the runs along each row, and then each run once to those that it touches."""
    height, width = used.shape[1:]
    for z in range(len(used)):
        for y in range(height):
            row, own = modes[z, y], parents[(z * height + y) * width :]
            for x in near[: _near(row[1:], row, used[z, y, 1:], used[z, y], scales, near)]:
                own[x + np.uint32(1)] = own[x]
            for w, v in ((z, y - 1), (z - 1, y)):
                if min(w, v) < 0:
                    continue
                theirs, count, last = parents[(w * height + v) * width :], np.uint32(0), (-1, -1)
                for x in near[: _near(row, modes[w, v], used[z, y], used[w, v], scales, near)]:
                    near[count] = x
                    count += np.uint32((own[x] != last[0]) | (theirs[x] != last[1]))
                    last = own[x], theirs[x]
                for x in near[:count]:
                    a, b = find_root(parents, own[x]), find_root(parents, theirs[x])
                    parents[np.uint32(max(a, b))] = min(a, b)


@inlined
def _near(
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
