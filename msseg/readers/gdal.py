"""What only GDAL reads: VRT and ENVI, and the place and notes kept beside or inside other files."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.extras import NEEDS_GEO, installed
from msseg.image.bands import PRIMARIES, Band, holds, tidied
from msseg.image.calibration import PixelSize, pixel_size
from msseg.image.georeference import Georeference
from msseg.image.windows import Shape, Window
from msseg.readers.raster import COMPLEX, DamageError, Header, Raster
from msseg.readers.sidecars import (
    camera_model,
    has_raw_header,
    named_files,
    notes_beside,
    raw_lengths,
    world_file,
)

_UNITS = {1: "m", 0.3048: "ft", 0.30480061: "us_ft", 1000: "km"}  # by their metres
_RAW_DRIVERS = "ENVI", "EHdr"
_VRT_BLOCK = 1024, 4096  # its own says nothing of the files behind it


@contextlib.contextmanager
def open_dataset(path: str, driver: str) -> Iterator[Header]:
    behind = named_files(path)
    if not installed("rasterio"):
        raise InputError(f"is in the {driver} format, which {NEEDS_GEO}")
    from rasterio.errors import RasterioIOError

    from msseg.image.gdal import opened

    def decode(window: Window | None = None) -> Raster:
        _check_length(path, dataset)
        for file in filter(has_raw_header, behind):
            for raw_driver in _RAW_DRIVERS:
                with (
                    contextlib.suppress(RasterioIOError),
                    opened(os.path.abspath(file), raw_driver) as raw,
                ):
                    _check_length(file, raw)
        for file, length in raw_lengths([path, *behind]):
            if os.path.getsize(file) < length:
                raise DamageError(f"the end of {file} is missing")
        return placed(_pixels(dataset, window or Window.of(dataset.shape)), dataset)

    try:
        with opened(os.path.abspath(path), driver) as dataset:
            yield Header(dataset.shape, dataset.count, decode, block=_block(dataset))
    except RasterioIOError as error:
        raise DamageError(error.__cause__ or error) from None


def open_rasterios(dataset: Any, frame: int | None) -> Header:
    """Read a dataset that the caller has opened."""
    if dataset.closed:
        raise InputError("the dataset is closed; segment it within its `with` block")

    def decode() -> Raster:
        return placed(_pixels(dataset, Window.of(dataset.shape)), dataset)

    return Header(dataset.shape, dataset.count, decode)


def completed(raster: Raster, path: str) -> Raster:
    """Add what a world file, an .aux.xml or a JPEG 2000's own boxes say, as GDAL would."""
    notes = notes_beside(path)
    is_placed = raster.georeference and raster.georeference.transform
    holder = notes or (None if is_placed else world_file(path) or camera_model(path))
    if not (holder or raster.placed_inside):
        return _with_unit(raster)
    what = os.path.basename(holder) if holder else "its georeferencing"
    if not installed("rasterio"):
        return raster.noting(f"{what} is ignored: reading it {NEEDS_GEO}")
    from rasterio.errors import RasterioIOError

    from msseg.image.gdal import opened

    try:
        with opened(os.path.abspath(path), None) as dataset:
            if dataset.shape == raster.extent:
                raster = placed(_noted(raster, dataset) if notes else raster, dataset)
                if raster.georeference or notes:
                    return raster
    except RasterioIOError:
        pass
    return raster.noting(f"{what} is ignored: GDAL cannot read it, or not with this format")


def _block(dataset: Any) -> Shape | None:
    if dataset.colorinterp[0].name == "palette":  # grey or not by the colours that all of it shows
        return None
    return _VRT_BLOCK if dataset.driver == "VRT" else dataset.block_shapes[0]


