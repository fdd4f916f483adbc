"""Read again the picture that a saved result was made from."""

import os

from msseg.errors import InputError
from msseg.picture.samples import Picture, both, picture_from_layers
from msseg.picture.windows import Window
from msseg.pipeline.memory import check_decoding_memory
from msseg.pipeline.segmentation import Segmentation
from msseg.reading.pictures import Wishes, read_picture
from msseg.reading.raster import WholeOnly
from msseg.reading.staging import read_thinned
from msseg.writing.record import Record, unchanged_input


def read_input(record: Record, found: Segmentation, window: Window) -> Picture:
    """Return the pixels of `found`, which covers the window. InputError says why there are none."""
    source, wishes = unchanged_input(record), Wishes.of(found.plan.settings)
    try:
        if "tile_side" not in record:
            raise WholeOnly
        picture = read_thinned(source, wishes, window)
    except WholeOnly:
        picture = read_picture(source, **wishes._asdict(), check_size=check_decoding_memory)
        if picture.samples.shape[:2] == found.whole.shape:
            picture = picture.crop(window)
    if picture.samples.shape != (*window.shape, len(found.facts.band_names)):
        path = os.fsdecode(record["source"]["path"])
        raise InputError(f"{path}: is read with other bands than it was then")
    used = both(picture.mask, found.modemap.rows > 0) if found.whole.masked else picture.mask
    return picture_from_layers(picture.layers, picture.chosen, used)
