"""What only GDAL reads: VRT, ENVI, rasterio's datasets, and metadata in sidecar files."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.extras import NEEDS_GEO, installed
from msseg.image.bands import PRIMARIES, Band, tidy_name
from msseg.image.calibration import PixelSize, pixel_size
from msseg.image.gdal import crs_and_gcps, georeference_of, open_local
from msseg.image.georeference import Georeference
from msseg.image.windows import Shape, Window
from msseg.readers.raster import COMPLEX, DamageError, Header, Raster
from msseg.readers.sidecars import (
    aux_xml,
    has_raw_header,
    named_files,
    raw_band_lengths,
    rpc_file,
    world_file,
)

_UNITS = {1: "m", 0.3048: "ft", 0.30480061: "us_ft", 1000: "km"}  # by their length in metres
_RAW_DRIVERS = "ENVI", "EHdr"  # for bare samples that a header file describes
_VRT_BLOCK = 1024, 4096  # rows and columns; a VRT's own block says nothing of its sources


@contextlib.contextmanager
def open_dataset(path: str, driver: str) -> Iterator[Header]:
    """Open a file with one of GDAL's drivers, after checking that it names only local files."""
    sources = named_files(path)
    if not installed("rasterio"):
        raise InputError(f"is in the {driver} format, which {NEEDS_GEO}")
    from rasterio.errors import RasterioIOError

    def decode(window: Window | None = None) -> Raster:
        _check_length(path, dataset)
        _check_source_lengths(path, sources)
        return _read(dataset, window)

    try:
        with open_local(path, driver) as dataset:
            yield Header(dataset.shape, dataset.count, decode, block=_block(dataset))
    except RasterioIOError as error:
        raise DamageError(error.__cause__ or error) from None


def open_rasterios(dataset: Any, frame: int | None) -> Header:
    """Return the header of a dataset that the caller has opened with rasterio."""
    if dataset.closed:
        raise InputError("the dataset is closed; segment it within its `with` block")
    return Header(dataset.shape, dataset.count, lambda: _read(dataset))


def completed(raster: Raster, path: str) -> Raster:
    """Add what a file's sidecars or a JPEG 2000's own boxes say, as GDAL would."""
    aux = aux_xml(path)
    sidecar = aux
    if not aux and not (raster.georeference and raster.georeference.transform):
        sidecar = world_file(path) or rpc_file(path)
    if not (sidecar or raster.placed_inside):
        return _with_map_unit(raster)
    name = os.path.basename(sidecar) if sidecar else "its georeferencing"
    if not installed("rasterio"):
        return raster.noting(f"{name} is ignored: reading it {NEEDS_GEO}")
    from rasterio.errors import RasterioIOError

    with contextlib.suppress(RasterioIOError), open_local(path, None) as dataset:
        if dataset.shape == raster.extent:
            if aux and dataset.count == raster.samples.shape[2] + len(raster.alphas):
                raster = replace(raster, bands=_bands(dataset, raster.bands))
                raster = raster.without_band_no_data(dataset.nodatavals)
            raster = with_georeference(raster, dataset)
            if raster.georeference or aux:
                return raster
    return raster.noting(f"{name} is ignored: GDAL cannot read it, or not with this format")


def with_georeference(raster: Raster, dataset: Any) -> Raster:
    """Give a raster the georeference and the pixel size of a dataset, if it has those."""
    georeference = georeference_of(dataset)
    if georeference is None:
        return raster
    if georeference.wkt:
        raster = raster.noting(
            "a GeoTIFF cannot hold its coordinate system, so of the outputs only polygons name it"
        )
    size = _pixel_size(georeference, dataset.crs)
    # GDAL ignores the orientation, so applying it would move the image off its map.
    return replace(raster, georeference=georeference, pixel_size=size, orientation=1)


def _block(dataset: Any) -> Shape | None:
    """Return the shape of the blocks to read a dataset in, or None if it must be read whole."""
    if dataset.colorinterp[0].name == "palette":  # whether it is grey depends on all its pixels
        return None
    return _VRT_BLOCK if dataset.driver == "VRT" else dataset.block_shapes[0]


