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
from numpy.lib.stride_tricks import sliding_window_view

from msseg.image.bands import Band, plain_bands
from msseg.image.windows import Window
from msseg.readers.formats import decode, read_header
from msseg.readers.raster import Raster

# An alpha band is data if it passes all of these. Shares are of the visible pixels.
_MAX_TRANSLUCENT_SHARE = 0.5  # that lie within translucent areas, and not on a rim or a stroke
_MAX_TRANSLUCENT_VALUES = 4  # distinct ones
_MIN_ZIGZAG_SHARE = 0.005  # that are at a step or in noise, as none of a vignette is; not on a map
_MIN_GRAINY_SHARE = 0.25  # the same, where a format has no other use for alpha, as in a PNG
_OPAQUE = 0.97  # of the full scale; a cut-out's matte often falls a little short
_MIN_RUN = 7  # pixels along a row, of a translucent area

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
    min_zigzags = _MIN_GRAINY_SHARE if raster.bands is None else _MIN_ZIGZAG_SHARE
    if not _is_data(values, raster.full_scale, 0 if raster.georeference else min_zigzags):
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


def _is_data(rows: np.ndarray, full_scale: float, min_zigzags: float) -> bool:
    visible = np.count_nonzero(rows)
    is_translucent = (rows != 0) & (rows < _OPAQUE * full_scale)
    values = np.unique(rows[is_translucent])
    if len(values) <= _MAX_TRANSLUCENT_VALUES:
        return False
    runs = sliding_window_view(
        np.pad(is_translucent, [(0, 0), (_MIN_RUN // 2,) * 2], "edge"), _MIN_RUN, 1
    )
    if np.count_nonzero(runs.all(axis=2)) <= _MAX_TRANSLUCENT_SHARE * visible:
        return False
    # Rounding bends a smooth ramp by up to two steps, and a soft edge bends one way at a time.
    step = max(float(np.diff(values).min()), full_scale / 65535)
    bends = np.diff(rows / step, 2)
    signs = np.sign(bends) * (abs(bends) > 2.5)
    return bool(np.count_nonzero(signs[:, 1:] * signs[:, :-1] < 0) >= min_zigzags * visible)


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
