"""What both viewers add to a loaded result: its input image, and its labels' measurements.

Measurements are the columns of a table, whose rows are in the order of their labels.
"""

import csv
import itertools
import os

import numpy as np

from msseg.errors import InputError
from msseg.image.bands import Layers
from msseg.image.samples import InputImage, image_from_layers, intersect_masks
from msseg.image.windows import Window
from msseg.labels.measures import band_statistics, measure_labels, shape_columns
from msseg.labels.segmentation import Segmentation
from msseg.options.tiling import check_decoding_memory
from msseg.readers.failures import as_input_error
from msseg.readers.stacks import Stack, source_for
from msseg.readers.streaming import read_downsampled
from msseg.results.commit import Place
from msseg.results.loading import unedited_table
from msseg.results.record import Record, unchanged_input
from msseg.results.tables import Columns, Layout, band_names, in_units

_MAX_VALUES = 8_000_000  # measurements of one result; a browser would be slow to load more
_MAX_BANDS = 16  # whose means and deviations are computed when there is no table


def read_input(record: Record, result: Segmentation, window: Window) -> InputImage:
    """Read the window of the input that a loaded result covers, or raise InputError to say why."""
    source = source_for(unchanged_input(record), None, result.plan.settings)
    if isinstance(source, Stack):
        layers, chosen, mask, *_ = source.read_part(window)
        image = image_from_layers(layers, chosen, mask)
    elif "tile_side" in record and source.has_windows():
        image = read_downsampled(source, window)
    else:
        header = source.header()
        with as_input_error(source.files[0]):
            check_decoding_memory(header.shape, header.bands)
        image = source.read()
        if image.shape == result.whole.shape:
            image = image.crop(window)
    if image.samples.shape != (*window.shape, len(result.metadata.band_names)):
        path = os.fsdecode(record["source"]["path"])
        raise InputError(f"{path}: is read with other bands than it was then")
    mask = (
        intersect_masks(image.mask, result.modemap.rows > 0) if result.whole.masked else image.mask
    )
    return image_from_layers(image.layers, image.chosen, mask)


def read_measurements(place: Place, record: Record, result: Segmentation) -> Columns | None:
    """Read the rows of the result's labels from its table, unless that is gone, edited or huge."""
    labels = set(result.whole_numbers()[1:].tolist())
    if not labels or not (table := unedited_table(place, record)):
        return None
    with table.open(newline="", encoding="utf-8") as file:
        names = next(csv.reader(file))
        wanted = (line for line in file if int(line.partition(",")[0]) in labels)
        lines = list(itertools.islice(wanted, _MAX_VALUES // len(names)))
        if next(wanted, None):
            return None
    columns = zip(names, np.loadtxt(lines, delimiter=",", ndmin=2).T, strict=True)
    aliases = Layout.of(result).aliases()
    return {name: column for name, column in columns if name not in aliases}


def measure(result: Segmentation, window: Window) -> Columns:
    """Measure the labels of a result that covers `window`. A downsampled one gives estimates."""
    layout = Layout.of(result)
    labels, axes = result.labels, layout.axes
    count = int(labels.max())
    if result.image is None:
        layers = Layers(np.empty((*labels.shape, 0), np.uint8), (), (), ())
    else:
        layers = result.image.layers
    sums = measure_labels(labels, np.arange(count + 1), layers, Window.of(labels.shape))
    columns = shape_columns(sums, axes)
    size_name = "volume" if "z" in axes else "area"
    for axis, span in zip(axes, window[::-1], strict=True):
        for name in (size_name, f"{axis}_min", f"{axis}_max", f"centroid_{axis}"):
            columns[name] *= span.step
    if result.region_sums is not None and result.plan.settings.along != "t":
        columns[size_name] = result.region_sums[1:, 0].astype(np.int64)  # which is exact
    columns |= in_units(layout, columns)[0]

    spare_columns = max(_MAX_VALUES // max(count, 1) - len(columns), 0)
    statistics = band_statistics(sums)
    moments = list(
        zip(band_names(layers.bands), statistics["mean"], statistics["std"], strict=True)
    )
    for names, means, deviations in moments[: min(spare_columns // 2, _MAX_BANDS)]:
        columns |= {f"mean_{names[-1]}": means, f"std_{names[-1]}": deviations}
    return columns | {"label": result.whole_numbers()[1:]}
