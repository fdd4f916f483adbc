"""Encode a result's files, and hand them to the store."""

import dataclasses
import time

from msseg.pipeline.segmentation import Segmentation
from msseg.runtime.threads import Threads
from msseg.writing import drawing, geopackage, overview, polygons, tables, tiffs
from msseg.writing.placing import place_polygons
from msseg.writing.record import Record, make_record
from msseg.writing.store import EXTRA_SUFFIXES, Place, Replace, commit

_EXTRAS = {
    "table": tables.encode_table,
    "boundaries": lambda found: drawing.encode_png(drawing.boundaries(found)),
    "hierarchy": lambda found: drawing.encode_png(drawing.border_strength(found)),
}
_PLACED = {"polygons": polygons.encode_polygons, "geopackage": geopackage.encode_geopackage}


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
    files |= {EXTRA_SUFFIXES[extra]: _EXTRAS[extra](found) for extra in extras if extra in _EXTRAS}
    if placed := [extra for extra in extras if extra in _PLACED]:
        placing = place_polygons(found.facts.georeference)
        files |= {EXTRA_SUFFIXES[extra]: _PLACED[extra](found, placing) for extra in placed}
        found = dataclasses.replace(
            found, notices=tuple(dict.fromkeys(found.notices + placing.notices))
        )
    record = make_record(found, files, time.perf_counter() - started)
    commit(place, files, record, replace)
    return record
