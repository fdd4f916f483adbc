"""Encode the files of a result that is in memory, and hand them to the store."""

import dataclasses
import hashlib
import io
import time

import numpy as np

from msseg.picture.windows import Window
from msseg.pipeline.parts import window_of
from msseg.pipeline.segmentation import Segmentation
from msseg.runtime.threads import Threads
from msseg.writing import drawing, listings, overview, tiffs
from msseg.writing.record import Record, make_record
from msseg.writing.state import encode_state
from msseg.writing.store import EXTRA_SUFFIXES, Place, Replace, commit

_DRAWINGS = {"boundaries": drawing.boundaries, "hierarchy": drawing.border_strength}


def save_segmentation(
    found: Segmentation, place: Place, extras: list[str], threads: Threads, replace: Replace
) -> Record:
    started, whole = time.perf_counter(), Window.of(found.labels.shape)
    segmented = threads.start(lambda: drawing.encode_png(found.image()))
    state = threads.start(lambda: encode_state(found))
    page = overview.draw_overview(
        found, lambda size: window_of(found, whole.centred(size, whole.shape))
    )
    files = {
        "overview.png": drawing.encode_png(page),
        "labels.tif": tiffs.encode_striped(tiffs.label_map(found), found.facts, threads),
        "bandwidths.tif": tiffs.encode_striped(
            tiffs.bandwidth_map(found).with_state(state()), found.facts, threads
        ),
        "segmented.png": segmented(),
    }
    traces = listings.trace(found, whole, lambda: np.pad(found.labels, 1), extras)
    listed, placing = (
        listings.list_labels(found, traces, extras),
        listings.placing_for(found, extras),
    )
    for extra in extras:
        if extra in _DRAWINGS:
            files[EXTRA_SUFFIXES[extra]] = drawing.encode_png(_DRAWINGS[extra](found))
        elif extra == "confidence":
            values = tiffs.confidence_map(found)
            files[EXTRA_SUFFIXES[extra]] = tiffs.encode_striped(values, found.facts, threads)
        else:
            listings.write_listing(extra, file := io.BytesIO(), found, [listed], placing)
            files[EXTRA_SUFFIXES[extra]] = file.getvalue()
    notices = found.notices + placing.notices + tiffs.doubts_of_maps(found, extras)
    found = dataclasses.replace(found, notices=tuple(dict.fromkeys(notices)))
    digests = {suffix: hashlib.sha256(data).hexdigest() for suffix, data in files.items()}
    record = make_record(found, digests, time.perf_counter() - started)
    commit(place, files, record, replace)
    return record
