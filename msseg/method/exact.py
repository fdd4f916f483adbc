"""Algorithms 1 to 3 and the density estimate, to the letter: float64 sums over all the points."""

import math
from collections.abc import Iterable

import numpy as np

from msseg.method.engine import Bandwidths, Partition
from msseg.method.linking import link_modes
from msseg.runtime.jit import compiled
from msseg.runtime.threads import Threads, spans

_STOP_STEP = 1e-5  # in the seed's bandwidths: a shorter step ends a climb
_MAX_STEPS = 10_000
_SECONDS_PER_PAIR = 8e-7  # for a seed and a point, over a whole climb on one core, on photographs
# Compiled code does not see Ctrl-C, so a task covers only this many pairs of a place and a point.
_CLIMB_PAIRS_PER_TASK = 100_000
_DENSITY_PAIRS_PER_TASK = 2_000_000


class ExactEngine:
    """An `Engine` in which every point climbs. Its time grows with the square of their number."""

    def __init__(
        self, points: np.ndarray, masses: np.ndarray, kernel: str, threads: Threads
    ) -> None:
        self.site_of_point = np.arange(len(points), dtype=np.int32)
        self._points = np.array(points, np.float64, order="C")
        self._masses = masses
        self._kernel = kernel
        self._threads = threads

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        """Partition the points by algorithm 3, which is algorithm 2 if all share one bandwidth."""
        per_point = bandwidths.table[bandwidths.groups]
        modes = np.empty_like(self._points)

        def climb_from(seeds: slice) -> None:
            for i in range(seeds.start, seeds.stop):
                modes[i] = climb(self._points, self._masses, per_point, i, estimator, self._kernel)

        # 1. Every point climbs to its mode.
        self._threads.map(climb_from, spans(len(modes), 1 + _CLIMB_PAIRS_PER_TASK // len(modes)))
        # 2. Close modes form a cluster.
        clusters = link_modes(modes, per_point)
        # 3. Point i has mode i, and so is in that mode's cluster.
        return Partition(modes, clusters, np.arange(len(modes), dtype=np.int32))

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        return (self.partition(Bandwidths(table, groups), estimator) for table in tables)

    def sites_to_points(self, labels: np.ndarray) -> np.ndarray:
        return labels


def climb(
    points: np.ndarray,
    masses: np.ndarray,
    bandwidths: np.ndarray,
    seed: int,
    estimator: str,
    kernel: str,
    max_steps: int = _MAX_STEPS,
) -> np.ndarray:
    """Return the mode that mean shift reaches from `points[seed]`: algorithm 1.

    `bandwidths` has a row for each point.
    """
    position = points[seed].copy()
    shift = np.empty_like(position)
    sample_point = estimator == "sample-point"
    gaussian = kernel == "gaussian"
    _climb(points, masses, bandwidths, seed, sample_point, gaussian, max_steps, position, shift)
    return position


def estimate_density(
    points: np.ndarray,
    places: np.ndarray,
    bandwidths: np.ndarray,
    estimator: str,
    kernel: str,
    threads: Threads,
) -> np.ndarray:
    """Return the normalised kernel density of the points at each place.

    `bandwidths` has one row (fixed), a row a place (balloon), or a row a point (sample-point).
    """
    features = points.shape[1]
    gaussian = kernel == "gaussian"
    if gaussian:
        log_integral = features / 2 * math.log(2 * math.pi)
    else:
        log_unit_ball = features / 2 * math.log(math.pi) - math.lgamma(features / 2 + 1)
        log_integral = log_unit_ball + math.log(2 / (features + 2))
    log_heights = -np.log(bandwidths).sum(axis=1) - log_integral - math.log(len(points))
    balloon = estimator == "balloon"
    flags = (balloon, estimator == "sample-point", gaussian)
    densities = np.empty(len(places))

    def estimate(run: slice) -> None:
        rows = run if balloon else slice(None)
        _sum_kernels(
            points, places[run], bandwidths[rows], log_heights[rows], *flags, densities[run]
        )

    threads.map(estimate, spans(len(places), 1 + _DENSITY_PAIRS_PER_TASK // len(points)))
    return densities


def expected_seconds(points: int, partitions: int, cores: int) -> float:
    """Estimate how long the exact engine takes for this many points and partitions."""
    return _SECONDS_PER_PAIR * points**2 * partitions / cores


@compiled
def _climb(
    points: np.ndarray,
    masses: np.ndarray,
    bandwidths: np.ndarray,
    seed: int,
    sample_point: bool,
    gaussian: bool,
    max_steps: int,
    position: np.ndarray,
    shift: np.ndarray,
) -> None:
    """Move `position` to the weighted mean of the points until it stops. `shift` is scratch."""
    count, features = points.shape
    for _ in range(max_steps):
        total = 0.0
        for k in range(features):
            shift[k] = 0.0
        for j in range(count):
            row = j if sample_point else seed
            distance2 = 0.0
            volume = 1.0  # of the kernel, relative to the seed's so that it cannot overflow
            for k in range(features):
                distance2 += ((points[j, k] - position[k]) / bandwidths[row, k]) ** 2
                volume *= bandwidths[row, k] / bandwidths[seed, k]
            profile = np.exp(-distance2 / 2) if gaussian else np.float64(distance2 <= 1)
            weight = profile / volume * masses[j]
            total += weight
            for k in range(features):
                shift[k] += weight * (points[j, k] - position[k])
        if total == 0:
            return
        length2 = 0.0
        for k in range(features):
            position[k] += shift[k] / total
            length2 += (shift[k] / total / bandwidths[seed, k]) ** 2
        if length2 < _STOP_STEP**2:
            return


@compiled
def _sum_kernels(
    points: np.ndarray,
    places: np.ndarray,
    bandwidths: np.ndarray,
    log_heights: np.ndarray,
    balloon: bool,
    sample_point: bool,
    gaussian: bool,
    densities: np.ndarray,
) -> None:
    for i in range(len(places)):
        total = 0.0
        row = i if balloon else 0
        for j in range(len(points)):
            if sample_point:
                row = j
            distance2 = 0.0
            for k in range(points.shape[1]):
                distance2 += ((points[j, k] - places[i, k]) / bandwidths[row, k]) ** 2
            if gaussian:
                total += np.exp(log_heights[row] - distance2 / 2)
            elif distance2 < 1:
                total += np.exp(log_heights[row]) * (1 - distance2)
        densities[i] = total
