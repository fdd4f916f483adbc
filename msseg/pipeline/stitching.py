"""Find which nodes of neighbouring tiles are one.

Both tiles have labelled a strip along their seam. Their clusters there come from the same modes,
and agree. Their regions nearly do, and a single pixel must not join two large ones: so two labels
are matched only if they share most of the smaller one's pixels in the strip.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Window
from msseg.labels.maps import contacts, number_borders, pool_rows
from msseg.pipeline.run import Run
from msseg.runtime.indexing import count_pairs, unite
from msseg.runtime.tile_store import Arrays

_TILE_SHIFT = 32  # a node's id holds its tile above its label there
_NOWHERE = np.iinfo(np.int64).max


class Seam(NamedTuple):
    other: int  # the tile beyond it
    axis: int  # that crosses it
    at: int  # the first row or column of the later tile
    strip: Window


class Stitches(NamedTuple):
    """The nodes along all the seams."""

    ids: np.ndarray  # ascending
    leaders: np.ndarray  # for each, the position of the one it is joined to that starts first
    sums: np.ndarray  # of all that is joined to a leader, at the leader's position
    contacts: np.ndarray  # (n, 3): the positions of two that touch, and their border's length

    def of_tile(self, index: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and the labels of a tile's nodes, of which it has `count`."""
        base = index << _TILE_SHIFT
        positions = np.arange(*np.searchsorted(self.ids, [base, base + count + 1]))
        return positions, self.ids[positions] - base


def seams_of(run: Run, index: int) -> list[Seam]:
    grid, seams = run.layout.grid, []
    # The outer half of an overlap is where a tile's regions feel its edge.
    width = run.layout.overlap // 2 if run.grouping.is_connected else run.layout.overlap
    for axis in range(len(grid.shape)):
        step = math.prod(grid.counts[axis + 1 :])
        tile = grid.window(index) if run.grouping.is_connected else run.layout.around(index, width)
        span = grid.window(index)[axis]
        for other, at in ((index - step, span.start), (index + step, span.stop)):
            if 0 < at < grid.shape[axis]:
                parts = list(tile)
                parts[axis] = slice(max(at - width[axis], 0), at + width[axis])
                seams.append(Seam(other, axis, at, Window.of(grid.shape, parts)))
    return seams


def stitch(run: Run) -> Stitches:
    grid = run.layout.grid
    links, contacts = [np.empty((0, 2), np.int64)], [np.empty((0, 3), np.int64)]
    inner = contacts.copy()  # those within a tile, of the nodes that its edge cut short
    for index in range(len(grid)):
        if "stubs" in (ours := run.store.get("cut", index)):
            inner.append(ours["stubs"] + (np.array([index, index, 0]) << _TILE_SHIFT))
        for seam in seams_of(run, index) if ours else ():
            if seam.other > index and (theirs := run.store.get("cut", seam.other)):
                bases = np.array([index, seam.other, 0]) << _TILE_SHIFT
                strips = ours[f"seam_{seam.other}"], theirs[f"seam_{index}"]
                if run.grouping.is_connected:
                    joined, touching = _across(seam, strips, ours, theirs)
                    contacts.append(touching + bases)
                else:
                    joined = count_pairs(*strips)[0]
                links.append(joined + bases[:2])
    joined, touching = np.concatenate(links), np.concatenate(contacts + inner)
    ids = np.unique(np.concatenate([joined, touching[:, :2]]))
    joined, touching[:, :2] = np.searchsorted(ids, joined), np.searchsorted(ids, touching[:, :2])
    firsts, sums = _look_up_nodes(run, Stitches(ids, ids, ids, touching))
    groups = unite(len(ids), joined)
    if run.grouping.tile_min_size:
        groups = _without_stubs(groups, sums[:, 0], touching, run.grouping.tile_min_size)
    order = np.lexsort([firsts, groups])
    leaders = order[np.searchsorted(groups[order], groups)]
    pooled = np.zeros_like(sums)
    np.add.at(pooled, leaders, sums)
    return Stitches(ids, leaders, pooled, touching[: sum(map(len, contacts))])


