"""Read a saved result back, in any format that a release has written."""

import contextlib
import csv
import zipfile
from pathlib import Path

import numpy as np
import tifffile

from msseg.errors import InputError, OptionError
from msseg.image.calibration import PixelSize
from msseg.image.georeference import GDAL_NODATA, Georeference
from msseg.image.windows import Grid, Window
from msseg.labels.segmentation import Metadata, Segmentation, Whole
from msseg.labels.tiled import TiledSegmentation, assemble, from_arrays
from msseg.limits import MAX_PIXELS, fits_in_memory, spell_shape
from msseg.options.norms import range_norm
from msseg.options.plan import Plan
from msseg.options.settings import Settings
from msseg.options.tiling import Tiling
from msseg.readers.failures import as_input_error
from msseg.results.commit import EXTRA_SUFFIXES, Place
from msseg.results.record import Record, file_hash, read_record, shape_of
from msseg.results.state import STATE_TAG, decode_state, unpack

_BYTES_PER_ASSEMBLED_PIXEL = 16  # at the least


def load_segmentation(path: Path, index: tuple[slice, ...] | None = None) -> Segmentation:
    """Return the result whose record is at `path`, or the window of it that `index` takes."""
    record, place = read_record(path), Place(path.parent, path.stem)
    with as_input_error(path):
        shape = shape_of(record)
    slices = index or ()
    window = Window.of(shape, slices[: len(shape)])
    if not window.size or len(slices) > len(shape):
        raise OptionError(f"{path}: has {spell_shape(shape)} pixels, and none in this window")

    if not record.get("tile_side"):
        _check_unchanged(record, place)
        with as_input_error(place.path("bandwidths.tif")):
            return TiledSegmentation.of(_read_maps(record, place)).window(window)
    if window.size > MAX_PIXELS or not fits_in_memory(window.size * _BYTES_PER_ASSEMBLED_PIXEL):
        raise InputError(f"{path}: {window.size:,} pixels are too many to hold; load a window")
    if index is None:  # a window must not cost a pass over the whole; its tiles have checksums too
        _check_unchanged(record, place)
    with as_input_error(place.path("bandwidths.tif")):
        return _read_tiles(record, place, window)


def saved_table(path: Path) -> dict[str, np.ndarray] | None:
    """Return the table of the result at `path`, if it was saved and has not been edited."""
    table = unedited_table(Place(path.parent, path.stem), read_record(path))
    return read_table(table) if table else None


def unedited_table(place: Place, record: Record) -> Path | None:
    """Return the path of a result's table, unless that is gone or was edited."""
    table = place.path(suffix := EXTRA_SUFFIXES["table"])
    with contextlib.suppress(OSError):
        return table if file_hash(table) == record["files"].get(suffix) else None
    return None


def read_table(table: Path) -> dict[str, np.ndarray]:
    """Return the columns of a table that msseg wrote."""
    columns = {}
    with table.open(newline="", encoding="utf-8") as file:
        for name, *cells in zip(*csv.reader(file), strict=True):
            text = np.array(cells, str)
            columns[name] = text.astype(int if np.char.isdigit(text).all() else float)
    return columns


def _check_unchanged(record: Record, place: Place) -> None:
    for suffix in ("labels.tif", "bandwidths.tif"):
        with as_input_error(place.path(suffix)):
            if file_hash(place.path(suffix)) != record["files"].get(suffix):
                remedy = "segment again"
                if suffix == "labels.tif":
                    remedy = f"to measure corrected labels, use msseg measure; or else {remedy}"
                raise InputError(
                    f"has changed since {place.record_path.name} was written; {remedy}"
                )


def _read_maps(record: Record, place: Place) -> Segmentation:
    """Return a result that was saved as one tile."""
    labels = tifffile.imread(place.path("labels.tif"), maxworkers=1)
    return _read_state(record, place, labels.reshape(shape_of(record)).astype(np.int32), None)


def _read_tiles(record: Record, place: Place, window: Window) -> Segmentation:
    """Return a window of a tiled result, reading only the tiles in it."""
    shape, side = shape_of(record), record["tile_side"]
    with tifffile.TiffFile(place.path("labels.tif")) as tiff:
        whole = Whole(shape, record["clusters"], masked=GDAL_NODATA in tiff.pages.first.tags)
    shared = _read_state(record, place, np.zeros((0, 0), np.int32), whole)
    grid = Grid(shape, (record.get("tile_depth", 1), side, side)[-len(shape) :])
    with zipfile.ZipFile(place.path("bandwidths.tif")) as archive:
        tiles = (
            (grid.window(index), from_arrays(unpack(archive.read(str(index))), shared))
            for index in grid.touching(window)
        )
        return assemble(window, tiles)


def _read_state(
    record: Record, place: Place, labels: np.ndarray, part_of: Whole | None
) -> Segmentation:
    """Return a result with these labels, and all else from its record and its state."""
    settings = Settings(**record["settings"])
    with tifffile.TiffFile(place.path("bandwidths.tif")) as tiff:
        page = tiff.pages.first
        metadata = _read_metadata(record, page)
        norm = range_norm(settings, len(metadata.band_names))
        state = decode_state(page.tags[STATE_TAG].value, norm)
    return Segmentation(
        Plan(settings, record["features"], state.domains, Tiling.one_tile(shape_of(record))),
        state.modemap,
        labels,
        state.display,
        metadata,
        region_sums=state.region_sums,
        hierarchy=state.hierarchy,
        grown=state.grown,
        provenance={
            key: record.get(key) for key in ("source", "mask", "bandwidth_map", "requested")
        },
        seconds=record["timing"]["segment"],
        notices=tuple(record["notices"]),
        part_of=part_of,
    )


def _read_metadata(record: Record, page: tifffile.TiffPage) -> Metadata:
    """Return what a result kept of its input. Format 1 has no band names and no pixel size."""
    georeference = Georeference.of_page(page, record.get("crs"))
    names = record.get("band_names", [""] * (len(record["features"]) - 2))
    size = georeference.pixel_size if georeference else None
    if record.get("pixel_size"):
        size = PixelSize(**record["pixel_size"])
    return Metadata(names, size, georeference, record.get("frame_interval"))
