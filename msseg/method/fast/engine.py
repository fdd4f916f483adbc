"""The fast engine: seeds climb over a few thousand Gaussians, which stand for all the points."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths, Partition
from msseg.method.fast.accuracy import PRESETS, Tolerances
from msseg.method.fast.cells import CellBuilder, compile_split
from msseg.method.fast.climbing import Ends, Starts, climb, compile_climbs
from msseg.method.fast.mixture import (
    Mixture,
    Moments,
    Variant,
    build_mixture,
    cell_moments,
    merge_moments,
)
from msseg.method.fast.sites import Seeds, Sites
from msseg.method.fast.tree import compile_nearest
from msseg.method.linking import link_modes
from msseg.runtime.indexing import counting_sort, factorize, inverse_order
from msseg.runtime.jit import compile_ahead
from msseg.runtime.threads import Threads, spans

# Witnesses, linear models and visited bins serve one task only, so smaller tasks repeat more work.
_SEEDS_PER_TASK = 20_000


class _Tasks(NamedTuple):
    """How the climbs of several partitions are shared out: one task for each run and table."""

    variant: Variant
    order: np.ndarray  # of the seeds
    runs: Sequence[tuple[slice, Sequence[Mixture]]]  # a part of `order`, and each table's mixture


class FastEngine:
    """An `Engine` whose cost follows the volume that the points fill, more than their number.

    Args:
        masses: The points' weights, with a mean of 1.
        bounds: The bandwidths that will be used: three rows, with each feature's smallest, the
            smallest that can be chosen, and the largest. One row will do if they are fixed.
        steps: If the first features lie on a lattice, as the positions of pixels do, its spacing.
        estimator: The one that will be used first, and so is compiled ahead.
    """

    def __init__(
        self,
        points: np.ndarray,
        masses: np.ndarray,
        bounds: np.ndarray,
        kernel: str,
        accuracy: str,
        threads: Threads,
        steps: Sequence[float] = (),
        estimator: str = "balloon",
    ) -> None:
        self._points = np.ascontiguousarray(points, np.float32)
        self._masses = masses.astype(np.float32)
        self._smallest = bounds[0]
        self._gaussian = kernel == "gaussian"
        self._preset = PRESETS[kernel, accuracy]
        self._threads = threads
        self._selects = bool((bounds[0] < bounds[-1]).any())
        self._compile(estimator)
        self._builder = CellBuilder(self._points, self._masses, bounds, steps, self._preset)
        self._cells = self._builder.mixture_cells(np.zeros(len(points), np.int32))
        self._moments: dict[tuple[int, ...], Moments] = {}  # by their doublings; see `_doublings`
        self._balloon_mixtures: dict[tuple[int, ...], Mixture] = {}
        self._finest = (0,) * len(steps)

    @property
    def site_count(self) -> int:
        return len(self._sites.seeds.order)

    @property
    def site_of_point(self) -> np.ndarray:
        return self._sites.site_of_point

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        if self._selects:
            seeds = self._point_seeds()
            bandwidths = self._sites.in_own_order(bandwidths)
        else:  # to find witnesses would take as long as the climbs that they save
            order = self._cells.points_in(self._balloon_mixture(self._finest).tree.order)
            no_witnesses = np.empty((len(order), 0), np.int32)
            seeds = Seeds(self._points, order, no_witnesses, np.ones(len(order), np.float32))
        table, groups = bandwidths
        if estimator == "sample-point":
            tasks = self._sample_point_tasks(seeds, table[None], groups)
        else:  # merged cells would save little here, and their ripples can cut a smooth ramp
            tasks = self._balloon_tasks(seeds, table[None], groups, merges=False)
        return next(self._partitions(tasks, seeds, self._preset.final, table[None], groups))

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        seeds = self._sites.seeds
        if estimator == "sample-point":
            tasks = self._sample_point_tasks(seeds, tables, groups[self.site_of_point])
        else:
            tasks = self._balloon_tasks(
                seeds, tables, groups, merges=self._preset.merged_cells is not None
            )
        partitions = self._partitions(tasks, seeds, self._preset.selection, tables, groups)
        _ = self._point_seeds  # they are made while the sites climb
        return partitions

    def followed_sites(self, labels: np.ndarray) -> np.ndarray:
        return self._sites.followed_sites(labels)

    @functools.cached_property
    def _sites(self) -> Sites:
        sampling, builder = self._preset.sampling, self._builder
        masses = self._balloon_moments(self._finest).masses / builder.reference_mass
        count = sampling.sites_per_patch * builder.patch_count / builder.widening
        return Sites(
            self._points, self._cells, masses, count, self._smallest, sampling, self._threads
        )

    @functools.cached_property
    def _point_seeds(self) -> Callable[[], Seeds]:
        return self._threads.start(self._sites.point_seeds)

    def _compile(self, estimator: str) -> None:
        features = len(self._smallest)
        kernels = [compile_climbs(self._variant(estimator)), compile_split(features)]
        if self._selects:
            kernels.append(compile_nearest(features, self._preset.sampling.witnesses))
        compile_ahead(kernels, self._threads.cores)

    def _variant(self, estimator: str) -> Variant:
        return Variant(len(self._smallest), self._gaussian, estimator == "sample-point")

    def _doublings(self, table: np.ndarray) -> np.ndarray:
        """Return how often each row of bandwidths lets the patches double, along each axis."""
        size = self._builder.patch_size
        room = self._preset.patch_side * table[:, : len(size)] / size
        return np.log2(room + 1e-6).clip(0).astype(int)

    def _balloon_moments(self, doublings: tuple[int, ...]) -> Moments:
        if doublings not in self._moments:
            variant = self._variant("balloon")
            if doublings == self._finest:
                moments = cell_moments(self._cells, self._points, self._masses, variant)
            else:
                parts = self._balloon_moments(tuple(max(count - 1, 0) for count in doublings))
                means, masses = parts.means.astype(np.float32), parts.masses.astype(np.float32)
                cells = self._builder.merged_cells(means, masses, 2 ** np.array(doublings))
                moments = merge_moments(cells, parts, variant)
            self._moments[doublings] = moments
        return self._moments[doublings]

    def _balloon_mixture(self, doublings: tuple[int, ...]) -> Mixture:
        if doublings not in self._balloon_mixtures:
            unit = self._smallest.copy()
            unit[: len(doublings)] *= 2 ** np.array(doublings)
            moments = self._balloon_moments(doublings)
            self._balloon_mixtures[doublings] = build_mixture(moments, unit, self._gaussian)
        return self._balloon_mixtures[doublings]

    def _balloon_tasks(
        self, seeds: Seeds, tables: np.ndarray, groups: np.ndarray, merges: bool
    ) -> _Tasks:
        """Sort the seeds by group, and the groups by the mixture that their bandwidths allow."""
        # A group keeps one mixture at all the scales, or its clusters would differ for that reason.
        doublings = self._doublings(tables.min(axis=0)) * merges
        mixture_of_group, first_groups = factorize(doublings @ 64 ** np.arange(len(self._finest)))
        sorted_groups, group_starts = counting_sort(mixture_of_group, len(first_groups))
        ranks = inverse_order(sorted_groups).take(groups.take(seeds.order))
        by_group, starts = counting_sort(ranks, len(sorted_groups))
        runs = []
        for group, (start, stop) in zip(
            first_groups, itertools.pairwise(starts[group_starts].tolist()), strict=True
        ):
            mixtures = [self._balloon_mixture(tuple(doublings[group].tolist()))] * len(tables)
            for run in spans(stop - start, _SEEDS_PER_TASK):
                runs.append((slice(start + run.start, start + run.stop), mixtures))
        return _Tasks(self._variant("balloon"), seeds.order.take(by_group), runs)

    def _sample_point_tasks(
        self, seeds: Seeds, tables: np.ndarray, group_of_point: np.ndarray
    ) -> _Tasks:
        """Make a mixture for each table, in which each point has its own bandwidths."""
        variant = self._variant("sample-point")
        cells = self._builder.mixture_cells(group_of_point)
        moments = cell_moments(cells, self._points, self._masses, variant)
        group_of_cell = group_of_point[cells.order[cells.starts[:-1]]]
        build = functools.partial(build_mixture, moments, self._smallest, self._gaussian)
        mixtures = self._threads.map(build, [table[group_of_cell] for table in tables])
        runs = [(run, mixtures) for run in spans(len(seeds.order), _SEEDS_PER_TASK)]
        return _Tasks(variant, seeds.order, runs)

    def _partitions(
        self,
        tasks: _Tasks,
        seeds: Seeds,
        tolerances: Tolerances,
        tables: np.ndarray,
        groups: np.ndarray,
    ) -> Iterator[Partition]:
        """Partition the seeds once for each table.

        All the climbs are queued at once, so the threads work on while the caller uses a partition.
        """
        variant, order, runs = tasks
        places = inverse_order(order)

        def gather(run: slice) -> Starts:
            members = order[run].astype(np.intp)
            witnesses = places.take(seeds.witnesses.take(members, axis=0)) - np.int32(run.start)
            positions = seeds.positions.take(members, axis=0)
            return Starts(positions, groups.take(members), witnesses, seeds.leeway.take(members))

        all_starts = [self._threads.start(functools.partial(gather, run)) for run, _ in runs]

        def climb_run(task: tuple[int, int]) -> Ends:
            scale, run = task
            return climb(runs[run][1][scale], variant, tolerances, all_starts[run](), tables[scale])

        all_tasks = itertools.product(range(len(tables)), range(len(runs)))
        all_ends = iter(self._threads.each(climb_run, all_tasks))

        def collect(table: np.ndarray) -> Partition:
            modes, mode_groups, reached = zip(*itertools.islice(all_ends, len(runs)), strict=True)
            firsts = itertools.accumulate(map(len, modes), initial=0)
            mode_of_seed = np.concatenate([a + b for a, b in zip(reached, firsts, strict=False)])
            all_modes = np.concatenate(modes)
            clusters = link_modes(all_modes, table[np.concatenate(mode_groups)])
            return Partition(all_modes, clusters, mode_of_seed.take(places))

        return map(collect, tables)


class SingleSliceEngine:
    """A `FastEngine` for a volume of one slice, which drops z and puts it back into the modes.

    With z the engine would round differently, and the slice would not equal the same 2-D image.
    """

    def __init__(
        self,
        points: np.ndarray,
        masses: np.ndarray,
        bounds: np.ndarray,
        kernel: str,
        accuracy: str,
        threads: Threads,
        steps: Sequence[float],
        estimator: str,
    ) -> None:
        self._engine = FastEngine(
            _without_z(points),
            masses,
            _without_z(bounds),
            kernel,
            accuracy,
            threads,
            steps[:2],
            estimator,
        )

    @property
    def site_count(self) -> int:
        return self._engine.site_count

    @property
    def site_of_point(self) -> np.ndarray:
        return self._engine.site_of_point

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        in_plane = Bandwidths(_without_z(bandwidths.table), bandwidths.groups)
        return _with_z(self._engine.partition(in_plane, estimator))

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        return map(_with_z, self._engine.partition_sites(_without_z(tables), groups, estimator))

    def followed_sites(self, labels: np.ndarray) -> np.ndarray:
        return self._engine.followed_sites(labels)


def _without_z(rows: np.ndarray) -> np.ndarray:
    return np.delete(rows, 2, axis=-1)


def _with_z(partition: Partition) -> Partition:
    return partition._replace(modes=np.insert(partition.modes, 2, 0, axis=1))
