"""Trace regions as polygons along pixel edges, so that neighbours share their borders exactly."""

from collections.abc import Iterator

import numpy as np

from msseg.regions.pieces import connected_pieces, contacts
from msseg.runtime.jit import compiled

Polygon = list[np.ndarray]  # rings of (x, y) pixel corners, closed; the outer one first

# For each heading (east, south, west, north): the step, and the pixel ahead on the right of a
# corner, relative to the pixel whose top left corner that is.
_STEP = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
_AHEAD_RIGHT = np.array([[0, 0], [-1, 0], [-1, -1], [0, -1]])


def outlines(labels: np.ndarray) -> Iterator[tuple[int, list[Polygon]]]:
    """Yield each label with a polygon for each of its 4-connected pieces.

    Outer rings have a positive signed area in (x, y). Rings touch only at corners, and never
    themselves, as the Simple Features standard requires.
    """
    pieces = np.pad(connected_pieces(labels), 1)
    edges = 2 * len(contacts(pieces + 1))
    corners, rings = (
        np.empty((edges + edges // 4, 2), np.int32),
        np.empty((edges // 4, 3), np.int32),
    )
    count = _trace(pieces, np.zeros(pieces.shape, np.bool_), corners, rings)
    by_label: dict[int, dict[int, Polygon]] = {}
    for piece, start, stop in rings[:count].tolist():
        x, y = corners[start]
        polygons = by_label.setdefault(int(labels[y, x]), {})
        polygons.setdefault(piece, []).append(corners[start:stop])
    for label in sorted(by_label):
        yield label, list(by_label[label].values())


@compiled
def _trace(pieces: np.ndarray, traced: np.ndarray, corners: np.ndarray, rings: np.ndarray) -> int:
    """Walk each ring with its piece on the right, from the first top edge not yet traced."""
    count = written = 0
    for top in range(1, pieces.shape[0] - 1):
        for left in range(1, pieces.shape[1] - 1):
            piece = pieces[top, left]
            if not piece or pieces[top - 1, left] == piece or traced[top, left]:
                continue
            rings[count, 0], rings[count, 1] = piece, written
            corners[written, 0], corners[written, 1] = left - 1, top - 1
            written += 1
            x, y, heading = left, top, 0
            while True:
                traced[y, x] |= heading == 0
                x, y = x + _STEP[heading, 0], y + _STEP[heading, 1]
                right, port, back = heading, (heading + 3) % 4, (heading + 2) % 4
                on_right = pieces[y + _AHEAD_RIGHT[right, 1], x + _AHEAD_RIGHT[right, 0]]
                on_left = pieces[y + _AHEAD_RIGHT[port, 1], x + _AHEAD_RIGHT[port, 0]]
                was_left = pieces[y + _AHEAD_RIGHT[back, 1], x + _AHEAD_RIGHT[back, 0]]
                # Turning left first keeps apart two holes that meet at a corner.
                turn = 3 if on_left == piece else 0 if on_right == piece else 1
                if turn or on_left != was_left:  # a bend, or a corner of the neighbours
                    corners[written, 0], corners[written, 1] = x - 1, y - 1
                    written += 1
                heading = (heading + turn) % 4
                if x == left and y == top and heading == 0:
                    break
            rings[count, 2] = written
            count += 1
    return count
