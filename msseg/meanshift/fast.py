"""The fast engine: climbs from pooled points over pooled points, then settles the borders."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msseg.meanshift.accuracy import ACCURACIES, Grain, Pace
from msseg.meanshift.borders import Borders, Lattice
from msseg.meanshift.climbing import climb
from msseg.meanshift.engine import Bandwidths, Partition
from msseg.meanshift.grids import FEW, Grids
from msseg.meanshift.landscapes import Landscape, Landscapes
from msseg.meanshift.linking import link
from msseg.meanshift.pull import Variant
from msseg.meanshift.sweeping import Ends, sweep
from msseg.meanshift.tree import compact_order
from msseg.meanshift.voting import Voting
from msseg.runtime.indexing import number_pairs
from msseg.runtime.threads import Threads, spans

# From the climbs of a round to those of one task. Paths merge within a task only, so small tasks
# repeat work; large ones leave threads idle.
_ROUND_SIZES, _TASK_SIZES = (1024, 16_384, 196_608, 786_432), (1024, 8192, 8192, 16_384)
_VOTE_WIDTH = 0.9  # of a site's cell: wide enough to round the cells' corners off
_MAX_BORDER_ROUNDS = 12  # each can move a border by one lattice step


class _Sites(NamedTuple):
    centres: np.ndarray
    of_points: np.ndarray
    voting: Callable[[], Voting]  # prepared on the side while selection runs


class FastEngine:
    """An `Engine` whose cost follows the occupied feature space.

    The `masses` have a mean of 1, and `smallest` is each feature's smallest bandwidth.
    """

    def __init__(
        self,
        points: np.ndarray,
        masses: np.ndarray,
        smallest: np.ndarray,
        kernel: str,
        accuracy: str,
        threads: Threads,
        lattice: Lattice | None = None,
    ) -> None:
        self._points = np.ascontiguousarray(points, np.float32)
        self._grids = Grids(
            self._points, masses, smallest, lattice.steps if lattice else np.empty(0)
        )
        self._smallest = smallest
        self._gaussian = kernel == "gaussian"
        self._accuracy = ACCURACIES[kernel][accuracy]
        if len(points) <= FEW:
            self._accuracy = self._accuracy.for_few()
        self._threads = threads
        self._lattice = lattice
        self._landscapes = Landscapes(self._grids, self._accuracy, self._gaussian, threads)

    @property
    def site_of(self) -> np.ndarray:
        return self._sites.of_points

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        starts, rough, pace = self._sites.centres, self._accuracy.rough, self._accuracy.selection
        leap, linking = self._accuracy.leap, self._accuracy.linking
        if estimator == "balloon":
            landscapes = [self._landscapes.balloon(rough)] * len(tables)
        else:
            landscapes = self._landscapes.sample_point(rough, tables, groups[self.site_of])

        def climb_at(starts: np.ndarray, groups: np.ndarray, scales: list[int]) -> Iterator[Ends]:
            chosen = [landscapes[scale] for scale in scales]
            return self._climb(chosen, estimator, pace, starts, tables[scales], groups)

        climbs = sweep(climb_at, starts, groups, tables, leap)
        return (
            _cluster(modes, ends, Bandwidths(linking * table, groups))
            for table, (modes, ends) in zip(tables, climbs, strict=True)
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        return self._sites.voting().spread(values, self._threads)

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        table, groups = bandwidths
        accuracy, points = self._accuracy, self._points
        # Without a lattice no border can be settled afterwards, so the starts must be closer.
        grain = accuracy.starts if self._lattice else Grain(accuracy.starts.side / 2)
        starts, start_groups, start_of = self._grids.starts(grain, groups, self._threads)
        if estimator == "balloon":
            landscapes = [self._landscapes.balloon(accuracy.last_rough)]
        else:
            landscapes = self._landscapes.sample_point(accuracy.last_rough, table[None], groups)

        def climb_from(
            starts: np.ndarray, groups: np.ndarray, pace: Pace
        ) -> tuple[np.ndarray, ...]:
            return next(self._climb(landscapes, estimator, pace, starts, table[None], groups))

        modes, ends = climb_from(starts, start_groups, accuracy.last)
        ends = ends[start_of]
        if self._lattice:
            borders = Borders(points, bandwidths, self._lattice)
            disputed = np.arange(len(points), dtype=np.int32)
            for _ in range(_MAX_BORDER_ROUNDS):
                disputed = borders.disputed(disputed, modes, ends)
                if not len(disputed):
                    break
                more, reached = climb_from(points[disputed], groups[disputed], accuracy.border)
                ends[disputed] = reached + len(modes)
                modes = np.concatenate([modes, more])
        return _cluster(modes, ends, bandwidths)

    @functools.cached_property
    def _sites(self) -> _Sites:
        sites = self._grids.sites(self._accuracy.sites)
        width = _VOTE_WIDTH * self._grids.side(self._accuracy.sites)
        voting = functools.partial(Voting, self._points, sites.places, sites.cells.centres, width)
        return _Sites(sites.cells.centres, sites.places, self._threads.start(voting))

    def _climb(
        self,
        landscapes: Sequence[Landscape],
        estimator: str,
        pace: Pace,
        starts: np.ndarray,
        tables: np.ndarray,
        groups: np.ndarray,
    ) -> Iterator[Ends]:
        """Begin to find the modes, and each start's mode, under each table with its landscape."""
        variant = Variant(starts.shape[1], self._gaussian, estimator == "sample-point")
        if variant.sample_point:  # such a climb does not depend on its start's bandwidths
            tables, groups = tables.min(axis=1, keepdims=True), np.zeros_like(groups)
        size = 1 + int(np.interp(len(starts) * len(tables), _ROUND_SIZES, _TASK_SIZES))
        runs = spans(len(starts), size)
        order = compact_order(starts, self._smallest, 1 + runs[0].stop // 2)
        starts, groups = starts[order], groups[order]

        def task(which: tuple[int, slice]) -> tuple[np.ndarray, np.ndarray]:
            scale, run = which
            bandwidths = Bandwidths(tables[scale], groups[run])
            return climb(landscapes[scale], variant, pace, starts[run], bandwidths)

        done = iter(self._threads.each(task, itertools.product(range(len(tables)), runs)))

        def gathered(_: np.ndarray) -> Ends:
            modes, ends, count = [], np.empty_like(order), 0
            for run, (more, reached) in zip(runs, done, strict=False):
                ends[order[run]] = reached + count
                modes.append(more)
                count += len(more)
            return np.concatenate(modes), ends

        return map(gathered, tables)


def _cluster(modes: np.ndarray, ends: np.ndarray, bandwidths: Bandwidths) -> Partition:
    """Link the modes that were reached, each with the bandwidths of the points that reached it."""
    renumbered, firsts = number_pairs(ends, bandwidths.groups)
    modes = modes[ends[firsts]]
    return Partition(modes, link(modes, bandwidths.table[bandwidths.groups[firsts]]), renumbered)
