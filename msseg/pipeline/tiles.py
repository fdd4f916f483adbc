"""Take all the tiles through the steps, and give their result a tile at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from msseg.image.windows import Mosaic, Window
from msseg.labels.maps import connected_pieces, contacts, first_places, level_sums, look_up, relabel
from msseg.labels.segmentation import (
    TABLES,
    ModeMap,
    Patchwork,
    Segmentation,
    Whole,
    assemble,
    in_range_units,
    map_as_arrays,
    metadata_of,
    without_clusters,
)
from msseg.method.solver import smallest_bandwidths
from msseg.pipeline.notices import Tally, count_pixels
from msseg.pipeline.run import Run
from msseg.pipeline.stitching import Numbering, coarsen, describe_nodes, seams_of, stitch
from msseg.runtime.indexing import count_pairs, narrowed, unite
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays


@dataclasses.dataclass(frozen=True)
class Tiled:
    """A result whose pixels are in a store."""

    run: Run
    whole: Whole
    busiest: int  # the tile where most labels start
    notices: tuple[str, ...] = ()
    provenance: dict[str, Any] = dataclasses.field(default_factory=dict)
    seconds: float = 0.0

    def tile(self, index: int) -> Segmentation:
        """Return a tile of the result, without its image."""
        run, window = self.run, self.run.layout.grid.window(index)
        numbered, nodes = run.store.get("number", index), self._nodes(index)
        numbers, firsts, ranks = np.unique(numbered["numbers"], True, True)
        return Segmentation(
            run.plan,
            compose_modes(run, window),
            np.zeros(window.shape, np.int32)
            if nodes is None
            else look_up(ranks.astype("i4"), nodes),
            run.display,
            metadata_of(run.image),
            region_sums=numbered["sums"][firsts] if run.grouping.has_means else None,
            provenance=self.provenance,
            seconds=self.seconds,
            notices=self.notices,
            numbers=numbers,
            part_of=self.whole,
        )

    def window(self, window: Window) -> Segmentation:
        grid = self.run.layout.grid
        return assemble(window, ((grid.window(n), self.tile(n)) for n in grid.touching(window)))

    def labels(self, window: Window) -> np.ndarray:
        grid = self.run.layout.grid
        labels = Mosaic(grid, np.dtype(np.int64), self._nodes)[window]
        for index in grid.touching(window):
            part = labels[window.meet(grid.window(index)).within(window)]
            part[:] = self.run.store.get("number", index)["numbers"][part]
        return labels

    def _nodes(self, index: int) -> np.ndarray | None:
        return self.run.store.array("cut", "nodes", index)


def climb_tiles(run: Run, scheduler: Scheduler) -> Tally:
    count = len(run.layout.grid)
    scheduler.run(run.climb_step, functools.partial(climb_tile, run.light()), count)
    counts = [each["counts"] for each in map(run.climbed, range(count)) if each]
    _, clusters, used, doubtful = np.sum(counts, axis=0).tolist()
    return Tally(clusters, used, 0, doubtful)


def join_tiles(run: Run, scheduler: Scheduler, tally: Tally) -> tuple[Tiled, Tally]:
    light, count = run.light(), len(run.layout.grid)
    scheduler.run("merge", functools.partial(merge_tile, light), count)
    level = run.grouping.stopping_level(run)
    scheduler.run("cut", functools.partial(cut_tile, light, level), count)

    numbering, starting, small = Numbering(run, stitch(run)), [], 0
    tiles = coarsen(run, numbering) if run.grouping.finishes_on_graph else numbering
    for index, (numbers, sums, leads) in enumerate(tiles):
        run.store.put("number", index, {"numbers": numbers, "sums": sums})
        starting.append(int(leads.sum()))
        small += int(np.count_nonzero(sums[leads, :1] < (run.plan.settings.min_size or 0)))
    whole = Whole(run.layout.grid.shape, sum(starting), run.image.mask is not None)
    tally = tally._replace(labels=whole.labels, small=small)
    return Tiled(run, whole, int(np.argmax(starting))), tally


# Mean shift in one tile.


def climb_tile(run: Run, index: int) -> Arrays:
    """Return the modes and clusters within the tile's reach; nothing if the tile is all masked."""
    layout, mask = run.layout, run.image.mask
    tile, zone, window = (layout.around(index, by) for by in (0, layout.reach, layout.margin))
    if mask is not None and not mask[tile].any():
        return {}
    part, axes = run.within(window), len(window)
    modemap = run.grouping.find_modes(part, Threads())
    modemap = modemap._replace(rows=modemap.rows[zone.within(window)])
    modemap.modes[:, :axes] += window.corner[::-1].astype(np.float32)  # x comes first
    clusters = relabel(modemap.rows, modemap.clusters)
    starts = np.unravel_index(first_places(clusters), zone.shape)
    own = tile.within(zone).holds(starts).sum(), *count_pixels(modemap, tile.within(zone))
    arrays = {
        "clusters": clusters,
        "claimed": look_up(tile.holds(np.rint(modemap.modes.T[:axes][::-1])), modemap.rows),
        "counts": np.array([clusters.max(), *own]),  # then its own clusters, and `count_pixels`
    }
    arrays |= _shared_modes(run, index, modemap)
    if run.grouping.keeps_tiled_modes:
        return arrays | map_as_arrays(in_range_units(modemap, part.pixels, run.plan.settings))
    return arrays | map_as_arrays(_bandwidths_only(modemap, len(run.plan.features)))


