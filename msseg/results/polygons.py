"""From pixel corners to a map, and what to call its coordinate system."""

import contextlib
import errno
import io
import itertools
import json
import os
import re
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from msseg.errors import InputError, OutputError
from msseg.extras import NEEDS_GEO, installed
from msseg.image.gdal import quietly
from msseg.image.georeference import Georeference
from msseg.labels.outlines import Outlines, Polygon
from msseg.results.commit import SIGNATURE
from msseg.results.tables import Columns
from msseg.runtime.tile_store import Arrays

# GeoJSON that names no system is taken to be in degrees.
UNKNOWN_SYSTEM = 'LOCAL_CS["unknown",UNIT["unknown",1]]'


class Placing(NamedTuple):
    move: Callable[[np.ndarray], np.ndarray] | None = None  # None keeps pixel corners
    system: str | None = None  # "EPSG:n", or well-known text
    notices: tuple[str, ...] = ()

    def polygons(self, outlines: Outlines) -> Iterator[tuple[int, list[Polygon]]]:
        """Yield each label's polygons on the map, with outer rings anticlockwise."""
        if self.move is None or not len(outlines.corners):
            return outlines.polygons()
        width, height = outlines.corners.max(axis=0)
        mirrors = signed_area(self.move(np.array([[0, 0], [width, 0], [0, height], [0, 0]]))) < 0
        return outlines._replace(corners=self.move(outlines.corners)).polygons(mirrors)


def signed_area(ring: np.ndarray) -> float:
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def place_polygons(place: Georeference | None) -> Placing:
    if place is None:
        return Placing()
    if place.transform is None and not (place.has_control_points and installed("rasterio")):
        cause = "it has neither a geotransform nor three control points; rectify it first"
        if place.has_control_points:
            cause = f"using its control points {NEEDS_GEO}"
        return Placing(None, UNKNOWN_SYSTEM, (f"its polygons are in pixels: {cause}",))
    placing = _by_gdal(place) if installed("rasterio") else _by_code(place)
    if placing.system is None:
        cause = "GDAL finds none for it, and reads no .prj; assign one in your GIS"
        if place.has_system and not installed("rasterio"):
            cause = f"one without an EPSG code {NEEDS_GEO}"
        notice = f"its polygons name no coordinate system: {cause}"
        return Placing(placing.move, UNKNOWN_SYSTEM, (notice,))
    return placing


def _by_code(place: Georeference) -> Placing:
    if place.wkt or not place.epsg:
        return Placing(_affine(place), place.wkt)
    notice = (
        f"its polygons are said to be in EPSG:{place.epsg}, but its own unit or parameters may"
        f" differ; checking that {NEEDS_GEO}"
    )
    return Placing(_affine(place), f"EPSG:{place.epsg}", (notice,) * place.may_differ_from_code)


def _by_gdal(place: Georeference) -> Placing:
    from rasterio.crs import CRS, CRSError
    from rasterio.env import Env

    from msseg.image.gdal import same_system, system_and_points

    with Env():  # or GDAL would print its complaints
        crs, points = system_and_points(place)
        try:
            coded = place.epsg and same_system(crs, CRS.from_epsg(place.epsg))
        except CRSError:
            coded = False
        text = crs.to_wkt(version="WKT2_2019") if crs and place.has_system else None
    return Placing(
        _affine(place) if place.transform else _fitted(points),
        f"EPSG:{place.epsg}" if coded else text,
    )


def _affine(place: Georeference) -> Callable[[np.ndarray], np.ndarray]:
    assert place.transform
    a, b, c, d, e, f = place.transform
    return lambda ring: ring[:, :1] * (a, d) + ring[:, 1:] * (b, e) + (c, f)


def _fitted(points: list) -> Callable[[np.ndarray], np.ndarray]:
    """GDAL's own polynomial through the control points."""
    from rasterio.env import Env
    from rasterio.transform import GCPTransformer

    try:
        with Env():
            transformer = GCPTransformer(points)
    except Exception as error:
        raise InputError(f"its control points do not place it ({error})") from None
    return lambda ring: np.column_stack(transformer.xy(ring[:, 1], ring[:, 0], offset="ul"))


# NAME.polygons.geojson.

_COMPACT = json.JSONEncoder(separators=(",", ":"), check_circular=False)


def encode_features(outlines: Outlines, placing: Placing) -> bytes:
    """Return one feature a label."""
    features = []
    for (label, polygons), area in zip(placing.polygons(outlines), outlines.areas, strict=True):
        shapes = [[ring.tolist() for ring in polygon] for polygon in polygons]
        geometry: dict[str, Any] = {"type": "MultiPolygon", "coordinates": shapes}
        if len(shapes) == 1:
            geometry = {"type": "Polygon", "coordinates": shapes[0]}
        properties = {"label": label, "area": int(area)}
        feature = {"type": "Feature", "properties": properties, "geometry": geometry}
        features.append(_COMPACT.encode(feature))
    return ",\n".join(features).encode()


