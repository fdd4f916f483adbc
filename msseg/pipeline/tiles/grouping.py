"""Merge the clusters in and around each tile, settle where merging stops, and cut there.

A tile's *nodes* are its labels, from 1 in reading order: what is left of a region in the tile, in
one piece, or of a cluster.
"""

import numpy as np

from msseg.picture.windows import Window
from msseg.pipeline.tiles.climbing import holds
from msseg.pipeline.tiles.coarsening import describe_nodes, is_unfinished
from msseg.pipeline.tiles.composing import compose_clusters
from msseg.pipeline.tiles.job import Job
from msseg.pipeline.tiles.stitching import seams_of
from msseg.regions.hierarchy import merged
from msseg.regions.labels import first_places, level_sums, look_up, relabel
from msseg.regions.pieces import absorb_small, connected_pieces, contacts
from msseg.regions.segments.building import merge_pieces
from msseg.runtime.indexing import count_pairs, narrowed
from msseg.runtime.shelf import Arrays
from msseg.runtime.threads import Threads


def group_tile(job: Job, index: int) -> Arrays:
    """Return the labels in the tile and its overlap, and for segments the merges to come."""
    if not job.climbed(index):
        return {}
    layout = job.layout
    window = layout.around(index, layout.overlap)
    labels = compose_clusters(job, window)
    if not (layout.mean_size or layout.min_size):
        return {"labels": labels}
    picture = job.picture.part(window).on(job.judged)
    if job.spectra is None or layout.mean_size is None:
        return {"labels": absorb_small(labels, picture, layout.min_size or 1)}
    pieces = connected_pieces(labels)
    areas, merges = merge_pieces(pieces, picture, job.spectra, layout.min_size or 1, Threads())
    # A segment is counted by the tile that holds the piece which names it.
    starts = np.divmod(first_places(pieces), window.shape[1])
    own = np.append(False, holds(layout.grid.window(index).within(window), *starts))
    levels, drops = np.unique(merges.levels[own[merges.pairs[:, 1]]], return_counts=True)
    islands, lasting = merged(len(areas), merges.pairs), own.copy()
    lasting[merges.pairs[:, 1]] = False
    shares = np.bincount(islands, areas)[islands[lasting]] / layout.mean_size
    wanted = job.climbed(index)["counts"][2] / layout.mean_size + (1 - shares).clip(0).sum()
    return {
        "labels": pieces,
        "pairs": merges.pairs,
        "levels": merges.levels,
        "surplus": np.array(own.sum() - wanted),
        "drops": np.array([levels, drops]),
    }


def stopping_level(job: Job) -> int:
    """Return the level of merges that leaves as many segments as are wanted, over all the tiles."""
    surplus, drops = 0.0, np.zeros(1)
    for index in range(len(job.layout.grid)):
        if "drops" in (grouped := job.shelf.get("group", index)):
            surplus += float(grouped["surplus"])
            levels, counts = grouped["drops"]
            drops = np.pad(drops, (0, max(levels.max(initial=0) + 1 - len(drops), 0)))
            drops[levels] += counts
    return int(np.abs(drops.cumsum() - surplus).argmin())


def cut_tile(job: Job, level: int, index: int) -> Arrays:
    """Return the tile's nodes, and along each seam its own labels on both sides."""
    if not (grouped := job.shelf.get("group", index)):
        return {}
    tile, window = job.layout.grid.window(index), job.layout.around(index, job.layout.overlap)
    labels = grouped["labels"]
    if "pairs" in grouped:
        made = np.searchsorted(grouped["levels"], level, "right")
        labels = look_up(merged(labels.max() + 1, grouped["pairs"][:made]), labels)
    inside = labels[tile.within(window)]
    strips = {
        f"seam_{seam.other}": labels[seam.strip.within(window)] for seam in seams_of(job, index)
    }
    if job.is_connected:
        nodes = connected_pieces(inside)
        arrays = _of_regions(job, tile, nodes) | strips
    else:
        nodes = relabel(inside, np.arange(labels.max() + 1))
        arrays = _as_nodes(strips, inside, nodes, int(labels.max()))
    firsts = first_places(nodes)
    return arrays | {"nodes": narrowed(nodes, len(firsts) + 1), "firsts": firsts}


def _of_regions(job: Job, tile: Window, nodes: np.ndarray) -> dict[str, np.ndarray]:
    picture = job.picture.part(tile)
    arrays = {"sums": level_sums(nodes, picture.on(job.recipe.display.scale))}
    if job.layout.min_size:
        small, sides = arrays["sums"][:, 0] < job.layout.min_size, nodes.ravel()[contacts(nodes)]
        arrays["stubs"] = np.column_stack(count_pairs(*sides[small[sides].any(axis=1)].T))
    return arrays | (describe_nodes(job, nodes, picture) if is_unfinished(job) else {})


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
