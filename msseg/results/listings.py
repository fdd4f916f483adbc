"""The files that list the labels: the table and the polygons.

Each window of a result is *traced*, the traces of each batch of labels are *listed*, and the lists
are written one after another. A small result is one window and one batch.
"""

import dataclasses
import functools
import io
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from msseg.image.windows import Shape, Window
from msseg.labels.measures import (
    AT_MASK,
    GROUND_AREA,
    count_bandwidths,
    measure_labels,
    measure_shapes,
    median_bandwidths,
    pool_measures,
    shape_columns,
)
from msseg.labels.outlines import find_sides, link_sides
from msseg.labels.segmentation import Segmentation, slice_of
from msseg.options.plan import Plan
from msseg.results import polygons, tables
from msseg.results import polygons as geopackage
from msseg.results import tables as rings
from msseg.results.folder import opened
from msseg.results.polygons import Placing, place_polygons
from msseg.results.tables import ground_under
from msseg.runtime.tile_store import Arrays

MEASURED, OUTLINED = {"table", "geopackage"}, {"polygons", "geopackage"}
TRACES = ("measures", "counted", "sides", "rings")

Reader = Callable[[Window], np.ndarray]


def trace(
    part: Segmentation, window: Window, labels_in: Reader, extras: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return arrays that are sorted by label. The image and `labels_in` are of the whole."""
    if part.plan.settings.along == "t" and len(window) == 3:
        return _trace_frames(part, window, labels_in, extras) if "table" in extras else {}
    traces, shape = {}, part.whole.shape
    if MEASURED.intersection(extras):
        image, numbers = part.need_image("the table"), part.whole_numbers()
        layers = image.layers._replace(samples=image.layers.samples[window])
        measures = traces["measures"] = measure_labels(part.labels, numbers, layers, window)
        if ground := ground_under(part)[0]:
            areas = ground.areas(Window(window[-2:]), shape[-2:])
            areas = np.broadcast_to(areas, window.shape).ravel()
            measures[:, GROUND_AREA] = np.bincount(part.labels.ravel(), areas, len(numbers))[1:]
        if part.plan.has_regions and image.mask is not None:
            used = _with_rim(image.mask.__getitem__, window, shape, True)
            beside = (np.roll(used, way, axis) for way in (1, -1) for axis in range(used.ndim))
            inner = functools.reduce(np.logical_and, beside)[(np.s_[1:-1],) * used.ndim]
            measures[:, AT_MASK] = np.bincount(part.labels[~inner], minlength=len(numbers))[1:]
        if part.grown is not None:
            traces["rings"] = rings.measure_rings(part, layers, window)
        table = part.modemap.bandwidths[:, sorted(set(part.plan.twins()))]
        traces["counted"] = count_bandwidths(part.labels, numbers, part.modemap.rows, table)
    if OUTLINED.intersection(extras) or (traces and _has_outlines(part)):
        traces["sides"] = find_sides(_with_rim(labels_in, window, shape, 0), window)
    return traces


def rows_a_label(plan: Plan, shape: Shape) -> int:
    """A film is listed frame by frame, each label under the number label × frames + t."""
    return shape[0] if plan.settings.along == "t" else 1


def _trace_frames(
    part: Segmentation, window: Window, labels_in: Reader, extras: Sequence[str]
) -> dict[str, np.ndarray]:
    image, frames = part.need_image("the table"), part.whole.shape[0]

    def of_frame(t: int) -> dict[str, np.ndarray]:
        def renumbered(labels: np.ndarray) -> np.ndarray:
            return np.where(labels > 0, labels.astype(np.int64) * frames + t, 0)

        def read(box: Window) -> np.ndarray:
            return renumbered(labels_in(Window([slice(t, t + 1, 1), *box]))[0])

        flat = slice_of(part, t - window[0].start)
        flat = dataclasses.replace(
            flat,
            image=image.crop(t),
            numbers=renumbered(flat.whole_numbers()),
            grown=None if flat.grown is None else renumbered(flat.grown),
        )
        return trace(flat, Window(window[1:]), read, extras)

    traces = [of_frame(t) for t in range(window[0].start, window[0].stop)]
    joined = {name: np.concatenate([each[name] for each in traces]) for name in traces[0]}
    return {name: each[np.argsort(labels_of(each), stable=True)] for name, each in joined.items()}


def _has_outlines(found: Segmentation) -> bool:
    return found.plan.has_regions and found.plan.settings.along != "z"


def _with_rim(read: Reader, window: Window, shape: Shape, beyond: int) -> np.ndarray:
    wider = window.grown(1, shape)
    rims = [
        (1 - (a.start - b.start), 1 - (b.stop - a.stop)) for a, b in zip(window, wider, strict=True)
    ]
    return np.pad(read(wider), rims, constant_values=beyond)


def notices_of_listings(found: Segmentation, extras: Sequence[str]) -> tuple[str, ...]:
    of_ground = ground_under(found)[1] if MEASURED.intersection(extras) else ""
    return *placing_for(found, extras).notices, *filter(None, [of_ground])


def placing_for(found: Segmentation, extras: Sequence[str]) -> Placing:
    return place_polygons(found.metadata.georeference if OUTLINED.intersection(extras) else None)


def labels_of(trace: np.ndarray) -> np.ndarray:
    return trace["label"] if trace.dtype.names else trace[:, 0]


def list_labels(found: Segmentation, traces: Arrays, extras: Sequence[str]) -> Arrays:
    """`traces` are all those of a batch of labels. `found` need hold none of their pixels."""
    listed = _measured(found, traces) if MEASURED.intersection(extras) else {}
    if "table" in extras:
        listed["rows"] = np.frombuffer(tables.encode_rows(_columns(found, listed)), np.uint8)
    if OUTLINED.intersection(extras):
        outlines, placing = link_sides(traces["sides"]), placing_for(found, extras)
    if "polygons" in extras:
        listed["features"] = np.frombuffer(polygons.encode_features(outlines, placing), np.uint8)
    if "geopackage" in extras:
        # Control points give no one pixel size.
        with_areas = bool(placing.move) and found.metadata.pixel_size is None
        listed |= geopackage.encode_shapes(outlines, placing, with_areas)
    return listed


def whole_table(found: Segmentation) -> tables.Columns:
    """Return the table of a result that is in memory, as numbers."""
    whole, labels_in = Window.of(found.labels.shape), found.labels.__getitem__
    found = rings.with_grown(found, whole, labels_in)
    columns = _columns(found, _measured(found, trace(found, whole, labels_in, ["table"])))
    return {
        name: each.astype(float) if each.dtype.kind == "U" else each
        for name, each in columns.items()
    }


def write_listing(
    extra: str, target: Path | io.BytesIO, found: Segmentation, lists: Sequence[Arrays]
) -> None:
    placing = placing_for(found, [extra])
    if extra == "geopackage":
        several = any(each["pieces"].max(initial=0) > 1 for each in lists)
        parts = ((each, _columns(found, each)) for each in lists)
        geopackage.write_layer(target, parts, several, placing)
        return
    with opened(target) as file:
        if extra == "polygons":
            polygons.write_collection(file, (each["features"].data for each in lists), placing)
        else:
            file.write(tables.encode_header(_columns(found, lists[0])))
            file.writelines(each["rows"].data for each in lists)


def _measured(found: Segmentation, traces: Arrays) -> dict[str, np.ndarray]:
    measures = pool_measures(traces["measures"])
    listed = {"measures": measures, "medians": median_bandwidths(traces["counted"])}
    if _has_outlines(found):
        listed["forms"] = measure_shapes(traces["sides"], shape_columns(measures))
    if "rings" in traces:
        listed["rings"] = rings.rings_of(measures, traces["rings"])
    return listed


def _columns(found: Segmentation, listed: Arrays) -> tables.Columns:
    columns = tables.table_columns(
        found, listed["measures"], listed["medians"], listed.get("forms")
    )
    if found.plan.settings.along == "t":
        label, t = np.divmod(columns.pop("label"), found.whole.shape[0])
        columns = {"label": label, "t": t} | columns
    return columns | (tables.ring_columns(found, listed["rings"]) if "rings" in listed else {})
