"""The fast engine: climbs over a few thousand Gaussians, which stand for all the points."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from msseg.method.engine import Bandwidths, Partition
from msseg.method.fast.accuracy import ACCURACIES, Tolerances
from msseg.method.fast.cells import Cells, Pooling
from msseg.method.fast.climbing import climb
from msseg.method.fast.mixture import Mixture, Variant, index_mixture, moments_of
from msseg.method.fast.tree import compact_order
from msseg.method.fast.voting import Voting
from msseg.method.linking import link
from msseg.runtime.indexing import gather, number_pairs
from msseg.runtime.threads import Threads, spans

# Models and trails are shared within a task only, so smaller tasks repeat more work.
_SITES_PER_TASK, _POINTS_PER_TASK = 6000, 20_000
_VOTE_WIDTH = 0.7  # smallest bandwidths: wide enough to round the cells' corners off
_GOLDEN = (5**0.5 - 1) / 2


class FastEngine:
    """An `Engine` whose cost follows the occupied feature space.

    The `masses` have a mean of 1. `widths` is one row of bandwidths, or three: each feature's
    smallest, the smallest that can be chosen, and the largest. If the points lie on a lattice in
    their first features, as pixels do, `steps` is its spacing.
    """

    def __init__(
        self,
        points: np.ndarray,
        masses: np.ndarray,
        widths: np.ndarray,
        kernel: str,
        accuracy: str,
        threads: Threads,
        steps: Sequence[float] = (),
    ) -> None:
        self._points = np.ascontiguousarray(points, np.float32)
        self._masses = masses.astype(np.float32)
        self._smallest, self._gaussian = widths[0], kernel == "gaussian"
        self._accuracy, self._threads = ACCURACIES[kernel][accuracy], threads
        self._pooling = Pooling(self._points, self._masses, widths, steps, self._accuracy)
        self._cells = self._pooling.mixture(np.zeros(len(points), np.int32))
        # Most jobs need these, and they can be made while the sites are.
        self._balloon_mixture = threads.start(self._index_balloon_mixture)

    @functools.cached_property
    def site_of(self) -> np.ndarray:
        return self._sites.of_points()

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        starts, order = self._starts
        variant = self._variant(estimator)
        mixture = self._mixtures(
            variant, tables, groups[self.site_of] if variant.sample_point else groups
        )
        tolerances = self._accuracy.selection
        return self._partitions(
            mixture, variant, tolerances, starts, order, tables, groups, _SITES_PER_TASK
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        return self._voting.spread(values, self._threads)

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        tables, groups, variant = (
            bandwidths.table[None],
            bandwidths.groups,
            self._variant(estimator),
        )
        mixture, tolerances = self._mixtures(variant, tables, groups), self._accuracy.last
        order = self._cells.points_in(self._balloon_mixture().tree.order)
        return next(
            self._partitions(
                mixture, variant, tolerances, self._points, order, tables, groups, _POINTS_PER_TASK
            )
        )

    def _variant(self, estimator: str) -> Variant:
        return Variant(len(self._smallest), self._gaussian, estimator == "sample-point")

    @functools.cached_property
    def _sites(self) -> Cells:
        return self._pooling.sites(self._cells)

    @functools.cached_property
    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each site's climbs start, and a compact order of the sites.

        They start at one of the site's own points. Its mean would favour the middle of the data,
        and on a lattice whole rows of sites would cross a border at the same scale.
        """
        sites = self._sites
        picks = (np.arange(len(sites.sizes)) * _GOLDEN % 1 * sites.sizes).astype(np.int32)
        starts = self._points[sites.order[sites.starts[:-1] + picks]]
        return starts, compact_order(starts, self._smallest, 16)

    @functools.cached_property
    def _voting(self) -> Voting:
        return Voting(self._points, self._sites, _VOTE_WIDTH * self._smallest)

    def _index_balloon_mixture(self) -> Mixture:
        moments = moments_of(self._cells, self._points, self._masses, self._variant("balloon"))
        return index_mixture(moments, self._smallest, self._gaussian)

    def _mixtures(self, variant: Variant, tables: np.ndarray, groups: np.ndarray) -> list[Mixture]:
        """Return the mixture under each table. `groups` is of the points."""
        if not variant.sample_point:
            return [self._balloon_mixture()] * len(tables)
        cells = self._pooling.mixture(groups)
        moments = moments_of(cells, self._points, self._masses, variant)
        own = groups[cells.order[cells.starts[:-1]]]
        index = functools.partial(index_mixture, moments, self._smallest, self._gaussian)
        return self._threads.map(index, [table[own] for table in tables])

    def _partitions(
        self,
        mixtures: Sequence[Mixture],
        variant: Variant,
        tolerances: Tolerances,
        starts: np.ndarray,
        order: np.ndarray,
        tables: np.ndarray,
        groups: np.ndarray,
        per_task: int,
    ) -> Iterator[Partition]:
        """Partition the starts under each table with its mixture. `order` is a compact one."""
        if variant.sample_point:  # such a climb does not depend on its start's bandwidths
            widths, runs_of = tables.min(axis=1, keepdims=True), np.zeros_like(groups)
        else:
            order = order[gather(groups[order], tables.shape[1])[0]]
            widths, runs_of = tables, groups[order]
        starts, runs = starts.take(order, axis=0), spans(len(starts), per_task)

        def task(which: tuple[int, slice]) -> tuple[np.ndarray, np.ndarray]:
            scale, run = which
            bandwidths = Bandwidths(widths[scale], runs_of[run])
            return climb(mixtures[scale], variant, tolerances, starts[run], bandwidths)

        done = iter(self._threads.each(task, itertools.product(range(len(tables)), runs)))

        def gathered(table: np.ndarray) -> Partition:
            modes, ends, count = [], np.empty_like(order), 0
            for run, (more, reached) in zip(runs, done, strict=False):
                ends[order[run]] = reached + count
                modes.append(more)
                count += len(more)
            return _cluster(np.concatenate(modes), ends, Bandwidths(table, groups))

        return map(gathered, tables)


def _cluster(modes: np.ndarray, ends: np.ndarray, bandwidths: Bandwidths) -> Partition:
    """Link the modes that were reached, each with the bandwidths of the points that reached it."""
    renumbered, firsts = number_pairs(ends, bandwidths.groups)
    modes = modes[ends[firsts]]
    return Partition(modes, link(modes, bandwidths.table[bandwidths.groups[firsts]]), renumbered)
