"""Read the polygons of a GeoPackage, a shapefile or GeoJSON, and lay them on an image's pixels."""

import contextlib
import functools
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
from msseg.image.gdal import (
    MISREAD_BY_PYOGRIO,
    crs_and_gcps,
    local_only,
    no_warnings,
    reproject,
    same_crs,
)
from msseg.image.georeference import as_matrix
from msseg.image.windows import Grid, Window
from msseg.readers.paths import is_path
from msseg.readers.resampling import Footprint
from msseg.readers.sidecars import first_bytes, sidecars

_GEOPACKAGE = rb"SQLite format 3\0"
_SHAPEFILE = rb"\0\0\x27\x0a"
_GEOJSON = rb"(\xef\xbb\xbf)?\s*[{\[]"
_XML = rb"(?s)(\xef\xbb\xbf)?\s*<.*"
_CONVERT = "convert it to a GeoPackage or GeoJSON, as QGIS and ogr2ogr do"
# Forms in which polygons often come, and which are not read.
_REFUSED = {
    rb"PK\x03\x04": "is a ZIP or a KMZ; unpack it and give its .shp, or convert it to a GeoPackage",
    _XML + rb"\bkml[\s>]": f"is KML; {_CONVERT}",
    _XML + rb"opengis\.net/gml": f"is GML; {_CONVERT}",
    rb"fgb.fgb": f"is FlatGeobuf; {_CONVERT}",
    rb"PAR1": f"is Parquet; {_CONVERT}",
}
_SHAPEFILE_PARTS = ".shx", ".dbf", ".prj", ".cpg"
_POLYGON_LAYER_TYPES = re.compile("Polygon|Surface|Unknown|Collection")  # those that may hold any
_MALFORMED = "has a feature that is no valid shape, and cannot be repaired; mend it in a GIS"
_NO_POLYGONS = "holds no polygons; buffer points and lines first"
_OFF_THE_IMAGE = "has no polygon that lies on the image; check its coordinate system"
_EPSG_IN_LINK = re.compile(r"epsg(?:\.io)?/(?:[\d.]+/(?=\d))?(\d+)", re.IGNORECASE)

_SEARCH_MARGIN = 0.05  # of the image's extent; polygons are cut off this far beyond it
_PIECES_A_SIDE = 1024  # a straight edge bends under reprojection, so it is cut this finely
_PROBES = 33  # points along each side of an area, at which a reprojection is tried
_MAX_BEND = 0.1  # of a step between probes, by which the next may differ
_PIXELS_AT_ONCE = 512, 512  # that are reprojected

Box = tuple[float, float, float, float]  # left, bottom, right and top
# Gives the shapes that may meet a box in the file's coordinates, or with None all of them.
ReadShapes = Callable[[Box | None], np.ndarray]
ReadWindow = Callable[[Window], np.ndarray]  # gives True where a pixel's centre is in a polygon


def is_vector_file(mask: Any) -> bool:
    """Tell whether a mask is the path of a file of polygons, and not of an image."""
    if not is_path(mask):
        return False
    path = Path(os.fsdecode(mask))
    start = first_bytes(str(path))
    forms = _GEOPACKAGE, _SHAPEFILE, _GEOJSON, *_REFUSED
    is_named_so = path.suffix.lower() in (".geojson", *_SHAPEFILE_PARTS)
    return any(re.match(form, start) for form in forms) or (is_named_so and bool(start))


def open_polygons(path: Any, footprint: Footprint) -> tuple[ReadWindow, list[str]]:
    """Return what lays a file's polygons on any window of an image, and any notices."""
    path = Path(os.fsdecode(path)).absolute()
    start = first_bytes(str(path))
    _check_form(path, start)
    if not has_geo_extra():
        raise InputError(f"holds polygons, and that {NEEDS_GEO}")
    notices: list[str] = []
    with local_only(), no_warnings(), contextlib.ExitStack() as links:
        if re.match(_GEOPACKAGE, start) or re.match(_SHAPEFILE, start):
            crs, read = _open_layer(links.enter_context(_path_for_pyogrio(path)), notices)
        else:
            crs, read = _open_geojson(path)
        return _Projection(crs, footprint, notices).lay(read), notices


