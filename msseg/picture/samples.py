"""A picture in memory: its samples, which pixels count, and how samples map to levels."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.limits import check_limits
from msseg.picture.georeference import Georeference

# Finer than a 16-bit step (1/257 of a level), far coarser than float32 rounding.
_STEPS_PER_LEVEL = 1024
# The share of 0–1 or 0–255 by which floats may overshoot and still be taken to fit.
_ROUNDING_SLACK = 1e-3
_INTEGER_BITS = (8, 10, 12, 14, 16)
_BLOCK_SAMPLES = 1 << 18
_FEW_BANDS = 4  # an array of so few rows and more bands was probably meant bands first
_NARROW = 0.02  # values that fill less of their range get a notice


@dataclass(frozen=True)
class Picture:
    """An upright picture without alpha.

    `samples` is (H, W, C) in the input's own type and units, and may share memory with the
    caller's array. `value_range` holds the values that map to levels 0 and 255. `mask` is
    (H, W) and True where a pixel is used, or None when all are; the samples of other pixels
    can be anything, NaN included. `notices` are lines for the user, without the file's name.
    """

    samples: np.ndarray
    value_range: tuple[float, float]
    mask: np.ndarray | None = None
    georeference: Georeference | None = None
    notices: tuple[str, ...] = ()

    def levels(self, window: tuple[Any, ...] = np.s_[:, :]) -> np.ndarray:
        """Return a window as new C-contiguous float32 (h, w, C) in 0–255, with 0 where masked."""
        samples = self.samples[window]
        if samples.dtype == np.uint8 and self.value_range == (0, 255):
            levels = samples.astype(np.float32, order="C")
        else:
            levels = np.empty(samples.shape, np.float32)
            for rows in row_blocks(samples):
                levels[rows] = _to_levels(samples[rows], *self.value_range)
        if self.mask is not None:
            np.copyto(levels, 0, where=~self.mask[window][..., None])
        return levels


def picture_from_array(
    array: Any, *, mask: Any = None, value_range: tuple[float, float] | None = None
) -> Picture:
    """Make a Picture of an (H, W) or (H, W, C) array of real numbers, which is left unchanged.

    A pixel is left out where `mask` is zero, and where any of its bands is NaN or is masked
    in a NumPy masked array. Raises InputError for an array that cannot be segmented.
    """
    samples = as_bands(array)
    samples = np.ascontiguousarray(samples, samples.dtype.newbyteorder("="))
    used = both(
        present_pixels(array, samples), None if mask is None else as_mask(mask, samples.shape)
    )
    if used is not None and not used.any():
        raise InputError("has no pixel to segment: all are transparent, no-data or masked")
    if used is not None and used.all():
        used = None
    # Also with a range given, since this is what finds infinities.
    default = _default_range(samples, used)
    chosen = default if value_range is None else _checked_range(value_range)
    return Picture(samples, chosen, used, notices=tuple(_doubts(samples, used, chosen)))


def as_bands(array: Any) -> np.ndarray:
    """Return an (H, W, C) view of an array, or raise InputError if it cannot be a picture."""
    try:
        samples = np.asarray(array)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"this {type(array).__name__} is not an array of numbers") from error
    if samples.dtype.kind not in "buif":
        raise InputError(f"holds {samples.dtype} values; real numbers are needed")
    if samples.ndim not in (2, 3):
        raise InputError(
            f"has shape {samples.shape}; (height, width) or (height, width, bands) is needed"
        )
    samples = np.atleast_3d(samples)
    check_limits(*samples.shape)
    return samples


def as_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return where an array is non-zero in some band, having checked that it fits `shape`."""
    try:
        values = as_bands(mask)
    except InputError as error:
        raise InputError(f"the mask: {error}") from error
    if values.shape[:2] != shape[:2]:
        raise InputError(
            f"the mask is {values.shape[1]} x {values.shape[0]} pixels and the picture "
            f"{shape[1]} x {shape[0]}; they must be the same size"
        )
    nonzero = np.asarray(values.any(axis=2))
    present = present_pixels(mask, values)
    return nonzero if present is None else nonzero & present