def _pixels(dataset: Any, window: Window) -> Raster:
    if any("complex" in kind for kind in dataset.dtypes):
        raise InputError(COMPLEX)
    ends = tuple((part.start, part.stop) for part in window)
    samples = np.empty((*window.shape, dataset.count), np.result_type(*dataset.dtypes))
    if len(set(dataset.dtypes)) == 1:
        dataset.read(out=np.moveaxis(samples, 2, 0), window=ends)
    else:
        for k in range(dataset.count):
            samples[..., k] = dataset.read(k + 1, window=ends)
    kinds = [kind.name for kind in dataset.colorinterp]
    raster = Raster(samples, bands=_bands(dataset, [Band()] * dataset.count), is_complete=True)
    if kinds == ["palette"]:
        table = np.array(list(dataset.colormap(1).values()), np.uint8)
        raster = replace(raster, palette=table[:, :3]).keeping(table[samples[..., 0], 3] > 0)
    if [flag.name for flag in dataset.mask_flag_enums[0]] == ["per_dataset"]:
        raster = raster.keeping(dataset.read_masks(1, window=ends) > 0)
    if len(kinds) > 1 and kinds[-1] == "alpha":
        raster = raster.without_alpha()
    return _without_no_data(raster, dataset)


def _bands(dataset: Any, known: Any) -> tuple[Band, ...]:
    bands = []
    notes = dataset.descriptions, dataset.colorinterp, dataset.scales, dataset.offsets
    for band, name, kind, scale, offset in zip(known, *notes, strict=True):
        name = tidied(name or band.name)
        role = next((each for each in (kind.name, name.lower()) if each in PRIMARIES), band.role)
        bands.append(band._replace(name=name, role=role, scale=scale, offset=offset))
    return tuple(bands)


def _noted(raster: Raster, dataset: Any) -> Raster:
    if dataset.count != raster.samples.shape[2] + len(raster.alphas):
        return raster
    known = raster.bands or [Band()] * dataset.count
    return _without_no_data(replace(raster, bands=_bands(dataset, known)), dataset)


def _without_no_data(raster: Raster, dataset: Any) -> Raster:
    values = dataset.nodatavals[: raster.samples.shape[2]]
    if None not in values and len(set(map(str, values))) == 1:
        return raster.without_no_data(values[0])
    for k, value in enumerate(values):
        if value is not None:
            raster = raster.keeping(~holds(raster.samples[..., k], value))
    return replace(raster, band_no_data=values)


def placed(raster: Raster, dataset: Any) -> Raster:
    from msseg.image.gdal import georeference_of

    if (place := georeference_of(dataset)) is None:
        return raster
    if place.wkt:
        raster = raster.noting(
            "a GeoTIFF cannot hold its coordinate system, so of the outputs only polygons name it"
        )
    # GDAL ignores the orientation, so turning would move the image off its map.
    size = _size(place, dataset.crs)
    return replace(raster, georeference=place, pixel_size=size, orientation=1)


def _with_unit(raster: Raster) -> Raster:
    """A GeoTIFF may leave its unit to be looked up."""
    place, size = raster.georeference, raster.pixel_size
    if not (place and size and size.unit == "map" and place.has_system and installed("rasterio")):
        return raster
    from msseg.image.gdal import system_and_points

    return replace(raster, pixel_size=_size(place, system_and_points(place)[0]))


def _size(place: Georeference, crs: Any) -> PixelSize | None:
    size = place.pixel_size
    if size and size.unit == "map" and crs:
        name, factor = crs.units_factor
        unit = "deg" if crs.is_geographic and name.lower() == "degree" else None
        if name != "unknown":
            return pixel_size(size.x, size.y, unit or _UNITS.get(round(factor, 8), name))
    return size


def _check_length(path: str, dataset: Any) -> None:
    """GDAL would fill what is missing with zeros."""
    if dataset.driver not in _RAW_DRIVERS:
        return
    header = dataset.tags(ns="ENVI")
    samples = dataset.count * dataset.height * dataset.width
    length = int(header.get("header_offset", 0)) + samples * np.dtype(dataset.dtypes[0]).itemsize
    if header.get("file_compression", "0") == "0" and os.path.getsize(path) < length:
        raise DamageError(f"the end of {os.path.basename(path)} is missing")