def _check_form(path: Path, start: bytes) -> None:
    """Refuse a format that is not read, and a shapefile that is not whole."""
    for form, cause in _REFUSED.items():
        if re.match(form, start):
            raise InputError(cause)
    if path.suffix.lower() in _SHAPEFILE_PARTS:
        raise InputError(f"is only a part of a shapefile; give {path.stem}.shp")
    has_index = any(file.lower().endswith(".shx") for file in sidecars(str(path)))
    if re.match(_SHAPEFILE, start) and not has_index:
        raise InputError(f"lacks {path.stem}.shx; copy all of a shapefile's files together")


def _rasterise(polygons: np.ndarray, window: Window) -> np.ndarray:
    """Return which pixels of a window have their centres in a polygon, which is in pixels."""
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

    objects = list(_json_values(path.read_text("utf-8-sig", "replace")))
    try:
        shapes = np.array(list(map(shapely.geometry.shape, _geometries(objects))), object)
    except (ValueError, TypeError, LookupError, shapely.errors.ShapelyError):
        raise InputError(_MALFORMED) from None
    if not len(_polygons_of(shapes)):
        raise InputError(_NO_POLYGONS)
    crs = None
    if isinstance(objects[0], dict) and objects[0].get("crs"):
        crs = _named_crs(objects[0]["crs"])
    elif (np.abs(shapely.total_bounds(shapes)) <= (360, 90.1, 360, 90.1)).all():
        crs = CRS.from_epsg(4326)  # as the standard says, unless the numbers cannot be degrees
    return crs, lambda box: shapes


def _json_values(text: str) -> Iterator[Any]:
    """Yield a text's one JSON value, or each of a sequence, as with a feature on every line."""
    decoder, visible, end = json.JSONDecoder(), re.compile(r"\S"), 0
    while start := visible.search(text, end):
        value, end = decoder.raw_decode(text, start.start())
        yield value


def _geometries(node: Any) -> Iterator[dict[str, Any]]:
    """Yield the geometries in any GeoJSON object, or in a list of them, without heights."""
    if isinstance(node, list):
        for each in node:
            yield from _geometries(each)
    elif isinstance(node, dict):
        members = [node[key] for key in ("features", "geometry", "geometries") if key in node]
        if members:
            yield from _geometries(members)
        elif node.keys() & {"rings", "arcs"}:
            raise InputError(f"is Esri's JSON or TopoJSON; {_CONVERT}")
        elif not node.keys() & {"type", "coordinates"}:
            raise InputError("holds something that is no GeoJSON feature")
        elif not str(node["type"]).endswith(("Point", "LineString")):  # which enclose nothing
            yield {"type": str(node["type"]), "coordinates": _in_plane(node["coordinates"])}
    elif node is not None:  # which a feature without a place has for its geometry
        raise InputError(_MALFORMED)


def _in_plane(coordinates: list[Any]) -> list[Any]:
    """Return nested lists of positions with only the first two numbers of each."""
    if coordinates and not isinstance(coordinates[0], list):
        return coordinates[:2]
    return list(map(_in_plane, coordinates))


def _named_crs(member: Any) -> Any:
    """Return the coordinate system that GeoJSON's `crs` names. A link is never followed."""
    from rasterio.crs import CRS

    properties = (member.get("properties") or {}) if isinstance(member, dict) else {"name": member}
    code = properties.get("code")
    name = str(properties.get("name") or properties.get("href") or (f"EPSG:{code}" if code else ""))
    is_link = "href" in properties or "://" in name
    with contextlib.suppress(ValueError):
        if "[" in name:
            return CRS.from_wkt(name)
        if name.startswith("+proj="):
            return CRS.from_proj4(name)
        if name.upper().endswith("CRS84"):
            return CRS.from_epsg(4326)
        if link := _EPSG_IN_LINK.search(name):
            return CRS.from_epsg(int(link[1]))
        if not is_link and re.fullmatch(r"[\w:,.+-]+", name):  # a code or a URN
            return CRS.from_user_input(name)
    cause = "and links are not followed" if is_link else "which is not known"
    raise InputError(f"names its coordinate system as {name[:200]!r}, {cause}; give an EPSG code")


