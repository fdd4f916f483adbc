"""A sixteen-way tree of bounding boxes, to find the points near a place sixteen at a time.

The points are sorted so that each *block* of sixteen is compact. A node holds the boxes of
sixteen blocks, or of sixteen nodes of the level below.
"""

from typing import Any, NamedTuple

import numpy as np

from msseg.runtime import lanes
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.lanes import LANES

FAR = np.float32(1e15)  # bounds an empty box; its square is still a float32
_SAMPLES = 32  # points looked at to find a part's widest feature


class Tree(NamedTuple):
    order: np.ndarray  # (points,) which point sits at each position
    columns: np.ndarray  # (blocks, features, LANES) the points
    boxes: np.ndarray  # (nodes, 2 * features + 1, LANES) lows, highs, then log2 of the mass inside
    levels: np.ndarray  # the first node of each level, from the root down


def build_tree(points: np.ndarray, unit: np.ndarray, masses: np.ndarray | None = None) -> Tree:
    """Index float32 points; `unit` is a typical bandwidth, which makes features comparable."""
    order = compact_order(points, unit, LANES)
    columns = in_blocks(points[order], points[order[-1], :, None])
    counts = [len(columns)]
    while len(counts) == 1 or counts[-1] > 1:
        counts.append(-(-counts[-1] // LANES))
    levels = np.cumsum([0, *counts[:0:-1]])[:-1]
    boxes = aligned((sum(counts[1:]), 2 * points.shape[1] + 1, LANES))
    boxes[:, : points.shape[1]], boxes[:, points.shape[1] : -1], boxes[:, -1] = FAR, -FAR, 0
    tree = Tree(order, columns, boxes, levels)
    _fill_boxes(tree, np.zeros(len(points)) if masses is None else masses)
    np.log2(boxes[:, -1], out=boxes[:, -1], where=boxes[:, -1] > 0)
    return tree


def compact_order(points: np.ndarray, unit: np.ndarray, run: int) -> np.ndarray:
    """Order float32 points so that any `run` or more in a row lie close together."""
    order, keys = np.arange(len(points), dtype=np.int32), np.empty(len(points), np.float32)
    _sort(points, 1 / unit, run, order, keys, np.empty((64, 2), np.int64))
    return order


def in_blocks(rows: np.ndarray, filler: Any) -> np.ndarray:
    """Lay (n, k) rows out as (blocks, k, LANES) float32."""
    blocks, spare = divmod(len(rows), LANES)
    laid = aligned((blocks + (spare > 0), rows.shape[1], LANES))
    laid[:blocks] = rows[: blocks * LANES].reshape(blocks, LANES, rows.shape[1]).swapaxes(1, 2)
    if spare:
        laid[blocks] = filler
        laid[blocks, :, :spare] = rows[blocks * LANES :].T
    return laid


def search_space(tree: Tree) -> np.ndarray:
    """Return room for one thread's calls to `nearby_blocks`."""
    return np.empty(len(tree.columns) + len(tree.boxes) + LANES, np.int32)


@inlined
def nearby_blocks(
    tree: Tree, features: int, at: Any, scale: Any, limit: Any, found: np.ndarray
) -> tuple[int, int]:
    """Find the blocks whose squared distance, less log2 of their mass, is at most `limit`.

    Distances are of `(point - at) * scale`. The blocks are `found[first:last]`.
    """
    found[0] = 0
    first, last = 0, 1
    for level in range(len(tree.levels)):
        end = last
        for position in range(first, last):
            node = found[np.uint64(position)]
            row = (tree.levels[level] + node) * (2 * features + 1)
            distance = lanes.splat(0)
            for k in range(features):
                below = lanes.load(tree.boxes, row + k) - at[k]
                above = at[k] - lanes.load(tree.boxes, row + features + k)
                gap = lanes.maximum(lanes.maximum(below, above), 0) * scale[k]
                distance = distance + gap * gap
            near = lanes.at_most(distance, lanes.load(tree.boxes, row + 2 * features) + limit)
            end = lanes.append_set_bits(found, end, near, node * LANES)
        first, last = last, end
    return first, last


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """A load that straddles two cache lines takes twice as long."""
    size = shape[0] * shape[1] * shape[2]
    memory = np.empty(size + LANES, np.float32)
    start = -memory.ctypes.data // 4 % LANES
    return memory[start : start + size].reshape(shape)


@compiled
def _sort(
    points: np.ndarray,
    scale: np.ndarray,
    run: int,
    order: np.ndarray,
    keys: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Halve the points again and again across their widest feature, at whole nodes."""
    stack[0, 0], stack[0, 1] = 0, len(order)
    depth = 1
    while depth:
        depth -= 1
        start, stop = stack[depth, 0], stack[depth, 1]
        if stop - start <= max(run, LANES):
            continue
        axis = _widest_feature(points, scale, order, start, stop)
        for i in range(start, stop):
            keys[i] = points[order[i], axis]
        child = LANES
        while child * LANES < stop - start:
            child *= LANES
        middle = start + (stop - start + child) // (2 * child) * child
        _select(keys, order, start, stop - 1, middle)
        stack[depth, 1] = middle
        stack[depth + 1, 0], stack[depth + 1, 1] = middle, stop
        depth += 2


@inlined
def _widest_feature(
    points: np.ndarray, scale: np.ndarray, order: np.ndarray, start: int, stop: int
) -> int:
    stride = 1 + (stop - start - 1) // _SAMPLES
    widest, most = 0, -1.0
    for k in range(points.shape[1]):
        count = total = squares = 0.0
        for i in range(start, stop, stride):
            offset = (points[order[i], k] - points[order[start], k]) * scale[k]
            count, total, squares = count + 1, total + offset, squares + offset * offset
        if squares - total * total / count > most:
            widest, most = k, squares - total * total / count
    return widest


@inlined
def _select(keys: np.ndarray, order: np.ndarray, low: int, high: int, middle: int) -> None:
    """Hoare's selection: no key before `middle` ends up above a key from there on."""
    while low < high:
        pivot, i, j = keys[middle], low, high
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j], order[i], order[j] = keys[j], keys[i], order[j], order[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@compiled
def _fill_boxes(tree: Tree, masses: np.ndarray) -> None:
    features, boxes = tree.columns.shape[1], tree.boxes
    for position in range(len(tree.order)):
        block, lane = position // LANES, position % LANES
        node, slot = tree.levels[-1] + block // LANES, block % LANES
        boxes[node, -1, slot] += masses[tree.order[position]]
        for k in range(features):
            value = tree.columns[block, k, lane]
            boxes[node, k, slot] = min(boxes[node, k, slot], value)
            boxes[node, features + k, slot] = max(boxes[node, features + k, slot], value)
    end = len(boxes)
    for level in range(len(tree.levels) - 1, 0, -1):
        for child in range(tree.levels[level], end):
            place = child - tree.levels[level]
            node, slot = tree.levels[level - 1] + place // LANES, place % LANES
            for lane in range(LANES):
                boxes[node, -1, slot] += boxes[child, -1, lane]
                for k in range(features):
                    high = features + k
                    boxes[node, k, slot] = min(boxes[node, k, slot], boxes[child, k, lane])
                    boxes[node, high, slot] = max(boxes[node, high, slot], boxes[child, high, lane])
        end = tree.levels[level]
