"""Choose which of an image's values stand for levels 0 and 255.

The *range* is what given bandwidths refer to. It is the full scale of the bit depth that the file
declares, or of the likely one if the values fill enough of that, so that one bandwidth means the
same on all of a camera's images. Otherwise each band gets its own.

The *stretch* gives an image about a photograph's contrast. Automatic bandwidths and the merge costs
work on it, so they see the same image whatever its gain, offset and type of sample.

A value may be near a float's limit, so a difference of two is taken of their halves.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from msseg.image.bands import Band, are_colours
from msseg.image.normalization import Normalization, Range
from msseg.image.statistics import Spread, Statistics, extremes_of

NOISE_LEVELS = 8  # a measured range is wide enough to keep the noise's deviation within these

_INTEGER_BITS = (8, 10, 12, 14, 16)
_ROUNDING_SLACK = 1e-3  # the share of 0–1 or 0–255 by which floats overshoot through rounding
_FILTER_SLACK = 0.1  # and through filtering
_MIN_FILLED = 0.1  # values that fill less of a range would be lost in it
MIN_SHARED = 0.02  # a band of floats that fills less of the others' range is in another unit
_MAX_WIDTH_RATIO = 4  # red, green and blue share a stretch up to this many times each one's own

# A stretch may leave out a bright part, such as clouds, so that the land gets the levels.
# The land may end at any of these shares of the pixels.
_LAND_SHARES = np.array([0.9999, 0.999, 0.997, 0.99, 0.97, 0.94, *np.arange(18, 4, -1) / 20])
_HEADROOM = 1.5  # the land's range is this much wider than the land, as a photograph's is
_MIN_GAIN = 2.5  # and is taken only if the whole is this many times wider still
_MIN_LAND_SPAN = 12  # times the land's noise, and its step between values
_CLEAR_CONTRAST = 0.12  # of a range: a patch whose quartiles are this far apart needs no more
_RIM_COST = 0.15  # of a patch that the top of the range cuts through
_CLOUD_COST = 6  # of a clear patch above the range, times the range's share of the whole squared
# The bright part is itself the land, and the dark part water, if it has this much texture.
_LAND_ROUGHNESS = 4  # times that of the dark part
_LAND_CONTRAST = 0.01  # of the range, within a patch
_MIN_LAND_PATCHES = 20
_MAX_DARK_SHARE = 0.3  # of the pixels, that may be left out below the land


def default_range(statistics: Statistics, bands: Sequence[Band]) -> Normalization:
    """Return the range of an image for which none is given. Bands share it if they are alike."""
    groups = defaultdict(list)
    for k, band in enumerate(bands):
        groups[band.origin, band.maximum].append(k)
    ranges: dict[int, Range] = {}
    for (origin, maximum), group in groups.items():
        part = statistics.of_bands(group, origin[1] if origin else statistics.dtype)
        if maximum and part.extremes[0] >= 0 and part.extremes[1] <= maximum:
            ranges |= dict.fromkeys(group, (0.0, float(maximum)))
            continue
        shared = _likely_range(part)
        ranges |= dict(zip(group, shared.ranges, strict=True))
        if part.dtype.kind == "f" and not are_colours([bands[k] for k in group]):
            for k in _in_other_units(part, shared):
                (ranges[group[k]],) = _likely_range(part.of_bands([k], part.dtype)).ranges
    return Normalization(tuple(ranges[k] for k in range(len(bands))))


def _in_other_units(statistics: Statistics, shared: Normalization) -> list[int]:
    """Return the bands that would vanish in a shared range, as reflectance does beside height."""
    if len(statistics.patches) == 1 or eight_bit_top(statistics):
        return []
    return [
        k
        for k, (spread, half) in enumerate(zip(statistics.spreads, shared.widths(), strict=True))
        if spread.has_contrast and spread.usual[1] / 2 - spread.usual[0] / 2 < MIN_SHARED * half
    ]


def _likely_range(statistics: Statistics) -> Normalization:
    """Return the range of like bands, as their values suggest it."""
    bands = len(statistics.patches)
    top = eight_bit_top(statistics)
    if top is not None:
        return Normalization.of((0, top), bands)
    lows, highs = np.array([spread.usual for spread in statistics.spreads]).T
    usual = float(lows.min()), float(highs.max())
    attempts = (
        (_extremes_without_outliers(statistics, usual), _ROUNDING_SLACK),
        (usual, _FILTER_SLACK),
    )
    for extremes, slack in attempts:
        low, high = _full_scale(extremes, statistics.dtype, slack)
        is_flat = usual[0] == usual[1]
        if is_flat or usual[1] / 2 - usual[0] / 2 >= _MIN_FILLED * (high / 2 - low / 2):
            return Normalization.of(widen_for_noise((low, high), 0), bands)
    return own_ranges(statistics)


def own_ranges(statistics: Statistics) -> Normalization:
    """Return each band's range without its outliers."""
    spreads = statistics.spreads
    return Normalization(tuple(widen_for_noise(spread.usual, spread.noise) for spread in spreads))


