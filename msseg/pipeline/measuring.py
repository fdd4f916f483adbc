"""Measure any label map on any image of the same ground, a window at a time."""

import contextlib
import functools
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.bands import Layers
from msseg.image.samples import intersect_masks
from msseg.image.windows import Grid, Window
from msseg.labels.measures import shape_columns
from msseg.labels.segmentation import Metadata
from msseg.limits import affordable, spell_shape
from msseg.options.settings import Settings
from msseg.options.tiling import check_decoding_memory
from msseg.readers.colour_models import true_band_count
from msseg.readers.failures import as_input_error
from msseg.readers.formats import read_header, whole_array
from msseg.readers.label_images import LabelMap, open_label_map
from msseg.readers.layering import choose_layers
from msseg.readers.masks import Mask, open_mask
from msseg.readers.paths import is_path, is_stack
from msseg.readers.resampling import FIRST_PIXEL
from msseg.readers.source import Part
from msseg.readers.stacks import source_for
from msseg.readers.streaming import grid_of_parts, grid_of_runs
from msseg.results import listings
from msseg.results.commit import LABEL_MAPS, holds_no_labels
from msseg.results.drawing import labels_of_colours
from msseg.results.folder import explained_writing
from msseg.results.record import paths_of, read_record, unchanged_input
from msseg.results.tables import Layout
from msseg.runtime.scheduler import Scheduler, on_threads
from msseg.runtime.tile_store import Arrays, DiskTileStore, TileStore

_READING_OPTIONS = ("along", "frame", "bands", "nodata", "pixel_size")
_WINDOW_MEMORY = 2**30  # bytes, at most, to measure one window
# A label's shape is measured in its whole box, so the time grows with the boxes over each pixel.
_MAX_BOXES_A_PIXEL = 1000


class Table(NamedTuple):
    """What `listings.encode_table` and `listings.joined_columns` take, and any notices."""

    layout: Layout
    batches: list[Arrays]
    notices: list[str]


@contextlib.contextmanager
def measured(
    labels: Any, image: Any, within: Any, asked: Settings, cores: int, extras: Sequence[str] = ()
) -> Iterator[Table]:
    """Yield the table of a label map. That of a large one waits in a temporary folder."""
    image_files = image if is_stack(image) else [image]
    if is_path(labels) and not _is_named_as_labels(labels):
        for file in filter(_is_named_as_labels, image_files):
            raise InputError(f"{file}: is a label map, and not an image; the labels come first")
    settings, mask, is_settled = _as_it_was_segmented(labels, image_files, asked)
    notices: list[str] = []
    along = settings.along or _choose_axis(labels, image_files[0], notices)
    settings = settings.replace(along=along)
    reader = _ImageReader(image, mask, settings, needs_frame=not is_settled)
    label_map = _open_on(labels, "the labels", reader, settings)
    other_map = None if within is None else _open_on(within, "within", reader, settings)
    layout = reader.layout(label_map)
    grid = reader.grid(
        [each.first.blocks for each in (label_map, other_map) if each and each.first]
    )

    def trace_window(index: int) -> Arrays:
        window = grid.window(index)
        padded = listings.read_padded(layout, label_map.read, window)
        patch = listings.Patch(padded, *reader.read(window))
        traces = listings.trace(
            layout, patch._replace(within=other_map and other_map.read(window)), window
        )
        with as_input_error(labels):
            _refuse_scattered(layout, traces["measures"], window)
        return traces

    with contextlib.ExitStack() as cleanup:
        store = TileStore()
        if len(grid) > 1:
            cleanup.enter_context(explained_writing(Path(tempfile.gettempdir())))
            store = DiskTileStore(Path(cleanup.enter_context(tempfile.TemporaryDirectory())))
        workers = on_threads(affordable(cores, _WINDOW_MEMORY)) if len(grid) > 1 else None
        scheduler = Scheduler(store, workers)
        scheduler.run("trace", trace_window, len(grid))
        batches = listings.list_batches(layout, extras, scheduler, "trace", len(grid))
        notices += [*reader.first.notices, *listings.notices_of_listings(layout, ["table"])]
        yield Table(layout, batches, list(dict.fromkeys(notices)))


