"""Merge neighbouring regions, cheapest first."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.labels.hierarchy import roots_after
from msseg.runtime.indexing import number_pairs
from msseg.runtime.jit import called, compiled, inlined
from msseg.runtime.threads import Threads
from msseg.segmenters.regions.cost import MEASURES, Weights, cost, measure, with_floors
from msseg.segmenters.regions.graph import AREA, LENGTH, PERIMETER, Graph

# A region's borders are priced again once it has grown by this share. Doing so after every merge
# would take quadratic time where one background touches thousands of specks.
_REPRICE_GROWTH = 0.02
_TOO_SMALL = 1e6  # taken off the cost of a border beside a region under the minimum size
_MERGES_PER_CALL = 5000  # keeps each call short, so that Ctrl-C is seen


class Merges(NamedTuple):
    """The merges that were made, in order."""

    pairs: np.ndarray  # (merges, 2) int32: the region that stays, and the one that it absorbs
    costs: np.ndarray  # (merges,); -inf where the minimum size forced the merge
    measures: np.ndarray  # (merges, MEASURES), for training the cost
    rest: Graph  # what is left, with the same numbers for its regions


class _State(NamedTuple):
    """What merging keeps between calls.

    Each border has two ends, 2i and 2i + 1, and each region a linked list of its ends.
    """

    heads: np.ndarray
    following: np.ndarray
    priced_area: np.ndarray  # of each region, when its borders were last priced
    cheapest: np.ndarray  # a tournament tree over the borders' costs; the root is at 1
    costs: np.ndarray  # infinite for a border that is gone
    measures: np.ndarray
    weights: Weights
    min_area: float
    by_variance: bool


def merge_cheapest(
    graph: Graph, weights: Weights, min_area: float = 0, by_variance: bool = False, left: int = 1
) -> Merges:
    """Merge the regions under `min_area`, and go on until `left` remain or none touch."""
    graph = Graph(*map(np.copy, graph))
    regions, borders = len(graph.regions), len(graph.pairs)
    state = _State(
        heads=np.full(regions, -1, np.int32),
        following=np.empty(2 * borders, np.int32),
        priced_area=graph.regions[:, AREA].copy(),
        cheapest=np.full(2 * borders + 2, borders, np.int32),
        costs=np.full(borders + 1, np.inf),
        measures=np.empty(len(MEASURES)),
        weights=weights,
        min_area=float(min_area),
        by_variance=by_variance,
    )
    merges = Merges(
        np.empty((regions, 2), np.int32),
        np.empty(regions),
        np.empty((regions, len(MEASURES))),
        graph,
    )
    count, before = 0, -1
    while count > before:
        before = count
        count = _merge_some(graph, state, merges, count, regions - 1 - left)
    live = state.costs[:-1] < np.inf
    rest = graph._replace(pairs=graph.pairs[live], borders=graph.borders[live])
    return Merges(merges.pairs[:count], merges.costs[:count], merges.measures[:count], rest)


@compiled
def _merge_some(graph: Graph, state: _State, merges: Merges, done: int, wanted: int) -> int:
    """Go on from `done` merges towards `wanted`, for a while. Return how many are then done."""
    ends = graph.pairs
    if done == 0:
        for border in range(len(ends)):
            for side in range(2):
                _attach(state, 2 * border + side, ends[border, side])
            _price(graph, state, border)

    for count in range(done, done + _MERGES_PER_CALL):
        border = state.cheapest[1]
        if state.costs[border] == np.inf:
            return count
        kept, absorbed = ends[border, 0], ends[border, 1]
        if graph.regions[kept, AREA] < graph.regions[absorbed, AREA]:
            kept, absorbed = absorbed, kept
        forced = graph.regions[absorbed, AREA] < state.min_area
        if count >= wanted and not forced:
            return count
        merges.pairs[count, 0], merges.pairs[count, 1] = kept, absorbed
        merges.costs[count] = -np.inf if forced else state.costs[border]
        measure(graph, border, merges.measures[count])

        was_small = graph.regions[kept, AREA] < state.min_area
        _add_row(graph.regions, kept, absorbed)
        _add_row(graph.histograms, kept, absorbed)
        graph.regions[kept, PERIMETER] -= 2 * graph.borders[border, LENGTH]
        _set_cost(state, border, np.inf)
        area = graph.regions[kept, AREA]
        grown = was_small or area > state.priced_area[kept] * (1 + _REPRICE_GROWTH)

        # Move the absorbed region's borders over. One that both had becomes a single border.
        end = state.heads[absorbed]
        while end >= 0:
            moved, after = end // 2, state.following[end]
            if state.costs[moved] < np.inf:
                twin = _find_border(graph, state, ends[moved, 1 - end % 2], kept)
                if twin < 0:
                    ends[moved, end % 2] = kept
                    _attach(state, end, kept)
                else:
                    _add_row(graph.borders, twin, moved)
                    _set_cost(state, moved, np.inf)
                if not grown:
                    _price(graph, state, moved if twin < 0 else twin)
            end = after
        if grown:
            state.priced_area[kept] = area
            end, state.heads[kept] = state.heads[kept], -1
            while end >= 0:  # relinking drops the borders that are gone
                after = state.following[end]
                if state.costs[end // 2] < np.inf:
                    _attach(state, end, kept)
                    _price(graph, state, end // 2)
                end = after
    return done + _MERGES_PER_CALL


@inlined
def _attach(state: _State, end: int, region: int) -> None:
    """Put a border's end first in a region's list."""
    state.following[end], state.heads[region] = state.heads[region], end


@inlined
def _add_row(rows: np.ndarray, to: int, added: int) -> None:
    for k in range(rows.shape[1]):
        rows[to, k] += rows[added, k]


@inlined
def _find_border(graph: Graph, state: _State, a: int, b: int) -> int:
    """Return the border between two regions, or -1. The smaller region has the shorter list."""
    if graph.regions[a, AREA] > graph.regions[b, AREA]:
        a, b = b, a
    end = state.heads[a]
    while end >= 0:
        if graph.pairs[end // 2, 1 - end % 2] == b and state.costs[end // 2] < np.inf:
            return end // 2
        end = state.following[end]
    return -1


@called
def _price(graph: Graph, state: _State, border: int) -> None:
    """Measure a border, and set its cost."""
    measure(graph, border, state.measures)
    a, b = graph.pairs[border, 0], graph.pairs[border, 1]
    small = min(graph.regions[a, AREA], graph.regions[b, AREA]) < state.min_area
    price = with_floors(graph, border, cost(state.measures, state.weights), state.by_variance)
    _set_cost(state, border, price - _TOO_SMALL * small)


@inlined
def _set_cost(state: _State, border: int, value: float) -> None:
    """Set a border's cost, and replay its matches in the tournament tree."""
    state.costs[border] = value
    node = len(state.costs) + border
    state.cheapest[node] = border
    while node > 1:
        node //= 2
        left, right = state.cheapest[2 * node], state.cheapest[2 * node + 1]
        state.cheapest[node] = left if state.costs[left] <= state.costs[right] else right


