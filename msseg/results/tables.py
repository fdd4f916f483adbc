"""The columns of a table: each label's position, values, bandwidths, shape and real size."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from msseg.image.bands import PRIMARIES, Band
from msseg.image.calibration import METRES
from msseg.image.ground import Ground, ground_of
from msseg.image.windows import Shape
from msseg.labels.measures import GROUND_AREA, band_statistics, pool_measures, shape_columns
from msseg.labels.segmentation import Metadata, Segmentation
from msseg.labels.shapes import outline_columns
from msseg.options.bandwidths import channel_names
from msseg.results.table_files import csv_line
from msseg.runtime.tile_store import Arrays

Columns = dict[str, np.ndarray]

# Shape columns that are repeated in each real unit.
_LENGTHS = ("perimeter", "equivalent_diameter", "axis_major_length", "axis_minor_length")
# Shape columns that have no unit, but change where pixels are not square.
_RATIOS = ("eccentricity", "orientation", "circularity")


class Layout(NamedTuple):
    """All that a table's columns depend on, besides what is measured of its labels."""

    shape: Shape
    along: str | None
    metadata: Metadata
    bands: Sequence[Band]  # all of the image's
    chosen: Sequence[int]  # those in use
    is_ordered: bool  # the user gave their order
    has_shapes: bool  # False for the report's clusters, which are scattered
    has_tracks: bool
    has_extremes: bool = False  # each band's least and greatest value, and its sum
    has_cells: bool = False
    medians: Mapping[str, int] = {}  # the columns that are medians, with the row of each

    @classmethod
    def of(cls, result: Segmentation) -> "Layout":
        """Return the layout of a result's table. Without its image, that has no bands."""
        plan, settings, image = result.plan, result.plan.settings, result.image
        distinct = sorted(set(plan.twins()))
        medians = {
            f"bandwidth_{feature}": distinct.index(twin)
            for feature, twin in zip(plan.features, plan.twins(), strict=True)
        }
        if result.modemap.scores is not None:
            medians["score"] = len(distinct)
        return cls(
            result.whole.shape,
            settings.along,
            result.metadata,
            image.layers.bands if image else (),
            image.chosen if image else (),
            is_ordered=bool(settings.bands),
            has_shapes=plan.has_regions,
            has_tracks=settings.has_tracks,
            has_cells=bool(settings.cells),
            medians=medians,
        )

    @property
    def axes(self) -> str:
        """Those that labels are measured along. A time-lapse is measured frame by frame."""
        return "xyz" if self.along == "z" else "xy"

    @property
    def has_outlines(self) -> bool:
        """Whether the table describes the labels' outlines, as with a perimeter."""
        return self.has_shapes and self.along != "z"

    def ground(self) -> tuple[Ground | None, str]:
        """Return the ground under a map that stretches it, or None; and a notice, or ""."""
        size = self.metadata.pixel_size
        if size is None:
            return None, ""
        return ground_of(self.metadata.georeference, size.unit, self.shape[-2:])

    def aliases(self) -> set[str]:
        """Return the columns that repeat another, as mean_c2 does mean_DAPI."""
        return {
            f"{measure}_{name}"
            for names in band_names(self.bands, self.chosen, self.is_ordered)
            for name in names[:-1]
            for measure in ("mean", "std", "ring_mean", "cell_mean")
        }


def table_columns(layout: Layout, batch: Arrays) -> Columns:
    """Return the columns of some labels in their order, given `listings.list_batches`."""
    measures = batch["measures"]
    geometry = shape_columns(measures, layout.axes)
    columns = geometry | _band_columns(layout, measures)
    texts = [_as_text(values) for values in batch.get("medians", ())]
    medians = {name: texts[row] for name, row in layout.medians.items()}
    score = medians.pop("score", None)
    columns |= medians

    shapes = batch.get("forms")
    real_sizes, true_ratios = in_units(layout, geometry, measures[:, GROUND_AREA], shapes)
    if shapes is not None:
        columns |= outline_columns(shapes, geometry) | true_ratios
    columns |= real_sizes
    if layout.has_shapes:
        columns |= _contacts(layout, geometry, batch["at_mask"])
    if "rings" in batch:
        columns |= _grown_columns(layout, batch)
    if score is not None:
        columns["score"] = score
    if layout.along == "t":
        label, t = np.divmod(columns.pop("label"), layout.shape[0])
        columns = {"label": label, "t": t} | columns
        if interval := layout.metadata.frame_interval:
            columns["time_s"] = times_of(t, interval)
    if "within" in batch:
        columns["within"] = batch["within"]
    return columns


def times_of(frames: np.ndarray, interval: float) -> np.ndarray:
    """Return seconds from the first frame: 0.3, and not 0.30000000000000004."""
    return (frames * float(interval)).round(9)


def as_numbers(columns: Columns) -> Columns:
    """Return columns without those that were spelt for a file."""
    return {
        name: column.astype(float) if column.dtype.kind == "U" else column
        for name, column in columns.items()
    }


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


def in_units(
    layout: Layout,
    geometry: Columns,
    ground_areas: np.ndarray | None = None,
    shapes: np.ndarray | None = None,
) -> tuple[Columns, Columns]:
    """Return the columns in real units, and the shapes' ratios corrected for the pixels' shape.

    `geometry` is from `shape_columns`. `ground_areas` are the labels' areas in m², for a map that
    stretches the ground; without them, each area takes the scale at its centroid.
    """
    pixel_size, georeference = layout.metadata.pixel_size, layout.metadata.georeference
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
    for unit, (areas, metric) in _scales_by_unit(layout, geometry, steps, ground_areas).items():
        if "area" in geometry:
            columns[f"area_{unit}2"] = areas
        elif pixel_size.z and unit == pixel_size.unit:
            volumes = areas * pixel_size.z
            columns[f"centroid_z_{unit}"] = geometry["centroid_z"] * pixel_size.z
            columns[f"volume_{unit}3"] = volumes
            if layout.has_shapes:
                columns[f"equivalent_diameter_{unit}"] = np.cbrt(6 * volumes / np.pi)
        if shapes is not None:
            outlines = outline_columns(shapes, geometry, metric)
            columns |= {f"{name}_{unit}": outlines[name] for name in _LENGTHS}
            ratios = {name: outlines[name] for name in _RATIOS}
    return columns, ratios


