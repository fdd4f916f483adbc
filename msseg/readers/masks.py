"""Read `--mask`, an image or a file of polygons, as the pixels of the input that are kept."""

import functools
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.extras import NEEDS_GEO, has_geo_extra
from msseg.image.gdal import crs_and_gcps, local_only, no_warnings
from msseg.image.georeference import as_matrix
from msseg.image.samples import as_mask, check_mask_fits
from msseg.image.windows import Grid, Window
from msseg.readers.failures import as_input_error
from msseg.readers.formats import has_windows
from msseg.readers.layering import choose_layers
from msseg.readers.paths import is_path
from msseg.readers.raster import Raster
from msseg.readers.resampling import FIRST_PIXEL, Footprint, decode_onto, footprint_of
from msseg.readers.sidecars import first_bytes

MASK_KEEPS_ALL = "its mask is nowhere 0, so nothing is left out; set to 0 what is to be"
_MASK_ELSEWHERE = "its mask lies elsewhere on the map, and is applied pixel for pixel"

# The first bytes of a GeoPackage, a shapefile or GeoJSON.
_VECTOR_SIGNATURE = re.compile(rb"SQLite format 3\0|\0\0\x27\x0a|(\xef\xbb\xbf)?\s*[{\[]")
_POLYGON_LAYER_TYPES = re.compile("Polygon|Surface|Unknown|Collection")  # those that may hold any
_POLYGON_BLOCK = 64, 64  # pixels; nominal, since polygons can be rasterised in any window
_SEARCH_MARGIN = 0.05  # of the image's extent; polygons are looked for this far beyond it


class Mask(NamedTuple):
    """An open mask, on the grid of its image."""

    read: Callable[[Window], np.ndarray]  # gives True where a pixel is kept
    blocks: Grid | None  # None if it is held whole
    notices: list[str]


def open_mask(
    mask: Any, footprint: Footprint, frame: int | None = None, by_window: bool = False
) -> Mask:
    """Open the mask of an image. With `by_window`, it is decoded on demand if its format allows."""
    read: Callable[[Window], np.ndarray]
    with as_input_error(mask, role="the mask"):
        if is_vector_file(mask):
            polygons, notices = _read_polygons(mask, footprint)
            read = functools.partial(_rasterise, polygons)
            return Mask(read, Grid(footprint.shape, _POLYGON_BLOCK), notices)
        if by_window and has_windows(mask, frame):
            raster = decode_onto(mask, frame, footprint, FIRST_PIXEL)
            read = functools.partial(_read_window, mask, frame, footprint)
        else:
            raster = decode_onto(mask, frame, footprint, None)
            read = mask_of(raster).__getitem__
    shape, here = footprint_of(raster)
    check_mask_fits(shape, footprint.shape)
    there = footprint.georeference
    if here and there and not here.coincides(there, *shape):
        return Mask(read, raster.blocks, [_MASK_ELSEWHERE])
    return Mask(read, raster.blocks, [])


def mask_of(raster: Raster) -> np.ndarray:
    """Return where a mask image is neither zero nor transparent."""
    # A colour profile could move a zero. tifffile and ImageJ store masks with 0 shown as white.
    model = "plain" if raster.model == "white is zero" else raster.model
    layers, _, used = choose_layers([replace(raster, profile=None, model=model)], None, None, [])
    nonzero = as_mask(layers.samples, layers.samples.shape)
    return nonzero if used is None else nonzero & used


def is_vector_file(mask: Any) -> bool:
    """Tell whether a mask is the path of a GeoPackage, a shapefile or GeoJSON."""
    return is_path(mask) and bool(_VECTOR_SIGNATURE.match(first_bytes(os.fsdecode(mask))))


def _read_window(mask: Any, frame: int | None, footprint: Footprint, window: Window) -> np.ndarray:
    with as_input_error(mask, role="the mask"):
        return mask_of(decode_onto(mask, frame, footprint, window))