# The last merges of an image's leaves, by the vote of several partitions and costs.
#
# Greedy merging turns on near ties, and one wrong turn among large regions spoils a result. So each
# of several partitions is merged, at the end more than once with noisy weights, and each run votes
# on every pair of regions by the height at which it joined them. Neighbours then merge by the mean
# vote over all pairs of their pixels (average linkage), which a stray sliver cannot sway.

# Chosen by two-fold cross-validation within BSDS500's train split.
_VOTED_MERGES = 300  # the last ones
_PERTURBED_MERGES = 100  # likewise
_PERTURBATION_PAIRS = 4  # in all, and one for each partition at the least
_WEIGHT_NOISE = 0.2  # the deviation added to each linear weight
_VOTE_SOFTNESS = 0.4  # a vote is the logistic function of a height over this
_MAX_HEIGHT = 12  # a vote is still short of 1 at this height


class Voter(NamedTuple):
    """Another partition of the same image."""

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
    first = merge_cheapest(graph, weights, min_area, by_variance, left=_VOTED_MERGES)
    rest = first.rest
    if not len(rest.pairs):
        return first.pairs, np.maximum.accumulate(first.costs)
    roots = roots_after(len(graph.regions), first.pairs)
    regions, touching = np.unique(rest.pairs, return_inverse=True)
    partitions = [(rest, regions)]
    partitions += [(voter.graph, _main_regions(voter, roots)[regions]) for voter in voters]
    shape = max(_PERTURBATION_PAIRS // len(partitions), 1), len(weights.terms)

    def vote(place: int) -> np.ndarray:
        perturbations = np.random.RandomState(place).normal(0, _WEIGHT_NOISE, shape)
        return _votes(*partitions[place], weights, perturbations, by_variance)

    votes = np.mean(threads.map(vote, range(len(partitions))), axis=0)
    pairs, voted = average_linkage(votes, rest.regions[regions, AREA], touching.reshape(-1, 2))
    voted = voted.clip(*_as_votes(np.array([-_MAX_HEIGHT, _MAX_HEIGHT])))
    heights = np.concatenate([first.costs, _VOTE_SOFTNESS * np.log(voted / (1 - voted))])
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
    graph: Graph,
    regions: np.ndarray,
    weights: Weights,
    perturbations: np.ndarray,
    by_variance: bool,
) -> np.ndarray:
    """Return from 0 to 1 how far each pair of these regions should stay apart."""
    first = merge_cheapest(graph, weights, 0, by_variance, left=_PERTURBED_MERGES)
    tables = []
    for perturbation in (*perturbations, *-perturbations):
        terms = weights.terms.copy()
        terms[:, 2] += perturbation
        last = merge_cheapest(first.rest, weights._replace(terms=terms), 0, by_variance)
        heights = np.maximum.accumulate(np.concatenate([first.costs, last.costs]))
        pairs = np.concatenate([first.pairs, last.pairs])
        tables.append(joining_levels(pairs, _as_votes(heights), regions))
    return np.mean(tables, axis=0)


