"""Find the points that took their cell's mode but may belong to another.

Climbs start from cells, which would leave borders in steps. Where two adjacent, similar points
end at different modes, both climb for themselves; if that moves the border, so do the next ones.
"""

from typing import NamedTuple

import numpy as np

from msseg.meanshift.engine import Bandwidths
from msseg.runtime.jit import compiled, inlined

_SIMILAR = 0.3  # bandwidths; points farther apart than this are on an edge of the content
_VISIBLE = 0.1  # bandwidths between two modes, off the lattice, for a border to show


class Lattice(NamedTuple):
    """Says that the points lie on a regular grid in their first features, as pixels do."""

    steps: np.ndarray  # (lattice features,) its spacing
    neighbours: np.ndarray  # (points, any) int32; -1 for none


class _Survey(NamedTuple):
    points: np.ndarray
    groups: np.ndarray
    scales: np.ndarray  # 1 / bandwidth, a row a group
    lattice: Lattice
    settled: np.ndarray


class Borders:
    """Hands out each disputed point once."""

    def __init__(self, points: np.ndarray, bandwidths: Bandwidths, lattice: Lattice) -> None:
        scales = (1 / bandwidths.table).astype(np.float32)
        settled = np.zeros(len(points), np.bool_)
        self._survey = _Survey(points, bandwidths.groups, scales, lattice, settled)
        self._found = np.empty(len(points), np.int32)

    def disputed(self, around: np.ndarray, modes: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the new disputed points among `around` and their neighbours."""
        return np.sort(self._found[: _disputed(self._survey, around, modes, ends, self._found)])


@compiled
def _disputed(
    survey: _Survey, around: np.ndarray, modes: np.ndarray, ends: np.ndarray, found: np.ndarray
) -> int:
    count = 0
    for position in range(len(around)):
        a = around[position]
        for side in range(survey.lattice.neighbours.shape[1]):
            b = survey.lattice.neighbours[a, side]
            if b < 0 or ends[a] == ends[b] or survey.groups[a] != survey.groups[b]:
                continue
            scale, first = survey.scales[survey.groups[a]], len(survey.lattice.steps)
            if _distance(survey.points, a, b, scale, first) > _SIMILAR**2:
                continue
            if (
                _distance(modes, ends[a], ends[b], scale, 0) > 1
                or _distance(modes, ends[a], ends[b], scale, first) > _VISIBLE**2
            ):
                for point in (a, b):
                    if not survey.settled[point]:
                        survey.settled[point] = True
                        found[count] = point
                        count += 1
    return count


@inlined
def _distance(rows: np.ndarray, a: int, b: int, scale: np.ndarray, first: int) -> float:
    distance = 0.0
    for k in range(first, len(scale)):
        distance += ((rows[a, k] - rows[b, k]) * scale[k]) ** 2
    return distance
