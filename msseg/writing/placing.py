"""From pixel corners to a map, and what to call its coordinate system."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.extras import NEEDS_GEO, installed
from msseg.labels.outlines import Outlines, Polygon
from msseg.picture.georeference import Georeference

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

    from msseg.picture.gdal import same_system, system_and_points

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
