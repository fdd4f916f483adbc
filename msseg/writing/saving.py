"""Encode a result's files, and commit them with their record."""

import dataclasses
import hashlib
import io
import time
from pathlib import Path

from msseg.picture.windows import Window
from msseg.pipeline.parts import window_of
from msseg.pipeline.segmentation import Segmentation
from msseg.pipeline.tiles.running import Tiled
from msseg.results.committing import EXTRA_SUFFIXES, Files, Place, Replace, commit
from msseg.results.record import Record, file_hash, make_record
from msseg.results.state import encode_state
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.threads import Threads
from msseg.writing import drawing, listings, overview, rings, tiffs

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
        further = {"tile_side": result.run.layout.grid.cell[0]}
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


def _encode(found: Segmentation, extras: list[str], threads: Threads) -> Files:
    whole = Window.of(found.labels.shape)
    segmented = threads.start(lambda: drawing.encode_png(found.image()))
    state = threads.start(lambda: encode_state(found))
    page = overview.draw_overview(
        found, lambda size: window_of(found, whole.centred(size, whole.shape))
    )
    files = {"overview.png": drawing.encode_png(page)}
    found = rings.with_grown(found, whole, found.labels.__getitem__)
    for name, values in tiffs.maps_of(found, extras).items():
        values = values.with_state(state()) if name == "bandwidths" else values
        files[f"{name}.tif"] = tiffs.encode_striped(values, found.metadata, threads)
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
