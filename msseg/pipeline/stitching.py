"""Make one map of labels from the clusters of many tiles, holding one tile at a time.

1. Merge the clusters in and around each tile, as far as they may have to go.
2. Settle one level at which all tiles stop, and cut each there. A tile's labels are its *nodes*,
   from 1 in reading order: what lies in the tile of a cluster, or in one piece of a region.
3. Stitch: find which nodes of neighbouring tiles are one. Both tiles have labelled a strip along
   their seam. Their clusters there come from the same modes, and agree. Their regions nearly do,
   and a single pixel must not join two large ones. So two regions are matched only if they share
   most of the smaller one's pixels in the strip.
4. Number the stitched labels in reading order.
5. For tracks, and sizes that no overlap could hold, go on merging on one graph of all the labels.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from msseg.image.windows import Mosaic, Window
from msseg.labels.maps import (
    connected_pieces,
    contacts,
    first_pixels,
    level_sums,
    look_up,
    number_borders,
    pool_rows,
    relabel,
)
from msseg.labels.segmentation import Segmentation, Whole
from msseg.labels.tiled import TiledSegmentation
from msseg.pipeline.tiles import Run, compose_clusters, compose_modes
from msseg.runtime.indexing import count_pairs, narrowed, unite
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.tile_store import Arrays
from msseg.segmenters.base import Counts, TileMerger

_TILE_SHIFT = 32  # a node's id holds its tile in the bits above its label there
_NOWHERE = np.iinfo(np.int64).max


def label_tiles(run: Run, scheduler: Scheduler, counts: Counts) -> tuple[TiledSegmentation, Counts]:
    """Take the steps above. Return the result, whose pixels stay in the store, and its counts."""
    image, grid = run.image, run.tiling.grid
    merger = run.segmenter.tile_merger(image, run.plan)
    run = run.for_tiles()

    scheduler.run("merge", functools.partial(_merge_tile, run, merger), len(grid))
    merged_tiles = filter(None, (run.store.get("merge", index) for index in range(len(grid))))
    level = merger.stopping_level(merged_tiles)
    scheduler.run("cut", functools.partial(_cut_tile, run, merger, level), len(grid))
    numbering = _Numbering(run, _stitch(run, merger.min_size))
    numbered_tiles: Iterable[_Numbered] = numbering
    if merger.finishes_on_graph:
        numbered_tiles = _merge_on_graph(run, merger, numbering)

    starts_by_tile = []
    undersized = 0
    for index, (numbers, sums, starts) in enumerate(numbered_tiles):
        run.store.put("number", index, {"numbers": numbers, "sums": sums})
        starts_by_tile.append(int(starts.sum()))
        undersized += int(np.count_nonzero(sums[starts, :1] < (run.plan.settings.min_size or 0)))
    whole = Whole(grid.shape, sum(starts_by_tile), masked=image.mask is not None)
    result = TiledSegmentation(
        run.plan,
        image,
        whole,
        grid,
        is_tiled=True,
        read_tile=functools.partial(_read_tile, run, whole),
        read_labels=functools.partial(_read_labels, run),
        busiest_tile=int(np.argmax(starts_by_tile)),
    )
    return result, counts._replace(labels=whole.labels, undersized=undersized)


def _read_tile(run: Run, whole: Whole, index: int) -> Segmentation:
    """Return one tile of the finished result, without its image."""
    window = run.tiling.grid.window(index)
    numbered = run.store.get("number", index)
    numbers, firsts, ranks = np.unique(numbered["numbers"], return_index=True, return_inverse=True)
    nodes = run.store.array("cut", "nodes", index)
    if nodes is None:  # the tile is all masked
        labels = np.zeros(window.shape, np.int32)
    else:
        labels = look_up(ranks.astype(np.int32), nodes)
    return dataclasses.replace(
        run.segmentation(compose_modes(run, window), labels),
        image=None,
        region_sums=numbered["sums"][firsts] if run.plan.has_regions else None,
        numbers=numbers,
        part_of=whole,
    )


def _read_labels(run: Run, window: Window) -> np.ndarray:
    """Return the finished labels in any window."""
    grid = run.tiling.grid
    read_nodes = functools.partial(run.store.array, "cut", "nodes")
    labels = Mosaic(grid, np.dtype(np.int64), read_nodes)[window]
    for index in grid.touching(window):
        nodes = labels[window.intersect(grid.window(index)).relative_to(window)]
        nodes[:] = run.store.get("number", index)["numbers"][nodes]
    return labels


# Steps 1 and 2: merging and cutting.


class _Seam(NamedTuple):
    """The border between a tile and a neighbour."""

    other: int  # the tile beyond it
    axis: int  # that crosses it
    at: int  # the first row or column of the later tile
    strip: Window  # the pixels on either side that both tiles label


def _merge_tile(run: Run, merger: TileMerger, index: int) -> Arrays:
    """Merge the clusters in a tile and its overlap. A tile that is all masked gives nothing."""
    climbed = run.climbed(index)
    if not climbed:
        return {}
    tile = run.tiling.grid.window(index)
    window = run.tiling.around(index, run.tiling.margins.overlap)
    pixels = Counts(*climbed["counts"].tolist()).pixels
    return merger.merge(compose_clusters(run, window), run.image, window, tile, pixels)


def _cut_tile(run: Run, merger: TileMerger, level: int, index: int) -> Arrays:
    """Return a tile's "nodes", their first pixels, and its labels in the strip of each seam."""
    merged = run.store.get("merge", index)
    if not merged:
        return {}
    tile = run.tiling.grid.window(index)
    window = run.tiling.around(index, run.tiling.margins.overlap)
    labels = merger.cut(merged, level)
    inside = labels[tile.relative_to(window)]
    arrays = {
        f"seam_{seam.other}": labels[seam.strip.relative_to(window)] for seam in _seams(run, index)
    }
    if run.plan.has_connected_labels:
        nodes = connected_pieces(inside)
    else:
        nodes = relabel(inside, np.arange(labels.max() + 1))
        arrays = _strips_as_nodes(arrays, inside, nodes, int(labels.max()))
    if run.plan.has_regions:
        arrays |= _measure_nodes(run, merger, tile, nodes)
    firsts = first_pixels(nodes)
    return arrays | {"nodes": narrowed(nodes, len(firsts) + 1), "firsts": firsts}


