"""An xarray, by its own dimensions, band names, no-data and place. xarray is never imported."""

import functools
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from msseg.extras import NEEDS_GEO, installed
from msseg.image.bands import PRIMARIES, Band, plain_bands
from msseg.image.calibration import METRES, PixelSize, pixel_size, with_depth
from msseg.image.samples import with_band_axis
from msseg.image.windows import Window
from msseg.readers import gdal
from msseg.readers.hyperstacks import Hyperstack, Place, named_band, open_series
from msseg.readers.raster import Header, Raster

_NAMES = {
    "x": ("x", "lon", "longitude", "col", "column"),
    "y": ("y", "lat", "latitude", "row"),
    "z": ("z", "depth", "slice", "plane"),
    "t": ("t", "time", "frame"),
    "band": ("band", "channel", "c", "s", "rgb", "variable", "wavelength"),
}
_EVEN = 0.01  # of a step, by which coordinates may stray from a grid


def is_labelled(image: Any) -> bool:
    """Tell whether this is an xarray that names its rows and columns."""
    return hasattr(image, "coords") and {"x", "y"} <= set(map(_axis, getattr(image, "dims", ())))


def as_one_array(image: Any) -> Any:
    """A dataset's variables are bands."""
    return image.to_array() if hasattr(image, "data_vars") else image


def open_labelled(image: Any, frame: int | None) -> Header:
    image = as_one_array(image)
    dims = {_axis(dim): dim for dim in image.dims}
    others = [dim for dim in image.dims if dim not in (dims["y"], dims["x"])]
    # As in a plain array, an unknown last axis holds the bands.
    is_last = image.dims[-1] in others and _axis(image.dims[-1]) not in _NAMES
    of_bands = [dim for dim in others if _axis(dim) == "band"] or [image.dims[-1]] * is_last
    further = {_axis(dim): dim for dim in others if dim not in of_bands}
    image = image.transpose(*further.values(), dims["y"], dims["x"], *of_bands)
    sides = image.shape[len(further) :]

    def read(place: Place, window: Window) -> np.ndarray:
        return with_band_axis(np.reshape(image[*place.values()].values, (*sides[:2], -1)))

    sizes = {axis: image.sizes[dim] for axis, dim in further.items()}
    bands = _bands(image, of_bands, int(np.prod(sides[2:])))
    finish = functools.partial(_finished, image, dims)
    whole = Hyperstack(sizes, sides[:2], bands, read, _voxel(image, dims), finish=finish)
    return open_series([whole], frame)


def _axis(dim: Any) -> str:
    name = str(dim).lower()
    forms = {name, name.removesuffix("s")}
    return next((axis for axis, own in _NAMES.items() if forms.intersection(own)), name)


def _bands(image: Any, dims: list[Any], count: int) -> list[Band]:
    """rioxarray numbers its bands from 1, and keeps the names of all the file's beside them."""
    own = [image[dim].values.tolist() for dim in dims if image.sizes[dim] == count]
    labels = own[0] if own else []
    names = np.atleast_1d(image.attrs.get("long_name", [])).tolist()
    if labels and all(isinstance(label, str) for label in labels):
        names = labels
    elif not dims and "band" in image.coords and len(names) > 1:
        labels = [image["band"].item()]
    if names is not labels and len(names) > 1 and labels:
        is_numbered = all(label in range(1, len(names) + 1) for label in labels)
        names = [names[int(label) - 1] for label in labels] if is_numbered else []
    bands = [*plain_bands(count)]
    if len(names) == count:
        roles = (str(name).lower() for name in names)
        bands = [
            named_band(name)._replace(role=role * (role in PRIMARIES))
            for name, role in zip(names, roles, strict=True)
        ]
    scale, offset = image.attrs.get("scale_factor", 1), image.attrs.get("add_offset", 0)
    return [band._replace(scale=float(scale), offset=float(offset)) for band in bands]


def _step(image: Any, dim: Any) -> float | None:
    """Return the step of evenly spaced coordinates."""
    places = image.coords[dim].values if dim in image.coords else np.zeros(0)
    if len(places) < 2 or places.dtype.kind not in "iuf":
        return None
    step = (float(places[-1]) - float(places[0])) / (len(places) - 1)
    grid = float(places[0]) + step * np.arange(len(places))
    return step if np.abs(places - grid).max() < _EVEN * abs(step) else None


def _voxel(image: Any, dims: dict[str, Any]) -> PixelSize | None:
    (x, unit), (y, y_unit), (z, z_unit) = (
        (abs(step), str(image[dim].attrs.get("units", "")))
        if (step := _step(image, dim))
        else (0, "")
        for dim in map(dims.get, "xyz")
    )
    size = with_depth(pixel_size(x, y, unit, y_unit), z, z_unit or unit)
    return size if size and size.unit in METRES else None


def _finished(image: Any, dims: dict[str, Any], raster: Raster) -> Raster:
    for name in ("_FillValue", "nodata", "missing_value"):
        if image.attrs.get(name) is not None:
            raster = raster.without_no_data(float(image.attrs[name]))
            break
    notes = next((each.attrs for each in image.coords.values() if _is_mapping(each)), None)
    if notes is None:
        return raster
    if not installed("rasterio"):
        return raster.noting(f"its coordinate system is ignored: using it {NEEDS_GEO}")
    from rasterio import Affine
    from rasterio.crs import CRS

    # The stored transform is that of the file, before the array was cut or thinned.
    stored = [*map(float, notes.get("GeoTransform", "0 0 0 0 0 0").split())]
    transform = Affine.from_gdal(*stored)
    if dims["x"] in image.coords and dims["y"] in image.coords:
        a, e = (
            _step(image, dims[axis]) if image.sizes[dims[axis]] > 1 else own
            for axis, own in (("x", transform.a), ("y", transform.e))
        )
        x, y = (float(image[dims[axis]][0]) for axis in "xy")
        transform = Affine(a, 0, x - a / 2, 0, e, y - e / 2) if a and e else Affine.scale(0)
    if transform.is_degenerate:
        return raster.noting("its coordinates are no even grid, so the results have no place")
    wkt = notes.get("crs_wkt") or notes.get("spatial_ref")
    crs = CRS.from_wkt(wkt) if wkt else None
    dataset = SimpleNamespace(transform=transform, crs=crs, gcps=([], None), rpcs=None)
    return gdal.placed(replace(raster, pixel_size=None), dataset)


def _is_mapping(coordinate: Any) -> bool:
    return bool({"crs_wkt", "spatial_ref", "GeoTransform"} & coordinate.attrs.keys())