def _open_layer(path: Path, notices: list[str]) -> tuple[Any, ReadShapes]:
    """Open the first layer of a GeoPackage or a shapefile that may hold polygons."""
    import pyogrio
    import shapely
    from rasterio.crs import CRS

    layers = pyogrio.list_layers(path)
    names = [name for name, kind in layers if kind and _POLYGON_LAYER_TYPES.search(kind)]
    if not names:
        raise InputError(_NO_POLYGONS)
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


def _world_width(crs: Any) -> float | None:
    """Return how far apart the same ground is on a map, if that map repeats past 180°."""
    if crs.is_geographic:
        return round(2 * math.pi / crs.units_factor[1], 6)
    # On a cylindrical map, such as Mercator's, the meridians are upright lines.
    x, _ = reproject("EPSG:4326", crs, np.array([-90, 90, -90, 90]), np.array([0, 0, 45, 45]))
    return 2 * abs(x[1] - x[0]) if np.allclose(x[:2], x[2:]) and x[0] != x[1] else None


def _lattice(box: Any) -> np.ndarray:
    """Return (2, n) points that are spread evenly over a box, row by row."""
    return np.reshape(np.meshgrid(*np.linspace(box[:2], box[2:], _PROBES).T), (2, -1))


class _Projection:
    """Converts between a mask's coordinates and an image's pixels, as (2, n) points.

    If either has no coordinate system, they are taken to share one, and a notice is added.
    """

    def __init__(self, mask_crs: Any, footprint: Footprint, notices: list[str]) -> None:
        self._shape, georeference = footprint
        image_crs: Any = None
        self._pixels_to_map = np.eye(3)
        if georeference:
            if not georeference.transform:
                raise InputError(
                    "polygons need an image on a map's grid; warp it first, as gdalwarp does"
                )
            image_crs, _ = crs_and_gcps(georeference)
            self._pixels_to_map = as_matrix(georeference.transform)
        self._probes = _lattice([0, 0, *self._shape[::-1]])
        on_map = self._to_map(self._probes)
        self._bounds = np.array([*on_map.min(axis=1), *on_map.max(axis=1)])

        is_placed = _is_on_the_earth(mask_crs) and _is_on_the_earth(image_crs)
        self._mask_crs, self._image_crs = mask_crs, image_crs
        self._reprojects = is_placed and not same_crs(mask_crs, image_crs)
        self._turn = _world_width(mask_crs) if is_placed else None
        # Longitudes may be written from -180° or from 0°, and the image may pass either end.
        self._shifts = (-self._turn, 0, self._turn) if self._turn else (0,)
        if not is_placed:
            subject = "its mask" if _is_on_the_earth(image_crs) else "it"
            unit = "its map's" if georeference else "pixels"
            notices.append(
                f"{subject} names no coordinate system,"
                f" so the mask's coordinates are taken for {unit}"
            )

    def lay(self, read: ReadShapes) -> ReadWindow:
        """Read the polygons, and return what tells the pixels that they hold.

        They are moved to the pixels, unless that could tear them, as around a pole or at the edge
        of a map of the world. There each pixel is moved to them, which takes far longer.
        """
        import shapely

        box = self._box_in_mask()
        returned = self._to_pixels(self._to_mask(self._probes))
        if np.abs(returned - self._probes).max() < 0.5 and self._is_smooth(box):
            polygons = np.concatenate([_clipped(read, box, shift) for shift in self._shifts])
        elif len(polygons := _repaired(_polygons_of(read(None)))):
            box = shapely.total_bounds(polygons)
            if not self._is_smooth(box):
                return functools.partial(self._look_up, polygons)
        if len(polygons):
            if self._reprojects:
                polygons = shapely.segmentize(polygons, max(box[2:] - box[:2]) / _PIECES_A_SIDE)
            polygons = shapely.transform(polygons, lambda points: self._to_pixels(points.T).T)
        polygons = _near(polygons, Window.of(self._shape))
        if not len(polygons):
            raise InputError(_OFF_THE_IMAGE)
        return functools.partial(_rasterise, polygons)

    def _look_up(self, polygons: np.ndarray, window: Window) -> np.ndarray:
        """Return which pixels of a window have their centres in the polygons, as they were read."""
        import shapely

        polygons = shapely.transform(polygons, np.copy)  # threads may not share prepared ones
        shapely.prepare(polygons)
        tree = shapely.STRtree(polygons)
        kept = np.zeros(window.shape, bool)
        blocks = Grid(window.shape, _PIXELS_AT_ONCE)
        for block in map(blocks.window, range(len(blocks))):
            centres = np.mgrid[tuple(block)].reshape(2, -1) + window.corner[:, None] + 0.5
            x, y = self._to_mask(centres[::-1])
            is_inside = np.zeros(len(x), bool)
            for moved in (x + shift for shift in self._shifts if not np.isnan(x).all()):
                around = shapely.box(*np.nanmin([moved, y], 1), *np.nanmax([moved, y], 1))
                for polygon in polygons[tree.query(around)]:
                    left, bottom, right, top = polygon.bounds
                    near = (moved >= left) & (moved <= right) & (y >= bottom) & (y <= top)
                    is_inside[near] |= shapely.intersects_xy(polygon, moved[near], y[near])
            kept[block] = is_inside.reshape(block.shape)
        return kept

    def _box_in_mask(self) -> np.ndarray:
        """Return a box around the image in the mask's coordinates.

        Polygons are cut off there, since the image's projection may have no place for the rest.
        """
        points = self._to_mask(self._probes)
        if self._turn and self._reprojects:  # PROJ wraps at 180°, and the image may pass it
            x = np.unwrap(points[0].reshape(_PROBES, _PROBES), period=self._turn)
            points[0] = np.unwrap(x, axis=0, period=self._turn).ravel()
        low, high = points.min(axis=1), points.max(axis=1)
        margins = _SEARCH_MARGIN * (high - low)
        if self._turn:  # no ground may be in the box twice
            margins[0] = min(margins[0], max(self._turn - (high - low)[0], 0) / 2)
        return np.append(low - margins, high + margins)

    def _is_smooth(self, box: np.ndarray) -> bool:
        """Tell whether a box in the mask's coordinates lies on the image's map in one piece."""
        points = self._to_pixels(_lattice(box)).reshape(2, _PROBES, _PROBES)
        for lines in (points, points.swapaxes(1, 2)):
            steps, bends = (np.hypot(*np.diff(lines, order)) for order in (1, 2))
            if not (bends <= _MAX_BEND * steps[:, 1:]).all():
                return False
        return True

    def _to_map(self, pixels: np.ndarray) -> np.ndarray:
        return self._pixels_to_map[:2, :2] @ pixels + self._pixels_to_map[:2, 2:]

    def _to_mask(self, pixels: np.ndarray) -> np.ndarray:
        points = self._to_map(pixels)
        return reproject(self._image_crs, self._mask_crs, *points) if self._reprojects else points

    def _to_pixels(self, points: np.ndarray) -> np.ndarray:
        x, y = points
        if self._reprojects:
            x, y = reproject(self._mask_crs, self._image_crs, x, y)
            if width := _world_width(self._image_crs):  # PROJ wraps at 180°, and the image may not
                x -= np.rint((x - self._bounds[::2].mean()) / width) * width
        return np.linalg.solve(self._pixels_to_map, np.array([x, y, np.ones(len(x))]))[:2]


def _clipped(read: ReadShapes, box: np.ndarray, shift: float) -> np.ndarray:
    """Return the polygons' parts that lie in a box once they are moved left by `shift`."""
    import shapely

    left, bottom, right, top = np.add(box, [shift, 0, shift, 0]).tolist()
    frame = shapely.box(left, bottom, right, top)
    polygons = _repaired(_polygons_of(read((left, bottom, right, top))))
    parts = _polygons_of(shapely.intersection(polygons[shapely.intersects(polygons, frame)], frame))
    return shapely.transform(parts, lambda points: points - [shift, 0])
