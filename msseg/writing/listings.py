"""The files that list the labels: the table and the polygons.

Each window of a result is *traced*, the traces of each batch of labels are *listed*, and the lists
are written one after another. A small result is one window and one batch.
"""

import io
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from msseg.labels.measures import (
    count_bandwidths,
    measure_labels,
    median_bandwidths,
    pool_measures,
    shape_columns,
)
from msseg.labels.outlines import find_sides, link_sides
from msseg.labels.shapes import measure_shapes
from msseg.picture.windows import Window
from msseg.pipeline.segmentation import Segmentation
from msseg.results.folder import opened
from msseg.runtime.tile_store import Arrays
from msseg.writing import geopackage, polygons, tables
from msseg.writing.placing import Placing, place_polygons

MEASURED, OUTLINED = {"table", "geopackage"}, {"polygons", "geopackage"}
TRACES = ("measures", "counted", "sides")


def trace(
    part: Segmentation, window: Window, padded: Callable[[], np.ndarray], extras: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return arrays that are sorted by label. `padded` gives whole labels, with a rim of one."""
    traces = {}
    if MEASURED.intersection(extras):
        layers, numbers = part.need_picture("the table").layers, part.whole_numbers()
        table = part.modemap.bandwidths[:, sorted(set(part.plan.twins()))]
        traces["measures"] = measure_labels(part.labels, numbers, layers, window)
        traces["counted"] = count_bandwidths(part.labels, numbers, part.modemap.rows, table)
    if OUTLINED.intersection(extras) or (traces and part.grouping.has_shapes):
        traces["sides"] = find_sides(padded(), window)
    return traces


def placing_for(found: Segmentation, extras: Sequence[str]) -> Placing:
    return place_polygons(found.metadata.georeference if OUTLINED.intersection(extras) else None)


def labels_of(trace: np.ndarray) -> np.ndarray:
    return trace["label"] if trace.dtype.names else trace[:, 0]


def list_labels(found: Segmentation, traces: Arrays, extras: Sequence[str]) -> Arrays:
    """`traces` are all those of a batch of labels. `found` need hold none of their pixels."""
    listed = {}
    if MEASURED.intersection(extras):
        listed["measures"] = pool_measures(traces["measures"])
        listed["medians"] = median_bandwidths(traces["counted"])
        if found.grouping.has_shapes:
            listed["forms"] = measure_shapes(traces["sides"], shape_columns(listed["measures"]))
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


def _columns(found: Segmentation, listed: Arrays) -> tables.Columns:
    return tables.table_columns(found, listed["measures"], listed["medians"], listed.get("forms"))
