"""Read the polygons of a GeoPackage, a shapefile or GeoJSON, and lay them on an image's pixels."""

import contextlib
import json
import math
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.extras import NEEDS_GEO, has_geo_extra
from msseg.image.gdal import MISREAD_BY_PYOGRIO, crs_and_gcps, local_only, no_warnings, same_crs
from msseg.image.georeference import as_matrix
from msseg.image.windows import Window
from msseg.readers.paths import is_path
from msseg.readers.resampling import Footprint
from msseg.readers.sidecars import first_bytes, sidecars

_GEOPACKAGE = rb"SQLite format 3\0"
_SHAPEFILE = rb"\0\0\x27\x0a"
_GEOJSON = rb"(\xef\xbb\xbf)?\s*[{\[]"
# Forms in which polygons often come, and which are not read.
_REFUSED = {
    rb"PK\x03\x04": "is a ZIP or a KMZ; unpack it and give its .shp, or convert it to a GeoPackage",
    rb"(?s).*<kml[\s>]": "is KML; convert it to a GeoPackage or GeoJSON, as QGIS and ogr2ogr do",
}
_POLYGON_LAYER_TYPES = re.compile("Polygon|Surface|Unknown|Collection")  # those that may hold any
_MALFORMED = "has a feature that is no valid shape, and cannot be repaired; mend it in a GIS"
_EPSG_IN_LINK = re.compile(r"epsg(?:\.io)?/(?:[\d.]+/(?=\d))?(\d+)", re.IGNORECASE)

_SEARCH_MARGIN = 0.05  # of the image's extent; polygons are cut off this far beyond it
_PIECES_A_SIDE = 1024  # a straight edge bends under reprojection, so it is cut this finely

Box = tuple[float, float, float, float]  # left, bottom, right and top
# Gives the shapes that may meet a box in the file's coordinates, or with None all of them.
ReadShapes = Callable[[Box | None], np.ndarray]


def is_vector_file(mask: Any) -> bool:
    """Tell whether a mask is the path of a file of polygons, and not of an image."""
    start = first_bytes(os.fsdecode(mask)) if is_path(mask) else b""
    return any(re.match(form, start) for form in (_GEOPACKAGE, _SHAPEFILE, _GEOJSON, *_REFUSED))


def read_polygons(path: Any, footprint: Footprint) -> tuple[np.ndarray, list[str]]:
    """Return a file's polygons that reach the image, in its columns and rows, and any notices."""
    path = Path(os.fsdecode(path)).absolute()
    start = first_bytes(str(path))
    for form, cause in _REFUSED.items():
        if re.match(form, start):
            raise InputError(cause)
    if not has_geo_extra():
        raise InputError(f"holds polygons, and that {NEEDS_GEO}")
    notices: list[str] = []
    with local_only(), no_warnings(), contextlib.ExitStack() as links:
        if re.match(_GEOJSON, start):
            crs, read = _open_geojson(path)
        else:
            if re.match(_SHAPEFILE, start) and not any(
                file.lower().endswith(".shx") for file in sidecars(str(path))
            ):
                raise InputError(f"lacks {path.stem}.shx; copy all of a shapefile's files together")
            crs, read = _open_layer(links.enter_context(_path_for_pyogrio(path)), notices)
        polygons = _Projection(crs, footprint, notices).in_pixels(read)
    polygons = _near(polygons, Window.of(footprint.shape))
    if not len(polygons):
        raise InputError("has no polygon that lies on the image; check its coordinate system")
    return polygons, notices


def rasterise(polygons: np.ndarray, window: Window) -> np.ndarray:
    """Return which pixels of a window have their centres in a polygon."""
    from rasterio import Affine, features

    kept = np.zeros(window.shape, np.uint8)
    polygons = _near(polygons, window)
    if len(polygons):
        top, left = window.corner.tolist()
        with no_warnings():
            features.rasterize(polygons, out=kept, transform=Affine.translation(left, top))
    return kept.view(bool)


def _open_geojson(path: Path) -> tuple[Any, ReadShapes]:
    """Read GeoJSON without GDAL, which would follow its links and drop what is malformed."""
    import shapely
    from rasterio.crs import CRS

    content = json.loads(path.read_text("utf-8-sig", "replace"))
    try:
        shapes = np.array(list(map(shapely.geometry.shape, _geometries(content))), object)
    except (ValueError, TypeError, LookupError, shapely.errors.ShapelyError):
        raise InputError(_MALFORMED) from None
    if not len(_polygons_of(shapes)):
        raise InputError("holds no polygons; buffer points and lines first")
    crs = None
    if isinstance(content, dict) and content.get("crs"):
        crs = _named_crs(content["crs"])
    elif (np.abs(shapely.total_bounds(shapes)) <= (360, 90.1, 360, 90.1)).all():
        crs = CRS.from_epsg(4326)  # as the standard says, unless the numbers cannot be degrees
    return crs, lambda box: shapes


