"""Map an image's values, in whatever unit, to levels of 0–255 and back."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.image.windows import row_blocks
from msseg.runtime.jit import compiled

# Finer than a 16-bit step (1/257 of a level), far coarser than float32 rounding.
_STEPS_PER_LEVEL = 1024
_SHOULDER = 48.0  # levels gained each time that the excess over a soft range grows e-fold
_MAX_EXCESS = 1e6  # ranges beyond its end at which a soft norm stops after all
_MAX_LEVEL = 1e30  # levels; a float32 holds this
_MAX_TABULATED_BANDS = 8  # bands of 16 bits; more tables would not stay in cache

Range = tuple[float, float]


class Normalization(NamedTuple):
    """For each band, the values that map to levels 0 and 255.

    What lies outside is clipped or, if `soft`, compressed logarithmically: a cloud then stays
    apart from the land without taking the land's levels.
    """

    ranges: tuple[Range, ...]
    soft: bool = False

    @classmethod
    def of(cls, setting: Sequence, bands: int, soft: bool = False) -> "Normalization":
        """Make one of a single pair for all bands, or of a pair a band."""
        pairs = np.broadcast_to(np.array(setting, float), (bands, 2))
        return cls(tuple(map(tuple, pairs.tolist())), soft)

    def setting(self) -> list:
        """Return the shortest argument of `of` that gives these ranges."""
        pairs = [list(pair) for pair in self.ranges]
        return pairs[0] if len(set(self.ranges)) == 1 else pairs

    def widths(self) -> np.ndarray:
        """Return half of each range's length; the whole might not fit in a float."""
        lows, highs = np.array(self.ranges).T / 2
        return highs - lows

    def levels(self, samples: np.ndarray) -> np.ndarray:
        """Return (…, bands) samples as new C-contiguous float32 levels."""
        if samples.dtype == np.uint8 and set(self.ranges) == {(0, 255)}:
            return samples.astype(np.float32, order="C")
        levels = np.empty(samples.shape, np.float32)
        tabulated = samples.dtype == np.uint8 or (
            samples.dtype == np.uint16 and len(self.ranges) <= _MAX_TABULATED_BANDS
        )
        for rows in row_blocks(samples):
            if tabulated:
                block = samples[rows].astype(np.uint16, order="C").reshape(-1, len(self.ranges))
                table = _level_table(self, 256**samples.itemsize)
                _look_up(block, table, levels[rows].reshape(block.shape))
            else:
                levels[rows] = _rounded(self.exact_levels(samples[rows]))
        return levels

    def exact_levels(self, values: np.ndarray, clip: bool = True) -> np.ndarray:
        """Return float64 levels, which without `clip` go on past the ends of a hard norm."""
        with np.errstate(all="ignore"):  # masked pixels may hold anything
            shares = values.astype(np.float64) / 2
            shares -= np.array(self.ranges)[:, 0] / 2
            shares /= self.widths()
            if not self.soft:
                return 255 * (shares.clip(0, 1) if clip else shares)
            levels = 255 * shares.clip(0, 1)
            outside = (shares < 0) | (shares > 1)
            excess = 255 * shares[outside].clip(-_MAX_EXCESS, _MAX_EXCESS) - levels[outside]
            levels[outside] += np.copysign(_SHOULDER * np.log1p(abs(excess) / _SHOULDER), excess)
            return levels

    def converted(self, levels: np.ndarray, other: "Normalization") -> np.ndarray:
        """Return (n, bands) levels of another norm as levels of this one, unclipped."""
        if other == self:
            return levels
        gaps = np.array(other.ranges)[:, 0] / 2 - np.array(self.ranges)[:, 0] / 2
        with np.errstate(over="ignore"):
            line = np.nan_to_num([other.widths() / self.widths(), gaps / self.widths() * 255])
        converted = np.empty(levels.shape, levels.dtype)
        _convert(levels, line, other.soft, self.soft, converted)
        return converted


def _rounded(levels: np.ndarray) -> np.ndarray:
    """Round levels, so that 8-bit v, 16-bit 257 v and float v / 255 give the very same ones."""
    with np.errstate(invalid="ignore"):
        return np.rint(levels * _STEPS_PER_LEVEL) / _STEPS_PER_LEVEL + 0.0  # no -0.0


@functools.lru_cache(8)
def _level_table(norm: Normalization, count: int) -> np.ndarray:
    """Return the (count, bands) levels of all the values of an integer type."""
    values = np.arange(count)[:, None].repeat(len(norm.ranges), axis=1)
    return _rounded(norm.exact_levels(values)).astype(np.float32)


@compiled
def _look_up(samples: np.ndarray, table: np.ndarray, levels: np.ndarray) -> None:
    for k in range(table.shape[1]):
        for i in range(len(samples)):
            levels[i, k] = table[samples[i, k], k]


@compiled
def _convert(
    levels: np.ndarray, line: np.ndarray, from_soft: bool, to_soft: bool, converted: np.ndarray
) -> None:
    """Convert levels between two norms. `line` has each band's gain and offset, were both hard."""
    for i in range(len(levels)):
        for k in range(levels.shape[1]):
            level = np.float64(levels[i, k])
            if from_soft and abs(level - 127.5) > 127.5:
                end = 255.0 * (level > 0)
                level = end + np.copysign(_SHOULDER * np.expm1(abs(level - end) / _SHOULDER), level)
            level = level * line[0, k] + line[1, k]
            if to_soft and abs(level - 127.5) > 127.5:
                end = 255.0 * (level > 0)
                excess = min(abs(level), 255 * _MAX_EXCESS) - end
                level = end + np.copysign(_SHOULDER * np.log1p(excess / _SHOULDER), level)
            converted[i, k] = np.copysign(_MAX_LEVEL, level) if abs(level) > _MAX_LEVEL else level
