"""Trace regions as polygons along pixel edges, so that neighbours share their borders exactly.

A *side* is a straight run of pixel edges between the same two labels. Sides are found window by
window, and linked into rings once all of a label's are at hand.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msseg.image.windows import Window
from msseg.runtime.indexing import unite
from msseg.runtime.jit import compiled

Polygon = list[np.ndarray]  # rings of (x, y) corners, closed; the outer one first

# A side starts at the corner (x, y), with its label on the right. It has no `vertex` there if it
# only goes on with one that the window's edge cut short.
_SIDE = np.dtype(
    [
        ("label", "i8"),
        ("x", "i4"),
        ("y", "i4"),
        ("length", "i4"),
        ("heading", "i1"),
        ("vertex", "?"),
    ]
)
EAST, SOUTH, WEST, NORTH = range(4)
_STEPS = np.array([[1, 0, -1, 0], [0, 1, 0, -1]])  # in x and in y, by heading


class Outlines(NamedTuple):
    """The rings around some labels."""

    corners: np.ndarray  # (n, 2), ring after ring
    rings: np.ndarray  # (rings, 4): label, piece, and where its corners start and stop
    areas: np.ndarray  # of each label, in pixels

    def polygons(self, backwards: bool = False) -> Iterator[tuple[int, list[Polygon]]]:
        """Yield each label with a polygon for each of its 4-connected pieces.

        Outer rings have a positive signed area, unless `backwards`. Rings touch only at corners,
        and never themselves, as the Simple Features standard requires.
        """
        step = -1 if backwards else 1
        current = 0
        pieces: dict[int, Polygon] = {}
        for label, piece, start, stop in self.rings.tolist():
            if pieces and label != current:
                yield current, list(pieces.values())
                pieces = {}
            current = label
            pieces.setdefault(piece, []).append(self.corners[start:stop][::step])
        if pieces:
            yield current, list(pieces.values())


def find_sides(padded: np.ndarray, window: Window) -> np.ndarray:
    """Return the sides in a window, by label, from its labels with one more pixel all round."""
    height, width = window.shape
    by_heading = []
    for heading in range(4):
        turned = np.rot90(padded, heading)  # so that these sides head east
        own, other = turned[1:-1], turned[:-2]
        is_edge = ((own != other) & (own != 0))[:, 1:-1]
        changes = (own[:, 1:] != own[:, :-1]) | (other[:, 1:] != other[:, :-1])
        breaks = changes.copy(order="K")
        breaks[:, [0, -1]] = True
        row, first = np.nonzero(is_edge & breaks[:, :-1])
        _, last = np.nonzero(is_edge & breaks[:, 1:])
        # Turn the starting corners back.
        x, y = [
            (first, row),
            (width - row, first),
            (width - first, height - row),
            (row, height - first),
        ][heading]
        sides = np.empty(len(row), _SIDE)
        sides["label"] = own[row, first + 1]
        sides["x"] = x + window[1].start
        sides["y"] = y + window[0].start
        sides["length"] = last + 1 - first
        sides["heading"] = heading
        sides["vertex"] = changes[row, first]
        by_heading.append(sides)
    sides = np.concatenate(by_heading)
    return sides.take(np.argsort(sides["label"], stable=True))


def link_sides(sides: np.ndarray) -> Outlines:
    """Link all the sides of a run of labels into rings."""
    if not len(sides):
        return Outlines(np.empty((0, 2), np.int32), np.empty((0, 4), int), np.empty(0, int))

    # 1. Sort the sides by a key of their label and starting corner, and find each one's next.
    stride = int(sides["x"].max()) + 1
    corner_count = stride * (int(sides["y"].max()) + 1)
    first_label = sides["label"].min()
    starts = (sides["label"] - first_label) * corner_count
    starts += sides["y"].astype(np.int64) * stride + sides["x"]
    order = np.argsort(starts, stable=True)
    sides, starts = sides.take(order), starts[order]
    headings, lengths = sides["heading"], sides["length"]
    following = np.searchsorted(starts, starts + lengths * ((1, stride) @ _STEPS)[headings])

    # 2. Where a label meets itself at a corner, two sides start: one to each hand. Turn right.
    forks = np.flatnonzero(np.append(starts[1:] == starts[:-1], False)[following])
    first_is_left = headings[following[forks]] == (headings[forks] - 1) % 4
    lefts = following[forks] + ~first_is_left
    following[forks] += first_is_left

    # 3. A piece's rings are tied together by its runs of pixels along the rows.
    run_ends = [_by_row(sides, starts, stride, heading) for heading in (NORTH, SOUTH)]
    in_ring = np.column_stack([np.arange(len(sides)), following])
    pieces = unite(len(sides), np.vstack([in_ring, np.column_stack(run_ends)]))
    # Turning left within one piece keeps apart two holes that meet at a corner.
    in_one_piece = pieces[forks] == pieces[lefts]
    following[forks[in_one_piece]] = lefts[in_one_piece]

    # 4. Walk the rings. Each has four sides or more, and repeats its first corner.
    corners = np.empty((len(sides) + len(sides) // 4, 2), np.int32)
    rings = np.empty((len(sides) // 4, 4), np.int64)
    ring_count = _walk(sides, following, pieces, np.zeros(len(sides), bool), corners, rings)
    rings = rings[:ring_count]
    areas = np.bincount(sides["label"] - first_label, _STEPS[1, headings] * lengths * sides["x"])
    return Outlines(corners[: rings[-1, 3]], rings, areas[areas > 0].astype(np.int64))


def _by_row(sides: np.ndarray, starts: np.ndarray, stride: int, heading: int) -> np.ndarray:
    """Return the side of each upright pixel edge with this heading, by label, row and column."""
    chosen = np.flatnonzero(sides["heading"] == heading)
    lengths = sides["length"][chosen]
    owners = chosen.repeat(lengths)
    along = np.arange(len(owners)) - (lengths.cumsum() - lengths).repeat(lengths)
    return owners[np.argsort(starts[owners] + _STEPS[1, heading] * stride * along, stable=True)]


@compiled
def _walk(
    sides: np.ndarray,
    following: np.ndarray,
    pieces: np.ndarray,
    walked: np.ndarray,
    corners: np.ndarray,
    rings: np.ndarray,
) -> int:
    """Fill `corners` and `rings`, and count the rings. Each starts at its first top side."""
    count = written = 0
    for first in range(len(sides)):
        if walked[first] or sides[first]["heading"] != EAST:
            continue
        rings[count, 0], rings[count, 1] = sides[first]["label"], pieces[first]
        rings[count, 2] = written
        at = first
        while True:
            if sides[at]["vertex"]:
                corners[written, 0], corners[written, 1] = sides[at]["x"], sides[at]["y"]
                written += 1
            if walked[at]:
                break
            walked[at] = True
            at = following[at]
        rings[count, 3] = written
        count += 1
    return count
