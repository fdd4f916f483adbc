"""Mean shift in one tile."""

import numpy as np

from msseg.method.solving import Listener
from msseg.options.scales import range_scale
from msseg.picture.windows import Window
from msseg.pipeline.doubts import count_pixels
from msseg.pipeline.memory import stride_for
from msseg.pipeline.modemap import ModeMap, in_range_units
from msseg.pipeline.parts import map_as_arrays, without_clusters
from msseg.pipeline.recipe import find_modes
from msseg.pipeline.tiles.job import Job
from msseg.regions.labels import first_places, look_up, relabel
from msseg.runtime.shelf import Arrays
from msseg.runtime.threads import Threads


def climb_tile(job: Job, index: int) -> Arrays:
    """Return the modes and clusters within the tile's reach; nothing if the tile is all masked."""
    layout, settings = job.layout, job.recipe.plan.settings
    tile, zone, window = (layout.around(index, by) for by in (0, layout.reach, layout.margin))
    mask = job.picture.mask
    if mask is not None and not mask[tile].any():
        return {}
    recipe = job.recipe.within(window)
    stride = stride_for(settings, *layout.grid.shape, layout.grid.cell[0] ** 2)
    modemap = find_modes(recipe, stride, Threads(), Listener())
    modemap = modemap._replace(rows=modemap.rows[zone.within(window)])
    modemap.modes[:, :2] += np.array([window.columns.start, window.rows.start], np.float32)
    clusters = relabel(modemap.rows, modemap.clusters)
    starts = np.divmod(first_places(clusters), zone.shape[1])
    own = holds(tile.within(zone), *starts).sum(), *count_pixels(modemap, tile.within(zone))
    x, y = np.rint(modemap.modes[:, :2]).T
    arrays = {
        "clusters": clusters,
        "claimed": look_up(holds(tile, y, x), modemap.rows),
        "counts": np.array([clusters.max(), *own]),  # then its own clusters, and `count_pixels`
    }
    arrays |= _shared_modes(job, index, modemap)
    if settings.mean_size:
        modemap = _bandwidths_only(modemap, len(recipe.plan.features))
    else:
        scale = range_scale(settings, len(job.picture.bands))
        modemap = in_range_units(modemap, recipe.pixels, scale)
    return arrays | map_as_arrays(modemap)


def holds(window: Window, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    down, across = window
    within_rows = (rows >= down.start) & (rows < down.stop)
    return within_rows & (columns >= across.start) & (columns < across.stop)


def _shared_modes(job: Job, index: int, modemap: ModeMap) -> dict[str, np.ndarray]:
    """Return the modes of the pixels that each other tile reaches as well."""
    layout = job.layout
    zone = layout.around(index, layout.reach)
    return {
        f"shared_{other}": modemap.modes[
            modemap.rows[zone.meet(layout.around(other, layout.reach)).within(zone)]
        ]
        for other in layout.grid.touching(layout.around(index, 2 * layout.reach))
        if other != index
    }


def _bandwidths_only(modemap: ModeMap, features: int) -> ModeMap:
    """The modes under segments would take more room than the picture, and tell little."""
    both = np.hstack([modemap.bandwidths, modemap.confidence])
    table, places = both[1:2], np.zeros(len(both) - 1, int)
    if (both[1:] != table).any():
        table, places = np.unique(both[1:], axis=0, return_inverse=True)
    rows = look_up(np.concatenate([[0], 1 + places.ravel()], dtype=np.int32), modemap.rows)
    widths, confidence = np.hsplit(np.concatenate([both[:1], table]), modemap.bandwidths.shape[1:])
    # Bands that were reduced to components share the last one's bandwidths.
    columns = np.minimum(np.arange(features), widths.shape[1] - 1)
    return without_clusters(rows, widths[:, :0], widths[:, columns], confidence)
