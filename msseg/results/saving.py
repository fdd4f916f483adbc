"""Make a result's files, and commit them with their record.

1. Each tile is encoded on its own: its parts of the maps and the drawings, and its labels' sums and
   outlines (`listings.trace`).
2. Each batch of labels gets its rows of the table and its polygons (`listings.list_batches`).
3. Those parts are joined into files.

So a large result is never in memory at once. A small one is one tile and one batch.
"""

import dataclasses
import functools
import hashlib
import io
import math
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msseg.image.windows import Window, middle_slice
from msseg.labels.segmentation import Segmentation
from msseg.labels.tiled import TiledSegmentation, as_arrays, assemble, from_arrays, with_grown
from msseg.results import drawing, listings, overview, tiffs
from msseg.results.commit import (
    EXTRA_SUFFIXES,
    LABELS_SIGNATURE,
    TRACKS,
    Place,
    commit,
    suffixes_for,
)
from msseg.results.folder import Target, opened, sync
from msseg.results.png import LONGEST_PNG, encode_png
from msseg.results.record import Record, file_hash, make_record
from msseg.results.state import encode_state, pack, unpack
from msseg.results.tables import Layout
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays, DiskTileStore, TileStore

# A tiled result's PNGs are reduced past these limits, to about `_PREVIEW_SIDE` pixels a side.
LARGEST_PNG = 80_000_000  # pixels; Pillow warns of a little more
_PREVIEW_SIDE = 4096
_NO_PARTITIONS = "no partitions are saved, as none were compared; give a list, such as -b 10:30:9"

Writer = Callable[[Target], None]


def save_result(
    result: TiledSegmentation,
    place: Place,
    extras: list[str],
    threads: Threads,
    force: bool,
    scheduler: Scheduler | None = None,
) -> Record:
    """Write a result's files and the further outputs in `extras`, and return its record.

    A streamed result comes with its `scheduler`. Its files then wait on disk, and not in memory.
    """
    started = time.perf_counter()
    scheduler = scheduler or Scheduler(TileStore())
    encoder = _make_encoder(result, extras, threads, scheduler.store)
    scheduler.run(encoder.step, encoder.encode_tile, len(result.grid))

    summary = result.without_pixels()
    writers = _drawing_writers(result, encoder, summary) | _map_writers(encoder, summary)
    layout = Layout.of(dataclasses.replace(summary, image=encoder.result.image))
    writers |= _listing_writers(encoder, layout, scheduler)
    written = threads.map(lambda suffix: _write(writers[suffix], suffix, scheduler.store), writers)
    files = {suffix: content for suffix, (content, _) in zip(writers, written, strict=True)}
    digests = {suffix: digest for suffix, (_, digest) in zip(writers, written, strict=True)}

    notices = [*result.notices, *_preview_notices(encoder)]
    notices += listings.notices_of_listings(layout, extras)
    notices += tiffs.notices_of_maps(summary, extras)
    if "partitions" in extras and not encoder.trace_maps:
        notices.append(_NO_PARTITIONS)
    summary = dataclasses.replace(summary, notices=tuple(dict.fromkeys(notices)))
    record = make_record(summary, digests, time.perf_counter() - started)
    if result.is_tiled:
        record["tile_side"] = result.grid.cell[-1]
        if len(result.grid.cell) == 3:
            record["tile_depth"] = result.grid.cell[0]
    commit(place, files, record, force)
    return record