def _geometries(node: Any) -> Iterator[dict[str, Any]]:
    """Yield the geometries in any GeoJSON object, or in a list of them."""
    if isinstance(node, list):
        for each in node:
            yield from _geometries(each)
    elif isinstance(node, dict):
        members = [node[key] for key in ("features", "geometry", "geometries") if key in node]
        if members:
            yield from _geometries(members)
        elif "coordinates" in node:
            yield node
        elif node.keys() & {"rings", "arcs"}:
            raise InputError("is Esri's JSON or TopoJSON; convert it to GeoJSON or a GeoPackage")
        else:
            raise InputError("holds something that is no GeoJSON feature")


def _named_crs(member: Any) -> Any:
    """Return the coordinate system that GeoJSON's `crs` names. A link is never followed."""
    from rasterio.crs import CRS

    properties = member.get("properties", {}) if isinstance(member, dict) else {"name": member}
    name = str(properties.get("name") or properties.get("href") or f"EPSG:{properties.get('code')}")
    if "[" in name:
        return CRS.from_wkt(name)
    if name.upper().endswith("CRS84"):
        return CRS.from_epsg(4326)
    if code := _EPSG_IN_LINK.search(name):
        return CRS.from_epsg(int(code[1]))
    if re.fullmatch(r"\w+(:[\w.-]*)+", name):  # such as EPSG:32633, or a URN
        return CRS.from_user_input(name)
    raise InputError(
        f"names its coordinate system as {name}, and links are not followed; give it an EPSG code"
    )


def _open_layer(path: Path, notices: list[str]) -> tuple[Any, ReadShapes]:
    """Open the first layer of a GeoPackage or a shapefile that may hold polygons."""
    import pyogrio
    import shapely
    from rasterio.crs import CRS

    layers = pyogrio.list_layers(path)
    names = [name for name, kind in layers if kind and _POLYGON_LAYER_TYPES.search(kind)]
    if not names:
        raise InputError("holds no polygons; buffer points and lines first")
    if len(names) > 1:
        notices.append(f"its mask has {len(names)} layers; using the first, {names[0]!r}")

    def read(box: Box | None) -> np.ndarray:
        _, _, wkb, _ = pyogrio.raw.read(path, names[0], columns=[], bbox=box, force_2d=True)
        shapes = shapely.from_wkb(wkb[wkb.astype(bool)], on_invalid="fix")
        if shapely.is_missing(shapes).any():
            raise InputError(_MALFORMED)
        return shapes

    crs = pyogrio.read_info(path, names[0])["crs"]
    return crs and CRS.from_user_input(crs), read


