"""Read an xarray with its axes, band names, no-data and georeference. xarray is never imported."""

import functools
import re
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.extras import NEEDS_GEO, installed
from msseg.image.bands import PRIMARIES, Band, plain_bands
from msseg.image.calibration import METRES, PixelSize, even_step, in_seconds, pixel_size, with_depth
from msseg.image.samples import with_band_axis
from msseg.image.windows import Window
from msseg.readers.gdal import with_georeference
from msseg.readers.hyperstacks import Hyperstack, named_band, open_series
from msseg.readers.places import UNNAMED, Place
from msseg.readers.raster import Header, Raster

# The names of dimensions that stand for each axis, in the singular.
_AXIS_NAMES = {
    "x": ("x", "lon", "longitude", "col", "column"),
    "y": ("y", "lat", "latitude", "row"),
    "z": ("z", "depth", "slice", "plane"),
    "t": ("t", "time", "frame"),
    "band": ("band", "channel", "c", "s", "rgb", "variable", "wavelength"),
}
_GRID_TOLERANCE = 0.01  # of a step, by which coordinates may stray from an even grid
_NO_DATA_ATTRIBUTES = "_FillValue", "nodata", "missing_value"  # the first that is set counts
_GRID_MAPPING_ATTRIBUTES = {"crs_wkt", "spatial_ref", "GeoTransform"}


def is_labelled(image: Any) -> bool:
    """Tell whether this is an xarray that names its rows and columns."""
    return hasattr(image, "coords") and {"x", "y"} <= set(map(_axis, getattr(image, "dims", ())))


def as_one_array(image: Any) -> Any:
    """Stack the rasters of an xarray Dataset as bands. Anything else is returned as it is."""
    if not hasattr(image, "data_vars"):
        return image
    # Other variables, such as the coordinate system after open_zarr, only describe the rasters.
    numeric = {name: each for name, each in image.data_vars.items() if each.dtype.kind in "buif"}
    rasters = [name for name, each in numeric.items() if is_labelled(each)]
    grids = {frozenset(d for d in image[name].dims if _axis(d) in ("x", "y")) for name in rasters}
    if not rasters:
        raise InputError("the Dataset has no variable with the dimensions x and y; rename them")
    if len(grids) > 1:
        raise InputError("the Dataset's variables lie on different grids; choose those of one")
    mappings = [name for name, each in image.data_vars.items() if _is_grid_mapping(each)]
    image = image.set_coords(mappings)[rasters]
    array = image.to_dataarray()
    # That drops the variables' attributes, which are kept as lists with an entry for each.
    attributes = [image.attrs | variable.attrs for variable in image.data_vars.values()]
    array.attrs = {
        "nodatavals": [_no_data(each) for each in attributes],
        "scales": [each.get("scale_factor", 1) for each in attributes],
        "offsets": [each.get("add_offset", 0) for each in attributes],
    }
    if array.sizes.get("band", 1) > 1:  # each variable has several bands, which come last
        repeats = array.sizes["band"]
        array.attrs = {key: np.repeat(each, repeats).tolist() for key, each in array.attrs.items()}
    # rioxarray calls a file's bands band_1, band_2 and so on, whatever their own names.
    names = [
        each.attrs.get("long_name", name) if re.fullmatch(r"band_\d+", str(name)) else name
        for name, each in image.data_vars.items()
    ]
    return array.assign_coords(variable=names)


def open_labelled(image: Any, frame: int | None) -> Header:
    """Return the header of an xarray. Dimensions other than y, x and bands count its frames."""
    image = as_one_array(image)
    dims = {_axis(dim): dim for dim in image.dims}
    band_dims = [dim for dim in image.dims if _axis(dim) == "band"]
    if not band_dims and _axis(image.dims[-1]) not in _AXIS_NAMES:
        band_dims = [image.dims[-1]]  # as in a plain array
    plane_dims = [dims["y"], dims["x"], *band_dims]
    frame_dims = {_axis(dim): dim for dim in image.dims if dim not in plane_dims}
    image = image.transpose(*frame_dims.values(), *plane_dims)
    height, width, *band_counts = image.shape[len(frame_dims) :]

    def read(place: Place, window: Window) -> np.ndarray:
        return with_band_axis(np.reshape(image[*place.values()].values, (height, width, -1)))

    sizes = {
        axis if axis in ("z", "t") else f"{UNNAMED} {axis}": image.sizes[dim]
        for axis, dim in frame_dims.items()
    }
    bands = _bands(image, band_dims, int(np.prod(band_counts)))
    finish = functools.partial(_with_metadata, image, dims)
    stack = Hyperstack(sizes, (height, width), bands, read, _voxel_size(image, dims), finish=finish)
    return open_series([stack._replace(frame_interval=_interval(image, dims.get("t")))], frame)


