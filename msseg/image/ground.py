"""The true size of a map's pixels on the ground, which the map's projection distorts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.extras import NEEDS_GEO, installed
from msseg.image.calibration import METRES, PixelSize
from msseg.image.gdal import crs_and_gcps, reproject
from msseg.image.georeference import Georeference, Transform
from msseg.image.windows import Shape, Window

_RADIUS = 6_378_137.0  # metres, at the equator of WGS 84
_ECCENTRICITY_SQUARED = 0.00669437999014  # of WGS 84
_WEB_MERCATOR = (3857, 3785)  # EPSG codes
_NEGLIGIBLE_DISTORTION = 0.003  # of an area; so a UTM zone's 10 m pixel stays 100 m²
_UTM_MERIDIAN = 5e5  # metres: the easting of a zone's central meridian
_UTM_REACH = 3.3e5  # metres from that meridian, within which distortion is negligible
_PROBES = 5  # pixels along each side of an image, at which distortion is checked
_NODE_SPACING = 20_000  # metres between the pixels whose areas are computed and not interpolated
_MAX_NODE_SPACING = 256  # pixels

_UNMEASURED = f"its table has no sizes on the ground: measuring this map {NEEDS_GEO}"
_OFF_THE_EARTH = "its table's sizes are those on the map, which GDAL cannot place on the Earth"


class Ground(NamedTuple):
    """The WGS 84 ellipsoid under an image."""

    transform: Transform
    # From map coordinates to longitudes and latitudes. If it is None, every measure is NaN.
    to_degrees: Callable[[np.ndarray, np.ndarray], Any] | None

    def metric(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the (n, 2, 2) metric tensors at these pixels, in m².

        Each holds the dot products of a step of one column and a step of one row.
        """
        across = self._geocentric(x + 1, y + 0.5) - self._geocentric(x, y + 0.5)
        down = self._geocentric(x + 0.5, y + 1) - self._geocentric(x + 0.5, y)
        return np.einsum("ikn,jkn->nij", [across, down], [across, down])

    def central_metric(self, shape: Shape) -> np.ndarray:
        """Return the (2, 2) metric tensor at the centre of an image."""
        height, width = shape
        return self.metric(np.array([width / 2]), np.array([height / 2]))[0]

    def areas(self, window: Window, shape: Shape) -> np.ndarray:
        """Return the area in m² of each pixel in a window of an image; 0 off the globe.

        Areas are interpolated between nodes, which are the same for every window.
        """
        if self.to_degrees is None:
            return np.full(window.shape, np.nan)
        longer_side = np.sqrt(self.central_metric(shape).max())
        step = int(np.clip(np.nan_to_num(_NODE_SPACING / longer_side), 1, _MAX_NODE_SPACING))
        rows = _nodes_around(window[0], step, shape[0])
        columns = _nodes_around(window[1], step, shape[1])
        x, y = np.meshgrid(columns, rows)
        with np.errstate(invalid="ignore"):
            areas = np.sqrt(np.linalg.det(self.metric(x.ravel(), y.ravel()))).reshape(x.shape)
        areas[~np.isfinite(areas)] = 0
        areas = _interpolate_rows(areas, rows, window[0])
        return _interpolate_rows(areas.T, columns, window[1]).T

    def _geocentric(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return the (3, n) Cartesian positions of image points, in metres from Earth's centre."""
        if self.to_degrees is None:
            return np.full((3, len(column)), np.nan)
        a, b, c, d, e, f = self.transform
        with np.errstate(invalid="ignore", over="ignore"):
            degrees = self.to_degrees(a * column + b * row + c, d * column + e * row + f)
            longitude, latitude = np.radians(degrees)
            radius = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
            from_axis = radius * np.cos(latitude)
            z = radius * np.sin(latitude) * (1 - _ECCENTRICITY_SQUARED)
            return np.array([from_axis * np.cos(longitude), from_axis * np.sin(longitude), z])


@functools.lru_cache(8)
def ground_of(place: Georeference | None, unit: str, shape: Shape) -> tuple[Ground | None, str]:
    """Return the ground under an image, or None if the map's own sizes are to be used.

    `unit` is the map's. The second value is a notice if the ground cannot be measured, or "".
    """
    if not (place and place.transform and place.has_crs):
        return None, ""
    a, b, c, d, e, _ = place.transform
    height, width = shape
    probes = np.meshgrid(np.linspace(0, width - 1, _PROBES), np.linspace(0, height - 1, _PROBES))
    x, y = map(np.ravel, probes)
    if unit == "m" and place.is_utm and abs(a * x + b * y + c - _UTM_MERIDIAN).max() < _UTM_REACH:
        return None, ""

    if place.certain_epsg in _WEB_MERCATOR:
        ground = Ground(place.transform, _from_web_mercator)
    elif unit == "deg" and place.certain_epsg:  # with no code, it may not be the Earth
        ground = Ground(place.transform, _from_degrees)
    elif installed("rasterio"):
        crs, _ = crs_and_gcps(place)
        if not (crs and (crs.is_projected or crs.is_geographic)):  # a local plan is true to scale
            return None, ""
        ground = Ground(place.transform, functools.partial(reproject, crs, "EPSG:4326"))
    else:
        return Ground(place.transform, None), _UNMEASURED

    metrics = ground.metric(x, y)
    metrics = metrics[np.isfinite(metrics).all(axis=(1, 2))]
    if not len(metrics):
        return None, _OFF_THE_EARTH
    if unit in METRES:
        steps = np.array([[a, b], [d, e]]) * METRES[unit]
        distortion = abs(np.linalg.solve(steps.T @ steps, metrics) - np.eye(2)).max()
        if distortion < _NEGLIGIBLE_DISTORTION:
            return None, ""
    return ground, ""


def pixel_sides(size: PixelSize | None, place: Georeference | None, shape: Shape) -> list[float]:
    """Return the height and width in metres of the central pixel; NaN if they are not known."""
    if size is None:
        return [np.nan, np.nan]
    ground, _ = ground_of(place, size.unit, shape[-2:])
    if ground:
        width, height = np.sqrt(ground.central_metric(shape[-2:]).diagonal()).tolist()
        return [height, width]
    return [side * METRES.get(size.unit, np.nan) for side in (size.y, size.x)]


def _nodes_around(span: slice, step: int, length: int) -> np.ndarray:
    """Return the multiples of `step` that enclose a span, clipped to an axis of this length."""
    nodes = np.arange(span.start // step * step, span.stop + step, step)
    return np.unique(nodes.clip(0, length - 1))


def _interpolate_rows(areas: np.ndarray, nodes: np.ndarray, span: slice) -> np.ndarray:
    """Interpolate the areas in the rows `nodes` to every row of a span."""
    position = np.interp(np.arange(span.start, span.stop), nodes, np.arange(len(nodes)))
    before = areas[position.astype(int)]
    after = areas[np.ceil(position).astype(int)]
    between = before + (after - before) * (position % 1)[:, None]
    # If one node is off the globe, and so 0, the other's area holds.
    return np.where(before * after > 0, between, before + after)


def _from_degrees(x: np.ndarray, y: np.ndarray) -> Any:
    return x, y


def _from_web_mercator(x: np.ndarray, y: np.ndarray) -> Any:
    return np.degrees([x / _RADIUS, np.arctan(np.sinh(y / _RADIUS))])
