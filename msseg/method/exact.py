"""The literal algorithm: every point climbs over all the points, in float64."""

import math
from collections.abc import Iterable

import numpy as np

from msseg.method.engine import Bandwidths, Partition
from msseg.method.linking import link
from msseg.runtime.jit import compiled
from msseg.runtime.threads import Threads, spans

TOLERANCE = 1e-5  # a step shorter than this many of the start's bandwidths ends a climb
MAX_STEPS = 10_000

_PAIRS_PER_CALL = 100_000  # per step: keeps each call short, so that Ctrl-C is seen
_SECONDS_PER_PAIR = 8e-7  # over a whole climb, on one core, as measured on photographs


def expected_seconds(points: int, partitions: int, jobs: int) -> float:
    return _SECONDS_PER_PAIR * points**2 * partitions / jobs


class ExactEngine:
    """An `Engine` whose sites are the points."""

    def __init__(
        self, points: np.ndarray, masses: np.ndarray, kernel: str, threads: Threads
    ) -> None:
        self.site_of = np.arange(len(points), dtype=np.int32)
        self._points = np.array(points, np.float64, order="C")
        self._masses = masses
        self._gaussian = kernel == "gaussian"
        self._threads = threads

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        return (self.partition(Bandwidths(table, groups), estimator) for table in tables)

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        widths = bandwidths.table[bandwidths.groups]
        modes = self._points.copy()

        def climb_from(starts: slice) -> None:
            for i in range(starts.start, starts.stop):
                modes[i] = climb(self._points, self._masses, widths, i, estimator, self._gaussian)

        self._threads.map(climb_from, spans(len(modes), 1 + _PAIRS_PER_CALL // len(modes)))
        return Partition(modes, link(modes, widths), self.site_of)


def climb(
    points: np.ndarray,
    masses: np.ndarray,
    widths: np.ndarray,
    start: int,
    estimator: str,
    gaussian: bool,
    steps: int = MAX_STEPS,
) -> np.ndarray:
    """Return where point `start` is after at most `steps` steps; `widths` has a row a point."""
    at = points[start].copy()
    _climb(
        points, masses, widths, start, estimator == "sample-point", gaussian, steps, at, at.copy()
    )
    return at


@compiled
def _climb(
    points: np.ndarray,
    masses: np.ndarray,
    widths: np.ndarray,
    start: int,
    sample_point: bool,
    gaussian: bool,
    steps: int,
    at: np.ndarray,
    pull: np.ndarray,
) -> None:
    count, features = points.shape
    for _ in range(steps):
        total = 0.0
        for k in range(features):
            pull[k] = 0.0
        for j in range(count):
            owner = j if sample_point else start
            distance, volume = 0.0, 1.0
            for k in range(features):
                distance += ((points[j, k] - at[k]) / widths[owner, k]) ** 2
                volume *= widths[owner, k] / widths[start, k]  # relative, so it cannot overflow
            weight = (np.exp(-distance / 2) if gaussian else 1.0 * (distance <= 1)) / volume
            weight *= masses[j]
            total += weight
            for k in range(features):
                pull[k] += weight * (points[j, k] - at[k])
        if total == 0:
            return
        length = 0.0
        for k in range(features):
            at[k] += pull[k] / total
            length += (pull[k] / total / widths[start, k]) ** 2
        if length < TOLERANCE**2:
            return


# Kernel density estimates, summed over all the points.

_DENSITY_PAIRS_PER_CALL = 2_000_000  # keeps each call short, so that Ctrl-C is seen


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

    threads.map(fill, spans(len(places), 1 + _DENSITY_PAIRS_PER_CALL // len(points)))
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
