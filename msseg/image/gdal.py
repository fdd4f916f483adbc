"""GDAL, through the optional rasterio: georeferencing to GeoTIFF tags and back."""

import contextlib
import io
import threading
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from msseg.image.georeference import Georeference

_LOCAL_ONLY = {
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "PROJ_NETWORK": "OFF",
}
# Otherwise GDAL fills in what a file that is cut short lacks.
_STRICT = {"GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE", "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO"}
_warnings_lock = threading.RLock()


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """rasterio and pyogrio warn of every image that has no place."""
    with _warnings_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def local_only(**more: str) -> Any:
    """Return a context in which GDAL runs no code and uses no network."""
    import rasterio

    return rasterio.Env(**_LOCAL_ONLY, **more)


@contextlib.contextmanager
def opened(path: str, driver: str | None) -> Iterator[Any]:
    """`path` is absolute, so that GDAL cannot take it for a URL or a driver's prefix."""
    import rasterio

    with local_only(**_STRICT):
        with quietly():
            dataset = rasterio.open(path, driver=driver)
        with dataset:
            yield dataset


def georeference_of(dataset: Any) -> Georeference | None:
    """Have GDAL write a dataset's place into a GeoTIFF of one pixel, and take its tags."""
    import tifffile
    from rasterio.io import MemoryFile

    points, crs = dataset.gcps
    place = {"gcps": points} if points else {}
    if not (points and dataset.transform.is_identity):
        crs = dataset.crs
        place = {} if dataset.transform.is_identity else {"transform": dataset.transform}
    found = None
    for flavour in ("STANDARD", "ESRI_PE"):
        with quietly(), MemoryFile() as memory:
            form = {"driver": "GTiff", "width": 1, "height": 1, "count": 1, "dtype": "uint8"}
            with memory.open(**form, **place, crs=crs or {}, geotiff_keys_flavor=flavour) as file:
                if dataset.rpcs:
                    file.rpcs = dataset.rpcs
            with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
                found = Georeference.of_page(tiff.pages.first)
        if not (found and crs) or same_system(system_and_points(found)[0], crs):
            return found
    return found and replace(found, wkt=crs.to_wkt(version="WKT2_2019"))


def system_and_points(place: Georeference) -> tuple[Any, list[Any]]:
    """Return rasterio's CRS, or None, and control points."""
    import tifffile
    from rasterio.crs import CRS
    from rasterio.io import MemoryFile

    file = io.BytesIO()
    tifffile.imwrite(file, np.zeros((1, 1), np.uint8), extratags=place.extratags())
    with quietly(), MemoryFile(file.getvalue()) as memory, memory.open(driver="GTiff") as dataset:
        points, of_points = dataset.gcps
        return CRS.from_wkt(place.wkt) if place.wkt else dataset.crs or of_points, points


def to_degrees(crs: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return longitudes and latitudes; NaN for a place that is not on the Earth."""
    import rasterio.warp

    with local_only():
        try:
            return np.array(rasterio.warp.transform(crs, "EPSG:4326", x, y)).reshape(2, -1)
        except Exception:  # GDAL's errors have no public type, and one place fails them all
            if len(x) < 2:
                return np.full((2, len(x)), np.nan)
    halves = zip(np.array_split(x, 2), np.array_split(y, 2), strict=True)
    return np.hstack([to_degrees(crs, *half) for half in halves])


def same_system(one: Any, other: Any) -> bool:
    """rasterio's == goes by the nearest EPSG codes, and minds the order of axes."""
    if not (one and other):
        return False
    return (one == other and one.units_factor == other.units_factor) or (
        bool(one.to_proj4()) and one.to_proj4() == other.to_proj4()
    )
