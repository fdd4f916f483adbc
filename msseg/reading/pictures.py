"""Read pictures, masks and label images from paths, Pillow images and arrays.

Each format's module decodes a `Raster`, the samples as stored with what the file says of them.
`layering` then makes one or more of those an upright picture in sRGB or plain bands.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.picture.georeference import Georeference
from msseg.picture.samples import Picture, as_mask, both, picture_from_layers
from msseg.reading.failures import explained
from msseg.reading.formats import decode
from msseg.reading.label_images import to_labels
from msseg.reading.layering import Source, choose_layers
from msseg.reading.orientation import swaps_axes, upright
from msseg.reading.raster import Raster, Request, SizeCheck
from msseg.writing.record import is_stack


def read_picture(
    source: Any,
    *,
    mask: Any = None,
    frame: int | None = None,
    bands: Sequence[int | str] | None = None,
    nodata: float | None = None,
    check_size: SizeCheck | None = None,
) -> Picture:
    """Read a path, a list of paths, a Pillow image or an array. Failures are one-line InputErrors.

    The files of a list are the bands of one picture. `mask` is a path, an image or an array;
    pixels where it is zero or transparent are left out. `frame` counts from 0, and `bands` from 1.
    `check_size(height, width, bands)` is called before any pixel is decoded and may raise
    InputError. It gets the size before any turn, and three bands for a palette.
    """
    request = Request(frame, check_size)
    if is_stack(source):
        sources, source = _read_stack(source, request), source[0]
    else:
        with explained(source):
            sources = [Source(decode(source, request))]
    first = max((each.raster for each in sources), key=_knows_its_place)
    with explained(source):
        layers, chosen, used = choose_layers(sources, bands, nodata, request.notices)
        if mask is not None:
            kept, place = _read_mask(mask)
            used = both(used, as_mask(kept, layers.samples.shape))
            if (
                place
                and first.georeference
                and not place.coincides(first.georeference, *kept.shape)
            ):
                request.notices.append(
                    "its mask lies elsewhere on the map, and is applied pixel for pixel"
                )
        picture = picture_from_layers(layers, chosen, used)
    size = first.pixel_size
    if size and swaps_axes(first.orientation):
        size = size._replace(x=size.y, y=size.x)
    notices = tuple(dict.fromkeys(request.notices))
    return replace(picture, georeference=first.georeference, pixel_size=size, notices=notices)


def count_frames(path: Path) -> int:
    """Return how many frames a file holds, from its header where that tells."""
    request = _Count()
    try:
        with explained(path):
            decode(path, request)
    except InputError:
        if not request.frames:
            raise
    return request.frames


class _Count(Request):
    frames = 0

    def choose_frame(self, count: int, default: int = 0) -> int:
        self.frames = count
        raise InputError("counted")  # spares the decoding


def read_labels(source: Any) -> np.ndarray:
    """Read a label image's raw values as an upright (H, W) integer array.

    A palette gives its indices. In a colour picture each colour is a label, and black is 0.
    """
    with explained(source):
        raster = decode(source, Request())
        return upright(to_labels(raster.samples), raster.orientation)


def _read_stack(paths: Sequence[Any], request: Request) -> list[Source]:
    sources: list[Source] = []
    for path in paths:
        with explained(path):
            raster = decode(path, request)
            sources.append(Source(raster, Path(path).stem))
            height, width = _size(raster)
            request.admit(height, width, sum(each.raster.samples.shape[2] for each in sources))
            for other, earlier in zip(paths, sources[:-1], strict=False):
                _check_alike(raster, earlier.raster, os.fsdecode(other))
    return sources


def _knows_its_place(raster: Raster) -> tuple[bool, bool]:
    place = raster.georeference
    return bool(place or raster.pixel_size), bool(place and place.has_system)


def _size(raster: Raster) -> tuple[int, ...]:
    return raster.samples.shape[:2][:: -1 if swaps_axes(raster.orientation) else 1]


def _check_alike(raster: Raster, other: Raster, name: str) -> None:
    if _size(raster) != _size(other):
        ours, theirs = ("{1} x {0}".format(*_size(each)) for each in (raster, other))
        raise InputError(
            f"is {ours} pixels and {name} is {theirs}; resample the bands of a stack to one size"
        )
    here, there = raster.georeference, other.georeference
    if here and there and not here.coincides(there, *_size(raster)):
        raise InputError(f"lies elsewhere on the map than {name}, so they are not one picture")


def _read_mask(mask: Any) -> tuple[np.ndarray, Georeference | None]:
    with explained(mask, role="the mask"):
        # A colour profile could move a zero.
        raster = replace(decode(mask, Request()), profile=None)
        layers, _, used = choose_layers([Source(raster)], None, None, [])
        nonzero = as_mask(layers.samples, layers.samples.shape)
        return nonzero if used is None else nonzero & used, raster.georeference