class _Encoder(NamedTuple):
    """Takes step 1. For a tiled result it is pickled, and runs in other processes."""

    result: TiledSegmentation
    extras: Sequence[str]
    threads: Threads
    store: TileStore
    overview_windows: Sequence[Window]  # that each tile keeps its part of
    segmented_window: Window  # what segmented.png shows
    boundaries_window: Window  # and boundaries.png
    boundaries: drawing.BoundaryStyle | None
    trace_maps: dict[str, tiffs.Map]  # only a result of one tile has any

    @property
    def suffixes(self) -> list[str]:
        """Those of the files that a finished result must have."""
        return suffixes_for(self.result.plan.settings, list(self.extras), self.result.is_tiled)

    @property
    def step(self) -> str:
        """The name under which the tiles are stored. Other outputs need other parts."""
        return ".".join(["encode", *self.extras])

    def encoded(self, index: int) -> Arrays:
        """Return what `encode_tile` gave."""
        return self.store.get(self.step, index)

    def encode_tile(self, index: int) -> Arrays:
        """Return all that one tile gives to the files."""
        result, window = self.result, self.result.grid.window(index)
        tile = result.read_tile(index)
        state = self.threads.start(
            lambda: pack(as_arrays(tile)) if result.is_tiled else encode_state(tile)
        )
        arrays = self._draw(tile, window)
        grown = with_grown(tile, window, result.read_labels)
        for name, values in (tiffs.maps_of(grown, self.extras) | self.trace_maps).items():
            arrays |= tiffs.encode_map(name, values, result, self.threads)
        if listings.LISTINGS.intersection(self.extras):
            grown = dataclasses.replace(grown, image=result.image)
            readers = result.read_labels, result.read_cells
            arrays |= listings.trace_result(grown, window, *readers, self.extras)
        return arrays | {"state": np.frombuffer(state(), np.uint8)}

    def _draw(self, tile: Segmentation, window: Window) -> dict[str, np.ndarray]:
        """Return a tile's parts of the overview, the segmented image and the boundaries."""
        arrays = {}
        for number, shown in enumerate(self.overview_windows):
            if (part := shown.intersect(window)).size:
                packed = pack(as_arrays(assemble(part, [(window, tile)])))
                arrays[f"overview_{number}"] = np.frombuffer(packed, np.uint8)
        if (part := self.segmented_window.intersect(window)).size:
            arrays["segmented"] = tile.render(part.relative_to(window))
        if self.boundaries and (part := self.boundaries_window.intersect(window)).size:
            arrays["boundaries"] = drawing.draw_boundaries(self.result, part, self.boundaries)
        return arrays


def _make_encoder(
    result: TiledSegmentation, extras: list[str], threads: Threads, store: TileStore
) -> _Encoder:
    """Settle what the drawings show, and how."""
    shape = result.grid.shape
    middle = middle_slice(shape)
    style = drawing.choose_boundary_style(result) if "boundaries" in extras else None
    if not result.is_tiled:
        traced = tiffs.trace_maps(result.assembled()) if "partitions" in extras else {}
        return _Encoder(result, extras, threads, store, [], middle, middle, style, traced)

    segmented = boundaries = middle
    if middle.size > LARGEST_PNG or max(middle.shape) > LONGEST_PNG:
        segmented = middle_slice(shape, step=math.ceil(max(middle.shape) / _PREVIEW_SIDE))
        busiest = Window([*middle[:-2], *result.grid.window(result.busiest_tile)[-2:]])
        boundaries = busiest.centred((*middle.shape[:-2], _PREVIEW_SIDE, _PREVIEW_SIDE), shape)
    windows = overview.overview_windows(result)
    result = dataclasses.replace(result, image=result.image and result.image.without_statistics())
    return _Encoder(result, extras, Threads(), store, windows, segmented, boundaries, style, {})


def _preview_notices(encoder: _Encoder) -> Iterator[str]:
    """Say so if the PNGs do not show all the pixels."""
    result = encoder.result
    if "bandwidths.png" in encoder.suffixes:
        step = overview.lay_out_maps(result.grid.shape, len(result.plan.selected())).step
        if step > 1:
            yield f"its bandwidths.png is reduced {step} times, so that viewers open it"
    step = encoder.segmented_window[-1].step
    if step > 1:
        notice = f"its segmented.png is reduced {step} times, so that viewers open it"
        if encoder.boundaries:
            top, left = encoder.boundaries_window.corner[-2:]
            notice += f"; boundaries.png is a detail at full size, from x {left}, y {top}"
        yield notice


def _write(writer: Writer, suffix: str, store: TileStore) -> tuple[bytes | Path, str]:
    """Write one file, in the store's folder or else in memory. Return it with its SHA-256."""
    if isinstance(store, DiskTileStore):
        path = store.folder / f"{uuid.uuid4().hex}.{suffix}"
        writer(path)
        sync(path)
        return path, file_hash(path)
    file = io.BytesIO()
    writer(file)
    content = file.getvalue()
    return content, hashlib.sha256(content).hexdigest()


