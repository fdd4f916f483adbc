"""NAME.table.csv: a row a label."""

import csv
import io
from collections.abc import Sequence

import numpy as np

from msseg.labels.measures import AT_MASK, GROUND_AREA, channel_moments, shape_columns
from msseg.labels.shapes import outline_columns
from msseg.options.features import channel_names
from msseg.picture.bands import PRIMARIES, Band
from msseg.picture.samples import Picture
from msseg.pipeline.segmentation import Segmentation
from msseg.writing.joined_table import csv_line
from msseg.writing.units import LENGTHS, RATIOS, Columns, in_units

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
    """Return the columns that every picture has, then those in the file's own names and units.

    `medians` are the labels' bandwidths, for each feature that is no earlier one's twin. Only
    flat regions, segments and objects have `forms`, from `measure_shapes`.
    """
    picture, axes = found.need_picture("the table"), measured_axes(found)
    columns, positions = shape_columns(measures, axes), found.plan.features[: found.plan.axes]
    of_bands, further, later = _band_columns(picture, measures)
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
    if found.grouping.has_shapes:
        columns["touches_edge"] = _at_edge(columns, axes, found.whole.shape)
        later["touches_mask"] = (measures[:, AT_MASK] > 0).astype(np.int64)
    for name, column in [*further.items(), *real.items(), *later.items()]:
        columns.setdefault(name, column)
    if found.grouping.shapes_come_last:
        return dict(sorted(columns.items(), key=lambda each: each[0].startswith(_OF_SHAPES)))
    return columns


def ring_columns(found: Segmentation, rings: np.ndarray) -> Columns:
    """Return the area and the means of each object's ring, under the names of its own."""
    with np.errstate(invalid="ignore"):  # an empty ring has no centroid
        areas = shape_columns(rings)["area"]
    columns = {"ring_volume" if "z" in measured_axes(found) else "ring_area": areas}
    for of_bands in _band_columns(found.need_picture("the table"), rings):
        for name in (name for name in of_bands if name.startswith("mean_")):
            columns.setdefault(f"ring_{name}", np.where(areas > 0, of_bands[name], np.nan))
    return columns


def _band_columns(picture: Picture, measures: np.ndarray) -> tuple[Columns, Columns, Columns]:
    """Return those under fixed names, those under the bands' own, and those that few files have."""
    bands, (means, deviations) = picture.layers.bands, channel_moments(measures)
    for k in picture.chosen:
        if bands[k].role in PRIMARIES and bands[k].no_data in (0, 255):  # as in pure red
            lacking = np.isnan(means[k])
            means[k, lacking], deviations[k, lacking] = bands[k].no_data, 0

    def named(*pairs: tuple[str, int]) -> Columns:
        kinds = ("mean", means), ("std", deviations)
        return {f"{kind}_{name}": values[k] for name, k in pairs for kind, values in kinds}

    names, fixed = band_names(bands, picture.chosen), channel_names(len(bands), "rgb")
    firsts = {own[0]: k for k, own in enumerate(names)}
    later = named(*zip("rgb", shown_as_colours(bands, picture.chosen), strict=False))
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