class _ImageReader:
    """Gives all the bands of an image in any window, with NaN where one has no data."""

    def __init__(self, image: Any, mask: Any, settings: Settings, needs_frame: bool) -> None:
        self._settings = settings
        self._sources = [source_for(image, mask, settings)]
        # The files of a stack are its slices, unless each is a stack itself, and so a band.
        if is_stack(image) and settings.along and settings.frame is None:
            with as_input_error(image[0]):
                if read_header(image[0], 0).frames > 1:
                    self._sources = [source_for(file, None, settings) for file in image]
        source = self._sources[0]
        self.name = os.fsdecode(source.files[0]) if is_path(source.files[0]) else "the image"
        headers = [each.header() for each in self._sources]
        for other, header in zip(self._sources, headers, strict=True):
            with as_input_error(other.files[0]):
                if header.frames > 1 and settings.frame is None and needs_frame:
                    raise InputError(_one_of_many(header.frames, settings.along))
                if header.shape != headers[0].shape:
                    sizes = spell_shape(header.shape), spell_shape(headers[0].shape)
                    raise InputError(f"is {sizes[0]} pixels and {self.name} is {sizes[1]}")

        self._is_whole = not source.has_windows()
        if self._is_whole:
            with as_input_error(source.files[0]):
                check_decoding_memory(headers[0].shape, headers[0].bands)
        corner = Window.of((1, 1, 1)) if settings.along else FIRST_PIXEL
        self._firsts = [
            each.read_part(None if self._is_whole else corner) for each in self._sources
        ]
        self.first = self._firsts[0]
        self.shape = *headers[0].shape[:-2], *self.first.footprint.shape
        self._mask: Mask | None = None
        if mask is not None and not settings.along:  # a stack applies its own
            self._mask = open_mask(mask, self.first.footprint, by_window=True)

    def layout(self, labels: LabelMap) -> Layout:
        """Return the table's layout. What the image does not say of its size, the labels may."""
        along, raster, theirs = self._settings.along, self.first.reference, labels.first
        size, place = self._sources[0].calibration(self.first), raster.georeference
        if theirs and not size and not place:
            size, place = theirs.pixel_size, theirs.georeference
        interval = raster.frame_interval or (theirs.frame_interval if theirs else None)
        bands = list(self.first.layers.bands)
        if len(self._sources) > 1:
            bands = [
                band._replace(name=band.name or Path(source.files[0]).stem)
                for source, first in zip(self._sources, self._firsts, strict=True)
                for band in first.layers.bands
            ]
        return Layout(
            self.shape,
            along,
            Metadata([], size, place, interval if along == "t" else None),
            bands,
            self.first.chosen,
            is_ordered=bool(self._settings.bands),
            has_shapes=True,
            has_tracks=along == "t",
            has_extremes=True,
        )

    def grid(self, label_blocks: Sequence[Grid | None]) -> Grid:
        """Return the windows to measure in, which suit the blocks that the files are stored in."""
        bands = sum(len(first.layers.bands) for first in self._firsts)
        blocks = [*label_blocks, *(raster.blocks for raster in self.first.rasters)]
        if self._settings.along or not any(blocks):
            return grid_of_runs(self.shape, bands)
        return grid_of_parts(blocks, bands)

    def read(self, window: Window) -> tuple[Layers, np.ndarray | None]:
        """Return a window's bands, and which of its pixels are not masked, unless all are."""
        if self._is_whole:
            layers, used = self._whole
            layers = layers._replace(samples=layers.samples[window])
            used = None if used is None else used[window]
        else:
            parts = [source.read_part(window) for source in self._sources]
            layers = _joined(list(map(_with_gaps, parts)))
            used = functools.reduce(intersect_masks, (part.used for part in parts))
        return layers, intersect_masks(used, self._mask.read(window) if self._mask else None)

    @functools.cached_property
    def _whole(self) -> tuple[Layers, np.ndarray | None]:
        return _with_gaps(self.first), self.first.used


def _is_named_as_labels(source: Any) -> bool:
    return is_path(source) and os.fsdecode(source).endswith(tuple(f".{end}" for end in LABEL_MAPS))


def _as_it_was_segmented(
    labels: Any, files: Sequence[Any], asked: Settings
) -> tuple[Settings, Any, bool]:
    """Return the settings and the mask to read the image with, and whether a record gave them.

    A result's label map, corrected or not, has a record that tells how its input was read.
    """
    name = os.fsdecode(labels) if is_path(labels) else ""
    for suffix in filter(name.endswith, LABEL_MAPS):
        with contextlib.suppress(InputError, KeyError):
            record = read_record(Path(f"{name.removesuffix(suffix)}json"))
            paths = {os.path.realpath(file) if is_path(file) else "" for file in files}
            is_input = paths == set(paths_of(record["source"]))
            names = _READING_OPTIONS if is_input else ["along"]
            unset = [name for name in names if getattr(asked, name) is None]
            settings = asked.replace(**{name: record["settings"].get(name) for name in unset})
            mask = None
            with contextlib.suppress(InputError):
                mask = unchanged_input(record, "mask") if is_input and record["mask"] else None
            return settings, mask, is_input
    return asked, None, False