def measure_stretch(statistics: Statistics, colour: bool) -> Normalization:
    """Return an image's stretch. Red, green and blue (`colour`) keep their balance if they can."""
    spreads = statistics.spreads
    with np.errstate(over="ignore", invalid="ignore"):
        lands = [_land_range(spread) for spread in spreads]
    noises = [spread.noise for spread in spreads]
    if colour:
        wholes = [(land[0], spread.usual[1]) for land, spread in zip(lands, spreads, strict=True)]
        # A cloud is bright in every band; what is bright in some only is a colour.
        has_clouds = all(land != whole for land, whole in zip(lands, wholes, strict=True))
        shared = shared_range(lands, noises)
        if shared is None and not has_clouds:
            shared = shared_range(wholes, noises)
        if shared is not None:
            return shared
    return Normalization(tuple(map(widen_for_noise, lands, noises)), soft=True)


def shared_range(ends: list[Range], noises: list[float]) -> Normalization | None:
    """Return one stretch for all bands; None if that would leave one of them too faint."""
    lows, highs = zip(*ends, strict=True)
    own = Normalization(tuple(map(widen_for_noise, ends, noises)))
    widest = widen_for_noise((min(lows), max(highs)), max(noises))
    shared = Normalization.of(widest, len(ends), soft=True)
    is_wide_enough = own.widths() >= shared.widths() / _MAX_WIDTH_RATIO
    varies = np.less(lows, highs)
    return shared if is_wide_enough[varies].all() else None


def widen_for_noise(ends: Range, noise: float) -> Range:
    """Raise the top of a range that would otherwise be empty, or magnify mere noise."""
    low, high = ends
    if not high / 2 > low / 2:  # one value: let the range run between it and 0
        if low < -1e-300:
            return low, 0.0
        return 0.0, high if high > 1e-300 else 1.0
    factor = noise * (255 / NOISE_LEVELS) / (high - low)
    if not 1.05 < factor < 1e6:
        return ends
    # Two digits, so that the rounding errors of a gain and an offset leave no trace.
    top = min(low + (high - low) * float(f"{factor:.2g}"), np.finfo(float).max.item())
    return low, _round_top(low, top)


def eight_bit_top(statistics: Statistics) -> float | None:
    """If the samples are 8-bit values v, 257 v or v / 255, return what stands for 255."""
    low, high = statistics.extremes
    tops = {"f": (1.0, 255.0), "b": (1.0,)}.get(statistics.dtype.kind, (255.0, 65535.0))
    for top in tops:
        if low >= -_ROUNDING_SLACK * top and high <= (1 + _ROUNDING_SLACK) * top:
            if low < high < top / 510:  # so small that all would round to 0
                return None
            levels = statistics.patches[:, ::2, ::2] * np.float64(255 / top)
            has_fractions = (abs(levels - np.rint(levels)) > 1e-3).any()
            return None if has_fractions else top
    return None


def _round_top(low: float, top: float) -> float:
    """Turn 150.60000000000002 into 150.6, since users read a computed top and pass it back."""
    rounded = float(f"{top:.14g}")
    return rounded if abs(rounded - top) <= 1e-12 * (top / 2 - low / 2) else top


def _extremes_without_outliers(statistics: Statistics, usual: Range) -> Range:
    """Return the extremes, unless they are fill values or lie a whole span past the usual ones."""
    span = usual[1] - usual[0]
    bottom, top = usual[0] - span, usual[1] + span
    patches = statistics.patches
    with np.errstate(over="ignore"):
        inner_low, inner_high = extremes_of(patches[(patches >= bottom) & (patches <= top)])
    low, high = statistics.extremes
    return low if low >= bottom else inner_low, high if high <= top else inner_high


