"""The watershed from markers, by Meyer's flooding, in a plane or a volume."""

import numpy as np

from msseg.runtime.jit import compiled

WALL = -1  # among the markers: a pixel that is not to be flooded


def watershed(markers: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spread the markers' labels over the zeros, across the lowest whole `heights` first.

    Returns the labels, and the level of the flood when it came to each pixel. What no marker can
    reach stays 0.
    """
    # A frame of wall saves testing for the border.
    labels = np.pad(markers.astype(np.int32, order="C"), 1, constant_values=WALL)
    levels = np.pad(heights.astype(np.int32, order="C"), 1)
    strides = [stride // labels.itemsize for stride in reversed(labels.strides)]
    steps = tuple(sign * stride for stride in strides for sign in (-1, 1))
    queues = np.full((2, levels.max() + 1), -1, np.int32)
    _flood(labels.ravel(), steps, levels.ravel(), queues, np.empty(labels.size, np.int32))
    inside = (slice(1, -1),) * labels.ndim
    return np.ascontiguousarray(labels[inside]), levels[inside]


@compiled
def _flood(
    labels: np.ndarray,
    steps: tuple[int, ...],
    levels: np.ndarray,
    queues: np.ndarray,
    following: np.ndarray,
) -> None:
    """Flood flattened arrays. Each level has a first-in, first-out queue."""
    heads, tails = queues[0], queues[1]
    for at in range(len(labels)):
        if labels[at] > 0:  # markers go first, whatever their height
            following[at], heads[0] = heads[0], at
            if following[at] < 0:
                tails[0] = at
    for level in range(len(heads)):
        at = heads[level]
        while at >= 0:
            for step in steps:
                near = at + step
                if labels[near] == 0:
                    labels[near], following[near] = labels[at], -1
                    height = levels[near] = max(levels[near], level)
                    if heads[height] < 0:
                        heads[height] = near
                    else:
                        following[tails[height]] = near
                    tails[height] = near
            at = following[at]
