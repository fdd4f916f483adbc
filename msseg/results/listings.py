"""The files that list the labels: the table, the GeoJSON and the GeoPackage.

They are made in three steps, so that a large result never has to be in memory at once:

1. `trace` measures and outlines the labels in one window.
2. `list_labels` joins all the windows' traces of one batch of labels, and encodes them.
3. `write_listing` writes the batches one after another.

A small result is one window and one batch.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from msseg.image.windows import Shape, Window
from msseg.labels.measures import (
    AT_MASK,
    GROUND_AREA,
    count_bandwidths,
    measure_labels,
    median_bandwidths,
    pool_measures,
    shape_columns,
)
from msseg.labels.outlines import find_sides, link_sides
from msseg.labels.segmentation import Segmentation
from msseg.labels.shapes import measure_shapes
from msseg.labels.tiled import slice_of
from msseg.options.plan import Plan
from msseg.results import polygons, tables
from msseg.results.folder import Target, opened
from msseg.runtime.tile_store import Arrays

Reader = Callable[[Window], np.ndarray]  # gives any window of a whole image's labels or mask

# The names of the arrays that `trace` may return.
TRACES = ("measures", "counted", "sides", "rings")
# The further outputs that need the table's columns.
_MEASURED = {"table", "geopackage"}
# The further outputs that need polygons.
_OUTLINED = {"polygons", "geopackage"}
LISTINGS = _MEASURED | _OUTLINED


def trace(
    part: Segmentation, window: Window, read_labels: Reader, extras: Sequence[str]
) -> dict[str, np.ndarray]:
    """Measure and outline the labels in one window, as far as the further outputs need it.

    `part` is the result in that window, but has the whole input image. Each array that is
    returned is sorted by label.
    """
    if part.plan.settings.along == "t" and len(window) == 3:
        return _trace_frames(part, window, read_labels, extras) if "table" in extras else {}
    is_measured = bool(_MEASURED.intersection(extras))
    traces = _measure_window(part, window) if is_measured else {}
    if _OUTLINED.intersection(extras) or (is_measured and tables.has_outlines(part)):
        labels = _read_padded(read_labels, window, part.whole.shape, fill=0)
        traces["sides"] = find_sides(labels, window)
    return traces


def labels_of(trace: np.ndarray) -> np.ndarray:
    """Return the label of each row in one of the arrays of `trace`."""
    return trace["label"] if trace.dtype.names else trace[:, 0]


def rows_a_label(plan: Plan, shape: Shape) -> int:
    """Return how many rows of the table a label can have: one for each frame of a time-lapse.

    In the traces, a label in frame t has the number label × frames + t.
    """
    return shape[0] if plan.settings.along == "t" else 1


def list_labels(result: Segmentation, traces: Arrays, extras: Sequence[str]) -> Arrays:
    """Encode a batch of labels for `write_listing`, given their traces from all windows.

    `result` need hold none of their pixels.
    """
    batch = _pool_traces(result, traces) if _MEASURED.intersection(extras) else {}
    if "table" in extras:
        batch["rows"] = np.frombuffer(tables.encode_rows(_columns(result, batch)), np.uint8)
    if not _OUTLINED.intersection(extras):
        return batch
    outlines = link_sides(traces["sides"])
    placing = polygons.place_polygons(result.metadata.georeference)
    if "polygons" in extras:
        batch["features"] = np.frombuffer(polygons.encode_features(outlines, placing), np.uint8)
    if "geopackage" in extras:
        # Control points give no single pixel size, so the areas must come from the polygons.
        with_areas = bool(placing.move) and result.metadata.pixel_size is None
        batch |= polygons.encode_shapes(outlines, placing, with_areas)
    return batch


def write_listing(
    extra: str, result: Segmentation, batches: Sequence[Arrays], target: Target
) -> None:
    """Write the "table", "polygons" or "geopackage" from the batches of `list_labels`."""
    if extra == "table":
        with opened(target) as file:
            file.write(tables.encode_header(_columns(result, batches[0])))
            file.writelines(batch["rows"].data for batch in batches)
        return
    placing = polygons.place_polygons(result.metadata.georeference)
    if extra == "polygons":
        with opened(target) as file:
            polygons.write_collection(file, (batch["features"].data for batch in batches), placing)
    else:
        has_multipolygons = any(batch["pieces"].max(initial=0) > 1 for batch in batches)
        parts = ((batch, _layer_columns(result, batch)) for batch in batches)
        polygons.write_layer(target, parts, has_multipolygons, placing)


def _layer_columns(result: Segmentation, batch: Arrays) -> tables.Columns:
    """Return a GeoPackage's columns. With one name each, even the most bands fit."""
    columns = _columns(result, batch)
    fits = len(columns) <= polygons.MAX_COLUMNS
    return columns if fits else tables.without_aliases(result, columns)


def notices_of_listings(result: Segmentation, extras: Sequence[str]) -> tuple[str, ...]:
    """Return what the user must know of the polygons' coordinates and the table's sizes."""
    notices: list[str] = []
    if _OUTLINED.intersection(extras):
        notices += polygons.place_polygons(result.metadata.georeference).notices
    if _MEASURED.intersection(extras):
        _, notice = tables.ground_under(result)
        if notice:
            notices.append(notice)
    return tuple(notices)


