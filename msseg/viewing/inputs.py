"""Read again the picture that a saved result was made from."""

import os

from msseg.errors import InputError
from msseg.picture.samples import Picture, both, picture_from_layers
from msseg.picture.windows import Window
from msseg.pipeline.memory import check_decoding_memory
from msseg.pipeline.segmentation import Segmentation
from msseg.reading.failures import explained
from msseg.reading.stacks import Stack, source_for
from msseg.reading.staging import read_thinned
from msseg.results.record import Record, unchanged_input


def read_input(record: Record, found: Segmentation, window: Window) -> Picture:
    """Return the pixels of `found`, which covers the window. InputError says why there are none."""
    source = source_for(unchanged_input(record), None, found.plan.settings)
    if isinstance(source, Stack):
        layers, chosen, used, *_ = source.read_part(window)
        picture = picture_from_layers(layers, chosen, used)
    elif "tile_side" in record and source.has_windows():
        picture = read_thinned(source, window)
    else:
        header = source.header()
        with explained(source.files[0]):
            check_decoding_memory(header.shape, header.bands)
        picture = source.read()
        picture = picture.crop(window) if picture.shape == found.whole.shape else picture
    if picture.samples.shape != (*window.shape, len(found.metadata.band_names)):
        path = os.fsdecode(record["source"]["path"])
        raise InputError(f"{path}: is read with other bands than it was then")
    used = both(picture.mask, found.modemap.rows > 0) if found.whole.masked else picture.mask
    return picture_from_layers(picture.layers, picture.chosen, used)
