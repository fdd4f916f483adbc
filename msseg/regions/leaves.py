"""Clean a speckled partition into the small, smooth regions that merging starts from.

The solid cores of the clusters are kept, and grow back over speckle and slivers as a watershed
does, so that they meet on the picture's edges.
"""

import numpy as np

from msseg.regions.pieces import connected_pieces
from msseg.runtime.jit import compiled

LEAST_CORE = 6  # pixels
_HEIGHTS = 256


def grow_leaves(clusters: np.ndarray, relief: np.ndarray) -> np.ndarray:
    """Return connected labels wherever `clusters` is not 0; `relief` is high on edges."""
    around = np.pad(clusters, 1, "edge")
    solid = np.ones(clusters.shape, bool)
    for side in (around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]):
        solid &= side == clusters
    cores = connected_pieces(clusters * solid)
    cores *= (np.bincount(cores.ravel()) >= LEAST_CORE)[cores]

    # -1 marks what must not be flooded: the mask, and a frame that saves testing for the border.
    labels = np.pad(np.where(clusters > 0, cores, -1), 1, constant_values=-1)
    heights = np.sqrt(relief / max(relief.max(), 1e-6)) * (_HEIGHTS - 1)
    heights = np.pad(heights.astype(np.int32), 1).ravel()
    queues = np.full((2, _HEIGHTS), -1, np.int32)
    _flood(labels.ravel(), labels.shape[1], heights, queues, np.empty(labels.size, np.int32))
    grown = labels[1:-1, 1:-1]
    # An island without a core is still 0, and becomes a leaf of its own.
    return connected_pieces(grown + 1)


@compiled
def _flood(
    labels: np.ndarray, width: int, heights: np.ndarray, queues: np.ndarray, following: np.ndarray
) -> None:
    """Spread labels over the zeros, lowest first. Each height has a first-in, first-out queue."""
    heads, tails = queues[0], queues[1]
    for at in range(len(labels)):
        if labels[at] > 0:  # cores go first, whatever their height
            following[at], heads[0] = heads[0], at
            if following[at] < 0:
                tails[0] = at
    for level in range(len(heads)):
        at = heads[level]
        while at >= 0:
            for near in (at - 1, at + 1, at - width, at + width):
                if labels[near] == 0:
                    labels[near], following[near] = labels[at], -1
                    height = max(heights[near], level)
                    if heads[height] < 0:
                        heads[height] = near
                    else:
                        following[tails[height]] = near
                    tails[height] = near
            at = following[at]