def whole_table(result: Segmentation) -> tables.Columns:
    """Return the table of a result that is in memory, as numbers."""
    whole = Window.of(result.labels.shape)
    read_labels = result.labels.__getitem__
    result = tables.with_grown(result, whole, read_labels)
    traces = trace(result, whole, read_labels, ["table"])
    columns = _columns(result, _pool_traces(result, traces))
    return {
        name: column.astype(float) if column.dtype.kind == "U" else column
        for name, column in columns.items()
    }


def _measure_window(part: Segmentation, window: Window) -> dict[str, np.ndarray]:
    """Return the traces that the table needs, apart from the outlines."""
    image = part.need_image("the table")
    shape = part.whole.shape
    numbers = part.whole_numbers()
    layers = image.layers._replace(samples=image.layers.samples[window])
    measures = measure_labels(part.labels, numbers, layers, window)

    ground, _ = tables.ground_under(part)
    if ground:
        areas = ground.areas(Window(window[-2:]), shape[-2:])
        areas = np.broadcast_to(areas, window.shape).ravel()
        measures[:, GROUND_AREA] = np.bincount(part.labels.ravel(), areas, len(numbers))[1:]
    beside_mask = np.zeros(window.shape, bool)
    if part.plan.has_regions and image.mask is not None:
        beside_mask = _beside_mask(image.mask.__getitem__, window, shape)
        measures[:, AT_MASK] = np.bincount(part.labels[beside_mask], minlength=len(numbers))[1:]

    traces = {"measures": measures}
    if part.grown is not None:
        traces["rings"] = tables.measure_rings(part, layers, window, beside_mask)
    bandwidths = part.modemap.bandwidths[:, sorted(set(part.plan.twins()))]
    if part.modemap.scores is not None:  # which are counted as a last bandwidth
        bandwidths = np.column_stack([bandwidths, part.modemap.scores])
    traces["counted"] = count_bandwidths(part.labels, numbers, part.modemap.rows, bandwidths)
    return traces


def _beside_mask(read_mask: Reader, window: Window, shape: Shape) -> np.ndarray:
    """Return which pixels of a window have a masked neighbour along some axis."""
    masked = np.logical_not(_read_padded(read_mask, window, shape, fill=True))
    beside = np.zeros_like(masked)
    for axis in range(masked.ndim):
        for shift in (1, -1):
            beside |= np.roll(masked, shift, axis)
    return beside[(slice(1, -1),) * masked.ndim]


def _read_padded(read: Reader, window: Window, shape: Shape, fill: int) -> np.ndarray:
    """Read a window with one more pixel on every side, which is `fill` outside the image."""
    wider = window.grown(1, shape)
    padding = [
        (1 - (inner.start - outer.start), 1 - (outer.stop - inner.stop))
        for inner, outer in zip(window, wider, strict=True)
    ]
    return np.pad(read(wider), padding, constant_values=fill)


def _trace_frames(
    part: Segmentation, window: Window, read_labels: Reader, extras: Sequence[str]
) -> dict[str, np.ndarray]:
    """Trace each frame of a time-lapse's window, with labels numbered as `rows_a_label` says."""
    image = part.need_image("the table")
    frame_count = part.whole.shape[0]

    def trace_frame(t: int) -> dict[str, np.ndarray]:
        def renumber(labels: np.ndarray) -> np.ndarray:
            return np.where(labels > 0, labels.astype(np.int64) * frame_count + t, 0)

        def read_frame(box: Window) -> np.ndarray:
            return renumber(read_labels(Window([slice(t, t + 1, 1), *box]))[0])

        frame = slice_of(part, t - window[0].start)
        frame = dataclasses.replace(
            frame,
            image=image.crop(t),
            numbers=renumber(frame.whole_numbers()),
            grown=None if frame.grown is None else renumber(frame.grown),
        )
        return trace(frame, Window(window[1:]), read_frame, extras)

    by_frame = [trace_frame(t) for t in range(window[0].start, window[0].stop)]
    traces = {}
    for name in by_frame[0]:
        rows = np.concatenate([frame[name] for frame in by_frame])
        traces[name] = rows[np.argsort(labels_of(rows), stable=True)]
    return traces


def _pool_traces(result: Segmentation, traces: Arrays) -> dict[str, np.ndarray]:
    """Combine the windows' measures, so that each label has one row."""
    measures = pool_measures(traces["measures"])
    pooled = {"measures": measures, "medians": median_bandwidths(traces["counted"])}
    if tables.has_outlines(result):
        pooled["forms"] = measure_shapes(traces["sides"], shape_columns(measures))
    if "rings" in traces:
        pooled["rings"] = tables.pool_rings(measures, traces["rings"])
    return pooled


def _columns(result: Segmentation, pooled: Arrays) -> tables.Columns:
    """Return all the table's columns, given `_pool_traces`."""
    columns = tables.table_columns(
        result, pooled["measures"], pooled["medians"], pooled.get("forms")
    )
    if result.plan.settings.along == "t":
        label, t = np.divmod(columns.pop("label"), result.whole.shape[0])
        columns = {"label": label, "t": t} | columns
    if "rings" in pooled:
        columns |= tables.grown_columns(result, pooled["measures"], pooled["rings"])
    if result.modemap.scores is not None:
        columns["score"] = tables.as_text(pooled["medians"][-1])
    return columns
