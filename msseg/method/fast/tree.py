"""A sixteen-way tree of bounding boxes, to find the points near a position sixteen at a time.

The points are sorted so that each *block* of sixteen is compact. A block keeps each feature as one
SIMD vector of `LANES` values. A *node* holds the boxes of sixteen blocks, or of sixteen nodes of
the level below, in the same layout.
"""

from typing import Any, NamedTuple

import numpy as np

from msseg.runtime import LANES, lanes
from msseg.runtime.jit import compiled, inlined

FAR = np.float32(1e15)  # a coordinate that nothing is near; its square is still a float32
_VARIANCE_SAMPLE = 32  # points looked at to find the widest feature
_MAX_SORT_DEPTH = 64


class Tree(NamedTuple):
    """Points in blocks, and the boxes around them. Slot s is lane s % LANES of block s // LANES."""

    order: np.ndarray  # (points,) which point is in each slot
    points: np.ndarray  # (blocks, features, LANES)
    boxes: np.ndarray  # (nodes, 2 * features + 1, LANES) lows, highs, then log2 of the mass inside
    level_starts: np.ndarray  # the first node of each level, from the root down


def build_tree(points: np.ndarray, unit: np.ndarray, masses: np.ndarray | None = None) -> Tree:
    """Index float32 points. `unit` is a typical bandwidth, which makes the features comparable."""
    features = points.shape[1]
    order = compact_order(points, unit)
    blocks = to_blocks(points[order], padding=points[order[-1], :, None])

    level_sizes = [-(-len(blocks) // LANES)]
    while level_sizes[0] > 1:
        level_sizes.insert(0, -(-level_sizes[0] // LANES))
    boxes = empty_aligned((sum(level_sizes), 2 * features + 1, LANES))
    boxes[:, :features] = FAR  # every box starts empty
    boxes[:, features:-1] = -FAR
    box_masses = boxes[:, -1]
    box_masses[:] = 0

    tree = Tree(order, blocks, boxes, np.cumsum([0, *level_sizes[:-1]]))
    _fill_boxes(tree, np.zeros(len(points)) if masses is None else masses)
    np.log2(box_masses, out=box_masses, where=box_masses > 0)
    return tree


def search_buffer(tree: Tree) -> np.ndarray:
    """Allocate the `blocks` array for one thread's calls to `nearby_blocks`."""
    return np.empty(len(tree.points) + len(tree.boxes) + LANES, np.int32)


@inlined
def nearby_blocks(
    tree: Tree, features: int, position: Any, factors: Any, limit: Any, blocks: np.ndarray
) -> tuple[int, int]:
    """Find the blocks near a position. Returns (first, last): they are `blocks[first:last]`.

    A box is near if |(box − position) × factors|² ≤ `limit` + log2 of its mass, so a heavy one is
    found from farther away. The search is breadth first, with `blocks` as its queue.
    """
    blocks[0] = 0
    first, last = 0, 1
    for level in range(len(tree.level_starts)):
        end = last
        for i in range(first, last):
            node = blocks[np.uint64(i)]
            row = (tree.level_starts[level] + node) * (2 * features + 1)
            distance2 = lanes.splat(0)
            for k in range(features):
                below = lanes.load(tree.boxes, row + k) - position[k]
                above = position[k] - lanes.load(tree.boxes, row + features + k)
                gap = lanes.maximum(lanes.maximum(below, above), 0) * factors[k]
                distance2 = distance2 + gap * gap
            near = lanes.at_most(distance2, lanes.load(tree.boxes, row + 2 * features) + limit)
            end = lanes.append_set_bits(blocks, end, near, node * LANES)
        first, last = last, end
    return first, last


def compact_order(points: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return the order of a k-d tree's leaves, in which consecutive float32 points lie close."""
    order = np.arange(len(points), dtype=np.int32)
    keys = np.empty(len(points), np.float32)
    _kd_sort(points, 1 / unit, order, keys, np.empty((_MAX_SORT_DEPTH, 2), np.int64))
    return order


def to_blocks(rows: np.ndarray, padding: Any) -> np.ndarray:
    """Lay (n, k) rows out as (blocks, k, LANES) float32. `padding` fills up the last block."""
    full, left_over = divmod(len(rows), LANES)
    blocks = empty_aligned((-(-len(rows) // LANES), rows.shape[1], LANES))
    blocks[:full] = rows[: full * LANES].reshape(full, LANES, rows.shape[1]).swapaxes(1, 2)
    if left_over:
        blocks[full] = padding
        blocks[full, :, :left_over] = rows[full * LANES :].T
    return blocks


def empty_aligned(shape: tuple[int, int, int]) -> np.ndarray:
    """Allocate float32 that starts on a cache line. A load across two lines takes twice as long."""
    size = shape[0] * shape[1] * shape[2]
    memory = np.empty(size + LANES, np.float32)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + size].reshape(shape)


@compiled
def _kd_sort(
    points: np.ndarray, factors: np.ndarray, order: np.ndarray, keys: np.ndarray, stack: np.ndarray
) -> None:
    """Halve `order` again and again across the widest feature, until each part is a block."""
    stack[0, 0], stack[0, 1] = 0, len(order)
    depth = 1
    while depth:
        depth -= 1
        start, stop = stack[depth, 0], stack[depth, 1]
        if stop - start <= LANES:
            continue
        feature = _widest_feature(points, factors, order, start, stop)
        for i in range(start, stop):
            keys[i] = points[order[i], feature]
        # Cut between two whole children of a node, so that their boxes do not overlap.
        child_size = LANES
        while child_size * LANES < stop - start:
            child_size *= LANES
        middle = start + (stop - start + child_size) // (2 * child_size) * child_size
        _quickselect(keys, order, start, stop - 1, middle)
        stack[depth, 1] = middle
        stack[depth + 1, 0], stack[depth + 1, 1] = middle, stop
        depth += 2


@inlined
def _widest_feature(
    points: np.ndarray, factors: np.ndarray, order: np.ndarray, start: int, stop: int
) -> int:
    """Return the feature that varies most in a sample of the points `order[start:stop]`."""
    stride = 1 + (stop - start - 1) // _VARIANCE_SAMPLE
    widest = 0
    largest_scatter = -1.0
    for k in range(points.shape[1]):
        count = total = squares = 0.0
        for i in range(start, stop, stride):
            offset = (points[order[i], k] - points[order[start], k]) * factors[k]
            count += 1
            total += offset
            squares += offset * offset
        scatter = squares - total * total / count
        if scatter > largest_scatter:
            widest = k
            largest_scatter = scatter
    return widest


@inlined
def _quickselect(keys: np.ndarray, order: np.ndarray, low: int, high: int, middle: int) -> None:
    """Reorder `keys` and `order` so that no key before `middle` exceeds one from there on."""
    while low < high:
        pivot = keys[middle]
        i, j = low, high
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j], order[i], order[j] = keys[j], keys[i], order[j], order[i]
                i += 1
                j -= 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@compiled
def _fill_boxes(tree: Tree, masses: np.ndarray) -> None:
    """Grow each box around what it holds and sum its mass, from the blocks up to the root."""
    features = tree.points.shape[1]
    boxes = tree.boxes
    for slot in range(len(tree.order)):
        block, lane = slot // LANES, slot % LANES
        node, box = tree.level_starts[-1] + block // LANES, block % LANES
        boxes[node, -1, box] += masses[tree.order[slot]]
        for k in range(features):
            value = tree.points[block, k, lane]
            boxes[node, k, box] = min(boxes[node, k, box], value)
            boxes[node, features + k, box] = max(boxes[node, features + k, box], value)
    end = len(boxes)
    for level in range(len(tree.level_starts) - 1, 0, -1):
        for child in range(tree.level_starts[level], end):
            index = child - tree.level_starts[level]
            node, box = tree.level_starts[level - 1] + index // LANES, index % LANES
            for lane in range(LANES):
                boxes[node, -1, box] += boxes[child, -1, lane]
                for k in range(features):
                    high = features + k
                    boxes[node, k, box] = min(boxes[node, k, box], boxes[child, k, lane])
                    boxes[node, high, box] = max(boxes[node, high, box], boxes[child, high, lane])
        end = tree.level_starts[level]
