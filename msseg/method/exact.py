"""Algorithms 1 to 3 and the density estimate, to the letter: float64 sums over all the points."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths, Partition
from msseg.method.fast.tree import to_blocks
from msseg.method.linking import link_modes
from msseg.runtime import LANES, lanes
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.threads import Threads, spans

_STOP_STEP = 1e-5  # in the seed's bandwidths: a shorter step ends a climb
_MAX_STEPS = 10_000
_SECONDS_PER_PAIR = 7e-8  # for a seed and a point, over a whole climb on one core, on photographs
# Compiled code does not see Ctrl-C, so a task covers only this many pairs of a place and a point.
_CLIMB_PAIRS_PER_TASK = 200_000
_DENSITY_PAIRS_PER_TASK = 2_000_000
_HALF_LOG2E = 0.5 / math.log(2)  # exp(−D²/2) = 2 ** −(this × D²)


class _Kernels(NamedTuple):
    """The points' kernels, in blocks of `LANES`. Kernels without mass fill up the last block."""

    centres: np.ndarray  # (blocks, features, LANES)
    heights: np.ndarray  # (blocks, 1, LANES)
    bandwidths: np.ndarray  # (blocks, features, LANES); none for the balloon estimator


class ExactEngine:
    """An `Engine` in which every point climbs. Its time grows with the square of their number."""

    def __init__(
        self, points: np.ndarray, masses: np.ndarray, kernel: str, threads: Threads
    ) -> None:
        self.site_count = len(points)
        self.site_of_point = np.arange(len(points), dtype=np.int32)
        self._points = np.array(points, np.float64, order="C")
        self._masses = masses
        self._kernel = kernel
        self._threads = threads

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        """Partition the points by algorithm 3, which is algorithm 2 if all share one bandwidth."""
        per_point = bandwidths.table[bandwidths.groups]
        # 1. Every point climbs to its mode.
        modes = climb(self._points, self._masses, per_point, estimator, self._kernel, self._threads)
        # 2. Close modes form a cluster.
        clusters = link_modes(modes, per_point)
        # 3. Point i has mode i, and so is in that mode's cluster.
        return Partition(modes, clusters, np.arange(len(modes), dtype=np.int32))

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        return (self.partition(Bandwidths(table, groups), estimator) for table in tables)

    def followed_sites(self, labels: np.ndarray) -> np.ndarray:
        return self.site_of_point


def climb(
    points: np.ndarray,
    masses: np.ndarray,
    bandwidths: np.ndarray,
    estimator: str,
    kernel: str,
    threads: Threads,
    max_steps: int = _MAX_STEPS,
) -> np.ndarray:
    """Return the mode that mean shift reaches from each point: algorithm 1.

    `bandwidths` has a row for each point.
    """
    own_bandwidths = bandwidths[:0]
    if estimator == "sample-point":  # heights are relative to the tallest, so that none overflows
        log_volumes = np.log(bandwidths).sum(axis=1)
        masses = masses * np.exp(log_volumes.min() - log_volumes)
        own_bandwidths = bandwidths
    kernels = _Kernels(
        to_blocks(points, padding=points[-1, :, None], dtype=np.float64),
        to_blocks(masses[:, None], padding=0, dtype=np.float64),
        to_blocks(own_bandwidths, padding=1, dtype=np.float64),
    )
    positions = points.copy()

    def climb_from(seeds: slice) -> None:
        scratch = np.empty((len(kernels.centres), LANES)), np.empty(points.shape[1])
        _climb(
            kernels, kernel == "gaussian", max_steps, bandwidths[seeds], positions[seeds], *scratch
        )

    threads.map(climb_from, spans(len(points), 1 + _CLIMB_PAIRS_PER_TASK // len(points)))
    return positions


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
    kernels: _Kernels,
    gaussian: bool,
    max_steps: int,
    bandwidths: np.ndarray,
    positions: np.ndarray,
    weights: np.ndarray,
    inverses: np.ndarray,
) -> None:
    """Move each position to the weighted mean of the points, again and again until it stops."""
    blocks, features, _ = kernels.centres.shape
    for seed in range(len(positions)):
        position, own = positions[seed], bandwidths[seed]
        for k in range(features):
            inverses[k] = 1 / own[k]
        for _ in range(max_steps):
            total = _weigh(kernels, gaussian, position, own, inverses, weights)
            if total == 0:
                break
            length2 = 0.0
            for k in range(features):
                pulls = lanes.double_splat(0)
                for block in range(blocks):
                    offsets = lanes.load(kernels.centres, block * features + k) - position[k]
                    pulls = pulls + lanes.load(weights, block) * offsets
                shift = lanes.total(pulls) / total
                position[k] += shift
                length2 += (shift / own[k]) ** 2
            if length2 < _STOP_STEP**2:
                break


@inlined
def _weigh(
    kernels: _Kernels,
    gaussian: bool,
    position: np.ndarray,
    own: np.ndarray,
    inverses: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Fill in the points' `weights` at a position, and return their sum."""
    blocks, features, _ = kernels.centres.shape
    for block in range(blocks):
        distances2 = lanes.double_splat(0)
        for k in range(features):
            offsets = lanes.load(kernels.centres, block * features + k) - position[k]
            if len(kernels.bandwidths):
                offsets = offsets / lanes.load(kernels.bandwidths, block * features + k)
            elif gaussian:  # quicker than dividing, but it could round a point off a hard edge
                offsets = offsets * inverses[k]
            else:
                offsets = offsets / own[k]
            distances2 = distances2 + offsets * offsets
        lanes.store(weights, block, distances2)
    totals = lanes.double_splat(0)
    for block in range(blocks):
        if gaussian:
            profiles = lanes.double_exp2(lanes.load(weights, block) * -_HALF_LOG2E)
        else:
            profiles = lanes.one_if_at_most(lanes.load(weights, block), 1)
        lanes.store(weights, block, profiles * lanes.load(kernels.heights, block))
        totals = totals + lanes.load(weights, block)
    return lanes.total(totals)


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
