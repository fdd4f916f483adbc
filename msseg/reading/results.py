"""Read a saved result back."""

from pathlib import Path

import numpy as np
import tifffile

from msseg.errors import InputError
from msseg.options.plan import Plan
from msseg.options.scales import range_scale
from msseg.options.settings import Settings
from msseg.picture.calibration import PixelSize
from msseg.picture.georeference import Georeference
from msseg.pipeline.segmentation import Facts, Segmentation
from msseg.reading.failures import explained
from msseg.writing.record import Record, file_hash, read_record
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
        settings, bands = Settings(**record["settings"]), len(record["features"]) - 2
        state = decode_state(page.tags[STATE_TAG].value, range_scale(settings, bands))
        return Segmentation(
            Plan(settings, record["features"], state.domains),
            state.modemap,
            tifffile.imread(place.path("labels.tif"), maxworkers=1).astype(np.int32),
            state.display,
            _facts(record, Georeference.of_page(page, record.get("crs"))),
            region_sums=state.region_sums,
            hierarchy=state.hierarchy,
            provenance={key: record[key] for key in ("source", "mask", "requested")},
            seconds=record["timing"]["segment"],
            notices=tuple(record["notices"]),
        )


def _facts(record: Record, georeference: Georeference | None) -> Facts:
    """Format 1 has neither the bands' names nor a pixel's size."""
    names = record.get("band_names", [""] * (len(record["features"]) - 2))
    if size := record.get("pixel_size"):
        return Facts(names, PixelSize(**size), georeference)
    return Facts(names, georeference.pixel_size if georeference else None, georeference)
