"""Encode a result's files, and commit them with their record."""

import dataclasses
import hashlib
import io
import time
from pathlib import Path

import numpy as np

from msseg.picture.windows import Grid, Window, middle_slice
from msseg.pipeline.parts import window_of
from msseg.pipeline.segmentation import Segmentation
from msseg.pipeline.tiles.running import Tiled
from msseg.results.committing import EXTRA_SUFFIXES, Files, Place, Replace, commit
from msseg.results.record import Record, file_hash, make_record
from msseg.results.state import encode_state
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.threads import Threads
from msseg.writing import drawing, listings, overview, rings, sections, stacks, tiffs

_DRAWINGS = {"boundaries": drawing.boundaries, "hierarchy": drawing.border_strength}


def save_result(
    result: Segmentation | Tiled,
    place: Place,
    extras: list[str],
    threads: Threads,
    replace: Replace,
    scheduler: Scheduler | None = None,
) -> Record:
    started, further = time.perf_counter(), {}
    if isinstance(result, Tiled):
        from msseg.writing.tiled.saving import encode_tiles

        assert scheduler
        found, files = encode_tiles(result, extras, threads, scheduler)
        further = dict(
            zip(("tile_side", "tile_depth"), result.run.layout.grid.cell[-2::-1], strict=False)
        )
    else:
        found, files = result, _encode(result, extras, threads)
    notices = found.notices + listings.notices_of_listings(found, extras)
    notices += tiffs.notices_of_maps(found, extras)
    found = dataclasses.replace(found, notices=tuple(dict.fromkeys(notices)))
    digests = dict(zip(files, threads.map(_digest, files.values()), strict=True))
    record = make_record(found, digests, time.perf_counter() - started) | further
    commit(place, files, record, replace)
    return record


def _digest(data: bytes | Path) -> str:
    return file_hash(data) if isinstance(data, Path) else hashlib.sha256(data).hexdigest()


def draw_whole_overview(found: Segmentation) -> np.ndarray:
    whole = Window.of(found.labels.shape)
    if along := found.plan.settings.along:
        chosen = sections.choose_sections(whole.shape, along)
        return sections.draw_sections(chosen, [window_of(found, each.window) for each in chosen])
    return overview.draw_overview(
        found, lambda size: window_of(found, whole.centred(size, whole.shape))
    )


def _encode_map(name: str, values: tiffs.Map, found: Segmentation, threads: Threads) -> bytes:
    if not found.plan.settings.along:
        return tiffs.encode_striped(values, found.metadata, threads)
    file, shape, encoded = io.BytesIO(), found.labels.shape, stacks.encode_slices(name, values)
    stacks.write_stack(file, name, values, found, Grid(shape, shape), lambda _: encoded)
    return file.getvalue()


def _encode(found: Segmentation, extras: list[str], threads: Threads) -> Files:
    whole, middle = Window.of(found.labels.shape), middle_slice(found.labels.shape)
    segmented = threads.start(
        lambda: drawing.encode_png(drawing.as_plane(found.image(middle), middle))
    )
    state = threads.start(lambda: encode_state(found))
    files = {"overview.png": drawing.encode_png(draw_whole_overview(found))}
    found = rings.with_grown(found, whole, found.labels.__getitem__)
    for name, values in tiffs.maps_of(found, extras).items():
        values = values.with_state(state()) if name == "bandwidths" else values
        files[f"{name}.tif"] = _encode_map(name, values, found, threads)
    files["segmented.png"] = segmented()
    traces = listings.trace(found, whole, found.labels.__getitem__, extras)
    listed = listings.list_labels(found, traces, extras)
    for extra in extras:
        if extra in _DRAWINGS:
            files[EXTRA_SUFFIXES[extra]] = drawing.encode_png(_DRAWINGS[extra](found))
        elif extra != "confidence":
            listings.write_listing(extra, file := io.BytesIO(), found, [listed])
            files[EXTRA_SUFFIXES[extra]] = file.getvalue()
    return files
