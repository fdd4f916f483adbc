"""Connected pieces of a label map, and the absorption of those that are too small."""

import numpy as np

from msseg.labels.maps import level_sums, pool_rows, relabel
from msseg.picture.samples import Picture
from msseg.picture.windows import as_volume
from msseg.runtime.indexing import find_root, flatten, number, number_pairs
from msseg.runtime.jit import compiled, inlined

_GROWTH = 3  # the size limit rises by this factor a round; mean colours are renewed in between


def connected_pieces(labels: np.ndarray) -> np.ndarray:
    """Give each piece of a label, connected by edges or faces, its own label; 0 stays 0."""
    runs = np.empty(labels.shape, np.int32)
    parents = np.empty(labels.size + 2, np.int32)
    labels = np.ascontiguousarray(labels, np.int32)
    parents = parents[: _join_runs(as_volume(labels), as_volume(runs), parents)]
    flatten(parents)
    return relabel(runs, parents)


def contacts(labels: np.ndarray) -> np.ndarray:
    """Return the two flat positions of each pair of neighbours with different labels, not 0."""
    labels = as_volume(labels)
    pairs = np.empty((_contacts(labels, np.empty((0, 2), np.int32)), 2), np.int32)
    _contacts(labels, pairs)
    return pairs


def number_borders(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number unordered pairs of labels. Returns each row's number, and the distinct pairs."""
    low, high = np.minimum(sides[:, 0], sides[:, 1]), np.maximum(sides[:, 0], sides[:, 1])
    numbers, firsts = number_pairs(low, high)
    return numbers, np.column_stack([low[firsts], high[firsts]])


def absorb_small(labels: np.ndarray, picture: Picture, min_size: int) -> np.ndarray:
    """Split labels into pieces, and join each small one to the neighbour nearest in mean colour.

    Only an island cut off by the mask can stay under `min_size` pixels.
    """
    pieces = connected_pieces(labels)
    borders = number_borders(pieces.ravel()[contacts(pieces)])[1]
    return relabel(pieces, absorb(level_sums(pieces, picture), borders, min_size))


def absorb(sums: np.ndarray, borders: np.ndarray, min_size: int) -> np.ndarray:
    """Return the region of each piece, given their sums of levels and the pairs that touch."""
    owners = np.arange(len(sums), dtype=np.int32)
    limit = 1
    while limit < min_size and len(borders):
        limit = min(limit * _GROWTH, min_size)
        sizes = sums[:, 0].copy()
        urgent = borders[np.minimum(sizes[borders[:, 0]], sizes[borders[:, 1]]) < limit]
        means = (sums[:, 1:] / np.maximum(sizes, 1)[:, None]).astype(np.float32)
        gaps = np.linalg.norm(means[urgent[:, 0]] - means[urgent[:, 1]], axis=1)
        parents = np.arange(len(sums), dtype=np.int32)
        # Sixteen-bit keys get NumPy's linear-time sort.
        _join_small(
            urgent[np.argsort((gaps * 16).astype(np.uint16), stable=True)], limit, sizes, parents
        )
        flatten(parents)
        moved = number(parents)[0]
        owners, sums, borders = moved[owners], pool_rows(sums, moved), moved[borders]
        borders = number_borders(borders[borders[:, 0] != borders[:, 1]])[1]
    return owners


@compiled
def _join_runs(labels: np.ndarray, runs: np.ndarray, parents: np.ndarray) -> int:
    """Number the runs along each row, unite those that touch, and return their count plus one."""
    parents[0], count = 0, 1
    for z in range(labels.shape[0]):
        for y in range(labels.shape[1]):
            row, own, before = labels[z, y], runs[z, y], 0
            for x in range(len(row)):
                parents[count] = count
                count += row[x] != 0 and row[x] != before
                own[x], before = count - 1 if row[x] else 0, row[x]
            if y:
                _join_rows(row, own, labels[z, y - 1], runs[z, y - 1], parents)
            if z:
                _join_rows(row, own, labels[z - 1, y], runs[z - 1, y], parents)
    return count


@inlined
def _join_rows(
    row: np.ndarray, runs: np.ndarray, other: np.ndarray, its: np.ndarray, parents: np.ndarray
) -> None:
    joined = 0
    for x in range(len(row)):
        shared = row[x] if row[x] == other[x] else 0
        if shared and shared != joined:
            a, b = find_root(parents, its[x]), find_root(parents, runs[x])
            parents[max(a, b)] = min(a, b)
        joined = shared


@compiled
def _contacts(labels: np.ndarray, pairs: np.ndarray) -> int:
    """Count the contacts, and write them if there is room."""
    (depth, height, width), count = labels.shape, 0
    for z in range(depth):
        for y in range(height):
            row, start = labels[z, y], (z * height + y) * width
            below, behind = labels[z, min(y + 1, height - 1)], labels[min(z + 1, depth - 1), y]
            for x in range(width):
                label, right = row[x], row[x + 1] if x + 1 < width else row[x]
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
    for i in range(len(borders)):
        a, b = find_root(parents, borders[i, 0]), find_root(parents, borders[i, 1])
        if a != b and min(sizes[a], sizes[b]) < limit:
            parents[b] = a
            sizes[a] += sizes[b]