def _seams(run: Run, index: int) -> list[_Seam]:
    """Return a tile's seams with its neighbours along each axis."""
    grid, overlap = run.tiling.grid, run.tiling.margins.overlap
    tile = grid.window(index)
    if run.plan.has_connected_labels:
        # The outer half of an overlap is where a tile's regions feel its edge.
        widths, extent = overlap // 2, tile
    else:
        widths, extent = overlap, run.tiling.around(index, overlap)
    seams = []
    for axis in range(len(grid.shape)):
        step = math.prod(grid.counts[axis + 1 :])
        for other, at in ((index - step, tile[axis].start), (index + step, tile[axis].stop)):
            if 0 < at < grid.shape[axis]:
                strip = list(extent)
                strip[axis] = slice(max(at - widths[axis], 0), at + widths[axis])
                seams.append(_Seam(other, axis, at, Window.of(grid.shape, strip)))
    return seams


def _strips_as_nodes(
    strips: dict[str, np.ndarray], inside: np.ndarray, nodes: np.ndarray, clusters: int
) -> dict[str, np.ndarray]:
    """Renumber the clusters in a tile's strips as its nodes.

    Of the clusters that lie outside the tile, only those along two seams get a number, since they
    link two neighbours at a corner.
    """
    seam_counts = np.zeros(clusters + 1, np.int32)
    for strip in strips.values():
        seam_counts[strip] += 1
    table = np.where(seam_counts > 1, np.arange(clusters + 1) + nodes.max(), 0).astype(np.int32)
    table[inside] = nodes
    table[0] = 0
    return {name: table[strip] for name, strip in strips.items()}