def write_collection(file: BinaryIO, features: Iterable[Any], placing: Placing) -> None:
    collection: dict[str, Any] = {"type": "FeatureCollection", "generator": SIGNATURE}
    if name := placing.system:
        if name.startswith("EPSG:"):
            # Longitude comes first in GeoJSON, which is what CRS84 says and EPSG:4326 does not.
            code = "OGC:1.3:CRS84" if name == "EPSG:4326" else name.replace(":", "::")
            name = f"urn:ogc:def:crs:{code}"
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    file.write(json.dumps(collection).removesuffix("}").encode() + b', "features": [')
    for place, some in enumerate(features):
        file.writelines([b",\n" if place else b"\n", some])
    file.write(b"\n]}\n")


# NAME.polygons.gpkg, through the optional pyogrio.

_POLYGON, _MULTIPOLYGON = 3, 6  # in well-known binary
_START = struct.Struct("<BII")  # the byte order, the kind, and the number of parts
# SQLite's reason is mostly lost on the way. Nothing but the disk fails a commit to a new file.
_FULL = re.compile(r"commit transaction|disk is full|no space left|disk I/O", re.IGNORECASE)


def encode_shapes(outlines: Outlines, placing: Placing, with_areas: bool) -> dict[str, np.ndarray]:
    """Return the labels' polygons in well-known binary, where each label's end, and how many."""
    shapes = [polygons for _, polygons in placing.polygons(outlines)]
    binaries = list(map(_binary, shapes))
    arrays = {
        "shapes": np.frombuffer(b"".join(binaries), np.uint8),
        "ends": np.cumsum([0, *map(len, binaries)]),
        "pieces": np.array(list(map(len, shapes))),
    }
    if with_areas:
        areas = [sum(signed_area(ring) for rings in each for ring in rings) for each in shapes]
        arrays["areas"] = np.array(areas)
    return arrays


def write_layer(
    target: Path | io.BytesIO,
    parts: Iterable[tuple[Arrays, Columns]],
    several: bool,
    placing: Placing,
) -> None:
    """Write a feature for each row of the table. `several` says that some label is in pieces."""
    if not installed("pyogrio"):
        raise OutputError(f"saving a geopackage {NEEDS_GEO}")
    from pyogrio import errors, raw

    for place, (arrays, columns) in enumerate(parts):
        data, ends = arrays["shapes"].tobytes(), itertools.pairwise(arrays["ends"].tolist())
        shapes = [
            _START.pack(1, _MULTIPOLYGON, pieces) * several + data[start:stop]
            for pieces, (start, stop) in zip(arrays["pieces"].tolist(), ends, strict=True)
        ]
        columns = _storable(columns | ({"area_map2": arrays["areas"]} if "areas" in arrays else {}))
        try:
            with quietly(), _plainly_named(target) as name:
                raw.write(
                    name,
                    np.array(shapes, object),
                    list(map(np.ascontiguousarray, columns.values())),
                    list(columns),
                    layer="segments",
                    driver="GPKG",
                    geometry_type="MultiPolygon" if several else "Polygon",
                    crs=None if placing.system == UNKNOWN_SYSTEM else placing.system,
                    append=place > 0,
                    layer_options={"DESCRIPTION": SIGNATURE},
                    dataset_options={"VERSION": "1.2"},  # older GIS programs warn of later ones
                )
        except (errors.DataSourceError, errors.DataLayerError) as error:
            if _FULL.search(str(error)):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
            raise OSError(" ".join(str(error).split())) from None


@contextlib.contextmanager
def _plainly_named(target: Path | io.BytesIO) -> Iterator[str | io.BytesIO]:
    """pyogrio reads a path as a URL, and splits it at "!"; so an odd folder gets a link."""
    if not isinstance(target, Path):
        yield target
    elif not re.search(r"[!?#;\0-\x1f\ud800-\udfff]|\.zip", str(target)):
        yield str(target)
    else:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "link").symlink_to(target.parent.absolute(), target_is_directory=True)
            yield os.path.join(folder, "link", target.name)


def _storable(columns: Columns) -> Columns:
    """SQLite takes mean_b and mean_B for one name."""
    kept: dict[str, tuple[str, np.ndarray]] = {}
    for name, values in columns.items():
        name = name.encode(errors="backslashreplace").decode()
        while name.lower() in kept:
            name += "_"
        kept[name.lower()] = name, values.astype(float) if values.dtype.kind == "U" else values
    return dict(kept.values())


def _binary(polygons: list[Polygon]) -> bytes:
    parts = []
    for rings in polygons:
        parts.append(_START.pack(1, _POLYGON, len(rings)))
        for ring in rings:
            parts += struct.pack("<I", len(ring)), ring.astype("<f8").tobytes()
    return b"".join(parts)