@contextlib.contextmanager
def _path_for_pyogrio(path: Path) -> Iterator[Path]:
    """Yield a file's path, or that of a link to it and its sidecars if pyogrio would misread it."""
    if not MISREAD_BY_PYOGRIO.search(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for file in (path, *map(Path, sidecars(str(path)))):
            Path(folder, f"mask{file.suffix}").symlink_to(file)
        yield Path(folder, f"mask{path.suffix}")


def _polygons_of(shapes: np.ndarray) -> np.ndarray:
    """Return the single polygons among some shapes."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shapes))  # a collection can hold multipolygons
    is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    return parts[is_polygon & ~shapely.is_empty(parts)]


def _repaired(polygons: np.ndarray) -> np.ndarray:
    """Return polygons that do not cross themselves."""
    import shapely

    if not np.isfinite(shapely.get_coordinates(polygons)).all():
        raise InputError(_MALFORMED)
    return _polygons_of(shapely.make_valid(polygons))


def _near(polygons: np.ndarray, window: Window) -> np.ndarray:
    """Return the polygons whose bounding boxes meet a window."""
    import shapely

    rows, columns = window
    box = shapely.box(columns.start, rows.start, columns.stop, rows.stop)
    return polygons[shapely.STRtree(polygons).query(box)]


def _is_on_the_earth(crs: Any) -> bool:
    """Tell a true coordinate system from none, a local one, or a GeoPackage's undefined one."""
    is_placed = crs and (crs.is_geographic or crs.is_projected)
    return bool(is_placed) and "undefined geographic" not in crs.to_wkt().lower()


def _full_turn(crs: Any) -> float:
    """Return 360° in the unit of a geographic system."""
    return round(2 * math.pi / crs.units_factor[1], 6)


class _Projection:
    """Moves a mask's polygons to an image's pixels.

    If either has no coordinate system, they are taken to share one, and a notice is added.
    """

    def __init__(self, mask_crs: Any, footprint: Footprint, notices: list[str]) -> None:
        shape, georeference = footprint
        image_crs: Any = None
        self._pixels_to_map = np.eye(3)
        if georeference:
            if not georeference.transform:
                raise InputError(
                    "polygons need an image on a map's grid; warp it first, as gdalwarp does"
                )
            image_crs, _ = crs_and_gcps(georeference)
            self._pixels_to_map = as_matrix(georeference.transform)
        rows, columns = np.outer(shape, [0, 1])
        corners = self._pixels_to_map[:2] @ [columns.repeat(2), np.tile(rows, 2), np.ones(4)]
        self._bounds = np.array([*corners.min(axis=1), *corners.max(axis=1)])  # on the image's map

        is_placed = _is_on_the_earth(mask_crs) and _is_on_the_earth(image_crs)
        self._mask_crs, self._image_crs = mask_crs, image_crs
        self._reprojects = is_placed and not same_crs(mask_crs, image_crs)
        self._turn = _full_turn(mask_crs) if is_placed and mask_crs.is_geographic else None
        if not is_placed:
            subject = "its mask" if _is_on_the_earth(image_crs) else "it"
            unit = "its map's" if georeference else "pixels"
            notices.append(
                f"{subject} names no coordinate system,"
                f" so the mask's coordinates are taken for {unit}"
            )

    def in_pixels(self, read: ReadShapes) -> np.ndarray:
        """Read the polygons around the image, and return them in its columns and rows."""
        import shapely

        box = self._box_in_mask()
        if box is None:
            polygons = _repaired(_polygons_of(read(None)))
            size = shapely.total_bounds(polygons) if len(polygons) else np.ones(4)
        else:
            # Longitudes may be written from -180° or from 0°, and the image may pass either end.
            turns = (-self._turn, 0, self._turn) if self._turn else (0,)
            polygons = np.concatenate([_clipped(read, box, turn) for turn in turns])
            size = box
        if not len(polygons):
            return polygons
        if self._reprojects:
            polygons = shapely.segmentize(polygons, max(size[2:] - size[:2]) / _PIECES_A_SIDE)
        return shapely.transform(polygons, self._to_pixels)

    def _box_in_mask(self) -> np.ndarray | None:
        """Return a box around the image in the mask's coordinates, or None if there is none.

        Polygons are cut off there, since the image's projection may have no place for the rest.
        """
        from rasterio.warp import transform_bounds

        box = self._bounds.copy()
        if self._reprojects:
            box[:] = transform_bounds(self._image_crs, self._mask_crs, *box)
        if self._turn and box[0] > box[2]:  # it passes 180°
            box[2] += self._turn
        if not (np.isfinite(box).all() and box[0] < box[2]):
            return None
        margins = _SEARCH_MARGIN * (box[2:] - box[:2])
        if self._turn:  # no ground may be in the box twice
            margins[0] = min(margins[0], max(self._turn - (box[2] - box[0]), 0) / 2)
        return box + np.append(-margins, margins)

    def _to_pixels(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, 2) columns and rows of points in the mask's coordinates."""
        from rasterio.warp import transform

        x, y = points.T
        if self._reprojects:
            x, y = map(np.array, transform(self._mask_crs, self._image_crs, x, y))
            if width := self._world_width():  # PROJ wraps at 180°, and the image may not
                x -= np.rint((x - self._bounds[::2].mean()) / width) * width
        return np.linalg.solve(self._pixels_to_map, np.array([x, y, np.ones(len(points))]))[:2].T

    def _world_width(self) -> float | None:
        """Return how far apart the same ground is on the image's map, if that map repeats."""
        from rasterio.warp import transform

        if self._image_crs.is_geographic:
            return _full_turn(self._image_crs)
        if not re.search(r"proj=(merc|webmerc|eqc|cea|mill)\b", self._image_crs.to_proj4()):
            return None
        (west, east), _ = transform("EPSG:4326", self._image_crs, [-90, 90], [0, 0])
        return 2 * abs(east - west)


def _clipped(read: ReadShapes, box: np.ndarray, shift: float) -> np.ndarray:
    """Return the polygons' parts that lie in a box once they are moved left by `shift`."""
    import shapely

    left, bottom, right, top = np.add(box, [shift, 0, shift, 0]).tolist()
    frame = shapely.box(left, bottom, right, top)
    polygons = _repaired(_polygons_of(read((left, bottom, right, top))))
    parts = _polygons_of(shapely.intersection(polygons[shapely.intersects(polygons, frame)], frame))
    return shapely.transform(parts, lambda points: points - [shift, 0])
