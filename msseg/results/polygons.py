"""Put the labels' outlines on the map, and write them as GeoJSON or as a GeoPackage."""

import contextlib
import errno
import io
import itertools
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from msseg.errors import InputError, OutputError
from msseg.extras import NEEDS_GEO, has_geo_extra, installed
from msseg.image.gdal import MISREAD_BY_PYOGRIO, crs_and_gcps, no_warnings, same_crs
from msseg.image.georeference import Georeference, Transform
from msseg.labels.outlines import Outlines
from msseg.results.commit import SIGNATURE
from msseg.results.tables import Columns
from msseg.runtime.tile_store import Arrays

MAX_COLUMNS = 1997  # SQLite's 2,000, less those of a feature's number, its shape and its area

# GeoJSON that names no coordinate system is taken to be in degrees, so it must name this one.
_UNKNOWN_CRS = 'LOCAL_CS["unknown",UNIT["unknown",1]]'
_COMPACT_JSON = json.JSONEncoder(separators=(",", ":"), check_circular=False)
# SQLite's reason is mostly lost on the way. Nothing but the disk fails a commit to a new file.
_DISK_FULL = re.compile(r"commit transaction|disk is full|no space left|disk I/O", re.IGNORECASE)

ToMap = Callable[[np.ndarray], np.ndarray]  # from (n, 2) pixel corners to map coordinates


class Placing(NamedTuple):
    """The coordinates in which an image's polygons are written."""

    move: ToMap | None = None  # None keeps pixel corners
    crs: str | None = None  # "EPSG:n", or well-known text
    notices: tuple[str, ...] = ()


def place_polygons(georeference: Georeference | None) -> Placing:
    """Decide the coordinates of an image's polygons, with a notice if they are not on its map."""
    if georeference is None:
        return Placing()
    has_gdal = installed("rasterio")
    if georeference.transform:
        to_map = _affine(georeference.transform)
    elif georeference.has_control_points and has_gdal:
        to_map = _polynomial(georeference)
    else:
        cause = "it has neither a geotransform nor three control points; rectify it first"
        if georeference.has_control_points:
            cause = f"using its control points {NEEDS_GEO}"
        return Placing(None, _UNKNOWN_CRS, (f"its polygons are in pixels: {cause}",))

    if crs := _crs_name(georeference.without_heights()):
        return Placing(to_map, crs)
    cause = "GDAL finds none for it, and reads no .prj; assign one in your GIS"
    if georeference.has_crs and not has_gdal:
        cause = f"identifying it {NEEDS_GEO}"
    return Placing(to_map, _UNKNOWN_CRS, (f"its polygons name no coordinate system: {cause}",))


def encode_features(outlines: Outlines, placing: Placing) -> bytes:
    """Return a GeoJSON feature for each label, separated by commas."""
    outlines, is_mirrored = _on_map(outlines, placing)
    features = []
    for (label, polygons), area in zip(outlines.polygons(is_mirrored), outlines.areas, strict=True):
        coordinates = [[ring.tolist() for ring in polygon] for polygon in polygons]
        geometry: dict[str, Any] = {"type": "MultiPolygon", "coordinates": coordinates}
        if len(polygons) == 1:
            geometry = {"type": "Polygon", "coordinates": coordinates[0]}
        properties = {"label": label, "area": int(area)}
        feature = {"type": "Feature", "properties": properties, "geometry": geometry}
        features.append(_COMPACT_JSON.encode(feature))
    return ",\n".join(features).encode()


def write_collection(file: BinaryIO, features: Iterable[Any], placing: Placing) -> None:
    """Write a GeoJSON file, given the bytes of `encode_features` for each batch of labels."""
    collection: dict[str, Any] = {"type": "FeatureCollection", "generator": SIGNATURE}
    if name := placing.crs:
        if name.startswith("EPSG:"):
            # Longitude comes first in GeoJSON, which is what CRS84 says and EPSG:4326 does not.
            code = "OGC:1.3:CRS84" if name == "EPSG:4326" else name.replace(":", "::")
            name = f"urn:ogc:def:crs:{code}"
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    file.write(json.dumps(collection).removesuffix("}").encode() + b', "features": [')
    for index, batch in enumerate(features):
        file.writelines([b",\n" if index else b"\n", batch])
    file.write(b"\n]}\n")


def encode_shapes(outlines: Outlines, placing: Placing, with_areas: bool) -> dict[str, np.ndarray]:
    """Return the labels' geometries for `write_layer`, as arrays that a tile store can hold.

    "shapes" is their well-known binary, joined, and "ends" the offsets into it. "pieces" counts
    each label's polygons, and "areas" are on the map.
    """
    _require_geo()
    import shapely

    geometries = _geometries(*_on_map(outlines, placing))
    binaries = shapely.to_wkb(geometries)
    arrays = {
        "shapes": np.frombuffer(b"".join(binaries), np.uint8),
        "ends": np.cumsum([0, *map(len, binaries)]),
        "pieces": shapely.get_num_geometries(geometries),
    }
    if with_areas:
        arrays["areas"] = shapely.area(geometries)
    return arrays


