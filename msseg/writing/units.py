"""A table's columns in real units: on the slide, on the map or on the ground."""

import numpy as np

from msseg.labels.shapes import outline_columns
from msseg.picture.calibration import METRES
from msseg.picture.ground import Ground, ground_of
from msseg.pipeline.segmentation import Segmentation

Columns = dict[str, np.ndarray]

LENGTHS = "perimeter", "equivalent_diameter", "axis_major_length", "axis_minor_length"
RATIOS = "eccentricity", "orientation", "circularity"


def ground_under(found: Segmentation) -> tuple[Ground | None, str]:
    _, size, place = found.metadata
    return ground_of(place, size.unit, found.whole.shape[-2:]) if size else (None, "")


def in_units(
    found: Segmentation,
    places: Columns,
    areas: np.ndarray | None = None,
    forms: np.ndarray | None = None,
) -> tuple[Columns, Columns]:
    """Return further columns, and the shapes' ratios as they truly are.

    `places` are the `shape_columns`, and `areas` are in m² on a map that stretches the ground.
    """
    _, size, place = found.metadata
    if size is None:
        return {}, {}
    x, y = places["centroid_x"], places["centroid_y"]
    pixels = places["volume" if "volume" in places else "area"]
    ground, per_unit = ground_under(found)[0], METRES.get(size.unit)
    a, b, c, d, e, f = (place and place.transform) or (size.x, 0, 0, 0, size.y, 0)
    steps = np.array([[a, b], [d, e]], float)
    # By unit: the labels' areas, and the products of a pixel's two steps.
    measures = {size.unit: (pixels * abs(a * e - b * d), steps.T @ steps)}
    if ground:
        metric = ground.metric(x, y) if areas is None or forms is not None else np.eye(2)
        areas = pixels * np.sqrt(np.linalg.det(metric)) if areas is None else areas
        if per_unit:
            measures[size.unit] = areas / per_unit**2, metric / per_unit**2
        measures["m"] = areas, metric
    elif place and per_unit:
        measures["m"] = measures[size.unit][0] * per_unit**2, steps.T @ steps * per_unit**2
    if place and place.transform:
        x, y = x + 0.5, y + 0.5  # the transform counts from a pixel's corner
    centroids = {
        f"centroid_x_{size.unit}": a * x + b * y + c,
        f"centroid_y_{size.unit}": d * x + e * y + f,
    }
    columns: Columns = {}
    ratios: Columns = {}
    for unit, (area, metric) in measures.items():
        if "area" in places:
            columns[f"area_{unit}2"] = area
        elif size.z and unit == size.unit:
            volume = columns[f"volume_{unit}3"] = area * size.z
            centroids[f"centroid_z_{unit}"] = places["centroid_z"] * size.z
            if found.grouping.has_shapes:
                columns[f"equivalent_diameter_{unit}"] = np.cbrt(6 * volume / np.pi)
        columns |= centroids
        if forms is not None:
            shapes = outline_columns(forms, places, metric)
            columns |= {f"{name}_{unit}": shapes[name] for name in LENGTHS}
            ratios = {name: shapes[name] for name in RATIOS}
    return columns, ratios
