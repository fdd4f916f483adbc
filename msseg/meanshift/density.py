"""Kernel density estimates, summed over all the points."""

import math

import numpy as np

from msseg.runtime.jit import compiled
from msseg.runtime.threads import Threads, spans

_PAIRS_PER_CALL = 2_000_000  # keeps each call short, so that Ctrl-C is seen


def estimate_density(
    points: np.ndarray,
    places: np.ndarray,
    widths: np.ndarray,
    estimator: str,
    kernel: str,
    threads: Threads,
) -> np.ndarray:
    """`widths` has one row (fixed), a row a place (balloon), or a row a point (sample-point)."""
    features, gaussian = points.shape[1], kernel == "gaussian"
    if gaussian:
        log_volume = features / 2 * math.log(2 * math.pi)
    else:
        log_ball = features / 2 * math.log(math.pi) - math.lgamma(features / 2 + 1)
        log_volume = log_ball + math.log(2 / (features + 2))
    log_heights = -np.log(widths).sum(axis=1) - log_volume - math.log(len(points))
    by_place, by_point = estimator == "balloon", estimator == "sample-point"
    densities = np.empty(len(places))

    def fill(run: slice) -> None:
        rows = run if by_place else slice(None)
        shape = (by_place, by_point, gaussian)
        _sum(points, places[run], widths[rows], log_heights[rows], shape, densities[run])

    threads.map(fill, spans(len(places), 1 + _PAIRS_PER_CALL // len(points)))
    return densities


@compiled
def _sum(
    points: np.ndarray,
    places: np.ndarray,
    widths: np.ndarray,
    log_heights: np.ndarray,
    shape: tuple[bool, bool, bool],
    densities: np.ndarray,
) -> None:
    by_place, by_point, gaussian = shape
    for i in range(len(places)):
        total = 0.0
        for j in range(len(points)):
            row = i if by_place else j if by_point else 0
            distance = 0.0
            for k in range(points.shape[1]):
                distance += ((points[j, k] - places[i, k]) / widths[row, k]) ** 2
            if gaussian:
                total += np.exp(log_heights[row] - distance / 2)
            elif distance < 1:
                total += np.exp(log_heights[row]) * (1 - distance)
        densities[i] = total
