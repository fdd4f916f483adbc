"""Measure an image's values on a fixed sample of small square patches.

Every measure moves with the values under a change of gain and offset. A pixel is an *outlier* if it
lies far beyond all that a 3×3 median keeps, so a hot pixel is one and a small bright object is not.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msseg.image.normalization import Range
from msseg.image.windows import Mosaic, row_blocks

_PATCH_SIDE = 16  # pixels; patches overlap by two, so that their medians leave no gap
_MAX_SAMPLES = 1 << 21  # of all bands together; an image with more is not seen whole
_MIN_PATCHES = 144  # however many bands there are
_MAX_SLICES = 64  # of a stack, that patches are taken from
_ENOUGH_PIXELS = 20_000  # for a median or a covariance
_MIN_PATCHES_FOR_NOISE = 9  # whole ones; with fewer, noise cannot be told from content
_WHISKER = 0.25  # how far the usual values reach past the median's, as a share of its span
_MIN_PIXELS_AT_END = 12  # at or beyond each end of the usual values
_MIN_FILL_SHARE = 0.002  # of the pixels, that a fill value has
_NOISE_SPAN = 8  # noise deviations; the median of mere noise spans less


class Spread(NamedTuple):
    """How one band's values are distributed. All fields but `fill` leave that value out."""

    solid: Range  # the extremes of the 3×3 median
    usual: Range  # those, widened to the ends that some pixels share
    noise: float  # standard deviation, in the calmest quarter of the patches
    fill: float | None  # an extreme value that flat areas hold, well apart from the others
    medians: np.ndarray  # (pixels of a patch, patches), NaN where unknown
    roughness: np.ndarray  # (patches,) each one's own noise

    @property
    def has_contrast(self) -> bool:
        """Whether the band holds more than noise."""
        return self.solid[1] / 2 - self.solid[0] / 2 > _NOISE_SPAN / 2 * self.noise


