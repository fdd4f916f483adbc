"""Convert between GeoTIFF tags and GDAL's coordinate systems, through the optional rasterio."""

import contextlib
import ctypes
import io
import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from msseg.image.georeference import Georeference
from msseg.runtime.threads import SharedContext

# GDAL's options under which it runs no code and uses no network.
_LOCAL_ONLY = {"GDAL_VRT_ENABLE_PYTHON": "NO", "CPL_VSIL_CURL_ALLOWED_FILENAME": "none"}
# Without these, GDAL fills in the missing pixels of a truncated file.
_STRICT = {"GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE", "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO"}
# pyogrio reads a path as a URL, and splits it at "!".
MISREAD_BY_PYOGRIO = re.compile(r"[!?#;\0-\x1f\ud800-\udfff]|\.zip")
_ONE_PIXEL_TIFF = {"driver": "GTiff", "width": 1, "height": 1, "count": 1, "dtype": "uint8"}
_warnings_lock = threading.RLock()  # the warning filters are shared by all threads


@contextlib.contextmanager
def no_warnings() -> Iterator[None]:
    """Hide warnings, which rasterio and pyogrio give for every image without a georeference."""
    with _warnings_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def local_only(**options: str) -> Iterator[None]:
    """Keep GDAL from running code and from using the network."""
    import rasterio

    with rasterio.Env(**_LOCAL_ONLY, **options), _offline_proj:
        yield


@SharedContext
@contextlib.contextmanager
def _offline_proj() -> Iterator[None]:
    """Keep PROJ from fetching grids, as conda has it do. It ignores GDAL's options."""
    if sys.platform == "win32":  # where a module does not pass on its libraries' functions
        os.environ["PROJ_NETWORK"] = "OFF"
        yield
        return
    import rasterio.crs

    gdal = ctypes.CDLL(rasterio.crs.__file__)
    was_online = gdal.OSRGetPROJEnableNetwork()
    gdal.OSRSetPROJEnableNetwork(False)
    try:
        yield
    finally:
        gdal.OSRSetPROJEnableNetwork(was_online)


@contextlib.contextmanager
def open_local(path: str, driver: str | None) -> Iterator[Any]:
    """Open a local file as a rasterio dataset."""
    import rasterio

    with local_only(**_STRICT):
        with no_warnings():
            # GDAL could take a relative path for a URL or a driver's prefix.
            dataset = rasterio.open(os.path.abspath(path), driver=driver)
        with dataset:
            yield dataset


def georeference_of(dataset: Any) -> Georeference | None:
    """Return a rasterio dataset's georeference, with well-known text if tags cannot hold it."""
    gcps, crs = dataset.gcps
    if not dataset.transform.is_identity:
        position = {"transform": dataset.transform}
        crs = dataset.crs
    elif gcps:
        position = {"gcps": gcps}
    else:
        position = {}
        crs = dataset.crs

    for flavour in ("STANDARD", "ESRI_PE"):
        georeference = _as_tags(
            dataset.rpcs, crs=crs or {}, geotiff_keys_flavor=flavour, **position
        )
        if not (georeference and crs) or same_crs(crs_and_gcps(georeference)[0], crs):
            return georeference
    assert georeference
    return replace(georeference, wkt=crs.to_wkt(version="WKT2_2019"))


def crs_and_gcps(georeference: Georeference) -> tuple[Any, list[Any]]:
    """Return the coordinate system (or None) and the control points, as rasterio's objects."""
    import tifffile
    from rasterio.crs import CRS
    from rasterio.io import MemoryFile

    file = io.BytesIO()
    tifffile.imwrite(file, np.zeros((1, 1), np.uint8), extratags=georeference.extratags())
    with no_warnings(), MemoryFile(file.getvalue()) as memory, memory.open(driver="GTiff") as tiff:
        gcps, gcp_crs = tiff.gcps
        if georeference.wkt:
            return CRS.from_wkt(georeference.wkt), gcps
        return tiff.crs or gcp_crs, gcps


def reproject(source: Any, target: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return points' (2, n) coordinates in another system; NaN for those that have none there."""
    import rasterio.warp

    with local_only():
        try:
            moved = np.array(rasterio.warp.transform(source, target, x, y)).reshape(2, -1)
            return np.where(np.isfinite(moved).all(axis=0), moved, np.nan)
        except Exception:  # GDAL's errors have no public type
            if len(x) < 2:
                return np.full((2, len(x)), np.nan)
    # One bad point fails the whole call, so bisect to find it.
    halves = zip(np.array_split(x, 2), np.array_split(y, 2), strict=True)
    return np.hstack([reproject(source, target, *half) for half in halves])


def same_crs(first: Any, second: Any) -> bool:
    """Tell whether two of rasterio's coordinate systems give points the same coordinates."""
    if not (first and second):
        return False
    # `==` alone goes by the nearest EPSG codes, whatever the units, and minds the order of axes.
    if first == second and first.units_factor == second.units_factor:
        return True
    return bool(first.to_proj4()) and first.to_proj4() == second.to_proj4()


def _as_tags(rpcs: Any, **profile: Any) -> Georeference | None:
    """Have GDAL write a GeoTIFF of one pixel with this profile, and take its tags."""
    import tifffile
    from rasterio.io import MemoryFile

    with no_warnings(), MemoryFile() as memory:
        with memory.open(**_ONE_PIXEL_TIFF, **profile) as file:
            if rpcs:
                file.rpcs = rpcs
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            return Georeference.of_page(tiff.pages.first)
