"""From the rasters of one or more files to the bands of one image, and those that are in use."""

from collections.abc import Sequence

import numpy as np

from msseg.image.bands import COLOURS, Band, Layers, are_colours, find_bands, holds, plain_bands
from msseg.image.samples import both
from msseg.readers.colour_models import true_band_count, true_samples
from msseg.readers.raster import Raster, upright

_PARTLY_CLEAR = 0.5  # true alpha is seldom between clear and opaque at a larger share of pixels
_SHADES = 4  # nor does it then have this many values
_THINNED_SIDE = 128


def choose_layers(
    rasters: Sequence[Raster],
    wanted: Sequence[int | str] | None,
    nodata: float | None,
    notices: list[str],
    titles: Sequence[str] = ("",),
) -> tuple[Layers, list[int], np.ndarray | None]:
    """Return the rasters' bands, the positions of those in use, and where these have data.

    Alpha masks, unless it is among those `wanted`. A title names bands that have no name.
    """
    described = list(map(_describe, rasters, titles))
    bands = [band for each in described for band in each]
    data = [k for k, band in enumerate(bands) if band.role != "alpha"]
    picks = data if wanted is None else find_bands(wanted, bands)
    kept = sorted({*data, *picks})
    parts, used, start = [], None, 0
    for raster, own in zip(rasters, described, strict=True):
        mine = [k - start for k in picks if start <= k < start + len(own)]
        samples, present = _samples(raster, len(own), mine, nodata, notices)
        if wanted is None:
            notices += _alpha_notices(raster, start + len(own), data)
        parts.append(samples)
        used, start = both(used, present) if mine else used, start + len(own)
    if len(rasters) > 1 and all(are_colours(own[:3]) for own in described):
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
        parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2),
        tuple(bands[k] for k in kept),
        tuple(k + 1 for k in kept),
        () if nodata is None else (nodata,),
    )
    return layers, [kept.index(k) for k in picks], used


def _describe(raster: Raster, title: str) -> list[Band]:
    """Return the bands that a raster has once its colours are true, with alphas in their places."""
    count = true_band_count(raster)
    bands = list(plain_bands(count))
    if raster.model in ("cmyk", "lab", "offset lab"):
        bands[:3] = COLOURS
    total = count + len(raster.alphas)
    alphas = sorted(total + alpha.band for alpha in raster.alphas)
    for place in alphas:
        bands.insert(place, Band())
    if raster.bands and len(raster.bands) == total:
        bands = list(raster.bands)
    for place in alphas:
        bands[place] = bands[place]._replace(role="alpha")
    if raster.model == "plain" and raster.palette is None:
        data = [k for k in range(total) if k not in alphas]
        for k, value in zip(data, raster.band_no_data, strict=False):
            bands[k] = bands[k]._replace(no_data=value if value == value else None)  # not NaN
    for k, band in enumerate(bands if title else ()):
        if not band.name and k not in alphas:
            bands[k] = band._replace(name=title if count == 1 else f"{title}_{k + 1}")
    return bands


def _samples(
    raster: Raster, total: int, picks: list[int], nodata: float | None, notices: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a raster's upright bands, but for alphas not picked, and where the picks have data."""
    masking = [alpha for alpha in raster.alphas if total + alpha.band not in picks]
    raster = raster.masked_by(masking)
    samples, used = true_samples(raster, notices), raster.used
    left_out = {total + alpha.band for alpha in masking}
    kept = [k for k in range(total) if k not in left_out]
    for alpha in raster.alphas:
        if total + alpha.band in picks:
            samples = np.insert(samples, kept.index(total + alpha.band), alpha.values, axis=2)
    for fill in (each for each in (nodata, raster.fill) if each is not None):
        for k in picks:
            used = both(used, ~holds(samples[..., kept.index(k)], fill))
    turned = None if used is None else upright(used, raster.orientation)
    return upright(samples, raster.orientation), turned


def _alpha_notices(raster: Raster, end: int, data: list[int]) -> list[str]:
    """GDAL tags the fourth of four 8-bit bands as alpha unless it is told otherwise."""
    notices = []
    for alpha in raster.alphas:
        step = 1 + max(alpha.values.shape) // _THINNED_SIDE
        values = alpha.values[::step, ::step]
        partly = values[(values != 0) & (values != raster.full_scale)]
        if (
            len(partly) > _PARTLY_CLEAR * np.count_nonzero(values)
            and len(np.unique(partly)) > _SHADES
        ):
            numbers = ",".join(str(k + 1) for k in sorted([*data, end + alpha.band]))
            notices.append(
                f"band {end + alpha.band + 1} is tagged as alpha, but looks like data;"
                f" to segment on it, give --bands {numbers}"
            )
    return notices
