"""A table's columns in real units: on the slide, on the map or on the ground."""

import csv
import dataclasses
import io
from collections.abc import Callable, Sequence

import numpy as np

from msseg.image.bands import PRIMARIES, Band, Layers
from msseg.image.calibration import METRES, slice_depth
from msseg.image.ground import Ground, ground_of, pixel_sides
from msseg.image.samples import InputImage
from msseg.image.windows import Window
from msseg.labels.maps import grown
from msseg.labels.measures import (
    AT_MASK,
    GROUND_AREA,
    channel_moments,
    measure_labels,
    outline_columns,
    pool_measures,
    shape_columns,
)
from msseg.labels.segmentation import Segmentation
from msseg.options.bandwidths import channel_names
from msseg.options.sizes import length_in_pixels
from msseg.results.joined_table import csv_line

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
            if found.plan.has_regions:
                columns[f"equivalent_diameter_{unit}"] = np.cbrt(6 * volume / np.pi)
        columns |= centroids
        if forms is not None:
            shapes = outline_columns(forms, places, metric)
            columns |= {f"{name}_{unit}": shapes[name] for name in LENGTHS}
            ratios = {name: shapes[name] for name in RATIOS}
    return columns, ratios


# NAME.table.csv: a row a label.

_OF_SHAPES = (*LENGTHS, *RATIOS, "solidity", "extent", "touches_")


def encode_header(columns: Columns) -> bytes:
    return csv_line(columns).encode(errors="backslashreplace")


def encode_rows(columns: Columns) -> bytes:
    text, rows = io.StringIO(), zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def measured_axes(found: Segmentation) -> str:
    """A film's labels are measured in each frame."""
    return "xyz" if found.plan.settings.along == "z" else "xy"


def table_columns(
    found: Segmentation, measures: np.ndarray, medians: np.ndarray, forms: np.ndarray | None
) -> Columns:
    """Return the columns that every image has, then those in the file's own names and units.

    `medians` are the labels' bandwidths, for each feature that is no earlier one's twin. Only
    flat regions, segments and objects have `forms`, from `measure_shapes`.
    """
    image, axes = found.need_image("the table"), measured_axes(found)
    columns, positions = shape_columns(measures, axes), found.plan.features[: found.plan.axes]
    of_bands, further, later = _band_columns(image, measures)
    columns |= of_bands
    twins = found.plan.twins()
    texts = dict(zip(sorted(set(twins)), map(_as_text, medians), strict=True))
    asked = found.provenance["requested"]
    # Programs expect l, a and b of any three bands under --regions, as of a photograph.
    as_lab = asked["regions"] and not asked["color_space"] and len(twins) == 5
    fixed_names = positions + channel_names(
        len(twins) - len(positions), "lab" if as_lab else found.plan.settings.color_space
    )
    for fixed, name, twin in zip(fixed_names, found.plan.features, twins, strict=True):
        columns[f"bandwidth_{fixed}"] = further[f"bandwidth_{name}"] = texts[twin]
    real, ratios = in_units(found, columns, measures[:, GROUND_AREA], forms)
    if forms is not None:
        columns |= outline_columns(forms, columns) | ratios
    if found.plan.has_regions:
        columns["touches_edge"] = _at_edge(columns, axes, found.whole.shape)
        later["touches_mask"] = (measures[:, AT_MASK] > 0).astype(np.int64)
    for name, column in [*further.items(), *real.items(), *later.items()]:
        columns.setdefault(name, column)
    if found.plan.background is None:
        return dict(sorted(columns.items(), key=lambda each: each[0].startswith(_OF_SHAPES)))
    return columns


def ring_columns(found: Segmentation, rings: np.ndarray) -> Columns:
    """Return the area and the means of each object's ring, under the names of its own."""
    with np.errstate(invalid="ignore"):  # an empty ring has no centroid
        areas = shape_columns(rings)["area"]
    columns = {"ring_volume" if "z" in measured_axes(found) else "ring_area": areas}
    for of_bands in _band_columns(found.need_image("the table"), rings):
        for name in (name for name in of_bands if name.startswith("mean_")):
            columns.setdefault(f"ring_{name}", np.where(areas > 0, of_bands[name], np.nan))
    return columns


