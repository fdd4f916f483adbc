"""Merge the clusters in and around each tile, settle where merging stops, and cut there.

A tile's *nodes* are its labels, from 1 in reading order: what is left of a region in the tile, in
one piece, or of a cluster.
"""

import numpy as np

from msseg.labels.maps import first_places, level_sums, relabel
from msseg.labels.pieces import connected_pieces, contacts
from msseg.picture.windows import Window
from msseg.pipeline.run import Run
from msseg.pipeline.tiles.coarsening import describe_nodes
from msseg.pipeline.tiles.composing import compose_clusters
from msseg.pipeline.tiles.stitching import seams_of
from msseg.runtime.indexing import count_pairs, narrowed
from msseg.runtime.tile_store import Arrays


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
    picture = run.picture.part(tile)
    arrays = {"sums": level_sums(nodes, picture.on(run.display.norm))}
    if run.grouping.tile_min_size:
        small, sides = (
            arrays["sums"][:, 0] < run.grouping.tile_min_size,
            nodes.ravel()[contacts(nodes)],
        )
        arrays["stubs"] = np.column_stack(count_pairs(*sides[small[sides].any(axis=1)].T))
    return arrays | (describe_nodes(run, nodes, picture) if run.grouping.finishes_on_graph else {})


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
