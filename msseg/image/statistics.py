"""Measure an image's values on a fixed sample of small square patches.

Every measure moves with the values under a change of gain and offset. A pixel is *wild* if it lies
far beyond all that a 3×3 median keeps, so a hot pixel is wild and a small bright object is not.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msseg.image.normalization import Range
from msseg.image.windows import Mosaic, row_blocks

_SIDE = 16  # pixels; patches overlap by two, so that their medians leave no gap
_SAMPLES = 1 << 21  # of all bands together; an image with more is not seen whole
_LEAST_PATCHES = 144
_MOST_SLICES = 64  # of a stack, that patches are taken from
_PIXELS = 20_000  # enough for a median or a covariance
_LEAST_FOR_NOISE = 9  # whole patches; with fewer, noise cannot be told from content
_WHISKER = 0.25  # how far the usual values reach past the median's, as a share of its span
_LEAST_HOLDERS = 12  # pixels at or beyond each end of the usual values
_FILL_SHARE = 0.002  # of the pixels, at least, hold a fill value
_STRUCTURE = 8  # noise deviations; the median of mere noise spans less


class Spread(NamedTuple):
    """How one band's values lie. All but `fill` leave that value out."""

    solid: Range  # the extremes of the 3×3 median
    usual: Range  # those, widened to the ends that some pixels share
    noise: float  # standard deviation, in the calmest quarter of the patches
    fill: float | None  # an extreme value that flat areas hold, well apart from the others
    medians: np.ndarray  # (pixels of a patch, patches), NaN where unknown
    roughness: np.ndarray  # (patches,) each one's own noise

    @property
    def has_contrast(self) -> bool:
        return self.solid[1] / 2 - self.solid[0] / 2 > _STRUCTURE / 2 * self.noise


