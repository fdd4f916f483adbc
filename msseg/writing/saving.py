"""Encode a result's files, and hand them to the store."""

import time

from msseg.pipeline.segmentation import Segmentation
from msseg.runtime.threads import Threads
from msseg.writing import drawing, overview, polygons, tables, tiffs
from msseg.writing.record import Record, make_record
from msseg.writing.store import EXTRA_SUFFIXES, Place, Replace, commit

_EXTRAS = {
    "table": tables.encode_table,
    "polygons": polygons.encode_polygons,
    "boundaries": lambda found: drawing.encode_png(drawing.boundaries(found)),
    "hierarchy": lambda found: drawing.encode_png(drawing.border_strength(found)),
}


def save_segmentation(
    found: Segmentation, place: Place, extras: list[str], threads: Threads, replace: Replace
) -> Record:
    started = time.perf_counter()
    segmented = threads.start(lambda: drawing.encode_png(found.image()))
    files = {
        "overview.png": drawing.encode_png(overview.draw_overview(found)),
        "labels.tif": tiffs.encode_labels(found, threads),
        "bandwidths.tif": tiffs.encode_bandwidths(found, threads),
        "segmented.png": segmented(),
    }
    files |= {EXTRA_SUFFIXES[extra]: _EXTRAS[extra](found) for extra in extras}
    record = make_record(found, files, time.perf_counter() - started)
    commit(place, files, record, replace)
    return record
