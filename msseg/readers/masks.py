"""Read `--mask`, an image or a file of polygons, as the pixels of the input that are kept."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.samples import as_mask, check_mask_fits
from msseg.image.windows import Grid, Window
from msseg.readers.failures import as_input_error
from msseg.readers.formats import has_windows
from msseg.readers.layering import choose_layers
from msseg.readers.polygons import is_vector_file, rasterise, read_polygons
from msseg.readers.raster import Raster
from msseg.readers.resampling import FIRST_PIXEL, Footprint, decode_onto, footprint_of
from msseg.readers.tones import is_smeared, sharpened

MASK_KEEPS_ALL = "its mask is nowhere 0, so nothing is left out; set to 0 what is to be"

_POLYGON_BLOCK = 64, 64  # pixels; nominal, since polygons can be rasterised in any window


class Mask(NamedTuple):
    """An open mask, on the grid of its image."""

    read: Callable[[Window], np.ndarray]  # gives True where a pixel is kept
    blocks: Grid | None  # None if it is held whole
    notices: list[str]


def open_mask(
    mask: Any, footprint: Footprint, frame: int | None = None, by_window: bool = False
) -> Mask:
    """Open the mask of an image. With `by_window`, it is decoded on demand if its format allows."""
    read: Callable[[Window], np.ndarray]
    with as_input_error(mask, role="the mask"):
        if is_vector_file(mask):
            polygons, notices = read_polygons(mask, footprint)
            read = functools.partial(rasterise, polygons)
            return Mask(read, Grid(footprint.shape, _POLYGON_BLOCK), notices)
        if by_window and has_windows(mask, frame):
            raster = decode_onto(mask, frame, footprint, FIRST_PIXEL, any_extent=True)
            read = functools.partial(_read_window, mask, frame, footprint)
        else:
            raster = decode_onto(mask, frame, footprint, None, any_extent=True)
            read = mask_of(raster).__getitem__
        shape, here = footprint_of(raster)
        there = footprint.georeference
        if here and there and not here.shares_crs(there):
            raise InputError("has another coordinate system than the image; warp it to that one")
        if here and there and not here.coincides(there, *shape):
            raise InputError("lies elsewhere on the map than the image")
    check_mask_fits(shape, footprint.shape)
    return Mask(read, raster.blocks, [])


def mask_of(raster: Raster) -> np.ndarray:
    """Return where a mask image is neither zero nor transparent. A soft edge is cut midway."""
    alphas = tuple(alpha._replace(values=sharpened(alpha.values)) for alpha in raster.alphas)
    # A colour profile could move a zero. tifffile and ImageJ store masks with 0 shown as white.
    model = "plain" if raster.model == "white is zero" else raster.model
    raster = replace(raster, profile=None, model=model, alphas=alphas)
    layers, _, used = choose_layers([raster], None, None, [])
    samples = sharpened(layers.samples)
    if raster.is_lossy and is_smeared(samples, is_lossy=True):
        raise InputError("has more than two tones, which its compression has smeared; save a PNG")
    nonzero = as_mask(samples, samples.shape)
    return nonzero if used is None else nonzero & used


def _read_window(mask: Any, frame: int | None, footprint: Footprint, window: Window) -> np.ndarray:
    with as_input_error(mask, role="the mask"):
        return mask_of(decode_onto(mask, frame, footprint, window, any_extent=True))
