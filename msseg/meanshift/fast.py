"""The fast engine: climbs from pooled points over pooled points, then settles the borders."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from msseg.meanshift.accuracy import ACCURACIES, Grain, Pace
from msseg.meanshift.borders import Borders, Lattice
from msseg.meanshift.cells import Cells, Pooling, as_cells, pool
from msseg.meanshift.climbing import Landscape, climb
from msseg.meanshift.engine import Bandwidths, Partition
from msseg.meanshift.linking import link
from msseg.meanshift.sources import Variant, make_sources
from msseg.meanshift.voting import Voting
from msseg.runtime.indexing import gather, number_pairs
from msseg.runtime.threads import Threads, spans

_CLIMBS_PER_TASK = 4096  # paths merge within a task only, so fewer would repeat more work
_MIN_CELLS = 4096  # pooling into fewer than about this saves no time worth having
_VOTE_WIDTH = 0.9  # of a site's cell: wide enough to round the cells' corners off
_MAX_BORDER_ROUNDS = 12  # each can move a border by one lattice step


class FastEngine:
    """An `Engine` whose cost follows the occupied feature space.

    `smallest` is each feature's smallest bandwidth.
    """

    def __init__(
        self,
        points: np.ndarray,
        smallest: np.ndarray,
        kernel: str,
        accuracy: str,
        threads: Threads,
        lattice: Lattice | None = None,
    ) -> None:
        self._points = as_cells(np.ascontiguousarray(points, np.float32))
        self._smallest = smallest
        self._gaussian = kernel == "gaussian"
        self._accuracy = ACCURACIES[kernel][accuracy]
        self._threads = threads
        self._lattice = lattice
        # Built beside the sites or the starts, which the caller needs first.
        self._balloon_landscape = threads.start(self._build_balloon_landscape)

    @property
    def site_of(self) -> np.ndarray:
        return self._sites.places

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        if estimator == "balloon":
            landscapes = [self._balloon_landscape()] * len(tables)
        else:
            landscapes = self._sample_point_landscapes(tables, groups[self.site_of])
        starts, pace = self._sites.cells.centres, self._accuracy.selection
        climbs = self._climb(landscapes, estimator, pace, starts, tables, groups)
        return (
            _cluster(modes, ends, Bandwidths(table, groups))
            for table, (modes, ends) in zip(tables, climbs, strict=True)
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        return self._voting.spread(values, self._threads)

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        table, groups = bandwidths
        accuracy, points = self._accuracy, self._points.centres
        # Without a lattice no border can be settled afterwards, so the starts must be closer.
        grain = accuracy.starts if self._lattice else Grain(accuracy.starts.side / 2)
        starts = self._pool(self._points, grain, groups)
        if estimator == "balloon":
            landscapes = [self._balloon_landscape()]
        else:
            landscapes = self._sample_point_landscapes(table[None], groups)

        def climb_from(
            starts: np.ndarray, groups: np.ndarray, pace: Pace
        ) -> tuple[np.ndarray, ...]:
            return next(self._climb(landscapes, estimator, pace, starts, table[None], groups))

        modes, ends = climb_from(starts.cells.centres, starts.groups, accuracy.last)
        ends = ends[starts.places]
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
    def _sites(self) -> Pooling:
        return self._pool(self._points, self._accuracy.sites)

    @functools.cached_property
    def _voting(self) -> Voting:
        width = _VOTE_WIDTH * self._side(self._accuracy.sites)
        return Voting(self._points.centres, self.site_of, self._sites.cells.centres, width)

    def _side(self, grain: Grain) -> np.ndarray:
        # Cells that hold unequal numbers of lattice rows, or of finer cells, would ripple a flat
        # density. So each side is a whole multiple of what it pools.
        fine = self._accuracy.fine
        if grain is self._accuracy.rough and grain != fine:
            return self._side(fine) * round(grain.side / fine.side)
        side = grain.side * self._smallest
        if self._lattice:
            steps = self._lattice.steps
            side[: len(steps)] = np.maximum((side[: len(steps)] + 1e-6) // steps, 1) * steps
        return side

    def _pool(self, cells: Cells, grain: Grain, groups: np.ndarray | None = None) -> Pooling:
        sides = [self._side(grain) * 2**doubling for doubling in range(grain.doublings + 1)]
        count = len(self._points.weights)
        least = min(grain.least, count / _MIN_CELLS)
        pooled = pool(cells, sides, least, groups)
        if len(pooled.groups) > max(grain.share * count, 4 * _MIN_CELLS):
            return pool(cells, [*sides, 2 * sides[-1]], least, groups)
        return pooled

    def _pool_sources(self, groups: np.ndarray | None) -> tuple[Pooling, Pooling]:
        fine = self._pool(self._points, self._accuracy.fine, groups)
        if len(self._points.weights) <= _MIN_CELLS:
            return fine, fine
        return self._pool(fine.cells, self._accuracy.rough, fine.groups), fine

    def _build_balloon_landscape(self) -> Landscape:
        levels = self._pool_sources(None)
        return Landscape(
            *(make_sources(each.cells, self._smallest, self._gaussian) for each in levels)
        )

    def _sample_point_landscapes(self, tables: np.ndarray, groups: np.ndarray) -> list[Landscape]:
        levels = self._pool_sources(groups)

        def build(table: np.ndarray) -> Landscape:
            return Landscape(
                *(
                    make_sources(each.cells, self._smallest, self._gaussian, table[each.groups])
                    for each in levels
                )
            )

        return self._threads.map(build, tables)

    def _climb(
        self,
        landscapes: Sequence[Landscape],
        estimator: str,
        pace: Pace,
        starts: np.ndarray,
        tables: np.ndarray,
        groups: np.ndarray,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the modes, and each start's mode, under each table with its landscape."""
        variant = Variant(starts.shape[1], self._gaussian, estimator == "sample-point")
        if variant.sample_point:  # such a climb does not depend on its start's bandwidths
            tables, groups = tables.min(axis=1, keepdims=True), np.zeros_like(groups)
        order = gather(groups, tables.shape[1])[0]
        starts, groups = starts[order], groups[order]
        runs = spans(len(order), _CLIMBS_PER_TASK)

        def task(which: tuple[int, slice]) -> tuple[np.ndarray, np.ndarray]:
            scale, run = which
            bandwidths = Bandwidths(tables[scale], groups[run])
            return climb(landscapes[scale], variant, pace, starts[run], bandwidths)

        done = iter(self._threads.each(task, itertools.product(range(len(tables)), runs)))
        for _ in tables:
            modes, ends, count = [], np.empty_like(order), 0
            for run, (more, reached) in zip(runs, done, strict=False):
                ends[order[run]] = reached + count
                modes.append(more)
                count += len(more)
            yield np.concatenate(modes), ends


def _cluster(modes: np.ndarray, ends: np.ndarray, bandwidths: Bandwidths) -> Partition:
    """Link the modes that were reached, each with the bandwidths of the points that reached it."""
    renumbered, firsts = number_pairs(ends, bandwidths.groups)
    modes = modes[ends[firsts]]
    return Partition(modes, link(modes, bandwidths.table[bandwidths.groups[firsts]]), renumbered)