def _read(dataset: Any, window: Window | None = None) -> Raster:
    """Read a dataset or a window of it, with its palette, masks and georeference."""
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise InputError(COMPLEX)
    window = window or Window.of(dataset.shape)
    bounds = tuple((span.start, span.stop) for span in window)
    samples = np.empty((*window.shape, dataset.count), np.result_type(*dataset.dtypes))
    if len(set(dataset.dtypes)) == 1:
        dataset.read(out=np.moveaxis(samples, 2, 0), window=bounds)
    else:
        for k in range(dataset.count):
            samples[..., k] = dataset.read(k + 1, window=bounds)
    raster = Raster(samples, bands=_bands(dataset), is_complete=True)

    roles = [role.name for role in dataset.colorinterp]
    if roles == ["palette"]:
        rgba = np.array(list(dataset.colormap(1).values()), np.uint8)
        raster = replace(raster, palette=rgba[:, :3]).keeping(rgba[samples[..., 0], 3] > 0)
    if [flag.name for flag in dataset.mask_flag_enums[0]] == ["per_dataset"]:
        raster = raster.keeping(dataset.read_masks(1, window=bounds) > 0)
    if len(roles) > 1 and roles[-1] == "alpha":
        raster = raster.without_alpha()
    return with_georeference(raster.without_band_no_data(dataset.nodatavals), dataset)


def _bands(dataset: Any, known: Sequence[Band] | None = None) -> tuple[Band, ...]:
    """Describe a dataset's bands. `known` supplies what GDAL does not say."""
    bands = []
    metadata = dataset.descriptions, dataset.colorinterp, dataset.scales, dataset.offsets
    known = known or [Band()] * dataset.count
    for band, name, colour, scale, offset in zip(known, *metadata, strict=True):
        name = tidy_name(name or band.name)
        role = next((word for word in (colour.name, name.lower()) if word in PRIMARIES), band.role)
        bands.append(band._replace(name=name, role=role, scale=scale, offset=offset))
    return tuple(bands)


def _with_map_unit(raster: Raster) -> Raster:
    """Look up the unit of a GeoTIFF that names only its coordinate system."""
    georeference = raster.georeference
    lacks_unit = raster.pixel_size is not None and raster.pixel_size.unit == "map"
    if not (georeference and lacks_unit and georeference.has_crs and installed("rasterio")):
        return raster
    crs, _ = crs_and_gcps(georeference)
    return replace(raster, pixel_size=_pixel_size(georeference, crs))


def _pixel_size(georeference: Georeference, crs: Any) -> PixelSize | None:
    """Return the pixel size, in the coordinate system's unit if the tags name none."""
    size = georeference.pixel_size
    if not (size and size.unit == "map" and crs):
        return size
    unit, factor = crs.units_factor
    if unit == "unknown":
        return size
    if crs.is_geographic and unit.lower() == "degree":
        return pixel_size(size.x, size.y, "deg")
    return pixel_size(size.x, size.y, _UNITS.get(round(factor, 8), unit))


def _check_length(path: str, dataset: Any) -> None:
    """Refuse a truncated file of raw samples, which GDAL would fill up with zeros."""
    if dataset.driver not in _RAW_DRIVERS:
        return
    header = dataset.tags(ns="ENVI")
    samples = dataset.count * dataset.height * dataset.width
    length = int(header.get("header_offset", 0)) + samples * np.dtype(dataset.dtypes[0]).itemsize
    if header.get("file_compression", "0") == "0" and os.path.getsize(path) < length:
        raise DamageError(f"the end of {os.path.basename(path)} is missing")


def _check_source_lengths(path: str, sources: list[str]) -> None:
    """Refuse a VRT that reads from a truncated file of raw samples."""
    from rasterio.errors import RasterioIOError

    for source in filter(has_raw_header, sources):
        for driver in _RAW_DRIVERS:
            with contextlib.suppress(RasterioIOError), open_local(source, driver) as dataset:
                _check_length(source, dataset)
    for source, length in raw_band_lengths([path, *sources]):
        if os.path.getsize(source) < length:
            raise DamageError(f"the end of {source} is missing")