def _drawing_writers(
    result: TiledSegmentation, encoder: _Encoder, summary: Segmentation
) -> dict[str, Writer]:
    """Return a writer for each PNG, by its suffix."""

    def draw_overview() -> np.ndarray:
        kept = range(len(encoder.overview_windows))
        parts = [_overview_part(result, encoder, summary, number) for number in kept]
        return overview.draw_overview(result, parts)

    def write_png(encode: Callable[[], bytes], target: Target) -> None:
        with opened(target) as file:
            file.write(encode())

    def encode_part(name: str, window: Window) -> bytes:
        return encode_png(_paste(encoder, name, window))

    # The slowest come first, so that the threads finish together.
    whole = result.assembled
    pngs: dict[str, Callable[[], bytes]] = {}
    if encoder.trace_maps:
        pngs["partitions.png"] = lambda: encode_png(overview.draw_partitions(whole()))
    if "bandwidths.png" in encoder.suffixes:
        pngs["bandwidths.png"] = lambda: encode_png(overview.draw_bandwidth_maps(whole()))
    pngs["overview.png"] = lambda: encode_png(draw_overview())
    pngs["segmented.png"] = lambda: encode_part("segmented", encoder.segmented_window)
    if "labels.png" in encoder.suffixes:
        pngs["labels.png"] = lambda: encode_png(drawing.draw_labels(whole()), LABELS_SIGNATURE)
    if encoder.boundaries:
        pngs["boundaries.png"] = lambda: encode_part("boundaries", encoder.boundaries_window)
    if "hierarchy" in encoder.extras:
        pngs["hierarchy.png"] = lambda: encode_png(drawing.draw_hierarchy(whole()))
    return {suffix: functools.partial(write_png, encode) for suffix, encode in pngs.items()}


def _overview_part(
    result: TiledSegmentation, encoder: _Encoder, summary: Segmentation, number: int
) -> Segmentation:
    """Return the result in one of the overview's windows, from the parts that the tiles kept."""
    window = encoder.overview_windows[number]

    def part_in(index: int) -> tuple[Window, Segmentation]:
        arrays = unpack(encoder.encoded(index)[f"overview_{number}"].tobytes())
        return window.intersect(result.grid.window(index)), from_arrays(arrays, summary)

    part = assemble(window, map(part_in, result.grid.touching(window)))
    return dataclasses.replace(part, image=result.image and result.image.part(window))


def _paste(encoder: _Encoder, name: str, window: Window) -> np.ndarray:
    """Return a drawing of a window, from the tiles' parts of it."""
    grid = encoder.result.grid
    indices = grid.touching(window)
    canvas = encoder.encoded(indices[0])[name]
    if len(indices) > 1:
        canvas = np.empty(window.shape + canvas.shape[len(window) :], np.uint8)
        for index in indices:
            part = window.intersect(grid.window(index))
            canvas[part.relative_to(window)] = encoder.encoded(index)[name]
    return drawing.as_plane(canvas, window)


def _map_writers(encoder: _Encoder, summary: Segmentation) -> dict[str, Writer]:
    """Return a writer for each TIFF, by its suffix. That of the bandwidths adds the state."""
    result = encoder.result

    def write_map(name: str, values: tiffs.Map, target: Target) -> None:
        with opened(target) as file:
            tiffs.write_map(file, name, values, result, summary.metadata, encoder.encoded)

    def write_bandwidths(values: tiffs.Map, target: Target) -> None:
        states = (encoder.encoded(index)["state"].tobytes() for index in range(len(result.grid)))
        state = encode_state(summary) if result.is_tiled else next(states)
        with opened(target) as file:
            values = values.with_state(state)
            tiffs.write_map(file, "bandwidths", values, result, summary.metadata, encoder.encoded)
            if result.is_tiled:
                file.seek(0, io.SEEK_END)
                with zipfile.ZipFile(file, "w") as archive:
                    for index, state in enumerate(states):
                        archive.writestr(zipfile.ZipInfo(str(index)), state)

    maps = tiffs.maps_of(summary, encoder.extras) | encoder.trace_maps
    writers: dict[str, Writer] = {
        f"{name}.tif": functools.partial(write_map, name, values) for name, values in maps.items()
    }
    return writers | {"bandwidths.tif": functools.partial(write_bandwidths, maps["bandwidths"])}


def _listing_writers(encoder: _Encoder, layout: Layout, scheduler: Scheduler) -> dict[str, Writer]:
    """List all the batches of labels, and return a writer for each file that they go into."""
    extras = [extra for extra in encoder.extras if extra in listings.LISTINGS]
    if not extras:
        return {}
    tiles = len(encoder.result.grid)
    batches = listings.list_batches(layout, extras, scheduler, encoder.step, tiles)
    suffixes = [EXTRA_SUFFIXES[extra] for extra in extras]
    if TRACKS in encoder.suffixes:
        suffixes.append(TRACKS)
    return {
        suffix: functools.partial(listings.write_listing, suffix, layout, batches)
        for suffix in suffixes
    }
