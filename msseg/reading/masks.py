"""`--mask`: a picture or polygons, as the pixels of another picture that are kept."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msseg.picture.samples import as_mask, check_mask_fits
from msseg.picture.windows import Grid, Window
from msseg.reading import polygons
from msseg.reading.failures import explained
from msseg.reading.formats import has_windows
from msseg.reading.layering import choose_layers
from msseg.reading.raster import Raster
from msseg.reading.resampling import CORNER, Footprint, decode_onto, footprint_of

IDLE_MASK = "its mask is nowhere 0, so nothing is left out; set to 0 what is to be"
_ELSEWHERE = "its mask lies elsewhere on the map, and is applied pixel for pixel"
_BLOCK = 64, 64  # polygons can be filled in any window


class Mask(NamedTuple):
    read: Callable[[Window], np.ndarray]
    blocks: Grid | None  # none if it is held whole
    notices: list[str]

    def whole(self, onto: Footprint) -> np.ndarray:
        return self.read(Window.of(onto.shape))


def open_mask(
    mask: Any, onto: Footprint, frame: int | None = None, by_window: bool = False
) -> Mask:
    with explained(mask, role="the mask"):
        if polygons.are_polygons(mask):
            shapes, notices = polygons.read_polygons(mask, onto)
            return Mask(functools.partial(polygons.fill, shapes), Grid(onto.shape, _BLOCK), notices)
        by_window = by_window and has_windows(mask, frame)
        raster = decode_onto(mask, frame, onto, CORNER if by_window else None)
        read = (
            functools.partial(_read, mask, frame, onto)
            if by_window
            else mask_of(raster).__getitem__
        )
    shape, place = footprint_of(raster)
    check_mask_fits(shape, onto.shape)
    is_elsewhere = bool(place and onto.place and not place.coincides(onto.place, *shape))
    return Mask(read, raster.blocks, [_ELSEWHERE] * is_elsewhere)


def mask_of(raster: Raster) -> np.ndarray:
    # A colour profile could move a zero. tifffile and ImageJ store masks with 0 shown as white.
    model = "plain" if raster.model == "white is zero" else raster.model
    layers, _, used = choose_layers([replace(raster, profile=None, model=model)], None, None, [])
    nonzero = as_mask(layers.samples, layers.samples.shape)
    return nonzero if used is None else nonzero & used


def _read(mask: Any, frame: int | None, onto: Footprint, window: Window) -> np.ndarray:
    with explained(mask, role="the mask"):
        return mask_of(decode_onto(mask, frame, onto, window))