def write_layer(
    target: Path | io.BytesIO,
    parts: Iterable[tuple[Arrays, Columns]],
    several: bool,
    placing: Placing,
) -> None:
    """Write a GeoPackage, given `encode_shapes` and the table's columns for each batch of labels.

    `several` says that some label has several pieces, which makes every feature a MultiPolygon.
    """
    _require_geo()
    from pyogrio import errors, raw

    for index, (arrays, columns) in enumerate(parts):
        joined = arrays["shapes"].tobytes()
        shapes = [joined[start:stop] for start, stop in itertools.pairwise(arrays["ends"].tolist())]
        if "areas" in arrays:
            columns = columns | {"area_map2": arrays["areas"]}
        columns = _for_sqlite(columns)
        try:
            with no_warnings(), _path_for_pyogrio(target) as path:
                raw.write(
                    path,
                    np.array(shapes, object),
                    list(map(np.ascontiguousarray, columns.values())),
                    list(columns),
                    layer="segments",
                    driver="GPKG",
                    geometry_type="MultiPolygon" if several else "Polygon",
                    promote_to_multi=several,
                    crs=None if placing.crs == _UNKNOWN_CRS else placing.crs,
                    append=index > 0,
                    layer_options={"DESCRIPTION": SIGNATURE},
                    dataset_options={"VERSION": "1.2"},  # older GIS programs warn of later ones
                )
        except (errors.DataSourceError, errors.DataLayerError) as error:
            if _DISK_FULL.search(str(error)):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
            raise OSError(" ".join(str(error).split())) from None


def _affine(transform: Transform) -> ToMap:
    a, b, c, d, e, f = transform
    return lambda corners: corners[:, :1] * (a, d) + corners[:, 1:] * (b, e) + (c, f)


def _polynomial(georeference: Georeference) -> ToMap:
    """Return GDAL's own polynomial through the control points."""
    from rasterio.env import Env
    from rasterio.transform import GCPTransformer

    with Env():  # or GDAL would print its complaints
        _, gcps = crs_and_gcps(georeference)
        try:
            transformer = GCPTransformer(gcps)
        except Exception as error:
            raise InputError(f"its control points do not place it ({error})") from None
    return lambda xy: np.column_stack(transformer.xy(xy[:, 1], xy[:, 0], offset="ul"))


def _crs_name(georeference: Georeference) -> str | None:
    """Return the coordinate system as "EPSG:n" or well-known text, or None if it is not known."""
    if not installed("rasterio"):
        code = georeference.certain_epsg
        return f"EPSG:{code}" if code else georeference.wkt
    from rasterio.crs import CRS, CRSError
    from rasterio.env import Env

    with Env():  # or GDAL would print its complaints
        crs, _ = crs_and_gcps(georeference)
        with contextlib.suppress(CRSError):
            if georeference.epsg and same_crs(crs, CRS.from_epsg(georeference.epsg)):
                return f"EPSG:{georeference.epsg}"
        return crs.to_wkt(version="WKT2_2019") if crs and georeference.has_crs else None


def _on_map(outlines: Outlines, placing: Placing) -> tuple[Outlines, bool]:
    """Return outlines in map coordinates, and whether the map mirrors them.

    If it does, rings must be reversed for the outer ones to run anticlockwise.
    """
    if placing.move is None or not len(outlines.corners):
        return outlines, False
    width, height = outlines.corners.max(axis=0)
    origin, right, below = placing.move(np.array([[0, 0], [width, 0], [0, height]]))
    is_mirrored = bool(np.linalg.det([right - origin, below - origin]) < 0)
    return outlines._replace(corners=placing.move(outlines.corners)), is_mirrored


def _geometries(outlines: Outlines, reverse_rings: bool) -> np.ndarray:
    """Return a shapely Polygon for each label, or a MultiPolygon if it has several pieces."""
    import shapely

    if not len(outlines.rings):
        return np.empty(0, object)
    labels, pieces, starts, stops = outlines.rings.T
    corners = outlines.corners.astype(float, copy=False)
    ring_of_corner = np.arange(len(starts)).repeat(stops - starts)
    if reverse_rings:
        corners = corners[(starts + stops - 1)[ring_of_corner] - np.arange(len(corners))]
    rings = shapely.linearrings(corners, indices=ring_of_corner)

    # A piece's outer ring comes before its holes, but other pieces' rings can lie between them.
    _, outer_rings, piece_of_ring = np.unique(pieces, return_index=True, return_inverse=True)
    order = np.argsort(outer_rings[piece_of_ring], stable=True)
    outer_rings, polygon_of_ring = np.unique(outer_rings[piece_of_ring][order], return_inverse=True)
    polygons = shapely.polygons(rings[order], indices=polygon_of_ring)

    _, firsts, counts = np.unique(labels[outer_rings], return_index=True, return_counts=True)
    geometries = polygons[firsts]
    label_of_polygon = np.arange(len(counts)).repeat(counts)
    is_part = counts[label_of_polygon] > 1
    if is_part.any():
        shapely.multipolygons(polygons[is_part], indices=label_of_polygon[is_part], out=geometries)
    return geometries


def _require_geo() -> None:
    """Check again where the work runs, since a Dask worker may lack what its client has."""
    if not has_geo_extra():
        raise OutputError(f"saving a geopackage {NEEDS_GEO}")


@contextlib.contextmanager
def _path_for_pyogrio(target: Path | io.BytesIO) -> Iterator[str | io.BytesIO]:
    """Yield the target, through a temporary link to its folder if pyogrio would misread it."""
    if not isinstance(target, Path):
        yield target
    elif not MISREAD_BY_PYOGRIO.search(str(target)):
        yield str(target)
    else:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "link").symlink_to(target.parent.absolute(), target_is_directory=True)
            yield os.path.join(folder, "link", target.name)


def _for_sqlite(columns: Columns) -> Columns:
    """Return columns under names that differ by more than case, as SQLite needs."""
    renamed = {}
    taken = set()
    for name, values in columns.items():
        name = name.encode(errors="backslashreplace").decode()
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        renamed[name] = values
    return renamed
