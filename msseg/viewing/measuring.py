"""The measurements that the page shows for a label. Row 0 of a column stands for no label."""

import contextlib
import csv

import numpy as np

from msseg.labels.measures import channel_moments, measure_labels, shape_columns
from msseg.picture.bands import Band, Layers
from msseg.picture.windows import Window
from msseg.pipeline.segmentation import Segmentation
from msseg.results.committing import EXTRA_SUFFIXES, Place
from msseg.results.record import Record, file_hash
from msseg.writing.tables import band_names, measured_axes
from msseg.writing.units import Columns, in_units

_MOST_VALUES = 8_000_000  # for one result; a browser would be slow to load more
_MOST_BANDS = 16


def read_table(place: Place, record: Record, found: Segmentation) -> Columns | None:
    """Return the rows of the labels in `found`, if their table is there, unedited and not huge."""
    suffix, wanted = EXTRA_SUFFIXES["table"], found.whole_numbers()[1:]
    with contextlib.suppress(OSError, KeyError):
        if not len(wanted) or record["files"][suffix] != file_hash(place.path(suffix)):
            return None
        with place.path(suffix).open(newline="", encoding="utf-8") as file:
            names = next(csv.reader(file))
            if len(names) * len(wanted) > _MOST_VALUES:
                return None
            labels = set(wanted.tolist())
            lines = (line for label, line in enumerate(file, 1) if label in labels)
            table = np.loadtxt(lines, delimiter=",", ndmin=2)
        columns = dict(zip(names, table.T, strict=True))
        return _for_page({name: columns[name] for name in _worth_showing(columns, found)})
    return None


def _worth_showing(columns: Columns, found: Segmentation) -> list[str]:
    """Leave out the bandwidths, which the page has by pixel, and all but a band's last name."""
    twins = {
        letter for letter, numbered in band_names([Band()] * 3) if f"mean_{numbered}" in columns
    }
    if picture := found.picture:
        names = band_names(picture.layers.bands, picture.chosen)
        twins |= {name for own in names for name in own[:-1]}
    hidden = {f"{kind}_{name}" for kind in ("mean", "std", "ring_mean") for name in twins}
    return [name for name in columns if name not in hidden and not name.startswith("bandwidth_")]


def measure(found: Segmentation, held: Window) -> Columns:
    """Measure a result that covers `held`. If that is thinned, the measures are estimates."""
    labels, count, axes = found.labels, int(found.labels.max()), measured_axes(found)
    layers = Layers(np.empty((*labels.shape, 0), np.uint8), (), (), ())
    if found.picture is not None:
        layers = found.picture.layers
    rows = measure_labels(labels, np.arange(count + 1), layers, Window.of(labels.shape))
    columns, size = shape_columns(rows, axes), "volume" if "z" in axes else "area"
    for axis, part in zip(axes, held[::-1], strict=True):
        for name in (size, f"{axis}_min", f"{axis}_max", f"centroid_{axis}"):
            columns[name] *= part.step
    if found.region_sums is not None and found.plan.settings.along != "t":
        columns[size] = found.region_sums[1:, 0].astype(np.int64)
    columns |= in_units(found, columns)[0]
    room = min((_MOST_VALUES // max(count, 1) - len(columns)) // 2, _MOST_BANDS)
    moments = zip(band_names(layers.bands), *channel_moments(rows), strict=True)
    for names, means, deviations in [*moments][: max(room, 0)]:
        columns |= {f"mean_{names[-1]}": means, f"std_{names[-1]}": deviations}
    return _for_page(columns)


def _for_page(columns: Columns) -> Columns:
    return {name: np.insert(column, 0, 0) for name, column in columns.items() if name != "label"}