def both(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Intersect two masks, where None stands for every pixel."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


def row_blocks(samples: np.ndarray) -> Iterator[slice]:
    """Cut an array into runs of rows small enough for their temporaries to stay in cache."""
    step = max(1, _BLOCK_SAMPLES // max(1, math.prod(samples.shape[1:])))
    for top in range(0, len(samples), step):
        yield slice(top, min(top + step, len(samples)))


def present_pixels(array: Any, samples: np.ndarray) -> np.ndarray | None:
    """Return where no band is NaN or masked; `samples` is `array` as bands."""
    # By attribute, because importing numpy.ma for an isinstance check slows every start.
    hidden = getattr(array, "_mask", None) if isinstance(array, np.ndarray) else None
    present = None
    if hidden is not None and hidden.ndim:
        present = ~np.asarray(hidden.reshape(samples.shape).any(axis=2))
    if samples.dtype.kind == "f" and np.isnan(samples.min()):
        present = both(present, ~np.asarray(np.isnan(samples).any(axis=2)))
    return present


def _doubts(
    samples: np.ndarray, used: np.ndarray | None, value_range: tuple[float, float]
) -> Iterator[str]:
    """Yield notices for what is allowed, but seldom meant."""
    height, width, bands = samples.shape
    if height <= _FEW_BANDS < bands and width > height:
        yield f"is read as {width} x {height} pixels of {bands} bands; bands go on the last axis"
    if samples.dtype == np.uint8 and value_range == (0, 255):
        return
    (low, high), (bottom, top) = _extremes(samples, used), value_range
    if low < high and min(high, top) - max(low, bottom) < _NARROW * (top - bottom):
        yield (
            f"its values, {low:g} to {high:g}, fill almost none of the range {bottom:g}:{top:g};"
            " choose another with --range"
        )


def _default_range(samples: np.ndarray, used: np.ndarray | None) -> tuple[float, float]:
    if samples.dtype == np.uint8:
        return 0.0, 255.0
    if samples.dtype == bool:
        return 0.0, 1.0
    low, high = _extremes(samples, used)
    if math.isinf(low) or math.isinf(high):
        raise InputError("holds infinite values; mask them or replace them with NaN")
    if samples.dtype.kind == "f":
        tops, slack = [1.0, 255.0], _ROUNDING_SLACK
    else:
        tops, slack = [2.0**bits - 1 for bits in _INTEGER_BITS], 0.0
    for top in tops:
        if low >= -slack * top and high <= top + slack * top:
            return 0.0, top
    # A constant picture has no range of its own, so it is measured from zero.
    return (low, high) if low < high else (min(low, 0.0), max(high, 0.0))


def _extremes(samples: np.ndarray, used: np.ndarray | None) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for rows in row_blocks(samples):
        block = samples[rows] if used is None else samples[rows][used[rows]]
        if block.size:
            low, high = min(low, float(block.min())), max(high, float(block.max()))
    return low, high


def _checked_range(value_range: Any) -> tuple[float, float]:
    try:
        low, high = np.asarray(value_range, float).tolist()
        if -math.inf < low < high < math.inf:
            return low, high
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError("the range must be two finite numbers, the lower one first")


def _to_levels(samples: np.ndarray, low: float, high: float) -> np.ndarray:
    # Halving keeps the span finite when the range is most of float64's.
    shrink = 0.5 if math.isinf(high - low) else 1.0
    with np.errstate(all="ignore"):  # masked pixels may hold anything
        values = samples.astype(np.float64)
        np.clip(values, low, high, out=values)
        values *= shrink
        values -= low * shrink
        values /= high * shrink - low * shrink
        values *= 255 * _STEPS_PER_LEVEL
        np.rint(values, out=values)
        values /= _STEPS_PER_LEVEL
        values += 0.0  # turns -0.0 into 0.0
    return values
