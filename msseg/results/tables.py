"""The columns of NAME.table.csv: each label's position, values, bandwidths, shape and real size."""

import csv
import dataclasses
import io
from collections.abc import Callable, Sequence

import numpy as np

from msseg.image.bands import PRIMARIES, Band, Layers
from msseg.image.calibration import METRES
from msseg.image.ground import Ground, ground_of
from msseg.image.windows import Window
from msseg.labels.maps import expand_labels
from msseg.labels.measures import (
    AT_MASK,
    GROUND_AREA,
    channel_moments,
    measure_labels,
    pool_measures,
    shape_columns,
)
from msseg.labels.segmentation import Segmentation
from msseg.labels.shapes import outline_columns
from msseg.options.bandwidths import channel_names
from msseg.options.plan import growth_in_pixels
from msseg.results.joined_table import csv_line

Columns = dict[str, np.ndarray]

# Shape columns that are repeated in each real unit.
_LENGTHS = ("perimeter", "equivalent_diameter", "axis_major_length", "axis_minor_length")
# Shape columns that have no unit, but change where pixels are not square.
_RATIOS = ("eccentricity", "orientation", "circularity")


def table_columns(
    result: Segmentation, measures: np.ndarray, medians: np.ndarray, shapes: np.ndarray | None
) -> Columns:
    """Return the table's columns in their order, without those of the rings.

    `measures` has a row of `measure_labels` for each label. `medians` are the labels' bandwidths,
    for each feature that is no earlier one's twin, and then any scores. `shapes` are from
    `measure_shapes`, and only regions, segments and objects in a plane have them.
    """
    axes = measured_axes(result)
    geometry = shape_columns(measures, axes)
    columns = geometry | _band_columns(result, measures)

    twins = result.plan.twins()
    bandwidths = dict(zip(sorted(set(twins)), map(as_text, medians), strict=False))
    for feature, twin in zip(result.plan.features, twins, strict=True):
        columns[f"bandwidth_{feature}"] = bandwidths[twin]

    real_sizes, true_ratios = in_units(result, geometry, measures[:, GROUND_AREA], shapes)
    if shapes is not None:
        columns |= outline_columns(shapes, geometry) | true_ratios
    columns |= real_sizes
    if result.plan.has_regions:
        columns["touches_edge"] = _touches_edge(geometry, axes, result.whole.shape)
        columns["touches_mask"] = (measures[:, AT_MASK] > 0).astype(np.int64)
    return columns


def measured_axes(result: Segmentation) -> str:
    """Return the axes that labels are measured along. A time-lapse is measured frame by frame."""
    return "xyz" if result.plan.settings.along == "z" else "xy"


def has_outlines(result: Segmentation) -> bool:
    """Tell whether the table describes the labels' outlines, as with a perimeter."""
    return result.plan.has_regions and result.plan.settings.along != "z"


def encode_header(columns: Columns) -> bytes:
    """Return the CSV line of the columns' names."""
    return csv_line(columns).encode(errors="backslashreplace")


