"""Read a large picture in parts: thinned, or to a shelf from which any window is had cheaply.

A strip of a TIFF spans every tile of its row, and a tile is needed several times. So each part of
the file is decoded once, and kept as it is in memory.
"""

import functools
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msseg.picture.bands import Layers
from msseg.picture.georeference import Georeference
from msseg.picture.samples import (
    Picture,
    both,
    check_mask_fits,
    in_use,
    picture_from_layers,
    surveyed,
)
from msseg.picture.windows import Grid, Mosaic, Window
from msseg.reading.failures import explained
from msseg.reading.layering import Choice
from msseg.reading.pictures import Wishes, first_file, placed, read_layers, read_mask
from msseg.reading.raster import Raster, Request, WholeOnly
from msseg.runtime.shelf import Arrays, Shelf
from msseg.runtime.workshop import Workshop

_PART_SAMPLES = 1 << 24
_WIDEST_PART = 1 << 14  # pixels, unless a block is wider
_CORNER = Window.of((1, 1))

# Hears the size of what is to be shelved: height, width, bands, and bytes a pixel.
RoomCheck = Callable[[int, int, int, int], None]


def stream_picture(
    source: Any, mask: Any, wishes: Wishes, workshop: Workshop, check_room: RoomCheck
) -> Picture:
    """Read by window. Raises WholeOnly, before any work, if the source does not allow that."""
    if not _is_file(first_file(source)):
        raise WholeOnly
    request = Request(wishes.frame, window=_CORNER)
    (layers, chosen, _), rasters = read_layers(source, request, wishes.bands, wishes.nodata)
    grid = _parts(rasters, len(layers.bands))
    check_room(*grid.shape, len(layers.bands), layers.samples.nbytes)
    with explained(first_file(source)):
        kept, place = (None, None) if mask is None else _stream_mask(mask, grid, workshop)
    workshop.run("read", functools.partial(_read_part, source, wishes, kept, grid), len(grid))
    with explained(first_file(source)):
        picture = _shelved(layers, chosen, grid, workshop.shelf)
        return placed(picture, rasters, place, request.notices + _notices(grid, workshop.shelf))


def read_thinned(source: Any, wishes: Wishes, window: Window) -> Picture:
    """Read the pixels of a window with a step, part by part. Raises WholeOnly if that cannot be."""

    def read(part: Window) -> tuple[Choice, list[Raster]]:
        return read_layers(source, Request(wishes.frame, window=part), wishes.bands, wishes.nodata)

    (layers, chosen, _), rasters = read(_CORNER)
    grid, kept = _parts(rasters, len(layers.bands)), np.ones(window.shape, bool)
    samples = np.empty((*window.shape, len(layers.bands)), layers.samples.dtype)
    for part in map(grid.window, grid.touching(window)):
        (found, _, used), shared = read(part)[0], window.meet(part)
        samples[shared.within(window)] = found.samples[shared.within(part)]
        kept[shared.within(window)] = True if used is None else used[shared.within(part)]
    return picture_from_layers(layers._replace(samples=samples), chosen, kept)