def _as_votes(heights: np.ndarray) -> np.ndarray:
    """Map heights to votes from 0 to 1, where 0.5 is the level of "auto"."""
    return 1 / (1 + np.exp(-heights.clip(-_MAX_HEIGHT, _MAX_HEIGHT) / _VOTE_SOFTNESS))


def joining_levels(pairs: np.ndarray, levels: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """Return the level, from 0, of the merge that joins each two of `regions`; 1 if none does.

    Laid in a row as a dendrogram's leaves are, two join at the highest gap between them.
    """
    rows, gaps = defaultdict(list), np.zeros(len(regions))  # a gap comes before its region
    for place, region in enumerate(regions.tolist()):
        rows[region].append(place)
    for (kept, absorbed), level in zip(pairs.tolist(), levels.tolist(), strict=True):
        if absorbed in rows:
            gaps[rows[absorbed][0]] = level
            rows[kept] += rows.pop(absorbed)
    gaps[[row[0] for row in rows.values()]] = 1
    order = np.concatenate(list(rows.values()))
    upper = np.maximum.accumulate(np.triu(np.tile(gaps[order], (len(order), 1)), 1), axis=1)
    places = np.argsort(order)
    return (upper + upper.T)[places][:, places]


def average_linkage(
    votes: np.ndarray, areas: np.ndarray, touching: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the neighbours of least mean vote until none are left. Return the pairs and means."""
    means, areas = votes.copy(), areas.copy()
    not_touching = np.full(votes.shape, np.inf)  # added to the means, to give the prices
    not_touching[touching, touching[:, ::-1]] = 0
    prices = means + not_touching
    merges, levels = [], []
    while prices.flat[cheapest := prices.argmin()] < np.inf:
        pair = sorted(divmod(cheapest, len(areas)), key=lambda region: -areas[region])
        kept, absorbed = pair
        merges.append(pair)
        levels.append(means[kept, absorbed])
        means[kept] = means[:, kept] = areas[pair] @ means[pair] / areas[pair].sum()
        areas[kept] += areas[absorbed]
        not_touching[kept] = not_touching[:, kept] = not_touching[pair].min(axis=0)
        not_touching[kept, kept] = not_touching[absorbed] = not_touching[:, absorbed] = np.inf
        prices[kept] = prices[:, kept] = means[kept] + not_touching[kept]
        prices[absorbed] = prices[:, absorbed] = np.inf
    return np.array(merges), np.array(levels)
