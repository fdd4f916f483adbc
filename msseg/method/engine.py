"""What bandwidth selection asks of a mean shift engine."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np


class Bandwidths(NamedTuple):
    """A bandwidth for each feature of each point. Few are distinct, so they are tabulated."""

    table: np.ndarray  # (groups, features)
    groups: np.ndarray  # (points,) int32 rows of the table


class Partition(NamedTuple):
    """Where each point's climb ends, and the clusters that those modes form."""

    modes: np.ndarray  # (modes, features)
    clusters: np.ndarray  # (modes,) the cluster of each mode, from 0
    ends: np.ndarray  # (points,) the mode of each point

    @property
    def labels(self) -> np.ndarray:
        return self.clusters[self.ends]


class Engine(Protocol):
    """Mean shift over one set of points.

    Bandwidths are chosen for *sites*, each of which stands for one or more nearby points.
    """

    @property
    def site_of(self) -> np.ndarray:
        """The site of each point, from 0."""

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        """Partition the sites once for each of several bandwidth tables, in order."""

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Turn a number from 0 for each site into one for each point."""

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        """Partition the points themselves."""


class OneSlice:
    """An `Engine` for points whose third feature is 0, from one that knows nothing of it.

    The fast engine would round differently with it, and the slice would not equal a flat image.
    """

    def __init__(self, flat: Engine) -> None:
        self._flat, self.spread = flat, flat.spread

    @property
    def site_of(self) -> np.ndarray:
        return self._flat.site_of

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        return map(_lifted, self._flat.partition_sites(np.delete(tables, 2, -1), groups, estimator))

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        flat = bandwidths._replace(table=np.delete(bandwidths.table, 2, -1))
        return _lifted(self._flat.partition(flat, estimator))


def _lifted(partition: Partition) -> Partition:
    return partition._replace(modes=np.insert(partition.modes, 2, 0, axis=1))