def encode_rows(columns: Columns) -> bytes:
    """Return a CSV line for each label."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def band_names(
    bands: Sequence[Band], chosen: Sequence[int] = (), is_ordered: bool = False
) -> list[list[str]]:
    """Return the names that each band has in the table, such as ["c2", "DAPI"] or ["r"].

    A band is named by its number, and last by the file's name for it, if any. If the three bands
    in use (`chosen`) or the file's only three are red, green and blue, they are also r, g and b.
    In a file of just those, they have no numbers. Three other bands are r, g and b only if the
    user gave their order (`is_ordered`), which makes them the colours of a composite.
    """
    numbered = channel_names(len(bands), None)
    letters = {}
    if is_ordered and len(chosen) == len(bands) == len(PRIMARIES):
        letters = dict(zip(chosen, "rgb", strict=True))
    for indices in (chosen, range(len(bands))):
        if sorted(bands[index].role for index in indices) == sorted(PRIMARIES):
            letters = {index: bands[index].role[0] for index in indices}

    taken = {*numbered, *letters.values()}
    all_names = []
    for index, band in enumerate(bands):
        names = [letters[index]] if index in letters else []
        if not names or len(bands) != len(PRIMARIES) or band.role not in PRIMARIES:
            names.append(numbered[index])
        if band.name in names:
            names.remove(band.name)
            names.append(band.name)
        elif band.name:
            names.append(f"{band.name}_{numbered[index]}" if band.name in taken else band.name)
            taken.add(names[-1])
        all_names.append(names)
    return all_names


def ground_under(result: Segmentation) -> tuple[Ground | None, str]:
    """Return the ground under a map that stretches it, or None; and a notice, or ""."""
    _, pixel_size, georeference = result.metadata
    if pixel_size is None:
        return None, ""
    return ground_of(georeference, pixel_size.unit, result.whole.shape[-2:])


def in_units(
    result: Segmentation,
    geometry: Columns,
    ground_areas: np.ndarray | None = None,
    shapes: np.ndarray | None = None,
) -> tuple[Columns, Columns]:
    """Return the columns in real units, and the shapes' ratios corrected for the pixels' shape.

    `geometry` is from `shape_columns`. `ground_areas` are the labels' areas in m², for a map that
    stretches the ground; without them, each area takes the scale at its centroid.
    """
    _, pixel_size, georeference = result.metadata
    if pixel_size is None:
        return {}, {}
    x, y = geometry["centroid_x"], geometry["centroid_y"]
    transform = georeference.transform if georeference else None
    if transform:
        x, y = x + 0.5, y + 0.5  # the transform counts from a pixel's corner
    a, b, c, d, e, f = transform or (pixel_size.x, 0, 0, 0, pixel_size.y, 0)
    columns = {
        f"centroid_x_{pixel_size.unit}": a * x + b * y + c,
        f"centroid_y_{pixel_size.unit}": d * x + e * y + f,
    }
    ratios: Columns = {}
    steps = np.array([[a, b], [d, e]], float)
    for unit, (areas, metric) in _scales_by_unit(result, geometry, steps, ground_areas).items():
        if "area" in geometry:
            columns[f"area_{unit}2"] = areas
        elif pixel_size.z and unit == pixel_size.unit:
            volumes = areas * pixel_size.z
            columns[f"centroid_z_{unit}"] = geometry["centroid_z"] * pixel_size.z
            columns[f"volume_{unit}3"] = volumes
            if result.plan.has_regions:
                columns[f"equivalent_diameter_{unit}"] = np.cbrt(6 * volumes / np.pi)
        if shapes is not None:
            outlines = outline_columns(shapes, geometry, metric)
            columns |= {f"{name}_{unit}": outlines[name] for name in _LENGTHS}
            ratios = {name: outlines[name] for name in _RATIOS}
    return columns, ratios


def with_grown(
    part: Segmentation, window: Window, read_labels: Callable[[Window], np.ndarray]
) -> Segmentation:
    """Return a window of a result with its objects grown into the background, as `--grow` asks.

    `read_labels` gives any window of the whole, since an object outside may grow into this one.
    """
    settings = part.plan.settings
    if settings.grow is None or part.grown is not None:
        return part
    shape = part.whole.shape
    radii = growth_in_pixels(settings, *part.metadata[1:], shape)
    wider = window.grown(np.ceil(radii).astype(int), shape)
    labels = expand_labels(read_labels(wider), radii)[window.relative_to(wider)]
    return dataclasses.replace(part, grown=labels * (part.modemap.rows > 0))


def measure_rings(
    part: Segmentation, layers: Layers, window: Window, beside_mask: np.ndarray
) -> np.ndarray:
    """Return `measure_labels` of the rings in a window: the pixels that objects grew into."""
    assert part.grown is not None
    rings = np.where(part.labels > 0, 0, part.grown)
    numbers = np.union1d(0, rings[rings > 0])
    rings = np.searchsorted(numbers, rings).astype(np.int32)
    measures = measure_labels(rings, numbers, layers, window)
    measures[:, AT_MASK] = np.bincount(rings[beside_mask], minlength=len(numbers))[1:]
    return measures


def pool_rings(object_measures: np.ndarray, ring_measures: np.ndarray) -> np.ndarray:
    """Pool the windows' `measure_rings` into a row for each object; zeros if it has no ring."""
    pooled = pool_measures(ring_measures)
    rings = np.zeros_like(object_measures)
    rings[np.searchsorted(object_measures[:, 0], pooled[:, 0])] = pooled
    return rings


def grown_columns(result: Segmentation, objects: np.ndarray, rings: np.ndarray) -> Columns:
    """Return the size and the bands' means of each object's ring, and of its cell if it has one.

    `objects` are the objects' measures, and `rings` are from `pool_rings`.
    """
    columns = _size_and_means(result, rings)
    columns = {f"ring_{name}": values for name, values in columns.items()}
    if result.plan.settings.cells:
        cells = pool_measures(np.concatenate([objects, rings[rings[:, 0] > 0]]))
        axes = measured_axes(result)
        geometry = shape_columns(cells, axes)
        of_cells = _size_and_means(result, cells)
        for name, values in in_units(result, geometry)[0].items():
            if name.startswith(("area_", "volume_")):
                of_cells[name] = values
        of_cells["touches_edge"] = _touches_edge(geometry, axes, result.whole.shape)
        of_cells["touches_mask"] = (cells[:, AT_MASK] > 0).astype(np.int64)
        columns |= {f"cell_{name}": values for name, values in of_cells.items()}
    return columns


