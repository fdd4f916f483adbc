"""Merge neighbouring regions, cheapest first."""

from typing import NamedTuple

import numpy as np

from msseg.groupings.regions.cost import MEASURES, Weights, cost, measure
from msseg.groupings.regions.graph import AREA, LENGTH, PERIMETER, Graph
from msseg.groupings.regions.guards import guarded
from msseg.runtime.jit import called, compiled, inlined

# A region's borders are priced again once it has grown by this share. Doing so after every merge
# would take quadratic time where one background touches thousands of specks.
_GROWTH = 0.02
_TOO_SMALL = 1e6  # taken off the cost of a border beside a region under the minimum size
_MERGES_PER_CALL = 5000  # keeps each call short, so that Ctrl-C is seen


class Merges(NamedTuple):
    pairs: np.ndarray  # (merges, 2) int32: the region that stays, and the one that it takes in
    costs: np.ndarray  # (merges,); -inf where the minimum size forced the merge
    measures: np.ndarray  # (merges, MEASURES), for fitting the cost
    rest: Graph  # what is left, with the same numbers for its regions


class _State(NamedTuple):
    """Each border has two ends, 2i and 2i + 1, and each region a linked list of its ends."""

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
    """Merge those under `min_area`, and go on until `left` regions remain or none touch."""
    graph = Graph(*map(np.copy, graph))
    regions, borders = len(graph.regions), len(graph.pairs)
    state = _State(
        np.full(regions, -1, np.int32),
        np.empty(2 * borders, np.int32),
        graph.regions[:, AREA].copy(),
        np.full(2 * borders + 2, borders, np.int32),
        np.full(borders + 1, np.inf),
        np.empty(len(MEASURES)),
        weights,
        float(min_area),
        by_variance,
    )
    merges = Merges(
        np.empty((regions, 2), np.int32),
        np.empty(regions),
        np.empty((regions, len(MEASURES))),
        graph,
    )
    count, before = 0, -1
    while count > before:
        before, count = count, _merge_some(graph, state, merges, count, regions - 1 - left)
    live = state.costs[:-1] < np.inf
    rest = graph._replace(pairs=graph.pairs[live], borders=graph.borders[live])
    return Merges(merges.pairs[:count], merges.costs[:count], merges.measures[:count], rest)


@compiled
def _merge_some(graph: Graph, state: _State, merges: Merges, done: int, wanted: int) -> int:
    ends = graph.pairs
    for border in range(len(ends) if done == 0 else 0):
        for side in range(2):
            _attach(state, 2 * border + side, ends[border, side])
        _price(graph, state, border)

    for count in range(done, done + _MERGES_PER_CALL):
        border = state.cheapest[1]
        if state.costs[border] == np.inf:
            return count
        kept, taken = ends[border, 0], ends[border, 1]
        if graph.regions[kept, AREA] < graph.regions[taken, AREA]:
            kept, taken = taken, kept
        forced = graph.regions[taken, AREA] < state.min_area
        if count >= wanted and not forced:
            return count
        merges.pairs[count, 0], merges.pairs[count, 1] = kept, taken
        merges.costs[count] = -np.inf if forced else state.costs[border]
        measure(graph, border, merges.measures[count])

        was_small = graph.regions[kept, AREA] < state.min_area
        _add_row(graph.regions, kept, taken)
        _add_row(graph.histograms, kept, taken)
        graph.regions[kept, PERIMETER] -= 2 * graph.borders[border, LENGTH]
        _set_cost(state, border, np.inf)
        area = graph.regions[kept, AREA]
        grown = was_small or area > state.priced_area[kept] * (1 + _GROWTH)

        end = state.heads[taken]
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
    measure(graph, border, state.measures)
    a, b = graph.pairs[border, 0], graph.pairs[border, 1]
    small = min(graph.regions[a, AREA], graph.regions[b, AREA]) < state.min_area
    price = guarded(graph, border, cost(state.measures, state.weights), state.by_variance)
    _set_cost(state, border, price - _TOO_SMALL * small)


@inlined
def _set_cost(state: _State, border: int, value: float) -> None:
    state.costs[border] = value
    node = len(state.costs) + border
    state.cheapest[node] = border
    while node > 1:
        node //= 2
        left, right = state.cheapest[2 * node], state.cheapest[2 * node + 1]
        state.cheapest[node] = left if state.costs[left] <= state.costs[right] else right