def _across(
    seam: Seam, strips: tuple[np.ndarray, np.ndarray], ours: Arrays, theirs: Arrays
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of nodes that are one, and all that touch, with their border's length."""
    pairs, counts = count_pairs(*strips)
    sizes = [np.bincount(column, counts)[column] for column in pairs.T]
    matched = pairs[2 * counts > np.minimum(*sizes)]
    at = seam.at - seam.strip[seam.axis].start
    before, after = strips[0].take(at - 1, seam.axis), strips[1].take(at, seam.axis)
    one = np.isin(before.astype(np.int64) << 32 | after, matched[:, 0] << 32 | matched[:, 1])
    nodes = ours["nodes"].take(-1, seam.axis), theirs["nodes"].take(0, seam.axis)
    return count_pairs(nodes[0][one], nodes[1][one])[0], np.column_stack(count_pairs(*nodes))


def _look_up_nodes(run: Run, stitches: Stitches) -> tuple[np.ndarray, np.ndarray]:
    """Return where in the image each node starts, and its sums of levels if it has them."""
    grid, count = run.layout.grid, len(stitches.ids)
    firsts = np.full(count, _NOWHERE)
    sums = np.zeros((count, 1 + len(run.image.bands) if run.grouping.has_means else 0))
    for index in range(len(grid)):
        if cut := run.store.get("cut", index):
            tile = grid.window(index)
            positions, nodes = stitches.of_tile(index, len(cut["firsts"]))
            places = np.unravel_index(cut["firsts"][nodes - 1], tile.shape) + tile.corner[:, None]
            firsts[positions] = np.ravel_multi_index(tuple(places), grid.shape)
            if run.grouping.has_means:
                sums[positions] = cut["sums"][nodes]
    return firsts, sums


def _without_stubs(
    groups: np.ndarray, areas: np.ndarray, contacts: np.ndarray, min_size: int
) -> np.ndarray:
    """Join what a seam has left too small to the neighbour with the longest border."""
    longest_first = contacts[np.argsort(-contacts[:, 2], stable=True), :2]
    both_ways = np.stack([longest_first, longest_first[:, ::-1]], axis=1).reshape(-1, 2)
    while True:
        pairs = groups[both_ways]
        small = np.bincount(groups, areas, len(groups)) < min_size
        pairs = pairs[small[pairs[:, 0]] & (pairs[:, 0] != pairs[:, 1])]
        if not len(pairs):
            return groups
        groups = unite(len(groups), pairs[np.unique(pairs[:, 0], return_index=True)[1]])[groups]


# Number the labels of all tiles in reading order, holding one tile's at a time.
#
# A label's number is one more than the labels that start in the rows above it, in its row in the
# tiles to its left, and before it in its own tile's row.


class Numbered(NamedTuple):
    """A tile's nodes, from 0."""

    numbers: np.ndarray
    sums: np.ndarray  # of levels, over each one's whole label; no columns for clusters
    leads: np.ndarray  # whether the label starts with this node


class Numbering:
    def __init__(self, run: Run, stitches: Stitches) -> None:
        self._run, self._stitches = run, stitches
        grid = run.layout.grid
        counts = np.zeros((*grid.shape[:-1], grid.across), np.int64)
        for index in range(len(grid)):
            own = counts[self._rows_of(index)]
            own.flat = np.bincount(self._leading(index)[1], minlength=own.size)
        self.count = int(counts.sum())
        self._starts = 1 + counts.cumsum().reshape(counts.shape) - counts
        self._of_leaders = np.zeros(len(stitches.ids), np.int64)
        for index in range(len(grid)):
            numbers = self._own_numbers(index)
            positions, nodes = stitches.of_tile(index, len(numbers) - 1)
            self._of_leaders[positions] = numbers[nodes]

    def __iter__(self) -> Iterator[Numbered]:
        for index in range(len(self._run.layout.grid)):
            numbers = self._own_numbers(index)
            leads, sums = numbers > 0, np.zeros((len(numbers), self._stitches.sums.shape[1]))
            if "sums" in (cut := self._run.store.get("cut", index)):
                sums[1:] = cut["sums"][1:]
            positions, nodes = self._stitches.of_tile(index, len(numbers) - 1)
            leaders = self._stitches.leaders[positions]
            numbers[nodes], sums[nodes] = self._of_leaders[leaders], self._stitches.sums[leaders]
            yield Numbered(numbers, sums, leads)

    def borders_across_seams(self) -> np.ndarray:
        """Return (n, 3): two labels, and the length of a border of theirs."""
        contacts = self._stitches.contacts
        labels = self._of_leaders[self._stitches.leaders[contacts[:, :2]]]
        return np.column_stack([labels, contacts[:, 2]])

    def _leading(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each node from 1 starts a label, and the rows where those start."""
        firsts = self._run.store.get("cut", index).get("firsts", np.empty(0, np.int64))
        positions, nodes = self._stitches.of_tile(index, len(firsts))
        leads = np.ones(len(firsts), bool)
        leads[nodes - 1] = self._stitches.leaders[positions] == positions
        return leads, firsts[leads] // self._run.layout.grid.window(index).shape[-1]

    def _rows_of(self, index: int) -> tuple:
        """Return a tile's place in an array with a value for each row of each tile."""
        grid = self._run.layout.grid
        return *grid.window(index)[:-1], index % grid.across

    def _own_numbers(self, index: int) -> np.ndarray:
        """Return the number of each node from 0 that starts a label, and 0 for the others."""
        (leads, rows), starts = self._leading(index), self._starts[self._rows_of(index)].ravel()
        numbers = np.zeros(len(leads) + 1, np.int64)
        numbers[1:][leads] = starts[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
        return numbers


# Go on merging, on one graph of all the tiles' regions, to sizes that no overlap could hold.


def describe_nodes(run: Run, nodes: np.ndarray, image: InputImage) -> dict[str, np.ndarray]:
    """Return a tile's part of the graph."""
    border_of, sides = number_borders(nodes.ravel()[contacts(nodes)])
    borders = np.column_stack([sides, np.bincount(border_of)])
    return {"judged": run.grouping.node_sums(nodes, image), "borders": borders}


def coarsen(run: Run, numbering: Numbering) -> Iterator[Numbered]:
    owners, shown = _merge_all(run, numbering)
    sums = pool_rows(shown, owners)
    leading = np.diff(np.maximum.accumulate(owners), prepend=0) > 0
    for numbers, _, leads in numbering:
        yield Numbered(
            owners[numbers].astype(np.int64), sums[owners[numbers]], leads & leading[numbers]
        )


def _merge_all(run: Run, numbering: Numbering) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's region, and its sums of displayed levels."""
    size = numbering.count + 1
    shown, judged = np.zeros((size, 1 + len(run.image.bands))), None
    parts = [numbering.borders_across_seams()]
    for index, (numbers, sums, _) in enumerate(numbering):
        if cut := run.store.get("cut", index):
            judged = np.zeros((size, cut["judged"].shape[1])) if judged is None else judged
            np.add.at(judged, numbers[1:], cut["judged"][1:])
            shown[numbers] = sums
            parts.append(np.column_stack([numbers[cut["borders"][:, :2]], cut["borders"][:, 2]]))
    assert judged is not None
    borders = np.concatenate(parts, dtype=np.int32)
    return run.grouping.merge_nodes(judged, borders[borders[:, 0] != borders[:, 1]]), shown