def _size_and_means(result: Segmentation, measures: np.ndarray) -> Columns:
    with np.errstate(invalid="ignore"):  # an empty ring has no centroid
        areas = shape_columns(measures)["area"]
    columns = {"volume" if "z" in measured_axes(result) else "area": areas}
    for name, values in _band_columns(result, measures).items():
        if name.startswith("mean_"):
            columns[name] = np.where(areas > 0, values, np.nan)
    return columns


def without_aliases(result: Segmentation, columns: Columns) -> Columns:
    """Return the columns with only the last of each band's names, such as DAPI and not c2."""
    image = result.need_image("the table")
    all_names = band_names(image.layers.bands, image.chosen, bool(result.plan.settings.bands))
    aliases = {
        f"{measure}_{name}"
        for names in all_names
        for name in names[:-1]
        for measure in ("mean", "std", "ring_mean", "cell_mean")
    }
    return {name: values for name, values in columns.items() if name not in aliases}


def _band_columns(result: Segmentation, measures: np.ndarray) -> Columns:
    """Return each band's mean and standard deviation, as stored and then after any scaling."""
    image = result.need_image("the table")
    bands = image.layers.bands
    means, deviations = channel_moments(measures)
    for index in image.chosen:
        band = bands[index]
        if band.role in PRIMARIES and band.no_data in (0, 255):
            # Pure red holds nothing but 0 in green. That is a value, and not a lack of one.
            empty = np.isnan(means[index])
            means[index, empty] = band.no_data
            deviations[index, empty] = 0

    columns = {}
    all_names = band_names(bands, image.chosen, bool(result.plan.settings.bands))
    for names, mean, deviation in zip(all_names, means, deviations, strict=True):
        for name in names:
            columns[f"mean_{name}"] = mean
            columns[f"std_{name}"] = deviation
    for band, names, mean, deviation in zip(bands, all_names, means, deviations, strict=True):
        if (band.scale, band.offset) != (1, 0):
            columns.setdefault(f"mean_{names[-1]}_scaled", mean * band.scale + band.offset)
            columns.setdefault(f"std_{names[-1]}_scaled", deviation * abs(band.scale))
    return columns


def _scales_by_unit(
    result: Segmentation, geometry: Columns, steps: np.ndarray, ground_areas: np.ndarray | None
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the labels' areas and the metric, in the file's unit and, on a map, in metres.

    The columns of `steps` are a pixel's steps across and down. A metric holds their dot products.
    """
    _, pixel_size, georeference = result.metadata
    assert pixel_size is not None
    pixels = geometry["volume" if "volume" in geometry else "area"]
    areas = pixels * abs(steps[0, 0] * steps[1, 1] - steps[0, 1] * steps[1, 0])
    metric = steps.T @ steps
    scales = {pixel_size.unit: (areas, metric)}

    metres_per_unit = METRES.get(pixel_size.unit)
    ground, _ = ground_under(result)
    if ground and ground.to_degrees is None:  # a length on this map could pass for a true one
        return {} if metres_per_unit else scales
    if ground:
        metric = np.eye(2)  # the true one is costly, and often not needed
        if ground_areas is None or has_outlines(result):
            metric = ground.metric(geometry["centroid_x"], geometry["centroid_y"])
        if ground_areas is None:
            ground_areas = pixels * np.sqrt(np.linalg.det(metric))
        if metres_per_unit:
            scales[pixel_size.unit] = ground_areas / metres_per_unit**2, metric / metres_per_unit**2
        scales["m"] = ground_areas, metric
    elif georeference and metres_per_unit:
        scales["m"] = areas * metres_per_unit**2, metric * metres_per_unit**2
    return scales


def _touches_edge(geometry: Columns, axes: str, shape: tuple[int, ...]) -> np.ndarray:
    touches = [
        (geometry[f"{axis}_min"] == 0) | (geometry[f"{axis}_max"] == side - 1)
        for axis, side in zip(axes, shape[::-1], strict=False)
    ]
    return np.any(touches, axis=0).astype(np.int64)


def as_text(values: np.ndarray) -> np.ndarray:
    """Spell float32 values with their shortest digits: 0.1, and not 0.10000000149011612."""
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.array(list(map(str, distinct)), str)[inverse]
