"""Tell a measured band that is tagged as alpha from true transparency.

GDAL tags the fourth of four 8-bit bands as alpha unless it is told otherwise, so many scenes keep
their near infrared there.
"""

import functools
import itertools
import os
from dataclasses import replace
from typing import Any

import numpy as np

from msseg.image.bands import Band, plain_bands
from msseg.image.windows import Window
from msseg.readers.formats import decode, read_header
from msseg.readers.raster import Raster

# An alpha band is data if it passes both of these.
_MAX_TRANSLUCENT_SHARE = 0.5  # of the visible pixels
_MAX_TRANSLUCENT_VALUES = 4  # distinct ones
# Where a format has no other use for it, as in a PNG, it must also be as grainy as a measurement.
_MIN_GRAINY_SHARE = 0.25  # of the visible pixels, that lie off the line through their neighbours

_SAMPLE_ROWS = 128
# A file that is read by window is judged on so many patches along each axis, of this side.
_PATCHES = 7
_PATCH_SIDE = 32


def with_alpha_as_data(raster: Raster, file: Any, frame: int | None) -> Raster:
    """Return a raster of a file with its alpha as a last band, if that holds measurements."""
    if len(raster.alphas) != 1 or raster.model != "plain" or raster.palette is not None:
        return raster
    (alpha,) = raster.alphas
    if alpha.premultiplied:
        return raster
    values = alpha.values[:: 1 + len(alpha.values) // _SAMPLE_ROWS]
    if raster.blocks:  # all the windows must agree
        values = _patches(os.fspath(file), frame, os.stat(file).st_mtime_ns)
    if not _is_data(values, raster.full_scale, needs_grain=raster.bands is None):
        return raster
    position = raster.samples.shape[2] + 1 + alpha.band
    samples = np.insert(raster.samples, position, alpha.values, axis=2)
    count = raster.samples.shape[2]
    bands = raster.bands or (*plain_bands(count)[:position], Band(), *plain_bands(count)[position:])
    no_data = (*raster.band_no_data, *raster.band_no_data[-1:])
    raster = replace(raster, samples=samples, alphas=(), bands=bands, band_no_data=no_data)
    return raster.noting(
        f"band {position + 1} is tagged as alpha, but is used as data; --bands can leave it out"
    )


def _is_data(rows: np.ndarray, full_scale: float, needs_grain: bool) -> bool:
    visible = np.count_nonzero(rows)
    translucent = rows[(rows != 0) & (rows != full_scale)]
    if len(translucent) <= _MAX_TRANSLUCENT_SHARE * visible:
        return False
    if len(np.unique(translucent)) <= _MAX_TRANSLUCENT_VALUES:
        return False
    # Rounding bends a smooth ramp by up to two levels, and a soft edge bends one way at a time.
    bends = np.diff(rows * (255 / full_scale), 2)
    zigzags = np.count_nonzero(bends[:, 1:] * bends[:, :-1] < -2)
    return not needs_grain or bool(zigzags > _MIN_GRAINY_SHARE * visible)


@functools.lru_cache(8)
def _patches(path: str, frame: int | None, modified: int) -> np.ndarray:
    """Return the rows of evenly spread patches of a file's alpha. `modified` keys the cache."""
    shape = read_header(path, frame, by_window=True).shape
    starts = [np.linspace(0, max(side - _PATCH_SIDE, 0), _PATCHES).astype(int) for side in shape]
    windows = (
        Window.of(shape, np.s_[top : top + _PATCH_SIDE, left : left + _PATCH_SIDE])
        for top, left in itertools.product(*starts)
    )
    return np.concatenate([decode(path, frame, window).alphas[0].values for window in windows])
