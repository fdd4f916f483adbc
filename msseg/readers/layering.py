"""Combine the rasters of one or more files into the bands of one image, and choose among those."""

import functools
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msseg.image.bands import (
    COLOURS,
    Band,
    Layers,
    are_colours,
    find_bands,
    is_no_data,
    plain_bands,
)
from msseg.image.samples import intersect_masks
from msseg.image.windows import Window
from msseg.readers.colour_models import true_band_count, true_samples
from msseg.readers.formats import decode, read_header
from msseg.readers.raster import Raster, upright

if TYPE_CHECKING:
    from msseg.image.profiles import Profile


def choose_layers(
    rasters: Sequence[Raster],
    wanted: Sequence[int | str] | None,
    nodata: float | None,
    notices: list[str],
    stems: Sequence[str] = ("",),
) -> tuple[Layers, list[int], np.ndarray | None]:
    """Return the rasters' bands, the positions of those in use, and where these have data.

    An alpha band masks the image, unless it is among those `wanted`. The files' `stems` name the
    bands that have no name. Any notices are added to `notices`.
    """
    bands_by_file = list(map(_describe_bands, rasters, stems))
    bands = [band for file_bands in bands_by_file for band in file_bands]
    data_bands = [k for k, band in enumerate(bands) if band.role != "alpha"]
    chosen = data_bands if wanted is None else find_bands(wanted, bands)
    kept = sorted({*data_bands, *chosen})

    arrays = []
    profiles = []
    used = None
    start = 0
    for raster, file_bands in zip(rasters, bands_by_file, strict=True):
        stop = start + len(file_bands)
        chosen_here = [k - start for k in chosen if start <= k < stop]
        samples, profile, has_data = _upright_samples(
            raster, len(file_bands), chosen_here, nodata, notices
        )
        arrays.append(samples)
        if chosen_here:
            used = intersect_masks(used, has_data)
        if profile:
            of_colours = [kept.index(k) for k in data_bands if k >= start][: len(profile.bands)]
            profiles.append(profile._replace(bands=tuple(of_colours)))
        start = stop

    if len(rasters) > 1 and all(are_colours(file_bands[:3]) for file_bands in bands_by_file):
        notices.append(
            f"its {len(rasters)} files are colour images, and are taken for the bands of one;"
            " to segment each, give them one at a time, or without --stack"
        )
    if any((bands[k].scale, bands[k].offset) != (1, 0) for k in kept):
        notices.append(
            "its bands have a scale or an offset; options and mean_* are in the stored values,"
            " and a table's mean_*_scaled in those that they stand for"
        )
    layers = Layers(
        arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=2),
        tuple(_with_origins([bands[k] for k in kept], arrays)),
        tuple(k + 1 for k in kept),
        () if nodata is None else (nodata,),
        tuple(profiles),
    )
    return layers, [kept.index(k) for k in chosen], used


def _describe_bands(raster: Raster, stem: str) -> list[Band]:
    """Return the bands that a raster has after colour conversion, with alphas in their places."""
    count = true_band_count(raster)
    total = count + len(raster.alphas)
    alphas = sorted(total + alpha.band for alpha in raster.alphas)
    if raster.bands and len(raster.bands) == total:
        bands = list(raster.bands)
    else:
        bands = list(plain_bands(count))
        if raster.model in ("cmyk", "lab", "offset lab"):
            bands[:3] = COLOURS
        for k in alphas:
            bands.insert(k, Band())
    for k in alphas:
        bands[k] = bands[k]._replace(role="alpha")

    data_bands = [k for k in range(total) if k not in alphas]
    if raster.model == "plain" and raster.palette is None:
        for k, value in zip(data_bands, raster.band_no_data, strict=False):
            is_number = value is not None and not math.isnan(value)
            bands[k] = bands[k]._replace(no_data=value if is_number else None)
    for k in data_bands:
        # A depth counts if it is less than the type's own. Under 8 bits, samples are spread.
        maximum = bands[k].maximum or raster.maximum or 0
        dtype = raster.samples.dtype
        is_depth = dtype.kind in "ui" and 255 <= maximum < np.iinfo(dtype).max
        bands[k] = bands[k]._replace(maximum=maximum if is_depth else None)
        if stem and not bands[k].name:
            bands[k] = bands[k]._replace(name=stem if count == 1 else f"{stem}_{k + 1}")
    return bands


def _with_origins(bands: list[Band], arrays: list[np.ndarray]) -> list[Band]:
    """Mark the bands of unlike files, so that each file keeps its own range.

    Files of one band each are alike if their type of sample is: they are one scene's bands.
    """
    origins = [
        (number if samples.shape[2] > 1 else -1, samples.dtype.name)
        for number, samples in enumerate(arrays)
        for _ in range(samples.shape[2])
    ]
    if len(set(origins)) == 1:
        return bands
    return [band._replace(origin=origin) for band, origin in zip(bands, origins, strict=True)]


def _upright_samples(
    raster: Raster, total: int, chosen: list[int], nodata: float | None, notices: list[str]
) -> tuple[np.ndarray, "Profile | None", np.ndarray | None]:
    """Return a raster's upright samples, its profile, and where its `chosen` bands have data.

    An alpha that is not chosen masks the image, and is left out of the samples.
    """
    masking = [alpha for alpha in raster.alphas if total + alpha.band not in chosen]
    raster = raster.masked_by(masking)
    samples, profile = true_samples(raster, notices)
    left_out = {total + alpha.band for alpha in masking}
    kept = [k for k in range(total) if k not in left_out]
    for alpha in raster.alphas:
        if total + alpha.band in chosen:
            samples = np.insert(samples, kept.index(total + alpha.band), alpha.values, axis=2)

    used = raster.used
    for fill in (nodata, raster.fill):
        if fill is not None:
            for k in chosen:
                used = intersect_masks(used, ~is_no_data(samples[..., kept.index(k)], fill))
    if used is not None:
        used = upright(used, raster.orientation)
    return upright(samples, raster.orientation), profile, used


# Tell a measured band that is tagged as alpha from true transparency.
#
# GDAL tags the fourth of four 8-bit bands as alpha unless it is told otherwise, so many scenes keep
# their near infrared there.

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
