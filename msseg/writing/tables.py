"""NAME.table.csv: a row a label."""

import csv
import io

import numpy as np

from msseg.options.features import feature_names
from msseg.picture.bands import PRIMARIES
from msseg.picture.samples import Picture
from msseg.pipeline.segmentation import Facts, Segmentation
from msseg.regions.measures import channel_moments, median_bandwidths, shape_columns

Columns = dict[str, np.ndarray]


def encode_table(found: Segmentation) -> bytes:
    columns = measure_labels(found)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
    return text.getvalue().encode(errors="backslashreplace")


def measure_labels(found: Segmentation) -> Columns:
    """Return the columns that every picture has, then those in the file's own names and units."""
    picture = found.need_picture("the table")
    columns = shape_columns(found.labels)
    further: Columns = {}
    moments = zip(*channel_moments(found.labels, picture.layers), strict=True)
    for (fixed, *others), (means, deviations) in zip(_band_names(picture), moments, strict=True):
        columns |= {f"mean_{fixed}": means, f"std_{fixed}": deviations}
        for name in others:
            further |= {f"mean_{name}": means, f"std_{name}": deviations}
    medians = median_bandwidths(found.labels, found.modemap.rows, found.modemap.bandwidths)
    asked = found.provenance["requested"]
    # Programs expect l, a and b of any three bands under --regions, as of a photograph.
    as_lab = asked["regions"] and not asked["color_space"] and len(medians) == 5
    fixed_names = feature_names(
        len(medians) - 2, "lab" if as_lab else found.plan.settings.color_space
    )
    for fixed, name, values in zip(fixed_names, found.plan.features, medians, strict=True):
        # Text has float32's own shortest digits.
        columns[f"bandwidth_{fixed}"] = further[f"bandwidth_{name}"] = values.astype(str)
    further |= _in_units(columns, found.facts)
    return columns | {name: column for name, column in further.items() if name not in columns}


def _band_names(picture: Picture) -> list[list[str]]:
    """Return each band's names in the table. Of any three, the first names are r, g and b."""
    bands = picture.layers.bands
    fixed, numbered = (feature_names(len(bands), space)[2:] for space in ("rgb", None))
    taken, names = {*fixed, *numbered}, []
    for band, first, second in zip(bands, fixed, numbered, strict=True):
        names.append([first] if band.role in PRIMARIES else [first, second])
        if band.name and band.name not in names[-1]:
            own = band.name if band.name not in taken else f"{band.name}_{second}"
            names[-1].append(own)
            taken.add(own)
    return names


def _in_units(columns: Columns, facts: Facts) -> Columns:
    if (size := facts.pixel_size) is None:
        return {}
    x, y = columns["centroid_x"], columns["centroid_y"]
    if facts.georeference and facts.georeference.transform:
        a, b, c, d, e, f = facts.georeference.transform
        x, y = x + 0.5, y + 0.5  # the transform counts from a pixel's corner
    else:
        a, b, c, d, e, f = size.x, 0, 0, 0, size.y, 0
    return {
        f"area_{size.unit}2": columns["area"] * abs(a * e - b * d),
        f"centroid_x_{size.unit}": a * x + b * y + c,
        f"centroid_y_{size.unit}": d * x + e * y + f,
    }