def _axis(dim: Any) -> str:
    """Return the axis that a dimension stands for, or else its name in lower case."""
    name = str(dim).lower()
    for axis, names in _AXIS_NAMES.items():
        if name in names or name.removesuffix("s") in names:
            return axis
    return name


def _bands(image: Any, band_dims: list[Any], count: int) -> list[Band]:
    """Describe an xarray's bands: their names, colours, scale and offset."""
    bands = list(plain_bands(count))
    names = _band_names(image, band_dims, count)
    if len(names) == count:
        for k, name in enumerate(names):
            role = str(name).lower()
            bands[k] = named_band(name)._replace(role=role if role in PRIMARIES else "")
    scales = _by_band(image, "scales", image.attrs.get("scale_factor", 1), count)
    offsets = _by_band(image, "offsets", image.attrs.get("add_offset", 0), count)
    return [
        band._replace(scale=float(scale), offset=float(offset))
        for band, scale, offset in zip(bands, scales, offsets, strict=True)
    ]


def _by_band(image: Any, attribute: str, default: Any, count: int) -> list[Any]:
    """Return an attribute that has an entry for each band, or else the default for each."""
    values = np.atleast_1d(image.attrs.get(attribute, [])).tolist()
    # rioxarray numbers bands from 1, and keeps all the file's entries after some are selected.
    if "band" in image.coords and "variable" not in image.dims:
        numbers = np.atleast_1d(image["band"].values).tolist()
        if all(number in range(1, len(values) + 1) for number in numbers):
            values = [values[int(number) - 1] for number in numbers]
    return values if len(values) == count else [default] * count


def _is_grid_mapping(variable: Any) -> bool:
    return not is_labelled(variable) and bool(_GRID_MAPPING_ATTRIBUTES & variable.attrs.keys())


def _no_data(attributes: dict[str, Any]) -> float | None:
    values = (attributes.get(name) for name in _NO_DATA_ATTRIBUTES)
    return next((float(value) for value in values if value is not None), None)


def _band_names(image: Any, band_dims: list[Any], count: int) -> list[Any]:
    """Return the bands' names, from their coordinate if it is text, or else from `long_name`."""
    coordinates = [image[dim].values.tolist() for dim in band_dims if image.sizes[dim] == count]
    labels = coordinates[0] if coordinates else []
    if labels and all(isinstance(label, str) for label in labels):
        return labels
    # rioxarray numbers bands from 1, and keeps all the file's names after some bands are selected.
    names = np.atleast_1d(image.attrs.get("long_name", [])).tolist()
    if len(names) < 2:
        return names
    if not band_dims and "band" in image.coords:
        labels = [image["band"].item()]
    if not labels:
        return names
    if all(label in range(1, len(names) + 1) for label in labels):
        return [names[int(label) - 1] for label in labels]
    return []


def _step(image: Any, dim: Any) -> float | None:
    """Return the step of a dimension's coordinates, or None unless they are evenly spaced."""
    values = image.coords[dim].values if dim in image.coords else np.zeros(0)
    if len(values) < 2 or values.dtype.kind not in "iuf":
        return None
    step = (float(values[-1]) - float(values[0])) / (len(values) - 1)
    grid = float(values[0]) + step * np.arange(len(values))
    return step if np.abs(values - grid).max() < _GRID_TOLERANCE * abs(step) else None


