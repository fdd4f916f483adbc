"""Read a large image in parts: thinned, or into a store from which any window is had cheaply.

A strip of a TIFF spans every tile of its row, and a tile is needed several times. So each part of
the file is decoded once, and kept as it is in memory.
"""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msseg.image.bands import Layers
from msseg.image.samples import InputImage, both, image_from_layers, in_use, measured_image
from msseg.image.windows import Grid, Mosaic, Window
from msseg.readers.failures import explained
from msseg.readers.masks import IDLE_MASK, Mask, open_mask
from msseg.readers.resampling import CORNER
from msseg.readers.source import Part, Source
from msseg.readers.stacks import Stack
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.tile_store import Arrays, TileStore

_PART_SAMPLES = 1 << 24
_WIDEST_PART = 1 << 14  # pixels, unless a block is wider
_MASK_BANDS = 2  # as a mask's parts are sized

RoomCheck = Callable[[int], None]  # hears the bytes a pixel that are about to be stored


def store_image(image: InputImage, store: TileStore, check_room: RoomCheck) -> InputImage:
    """Return the same image, which then needs no memory."""
    layers, (_, width, bands) = image.layers, image.layers.samples.shape
    check_room(bands * layers.samples.itemsize)
    grid = Grid(image.shape, (max(_PART_SAMPLES // (width * bands), 1), width))
    for index in range(len(grid)):
        if not store.holds("read", index):
            rows = image.crop(grid.window(index))
            store.put("read", index, _as_arrays(rows.layers, rows.chosen, rows.mask, []))
    stored = _stored(layers, image.chosen, grid, store)
    stored = replace(stored, georeference=image.georeference, pixel_size=image.pixel_size)
    return replace(stored, notices=image.notices)


def stream_image(source: Source, scheduler: Scheduler, check_room: RoomCheck) -> InputImage:
    """Read a source that has windows into the scheduler's store."""
    store = scheduler.store
    corner = source.read_part(CORNER)
    grid = _parts([raster.blocks for raster in corner.rasters], len(corner.layers.bands))
    check_room(corner.layers.samples.nbytes)
    with explained(source.files[0]):
        kept = _stream_mask(source, corner, scheduler)
    read = functools.partial(_read_part, source._replace(mask=None), kept, grid)
    scheduler.run("read", read, len(grid))
    corner.notices.extend(_notices(grid, store))
    if kept is not None and all(kept[kept.grid.window(n)].all() for n in range(len(kept.grid))):
        corner.notices.append(IDLE_MASK)
    with explained(source.files[0]):
        return source.placed(_stored(corner.layers, corner.chosen, grid, store), corner)


def stream_stack(stack: Stack, scheduler: Scheduler, check_room: RoomCheck) -> InputImage:
    """The same for a volume or a film, in runs of whole slices."""
    first = stack.read_part(Window(np.s_[:1, :, :]))
    plane = first.layers.samples[0]
    check_room(plane[0, 0].nbytes)
    shape = len(stack.slices.planes), *plane.shape[:2]
    grid = Grid(shape, (max(_PART_SAMPLES // plane.size, 1), *shape[1:]))
    scheduler.run("read", functools.partial(_read_part, stack, None, grid), len(grid))
    first.notices.extend(_notices(grid, scheduler.store))
    with explained(stack.files[0]):
        return stack.placed(_stored(first.layers, first.chosen, grid, scheduler.store), first)


def store_samples(
    image: InputImage, make: Callable[[Window], np.ndarray], scheduler: Scheduler
) -> Mosaic:
    """Keep other values for the bands in use of an image that is streamed."""
    own: Any = image.samples
    scheduler.run("samples", functools.partial(_make_part, make, own.grid), len(own.grid))
    fetch = functools.partial(scheduler.store.array, "samples", "values")
    return Mosaic(own.grid, own.dtype, fetch).with_bands(range(len(image.chosen)))


def _make_part(make: Callable[[Window], np.ndarray], grid: Grid, index: int) -> Arrays:
    return {"values": make(grid.window(index))}


def read_thinned(source: Source, window: Window) -> InputImage:
    """Read the pixels of a window with a step, part by part. The source must have windows."""
    layers, chosen, _, rasters, _ = source.read_part(CORNER)
    grid = _parts([raster.blocks for raster in rasters], len(layers.bands))
    kept = np.ones(window.shape, bool)
    samples = np.empty((*window.shape, len(layers.bands)), layers.samples.dtype)
    for box in map(grid.window, grid.touching(window)):
        part, shared = source.read_part(box), window.meet(box)
        samples[shared.within(window)] = part.layers.samples[shared.within(box)]
        kept[shared.within(window)] = True if part.used is None else part.used[shared.within(box)]
    return image_from_layers(layers._replace(samples=samples), chosen, kept)


def _parts(blocks: Sequence[Grid | None], bands: int) -> Grid:
    """Return a grid of whole blocks, in parts of a size that is worth a task."""
    grids = [grid for grid in blocks if grid]
    rows, columns = np.max([grid.cell for grid in grids], axis=0).tolist()
    pixels = _PART_SAMPLES // bands
    columns *= max(min(_WIDEST_PART, pixels // rows) // columns, 1)
    rows *= max(pixels // min(columns, grids[0].shape[1]) // rows, 1)
    return Grid(grids[0].shape, (rows, columns))


def _stream_mask(source: Source, corner: Part, scheduler: Scheduler) -> Mosaic | None:
    if source.mask is None:
        return None
    mask = open_mask(source.mask, onto := corner.footprint, by_window=True)
    corner.notices.extend(mask.notices)
    if mask.blocks:
        grid = _parts([mask.blocks], _MASK_BANDS)
        scheduler.run("mask", functools.partial(_read_mask_part, mask, grid), len(grid))
    else:
        grid = Grid(onto.shape, onto.shape)
        scheduler.store.put("mask", 0, {"kept": mask.whole(onto)})
    return Mosaic(grid, np.dtype(bool), functools.partial(scheduler.store.array, "mask", "kept"))


def _read_mask_part(mask: Mask, grid: Grid, index: int) -> Arrays:
    kept = mask.read(grid.window(index))
    return {"kept": kept} if kept.any() else {}


def _read_part(source: Source | Stack, mask: Mosaic | None, grid: Grid, index: int) -> Arrays:
    layers, chosen, used, _, notices = source.read_part(window := grid.window(index))
    with explained(source.files[0]):
        used = both(used, None if mask is None else mask[window])
        return _as_arrays(layers, chosen, used, notices)


def _as_arrays(
    layers: Layers, chosen: Sequence[int], used: np.ndarray | None, notices: list[str]
) -> Arrays:
    _, used, extremes = in_use(layers, chosen, used)
    if extremes is None:
        return {}
    arrays = {"layers": layers.samples, "extremes": np.array(extremes)}
    return arrays | {"notices": np.array(notices, str)} | ({} if used is None else {"used": used})


def _stored(layers: Layers, chosen: Sequence[int], grid: Grid, store: TileStore) -> InputImage:
    parts = [store.get("read", index) for index in range(len(grid))]
    ends = np.array([part["extremes"] for part in parts if part])
    extremes = (float(ends.min()), float(ends.max())) if len(ends) else None
    used = None
    if any(not part or "used" in part for part in parts):
        used = Mosaic(grid, np.dtype(bool), functools.partial(_used, store))
    fetch = functools.partial(store.array, "read", "layers")
    mosaic = Mosaic(grid, layers.samples.dtype.newbyteorder("="), fetch)
    every: Any = mosaic.with_bands(range(len(layers.bands)))
    return measured_image(
        mosaic.with_bands(chosen), used, extremes, layers._replace(samples=every), chosen
    )


def _used(store: TileStore, index: int) -> np.ndarray | None:
    part = store.get("read", index)
    if part and "used" not in part:
        return np.broadcast_to(True, part["layers"].shape[:2])
    return part.get("used")


def _notices(grid: Grid, store: TileStore) -> list[str]:
    """Return what was said of at least half of the parts that hold anything."""
    parts = [part for index in range(len(grid)) if (part := store.get("read", index))]
    said = Counter(line for part in parts for line in dict.fromkeys(part["notices"].tolist()))
    return [line for line, count in said.items() if 2 * count >= len(parts)]
