"""NAME.table.csv: a row a label."""

import csv
import io
from collections.abc import Iterable, Sequence

import numpy as np

from msseg.labels.measures import channel_moments, shape_columns
from msseg.labels.shapes import outline_columns
from msseg.options.features import feature_names
from msseg.picture.bands import PRIMARIES, Band
from msseg.pipeline.segmentation import Metadata, Segmentation

Columns = dict[str, np.ndarray]

_LENGTHS = "perimeter", "equivalent_diameter", "axis_major_length", "axis_minor_length"


def encode_header(columns: Columns) -> bytes:
    return _encode([columns])


def encode_rows(columns: Columns) -> bytes:
    return _encode(zip(*(column.tolist() for column in columns.values()), strict=True))


def _encode(rows: Iterable[Iterable]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def table_columns(
    found: Segmentation, measures: np.ndarray, medians: np.ndarray, forms: np.ndarray | None
) -> Columns:
    """Return the columns that every picture has, then those in the file's own names and units.

    `medians` are the labels' bandwidths, for each feature that is no earlier one's twin. Only
    objects have `forms`, from `measure_shapes`.
    """
    names = band_names(found.need_picture("the table").layers.bands)
    columns = shape_columns(measures)
    further: Columns = {}
    moments = zip(*channel_moments(measures), strict=True)
    for (fixed, *others), (means, deviations) in zip(names, moments, strict=True):
        columns |= {f"mean_{fixed}": means, f"std_{fixed}": deviations}
        for name in others:
            further |= {f"mean_{name}": means, f"std_{name}": deviations}
    twins = found.plan.twins()
    texts = dict(zip(sorted(set(twins)), map(_as_text, medians), strict=True))
    asked = found.provenance["requested"]
    # Programs expect l, a and b of any three bands under --regions, as of a photograph.
    as_lab = asked["regions"] and not asked["color_space"] and len(twins) == 5
    fixed_names = feature_names(
        len(twins) - 2, "lab" if as_lab else found.plan.settings.color_space
    )
    for fixed, name, twin in zip(fixed_names, found.plan.features, twins, strict=True):
        columns[f"bandwidth_{fixed}"] = further[f"bandwidth_{name}"] = texts[twin]
    if forms is not None:
        columns |= outline_columns(forms, columns) | _at_edge(columns, found.whole.shape)
    further |= in_units(columns, found.metadata)
    return columns | {name: column for name, column in further.items() if name not in columns}


def _at_edge(columns: Columns, shape: tuple[int, ...]) -> Columns:
    starts = np.minimum(columns["x_min"], columns["y_min"]) == 0
    ends = (columns["x_max"] == shape[1] - 1) | (columns["y_max"] == shape[0] - 1)
    return {"touches_edge": (starts | ends).astype(np.int64)}


def _as_text(values: np.ndarray) -> np.ndarray:
    """Text has float32's own shortest digits."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array(list(map(str, distinct)), str)[places]


def band_names(bands: Sequence[Band]) -> list[list[str]]:
    """Return each band's names in the table. Of any three, the first names are r, g and b."""
    fixed, numbered = (feature_names(len(bands), space)[2:] for space in ("rgb", None))
    taken, names = {*fixed, *numbered}, []
    for band, first, second in zip(bands, fixed, numbered, strict=True):
        names.append([first] if band.role in PRIMARIES else [first, second])
        if band.name and band.name not in names[-1]:
            own = band.name if band.name not in taken else f"{band.name}_{second}"
            names[-1].append(own)
            taken.add(own)
    return names


def in_units(columns: Columns, metadata: Metadata) -> Columns:
    if (size := metadata.pixel_size) is None:
        return {}
    x, y = columns["centroid_x"], columns["centroid_y"]
    if metadata.georeference and metadata.georeference.transform:
        a, b, c, d, e, f = metadata.georeference.transform
        x, y = x + 0.5, y + 0.5  # the transform counts from a pixel's corner
    else:
        a, b, c, d, e, f = size.x, 0, 0, 0, size.y, 0
    # A length has no one size in pixels that are not square.
    square = np.isclose(np.hypot(a, d), np.hypot(b, e), atol=0)
    lengths = [name for name in _LENGTHS if square and name in columns]
    return {
        f"area_{size.unit}2": columns["area"] * abs(a * e - b * d),
        f"centroid_x_{size.unit}": a * x + b * y + c,
        f"centroid_y_{size.unit}": d * x + e * y + f,
    } | {f"{name}_{size.unit}": columns[name] * np.hypot(a, d) for name in lengths}