def shelve_picture(picture: Picture, shelf: Shelf, check_room: RoomCheck) -> Picture:
    """Return the same picture, which then needs no memory."""
    layers, (height, width, bands) = picture.layers, picture.layers.samples.shape
    check_room(height, width, bands, bands * layers.samples.itemsize)
    grid = Grid((height, width), (max(_PART_SAMPLES // (width * bands), 1), width))
    for index in range(len(grid)):
        part = picture.crop(grid.window(index))
        shelf.put("read", index, _as_arrays(part.layers, part.chosen, part.mask, []))
    shelved = _shelved(layers, picture.chosen, grid, shelf)
    return replace(
        shelved,
        georeference=picture.georeference,
        pixel_size=picture.pixel_size,
        notices=picture.notices,
    )


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _parts(rasters: list[Raster], bands: int) -> Grid:
    """Return a grid of whole blocks, in parts of a size that is worth a task."""
    grids = [raster.blocks for raster in rasters if raster.blocks]
    rows, columns = np.max([grid.cell for grid in grids], axis=0).tolist()
    pixels = _PART_SAMPLES // bands
    columns *= max(min(_WIDEST_PART, pixels // rows) // columns, 1)
    rows *= max(pixels // min(columns, grids[0].shape[1]) // rows, 1)
    return Grid(grids[0].shape, (rows, columns))


def _stream_mask(
    mask: Any, of_picture: Grid, workshop: Workshop
) -> tuple[Mosaic, Georeference | None]:
    try:
        if not _is_file(mask):
            raise WholeOnly
        raster = read_mask(mask, _CORNER)[1]
        check_mask_fits(raster.extent, of_picture.shape)
        grid = _parts([raster], raster.samples.shape[2])
        workshop.run("mask", functools.partial(_read_mask_part, mask, grid), len(grid))
    except WholeOnly:
        kept, raster = read_mask(mask)
        check_mask_fits(kept.shape, of_picture.shape)
        grid = Grid(of_picture.shape, of_picture.shape)
        workshop.shelf.put("mask", 0, {"kept": kept})
    fetch = functools.partial(workshop.shelf.array, "mask", "kept")
    return Mosaic(grid, np.dtype(bool), fetch), raster.georeference


def _read_mask_part(mask: Any, grid: Grid, index: int) -> Arrays:
    kept = read_mask(mask, grid.window(index))[0]
    return {"kept": kept} if kept.any() else {}


def _read_part(source: Any, wishes: Wishes, mask: Mosaic | None, grid: Grid, index: int) -> Arrays:
    request = Request(wishes.frame, window=grid.window(index))
    (layers, chosen, used), _ = read_layers(source, request, wishes.bands, wishes.nodata)
    with explained(first_file(source)):
        used = both(used, None if mask is None else mask[request.window])
        return _as_arrays(layers, chosen, used, request.notices)


def _as_arrays(
    layers: Layers, chosen: Sequence[int], used: np.ndarray | None, notices: list[str]
) -> Arrays:
    _, used, extremes = in_use(layers, chosen, used)
    if extremes is None:
        return {}
    arrays = {"layers": layers.samples, "extremes": np.array(extremes)}
    return arrays | {"notices": np.array(notices, str)} | ({} if used is None else {"used": used})


def _shelved(layers: Layers, chosen: Sequence[int], grid: Grid, shelf: Shelf) -> Picture:
    parts = [shelf.get("read", index) for index in range(len(grid))]
    ends = np.array([part["extremes"] for part in parts if part])
    extremes = (float(ends.min()), float(ends.max())) if len(ends) else None
    used = None
    if any(not part or "used" in part for part in parts):
        used = Mosaic(grid, np.dtype(bool), functools.partial(_used, shelf))
    fetch = functools.partial(shelf.array, "read", "layers")
    mosaic = Mosaic(grid, layers.samples.dtype.newbyteorder("="), fetch)
    every: Any = mosaic.with_bands(range(len(layers.bands)))
    return surveyed(
        mosaic.with_bands(chosen), used, extremes, layers._replace(samples=every), chosen
    )


def _used(shelf: Shelf, index: int) -> np.ndarray | None:
    part = shelf.get("read", index)
    if part and "used" not in part:
        return np.broadcast_to(True, part["layers"].shape[:2])
    return part.get("used")


def _notices(grid: Grid, shelf: Shelf) -> list[str]:
    """Return what was said of at least half of the parts that hold anything."""
    parts = [part for index in range(len(grid)) if (part := shelf.get("read", index))]
    said = Counter(line for part in parts for line in dict.fromkeys(part["notices"].tolist()))
    return [line for line, count in said.items() if 2 * count >= len(parts)]