@dataclass(frozen=True)
class Statistics:
    """A sample of an image's patches, and what is measured on it."""

    patches: np.ndarray  # (bands, side, side, patches) floats, NaN where masked
    extremes: Range  # of all the used samples, in a patch or not
    dtype: np.dtype  # of the samples

    @functools.cached_property
    def spreads(self) -> list[Spread]:
        """One for each band."""
        with np.errstate(over="ignore", invalid="ignore"):  # values may be near a float's limit
            return [_measure_band(band) for band in self.patches]

    def adjacent(self) -> np.ndarray:
        """Return (n, 2, bands) values of adjacent pixels; of one pixel twice, if none are."""
        step = 3 if self.patches.shape[-1] > _MIN_PATCHES else 1
        firsts = self.patches[:, :-1:step, :-1:step]
        below = self.patches[:, 1::step, :-1:step]
        beside = self.patches[:, :-1:step, 1::step]
        pairs = np.concatenate([[firsts, below], [firsts, beside]], axis=-1)
        pairs = pairs.reshape(2, len(self.patches), -1).transpose(2, 0, 1)
        unmasked = np.flatnonzero(~np.isnan(pairs[..., 0]).any(axis=1))
        if not len(unmasked):
            return self.pixels()[:, None].repeat(2, axis=1)
        return pairs[unmasked[:: 1 + len(unmasked) // _ENOUGH_PIXELS]]

    def pixels(self) -> np.ndarray:
        """Return the (n, bands) values of some used pixels."""
        values = self.patches.reshape(len(self.patches), -1)
        used = np.flatnonzero(~np.isnan(values[0]))
        if len(used) > _ENOUGH_PIXELS:
            used = used[np.random.RandomState(0).randint(len(used), size=_ENOUGH_PIXELS)]
        return values[:, used].T

    def of_bands(self, bands: Sequence[int], dtype: np.dtype | str) -> "Statistics":
        """Return the statistics of some of the bands, whose samples were of this type."""
        if len(bands) == len(self.patches) and dtype == self.dtype:
            return self
        patches = self.patches[list(bands)]
        return Statistics(patches, extremes_of(patches), np.dtype(dtype))

    def share_of(self, images: int) -> "Statistics":
        """Keep this image's share of the patches of so many, and those that hold its extremes."""
        count = self.patches.shape[-1]
        share = min(_patch_budget(len(self.patches)) // images + 2, count)
        evenly_spread = np.linspace(0, count - 1, share).astype(int)
        at_extremes = [
            np.nan_to_num(np.fmax.reduce(sign * spread.medians), nan=-np.inf).argmax()
            for spread in self.spreads
            for sign in (-1, 1)
        ]
        kept = np.union1d(evenly_spread, at_extremes)
        return Statistics(self.patches[..., kept], self.extremes, self.dtype)


def take_statistics(samples: np.ndarray, used: np.ndarray | None, extremes: Range) -> Statistics:
    """Take the patches of a flat image or a stack, which has a used pixel. Both may be Mosaics."""
    budget = _patch_budget(samples.shape[-1])
    if len(samples.shape) == 3:
        return _take_patches(samples, used, extremes, budget)
    with_pixels = [z for z in range(len(samples)) if used is None or used[z].any()]
    count = min(len(with_pixels), _MAX_SLICES)
    parts = []
    for part in range(count):
        z = with_pixels[(2 * part + 1) * len(with_pixels) // (2 * count)]  # the part's middle
        mask = None if used is None else used[z]
        parts.append(_take_patches(samples[z], mask, extremes, budget // count))
    return pool_statistics(parts)


def pool_statistics(parts: Sequence[Statistics]) -> Statistics:
    """Return the statistics of several images with the same bands."""
    lows, highs = zip(*(statistics.extremes for statistics in parts), strict=True)
    patches = np.concatenate([statistics.patches for statistics in parts], axis=-1)
    return Statistics(patches, (min(lows), max(highs)), parts[0].dtype)


def extremes_of(values: np.ndarray) -> Range:
    """Return the least and the greatest value, passing over NaN."""
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def _patch_budget(bands: int) -> int:
    return max(_MAX_SAMPLES // (bands * _PATCH_SIDE**2), _MIN_PATCHES)


def _take_patches(
    samples: np.ndarray, used: np.ndarray | None, extremes: Range, budget: int
) -> Statistics:
    """Take up to `budget` patches of a flat image."""
    # Within the used pixels' box, or a small island might fall between the patches.
    rows, columns = map(range, samples.shape[:2]) if used is None else _bounding_box(used)
    tops, lefts = _patch_corners(rows, columns, budget, used)
    height, width = min(len(rows), _PATCH_SIDE), min(len(columns), _PATCH_SIDE)

    def cut_out(array: np.ndarray) -> np.ndarray:
        """Return (bands, height, width, patches), or the same without bands."""
        if isinstance(array, Mosaic):
            patches = array.patches(tops, lefts, (height, width))
            return np.moveaxis(patches if patches.ndim == 3 else np.moveaxis(patches, 3, 1), 0, -1)
        windows = np.lib.stride_tricks.sliding_window_view(array, (height, width), axis=(0, 1))
        return np.moveaxis(windows[tops, lefts], 0, -1)

    fits_float32 = np.can_cast(samples.dtype, np.float32) and max(map(abs, extremes)) < 1e30
    shape = samples.shape[2], _PATCH_SIDE, _PATCH_SIDE, len(tops)
    patches = np.full(shape, np.nan, np.float32 if fits_float32 else np.float64)
    filled = patches[:, :height, :width]
    with np.errstate(all="ignore"):  # masked pixels may hold anything
        filled[:] = cut_out(samples)
    if used is not None:
        filled[:, ~cut_out(used)] = np.nan
    return Statistics(patches, extremes, samples.dtype)


def _bounding_box(used: np.ndarray) -> tuple[range, range]:
    """Return the rows and the columns that hold all the used pixels."""
    in_row, in_column = (np.zeros(side, bool) for side in used.shape)
    for block in row_blocks(used, _MAX_SAMPLES * 8):
        part = used[block]
        in_row[block] = part.any(axis=1)
        in_column |= part.any(axis=0)
    rows, columns = np.flatnonzero(in_row), np.flatnonzero(in_column)
    return range(rows[0], rows[-1] + 1), range(columns[0], columns[-1] + 1)


def _patch_corners(
    rows: range, columns: range, budget: int, used: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the top and left of patches that cover the used pixels, or of a fair share of them."""
    tops, lefts = _patch_starts(rows), _patch_starts(columns)
    candidates = None  # the patches that hold a used pixel, unless all do
    if used is not None:
        strips = (used[top : top + _PATCH_SIDE].any(axis=0) for top in tops)
        candidates = np.flatnonzero([np.logical_or.reduceat(strip, lefts) for strip in strips])
    count = len(tops) * len(lefts) if candidates is None else len(candidates)
    chosen = np.arange(min(count, budget))
    if count > budget:
        # A seeded place in each equal run, lest a regular pattern beat with the sample.
        jitter = np.random.RandomState(0).random_sample(budget)
        chosen = ((chosen + jitter) * (count / budget)).astype(int)
    if candidates is not None:
        chosen = candidates[chosen]
    return tops[chosen // len(lefts)], lefts[chosen % len(lefts)]


def _patch_starts(side: range) -> np.ndarray:
    """Return where overlapping patches start along a side. The last is moved back to fit."""
    starts = np.arange(0, max(len(side) - 2, 1), _PATCH_SIDE - 2)
    return side.start + np.minimum(starts, max(len(side) - _PATCH_SIDE, 0))


def _measure_band(values: np.ndarray) -> Spread:
    """Measure one band's patches, without its fill value if it seems to have one."""
    spread = _measure(values)
    for end in spread.solid:
        is_common = np.count_nonzero(spread.medians == end) > _MIN_FILL_SHARE * spread.medians.size
        if is_common and (rest := _measure_without(values, end)) is not None:
            return rest._replace(fill=end)
    return spread


def _measure_without(values: np.ndarray, fill: float) -> Spread | None:
    """Measure the other values, if a gap sets them apart from this one and they have noise."""
    rest = np.where(values != fill, values, np.nan)
    low, high = extremes_of(rest)
    gap = max(low - fill, fill - high)
    if not (low < high and gap > 0):
        return None
    if gap < _NOISE_SPAN * np.diff(np.unique(rest[np.isfinite(rest)])).min():
        return None  # a background that is merely rounded or clipped
    spread = _measure(rest)
    solid_gap = max(spread.solid[0] - fill, fill - spread.solid[1])
    return spread if 0 < _NOISE_SPAN / 2 * spread.noise < solid_gap else None


def _measure(values: np.ndarray) -> Spread:
    """Measure one band's (side, side, patches) values as they are."""
    medians = _medians(values)
    low, high = extremes_of(medians)
    if not low < high:  # too thin for a median, or plain but for specks and lines
        low, high = extremes_of(values)
    reach = _WHISKER * (high - low)
    bottom = -_shared_end(-values[values < low], -low, reach) + 0.0  # and not -0.0
    top = _shared_end(values[values > high], high, reach)
    roughness = _roughness(values.clip(low - 2 * reach, high + 2 * reach))
    known = roughness[np.isfinite(roughness)]
    noise = float(np.percentile(known, 25)) if len(known) >= _MIN_PATCHES_FOR_NOISE else 0.0
    medians = medians.reshape(-1, medians.shape[-1])
    return Spread((low, high), (bottom, top), noise, None, medians, roughness)


def _roughness(values: np.ndarray) -> np.ndarray:
    """Return each patch's noise. A second difference removes ramps, and multiplies noise by √6."""
    down = np.diff(values, 2, 0)
    deviations = np.abs(np.diff(down, 2, 1)).mean(axis=(0, 1), dtype=np.float64) / 6
    if np.isnan(deviations).all():  # a sliver, or a mask full of holes: take one axis at a time
        differences = np.abs([down, np.diff(values, 2, 1).swapaxes(0, 1)], dtype=np.float64)
        known = np.isfinite(differences).sum(axis=(0, 1, 2))
        deviations = np.nansum(differences, axis=(0, 1, 2)) / known / math.sqrt(6)
    return deviations * math.sqrt(math.pi / 2)  # from a mean absolute deviation to a standard one


def _shared_end(beyond: np.ndarray, end: float, reach: float) -> float:
    """Raise an upper end, by up to `reach`, as far as enough of the values `beyond` it lie."""
    near = np.sort(beyond[beyond <= end + reach])
    return float(near[-_MIN_PIXELS_AT_END]) if len(near) >= _MIN_PIXELS_AT_END else end


def _medians(values: np.ndarray) -> np.ndarray:
    """Return each 3×3 square's median, from its columns' lowest, middle and highest values."""

    def three_columns(array: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return array[:, :-2], array[:, 1:-1], array[:, 2:]

    above, centre, below = values[:-2], values[1:-1], values[2:]
    lower, upper = np.minimum(above, centre), np.maximum(above, centre)
    lows = three_columns(np.minimum(lower, below))
    middles = three_columns(np.maximum(lower, np.minimum(upper, below)))
    highs = three_columns(np.maximum(upper, below))
    return _median_of_three(
        functools.reduce(np.maximum, lows),
        _median_of_three(*middles),
        functools.reduce(np.minimum, highs),
    )


def _median_of_three(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
