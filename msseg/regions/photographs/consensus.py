"""The last merges, by the vote of several slightly different costs.

Greedy merging turns on near ties, and one wrong turn among large regions spoils a result. So the
last merges are made several times with shaken weights. Each border gets the mean of the heights at
which it went, and regions then merge by the mean of that along their border (average linkage).
"""

import heapq
from collections import defaultdict

import numpy as np

from msseg.regions.hierarchy import border_heights
from msseg.regions.photographs.cost import Weights
from msseg.regions.photographs.graph import LENGTH, Graph
from msseg.regions.photographs.merging import merge_cheapest

# Chosen by two-fold cross-validation within BSDS500's train split.
_VOTED = 100  # merges
_PAIRS_OF_VOTERS = 4
_SHAKE = 0.2  # the deviation added to each linear weight


def merge_by_vote(
    graph: Graph, weights: Weights, min_area: float = 0, by_variance: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return all the merges' pairs and never-falling heights; -inf where `min_area` forced one."""
    first = merge_cheapest(graph, weights, min_area, by_variance, left=_VOTED)
    rest, votes = first.rest, []
    shakes = np.random.RandomState(0).normal(0, _SHAKE, (_PAIRS_OF_VOTERS, len(weights.terms)))
    for shake in (*shakes, *-shakes):
        terms = weights.terms.copy()
        terms[:, 2] += shake
        merges = merge_cheapest(rest, weights._replace(terms=terms), 0, by_variance)
        votes.append(border_heights(merges.pairs, np.maximum.accumulate(merges.costs), rest.pairs))
    pairs, voted = _average_linkage(rest.pairs, rest.borders[:, LENGTH], np.mean(votes, axis=0))
    heights = np.maximum.accumulate(np.concatenate([first.costs, voted]))
    return np.concatenate([first.pairs, pairs]), heights


def _average_linkage(
    pairs: np.ndarray, lengths: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, list[float]]:
    borders: dict[int, dict[int, tuple[float, float]]] = defaultdict(dict)
    queue: list[tuple[float, int, int, float]] = []

    def extend(a: int, b: int, length: float, total: float) -> None:
        had_length, had_total = borders[a].get(b, (0, 0))
        borders[a][b] = borders[b][a] = length, total = length + had_length, total + had_total
        heapq.heappush(queue, (total / length, a, b, length))

    for (a, b), length, height in zip(
        *(x.tolist() for x in (pairs, lengths, heights)), strict=True
    ):
        extend(a, b, length, length * height)
    merges, levels = [], []
    while queue:
        height, a, b, length = heapq.heappop(queue)
        if borders[a].get(b, (0, 0))[0] == length:  # or else it has gone, or grown since
            kept, taken = (a, b) if len(borders[a]) >= len(borders[b]) else (b, a)
            merges.append((kept, taken))
            levels.append(height)
            for other, sums in borders.pop(taken).items():
                del borders[other][taken]
                if other != kept:
                    extend(kept, other, *sums)
    return np.array(merges, np.int32).reshape(-1, 2), levels
