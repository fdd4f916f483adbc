"""Read a saved result back."""

import csv
import zipfile
from pathlib import Path

import numpy as np
import tifffile

from msseg.errors import InputError, OptionError
from msseg.image.calibration import PixelSize
from msseg.image.georeference import GDAL_NODATA, Georeference
from msseg.image.windows import Grid, Window
from msseg.labels.segmentation import (
    Metadata,
    Segmentation,
    Whole,
    assemble,
    from_arrays,
    window_of,
)
from msseg.limits import MAX_PIXELS, fits_in_memory, spell_shape
from msseg.options.norms import range_norm
from msseg.options.plan import Plan
from msseg.options.settings import Settings
from msseg.readers.failures import explained
from msseg.results.commit import EXTRA_SUFFIXES, Place
from msseg.results.record import Record, file_hash, read_record, shape_of
from msseg.results.state import STATE_TAG, decode_state, unpack

_PER_PIXEL = 16  # bytes, at the least, to put tiles together


def load_segmentation(path: Path, index: tuple[slice, ...] | None = None) -> Segmentation:
    """Return a result, or the part of it that `index` takes."""
    record, place = read_record(path), Place(path.parent, path.stem)
    with explained(path):
        shape, side = shape_of(record), record.get("tile_side")
    window = Window.of(shape, (index or ())[: len(shape)])
    if not window.size or len(index or ()) > len(shape):
        raise OptionError(f"{path}: has {spell_shape(shape)} pixels, and none in this window")
    if side and (window.size > MAX_PIXELS or not fits_in_memory(window.size * _PER_PIXEL)):
        raise InputError(f"{path}: {window.size:,} pixels are too many to hold; load a window")
    # A window must not cost a pass over the whole. Its tiles have checksums of their own.
    for suffix in ("labels.tif", "bandwidths.tif") if index is None or not side else ():
        with explained(place.path(suffix)):
            if file_hash(place.path(suffix)) != record["files"].get(suffix):
                raise InputError(f"has changed since {path.name} was written; segment again")
    with explained(place.path("bandwidths.tif")):
        found = _from_state(record, place)
        if not side:
            return found if window.shape == shape else window_of(found, window)
        grid = Grid(shape, (record.get("tile_depth", 1), side, side)[-len(shape) :])
        with zipfile.ZipFile(place.path("bandwidths.tif")) as archive:
            tiles = (
                (grid.window(n), from_arrays(unpack(archive.read(str(n))), found))
                for n in grid.touching(window)
            )
            return assemble(window, tiles)


def saved_table(path: Path) -> dict[str, np.ndarray] | None:
    """Return a result's table, if it was saved and has not been edited."""
    table = Place(path.parent, path.stem).path(suffix := EXTRA_SUFFIXES["table"])
    if not table.is_file() or file_hash(table) != read_record(path)["files"].get(suffix):
        return None
    with table.open(newline="", encoding="utf-8") as file:
        columns = {
            name: np.array(cells, str) for name, *cells in zip(*csv.reader(file), strict=True)
        }
    is_whole = {name: np.char.isdigit(cells).all() for name, cells in columns.items()}
    return {name: cells.astype(int if is_whole[name] else float) for name, cells in columns.items()}


def _from_state(record: Record, place: Place) -> Segmentation:
    """Of a tiled result, this gives only what its tiles have in common."""
    with tifffile.TiffFile(place.path("bandwidths.tif")) as tiff:
        page = tiff.pages.first
        settings, metadata = Settings(**record["settings"]), _metadata(record, page)
        bands = len(metadata.band_names)
        state = decode_state(page.tags[STATE_TAG].value, range_norm(settings, bands))
        whole = None
        if record.get("tile_side"):
            with tifffile.TiffFile(place.path("labels.tif")) as label_map:
                masked = GDAL_NODATA in label_map.pages.first.tags
            whole = Whole(shape_of(record), record["clusters"], masked)
        labels = np.zeros((0, 0))
        if not whole:
            labels = tifffile.imread(place.path("labels.tif"), maxworkers=1).reshape(
                shape_of(record)
            )
        return Segmentation(
            Plan(settings, record["features"], state.domains),
            state.modemap,
            labels.astype(np.int32),
            state.display,
            metadata,
            region_sums=state.region_sums,
            hierarchy=state.hierarchy,
            provenance={key: record[key] for key in ("source", "mask", "requested")},
            seconds=record["timing"]["segment"],
            notices=tuple(record["notices"]),
            part_of=whole,
        )


def _metadata(record: Record, page: tifffile.TiffPage) -> Metadata:
    """Format 1 has neither the bands' names nor a pixel's size."""
    georeference = Georeference.of_page(page, record.get("crs"))
    names = record.get("band_names", [""] * (len(record["features"]) - 2))
    if size := record.get("pixel_size"):
        return Metadata(names, PixelSize(**size), georeference)
    return Metadata(names, georeference.pixel_size if georeference else None, georeference)
