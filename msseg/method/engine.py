"""The interface between bandwidth selection and the two mean shift engines."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np


class Bandwidths(NamedTuple):
    """A bandwidth for each feature of each point: `table[groups]`.

    Few rows are distinct, so each is stored once. A *group* is the points that share a row.
    """

    table: np.ndarray  # (groups, features)
    groups: np.ndarray  # (points,) int32, each point's row of the table


class Partition(NamedTuple):
    """The mode that each point climbs to, and the clusters that those modes form."""

    modes: np.ndarray  # (modes, features)
    cluster_of_mode: np.ndarray  # (modes,) from 0
    mode_of_point: np.ndarray  # (points,) rows of `modes`

    @property
    def labels(self) -> np.ndarray:
        """Each point's cluster."""
        return self.cluster_of_mode.take(self.mode_of_point)


class Engine(Protocol):
    """Mean shift partitioning of one set of points.

    Selection needs dozens of partitions, so an engine may run those on *sites*. A site is a point
    that stands for the similar ones around it. In the exact engine each point is its own site.
    """

    @property
    def site_count(self) -> int:
        """The number of sites."""

    @property
    def site_of_point(self) -> np.ndarray:
        """Each point's site, from 0."""

    def partition(self, bandwidths: Bandwidths, estimator: str) -> Partition:
        """Partition the points."""

    def partition_sites(
        self, tables: np.ndarray, groups: np.ndarray, estimator: str
    ) -> Iterable[Partition]:
        """Partition the sites with `Bandwidths(table, groups)`, for each of the tables in turn."""

    def followed_sites(self, labels: np.ndarray) -> np.ndarray:
        """Return for each point the site whose label it takes, given a label for each site."""
