"""Read a saved result back."""

from pathlib import Path

import numpy as np
import tifffile

from msseg.errors import InputError
from msseg.options.plan import Plan
from msseg.options.settings import Settings
from msseg.pipeline.segmentation import Segmentation
from msseg.reading.failures import explained
from msseg.reading.tiff import read_georeference
from msseg.writing.record import file_hash, read_record
from msseg.writing.state import STATE_TAG, decode_state
from msseg.writing.store import Place


def load_segmentation(path: Path) -> Segmentation:
    record, place = read_record(path), Place(path.parent, path.stem)
    for suffix in ("labels.tif", "bandwidths.tif"):
        with explained(place.path(suffix)):
            if file_hash(place.path(suffix)) != record["files"].get(suffix):
                raise InputError(f"has changed since {path.name} was written; segment again")
    with explained(path), tifffile.TiffFile(place.path("bandwidths.tif")) as tiff:
        page = tiff.pages.first
        domains, modemap, region_sums, hierarchy = decode_state(page.tags[STATE_TAG].value)
        return Segmentation(
            Plan(Settings(**record["settings"]), record["features"], domains),
            modemap,
            tifffile.imread(place.path("labels.tif"), maxworkers=1).astype(np.int32),
            georeference=read_georeference(page),
            region_sums=region_sums,
            hierarchy=hierarchy,
            provenance={key: record[key] for key in ("source", "mask", "requested")},
            seconds=record["timing"]["segment"],
            notices=tuple(record["notices"]),
        )