def _shared_modes(run: Run, index: int, modemap: ModeMap) -> dict[str, np.ndarray]:
    """Return the modes of the pixels that each other tile reaches as well."""
    layout = run.layout
    zone = layout.around(index, layout.reach)
    return {
        f"shared_{other}": modemap.modes[
            modemap.rows[zone.meet(layout.around(other, layout.reach)).within(zone)]
        ]
        for other in layout.grid.touching(layout.around(index, 2 * layout.reach))
        if other != index
    }


def _bandwidths_only(modemap: ModeMap, features: int) -> ModeMap:
    """The modes of a fine partition would take more room than the image, and tell little."""
    both = np.hstack([modemap.bandwidths, modemap.confidence])
    table, places = both[1:2], np.zeros(len(both) - 1, int)
    if (both[1:] != table).any():
        table, places = np.unique(both[1:], axis=0, return_inverse=True)
    rows = look_up(np.concatenate([[0], 1 + places.ravel()], dtype=np.int32), modemap.rows)
    widths, confidence = np.hsplit(np.concatenate([both[:1], table]), modemap.bandwidths.shape[1:])
    # Bands that were reduced to components share the last one's bandwidths.
    columns = np.minimum(np.arange(features), widths.shape[1] - 1)
    return without_clusters(rows, widths[:, :0], widths[:, columns], confidence)


# One map of modes and clusters from the tiles' own, in any window.
#
# Two tiles need not quite agree where they overlap, since the fast engine approximates. So a pixel
# is taken from the tile that its mode lies in: a disagreement then follows a border between modes,
# and not the tiles' straight edge. Two tiles' clusters are one if they bring a pixel to one mode.

_SAME_MODE = 0.5  # smallest bandwidths


class _Share(NamedTuple):
    """What one tile gives to a window."""

    tile: int
    arrays: Arrays
    here: Window  # in the window
    there: Window  # in the tile's arrays
    taken: np.ndarray


def compose_clusters(run: Run, window: Window) -> np.ndarray:
    """Return the clusters in a window, in reading order."""
    shares, clusters = _shares(run, window), np.zeros(window.shape, np.int32)
    starts = np.cumsum([0, *(share.arrays["counts"][0] for share in shares)], dtype=np.int32)
    for (_, arrays, here, there, taken), start in zip(shares, starts, strict=False):
        own = arrays["clusters"][there]
        np.add(own, start, out=clusters[here], where=taken & (own > 0))
    links = [np.empty((0, 2), int)]
    for pair in itertools.combinations(range(len(shares)), 2):
        links += (each + starts[list(pair)] for each in _links(run, *(shares[k] for k in pair)))
    return relabel(clusters, unite(starts[-1] + 1, np.concatenate(links)))


def compose_modes(run: Run, window: Window) -> ModeMap:
    patchwork, plan = Patchwork(window.shape), run.plan
    features, decided = len(plan.features), run.with_confidence * len(plan.selected())
    columns = features * run.grouping.keeps_tiled_modes, features, decided
    blank = [np.full((1, count), np.nan, np.float32) for count in columns]
    nothing = Window.of((0,) * len(window))
    patchwork.add(nothing, np.zeros(nothing.shape, np.int32), blank)
    for _, arrays, here, there, taken in _shares(run, window):
        patchwork.add(here, arrays["rows"][there], [arrays[name] for name in TABLES], taken)
    return without_clusters(patchwork.index, *patchwork.tables())


