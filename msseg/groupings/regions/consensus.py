"""The last merges of a picture's leaves, by the vote of several partitions and costs.

Greedy merging turns on near ties, and one wrong turn among large regions spoils a result. So each
of several partitions is merged, at the end more than once with shaken weights, and each run votes
on every pair of regions by the height at which it joined them. Neighbours then merge by the mean
vote over all pairs of their pixels (average linkage), which a stray sliver cannot sway.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.groupings.regions.cost import Weights
from msseg.groupings.regions.graph import AREA, Graph
from msseg.groupings.regions.merging import merge_cheapest
from msseg.runtime.indexing import flatten, number_pairs
from msseg.runtime.threads import Threads

# Chosen by two-fold cross-validation within BSDS500's train split.
_VOTED, _SHAKEN = 300, 100  # the last merges
_PAIRS_OF_SHAKES = 4  # in all, and one for each partition at the least
_SHAKE = 0.2  # the deviation added to each linear weight
_SOFTNESS = 0.4  # a vote is the logistic function of a height over this
_HIGHEST = 12  # a vote is still short of 1 at this height


class Voter(NamedTuple):
    """Another partition of the same picture."""

    graph: Graph
    overlaps: np.ndarray  # (n, 2): a leaf, and a region of `graph` that holds some of it
    areas: np.ndarray  # (n,)


def merge_by_vote(
    graph: Graph,
    voters: Sequence[Voter],
    weights: Weights,
    threads: Threads,
    min_area: float = 0,
    by_variance: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return all the merges' pairs and never-falling heights; -inf where `min_area` forced one."""
    first = merge_cheapest(graph, weights, min_area, by_variance, left=_VOTED)
    rest, roots = first.rest, np.arange(len(graph.regions), dtype=np.int32)
    if not len(rest.pairs):
        return first.pairs, np.maximum.accumulate(first.costs)
    roots[first.pairs[:, 1]] = first.pairs[:, 0]
    flatten(roots)
    regions, touching = np.unique(rest.pairs, return_inverse=True)
    ballots = [(rest, regions)]
    ballots += [(voter.graph, _main_regions(voter, roots)[regions]) for voter in voters]
    shape = max(_PAIRS_OF_SHAKES // len(ballots), 1), len(weights.terms)

    def vote(place: int) -> np.ndarray:
        shakes = np.random.RandomState(place).normal(0, _SHAKE, shape)
        return _votes(*ballots[place], weights, shakes, by_variance)

    votes = np.mean(threads.map(vote, range(len(ballots))), axis=0)
    pairs, voted = average_linkage(votes, rest.regions[regions, AREA], touching.reshape(-1, 2))
    voted = voted.clip(*_as_votes(np.array([-_HIGHEST, _HIGHEST])))
    heights = np.concatenate([first.costs, _SOFTNESS * np.log(voted / (1 - voted))])
    return np.concatenate([first.pairs, regions[pairs]]), np.maximum.accumulate(heights)


def _main_regions(voter: Voter, roots: np.ndarray) -> np.ndarray:
    """Return the voter's region that holds most of each merged leaf; 0 if it missed the leaf."""
    ours, theirs = roots[voter.overlaps[:, 0]], voter.overlaps[:, 1]
    pairs, firsts = number_pairs(ours, theirs)
    largest_first = firsts[np.argsort(-np.bincount(pairs, voter.areas), stable=True)]
    leaves, places = np.unique(ours[largest_first], return_index=True)
    regions = np.zeros(len(roots), np.int32)
    regions[leaves] = theirs[largest_first[places]]
    return regions


def _votes(
    graph: Graph, regions: np.ndarray, weights: Weights, shakes: np.ndarray, by_variance: bool
) -> np.ndarray:
    """Return from 0 to 1 how far each pair of these regions should stay apart."""
    first, tables = merge_cheapest(graph, weights, 0, by_variance, left=_SHAKEN), []
    for shake in (*shakes, *-shakes):
        terms = weights.terms.copy()
        terms[:, 2] += shake
        last = merge_cheapest(first.rest, weights._replace(terms=terms), 0, by_variance)
        heights = np.maximum.accumulate(np.concatenate([first.costs, last.costs]))
        pairs = np.concatenate([first.pairs, last.pairs])
        tables.append(joining_levels(pairs, _as_votes(heights), regions))
    return np.mean(tables, axis=0)


def _as_votes(heights: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-heights.clip(-_HIGHEST, _HIGHEST) / _SOFTNESS))


def joining_levels(pairs: np.ndarray, levels: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """Return the level, from 0, of the merge that joins each two of `regions`; 1 if none does.

    Laid in a row as a dendrogram's leaves are, two join at the highest gap between them.
    """
    rows, gaps = defaultdict(list), np.zeros(len(regions))  # a gap comes before its region
    for place, region in enumerate(regions.tolist()):
        rows[region].append(place)
    for (kept, taken), level in zip(pairs.tolist(), levels.tolist(), strict=True):
        if taken in rows:
            gaps[rows[taken][0]] = level
            rows[kept] += rows.pop(taken)
    gaps[[row[0] for row in rows.values()]] = 1
    order = np.concatenate(list(rows.values()))
    upper = np.maximum.accumulate(np.triu(np.tile(gaps[order], (len(order), 1)), 1), axis=1)
    places = np.argsort(order)
    return (upper + upper.T)[places][:, places]


def average_linkage(
    votes: np.ndarray, areas: np.ndarray, touching: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the neighbours of least mean vote until none are left. Returns pairs and means."""
    means, areas, barred = votes.copy(), areas.copy(), np.full(votes.shape, np.inf)
    barred[touching, touching[:, ::-1]] = 0
    prices, merges, levels = means + barred, [], []
    while prices.flat[cheapest := prices.argmin()] < np.inf:
        pair = sorted(divmod(cheapest, len(areas)), key=lambda region: -areas[region])
        kept, taken = pair
        merges.append(pair)
        levels.append(means[kept, taken])
        means[kept] = means[:, kept] = areas[pair] @ means[pair] / areas[pair].sum()
        areas[kept] += areas[taken]
        barred[kept] = barred[:, kept] = barred[pair].min(axis=0)
        barred[kept, kept] = barred[taken] = barred[:, taken] = np.inf
        prices[kept] = prices[:, kept] = means[kept] + barred[kept]
        prices[taken] = prices[:, taken] = np.inf
    return np.array(merges), np.array(levels)
