"""The range of an image: which values given bandwidths take for levels 0 and 255.

It is the full scale of the samples' likely bit depth while that is sound, so that one bandwidth
means the same on all of a camera's images. Otherwise each band gets its own.
"""

import numpy as np

from msseg.image.normalization import Normalization, Range
from msseg.image.statistics import Spread, Statistics, extremes_of

NOISE_LEVELS = 8  # a measured range is wide enough to keep the noise's deviation within these

_INTEGER_BITS = (8, 10, 12, 14, 16)
# The shares of 0–1 or 0–255 by which floats may overshoot: by rounding, and by filtering.
_ROUNDING_SLACK, _OVERSHOOT = 1e-3, 0.1
_SOUND = 0.1  # values that fill less of a range would be lost in it


def default_range(statistics: Statistics) -> Normalization:
    bands = len(statistics.patches)
    if (top := eight_bit_top(statistics)) is not None:
        return Normalization.of((0, top), bands)
    lows, highs = np.array([spread.usual for spread in statistics.spreads]).T
    usual = float(lows.min()), float(highs.max())
    for extremes, slack in (
        (_tame_extremes(statistics, usual), _ROUNDING_SLACK),
        (usual, _OVERSHOOT),
    ):
        low, high = _full_scale(extremes, statistics.dtype, slack)
        if usual[0] == usual[1] or usual[1] / 2 - usual[0] / 2 >= _SOUND * (high / 2 - low / 2):
            return Normalization.of(widened((low, high), 0), bands)
    return own_ranges(statistics)


def own_ranges(statistics: Statistics) -> Normalization:
    """Return each band's range without its wild pixels."""
    return Normalization(
        tuple(widened(spread.usual, spread.noise) for spread in statistics.spreads)
    )


def widened(ends: Range, noise: float) -> Range:
    """Raise the top of a range that would otherwise be empty, or magnify mere noise."""
    low, high = ends
    if not high / 2 > low / 2:
        return (low, 0.0) if low < -1e-300 else (0.0, high if high > 1e-300 else 1.0)
    shortfall = noise * (255 / NOISE_LEVELS) / (high - low)
    if not 1.05 < shortfall < 1e6:
        return ends
    # Two digits, so that the rounding errors of a gain and an offset leave no trace.
    top = min(low + (high - low) * float(f"{shortfall:.2g}"), np.finfo(float).max.item())
    return low, tidied_top(low, top)


def tidied_top(low: float, top: float) -> float:
    """Users read a computed top and pass it back, so 150.60000000000002 becomes 150.6."""
    tidy = float(f"{top:.14g}")
    return tidy if abs(tidy - top) <= 1e-12 * (top / 2 - low / 2) else top


def eight_bit_top(statistics: Statistics) -> float | None:
    """If the samples are 8-bit values v, 257 v or v / 255, return what stands for 255."""
    low, high = statistics.extremes
    for top in {"f": (1.0, 255.0), "b": (1.0,)}.get(statistics.dtype.kind, (255.0, 65535.0)):
        if low >= -_ROUNDING_SLACK * top and high <= (1 + _ROUNDING_SLACK) * top:
            if low < high < top / 510:  # so small that all would round to 0
                return None
            levels = statistics.patches[:, ::2, ::2] * np.float64(255 / top)
            return None if (abs(levels - np.rint(levels)) > 1e-3).any() else top
    return None


def _tame_extremes(statistics: Statistics, usual: Range) -> Range:
    """Return the extremes, unless they are fill values or lie a whole span past the usual ones."""
    reach = usual[1] - usual[0]
    bottom, top = usual[0] - reach, usual[1] + reach
    with np.errstate(over="ignore"):
        seen = extremes_of(
            statistics.patches[(statistics.patches >= bottom) & (statistics.patches <= top)]
        )
    low, high = statistics.extremes
    return low if low >= bottom else seen[0], high if high <= top else seen[1]


def _full_scale(extremes: Range, dtype: np.dtype, slack: float) -> Range:
    low, high = extremes
    if dtype.kind == "f":
        tops = [1.0, 255.0]
    else:
        tops, slack = [2.0**bits - 1 for bits in _INTEGER_BITS], 0.0
    for top in tops:
        if low >= -slack * top and high <= top + slack * top:
            return 0.0, top
    return extremes


# The stretch: the norm on which an image has about a photograph's contrast.
#
# Automatic bandwidths and the merge cost work on stretched levels, so they see the same image
# whatever its gain, offset and container.

_ALIKE = 4  # red, green and blue share a range while it is at most this many times each one's own

# The land under clouds may end at any of these shares of the pixels.
_LAND_SHARES = np.array([0.9999, 0.999, 0.997, 0.99, 0.97, 0.94, *np.arange(18, 4, -1) / 20])
_HEADROOM = 1.5  # the land's range is this much wider than the land, as a photograph's is
_FLATTENED = 2.5  # and is taken only if the whole is this many times wider still
_CLEAR = 0.12  # of a range: a patch whose quartiles are this far apart has all that it needs
_RIM_COST = 0.15  # of a patch that the top of the range cuts through
_CLOUD_COST = 6  # of a clear patch above the range, times the range's share of the whole squared
# If most of the bright part is this much rougher, and varies by this share of the range within a
# patch, then it is the land, and the dark part is water.
_ROUGHER, _VARIED, _LEAST_PATCHES = 4, 0.01, 20
_LARGEST_PIT = 0.3  # of the pixels
_LEAST_DEPTH = 12  # the land spans this many times its noise, and its step between values