def _band_columns(image: InputImage, measures: np.ndarray) -> tuple[Columns, Columns, Columns]:
    """Return those under fixed names, those under the bands' own, and those that few files have."""
    bands, (means, deviations) = image.layers.bands, channel_moments(measures)
    for k in image.chosen:
        if bands[k].role in PRIMARIES and bands[k].no_data in (0, 255):  # as in pure red
            lacking = np.isnan(means[k])
            means[k, lacking], deviations[k, lacking] = bands[k].no_data, 0

    def named(*pairs: tuple[str, int]) -> Columns:
        kinds = ("mean", means), ("std", deviations)
        return {f"{kind}_{name}": values[k] for name, k in pairs for kind, values in kinds}

    names, fixed = band_names(bands, image.chosen), channel_names(len(bands), "rgb")
    firsts = {own[0]: k for k, own in enumerate(names)}
    later = named(*zip("rgb", shown_as_colours(bands, image.chosen), strict=False))
    for k, band in enumerate(bands):
        if (band.scale, band.offset) != (1, 0):
            later[f"mean_{names[k][-1]}_scaled"] = means[k] * band.scale + band.offset
            later[f"std_{names[k][-1]}_scaled"] = deviations[k] * abs(band.scale)
    further = named(*((name, k) for k, own in enumerate(names) for name in own[1:]))
    return named(*((name, firsts[name]) for name in fixed)), further, later


def shown_as_colours(bands: Sequence[Band], chosen: Sequence[int]) -> list[int]:
    """Return which bands are r, g and b: by their roles, or else the three in use, in order."""
    for three in (each for each in (chosen, range(len(bands))) if len(each) == 3):
        roles = {bands[k].role: k for k in three}
        return [roles[role] for role in PRIMARIES] if roles.keys() == {*PRIMARIES} else [*three]
    return []


def _at_edge(columns: Columns, axes: str, shape: tuple[int, ...]) -> np.ndarray:
    sides = zip(axes, shape[::-1], strict=False)
    ends = [(columns[f"{k}_min"] == 0) | (columns[f"{k}_max"] == side - 1) for k, side in sides]
    return np.any(ends, axis=0).astype(np.int64)


def _as_text(values: np.ndarray) -> np.ndarray:
    """Text has float32's own shortest digits."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array(list(map(str, distinct)), str)[places]


def band_names(bands: Sequence[Band], chosen: Sequence[int] = ()) -> list[list[str]]:
    """Return each band's names in the table. Of any three, the first names are r, g and b."""
    fixed, numbered = (channel_names(len(bands), space) for space in ("rgb", None))
    if len(bands) == 3:
        fixed = [fixed[shown_as_colours(bands, chosen).index(k)] for k in range(3)]
    taken, names = {*fixed, *numbered}, []
    for band, first, second in zip(bands, fixed, numbered, strict=True):
        names.append([first] if band.role in PRIMARIES else [first, second])
        if band.name and band.name not in names[-1]:
            own = band.name if band.name not in taken else f"{band.name}_{second}"
            names[-1].append(own)
            taken.add(own)
    return names


# `--grow`: each object with the ground around it, and the measures of that ring.


def with_grown(
    part: Segmentation, window: Window, labels_in: Callable[[Window], np.ndarray]
) -> Segmentation:
    """Grow the labels in a window of a result, if that was asked. `labels_in` reads the whole."""
    if (length := part.plan.settings.grow) is None:
        return part
    shape, (_, size, place) = part.whole.shape, part.metadata
    reaches = length_in_pixels("grow", length, pixel_sides(size, place, shape))
    if along := part.plan.settings.along:
        reaches.insert(0, reaches[1] / slice_depth(size) if along == "z" else 0)
    wider = window.grown(np.ceil(reaches).astype(int), shape)
    labels = grown(labels_in(wider), reaches)[window.within(wider)]
    return dataclasses.replace(part, grown=labels * (part.modemap.rows > 0))


def measure_rings(part: Segmentation, layers: Layers, window: Window) -> np.ndarray:
    """Return `measure_labels` of the rings in a window, whose objects may lie outside it."""
    assert part.grown is not None
    rings = np.where(part.labels > 0, 0, part.grown)
    numbers = np.union1d(0, rings[rings > 0])
    return measure_labels(np.searchsorted(numbers, rings).astype(np.int32), numbers, layers, window)


def rings_of(measures: np.ndarray, traced: np.ndarray) -> np.ndarray:
    """Return a row of pooled measures for each object. One that is hemmed in has an empty ring."""
    rings, pooled = np.zeros_like(measures), pool_measures(traced)
    rings[np.searchsorted(measures[:, 0], pooled[:, 0])] = pooled
    return rings
