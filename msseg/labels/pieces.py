"""Connected pieces of a label map, and the absorption of those that are too small."""

import numpy as np

from msseg.labels.maps import level_sums, pool_rows, relabel
from msseg.picture.samples import Picture
from msseg.runtime.indexing import find_root, flatten, number, number_pairs
from msseg.runtime.jit import compiled

_GROWTH = 3  # the size limit rises by this factor a round; mean colours are renewed in between


def connected_pieces(labels: np.ndarray) -> np.ndarray:
    """Give each 4-connected piece of a label its own label; 0 stays 0."""
    runs = np.empty(labels.shape, np.int32)
    parents = np.empty(labels.size + 1, np.int32)
    parents = parents[: _join_runs(np.ascontiguousarray(labels, np.int32), runs, parents)]
    flatten(parents)
    return relabel(runs, parents)


def contacts(labels: np.ndarray) -> np.ndarray:
    """Return the two flat positions of each pair of 4-neighbours with different labels, not 0."""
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
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            label = labels[y, x]
            if not label:
                runs[y, x] = 0
                continue
            continues = x > 0 and labels[y, x - 1] == label
            if not continues:
                parents[count] = count
                count += 1
            runs[y, x] = count - 1
            if (
                y
                and labels[y - 1, x] == label
                and not (continues and labels[y - 1, x - 1] == label)
            ):
                a, b = find_root(parents, runs[y - 1, x]), find_root(parents, count - 1)
                parents[max(a, b)] = min(a, b)
    return count


@compiled
def _contacts(labels: np.ndarray, pairs: np.ndarray) -> int:
    """Count the contacts, and write them if there is room."""
    height, width = labels.shape
    count = 0
    for y in range(height):
        for x in range(width):
            label = labels[y, x]
            right = labels[y, x + 1] if x + 1 < width else label
            below = labels[y + 1, x] if y + 1 < height else label
            if not label or (right == label and below == label):
                continue
            for other, step in ((right, 1), (below, width)):
                if other and other != label:
                    if len(pairs):
                        pairs[count, 0], pairs[count, 1] = y * width + x, y * width + x + step
                    count += 1
    return count


@compiled
def _join_small(borders: np.ndarray, limit: int, sizes: np.ndarray, parents: np.ndarray) -> None:
    for i in range(len(borders)):
        a, b = find_root(parents, borders[i, 0]), find_root(parents, borders[i, 1])
        if a != b and min(sizes[a], sizes[b]) < limit:
            parents[b] = a
            sizes[a] += sizes[b]
