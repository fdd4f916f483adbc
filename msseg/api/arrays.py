"""Check the arrays that `cluster` and `density` are given."""

from typing import Any

import numpy as np

from msseg.errors import InputError, OptionError


def as_points(values: Any, name: str, allow_empty: bool = False) -> np.ndarray:
    """Return a new finite float64 (n, d) array. One axis means one feature."""
    try:
        points = np.asarray(values)
        if points.dtype.kind not in "buifO" or np.any(getattr(values, "_mask", False)):
            raise TypeError
        points = np.array(points, np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, none of them masked") from None
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not points.shape[1] or not (len(points) or allow_empty):
        raise InputError(f"{name} has shape {points.shape}; one row a point is needed")
    if len(bad := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise InputError(f"{name} holds NaN or infinity in row {bad[0]}; drop such rows")
    return points


def as_positive(values: Any, name: str) -> np.ndarray:
    try:
        numbers = np.array(values, np.float64)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not (numbers.size and np.isfinite(numbers).all() and (numbers > 0).all()):
        raise OptionError(f"{name} must be positive numbers, such as 0.5")
    return numbers
