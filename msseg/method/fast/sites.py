"""Which points climb. Most need not, since they lie well inside the basin of one mode.

Seeds are ranked from coarse to fine. A seed's *witnesses* are the nearest seeds of the coarser
levels. If they have its bandwidths and all reached one mode, it takes that mode without a climb. So
the climbs gather along the borders of the basins, where they decide something.

Selection runs on a sample of the points, the *sites*. The other points are the finest level.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths
from msseg.method.fast.accuracy import (
    LEEWAY_EXPONENT,
    LEVEL_STRIDES,
    MAX_LEEWAY,
    MAX_SITE_SHARE,
    SITE_EXPONENT,
    Sampling,
)
from msseg.method.fast.cells import Cells
from msseg.method.fast.tree import compact_order, start_nearest_points
from msseg.runtime.indexing import counting_sort, factorize, inverse_order
from msseg.runtime.threads import Threads

# 2**32 over the golden ratio. Its multiples spread evenly, and beat with no grid.
_GOLDEN_STEP = np.uint32(0x9E3779B9)


class Seeds(NamedTuple):
    """Where the climbs of a partition start."""

    positions: np.ndarray  # (seeds, features)
    # Each seed follows its witnesses, and its neighbours' climbs leave it models that it can reuse.
    order: np.ndarray
    witnesses: np.ndarray  # (seeds, witnesses) a seed that has none near enough names itself
    leeway: np.ndarray  # (seeds,) from how many times farther than usual it takes its models


class Sites:
    """A sample of the points, with at least one from each cell.

    Args:
        cell_masses: In reference masses; see `accuracy.REFERENCE_SHARE`.
        count: About how many sites to take.
        unit: The smallest bandwidths, in which distances are measured.
    """

    def __init__(
        self,
        points: np.ndarray,
        cells: Cells,
        cell_masses: np.ndarray,
        count: float,
        unit: np.ndarray,
        sampling: Sampling,
        threads: Threads,
    ) -> None:
        self._points = points
        self._witness_distance = sampling.witness_distance
        start_search = functools.partial(
            start_nearest_points, count=sampling.witnesses, unit=unit, threads=threads
        )

        # 1. Draw the sample. A cell's pixels are taken row by row, so that its sites spread out.
        cell_of_point = cells.labels()
        order, _ = counting_sort(cell_of_point, len(cells.sizes))
        is_site = _draw(cells, count)
        sites = order.compress(is_site)
        self._sites = sites.take(compact_order(points.take(sites, axis=0), unit))
        self._others = order.compress(~is_site)
        positions = points.take(self._sites, axis=0)

        # 2. Find the witnesses of each level, and meanwhile the sites near the other points.
        ranks = np.arange(len(sites), dtype=np.int32)
        levels, searches = [ranks[:: LEVEL_STRIDES[0]]], []
        for coarse, fine in itertools.pairwise(LEVEL_STRIDES):
            levels.append(ranks[::fine][ranks[::fine] % coarse != 0])
            searches.append(start_search(positions[::coarse], positions.take(levels[-1], axis=0)))
        self._search_of_others = start_search(positions, points.take(self._others, axis=0))
        self._row_of_point = inverse_order(np.concatenate([self._sites, self._others]))

        # 3. A site's turn to climb comes when its witnesses have had theirs.
        self._turns = ranks.copy()
        self._coarse_to_fine = np.concatenate(levels)
        witnesses = np.repeat(ranks[:, None], sampling.witnesses, axis=1)
        for level, coarse, search in zip(levels[1:], LEVEL_STRIDES, searches, strict=False):
            nearest, distances = search()
            nearest = self._if_near(nearest * coarse, distances, level)
            witnesses[level] = nearest
            self._turns[level] = np.maximum(level, self._last_turns(nearest))

        # The few points of a light cell hardly move a cluster's Gaussian.
        leeway = (sampling.light_mass / cell_masses) ** LEEWAY_EXPONENT
        self._leeway = leeway.clip(1, MAX_LEEWAY).astype(np.float32).take(cell_of_point)
        in_turn = _in_turn(self._coarse_to_fine, self._turns)
        self.seeds = Seeds(positions, in_turn, witnesses, self._leeway.take(self._sites))

    @property
    def site_of_point(self) -> np.ndarray:
        """Each point's nearest site."""
        nearest, _ = self._search_of_others()
        return self._to_points(np.arange(len(self._sites), dtype=np.int32), nearest[:, 0])

    def followed_sites(self, labels: np.ndarray) -> np.ndarray:
        """Return each point's nearest site, or the second if that and the third outvote it."""
        nearest, _ = self._search_of_others()
        first, second, third = (labels[nearest[:, n]] for n in range(3))
        followed = np.where((second == third) & (second != first), nearest[:, 1], nearest[:, 0])
        return self._to_points(np.arange(len(self._sites), dtype=np.int32), followed)

    def in_own_order(self, bandwidths: Bandwidths) -> Bandwidths:
        """Number the groups as they appear among the sites, as selection does.

        The climbs depend slightly on that order, so equal bandwidths then give equal labels.
        """
        table, groups = bandwidths
        listed = np.concatenate([groups.take(self._sites), np.arange(len(table))])
        numbers, firsts = factorize(listed)
        return Bandwidths(table[listed[firsts]], numbers[len(self._sites) :].take(groups))

    def point_seeds(self) -> Seeds:
        """Return all the points as seeds."""
        nearest, distances = self._search_of_others()
        turns = self._to_points(self._turns, self._last_turns(nearest))
        witnesses = np.empty((len(self._points), nearest.shape[1]), np.int32)
        witnesses[self._sites] = self._sites[self.seeds.witnesses]
        witnesses[self._others] = self._if_near(self._sites[nearest], distances, self._others)
        coarse_to_fine = np.concatenate([self._sites.take(self._coarse_to_fine), self._others])
        return Seeds(self._points, _in_turn(coarse_to_fine, turns), witnesses, self._leeway)

    def _if_near(self, nearest: np.ndarray, distances: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Make seeds their `own` witnesses, in place, if their nearest lie too far away."""
        far = np.flatnonzero(distances > self._witness_distance)
        nearest[far] = own[far, None]
        return nearest

    def _last_turns(self, witnesses: np.ndarray) -> np.ndarray:
        return functools.reduce(np.maximum, map(self._turns.take, witnesses.T))

    def _to_points(self, of_sites: np.ndarray, of_others: np.ndarray) -> np.ndarray:
        """Put the values of the sites and those of the other points in the order of the points."""
        return np.concatenate([of_sites, of_others]).take(self._row_of_point)


def _draw(cells: Cells, count: float) -> np.ndarray:
    """Return whether each place in `cells.order` is a site."""
    if count > MAX_SITE_SHARE * len(cells.order):
        return np.ones(len(cells.order), bool)
    chances = cells.sizes**SITE_EXPONENT
    chances *= count / (chances * cells.sizes).sum()
    lots = np.arange(len(cells.order), dtype=np.uint32) * _GOLDEN_STEP
    is_site = lots < np.repeat(chances * 2**32, cells.sizes)
    is_site[cells.starts[:-1]] = True
    return is_site


def _in_turn(coarse_to_fine: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Sort seeds by their turns. Of those that share a turn, the coarser come first."""
    return coarse_to_fine.take(counting_sort(turns.take(coarse_to_fine), int(turns.max()) + 1)[0])
