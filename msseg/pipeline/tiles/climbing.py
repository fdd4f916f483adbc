"""Mean shift in one tile."""

import numpy as np

from msseg.labels.maps import first_places, look_up, relabel
from msseg.pipeline.modemap import ModeMap, in_range_units
from msseg.pipeline.notices import count_pixels
from msseg.pipeline.parts import map_as_arrays, without_clusters
from msseg.pipeline.run import Run
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays


def climb_tile(run: Run, index: int) -> Arrays:
    """Return the modes and clusters within the tile's reach; nothing if the tile is all masked."""
    layout, mask = run.layout, run.picture.mask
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
    """The modes of a fine partition would take more room than the picture, and tell little."""
    both = np.hstack([modemap.bandwidths, modemap.confidence])
    table, places = both[1:2], np.zeros(len(both) - 1, int)
    if (both[1:] != table).any():
        table, places = np.unique(both[1:], axis=0, return_inverse=True)
    rows = look_up(np.concatenate([[0], 1 + places.ravel()], dtype=np.int32), modemap.rows)
    widths, confidence = np.hsplit(np.concatenate([both[:1], table]), modemap.bandwidths.shape[1:])
    # Bands that were reduced to components share the last one's bandwidths.
    columns = np.minimum(np.arange(features), widths.shape[1] - 1)
    return without_clusters(rows, widths[:, :0], widths[:, columns], confidence)
