"""A sixteen-way tree of bounding boxes, to find the points near a position sixteen at a time.

The points are sorted so that each *block* of sixteen is compact. A block keeps each feature as one
SIMD vector of `LANES` values. A *node* holds the boxes of sixteen blocks, or of sixteen nodes of
the level below, in the same layout.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.runtime import LANES, lanes
from msseg.runtime.jit import (
    Float32Matrix,
    Float32Stack,
    Float32Vector,
    Float64Vector,
    Int32Matrix,
    Int32Vector,
    Int64Matrix,
    Int64Vector,
    Kernel,
    compiled,
    inlined,
)
from msseg.runtime.threads import Threads, spans

FAR = np.float32(1e15)  # a coordinate that nothing is near; its square is still a float32
_VARIANCE_SAMPLE = 32  # points looked at to find the widest feature
_MAX_SORT_DEPTH = 64
_QUERIES_PER_TASK = 8000


class Tree(NamedTuple):
    """Points in blocks, and the boxes around them. Slot s is lane s % LANES of block s // LANES."""

    order: Int32Vector  # (points,) which point is in each slot
    points: Float32Stack  # (blocks, features, LANES)
    boxes: Float32Stack  # (nodes, 2 * features + 1, LANES) lows, highs, log2 of the mass inside
    level_starts: Int64Vector  # the first node of each level, from the root down


def build_tree(points: np.ndarray, unit: np.ndarray, masses: np.ndarray | None = None) -> Tree:
    """Index float32 points. `unit` is a typical bandwidth, which makes the features comparable."""
    return _tree_in_order(points, compact_order(points, unit), masses)


def _tree_in_order(points: np.ndarray, order: np.ndarray, masses: np.ndarray | None) -> Tree:
    features = points.shape[1]
    blocks = to_blocks(points.take(order, axis=0), padding=points[order[-1], :, None])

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


@inlined
def block_distances2(tree: Tree, features: int, block: Any, position: Any, factors: Any) -> Any:
    """Return |(point − position) × factors|² for the points of a block, as lanes."""
    distances2 = lanes.splat(0)
    for k in range(features):
        offsets = (lanes.load(tree.points, block * features + k) - position[k]) * factors[k]
        distances2 = distances2 + offsets * offsets
    return distances2


def start_nearest_points(
    points: np.ndarray, queries: np.ndarray, count: int, unit: np.ndarray, threads: Threads
) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    """Start to find each query's `count` nearest points. Both should be in a compact order.

    The function that is returned waits for their indices, nearest first, and the distance to the
    last of them in `unit`s. With too few points that is infinite, and point 0 fills the row.
    """
    nearest = np.empty((len(queries), count), np.int32)
    distances = np.empty(len(queries), np.float32)
    tree = _tree_in_order(points, np.arange(len(points), dtype=np.int32), None)
    factors = (1 / unit).astype(np.float32)
    find_nearest = compile_nearest(len(unit), count)

    def search(run: slice) -> None:
        blocks, slots = search_buffer(tree), np.empty(count, np.int32)
        find_nearest(tree, queries[run], factors, blocks, slots, nearest[run], distances[run])

    runs = spans(len(queries), _QUERIES_PER_TASK)
    searches = [threads.start(functools.partial(search, run)) for run in runs]

    def wait() -> tuple[np.ndarray, np.ndarray]:
        for finish in searches:
            finish()
        return nearest, distances

    return wait


