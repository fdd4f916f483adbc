"""The density that climbs follow, indexed at two levels of detail."""

import functools
from typing import NamedTuple

import numpy as np

from msseg.meanshift.accuracy import Accuracy, Grain
from msseg.meanshift.cells import Pooling
from msseg.meanshift.grids import Grids
from msseg.meanshift.pull import Sources, make_sources
from msseg.runtime.threads import Threads


class Landscape(NamedTuple):
    rough: Sources
    fine: Sources


class Landscapes:
    """Builds them for either estimator. The balloon's do not depend on bandwidths, so are kept."""

    def __init__(self, grids: Grids, accuracy: Accuracy, gaussian: bool, threads: Threads) -> None:
        fine = accuracy.fine
        self._grids, self._grain, self._gaussian, self._threads = grids, fine, gaussian, threads
        # Begun now, to run beside the pooling of sites or starts that the caller does first.
        self._fine_cells = threads.start(lambda: grids.pooled(fine))
        self._fine = threads.start(lambda: self._index(self._fine_cells()))
        self._rough = {
            grain: threads.start(functools.partial(self._index_rough, grain))
            for grain in (accuracy.rough, accuracy.last_rough)
        }

    def balloon(self, rough: Grain) -> Landscape:
        return Landscape(self._rough[rough](), self._fine())

    def sample_point(self, rough: Grain, tables: np.ndarray, groups: np.ndarray) -> list[Landscape]:
        """Return one for each bandwidth table, of which each point has its group's row."""
        fine = self._grids.pooled(self._grain, groups)
        levels = self._grids.rough(rough, self._grain, fine), fine

        def build(table: np.ndarray) -> Landscape:
            return Landscape(*(self._index(level, table[level.groups]) for level in levels))

        return self._threads.map(build, tables)

    def _index_rough(self, rough: Grain) -> Sources:
        return self._index(self._grids.rough(rough, self._grain, self._fine_cells()))

    def _index(self, level: Pooling, widths: np.ndarray | None = None) -> Sources:
        return make_sources(level.cells, self._grids.smallest, self._gaussian, widths)
