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
from msseg.readers.formats import decode, has_windows
from msseg.readers.layering import choose_layers
from msseg.readers.polygons import is_vector_file, open_polygons
from msseg.readers.raster import Raster
from msseg.readers.resampling import FIRST_PIXEL, Footprint, ReadRaster, footprint_of, read_onto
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
            read, notices = open_polygons(mask, footprint)
            return Mask(read, Grid(footprint.shape, _POLYGON_BLOCK), notices)
        is_windowed = by_window and has_windows(mask, frame)
        raster = _decode(mask, frame, footprint, FIRST_PIXEL if is_windowed else None)
        read = raster.samples[..., 0].__getitem__
        if is_windowed:
            read = functools.partial(_read_window, mask, frame, footprint)
    check_mask_fits(raster.extent, footprint.shape)
    return Mask(read, raster.blocks, [])


def mask_on(raster: Raster, footprint: Footprint) -> np.ndarray:
    """Return the pixels of an image that a decoded mask keeps."""
    with as_input_error(None, role="the mask"):
        return _aligned(lambda window: raster, footprint, None).samples[..., 0]


def _decode(mask: Any, frame: int | None, footprint: Footprint, window: Window | None) -> Raster:
    return _aligned(functools.partial(decode, mask, frame), footprint, window)


def _aligned(read: ReadRaster, footprint: Footprint, window: Window | None) -> Raster:
    """Return a mask on an image's grid, as one band that is True where a pixel is kept."""
    # Tones are cut first, since an enlarged ramp is a row of flat steps.
    raster = read_onto(lambda box: _as_kept(read(box)), footprint, window, any_extent=True)
    shape, here = footprint_of(raster)
    there = footprint.georeference
    if here and there and not here.shares_crs(there):
        raise InputError("has another coordinate system than the image; warp it to that one")
    if here and there and not here.coincides(there, *shape):
        raise InputError("lies elsewhere on the map than the image")
    if raster.used is None:
        return raster
    return replace(raster, samples=raster.samples & raster.used[..., None])


def _as_kept(raster: Raster) -> Raster:
    """Return where a mask image is neither zero nor transparent. A soft edge is cut midway."""
    alphas = tuple(alpha._replace(values=sharpened(alpha.values)) for alpha in raster.alphas)
    # A colour profile could move a zero. tifffile and ImageJ store masks with 0 shown as white.
    model = "plain" if raster.model == "white is zero" else raster.model
    raster = replace(raster, profile=None, model=model, alphas=alphas)
    layers, _, used = choose_layers([raster], None, None, [])
    samples = sharpened(layers.samples, raster.is_lossy)
    if raster.is_lossy and is_smeared(samples, is_lossy=True):
        raise InputError("has more than two tones, which its compression has smeared; save a PNG")
    kept = as_mask(samples, samples.shape)
    kept = kept if used is None else kept & used
    return Raster(kept[..., None], georeference=raster.georeference, blocks=raster.blocks)


def _read_window(mask: Any, frame: int | None, footprint: Footprint, window: Window) -> np.ndarray:
    with as_input_error(mask, role="the mask"):
        return _decode(mask, frame, footprint, window).samples[..., 0]
