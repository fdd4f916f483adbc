"""Cluster the positions of the foreground by mean shift, at each of some bandwidths in turn.

Pixels first go up the density of a narrow kernel, from neighbour to neighbour. The modes found then
climb by mean shift, and from there again at the next bandwidth, so the clusters nest. A climb
feels only its own clump, and only clusters that touch can join.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.groupings.objects.planes import blur
from msseg.labels.maps import first_places
from msseg.labels.pieces import connected_pieces, contacts, number_borders
from msseg.runtime.indexing import flatten, unite
from msseg.runtime.jit import compiled

_REACH = 2.5  # bandwidths
_SPACING = 0.67  # bandwidths, at most, between the pixels that a climb weighs
_REST, _SAME_MODE = 0.01, 0.5  # bandwidths
_MOST_STEPS = 60


class Ladder(NamedTuple):
    """Nested clusters. Each is named by the first of its basins."""

    basins: np.ndarray  # (H, W) from 1, and 0 on the ground
    owners: np.ndarray  # (bandwidths, basins + 1): each basin's cluster
    modes: np.ndarray  # (bandwidths, basins + 1, 2): x and y


def climb_ladder(clumps: np.ndarray, weights: np.ndarray, bandwidths: Sequence[float]) -> Ladder:
    density = blur(weights, 1)
    uphill = np.arange(clumps.size, dtype=np.int32)
    _step_uphill(clumps, density, uphill)
    flatten(uphill)
    summits = np.where(clumps > 0, uphill.reshape(clumps.shape) + 1, 0)
    basins = connected_pieces(summits)
    starts = uphill[np.append(0, first_places(basins))]
    borders = number_borders(basins.ravel()[contacts(basins)])[1]
    modes = np.column_stack(np.divmod(starts, clumps.shape[1])[::-1]).astype(np.float64)
    homes, owners = clumps.ravel()[starts], np.arange(len(starts), dtype=np.int32)
    rungs = []
    for bandwidth in bandwidths:
        spacing = 1 << max(int(bandwidth * _SPACING).bit_length() - 1, 0)
        _climb(clumps, weights, homes, np.unique(owners)[1:], float(bandwidth), spacing, modes)
        sides = owners[borders]
        gaps = np.linalg.norm(modes[sides[:, 0]] - modes[sides[:, 1]], axis=1)
        owners = unite(len(owners), sides[gaps <= _SAME_MODE * bandwidth])[owners]
        rungs.append((owners, modes[owners]))
    return Ladder(basins, *map(np.array, zip(*rungs, strict=True)))


@compiled
def _step_uphill(clumps: np.ndarray, density: np.ndarray, uphill: np.ndarray) -> None:
    height, width = clumps.shape
    for y in range(height):
        for x in range(width):
            if not clumps[y, x]:
                continue
            steepest = 0.0
            for v in range(max(y - 1, 0), min(y + 2, height)):
                for u in range(max(x - 1, 0), min(x + 2, width)):
                    slope = (density[v, u] - density[y, x]) * (1 if v == y or u == x else 0.7071)
                    if slope > steepest and clumps[v, u] == clumps[y, x]:
                        steepest, uphill[y * width + x] = slope, v * width + u


@compiled
def _climb(
    clumps: np.ndarray,
    weights: np.ndarray,
    homes: np.ndarray,
    climbers: np.ndarray,
    bandwidth: float,
    spacing: int,
    modes: np.ndarray,
) -> None:
    height, width = clumps.shape
    reach, sharpness = _REACH * bandwidth, -0.5 / bandwidth**2
    for climber in climbers:
        x, y = modes[climber, 0], modes[climber, 1]
        for _ in range(_MOST_STEPS):
            total = across = down = 0.0
            top, left = int(max(y - reach, 0)) // spacing, int(max(x - reach, 0)) // spacing
            for v in range(top * spacing, min(int(y + reach) + spacing, height), spacing):
                for u in range(left * spacing, min(int(x + reach) + spacing, width), spacing):
                    if clumps[v, u] == homes[climber]:
                        weight = weights[v, u] * np.exp(sharpness * ((u - x) ** 2 + (v - y) ** 2))
                        total += weight
                        across, down = across + weight * (u - x), down + weight * (v - y)
            if not total:
                break
            x, y = x + across / total, y + down / total
            if np.hypot(across, down) < _REST * bandwidth * total:
                break
        modes[climber, 0], modes[climber, 1] = x, y