def _grown_columns(layout: Layout, batch: Arrays) -> Columns:
    """Return the size and the bands' means of each object's ring, and of its cell if it has one."""
    objects = batch["measures"]
    rings = np.zeros_like(objects)  # an object that is hemmed in has none
    rings[np.searchsorted(objects[:, 0], batch["rings"][:, 0])] = batch["rings"]
    columns = {f"ring_{name}": values for name, values in _size_and_means(layout, rings).items()}
    if layout.has_cells:
        cells = pool_measures(np.concatenate([objects, batch["rings"]]))
        geometry = shape_columns(cells, layout.axes)
        of_cells = _size_and_means(layout, cells)
        for name, values in in_units(layout, geometry)[0].items():
            if name.startswith(("area_", "volume_")):
                of_cells[name] = values
        of_cells |= _contacts(layout, geometry, batch["cells_at_mask"])
        columns |= {f"cell_{name}": values for name, values in of_cells.items()}
    return columns


def _size_and_means(layout: Layout, measures: np.ndarray) -> Columns:
    with np.errstate(invalid="ignore"):  # an empty ring has no centroid
        areas = shape_columns(measures)["area"]
    means = {k: v for k, v in _band_columns(layout, measures).items() if k.startswith("mean_")}
    return {"volume" if layout.along == "z" else "area": areas} | means


def _band_columns(layout: Layout, measures: np.ndarray) -> Columns:
    """Return the statistics of each band, as stored and then after any scaling."""
    statistics = band_statistics(measures)
    has_data = ~np.isnan(statistics["mean"])
    for index in layout.chosen:
        band = layout.bands[index]
        if band.role in PRIMARIES and band.no_data in (0, 255):
            # Pure red holds nothing but 0 in green. That is a value, and not a lack of one.
            is_pure = ~has_data[index] & has_data.any(axis=0)
            for name in ("mean", "min", "max", "std"):
                statistics[name][index, is_pure] = 0 if name == "std" else band.no_data

    columns = {}
    all_names = band_names(layout.bands, layout.chosen, layout.is_ordered)
    for index, names in enumerate(all_names):
        for name in names:
            for measure in statistics if layout.has_extremes else ("mean", "std"):
                columns[f"{measure}_{name}"] = statistics[measure][index]
    for index, (band, names) in enumerate(zip(layout.bands, all_names, strict=True)):
        if (band.scale, band.offset) != (1, 0):
            mean, deviation = statistics["mean"][index], statistics["std"][index]
            columns.setdefault(f"mean_{names[-1]}_scaled", mean * band.scale + band.offset)
            columns.setdefault(f"std_{names[-1]}_scaled", deviation * abs(band.scale))
    return columns


def _scales_by_unit(
    layout: Layout, geometry: Columns, steps: np.ndarray, ground_areas: np.ndarray | None
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the labels' areas and the metric, in the file's unit and, on a map, in metres.

    The columns of `steps` are a pixel's steps across and down. A metric holds their dot products.
    """
    pixel_size, georeference = layout.metadata.pixel_size, layout.metadata.georeference
    assert pixel_size is not None
    pixels = geometry["volume" if "volume" in geometry else "area"]
    areas = pixels * abs(steps[0, 0] * steps[1, 1] - steps[0, 1] * steps[1, 0])
    metric = steps.T @ steps
    scales = {pixel_size.unit: (areas, metric)}

    metres_per_unit = METRES.get(pixel_size.unit)
    ground, _ = layout.ground()
    if ground and ground.to_degrees is None:  # a length on this map could pass for a true one
        return {} if metres_per_unit else scales
    if ground:
        metric = np.eye(2)  # the true one is costly, and often not needed
        if ground_areas is None or layout.has_outlines:
            metric = ground.metric(geometry["centroid_x"], geometry["centroid_y"])
        if ground_areas is None:
            ground_areas = pixels * np.sqrt(np.linalg.det(metric))
        if metres_per_unit:
            scales[pixel_size.unit] = ground_areas / metres_per_unit**2, metric / metres_per_unit**2
        scales["m"] = ground_areas, metric
    elif georeference and metres_per_unit:
        scales["m"] = areas * metres_per_unit**2, metric * metres_per_unit**2
    return scales


def _contacts(layout: Layout, geometry: Columns, at_mask: np.ndarray) -> Columns:
    """Return whether each label touches the image's edge, and whether it is among `at_mask`."""
    return {
        "touches_edge": touches_edge(geometry, layout.axes, layout.shape).astype(np.int64),
        "touches_mask": np.isin(geometry["label"], at_mask).astype(np.int64),
    }


def touches_edge(geometry: Columns, axes: str, shape: Shape) -> np.ndarray:
    """Tell which labels' boxes reach an end of one of these axes."""
    touches = [
        (geometry[f"{axis}_min"] == 0) | (geometry[f"{axis}_max"] == side - 1)
        for axis, side in zip(axes, shape[::-1], strict=False)
    ]
    return np.asarray(np.any(touches, axis=0))


def _as_text(values: np.ndarray) -> np.ndarray:
    """Spell float32 values with their shortest digits: 0.1, and not 0.10000000149011612."""
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.array(list(map(str, distinct)), str)[inverse]
