"""Read a large image in parts: downsampled, or into a store that gives any window cheaply.

A strip of a TIFF spans every tile of its row, and a tile is needed several times. So each part of
the file is decoded once, and stored uncompressed.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msseg.image.bands import Layers, count_gaps
from msseg.image.samples import (
    InputImage,
    image_from_layers,
    intersect_masks,
    make_image,
    select_samples,
)
from msseg.image.windows import Grid, Mosaic, Shape, Window
from msseg.readers.failures import as_input_error
from msseg.readers.masks import MASK_KEEPS_ALL, Mask, open_mask
from msseg.readers.resampling import FIRST_PIXEL
from msseg.readers.source import Part, Source
from msseg.readers.stacks import Stack
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.tile_store import Arrays, TileStore

_PART_SAMPLES = 1 << 24  # in all the bands of a part; enough to be worth a task
_MAX_PART_WIDTH = 1 << 14  # pixels, unless one of the file's blocks is wider
_MASK_BANDS = 2  # a mask's parts are sized as if it had this many bands

# Is given the bytes a pixel that are about to be stored, and raises if the disk lacks the room.
RoomCheck = Callable[[int], None]


def store_image(image: InputImage, store: TileStore, check_room: RoomCheck) -> InputImage:
    """Move an image from memory into a store, and return one that reads from there."""
    check_room(_bytes_a_pixel(image.layers))
    grid = grid_of_runs(image.shape, len(image.layers.bands))
    for index in range(len(grid)):
        if not store.holds("read", index):
            rows = image.crop(grid.window(index))
            store.put("read", index, _as_arrays(rows.layers, rows.chosen, rows.mask, []))
    return _stored_image(image.layers, image.chosen, grid, store).described_as(image)


def stream_image(source: Source, scheduler: Scheduler, check_room: RoomCheck) -> InputImage:
    """Read a source that has windows into the scheduler's store."""
    first = source.read_part(FIRST_PIXEL)
    grid = grid_of_parts([raster.blocks for raster in first.rasters], len(first.layers.bands))
    check_room(_bytes_a_pixel(first.layers))
    with as_input_error(source.files[0]):
        mask = _stream_mask(source, first, scheduler)
    read = functools.partial(_read_part, source._replace(mask=None), mask, grid)
    scheduler.run("read", read, len(grid))
    first.notices.extend(_common_notices(grid, scheduler.store))
    if mask is not None and all(mask[mask.grid.window(n)].all() for n in range(len(mask.grid))):
        first.notices.append(MASK_KEEPS_ALL)
    with as_input_error(source.files[0]):
        image = _stored_image(first.layers, first.chosen, grid, scheduler.store)
        return source.with_metadata(image, first)


def stream_stack(stack: Stack, scheduler: Scheduler, check_room: RoomCheck) -> InputImage:
    """Read a volume or a time-lapse into the scheduler's store, in runs of whole slices."""
    first = stack.read_part(Window(np.s_[:1, :, :]))
    check_room(_bytes_a_pixel(first.layers))
    grid = grid_of_runs((len(stack.slices.planes), *first.footprint.shape), len(first.layers.bands))
    scheduler.run("read", functools.partial(_read_part, stack, None, grid), len(grid))
    first.notices.extend(_common_notices(grid, scheduler.store))
    with as_input_error(stack.files[0]):
        image = _stored_image(first.layers, first.chosen, grid, scheduler.store)
        return stack.with_metadata(image, first)


def store_samples(
    image: InputImage, make: Callable[[Window], np.ndarray], scheduler: Scheduler
) -> Mosaic:
    """Store new values for the bands in use of a streamed image. `make` computes a window's."""
    mosaic: Any = image.samples
    scheduler.run("samples", functools.partial(_make_part, make, mosaic.grid), len(mosaic.grid))
    fetch = functools.partial(scheduler.store.array, "samples", "values")
    return Mosaic(mosaic.grid, mosaic.dtype, fetch).with_bands(range(len(image.chosen)))


def read_downsampled(source: Source, window: Window) -> InputImage:
    """Read a downsampled image: a window with a step. The source must have windows."""
    layers, chosen, _, rasters, _ = source.read_part(FIRST_PIXEL)
    grid = grid_of_parts([raster.blocks for raster in rasters], len(layers.bands))
    used = np.ones(window.shape, bool)
    samples = np.empty((*window.shape, len(layers.bands)), layers.samples.dtype)
    for box in map(grid.window, grid.touching(window)):
        part = source.read_part(box)
        overlap = window.intersect(box)
        samples[overlap.relative_to(window)] = part.layers.samples[overlap.relative_to(box)]
        if part.used is not None:
            used[overlap.relative_to(window)] = part.used[overlap.relative_to(box)]
    return image_from_layers(layers._replace(samples=samples), chosen, used)


def _bytes_a_pixel(layers: Layers) -> int:
    copies = 2 if layers.profiles else 1  # as stored, and in sRGB
    return copies * len(layers.bands) * layers.samples.itemsize


