"""The range of a picture: which values given bandwidths take for levels 0 and 255.

It is the full scale of the samples' likely bit depth while that is sound, so that one bandwidth
means the same on all of a camera's pictures. Otherwise each band gets its own.
"""

import numpy as np

from msseg.picture.normalization import Normalization, Range
from msseg.picture.statistics import Statistics, extremes_of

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
