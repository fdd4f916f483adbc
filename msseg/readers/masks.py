"""`--mask`: an image or polygons, as the pixels of another image that are kept."""

import functools
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.extras import installed, needs_extra
from msseg.image.gdal import local_only, quietly, system_and_points
from msseg.image.georeference import as_matrix
from msseg.image.samples import as_mask, check_mask_fits
from msseg.image.windows import Grid, Window
from msseg.readers.failures import explained
from msseg.readers.formats import has_windows
from msseg.readers.layering import choose_layers
from msseg.readers.paths import is_path
from msseg.readers.raster import Raster
from msseg.readers.resampling import CORNER, Footprint, decode_onto, footprint_of
from msseg.readers.sidecars import start_of

IDLE_MASK = "its mask is nowhere 0, so nothing is left out; set to 0 what is to be"
_ELSEWHERE = "its mask lies elsewhere on the map, and is applied pixel for pixel"
_BLOCK = 64, 64  # polygons can be filled in any window


class Mask(NamedTuple):
    read: Callable[[Window], np.ndarray]
    blocks: Grid | None  # none if it is held whole
    notices: list[str]

    def whole(self, onto: Footprint) -> np.ndarray:
        return self.read(Window.of(onto.shape))


def open_mask(
    mask: Any, onto: Footprint, frame: int | None = None, by_window: bool = False
) -> Mask:
    with explained(mask, role="the mask"):
        if are_polygons(mask):
            shapes, notices = read_polygons(mask, onto)
            return Mask(functools.partial(fill, shapes), Grid(onto.shape, _BLOCK), notices)
        by_window = by_window and has_windows(mask, frame)
        raster = decode_onto(mask, frame, onto, CORNER if by_window else None)
        read = (
            functools.partial(_read, mask, frame, onto)
            if by_window
            else mask_of(raster).__getitem__
        )
    shape, place = footprint_of(raster)
    check_mask_fits(shape, onto.shape)
    is_elsewhere = bool(place and onto.place and not place.coincides(onto.place, *shape))
    return Mask(read, raster.blocks, [_ELSEWHERE] * is_elsewhere)


def mask_of(raster: Raster) -> np.ndarray:
    # A colour profile could move a zero. tifffile and ImageJ store masks with 0 shown as white.
    model = "plain" if raster.model == "white is zero" else raster.model
    layers, _, used = choose_layers([replace(raster, profile=None, model=model)], None, None, [])
    nonzero = as_mask(layers.samples, layers.samples.shape)
    return nonzero if used is None else nonzero & used


def _read(mask: Any, frame: int | None, onto: Footprint, window: Window) -> np.ndarray:
    with explained(mask, role="the mask"):
        return mask_of(decode_onto(mask, frame, onto, window))


# Polygons in a GeoPackage, GeoJSON or a shapefile, through pyogrio, as an image's pixels.

_STARTS = re.compile(rb"SQLite format 3\0|\0\0\x27\x0a|(\xef\xbb\xbf)?\s*[{\[]")
_PACKAGES = "rasterio", "pyogrio", "shapely"
_AROUND = 0.05  # of the image's extent; polygons are looked for this far beyond it


def are_polygons(mask: Any) -> bool:
    return is_path(mask) and bool(_STARTS.match(start_of(os.fsdecode(mask))))


def read_polygons(path: Any, onto: Footprint) -> tuple[np.ndarray, list[str]]:
    """Return those that reach the image, in its columns and rows, and any notices."""
    if not all(map(installed, _PACKAGES)):
        raise InputError(f"holds polygons, and that {needs_extra('geo', ' '.join(_PACKAGES))}")
    import pyogrio
    import shapely

    path, notices = Path(os.fsdecode(path)).absolute(), []
    with local_only(), quietly():
        layers = [name for name, kind in pyogrio.list_layers(path) if _may_hold_polygons(kind)]
        if not layers:
            raise InputError("holds no polygons; buffer points and lines first")
        if layers[1:]:
            notices.append(f"its mask has {len(layers)} layers; using the first, {layers[0]!r}")
        own, system = pyogrio.read_info(path, layers[0])["crs"], _system_of(onto)
        if not (own and system):
            unit = "its map's" if onto.place else "pixels"
            notices.append(
                f"{'its mask' if system else 'it'} names no coordinate system,"
                f" so the mask's coordinates are taken for {unit}"
            )
        move = _Move(onto, own and system, own)
        found = pyogrio.raw.read(path, layers[0], columns=[], bbox=move.bounds(), force_2d=True)[2]
        # Twice, since a collection can hold multipolygons.
        shapes = shapely.get_parts(shapely.get_parts(shapely.from_wkb(found, on_invalid="fix")))
        shapes = shapes[shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON]
        shapes = shapely.transform(shapes, move.to_pixels) if len(shapes) else shapes
    if not len(shapes := _within(shapes, Window.of(onto.shape))):
        raise InputError("has no polygon that lies on the image; check its coordinate system")
    return shapes, notices


def fill(shapes: np.ndarray, window: Window) -> np.ndarray:
    """Tell which pixels have their centres in a polygon."""
    from rasterio import Affine, features

    kept, (top, left) = np.zeros(window.shape, np.uint8), window.corner.tolist()
    if len(near := _within(shapes, window)):
        with quietly():
            features.rasterize(near, out=kept, transform=Affine.translation(left, top))
    return kept.view(bool)


def _may_hold_polygons(kind: str | None) -> bool:
    return bool(kind and re.search("Polygon|Surface|Unknown|Collection", kind))


def _system_of(onto: Footprint) -> Any:
    if onto.place and not onto.place.transform:
        raise InputError("polygons need an image on a map's grid; warp it first, as gdalwarp does")
    return onto.place and system_and_points(onto.place)[0]


def _within(shapes: np.ndarray, window: Window) -> np.ndarray:
    import shapely

    rows, columns = window
    box = shapely.box(columns.start, rows.start, columns.stop, rows.stop)
    return shapes[shapely.STRtree(shapes).query(box)]


class _Move:
    """Between the polygons' coordinates and the image's. With no `system`, they share one."""

    def __init__(self, onto: Footprint, system: Any, own: Any) -> None:
        transform = (onto.place and onto.place.transform) or (1, 0, 0, 0, 1, 0)
        self._to_map, self._shape = as_matrix(transform), onto.shape
        self._system, self._own = system, own

    def bounds(self) -> tuple[float, ...] | None:
        """Far polygons are not read, since the image's projection may have no place for them."""
        from rasterio.warp import transform_bounds

        rows, columns = np.outer(self._shape, [-_AROUND, 1 + _AROUND])
        corners = self._to_map[:2] @ [columns.repeat(2), np.tile(rows, 2), np.ones(4)]
        box = *corners.min(axis=1).tolist(), *corners.max(axis=1).tolist()
        box = transform_bounds(self._system, self._own, *box) if self._system else box
        return box if np.isfinite(box).all() and box[0] < box[2] else None

    def to_pixels(self, places: np.ndarray) -> np.ndarray:
        from rasterio.warp import transform

        x, y = transform(self._own, self._system, *places.T) if self._system else places.T
        return np.linalg.solve(self._to_map, np.array([x, y, np.ones(len(places))]))[:2].T