def grid_of_runs(shape: Shape, bands: int) -> Grid:
    """Group an image's rows, or a stack's slices, into parts of about `_PART_SAMPLES` samples."""
    return Grid(shape, (max(_PART_SAMPLES // (math.prod(shape[1:]) * bands), 1), *shape[1:]))


def grid_of_parts(blocks: Sequence[Grid | None], bands: int) -> Grid:
    """Group the blocks that files are stored in into parts of about `_PART_SAMPLES` samples."""
    grids = [grid for grid in blocks if grid]
    shape = grids[0].shape
    rows, columns = np.max([grid.cell for grid in grids], axis=0).tolist()
    pixels = _PART_SAMPLES // bands
    columns *= max(min(_MAX_PART_WIDTH, pixels // rows) // columns, 1)
    rows *= max(pixels // min(columns, shape[1]) // rows, 1)
    return Grid(shape, (rows, columns))


def _stream_mask(source: Source, first: Part, scheduler: Scheduler) -> Mosaic | None:
    """Read a source's mask, if it has one, into the store. Notices go to the first part."""
    if source.mask is None:
        return None
    mask = open_mask(source.mask, first.footprint, by_window=True)
    first.notices.extend(mask.notices)
    if mask.blocks:
        grid = grid_of_parts([mask.blocks], _MASK_BANDS)
        scheduler.run("mask", functools.partial(_read_mask_part, mask, grid), len(grid))
    else:
        grid = Grid(first.footprint.shape, first.footprint.shape)
        scheduler.store.put("mask", 0, {"kept": mask.read(grid.window(0))})
    return Mosaic(grid, np.dtype(bool), functools.partial(scheduler.store.array, "mask", "kept"))


def _make_part(make: Callable[[Window], np.ndarray], grid: Grid, index: int) -> Arrays:
    return {"values": make(grid.window(index))}


def _read_mask_part(mask: Mask, grid: Grid, index: int) -> Arrays:
    kept = mask.read(grid.window(index))
    return {"kept": kept} if kept.any() else {}


def _read_part(source: Source | Stack, mask: Mosaic | None, grid: Grid, index: int) -> Arrays:
    window = grid.window(index)
    part = source.read_part(window)
    with as_input_error(source.files[0]):
        used = part.used if mask is None else intersect_masks(part.used, mask[window])
        return _as_arrays(part.layers, part.chosen, used, part.notices)


def _as_arrays(
    layers: Layers, chosen: Sequence[int], used: np.ndarray | None, notices: list[str]
) -> Arrays:
    """Return what is stored of a part: no samples if no pixel is used, and no "used" if all are."""
    samples, used, extremes = select_samples(layers, chosen, used)
    arrays = {"gaps": count_gaps(layers, chosen, used)}
    if extremes is None:
        return arrays
    arrays |= {"layers": layers.samples, "extremes": np.array(extremes)}
    arrays["notices"] = np.array(notices, str)
    if layers.profiles:
        arrays["srgb"] = samples
    if used is not None:
        arrays["used"] = used
    return arrays


def _stored_image(
    layers: Layers, chosen: Sequence[int], grid: Grid, store: TileStore
) -> InputImage:
    """Return the image whose parts are in the store. `layers` are those of any one part."""
    parts = [store.get("read", index) for index in range(len(grid))]
    ranges = np.array([part["extremes"] for part in parts if "layers" in part])
    extremes = (float(ranges.min()), float(ranges.max())) if len(ranges) else None
    used = None
    if any("layers" not in part or "used" in part for part in parts):
        used = Mosaic(grid, np.dtype(bool), functools.partial(_used_pixels, store))
    fetch = functools.partial(store.array, "read", "layers")
    mosaic = Mosaic(grid, layers.samples.dtype.newbyteorder("="), fetch)
    all_bands: Any = mosaic.with_bands(range(len(layers.bands)))
    layers = layers._replace(samples=all_bands)
    samples = mosaic.with_bands(chosen)
    if layers.profiles:
        fetch = functools.partial(store.array, "read", "srgb")
        samples = replace(mosaic, fetch=fetch).with_bands(range(len(chosen)))
    gaps = np.sum([part["gaps"] for part in parts], axis=0)
    return make_image(samples, used, extremes, layers, chosen, gaps)


def _used_pixels(store: TileStore, index: int) -> np.ndarray | None:
    """Return which pixels of a stored part are used, or None if none is."""
    part = store.get("read", index)
    if "layers" in part and "used" not in part:
        return np.broadcast_to(True, part["layers"].shape[:2])
    return part.get("used")


def _common_notices(grid: Grid, store: TileStore) -> list[str]:
    """Return the notices that at least half of the parts with used pixels gave."""
    parts = [store.get("read", index) for index in range(len(grid))]
    parts = [part for part in parts if "layers" in part]
    counts = Counter(line for part in parts for line in dict.fromkeys(part["notices"].tolist()))
    return [line for line, count in counts.items() if 2 * count >= len(parts)]
