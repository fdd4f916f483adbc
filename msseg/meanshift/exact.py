"""The literal algorithm: every point climbs over all the points, in float64."""

from collections.abc import Iterable

import numpy as np

from msseg.meanshift.engine import Bandwidths, Partition
from msseg.meanshift.linking import link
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
