"""Clean a speckled partition into the small, smooth regions that merging starts from.

The solid cores of the clusters are kept, and grow back over speckle and slivers as a watershed
does, so that they meet on the image's edges. A vote among pixels of like colour then rounds off
the borders that follow no edge, and leaves sharp corners as they are.
"""

import numpy as np

from msseg.labels.maps import connected_pieces, contacts
from msseg.labels.watershed import WALL, watershed
from msseg.runtime.jit import compiled
from msseg.segmenters.regions.evidence import FINE, Evidence

_MIN_CORE = 2  # pixels whose four neighbours are in their cluster
_HEIGHTS = 256  # steps of the watershed's relief

# A pixel strays from its leaf if its gap to the leaf's mean colour passes both of these.
_STRAY_GAP = 30  # Lab levels
_STRAY_RATIO = 5  # times the mean gap

_ROUNDINGS = 2
_RADIUS = 3  # pixels that vote, on each side
_OFFSETS = np.arange(-_RADIUS, _RADIUS + 1)
_NEARNESS = np.exp(-(_OFFSETS[:, None] ** 2 + _OFFSETS**2) / 10).astype(np.float32)
_HALF_VOTE_4 = np.float32(22**4)  # a difference of 22 Lab levels halves a vote


def grow_leaves(clusters: np.ndarray, evidence: Evidence) -> np.ndarray:
    """Return superpixels: positive labels wherever `clusters` is not 0. A few may be in pieces."""
    cores = connected_pieces(clusters * is_solid(clusters))
    cores *= (np.bincount(cores.ravel()) >= _MIN_CORE)[cores]

    relief = evidence.edges[..., FINE]
    heights = np.sqrt(relief / max(relief.max(), 1e-6)) * (_HEIGHTS - 1)
    # An island without a core is still 0, and becomes a leaf too.
    leaves = watershed(np.where(clusters > 0, cores, WALL), heights)[0] + np.int32(1)
    tally = np.zeros(leaves.max() + 1, np.float32)
    for _ in range(_ROUNDINGS):
        _round_off(leaves.copy(), evidence.lab, tally, leaves)
    strays = _find_strays(leaves, evidence.lab)
    return np.where(strays > 0, strays + np.int32(len(tally)), leaves)


def is_solid(labels: np.ndarray) -> np.ndarray:
    """Return where a pixel's four neighbours have its label."""
    around = np.pad(labels, 1, "edge")
    solid = np.ones(labels.shape, bool)
    for side in (around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]):
        solid &= side == labels
    return solid


def _find_strays(leaves: np.ndarray, lab: np.ndarray) -> np.ndarray:
    """Label the pixels that are far from their even leaf: a spot too steep to have had a core."""
    sums = np.zeros((leaves.max() + 1, 2 + lab.shape[2]))
    strays = np.zeros(leaves.shape, np.int32)
    _mark_strays(leaves, lab, sums, np.empty(leaves.shape, np.float32), strays)
    spots, touching = connected_pieces(strays), contacts(leaves)
    touching = touching[spots.ravel()[touching].any(axis=1)]
    means = sums[:, 2:] / np.maximum(sums[:, :1], 1)
    one, other = means[leaves.ravel()[touching.T]]
    is_spot = np.ones(spots.max() + 1, bool)
    # What lies along an edge between two leaves is the rim of one of them.
    is_spot[spots.ravel()[touching[np.linalg.norm(one - other, axis=1) > 2 * _STRAY_GAP]]] = False
    return spots * is_spot[spots]


@compiled
def _mark_strays(
    leaves: np.ndarray, lab: np.ndarray, sums: np.ndarray, gaps: np.ndarray, strays: np.ndarray
) -> None:
    """Mark the `strays`. A row of `sums` gets a leaf's area, its sum of gaps, and of colours."""
    height, width, planes = lab.shape
    for y in range(height):
        for x in range(width):
            row = sums[np.uint32(leaves[y, x])]
            row[0] += 1
            for k in range(planes):
                row[2 + k] += lab[y, x, k]
    for y in range(height):
        for x in range(width):
            row, square = sums[np.uint32(leaves[y, x])], 0.0
            for k in range(planes):
                square += (lab[y, x, k] * row[0] - row[2 + k]) ** 2
            gaps[y, x] = np.sqrt(square) / row[0]
            row[1] += gaps[y, x]
    for y in range(height):
        for x in range(width):
            row = sums[np.uint32(leaves[y, x])]
            if leaves[y, x] and gaps[y, x] > max(_STRAY_GAP, _STRAY_RATIO * row[1] / row[0]):
                strays[y, x] = leaves[y, x]


@compiled
def _round_off(before: np.ndarray, lab: np.ndarray, tally: np.ndarray, after: np.ndarray) -> None:
    """Give each pixel at a border the label that the like pixels around it vote for."""
    height, width = before.shape
    for y in range(height):
        rows = range(max(y - _RADIUS, 0), min(y + _RADIUS + 1, height))
        for x in range(width):
            own = before[y, x]
            if not own or (
                before[max(y - 1, 0), x] == before[min(y + 1, height - 1), x] == own
                and before[y, max(x - 1, 0)] == before[y, min(x + 1, width - 1)] == own
            ):
                continue
            columns = range(max(x - _RADIUS, 0), min(x + _RADIUS + 1, width))
            light, a, b = lab[y, x, 0], lab[y, x, 1], lab[y, x, 2]
            for row in rows:
                colours, labels, nearness = lab[row], before[row], _NEARNESS[row - y + _RADIUS]
                for column in columns:
                    at = np.uint32(column)  # unsigned indices need no test for wrapping
                    gap = (colours[at, 0] - light) ** 2 + (colours[at, 1] - a) ** 2
                    gap += (colours[at, 2] - b) ** 2
                    likeness = _HALF_VOTE_4 / (_HALF_VOTE_4 + gap * gap)
                    vote = likeness * nearness[np.uint32(column - x + _RADIUS)]
                    tally[np.uint32(labels[at])] += vote
            most_votes = tally[own]
            for row in rows:
                labels = before[row]
                for column in columns:
                    label = np.uint32(labels[np.uint32(column)])
                    if label and tally[label] > most_votes:
                        after[y, x], most_votes = label, tally[label]
                    tally[label] = 0