def _measure_nodes(
    run: Run, merger: TileMerger, tile: Window, nodes: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the nodes' areas and colours as "sums", and what further merging needs of them."""
    image = run.image.part(tile)
    arrays = {"sums": level_sums(nodes, image.with_norm(run.display.norm))}
    if not (merger.min_size or merger.finishes_on_graph):
        return arrays
    touching = nodes.ravel()[contacts(nodes)]  # the two nodes at each pixel of a border
    if merger.min_size:
        is_small = arrays["sums"][:, 0] < merger.min_size
        of_small = touching[is_small[touching].any(axis=1)]
        arrays["small_borders"] = np.column_stack(count_pairs(*of_small.T))
    if merger.finishes_on_graph:
        border_of_contact, sides = number_borders(touching)
        arrays["borders"] = np.column_stack([sides, np.bincount(border_of_contact)])
        arrays["node_sums"] = merger.node_sums(nodes, image, tile)
    return arrays


# Step 3: stitching.


class _Stitches(NamedTuple):
    """The nodes along all the seams. The other arrays name them by their position in `ids`."""

    ids: np.ndarray  # ascending
    leaders: np.ndarray  # for each node, the one joined to it that starts first in reading order
    sums: np.ndarray  # at each leader, the sums of all that is joined to it
    borders: np.ndarray  # (n, 3): two nodes that touch across a seam, and their border's length


def _nodes_of_tile(ids: np.ndarray, index: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions in `ids`, and the labels, of those among a tile's `count` nodes."""
    base = index << _TILE_SHIFT
    positions = np.arange(*np.searchsorted(ids, [base, base + count + 1]))
    return positions, ids[positions] - base


def _stitch(run: Run, min_size: int | None) -> _Stitches:
    """Join the nodes along all the seams, and then any that are under `min_size`."""
    links = [np.empty((0, 2), np.int64)]
    seam_borders = [np.empty((0, 3), np.int64)]
    inner_borders = []  # within a tile, of the nodes that its edge may have cut short
    for index in range(len(run.tiling.grid)):
        ours = run.store.get("cut", index)
        if not ours:
            continue
        if min_size:
            inner_borders.append(ours["small_borders"] + _id_offsets(index, index))
        for seam in _seams(run, index):
            if seam.other < index or not (theirs := run.store.get("cut", seam.other)):
                continue
            offsets = _id_offsets(index, seam.other)
            strips = ours[f"seam_{seam.other}"], theirs[f"seam_{index}"]
            if run.plan.has_connected_labels:
                pairs, touching = _match_regions(seam, strips, ours["nodes"], theirs["nodes"])
                seam_borders.append(touching + offsets)
            else:
                pairs = count_pairs(*strips)[0]
            links.append(pairs + offsets[:2])

    linked = np.concatenate(links)
    borders = np.concatenate(seam_borders + inner_borders)
    ids = np.unique(np.concatenate([linked, borders[:, :2]]))
    borders[:, :2] = np.searchsorted(ids, borders[:, :2])
    firsts, sums = _look_up_nodes(run, ids)
    groups = unite(len(ids), np.searchsorted(ids, linked))
    if min_size:
        groups = _absorb_small(groups, sums[:, 0], borders, min_size)

    order = np.lexsort([firsts, groups])
    leaders = order[np.searchsorted(groups[order], groups)]
    pooled = np.zeros_like(sums)
    np.add.at(pooled, leaders, sums)
    return _Stitches(ids, leaders, pooled, borders[: sum(map(len, seam_borders))])


def _id_offsets(first_tile: int, second_tile: int) -> np.ndarray:
    """Return what turns a row of two tiles' nodes and a length into two ids and that length."""
    return np.array([first_tile, second_tile, 0]) << _TILE_SHIFT


def _match_regions(
    seam: _Seam, strips: tuple[np.ndarray, np.ndarray], ours: np.ndarray, theirs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of two tiles' nodes that are one; and all that touch, with the length."""
    pairs, shared = count_pairs(*strips)
    our_areas, their_areas = (np.bincount(labels, shared)[labels] for labels in pairs.T)
    matched = pairs[2 * shared > np.minimum(our_areas, their_areas)]

    # Look at the two pixels that face each other, at each place along the seam.
    at = seam.at - seam.strip[seam.axis].start
    before = strips[0].take(at - 1, seam.axis).astype(np.int64)
    after = strips[1].take(at, seam.axis)
    is_matched = np.isin(before << 32 | after, matched[:, 0] << 32 | matched[:, 1])
    our_edge, their_edge = ours.take(-1, seam.axis), theirs.take(0, seam.axis)
    joined = count_pairs(our_edge[is_matched], their_edge[is_matched])[0]
    return joined, np.column_stack(count_pairs(our_edge, their_edge))


def _look_up_nodes(run: Run, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where in the image each of these nodes starts, and its sums if it is a region's."""
    grid = run.tiling.grid
    firsts = np.full(len(ids), _NOWHERE)
    sums = np.zeros((len(ids), 1 + len(run.image.bands) if run.plan.has_regions else 0))
    for index in range(len(grid)):
        if cut := run.store.get("cut", index):
            tile = grid.window(index)
            positions, nodes = _nodes_of_tile(ids, index, len(cut["firsts"]))
            places = np.unravel_index(cut["firsts"][nodes - 1], tile.shape) + tile.corner[:, None]
            firsts[positions] = np.ravel_multi_index(tuple(places), grid.shape)
            if run.plan.has_regions:
                sums[positions] = cut["sums"][nodes]
    return firsts, sums


def _absorb_small(
    groups: np.ndarray, areas: np.ndarray, borders: np.ndarray, min_size: int
) -> np.ndarray:
    """Join each group that a seam has left too small to the neighbour with the longest border."""
    longest_first = borders[np.argsort(-borders[:, 2], stable=True), :2]
    both_ways = np.stack([longest_first, longest_first[:, ::-1]], axis=1).reshape(-1, 2)
    while True:
        pairs = groups[both_ways]
        is_small = np.bincount(groups, areas, len(groups)) < min_size
        pairs = pairs[is_small[pairs[:, 0]] & (pairs[:, 0] != pairs[:, 1])]
        if not len(pairs):
            return groups
        first_of_each = np.unique(pairs[:, 0], return_index=True)[1]
        groups = unite(len(groups), pairs[first_of_each])[groups]


# Step 4: numbering.


class _Numbered(NamedTuple):
    """What each of a tile's nodes, from 0, has become."""

    numbers: np.ndarray  # its label in the whole image
    sums: np.ndarray  # of levels, over that whole label; no columns for clusters
    starts: np.ndarray  # whether the label starts with this node


class _Numbering:
    """Numbers the stitched labels in reading order. Iterating gives each tile's `_Numbered`.

    A label's number is one more than the labels that start in the rows above it, in its row in the
    tiles to its left, and before it in its own tile's row.
    """

    def __init__(self, run: Run, stitches: _Stitches) -> None:
        self._store, self._grid = run.store, run.tiling.grid
        self._stitches = stitches

        # How many labels start in each row of each tile.
        counts = np.zeros((*self._grid.shape[:-1], self._grid.across), np.int64)
        for index in range(len(self._grid)):
            _, rows = self._starting_nodes(index)
            of_tile = counts[self._rows_of(index)]
            of_tile.flat = np.bincount(rows, minlength=of_tile.size)
        self.count = int(counts.sum())
        self._first_numbers = 1 + counts.cumsum().reshape(counts.shape) - counts

        self._leader_numbers = np.zeros(len(stitches.ids), np.int64)
        for index in range(len(self._grid)):
            numbers = self._own_numbers(index)
            positions, nodes = _nodes_of_tile(stitches.ids, index, len(numbers) - 1)
            self._leader_numbers[positions] = numbers[nodes]

    def __iter__(self) -> Iterator[_Numbered]:
        for index in range(len(self._grid)):
            numbers = self._own_numbers(index)
            starts = numbers > 0
            sums = np.zeros((len(numbers), self._stitches.sums.shape[1]))
            cut = self._store.get("cut", index)
            if "sums" in cut:
                sums[1:] = cut["sums"][1:]
            positions, nodes = _nodes_of_tile(self._stitches.ids, index, len(numbers) - 1)
            leaders = self._stitches.leaders[positions]
            numbers[nodes] = self._leader_numbers[leaders]
            sums[nodes] = self._stitches.sums[leaders]
            yield _Numbered(numbers, sums, starts)

    def borders_across_seams(self) -> np.ndarray:
        """Return (n, 3): two labels, and the length of a border of theirs along a seam."""
        borders = self._stitches.borders
        labels = self._leader_numbers[self._stitches.leaders[borders[:, :2]]]
        return np.column_stack([labels, borders[:, 2]])

    def _starting_nodes(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each of a tile's nodes from 1 starts a label, and the rows where so."""
        firsts = self._store.get("cut", index).get("firsts", np.empty(0, np.int64))
        positions, nodes = _nodes_of_tile(self._stitches.ids, index, len(firsts))
        starts = np.ones(len(firsts), bool)
        starts[nodes - 1] = self._stitches.leaders[positions] == positions
        return starts, firsts[starts] // self._grid.window(index).shape[-1]

    def _rows_of(self, index: int) -> tuple:
        """Return a tile's place in an array that has a value for each row of each tile."""
        return *self._grid.window(index)[:-1], index % self._grid.across

    def _own_numbers(self, index: int) -> np.ndarray:
        """Return the number of each node from 0 that starts a label, and 0 for the others."""
        starts, rows = self._starting_nodes(index)
        first_numbers = self._first_numbers[self._rows_of(index)].ravel()
        place_in_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
        numbers = np.zeros(len(starts) + 1, np.int64)
        numbers[1:][starts] = first_numbers[rows] + place_in_row
        return numbers


# Step 5: merging on one graph.


def _merge_on_graph(run: Run, merger: TileMerger, numbering: _Numbering) -> Iterator[_Numbered]:
    """Merge the numbered labels further, and yield each tile's nodes with their new numbers."""
    region_of_label, label_sums = _merge_labels(run, merger, numbering)
    region_sums = pool_rows(label_sums, region_of_label)
    starts_region = np.diff(np.maximum.accumulate(region_of_label), prepend=0) > 0
    for labels, _, starts in numbering:
        regions = region_of_label[labels].astype(np.int64)
        yield _Numbered(regions, region_sums[regions], starts & starts_region[labels])


def _merge_labels(
    run: Run, merger: TileMerger, numbering: _Numbering
) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's region after merging, and each label's sums of displayed levels."""
    label_sums = np.zeros((numbering.count + 1, 1 + len(run.image.bands)))
    merging_sums = None  # as many columns as the merger makes
    parts = [numbering.borders_across_seams()]
    for index, (labels, sums, _) in enumerate(numbering):
        if cut := run.store.get("cut", index):
            if merging_sums is None:
                merging_sums = np.zeros((len(label_sums), cut["node_sums"].shape[1]))
            np.add.at(merging_sums, labels[1:], cut["node_sums"][1:])
            label_sums[labels] = sums
            parts.append(np.column_stack([labels[cut["borders"][:, :2]], cut["borders"][:, 2]]))
    assert merging_sums is not None
    borders = np.concatenate(parts, dtype=np.int32)
    return merger.merge_nodes(merging_sums, borders[borders[:, 0] != borders[:, 1]]), label_sums