def compact_order(points: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return the order of a k-d tree's leaves, in which consecutive float32 points lie close."""
    order = np.arange(len(points), dtype=np.int32)
    keys = np.empty(len(points), np.float32)
    _kd_sort(points, 1 / unit, order, keys, np.empty((_MAX_SORT_DEPTH, 2), np.int64))
    return order


def to_blocks(rows: np.ndarray, padding: Any, dtype: type = np.float32) -> np.ndarray:
    """Lay (n, k) rows out as (blocks, k, LANES). `padding` fills up the last block."""
    full, left_over = divmod(len(rows), LANES)
    blocks = empty_aligned((-(-len(rows) // LANES), rows.shape[1], LANES), dtype)
    blocks[:full] = rows[: full * LANES].reshape(full, LANES, rows.shape[1]).swapaxes(1, 2)
    if left_over:
        blocks[full] = padding
        blocks[full, :, :left_over] = rows[full * LANES :].T
    return blocks


def empty_aligned(shape: tuple[int, int, int], dtype: type = np.float32) -> np.ndarray:
    """Allocate floats that start on a cache line. A load across two lines takes twice as long."""
    size = shape[0] * shape[1] * shape[2]
    memory: np.ndarray = np.empty(size + LANES, dtype)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + size].reshape(shape)


@functools.cache
def compile_nearest(features: int, count: int) -> Kernel:
    """Return the loop of `start_nearest_points`, unrolled for these numbers."""

    def find_nearest(
        tree: Tree,
        queries: Float32Matrix,
        factors: Float32Vector,
        blocks: Int32Vector,
        slots: Int32Vector,  # of the nearest so far
        nearest: Int32Matrix,
        distances: Float32Vector,
    ) -> None:
        query = lanes.scratch(features)
        least = lanes.scratch(count)  # the squared distances so far, ascending
        of_block = lanes.scratch(LANES)
        for q in range(len(queries)):
            # The last query's neighbours limit how far this one's can be.
            limit = np.float32(0 if q and count <= len(tree.order) else FAR)
            for k in range(features):
                query[k] = queries[q, k]
            for n in range(count):
                slot = np.uint32(slots[n] if q else 0)
                distance2 = np.float32(0)
                for k in range(features):
                    offset = (tree.points[slot // LANES, k, slot % LANES] - query[k]) * factors[k]
                    distance2 += offset * offset
                limit = max(limit, distance2 * np.float32(1.001))
                least[n] = np.inf
                slots[n] = 0
            first, last = nearby_blocks(tree, features, query, factors, limit, blocks)
            for i in range(first, last):
                block = blocks[np.uint64(i)]
                distances2 = block_distances2(tree, features, block, query, factors)
                lanes.store(of_block, 0, distances2)
                near = lanes.at_most(distances2, min(limit, least[count - 1]))  # a bit a lane
                while near:
                    lane = lanes.lowest_bit(near)
                    near &= near - 1
                    candidate = np.int32(block * LANES + lane)
                    distance2 = of_block[lane]
                    if candidate >= len(tree.order):  # the last block's padding
                        break
                    for n in range(count):  # an insertion without branches
                        is_nearer = distance2 < least[n]
                        kept = candidate if is_nearer else slots[n]
                        candidate = slots[n] if is_nearer else candidate
                        slots[n] = kept
                        least[n], distance2 = min(least[n], distance2), max(least[n], distance2)
            for n in range(count):
                nearest[q, n] = tree.order[np.uint32(slots[n])]
            distances[q] = np.sqrt(least[count - 1])

    return compiled(find_nearest, features, count)


@compiled
def _kd_sort(
    points: Float32Matrix,
    factors: Float64Vector,
    order: Int32Vector,
    keys: Float32Vector,
    stack: Int64Matrix,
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
            keys[np.uint64(i)] = points[np.uint32(order[np.uint64(i)]), np.uint64(feature)]
        # Cut between two whole children of a node, so that their boxes do not overlap.
        child_size = LANES
        while child_size * LANES < stop - start:
            child_size *= LANES
        middle = start + (stop - start + child_size) // (2 * child_size) * child_size
        _quickselect(keys, order, start, stop, middle)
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
def _quickselect(keys: np.ndarray, order: np.ndarray, start: int, stop: int, middle: int) -> None:
    """Reorder `keys` and `order` so that no key before `middle` exceeds one from there on."""
    while start < middle < stop:
        pivot = keys[middle]
        smaller_stop = _move_to_front(keys, order, start, stop, pivot, False)
        if middle <= smaller_stop:
            stop = smaller_stop
        elif start < smaller_stop:
            start = smaller_stop
        else:  # the pivot is the least key, and pixels share their values with many others
            start = _move_to_front(keys, order, start, stop, pivot, True)


@inlined
def _move_to_front(
    keys: np.ndarray, order: np.ndarray, start: int, stop: int, pivot: float, or_equal: bool
) -> int:
    """Move the keys below a pivot to the front, without a branch. Returns where they end."""
    end = start
    for place in range(start, stop):
        i, j = np.uint64(place), np.uint64(end)
        key = keys[i]
        keys[i], keys[j], order[i], order[j] = keys[j], key, order[j], order[i]
        end += not key > pivot if or_equal else key < pivot
    return end


@compiled
def _fill_boxes(tree: Tree, masses: Float64Vector) -> None:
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