def measure_stretch(statistics: Statistics, colour: bool) -> Normalization:
    """`colour` says that the bands are red, green and blue, whose balance is worth keeping."""
    with np.errstate(over="ignore", invalid="ignore"):  # values may be near a float's limit
        ends = [_land(spread) for spread in statistics.spreads]
    noises = [spread.noise for spread in statistics.spreads]
    usual = [
        (land[0], spread.usual[1]) for land, spread in zip(ends, statistics.spreads, strict=True)
    ]
    # A cloud is bright in every band; what is bright in some only is a colour.
    clouded = all(land[1] != whole[1] for land, whole in zip(ends, usual, strict=True))
    for candidate in ([ends] if clouded else [ends, usual]) if colour else []:
        if shared := shared_range(candidate, noises):
            return shared
    return Normalization(tuple(map(widened, ends, noises)), soft=True)


def shared_range(ends: list[Range], noises: list[float]) -> Normalization | None:
    """Return one range for all bands, unless that would silence one of them."""
    lows, highs = zip(*ends, strict=True)
    own = Normalization(tuple(map(widened, ends, noises)))
    shared = Normalization.of(widened((min(lows), max(highs)), max(noises)), len(ends), soft=True)
    heard = own.widths() >= shared.widths() / _ALIKE
    return shared if heard[np.less(lows, highs)].all() else None


def _land(spread: Spread) -> Range:
    """Return a band's usual values, less a far brighter part that would flatten the rest.

    Clouds over land and nuclei on a dark ground have like histograms. They differ in what lies
    below: land has edges of its own, and the ground has only the rims of the nuclei.
    """
    high = spread.usual[1]
    ranked = np.sort(spread.medians[::5], axis=None)
    ranked = ranked[: np.searchsorted(ranked, np.nan)]
    low = _above_pit(spread, ranked)
    ranked = ranked[np.searchsorted(ranked, low) :] if low > spread.usual[0] else ranked
    ends = (_LAND_SHARES * (len(ranked) - 1)).astype(int) if len(ranked) else []
    depths = {float(ranked[end]) - low for end in ends}
    depths = {depth for depth in depths if 0 < _FLATTENED * _HEADROOM * depth <= high - low}
    if not depths:
        return low, high
    steps = np.diff(ranked)
    step = steps[steps > 0].min(initial=high - low) if spread.noise else 0
    patches = np.sort(spread.medians[::3].T).T
    whole = ~np.isnan(patches[-1] + spread.roughness)
    patches, roughness = patches[:, whole], spread.roughness[whole]
    quarter = len(patches) // 4
    # Quartiles see an edge or a texture, but not the corner of a bright neighbour's halo.
    contrasts = (patches[-1 - quarter] - patches[quarter] - roughness).clip(0)
    before = _clarity(contrasts, high - low)
    best, most = high, 1.0
    for depth in sorted(depths, reverse=True):
        width = _HEADROOM * depth
        top, land = low + width, patches[-1] <= low + width
        if not land.any() or depth < _LEAST_DEPTH * max(noise := np.median(roughness[land]), step):
            break
        if (above := patches[len(patches) // 2] > top).sum() >= _LEAST_PATCHES:
            rough, varied = np.percentile([roughness[above], contrasts[above]], 25, axis=1)
            if rough > _ROUGHER * noise and varied > _VARIED * (high - low):
                break
        gain = (_clarity(contrasts, width) - before)[land].sum()
        gain -= _CLOUD_COST * (width / (high - low)) ** 2 * before[~land].sum()
        gain -= _RIM_COST * ((patches > top) & (patches <= top + width)).any(axis=0).sum()
        if gain > most:
            best, most = tidied_top(low, top), 1.1 * gain
    return low, best


def _above_pit(spread: Spread, ranked: np.ndarray) -> float:
    """Return the lowest usual value, less a small part far below the rest, such as dead pixels."""
    low, high = spread.usual
    steps = np.diff(ranked[: int(_LARGEST_PIT * len(ranked))], prepend=low)
    if not len(steps):
        return low
    brink = float(ranked[steps.argmax()])
    if steps.max() < _FLATTENED * (high - brink) or high - brink <= _LEAST_DEPTH * spread.noise:
        return low
    # A plain or shaded ground under dark objects has no edges of its own.
    patches = spread.medians[:, spread.medians.min(axis=0) >= brink]
    edged = np.ptp(patches, axis=0) > (high - brink) / 3
    return brink if edged.any() else low


def _clarity(contrasts: np.ndarray, width: float) -> np.ndarray:
    """From 0 to 1; squared, so that many faint ripples do not add up to an edge."""
    return np.minimum(contrasts / (_CLEAR * width), 1) ** 2
