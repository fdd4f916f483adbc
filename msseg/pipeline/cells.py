"""The last step of a run with `--cells`: grow the finished objects to their cells, tile by tile."""

import dataclasses
import functools
import math

import numpy as np

from msseg.image.calibration import slice_depth
from msseg.image.samples import InputImage
from msseg.image.windows import Mosaic, Window
from msseg.labels.maps import compact_labels
from msseg.labels.segmentation import Segmentation
from msseg.labels.tiled import TiledSegmentation
from msseg.options.norms import cell_band
from msseg.options.plan import growth_in_pixels
from msseg.runtime.indexing import narrowed
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.tile_store import Arrays
from msseg.segmenters.objects.cells import Field, Stain, grow_cells, limit_cells, measure_stain

# The most that is looked at, to tell what the band shows.
_SAMPLE = {None: (1024, 1024), "t": (1, 1024, 1024), "z": (48, 320, 320)}
_MARGIN = 1.5  # of a tile, in a cell's reach


def with_cells(result: TiledSegmentation, scheduler: Scheduler) -> TiledSegmentation:
    """Return a result whose objects have their cells. A tiled one keeps those in the store."""
    image = result.image
    assert image is not None
    band = cell_band(image, result.plan.settings)
    stain = None
    if result.whole.labels:
        noise = band.statistics().spreads[0].noise / 2 / band.norm.widths()[0]
        stain = measure_stain(_field(result, band, _sample_window(result))[0], noise)
    if result.whole.labels and stain is None:
        notice = (
            f"band {result.plan.settings.cells} shows neither membranes nor cytoplasm around the"
            " objects, so their cells are no larger; check --cells and --bands"
        )
        result = dataclasses.replace(result, notices=(*result.notices, notice))

    bare = dataclasses.replace(result, image=image.without_statistics())
    grow = functools.partial(_grow_tile, bare, band.without_statistics(), stain)
    scheduler.run("cells", grow, len(result.grid))
    fetch = functools.partial(scheduler.store.array, "cells", "cells")
    read_cells = Mosaic(result.grid, np.dtype(np.int64), fetch).__getitem__
    bare = dataclasses.replace(bare, read_cells=read_cells)
    read_tile = functools.partial(_tile_with_cells, bare)
    return dataclasses.replace(result, read_tile=read_tile, read_cells=read_cells)


def _tile_with_cells(result: TiledSegmentation, index: int) -> Segmentation:
    assert result.read_cells is not None
    cells = result.read_cells(result.grid.window(index))
    return dataclasses.replace(result.read_tile(index), grown=cells)


def _sample_window(result: TiledSegmentation) -> Window:
    """Return a window around some object, in the part of the image that has the most."""
    tile = result.grid.window(result.busiest_tile)
    foreground = np.flatnonzero(result.read_labels(tile))
    place = tile.corner + np.unravel_index(foreground[len(foreground) // 2], tile.shape)
    pixel = Window.of(result.grid.shape, [slice(at, at + 1) for at in place.tolist()])
    return pixel.centred(_SAMPLE[result.plan.settings.along], result.grid.shape)


def _field(result: TiledSegmentation, band: InputImage, window: Window) -> tuple[Field, np.ndarray]:
    """Return a window, or its only frame, and the number in the whole of each of its labels."""
    settings, part = result.plan.settings, band.part(window)
    labels, numbers = compact_labels(result.read_labels(window))
    values = part.levels()[..., 0] / 255
    # What stains nuclei dark stains their cells dark too. In one band, they are holes in them.
    if settings.objects == "dark" and settings.bands != [settings.cells]:
        values = 1 - values
    used = np.ones(part.shape, bool) if part.mask is None else part.mask
    maps = labels, np.nan_to_num(values), used
    if settings.along == "t":
        maps = maps[0][0], maps[1][0], maps[2][0]
    return Field(*maps, slice_depth(band.pixel_size)), numbers


def _grow_tile(
    result: TiledSegmentation, band: InputImage, stain: Stain | None, index: int
) -> Arrays:
    settings, shape, tile = result.plan.settings, result.grid.shape, result.grid.window(index)
    if stain is None:
        return {"cells": result.read_labels(tile)}
    axes = 3 if settings.along == "z" else 2
    limits = growth_in_pixels(settings, band.pixel_size, band.georeference, shape)[-axes:]
    reach = max([stain.reach(axes), *limits[-2:]])
    z_margin = _MARGIN * reach / slice_depth(band.pixel_size) if axes == 3 else 0
    margins = [math.ceil(each) for each in (z_margin, _MARGIN * reach, _MARGIN * reach)]

    parts = [tile]
    if settings.along == "t":
        parts = [
            Window([slice(t, t + 1, 1), *tile[1:]]) for t in range(tile[0].start, tile[0].stop)
        ]
    grown = np.zeros(tile.shape, np.int64)
    for part in parts:
        window = part.grown(np.array(margins[-len(shape) :]), shape)
        field, numbers = _field(result, band, window)
        if len(numbers) > 1:
            cells = grow_cells(field, stain, reach)
            cells = limit_cells(cells, field.nuclei, limits) if limits else cells
            inside = cells.reshape(window.shape)[part.relative_to(window)]
            grown[part.relative_to(tile)] = numbers[inside]
    return {"cells": narrowed(grown, result.whole.labels + 1)}