def _full_scale(extremes: Range, dtype: np.dtype, slack: float) -> Range:
    """Return the smallest usual scale that holds these extremes, or else the extremes."""
    low, high = extremes
    if dtype.kind == "f":
        tops = [1.0, 255.0]
    else:
        tops, slack = [2.0**bits - 1 for bits in _INTEGER_BITS], 0.0
    for top in tops:
        if low >= -slack * top and high <= top + slack * top:
            return 0.0, top
    return extremes


def _land_range(spread: Spread) -> Range:
    """Return a band's usual values, less a far brighter or darker part that would flatten the rest.

    Clouds over land and nuclei on a dark background have like histograms. They differ in what lies
    below: land has edges of its own, and the background has only the rims of the nuclei.
    """
    high = spread.usual[1]
    ranked = np.sort(spread.medians[::5], axis=None)
    ranked = ranked[: np.searchsorted(ranked, np.nan)]
    low = _low_above_dark_part(spread, ranked)
    if low > spread.usual[0]:
        ranked = ranked[np.searchsorted(ranked, low) :]
    if not len(ranked):
        return low, high
    spans = {float(ranked[end]) - low for end in (_LAND_SHARES * (len(ranked) - 1)).astype(int)}
    spans = {span for span in spans if 0 < _MIN_GAIN * _HEADROOM * span <= high - low}
    if not spans:
        return low, high
    steps = np.diff(ranked)
    step = steps[steps > 0].min(initial=high - low) if spread.noise else 0
    return low, _best_top(spread, (low, high), sorted(spans, reverse=True), step)


def _best_top(spread: Spread, whole: Range, spans: list[float], step: float) -> float:
    """Return the top of the range that shows the most detail.

    It is that of the `whole`, or else suits one of the land's possible `spans`, which descend.
    `step` is the least difference between two of the band's values.
    """
    low, high = whole
    patches = np.sort(spread.medians[::3].T).T  # each column is a patch's values, ascending
    is_known = ~np.isnan(patches[-1] + spread.roughness)
    patches, roughness = patches[:, is_known], spread.roughness[is_known]
    # Quartiles see an edge or a texture, but not the corner of a bright neighbour's halo.
    quarter = len(patches) // 4
    contrasts = (patches[-1 - quarter] - patches[quarter] - roughness).clip(0)
    clarity_before = _clarity(contrasts, high - low)

    best_top, gain_to_beat = high, 1.0
    for span in spans:
        width = _HEADROOM * span
        top = low + width
        is_land = patches[-1] <= top
        if not is_land.any():
            break
        noise = np.median(roughness[is_land])
        if span < _MIN_LAND_SPAN * max(noise, step):
            break
        is_above = patches[len(patches) // 2] > top
        if is_above.sum() >= _MIN_LAND_PATCHES:
            rough, contrast = np.percentile([roughness[is_above], contrasts[is_above]], 25, axis=1)
            if rough > _LAND_ROUGHNESS * noise and contrast > _LAND_CONTRAST * (high - low):
                break
        gain = (_clarity(contrasts, width) - clarity_before)[is_land].sum()
        gain -= _CLOUD_COST * (width / (high - low)) ** 2 * clarity_before[~is_land].sum()
        gain -= _RIM_COST * ((patches > top) & (patches <= top + width)).any(axis=0).sum()
        if gain > gain_to_beat:
            best_top, gain_to_beat = _round_top(low, top), 1.1 * gain
    return best_top


def _low_above_dark_part(spread: Spread, ranked: np.ndarray) -> float:
    """Return the lowest usual value, less a small part far below the rest, such as dead pixels."""
    low, high = spread.usual
    jumps = np.diff(ranked[: int(_MAX_DARK_SHARE * len(ranked))], prepend=low)
    if not len(jumps):
        return low
    above_jump = float(ranked[jumps.argmax()])
    span = high - above_jump
    if jumps.max() < _MIN_GAIN * span or span <= _MIN_LAND_SPAN * spread.noise:
        return low
    # A plain or shaded background under dark objects has no edges of its own.
    patches = spread.medians[:, spread.medians.min(axis=0) >= above_jump]
    has_edges = (np.ptp(patches, axis=0) > span / 3).any()
    return above_jump if has_edges else low


def _clarity(contrasts: np.ndarray, width: float) -> np.ndarray:
    """Return how well patches show in a range of this width, from 0 to 1.

    It is squared, so that many faint ripples do not add up to an edge.
    """
    return np.minimum(contrasts / (_CLEAR_CONTRAST * width), 1) ** 2