def _shares(run: Run, window: Window) -> list[_Share]:
    """A pixel goes to the first tile that reaches and claims it, or else the last to reach it."""
    layout = run.layout
    owners, settled = np.full(window.shape, -1, np.int16), np.zeros(window.shape, bool)
    shares: list[tuple[int, Arrays, Window, Window]] = []
    for index in layout.grid.touching(window.grown(layout.reach, layout.grid.shape)):
        if arrays := run.climbed(index):
            zone = layout.around(index, layout.reach)
            here, there = window.meet(zone).within(window), window.meet(zone).within(zone)
            offered = ~settled[here]
            if run.grouping.background is not None:  # no tile claims it: each has its own
                at_home = np.zeros(zone.shape, bool)
                at_home[layout.grid.window(index).within(zone)] = True
                offered &= arrays["claimed"][there] | at_home[there]
            np.copyto(owners[here], len(shares), where=offered)
            settled[here] |= arrays["claimed"][there]
            shares.append((index, arrays, here, there))
    return [_Share(*share, owners[share[2]] == place) for place, share in enumerate(shares)]


def _links(run: Run, one: _Share, other: _Share) -> Iterator[np.ndarray]:
    zones = [run.layout.around(share.tile, run.layout.reach) for share in (one, other)]
    if (shared := zones[0].meet(zones[1])).size:
        gaps = one.arrays[f"shared_{other.tile}"] - other.arrays[f"shared_{one.tile}"]
        gaps /= smallest_bandwidths(run.plan.domains)[: gaps.shape[-1]]
        same = np.einsum("...k,...k->...", gaps, gaps) <= _SAME_MODE**2
        ours, theirs = (
            share.arrays["clusters"][shared.within(zone)][same]
            for share, zone in zip((one, other), zones, strict=True)
        )
        yield count_pairs(ours, theirs)[0]


# Merge the clusters in and around each tile, settle where merging stops, and cut there.
#
# A tile's *nodes* are its labels, from 1 in reading order: what is left of a region in the tile, in
# one piece, or of a cluster.


def merge_tile(run: Run, index: int) -> Arrays:
    if not run.climbed(index):
        return {}
    window = run.layout.around(index, run.layout.overlap)
    return run.grouping.merge_tile(run, index, window, compose_clusters(run, window))


def cut_tile(run: Run, level: int, index: int) -> Arrays:
    """Return the tile's nodes, and along each seam its own labels on both sides."""
    if not (merged := run.store.get("merge", index)):
        return {}
    tile, window = run.layout.grid.window(index), run.layout.around(index, run.layout.overlap)
    labels = run.grouping.cut_tile(merged, level)
    inside = labels[tile.within(window)]
    strips = {
        f"seam_{seam.other}": labels[seam.strip.within(window)] for seam in seams_of(run, index)
    }
    if run.grouping.is_connected:
        nodes, arrays = connected_pieces(inside), strips
    else:
        nodes = relabel(inside, np.arange(labels.max() + 1))
        arrays = _as_nodes(strips, inside, nodes, int(labels.max()))
    if run.grouping.has_means:
        arrays |= _of_regions(run, tile, nodes)
    firsts = first_places(nodes)
    return arrays | {"nodes": narrowed(nodes, len(firsts) + 1), "firsts": firsts}


def _of_regions(run: Run, tile: Window, nodes: np.ndarray) -> dict[str, np.ndarray]:
    image = run.image.part(tile)
    arrays = {"sums": level_sums(nodes, image.on(run.display.norm))}
    if run.grouping.tile_min_size:
        small, sides = (
            arrays["sums"][:, 0] < run.grouping.tile_min_size,
            nodes.ravel()[contacts(nodes)],
        )
        arrays["stubs"] = np.column_stack(count_pairs(*sides[small[sides].any(axis=1)].T))
    return arrays | (describe_nodes(run, nodes, image) if run.grouping.finishes_on_graph else {})


def _as_nodes(
    strips: dict[str, np.ndarray], inside: np.ndarray, nodes: np.ndarray, count: int
) -> dict[str, np.ndarray]:
    """Of the clusters outside the tile, keep those along two seams, which link at a corner."""
    seams = np.zeros(count + 1, np.int32)
    for strip in strips.values():
        seams[strip] += 1
    table = np.where(seams > 1, np.arange(count + 1) + nodes.max(), 0).astype(np.int32)
    table[inside] = nodes
    table[0] = 0
    return {name: table[strip] for name, strip in strips.items()}
