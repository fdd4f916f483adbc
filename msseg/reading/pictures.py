"""Read pictures, masks and label images from paths, Pillow images and arrays.

Each format's module decodes a `Raster`, the samples as stored with what the file says of them.
`layering` then makes one or more of those an upright picture in sRGB or plain bands.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.options.settings import Settings
from msseg.picture.georeference import Georeference
from msseg.picture.samples import Picture, as_mask, both, picture_from_layers
from msseg.picture.windows import Window
from msseg.reading.failures import Detour, explained
from msseg.reading.formats import decode
from msseg.reading.label_images import to_labels
from msseg.reading.layering import Choice, Source, choose_layers
from msseg.reading.orientation import swaps_axes, upright
from msseg.reading.raster import Raster, Request, SizeCheck
from msseg.writing.record import is_stack


class Wishes(NamedTuple):
    frame: int | None
    bands: Sequence[int | str] | None
    nodata: float | None

    @classmethod
    def of(cls, settings: Settings) -> "Wishes":
        nodata = None if settings.nodata is None else float(settings.nodata)
        return cls(settings.frame, settings.bands, nodata)


def read_picture(
    source: Any,
    *,
    mask: Any = None,
    frame: int | None = None,
    bands: Sequence[int | str] | None = None,
    nodata: float | None = None,
    check_size: SizeCheck | None = None,
    divert: SizeCheck | None = None,
) -> Picture:
    """Read a path, a list of paths, a Pillow image or an array. Failures are one-line InputErrors.

    The files of a list are the bands of one picture. `mask` is a path, an image or an array;
    pixels where it is zero or transparent are left out. `frame` counts from 0, and `bands` from 1.
    `check_size(height, width, bands)` is called before any pixel is decoded and may raise
    InputError. It gets the size before any turn, and three bands for a palette. `divert` is
    called likewise, before any limit applies, and may raise a Detour.
    """
    request = Request(frame, check_size, divert=divert)
    (layers, chosen, used), rasters = read_layers(source, request, bands, nodata)
    with explained(first_file(source)):
        place = None
        if mask is not None:
            kept, raster = read_mask(mask)
            used, place = both(used, as_mask(kept, layers.samples.shape)), raster.georeference
        return placed(picture_from_layers(layers, chosen, used), rasters, place, request.notices)


def first_file(source: Any) -> Any:
    """Return what names a picture in a message."""
    return source[0] if is_stack(source) else source


def read_layers(
    source: Any, request: Request, bands: Sequence[int | str] | None, nodata: float | None
) -> tuple[Choice, list[Raster]]:
    """Return a picture's bands, and what each of its files says."""
    if is_stack(source):
        sources = _read_stack(source, request)
    else:
        with explained(source):
            sources = [Source(decode(source, request))]
    with explained(first_file(source)):
        choice = choose_layers(sources, bands, nodata, request.notices)
    return choice, [each.raster for each in sources]


def read_mask(mask: Any, window: Window | None = None) -> tuple[np.ndarray, Raster]:
    with explained(mask, role="the mask"):
        # A colour profile could move a zero.
        raster = replace(decode(mask, Request(window=window)), profile=None)
        layers, _, used = choose_layers([Source(raster)], None, None, [])
        nonzero = as_mask(layers.samples, layers.samples.shape)
        return nonzero if used is None else nonzero & used, raster


def placed(
    picture: Picture, rasters: list[Raster], of_mask: Georeference | None, notices: list[str]
) -> Picture:
    """Give a picture its files' place, and the notices of reading it."""
    first = max(rasters, key=_knows_its_place)
    place, size = first.georeference, first.pixel_size
    if of_mask and place and not of_mask.coincides(place, *picture.samples.shape[:2]):
        notices = [*notices, "its mask lies elsewhere on the map, and is applied pixel for pixel"]
    if size and swaps_axes(first.orientation):
        size = size._replace(x=size.y, y=size.x)
    notices = list(dict.fromkeys(notices))
    return replace(picture, georeference=place, pixel_size=size, notices=tuple(notices))


def count_frames(path: Path) -> int:
    """Return how many frames a file holds, from its header where that tells."""
    request = _Count()
    with explained(path), suppress(Detour):
        decode(path, request)
    return request.frames


class _Count(Request):
    frames = 0

    def choose_frame(self, count: int, default: int = 0) -> int:
        self.frames = count
        raise Detour  # spares the decoding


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
            bands = sum(each.raster.samples.shape[2] for each in sources)
            request.admit(height, width, bands, raster.blocks.cell if raster.blocks else None)
            for other, earlier in zip(paths, sources[:-1], strict=False):
                _check_alike(raster, earlier.raster, os.fsdecode(other))
    return sources


def _knows_its_place(raster: Raster) -> tuple[bool, bool]:
    place = raster.georeference
    return bool(place or raster.pixel_size), bool(place and place.has_system)


def _size(raster: Raster) -> tuple[int, ...]:
    return raster.extent[:: -1 if swaps_axes(raster.orientation) else 1]


def _check_alike(raster: Raster, other: Raster, name: str) -> None:
    if _size(raster) != _size(other):
        ours, theirs = ("{1} x {0}".format(*_size(each)) for each in (raster, other))
        raise InputError(
            f"is {ours} pixels and {name} is {theirs}; resample the bands of a stack to one size"
        )
    here, there = raster.georeference, other.georeference
    if here and there and not here.coincides(there, *_size(raster)):
        raise InputError(f"lies elsewhere on the map than {name}, so they are not one picture")
