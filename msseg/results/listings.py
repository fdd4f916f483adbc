"""The files that list the labels: the tables, the GeoJSON and the GeoPackage.

They are made in three steps, so that a large label map never has to be in memory at once:

1. `trace` measures and outlines the labels in one window.
2. `list_batches` joins all the windows' traces of one batch of labels at a time, and encodes them.
3. `write_listing` writes the batches one after another.

A small label map is one window and one batch. In the traces of a time-lapse, a label in frame t has
the number label × frames + t.
"""

import bisect
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from msseg.image.bands import Layers
from msseg.image.windows import Window
from msseg.labels.maps import compact_labels
from msseg.labels.measures import (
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
from msseg.labels.tiled import with_grown
from msseg.results import polygons, tables
from msseg.results.folder import Target, opened
from msseg.results.tables import Columns, Layout
from msseg.results.tracks import Lineage
from msseg.runtime.indexing import count_pairs
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.tile_store import Arrays

Reader = Callable[[Window], np.ndarray]  # gives any window of a whole image's labels

# The names of the arrays that `trace` may return.
_TRACES = ("measures", "counted", "sides", "rings", "at_mask", "cells_at_mask", "overlaps")
# The further outputs that need the table's columns.
_MEASURED = {"table", "geopackage"}
# The further outputs that need polygons.
_OUTLINED = {"polygons", "geopackage"}
LISTINGS = _MEASURED | _OUTLINED

_SAMPLING = 64  # one in so many labels tells where the batches should end


class Patch(NamedTuple):
    """What is traced in one window. Labels are numbered as in the whole."""

    labels: np.ndarray  # from `read_padded`
    layers: Layers | None = None  # None if nothing is to be measured
    used: np.ndarray | None = None  # False where a pixel is masked; None if none is
    cells: np.ndarray | None = None  # from `read_padded`
    grown: np.ndarray | None = None  # the objects with their rings
    within: np.ndarray | None = None  # the labels of another map
    mode_rows: np.ndarray | None = None  # each pixel's row of the next
    mode_values: np.ndarray | None = None  # whose medians are taken

    def frame(self, index: int) -> "Patch":
        """Return one frame of a time-lapse's patch."""
        layers = self.layers and self.layers._replace(samples=self.layers.samples[index])
        maps: list[Any] = [None if each is None else each[index] for each in self[2:-1]]
        return Patch(self.labels[index], layers, *maps)._replace(mode_values=self.mode_values)


def read_padded(layout: Layout, read: Reader, window: Window) -> np.ndarray:
    """Read a window with one more pixel on every side in space, which is 0 outside the image."""
    margins = np.array([layout.along == "z", 1, 1][-len(window) :])
    wider = window.grown(margins, layout.shape)
    before = window.corner - wider.corner
    after = np.subtract(wider.shape, window.shape) - before
    return np.pad(read(wider), np.column_stack([margins - before, margins - after]))


def trace_result(
    part: Segmentation,
    window: Window,
    read_labels: Reader,
    read_cells: Reader | None,
    extras: Sequence[str],
) -> dict[str, np.ndarray]:
    """Trace a result's labels in one window, as far as the further outputs need it.

    `part` is the result in that window, but has the whole input image.
    """
    layout = Layout.of(part)
    patch = Patch(read_padded(layout, read_labels, window))
    if _MEASURED.intersection(extras):
        image, modemap = part.need_image("the table"), part.modemap
        values = modemap.bandwidths[:, sorted(set(part.plan.twins()))]
        patch = patch._replace(
            layers=image.layers._replace(samples=image.layers.samples[window]),
            used=None if image.mask is None else image.mask[window],
            cells=read_padded(layout, read_cells, window) if read_cells else None,
            grown=part.grown,
            mode_rows=modemap.rows,
            mode_values=values if modemap.scores is None else np.c_[values, modemap.scores],
        )
    return trace(layout, patch, window, bool(_OUTLINED.intersection(extras)))


def trace(
    layout: Layout, patch: Patch, window: Window, with_polygons: bool = False
) -> dict[str, np.ndarray]:
    """Measure and outline the labels in one window. Each array that is returned is by label.

    "numbers" lists all the labels that occur in the others.
    """
    if layout.along != "t":
        traces = _trace_in_space(layout, patch, window, with_polygons)
    else:
        frames = []
        for index, t in enumerate(range(window[0].start, window[0].stop)):
            frames.append(_trace_in_space(layout, patch.frame(index), Window(window[1:]), False))
            for labels in map(_labels_of, frames[-1].values()):
                labels[:] = labels * layout.shape[0] + t
        traces = {name: np.concatenate([frame[name] for frame in frames]) for name in frames[0]}
        traces = {k: rows[np.argsort(_labels_of(rows), stable=True)] for k, rows in traces.items()}
    numbers = [compact_labels(_labels_of(rows).astype(np.int64))[1] for rows in traces.values()]
    return traces | {"numbers": np.unique(np.concatenate(numbers))[1:]}


def list_batches(
    layout: Layout, extras: Sequence[str], scheduler: Scheduler, step: str, tiles: int
) -> list[Arrays]:
    """Return what is listed of each batch of labels, given the `step` that traced the tiles."""
    traced = functools.partial(scheduler.store.get, step)
    sample = np.unique(np.concatenate([traced(k)["numbers"][::_SAMPLING] for k in range(tiles)]))
    firsts = sample[:: max(math.ceil(len(sample) / tiles), 1)].tolist() or [0]
    tiles_by_batch: list[list[int]] = [[] for _ in firsts]
    for tile in range(tiles):
        for batch in np.unique(np.searchsorted(firsts, traced(tile)["numbers"], "right")):
            tiles_by_batch[batch - 1].append(tile)
    # With no label at all, the first tile's empty traces give the files their columns.
    works = [
        functools.partial(_list_batch, layout, extras, traced, its_tiles or [0], span)
        for its_tiles, *span in zip(tiles_by_batch, firsts, [*firsts[1:], math.inf], strict=True)
    ]
    scheduler.run_each(f"list.{step}", works)
    return [scheduler.store.get(f"list.{step}", batch) for batch in range(len(works))]


def write_listing(suffix: str, layout: Layout, batches: Sequence[Arrays], target: Target) -> None:
    """Write the file with this suffix: one of the two tables, or of the two kinds of polygons."""
    if suffix == "polygons.gpkg":
        has_multipolygons = any(batch["pieces"].max(initial=0) > 1 for batch in batches)
        parts = ((batch, _layer_columns(layout, batch)) for batch in batches)
        placing = polygons.place_polygons(layout.metadata.georeference)
        polygons.write_layer(target, parts, has_multipolygons, placing)
        return
    with opened(target) as file:
        if suffix == "table.csv":
            file.writelines(encode_table(layout, batches))
        elif suffix == "tracks.csv":
            columns = _lineage(layout, batches).track_columns()
            file.writelines([tables.encode_header(columns), tables.encode_rows(columns)])
        else:
            placing = polygons.place_polygons(layout.metadata.georeference)
            polygons.write_collection(file, (batch["features"].data for batch in batches), placing)


def encode_table(layout: Layout, batches: Sequence[Arrays]) -> Iterator[Any]:
    """Yield the bytes of a table's file."""
    parts = _table_parts(layout, batches)
    first = next(parts)
    yield tables.encode_header(first)
    if layout.has_tracks:  # whose rows had to wait for their parents
        yield tables.encode_rows(first)
        yield from map(tables.encode_rows, parts)
    else:
        yield from (batch["rows"].data for batch in batches)


def joined_columns(layout: Layout, batches: Sequence[Arrays]) -> Columns:
    """Return a whole table, as numbers."""
    parts = list(map(tables.as_numbers, _table_parts(layout, batches)))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def whole_table(result: Segmentation) -> Columns:
    """Return the table of a result that is in memory."""
    whole, labels = Window.of(result.labels.shape), result.labels
    read_cells = None if result.grown is None else result.grown.__getitem__
    result = with_grown(result, whole, labels.__getitem__)
    traces = trace_result(result, whole, labels.__getitem__, read_cells, ["table"])
    layout = Layout.of(result)
    return joined_columns(layout, [_pool_traces(layout, traces)])


def notices_of_listings(layout: Layout, extras: Sequence[str]) -> list[str]:
    """Return what the user must know of the polygons' coordinates and the table's sizes."""
    notices: list[str] = []
    if _OUTLINED.intersection(extras):
        notices += polygons.place_polygons(layout.metadata.georeference).notices
    if _MEASURED.intersection(extras) and (notice := layout.ground()[1]):
        notices.append(notice)
    return notices


def _labels_of(trace: np.ndarray) -> np.ndarray:
    return trace["label"] if trace.dtype.names else trace[:, 0]


def _trace_in_space(
    layout: Layout, patch: Patch, window: Window, with_polygons: bool
) -> dict[str, np.ndarray]:
    """Trace a window of a flat image or of a volume."""
    traces = {}
    if with_polygons or layout.has_outlines:
        traces["sides"] = find_sides(patch.labels, window)
    if patch.layers is None:
        return traces
    labels, numbers = compact_labels(patch.labels[(slice(1, -1),) * len(window)])
    traces["measures"] = measure_labels(labels, numbers, patch.layers, window)
    if ground := layout.ground()[0]:
        areas = np.broadcast_to(ground.areas(Window(window[-2:]), layout.shape[-2:]), window.shape)
        traces["measures"][:, GROUND_AREA] = np.bincount(labels.ravel(), areas.ravel())[1:]
    if layout.has_shapes:
        traces["at_mask"] = _labels_at_mask(patch.labels, patch.used)
    if patch.cells is not None:
        traces["cells_at_mask"] = _labels_at_mask(patch.cells, patch.used)
    if patch.grown is not None:
        rings = compact_labels(np.where(labels > 0, 0, patch.grown))
        traces["rings"] = measure_labels(*rings, patch.layers, window)
    if patch.within is not None:
        holders, their_numbers = compact_labels(patch.within)
        pairs, counts = count_pairs(labels, holders + 1)  # the background counts too
        overlaps = np.column_stack([numbers[pairs[:, 0]], their_numbers[pairs[:, 1] - 1], counts])
        traces["overlaps"] = overlaps[np.argsort(pairs[:, 0])]
    if patch.mode_rows is not None and patch.mode_values is not None:
        traces["counted"] = count_bandwidths(labels, numbers, patch.mode_rows, patch.mode_values)
    return traces


def _labels_at_mask(padded: np.ndarray, used: np.ndarray | None) -> np.ndarray:
    """Return a column of the labels that lie beside a window's masked pixels, along some axis."""
    found = [np.zeros(1, np.int64)]
    if used is not None:
        masked = ~used
        for axis in range(padded.ndim):
            for side in (slice(-2), slice(2, None)):
                beside = padded[*(side if k == axis else slice(1, -1) for k in range(padded.ndim))]
                found.append(beside[masked & (beside > 0)])
    return np.unique(np.concatenate(found))[1:, None]


def _list_batch(
    layout: Layout,
    extras: Sequence[str],
    traced: Callable[[int], Arrays],
    tiles: Sequence[int],
    span: Sequence[float],
) -> Arrays:
    """Encode the labels from the first of a `span` up to its end, which lie in these tiles."""
    parts: dict[str, list[np.ndarray]] = {}
    for arrays in map(traced, tiles):
        for name in filter(arrays.__contains__, _TRACES):
            # NumPy's own search would first copy, and so read, the whole column.
            start, stop = (bisect.bisect_left(_labels_of(arrays[name]), end) for end in span)
            rows = arrays[name][start:stop]
            # A view would hold its file open, and a batch can span thousands of tiles.
            parts.setdefault(name, []).append(rows.copy() if len(tiles) > 1 else rows)
    traces = {k: np.concatenate(rows) if len(rows) > 1 else rows[0] for k, rows in parts.items()}

    batch = _pool_traces(layout, traces) if "measures" in traces else {}
    if "table" in extras and not layout.has_tracks:
        text = tables.encode_rows(tables.table_columns(layout, batch))
        batch["rows"] = np.frombuffer(text, np.uint8)
    if not _OUTLINED.intersection(extras):
        return batch
    outlines = link_sides(traces["sides"])
    placing = polygons.place_polygons(layout.metadata.georeference)
    if "polygons" in extras:
        batch["features"] = np.frombuffer(polygons.encode_features(outlines, placing), np.uint8)
    if "geopackage" in extras:
        # Control points give no single pixel size, so the areas must come from the polygons.
        with_areas = bool(placing.move) and layout.metadata.pixel_size is None
        batch |= polygons.encode_shapes(outlines, placing, with_areas)
    return batch


def _pool_traces(layout: Layout, traces: Arrays) -> dict[str, np.ndarray]:
    """Combine the windows' measures, so that each label has one row."""
    pooled = {name: traces[name] for name in ("at_mask", "cells_at_mask") if name in traces}
    pooled |= {
        name: pool_measures(traces[name]) for name in ("measures", "rings") if name in traces
    }
    if "counted" in traces:
        pooled["medians"] = median_bandwidths(traces["counted"])
    if layout.has_outlines:
        pooled["forms"] = measure_shapes(traces["sides"], shape_columns(pooled["measures"]))
    if "overlaps" in traces:
        pairs, pair_of_row = np.unique(traces["overlaps"][:, :2], axis=0, return_inverse=True)
        shared = np.bincount(pair_of_row.ravel(), traces["overlaps"][:, 2])
        labels, holders = pairs[np.argsort(-shared, stable=True)].T
        pooled["within"] = holders[np.unique(labels, return_index=True)[1]]
    return pooled


def _table_parts(layout: Layout, batches: Sequence[Arrays]) -> Iterator[Columns]:
    """Yield all the columns of each batch."""
    parents = _lineage(layout, batches).parents if layout.has_tracks else None
    for batch in batches:
        columns = tables.table_columns(layout, batch)
        if parents is not None:
            columns["parent"], parents = np.split(parents, [len(columns["label"])])
        yield columns


def _lineage(layout: Layout, batches: Sequence[Arrays]) -> Lineage:
    parts = [shape_columns(batch["measures"]) for batch in batches]
    geometry = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    tracks, frames = np.divmod(geometry["label"], layout.shape[0])
    return Lineage.of(geometry, frames, layout.shape[1:], layout.metadata, tracks)


def _layer_columns(layout: Layout, batch: Arrays) -> Columns:
    """Return a GeoPackage's columns. With one name each, even the most bands fit."""
    columns = tables.as_numbers(tables.table_columns(layout, batch))
    aliases = layout.aliases() if len(columns) > polygons.MAX_COLUMNS else set()
    return {name: values for name, values in columns.items() if name not in aliases}
