"""Read pictures, masks and label images from paths, Pillow images and arrays.

Each format's module decodes a `Raster`, the samples as stored with what the file says of
them. `colour_models` and `orientation` then make that an upright picture in sRGB or plain bands.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from msseg.picture.samples import Picture, as_mask, both, picture_from_array
from msseg.reading.colour_models import true_samples
from msseg.reading.failures import explained
from msseg.reading.formats import decode
from msseg.reading.label_images import to_labels
from msseg.reading.orientation import upright
from msseg.reading.raster import Request, SizeCheck


def read_picture(
    source: Any,
    *,
    mask: Any = None,
    value_range: tuple[float, float] | None = None,
    frame: int | None = None,
    check_size: SizeCheck | None = None,
) -> Picture:
    """Read a path, a Pillow image or an array. Every failure is a one-line InputError.

    `mask` is of the same three kinds; pixels where it is zero or transparent are left out.
    `value_range` holds the values that map to levels 0 and 255. `frame` counts from 0.
    `check_size(height, width, bands)` is called before any pixel is decoded and may raise
    InputError. It gets the size before any turn, and three bands for a palette.
    """
    with explained(source):
        request = Request(frame, check_size)
        raster = decode(source, request)
        samples = upright(true_samples(raster, request.notices), raster.orientation)
        used = None if raster.used is None else upright(raster.used, raster.orientation)
        if mask is not None:
            used = both(used, as_mask(_read_mask(mask), samples.shape))
        picture = picture_from_array(samples, mask=used, value_range=value_range)
        notices = (*request.notices, *picture.notices)
        return replace(picture, georeference=raster.georeference, notices=notices)


def read_labels(source: Any) -> np.ndarray:
    """Read a label image's raw values as an upright (H, W) integer array.

    A palette gives its indices. In a colour picture each colour is a label, and black is 0.
    """
    with explained(source):
        raster = decode(source, Request())
        return upright(to_labels(raster.samples), raster.orientation)


def _read_mask(mask: Any) -> np.ndarray:
    with explained(mask, role="the mask"):
        raster = decode(mask, Request())
        # A colour profile could move a zero.
        samples = true_samples(replace(raster, profile=None), [])
        used = as_mask(samples, samples.shape)
        return upright(used if raster.used is None else used & raster.used, raster.orientation)