def _choose_axis(labels: Any, image: Any, notices: list[str]) -> str | None:
    """Return the axis that a label map's frames lie along, as the files name it; None if flat."""

    def named_axes(source: Any) -> set[str] | None:
        with as_input_error(source):
            if (array := whole_array(source)) is not None:
                return set() if array.ndim > 2 else None
            header = read_header(source, 0)
            return {"z", "t"}.intersection(header.axes()) if header.frames > 1 else None

    if (own := named_axes(labels)) is None:
        return None
    # ImageJ often calls a time-lapse's frames slices, but never a volume's slices frames.
    if {"t"} in (own, theirs := named_axes(image)):
        return "t"
    if not (own or theirs):
        notices.append("its frames are taken for a volume's slices; for times, give --along t")
    return "z"


def _open_on(labels: Any, role: str, image: _ImageReader, settings: Settings) -> LabelMap:
    """Open a label map that must lie on an image's grid. A flat one serves for every slice."""
    if is_path(labels) and holds_no_labels(Path(labels)):
        raise InputError(
            f"{labels}: is an output of msseg that holds no labels; give NAME.labels.tif"
        )
    with contextlib.nullcontext() if is_path(labels) else as_input_error(None, role):
        found = open_label_map(labels, settings.along, settings.frame)
    with as_input_error(labels, "" if is_path(labels) else role):
        if found.shape not in (image.shape, image.shape[-2:]):
            sizes = spell_shape(found.shape), spell_shape(image.shape)
            raise InputError(
                f"is {sizes[0]} pixels and {image.name} is {sizes[1]}; they must be the same size"
            )
        here, there = found.first and found.first.georeference, image.first.footprint.georeference
        if here and there and not here.coincides(there, *image.shape[-2:]):
            raise InputError(f"lies on another grid than {image.name}; warp one to the other's")

    if (
        len(found.shape) == 2
        and found.first
        and found.first.samples.shape[2] == 3
        and not found.first.blocks
    ):
        found = found._replace(
            read=labels_of_colours(found.read(Window.of(found.shape))).__getitem__
        )
    if found.shape == image.shape:
        return found
    read_plane = found.read
    return found._replace(read=lambda box: np.broadcast_to(read_plane(Window(box[1:])), box.shape))


def _one_of_many(count: int, along: str | None) -> str:
    if along:
        return f"holds {count} stacks; say with --frame which one the labels are of"
    return (
        f"holds {count} frames; say with --frame which one the labels are of, or measure them on"
        " all with --along t"
    )


def _with_gaps(part: Part) -> Layers:
    """Return a part's bands with NaN where their file is transparent or masked.

    One band's own no-data leaves the pixel unused too, but takes nothing from the other bands.
    """
    if part.used is None:
        return part.layers
    values = part.layers.with_nan(part.layers.samples)
    used_by_file: list[np.ndarray | None] = [part.used]
    if len(part.rasters) > 1:
        used_by_file = [choose_layers([raster], None, None, [])[2] for raster in part.rasters]
    ends = np.cumsum(list(map(true_band_count, part.rasters[:-1])), dtype=int)
    for bands, used in zip(np.split(values, ends, axis=-1), used_by_file, strict=True):
        if used is not None:
            bands[~used & ~np.isnan(bands).any(axis=-1)] = np.nan
    return part.layers._replace(samples=values)


def _joined(files: list[Layers]) -> Layers:
    if len(files) == 1:
        return files[0]
    samples = np.concatenate([layers.samples for layers in files], axis=-1)
    return files[0]._replace(samples=samples, bands=sum((each.bands for each in files), ()))


def _refuse_scattered(layout: Layout, measures: np.ndarray, window: Window) -> None:
    """Raise InputError for labels that lie all over a window, as an image's values do."""
    boxes = shape_columns(measures)
    areas = (boxes["x_max"] - boxes["x_min"] + 1) * (boxes["y_max"] - boxes["y_min"] + 1)
    if layout.has_outlines and areas.sum() > _MAX_BOXES_A_PIXEL * window.size:
        raise InputError(
            "is no label map: its values are scattered as an image's are; the labels come first"
        )