@dataclass(frozen=True)
class Statistics:
    patches: np.ndarray  # (bands, side, side, patches) floats, NaN where masked
    extremes: Range  # of all the used samples, in a patch or not
    dtype: np.dtype  # of the samples

    @functools.cached_property
    def spreads(self) -> list[Spread]:
        with np.errstate(over="ignore", invalid="ignore"):  # values may be near a float's limit
            return [_spread(band) for band in self.patches]

    def adjacent(self) -> np.ndarray:
        """Return (n, 2, bands) values of adjacent pixels; of one pixel twice, if none are."""
        step = 3 if self.patches.shape[-1] > _LEAST_PATCHES else 1
        firsts = self.patches[:, :-1:step, :-1:step]
        seconds = self.patches[:, 1::step, :-1:step], self.patches[:, :-1:step, 1::step]
        pairs = np.concatenate([[firsts, each] for each in seconds], axis=-1)
        pairs = pairs.reshape(2, len(self.patches), -1).transpose(2, 0, 1)
        whole = np.flatnonzero(~np.isnan(pairs[..., 0]).any(axis=1))
        if not len(whole):
            return self.pixels()[:, None].repeat(2, axis=1)
        return pairs[whole[:: 1 + len(whole) // _PIXELS]]

    def pixels(self) -> np.ndarray:
        """Return the (n, bands) values of some used pixels."""
        values = self.patches.reshape(len(self.patches), -1)
        used = np.flatnonzero(~np.isnan(values[0]))
        if len(used) > _PIXELS:
            used = used[np.random.RandomState(0).randint(len(used), size=_PIXELS)]
        return values[:, used].T

    def thinned(self, parts: int) -> "Statistics":
        """Return this image's share among `parts`, with the patches at its extremes."""
        count = self.patches.shape[-1]
        kept = np.linspace(0, count - 1, min(_budget(len(self.patches)) // parts + 2, count))
        ends = [
            np.nan_to_num(np.fmax.reduce(sign * spread.medians), nan=-np.inf).argmax()
            for spread in self.spreads
            for sign in (-1, 1)
        ]
        chosen = np.union1d(kept.astype(int), ends)
        return Statistics(self.patches[..., chosen], self.extremes, self.dtype)


def take_statistics(samples: np.ndarray, used: np.ndarray | None, extremes: Range) -> Statistics:
    """Measure samples, of which at least one pixel is used. Both may be Mosaics."""
    budget = _budget(samples.shape[-1])
    if len(samples.shape) == 3:
        return _of_plane(samples, used, extremes, budget)
    slices = [k for k in range(len(samples)) if used is None or used[k].any()]
    count = min(len(slices), _MOST_SLICES)
    planes = (slices[(2 * k + 1) * len(slices) // (2 * count)] for k in range(count))
    share = budget // count
    return joined(
        [_of_plane(samples[k], None if used is None else used[k], extremes, share) for k in planes]
    )


def _of_plane(
    samples: np.ndarray, used: np.ndarray | None, extremes: Range, budget: int
) -> Statistics:
    # Within the used pixels' box, or a small island might fall between the patches.
    rows, columns = map(range, samples.shape[:2]) if used is None else _box(used)
    tops, lefts = _corners(rows, columns, budget, used)
    height, width = min(len(rows), _SIDE), min(len(columns), _SIDE)

    def cut_out(array: np.ndarray) -> np.ndarray:
        if isinstance(array, Mosaic):
            patches = array.patches(tops, lefts, (height, width))
            return np.moveaxis(patches if patches.ndim == 3 else np.moveaxis(patches, 3, 1), 0, -1)
        windows = np.lib.stride_tricks.sliding_window_view(array, (height, width), axis=(0, 1))
        return np.moveaxis(windows[tops, lefts], 0, -1)

    narrow = np.can_cast(samples.dtype, np.float32) and max(map(abs, extremes)) < 1e30
    shape = samples.shape[2], _SIDE, _SIDE, len(tops)
    patches = np.full(shape, np.nan, np.float32 if narrow else np.float64)
    filled = patches[:, :height, :width]
    with np.errstate(all="ignore"):  # masked pixels may hold anything
        filled[:] = cut_out(samples)
    if used is not None:
        filled[:, ~cut_out(used)] = np.nan
    return Statistics(patches, extremes, samples.dtype)


def joined(parts: Sequence[Statistics]) -> Statistics:
    """Return the statistics of several images with the same bands."""
    lows, highs = zip(*(statistics.extremes for statistics in parts), strict=True)
    patches = np.concatenate([statistics.patches for statistics in parts], axis=-1)
    return Statistics(patches, (min(lows), max(highs)), parts[0].dtype)


def extremes_of(values: np.ndarray) -> Range:
    """Return the least and the greatest, passing over NaN."""
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def _budget(bands: int) -> int:
    return max(_SAMPLES // (bands * _SIDE**2), _LEAST_PATCHES)


def _box(used: np.ndarray) -> tuple[range, range]:
    rows, columns = (np.zeros(side, bool) for side in used.shape)
    for block in row_blocks(used, _SAMPLES * 8):
        part = used[block]
        rows[block] = part.any(axis=1)
        columns |= part.any(axis=0)
    down, across = np.flatnonzero(rows), np.flatnonzero(columns)
    return range(down[0], down[-1] + 1), range(across[0], across[-1] + 1)


def _corners(
    rows: range, columns: range, budget: int, used: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the top and left of patches that cover the used pixels, or of a fair share of them."""
    tops, lefts = (
        np.minimum(np.arange(0, max(len(side) - 2, 1), _SIDE - 2), max(len(side) - _SIDE, 0))
        + side.start
        for side in (rows, columns)
    )
    count, places = len(tops) * len(lefts), None
    if used is not None:
        lines = (used[top : top + _SIDE].any(axis=0) for top in tops)
        places = np.flatnonzero([np.logical_or.reduceat(line, lefts) for line in lines])
        count = len(places)
    picks = np.arange(min(count, budget))
    if count > len(picks):
        # A seeded place in each equal run, lest a regular pattern beat with the sample.
        jitter = np.random.RandomState(0).random_sample(len(picks))
        picks = ((picks + jitter) * (count / len(picks))).astype(int)
    picks = picks if places is None else places[picks]
    return tops[picks // len(lefts)], lefts[picks % len(lefts)]


def _spread(values: np.ndarray) -> Spread:
    spread = _measured(values, _medians(values))
    for end in spread.solid:
        if np.count_nonzero(spread.medians == end) > _FILL_SHARE * spread.medians.size:
            rest = _without_fill(values, end)
            if rest is not None:
                return rest._replace(fill=end)
    return spread


def _without_fill(values: np.ndarray, candidate: float) -> Spread | None:
    """Measure the rest if a gap sets it apart from this value, and it is noisy as data is."""
    rest = np.where(values != candidate, values, np.nan)
    low, high = extremes_of(rest)
    apart = max(low - candidate, candidate - high)
    if not (low < high and apart > 0):
        return None
    if apart < _STRUCTURE * np.diff(np.unique(rest[np.isfinite(rest)])).min():
        return None  # a ground that is merely rounded or clipped
    spread = _measured(rest, _medians(rest))
    gap = max(spread.solid[0] - candidate, candidate - spread.solid[1])
    return spread if 0 < _STRUCTURE / 2 * spread.noise < gap else None


def _measured(values: np.ndarray, medians: np.ndarray) -> Spread:
    low, high = extremes_of(medians)
    if not low < high:  # too thin for a median, or plain but for specks and lines
        low, high = extremes_of(values)
    reach = _WHISKER * (high - low)
    bottom = -_shared_end(-values[values < low], -low, reach)
    top = _shared_end(values[values > high], high, reach)
    roughness = _roughness(values.clip(low - 2 * reach, high + 2 * reach))
    whole = roughness[np.isfinite(roughness)]
    noise = float(np.percentile(whole, 25)) if len(whole) >= _LEAST_FOR_NOISE else 0.0
    flat = medians.reshape(-1, medians.shape[-1])
    return Spread((low, high), (bottom + 0.0, top), noise, None, flat, roughness)


def _roughness(values: np.ndarray) -> np.ndarray:
    """Return each patch's noise. A second difference removes ramps, and multiplies noise by √6."""
    down = np.diff(values, 2, 0)
    deviations = np.abs(np.diff(down, 2, 1)).mean(axis=(0, 1), dtype=np.float64) / 6
    if np.isnan(deviations).all():  # a sliver, or a mask full of holes
        sides = np.abs([down, np.diff(values, 2, 1).swapaxes(0, 1)], dtype=np.float64)
        known = np.isfinite(sides).sum(axis=(0, 1, 2))
        deviations = np.nansum(sides, axis=(0, 1, 2)) / known / math.sqrt(6)
    return deviations * math.sqrt(math.pi / 2)


def _shared_end(beyond: np.ndarray, end: float, reach: float) -> float:
    near = np.sort(beyond[beyond <= end + reach])
    return float(near[-_LEAST_HOLDERS]) if len(near) >= _LEAST_HOLDERS else end


def _medians(values: np.ndarray) -> np.ndarray:
    """Return each 3×3 square's median, from its columns' lowest, middle and highest values."""
    a, b, c = values[:-2], values[1:-1], values[2:]
    lower, upper = np.minimum(a, b), np.maximum(a, b)
    lows, middles, highs = (
        (each[:, :-2], each[:, 1:-1], each[:, 2:])
        for each in (
            np.minimum(lower, c),
            np.maximum(lower, np.minimum(upper, c)),
            np.maximum(upper, c),
        )
    )
    return _middle(
        functools.reduce(np.maximum, lows), _middle(*middles), functools.reduce(np.minimum, highs)
    )


def _middle(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
