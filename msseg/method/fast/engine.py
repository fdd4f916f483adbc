"""The fast engine: seeds climb over a few thousand Gaussians, which stand for all the points."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths, Partition
from msseg.method.fast.accuracy import PRESETS, VOTE_WIDTH, Tolerances
from msseg.method.fast.cells import CellBuilder, Cells
from msseg.method.fast.climbing import climb
from msseg.method.fast.mixture import Mixture, Variant, build_mixture, cell_moments
from msseg.method.fast.tree import compact_order
from msseg.method.fast.voting import SiteVote
from msseg.method.linking import link_modes
from msseg.runtime.indexing import counting_sort, number_pairs
from msseg.runtime.threads import Threads, spans

# Linear models and visited bins are shared within a task only, so smaller tasks repeat more work.
_SITES_PER_TASK = 6000
_POINTS_PER_TASK = 20_000
_GOLDEN_FRACTION = (5**0.5 - 1) / 2  # its multiples, modulo 1, spread evenly


class _Seeds(NamedTuple):
    """Where the climbs of a partition start, and how they are run."""

    positions: np.ndarray  # (seeds, features)
    order: np.ndarray  # a compact one, so that each climb can reuse the work of those before it
    tolerances: Tolerances
    per_task: int


class FastEngine:
    """An `Engine` whose cost follows the volume that the points fill, more than their number.

    Args:
        masses: The points' weights, with a mean of 1.
        bounds: The bandwidths that will be used: three rows, with each feature's smallest, the
            smallest that can be chosen, and the largest. One row will do if they are fixed.
        steps: If the first features lie on a lattice, as the positions of pixels do, its spacing.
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
    ) -> None:
        self._points = np.ascontiguousarray(points, np.float32)
        self._masses = masses.astype(np.float32)
        self._smallest = bounds[0]
        self._gaussian = kernel == "gaussian"
        self._preset = PRESETS[kernel, accuracy]
        self._threads = threads
        self._builder = CellBuilder(self._points, self._masses, bounds, steps, self._preset)
        self._cells = self._builder.mixture_cells(np.zeros(len(points), np.int32))
        # Most jobs need this mixture, and another thread can make it while the sites are made.
        self._balloon_mixture = threads.start(self._build_balloon_mixture)

    @functools.cached_property
    def site_of_point(self) -> np.ndarray:
        return self._sites.labels()

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        variant = self._variant(estimator)
        tables = bandwidths.table[None]
        mixtures = self._mixtures(variant, tables, bandwidths.groups)
        order = self._cells.points_in(self._balloon_mixture().tree.order)
        seeds = _Seeds(self._points, order, self._preset.final, _POINTS_PER_TASK)
        return next(self._partition_seeds(seeds, variant, mixtures, tables, bandwidths.groups))

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        seeds = self._site_seeds
        variant = self._variant(estimator)
        group_of_point = groups[self.site_of_point] if variant.sample_point else None
        mixtures = self._mixtures(variant, tables, group_of_point)
        return self._partition_seeds(seeds, variant, mixtures, tables, groups)

    def sites_to_points(self, labels: np.ndarray) -> np.ndarray:
        return self._vote.label_points(labels, self._threads)

    @functools.cached_property
    def _sites(self) -> Cells:
        return self._builder.sites(self._cells)

    @functools.cached_property
    def _site_seeds(self) -> _Seeds:
        """One point of each site, picked quasi-randomly.

        The site's mean would favour the middle of the data, and on a lattice whole rows of sites
        would cross a border at the same scale.
        """
        sites = self._sites
        picks = (np.arange(len(sites.sizes)) * _GOLDEN_FRACTION % 1 * sites.sizes).astype(np.int32)
        positions = self._points[sites.order[sites.starts[:-1] + picks]]
        order = compact_order(positions, self._smallest)
        return _Seeds(positions, order, self._preset.selection, _SITES_PER_TASK)

    @functools.cached_property
    def _vote(self) -> SiteVote:
        return SiteVote(self._points, self._sites, VOTE_WIDTH * self._smallest)

    def _variant(self, estimator: str) -> Variant:
        return Variant(len(self._smallest), self._gaussian, estimator == "sample-point")

    def _build_balloon_mixture(self) -> Mixture:
        moments = cell_moments(self._cells, self._points, self._masses, self._variant("balloon"))
        return build_mixture(moments, self._smallest, self._gaussian)

    def _mixtures(
        self, variant: Variant, tables: np.ndarray, group_of_point: np.ndarray | None
    ) -> list[Mixture]:
        """Return a mixture for each table. Only sample-point ones depend on the bandwidths."""
        if not variant.sample_point:
            return [self._balloon_mixture()] * len(tables)
        assert group_of_point is not None
        cells = self._builder.mixture_cells(group_of_point)
        moments = cell_moments(cells, self._points, self._masses, variant)
        group_of_cell = group_of_point[cells.order[cells.starts[:-1]]]
        build = functools.partial(build_mixture, moments, self._smallest, self._gaussian)
        return self._threads.map(build, [table[group_of_cell] for table in tables])

    def _partition_seeds(
        self,
        seeds: _Seeds,
        variant: Variant,
        mixtures: Sequence[Mixture],
        tables: np.ndarray,
        groups: np.ndarray,
    ) -> Iterator[Partition]:
        """Partition the seeds once for each table, over the mixture that goes with it.

        All the climbs are queued at once, so the threads work on while the caller uses a partition.
        """
        if variant.sample_point:
            # Such a climb does not depend on its seed's bandwidths, so all climb as one group.
            order = seeds.order
            climb_tables = tables.min(axis=1, keepdims=True)
            climb_groups = np.zeros_like(groups)
        else:
            order = seeds.order[counting_sort(groups[seeds.order], tables.shape[1])[0]]
            climb_tables = tables
            climb_groups = groups[order]
        positions = seeds.positions.take(order, axis=0)
        runs = spans(len(positions), seeds.per_task)

        def climb_run(task: tuple[int, slice]) -> tuple[np.ndarray, np.ndarray]:
            scale, run = task
            bandwidths = Bandwidths(climb_tables[scale], climb_groups[run])
            return climb(mixtures[scale], variant, seeds.tolerances, positions[run], bandwidths)

        results = iter(self._threads.each(climb_run, itertools.product(range(len(tables)), runs)))

        def collect(table: np.ndarray) -> Partition:
            modes = []
            mode_of_seed = np.empty_like(order)
            mode_count = 0
            for run in runs:
                run_modes, reached = next(results)
                mode_of_seed[order[run]] = reached + mode_count
                modes.append(run_modes)
                mode_count += len(run_modes)
            return _link(np.concatenate(modes), mode_of_seed, Bandwidths(table, groups))

        return (collect(table) for table in tables)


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
    ) -> None:
        self._engine = FastEngine(
            _without_z(points), masses, _without_z(bounds), kernel, accuracy, threads, steps[:2]
        )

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

    def sites_to_points(self, labels: np.ndarray) -> np.ndarray:
        return self._engine.sites_to_points(labels)


def _link(modes: np.ndarray, mode_of_seed: np.ndarray, bandwidths: Bandwidths) -> Partition:
    """Link modes into clusters. A mode counts once for each group of seeds that reached it."""
    renumbered, first_seeds = number_pairs(mode_of_seed, bandwidths.groups)
    modes = modes[mode_of_seed[first_seeds]]
    clusters = link_modes(modes, bandwidths.table[bandwidths.groups[first_seeds]])
    return Partition(modes, clusters, renumbered)


def _without_z(rows: np.ndarray) -> np.ndarray:
    return np.delete(rows, 2, axis=-1)


def _with_z(partition: Partition) -> Partition:
    return partition._replace(modes=np.insert(partition.modes, 2, 0, axis=1))
