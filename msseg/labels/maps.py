"""Operations on a label map: numbering, sums, connected pieces, borders and growing."""

import math
from collections.abc import Sequence

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import as_volume, row_blocks
from msseg.runtime.indexing import count_pairs, factorize, find_root, flatten, number_pairs
from msseg.runtime.jit import Int32Vector, compiled, inlined


def relabel(index: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return `table[index]` numbered from 1 by first appearance in reading order; 0 stays 0."""
    labels = np.empty(index.shape, np.int32)
    numbers = np.zeros(int(table.max()) + 1, np.int32)
    flat_index = np.ascontiguousarray(index, np.int32).ravel()
    _relabel(flat_index, table.astype(np.int32), numbers, labels.ravel())
    return labels


def compact_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return labels numbered from 1 without gaps, and the ascending numbers they had, from 0."""
    values, lengths = find_runs(labels)
    numbers = np.union1d(0, values)
    ranks = np.searchsorted(numbers, values).astype(np.int32)
    return ranks.repeat(lengths).reshape(labels.shape), numbers


def find_runs(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the label and the length of each run, in reading order. Runs are far fewer."""
    flat = labels.ravel()
    starts = np.flatnonzero(np.append(flat.size > 0, flat[1:] != flat[:-1]))
    return flat[starts], np.diff(starts, append=len(flat))


def first_pixels(labels: np.ndarray) -> np.ndarray:
    """Return the flat position where each label from 1 appears, if they are in reading order."""
    places = np.empty(int(labels.max(initial=0)), np.int64)
    _first_places(np.ascontiguousarray(labels, np.int32).ravel(), places)
    return places


def look_up(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return `table[index]`, without the 64-bit copy of a whole index that NumPy would make."""
    values = np.empty(index.shape + table.shape[1:], table.dtype)
    for rows in row_blocks(index):
        np.take(table, index[rows], axis=0, out=values[rows], mode="clip")
    return values


def level_sums(labels: np.ndarray, image: InputImage) -> np.ndarray:
    """Return a row for each label from 0: its pixel count, then each channel's sum of levels."""
    sums = np.zeros((int(labels.max()) + 1, 1 + image.samples.shape[-1]))
    for rows in row_blocks(image.samples):
        levels = image.levels(np.s_[rows, :])
        _add_levels(labels[rows].ravel(), levels.reshape(-1, levels.shape[-1]), sums)
    return sums


def pool_rows(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Add up the rows of each label."""
    return np.column_stack([np.bincount(labels, column) for column in rows.T])


@compiled
def _relabel(
    index: Int32Vector, table: Int32Vector, numbers: Int32Vector, labels: Int32Vector
) -> None:
    """Fill `labels`. `numbers` starts as zeros, and gets the label of each value in `table`."""
    count = 0
    for i in range(len(index)):
        value = table[np.uint32(index[i])]
        if value and not numbers[np.uint32(value)]:
            count += 1
            numbers[value] = count
        labels[i] = numbers[np.uint32(value)]


@compiled
def _first_places(labels: np.ndarray, places: np.ndarray) -> None:
    count = 0
    for i in range(len(labels)):
        if labels[i] > count:
            places[count] = i
            count += 1


@compiled
def _add_levels(labels: np.ndarray, levels: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(labels)):
        label = np.uint32(labels[i])
        sums[label, 0] += 1
        for k in range(levels.shape[1]):
            sums[label, 1 + k] += levels[i, k]


# Connected pieces of a label map, and the absorption of those that are too small.

# The size limit rises by this factor a round. Mean colours are renewed in between.
_LIMIT_GROWTH = 3
_ENCLOSED_SHARE = 0.5  # of a fragment's border, which an object must hold to absorb it


def connected_pieces(labels: np.ndarray) -> np.ndarray:
    """Give each piece of a label, connected by edges or faces, its own label; 0 stays 0."""
    runs = np.empty(labels.shape, np.int32)
    parents = np.empty(labels.size + 2, np.int32)
    labels = np.ascontiguousarray(labels, np.int32)
    count = _join_runs(as_volume(labels), as_volume(runs), parents)
    parents = parents[:count]
    flatten(parents)
    return relabel(runs, parents)


def keep_largest_pieces(labels: np.ndarray) -> np.ndarray:
    """Keep only each label's largest connected piece."""
    pieces = connected_pieces(labels)
    label_of_piece = np.append(np.int32(0), labels.flat[first_pixels(pieces)])
    largest_first = np.argsort(-np.bincount(pieces.ravel()), stable=True)
    kept = largest_first[np.unique(label_of_piece[largest_first], return_index=True)[1]]
    table = np.zeros_like(label_of_piece)
    table[kept] = label_of_piece[kept]
    return look_up(table, pieces)


def fill_holes(labels: np.ndarray, is_object: np.ndarray) -> np.ndarray:
    """Return the labels with each object's holes filled, and its enclosed fragments absorbed.

    `is_object` tells of each label from 0 whether it is an object, or else a fragment.
    """
    pieces = connected_pieces(labels + 1)  # of the background too
    label_of = np.zeros(pieces.max() + 1, np.int32)
    label_of[pieces] = labels
    areas = np.bincount(pieces.ravel())
    is_object = is_object[label_of]

    # Each two pieces that touch, in both orders, and the length of the border between them.
    sides = pieces.ravel()[contacts(pieces)].T
    pairs, lengths = count_pairs(sides.ravel(), sides[::-1].ravel())
    inner, outer = pairs.T
    perimeters = np.bincount(inner, lengths, len(label_of))
    for axis in np.flatnonzero(np.array(pieces.shape) > 1):  # the image's edge counts too
        perimeters += np.bincount(pieces.take([0, -1], axis).ravel(), minlength=len(label_of))

    is_hole = lengths == perimeters[inner]
    is_enclosed = np.where(label_of[inner], lengths > _ENCLOSED_SHARE * perimeters[inner], is_hole)
    absorbed = is_enclosed & is_object[outer] & ~is_object[inner] & (areas[inner] < areas[outer])
    label_of[inner[absorbed]] = label_of[outer[absorbed]]
    return look_up(label_of, pieces)


def contacts(labels: np.ndarray) -> np.ndarray:
    """Return the two flat positions of each pair of neighbours with different labels, not 0."""
    labels = as_volume(labels)
    count = _find_contacts(labels, np.empty((0, 2), np.int32))
    pairs = np.empty((count, 2), np.int32)
    _find_contacts(labels, pairs)
    return pairs


def number_borders(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the unordered pairs of labels. Return each row's number, and the distinct pairs."""
    low, high = np.minimum(sides[:, 0], sides[:, 1]), np.maximum(sides[:, 0], sides[:, 1])
    numbers, firsts = number_pairs(low, high)
    return numbers, np.column_stack([low[firsts], high[firsts]])


def absorb_small(labels: np.ndarray, image: InputImage, min_size: int) -> np.ndarray:
    """Split labels into pieces, and join each small one to the neighbour nearest in mean colour.

    Only an island cut off by the mask can stay under `min_size` pixels.
    """
    pieces = connected_pieces(labels)
    borders = number_borders(pieces.ravel()[contacts(pieces)])[1]
    return relabel(pieces, absorb(level_sums(pieces, image), borders, min_size))


def absorb(sums: np.ndarray, borders: np.ndarray, min_size: int) -> np.ndarray:
    """Return each piece's region once the small ones are absorbed, as `absorb_small` does.

    `sums` are from `level_sums`, and `borders` are the pairs of pieces that touch.
    """
    region_of_piece = np.arange(len(sums), dtype=np.int32)
    limit = 1
    while limit < min_size and len(borders):
        limit = min(limit * _LIMIT_GROWTH, min_size)
        sizes = sums[:, 0].copy()
        beside_small = borders[np.minimum(sizes[borders[:, 0]], sizes[borders[:, 1]]) < limit]
        means = (sums[:, 1:] / np.maximum(sizes, 1)[:, None]).astype(np.float32)
        gaps = np.linalg.norm(means[beside_small[:, 0]] - means[beside_small[:, 1]], axis=1)
        parents = np.arange(len(sums), dtype=np.int32)
        # Sixteen-bit keys get NumPy's linear-time sort.
        most_alike_first = np.argsort((gaps * 16).astype(np.uint16), stable=True)
        _join_small(beside_small[most_alike_first], limit, sizes, parents)
        flatten(parents)
        renumbered = factorize(parents)[0]
        region_of_piece = renumbered[region_of_piece]
        sums = pool_rows(sums, renumbered)
        borders = renumbered[borders]
        borders = number_borders(borders[borders[:, 0] != borders[:, 1]])[1]
    return region_of_piece


@compiled
def _join_runs(labels: np.ndarray, runs: np.ndarray, parents: np.ndarray) -> int:
    """Number the runs along each row, unite those that touch, and return their count plus one."""
    parents[0] = 0
    count = 1
    for z in range(labels.shape[0]):
        for y in range(labels.shape[1]):
            row, row_runs = labels[z, y], runs[z, y]
            before = 0
            for x in range(len(row)):
                parents[count] = count
                count += row[x] != 0 and row[x] != before
                row_runs[x] = count - 1 if row[x] else 0
                before = row[x]
            if y:
                _join_rows(row, row_runs, labels[z, y - 1], runs[z, y - 1], parents)
            if z:
                _join_rows(row, row_runs, labels[z - 1, y], runs[z - 1, y], parents)
    return count


@inlined
def _join_rows(
    row: np.ndarray,
    runs: np.ndarray,
    other: np.ndarray,
    other_runs: np.ndarray,
    parents: np.ndarray,
) -> None:
    """Unite the runs of two adjacent rows wherever they have the same label."""
    joined = 0
    for x in range(len(row)):
        shared = row[x] if row[x] == other[x] else 0
        if shared and shared != joined:
            a, b = find_root(parents, other_runs[x]), find_root(parents, runs[x])
            parents[max(a, b)] = min(a, b)
        joined = shared


@compiled
def _find_contacts(labels: np.ndarray, pairs: np.ndarray) -> int:
    """Count the contacts, and write them if there is room."""
    depth, height, width = labels.shape
    count = 0
    for z in range(depth):
        for y in range(height):
            row, start = labels[z, y], (z * height + y) * width
            below, behind = labels[z, min(y + 1, height - 1)], labels[min(z + 1, depth - 1), y]
            for x in range(width):
                label = row[x]
                right = row[x + 1] if x + 1 < width else label
                if not label or (right == label and below[x] == label and behind[x] == label):
                    continue
                for other, step in ((right, 1), (below[x], width), (behind[x], height * width)):
                    if other and other != label:
                        if len(pairs):
                            pairs[count, 0], pairs[count, 1] = start + x, start + x + step
                        count += 1
    return count


@compiled
def _join_small(borders: np.ndarray, limit: int, sizes: np.ndarray, parents: np.ndarray) -> None:
    """Go through the borders in order, and join two sides if either is under the `limit`."""
    for i in range(len(borders)):
        a, b = find_root(parents, borders[i, 0]), find_root(parents, borders[i, 1])
        if a != b and min(sizes[a], sizes[b]) < limit:
            parents[b] = a
            sizes[a] += sizes[b]


# Grow labels into the background around them, in any number of axes.

_ROUNDING = 1e-6  # so that a pixel exactly at the reach is within it


def expand_labels(labels: np.ndarray, reaches: Sequence[float]) -> np.ndarray:
    """Give each 0 the nearest label within reach, which is in pixels for each axis.

    Of two that are equally near, the lower wins, so that any window gives the same.
    """
    nearest = labels.astype(np.int64, order="C")
    distances2 = np.zeros(labels.shape)
    for axis, reach in enumerate(reaches):
        lines = math.prod(labels.shape[:axis]), labels.shape[axis], -1
        outputs = nearest.reshape(lines), distances2.reshape(lines)
        _expand_along_axis(outputs[0].copy(), outputs[1].copy(), float(reach), *outputs)
    return nearest


@compiled
def _expand_along_axis(
    labels: np.ndarray, distances2: np.ndarray, reach: float, nearest: np.ndarray, least: np.ndarray
) -> None:
    """One pass of a separable distance transform, along the middle axis, with `reach` as its unit.

    It updates each pixel's `nearest` label and `least` squared distance, from their former values.
    """
    length = labels.shape[1]
    steps = int(reach + _ROUNDING)
    for outer in range(labels.shape[0]):
        for source in range(length):
            for inner in range(labels.shape[2]):
                label = labels[outer, source, inner]
                if not label:
                    continue
                for direction in (-1, 1):
                    for step in range(1, steps + 1):
                        at = source + direction * step
                        distance2 = distances2[outer, source, inner] + (step / reach) ** 2
                        if not 0 <= at < length or distance2 > 1 + _ROUNDING:
                            break
                        if labels[outer, at, inner] and not distances2[outer, at, inner]:
                            break  # an object, which is nearer to all that lies beyond
                        holder = nearest[outer, at, inner]
                        gap = distance2 - least[outer, at, inner]
                        if not holder or gap < -1e-12 or (gap < 1e-12 and label < holder):
                            nearest[outer, at, inner] = label
                            least[outer, at, inner] = distance2
