"""Bandwidths that the caller gives for each point, for algorithm 3 without selection.

The fast engine shares its work among points with equal bandwidths, and sizes its cells by each
feature's list of scales. So the values are put on a *ladder*, which stands in for that list.
"""

import math

import numpy as np

from msseg.limits import MAX_BANDWIDTHS
from msseg.method.engine import Bandwidths
from msseg.runtime.indexing import factorize, number_pairs

_MAX_RUNGS = MAX_BANDWIDTHS - 2  # as many as selection can choose among
_MIN_END_STEP = 1e-3  # of the rung beside it


def on_ladders(values: np.ndarray, accuracy: str) -> tuple[np.ndarray, list[list[float]]]:
    """Return bandwidths as they will be used, and a ladder for each feature on their last axis.

    A feature with more distinct values than a ladder has rungs is rounded, in equal ratios, unless
    the accuracy is exact. NaN stays.
    """
    used = values.copy()
    ladders = []
    for column in np.moveaxis(used, -1, 0):
        rungs = _distinct(column)
        if len(rungs) > _MAX_RUNGS:
            low = float(rungs[0])
            step = math.log(float(rungs[-1]) / low) / (_MAX_RUNGS - 1)
            rounded = low * np.exp(step * np.rint(np.log(column / low) / step))
            rungs = _distinct(rounded)
            if accuracy != "exact":
                column[:] = rounded
        ladders.append(_with_ends(rungs))
    return used, ladders


def grouped(values: np.ndarray) -> Bandwidths:
    """Return (points, features) bandwidths with each distinct row stored once."""
    groups = np.zeros(len(values), np.int32)
    for column in values.T:
        groups, firsts = number_pairs(groups, factorize(column.astype(float).view(np.int64))[0])
    return Bandwidths(values[firsts].astype(float), groups)


def _distinct(values: np.ndarray) -> np.ndarray:
    return np.unique(values[~np.isnan(values)])


def _with_ends(rungs: np.ndarray) -> list[float]:
    """Add a step at either end, since the first and the last scale of a list are never chosen.

    A result's own bandwidths thus give back the even list that they were selected from.
    """
    ladder = sorted({float(f"{rung:.6g}") for rung in rungs})
    if len(ladder) == 1:
        return ladder
    low, high, step = ladder[0], ladder[-1], np.diff(ladder).min()
    below = low - np.clip(step, _MIN_END_STEP * low, low / 2)
    above = high + max(step, _MIN_END_STEP * high)
    return [float(f"{below:.6g}"), *ladder, float(f"{above:.6g}")]