def _interval(image: Any, dim: Any) -> float | None:
    """Return the seconds between frames, if their times are evenly spaced and have a unit."""
    if dim not in image.coords or image[dim].dtype.kind not in "iufmM":
        return None
    times, unit = image[dim].values, str(image[dim].attrs.get("units", ""))
    if times.dtype.kind in "mM":
        times, unit = (times - times[0]) / np.timedelta64(1, "s"), "s"
    return in_seconds(even_step(times.tolist()), unit)


def _voxel_size(image: Any, dims: dict[str, Any]) -> PixelSize | None:
    """Return the size that the coordinates give, if their `units` are a length."""

    def side(axis: str) -> tuple[float, str]:
        step = _step(image, dims.get(axis))
        return (abs(step), str(image[dims[axis]].attrs.get("units", ""))) if step else (0, "")

    (x, x_unit), (y, y_unit), (z, z_unit) = map(side, "xyz")
    size = with_depth(pixel_size(x, y, x_unit, y_unit), z, z_unit or x_unit)
    return size if size and size.unit in METRES else None


def _with_metadata(image: Any, dims: dict[str, Any], raster: Raster) -> Raster:
    """Apply an xarray's no-data value and georeference to a frame of it."""
    count = raster.samples.shape[2]
    raster = raster.without_band_no_data(
        _by_band(image, "nodatavals", _no_data(image.attrs), count)
    )
    mapping = next((each.attrs for each in image.coords.values() if _is_grid_mapping(each)), None)
    if mapping is None:
        if name := image.attrs.get("grid_mapping"):
            return raster.noting(
                f"its coordinate system, {name}, stayed in its Dataset, so the results have no"
                ' place; open that with decode_coords="all"'
            )
        return raster
    if not installed("rasterio"):
        return raster.noting(f"its coordinate system is ignored: using it {NEEDS_GEO}")
    from rasterio.crs import CRS

    transform = _transform(image, dims["x"], dims["y"], mapping)
    if transform is None or transform.is_degenerate:
        return raster.noting("its coordinates are no even grid, so the results have no place")
    wkt = mapping.get("crs_wkt") or mapping.get("spatial_ref")
    crs = CRS.from_wkt(wkt) if wkt else None
    dataset = SimpleNamespace(transform=transform, crs=crs, gcps=([], None), rpcs=None)
    return with_georeference(replace(raster, pixel_size=None), dataset)


def _transform(image: Any, x_dim: Any, y_dim: Any, mapping: dict[str, Any]) -> Any:
    """Return the affine transform of an xarray, or None if its coordinates are uneven."""
    from rasterio import Affine

    stored = Affine.from_gdal(*map(float, mapping.get("GeoTransform", "0 0 0 0 0 0").split()))
    if "xc" in image.coords and "yc" in image.coords:
        return _rotated_transform(image, x_dim, y_dim, stored)
    if x_dim not in image.coords or y_dim not in image.coords:
        return stored
    # The stored transform is the file's, from before the array was cropped or downsampled.
    x_step = _step(image, x_dim) if image.sizes[x_dim] > 1 else stored.a
    y_step = _step(image, y_dim) if image.sizes[y_dim] > 1 else stored.e
    if not (x_step and y_step):
        return None
    left = float(image[x_dim][0]) - x_step / 2
    top = float(image[y_dim][0]) - y_step / 2
    return Affine(x_step, 0, left, 0, y_step, top)


def _rotated_transform(image: Any, x_dim: Any, y_dim: Any, stored: Any) -> Any:
    """Return the transform of a rotated xarray, whose pixels' centres rioxarray calls xc and yc."""
    from rasterio import Affine

    centres = np.dstack([image[name].transpose(y_dim, x_dim).values for name in ("xc", "yc")])
    height, width, _ = centres.shape
    first = centres[0, 0]
    across = (centres[0, -1] - first) / (width - 1) if width > 1 else np.array(stored[0:4:3])
    down = (centres[-1, 0] - first) / (height - 1) if height > 1 else np.array(stored[1:5:3])
    grid = first + np.arange(width)[:, None] * across + np.arange(height)[:, None, None] * down
    if np.abs(centres - grid).max() > _GRID_TOLERANCE * np.hypot(*across):
        return None
    return Affine(*np.column_stack([across, down, first - (across + down) / 2]).ravel().tolist())