def _read_polygons(path: Any, footprint: Footprint) -> tuple[np.ndarray, list[str]]:
    """Return a file's polygons that reach the image, in its columns and rows, and any notices."""
    if not has_geo_extra():
        raise InputError(f"holds polygons, and that {NEEDS_GEO}")
    import pyogrio
    import shapely

    path = Path(os.fsdecode(path)).absolute()
    notices: list[str] = []
    with local_only(), no_warnings():
        layer = _first_polygon_layer(path, notices)
        projection = _Projection(pyogrio.read_info(path, layer)["crs"], footprint, notices)
        bounds = projection.image_bounds()
        _, _, wkb, _ = pyogrio.raw.read(path, layer, columns=[], bbox=bounds, force_2d=True)
        # Twice, since a collection can hold multipolygons.
        shapes = shapely.get_parts(shapely.get_parts(shapely.from_wkb(wkb, on_invalid="fix")))
        polygons = shapes[shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON]
        if len(polygons):
            polygons = shapely.transform(polygons, projection.to_pixels)
    polygons = _near(polygons, Window.of(footprint.shape))
    if not len(polygons):
        raise InputError("has no polygon that lies on the image; check its coordinate system")
    return polygons, notices


def _first_polygon_layer(path: Path, notices: list[str]) -> str:
    import pyogrio

    layers = pyogrio.list_layers(path)
    names = [name for name, kind in layers if kind and _POLYGON_LAYER_TYPES.search(kind)]
    if not names:
        raise InputError("holds no polygons; buffer points and lines first")
    if len(names) > 1:
        notices.append(f"its mask has {len(names)} layers; using the first, {names[0]!r}")
    return names[0]


def _rasterise(polygons: np.ndarray, window: Window) -> np.ndarray:
    """Return which pixels of a window have their centres in a polygon."""
    from rasterio import Affine, features

    kept = np.zeros(window.shape, np.uint8)
    polygons = _near(polygons, window)
    if len(polygons):
        top, left = window.corner.tolist()
        with no_warnings():
            features.rasterize(polygons, out=kept, transform=Affine.translation(left, top))
    return kept.view(bool)


def _near(polygons: np.ndarray, window: Window) -> np.ndarray:
    """Return the polygons whose bounding boxes meet a window."""
    import shapely

    rows, columns = window
    box = shapely.box(columns.start, rows.start, columns.stop, rows.stop)
    return polygons[shapely.STRtree(polygons).query(box)]


class _Projection:
    """Converts between a mask's coordinates and an image's pixels.

    If either has no coordinate system, they are taken to share one, and a notice is added.
    """

    def __init__(self, mask_crs: Any, footprint: Footprint, notices: list[str]) -> None:
        self._shape, georeference = footprint
        self._mask_crs = mask_crs
        self._image_crs = None
        self._pixels_to_map = np.eye(3)
        if georeference:
            if not georeference.transform:
                raise InputError(
                    "polygons need an image on a map's grid; warp it first, as gdalwarp does"
                )
            self._image_crs, _ = crs_and_gcps(georeference)
            self._pixels_to_map = as_matrix(georeference.transform)
        self._reprojects = bool(mask_crs and self._image_crs)
        if not self._reprojects:
            subject = "its mask" if self._image_crs else "it"
            unit = "its map's" if georeference else "pixels"
            notices.append(
                f"{subject} names no coordinate system,"
                f" so the mask's coordinates are taken for {unit}"
            )

    def image_bounds(self) -> tuple[float, ...] | None:
        """Return a box around the image in the mask's coordinates, or None if there is none.

        Polygons outside it are not read, since the image's projection may have no place for them.
        """
        from rasterio.warp import transform_bounds

        rows, columns = np.outer(self._shape, [-_SEARCH_MARGIN, 1 + _SEARCH_MARGIN])
        corners = self._pixels_to_map[:2] @ [columns.repeat(2), np.tile(rows, 2), np.ones(4)]
        box = *corners.min(axis=1).tolist(), *corners.max(axis=1).tolist()
        if self._reprojects:
            box = transform_bounds(self._image_crs, self._mask_crs, *box)
        return box if np.isfinite(box).all() and box[0] < box[2] else None

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, 2) columns and rows of points in the mask's coordinates."""
        from rasterio.warp import transform

        x, y = points.T
        if self._reprojects:
            x, y = transform(self._mask_crs, self._image_crs, x, y)
        return np.linalg.solve(self._pixels_to_map, np.array([x, y, np.ones(len(points))]))[:2].T
