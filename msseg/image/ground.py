"""How large a pixel is on the ground, where a map stretches it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.extras import NEEDS_GEO, installed
from msseg.image.calibration import METRES, PixelSize
from msseg.image.georeference import Georeference, Transform
from msseg.image.windows import Shape, Window

_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669437999014  # of WGS 84
_WEB_MERCATOR = (3857, 3785)
_UTM, _UTM_MIDDLE, _UTM_REACH = range(32601, 32761), 5e5, 3.3e5
_NEGLIGIBLE = 0.003  # of an area; so a UTM zone's 10 m pixel stays 100 m²
_LATTICE, _WIDEST_LATTICE = 20_000, 256  # metres and pixels between the places that are computed

Degrees = Callable[[np.ndarray, np.ndarray], Any]  # longitudes and latitudes of places on the map


class Ground(NamedTuple):
    transform: Transform
    degrees: Degrees

    def metric(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return (n, 2, 2) products, in m², of the steps across and down at these pixels."""
        across = self._in_space(x + 1, y + 0.5) - self._in_space(x, y + 0.5)
        down = self._in_space(x + 0.5, y + 1) - self._in_space(x + 0.5, y)
        return np.einsum("ikn,jkn->nij", [across, down], [across, down])

    def areas(self, window: Window, shape: Shape) -> np.ndarray:
        """Return each pixel's area, from a lattice that is the same for all windows."""
        middle = self.metric(*np.array(shape[::-1])[:, None] / 2)
        step = int(np.clip(np.nan_to_num(_LATTICE / np.sqrt(middle.max())), 1, _WIDEST_LATTICE))
        rows, columns = (
            np.unique(
                np.arange(part.start // step * step, part.stop + step, step).clip(0, side - 1)
            )
            for part, side in zip(window, shape, strict=True)
        )
        x, y = np.meshgrid(columns, rows)
        with np.errstate(invalid="ignore"):
            areas = np.sqrt(np.linalg.det(self.metric(x.ravel(), y.ravel()))).reshape(x.shape)
        areas[~np.isfinite(areas)] = 0  # off the globe
        for known, part in ((rows, window[0]), (columns, window[1])):
            at = np.interp(np.arange(part.start, part.stop), known, np.arange(len(known)))
            before, after = areas[at.astype(int)], areas[np.ceil(at).astype(int)]
            between = before + (after - before) * (at % 1)[:, None]
            areas = np.where(before * after > 0, between, before + after).T
        return areas

    def _in_space(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        a, b, c, d, e, f = self.transform
        with np.errstate(invalid="ignore", over="ignore"):
            east, north = np.radians(
                self.degrees(a * column + b * row + c, d * column + e * row + f)
            )
            radius = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(north) ** 2)
            ring, height = (
                radius * np.cos(north),
                radius * np.sin(north) * (1 - _ECCENTRICITY_SQUARED),
            )
            return np.array([ring * np.cos(east), ring * np.sin(east), height])


@functools.lru_cache(8)
def ground_of(place: Georeference | None, unit: str, shape: Shape) -> tuple[Ground | None, str]:
    """Return the ground, unless the map's own measures serve. A notice says if they must do."""
    if not (place and place.transform and place.has_system):
        return None, ""
    a, b, c, d, e, _ = place.transform
    x, y = (each.ravel() for each in np.meshgrid(*(np.linspace(0, n - 1, 5) for n in shape[::-1])))
    code, degrees = None if place.wkt or place.may_differ_from_code else place.epsg, _as_they_are
    if unit == "m" and code in _UTM and abs(a * x + b * y + c - _UTM_MIDDLE).max() < _UTM_REACH:
        return None, ""
    if code in _WEB_MERCATOR:
        degrees = _from_web_mercator
    elif not (unit == "deg" and place.epsg):  # with no code, it may not be the Earth
        if not installed("rasterio"):
            return None, f"its table's sizes are those on the map; measuring the ground {NEEDS_GEO}"
        from msseg.image.gdal import system_and_points, to_degrees

        crs = system_and_points(place)[0]
        if not (crs and (crs.is_projected or crs.is_geographic)):  # a local plan is true to scale
            return None, ""
        degrees = functools.partial(to_degrees, crs)
    ground = Ground(place.transform, degrees)
    metrics = ground.metric(x, y)
    if not len(metrics := metrics[np.isfinite(metrics).all(axis=(1, 2))]):
        return None, "its table's sizes are those on the map, which GDAL cannot place on the Earth"
    if unit in METRES:
        steps = np.array([[a, b], [d, e]]) * METRES[unit]
        if abs(np.linalg.solve(steps.T @ steps, metrics) - np.eye(2)).max() < _NEGLIGIBLE:
            return None, ""
    return ground, ""


def pixel_sides(size: PixelSize | None, place: Georeference | None, shape: Shape) -> list[float]:
    """Return the height and width in metres of the middle pixel; NaN if they are not known."""
    if size is None:
        return [np.nan, np.nan]
    if ground := ground_of(place, size.unit, shape := shape[-2:])[0]:
        metric = ground.metric(*np.array(shape[::-1])[:, None] / 2)[0]
        return np.sqrt(metric.diagonal()[::-1]).tolist()
    return [side * METRES.get(size.unit, np.nan) for side in (size.y, size.x)]


def _as_they_are(x: np.ndarray, y: np.ndarray) -> Any:
    return x, y


def _from_web_mercator(x: np.ndarray, y: np.ndarray) -> Any:
    return np.degrees([x / _RADIUS, np.arctan(np.sinh(y / _RADIUS))])
