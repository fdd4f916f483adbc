"""Merge neighbouring segments by likeness and shape. Two of areas a and b cost

    a b / (a + b) × (squared gap between their means + unevenness) / length of their border ^ ¾

The first two factors alone are Ward's cost. The border favours compact shapes. The unevenness is
the variance of the two together beyond their pixel noise, up to a limit: it keeps segments of like
size where there is texture, and lets a uniform area grow without bound. A gap that is very large
for the variance on its two sides counts for more, so that a small distinct object survives.

There is no queue. Each round makes, cheapest first, the merges under a limit that then rises by a
fixed step. So what happens at one place depends on little but its surroundings and that limit.
"""

import math
from typing import NamedTuple

import numpy as np

from msseg.groupings.segments.spectra import AREA, NOISE, SPECTRUM, SQUARES
from msseg.runtime.indexing import Integer, find_root
from msseg.runtime.jit import compiled, inlined

_UNEVENNESS, _MOST_UNEVENNESS = 4.0, 8.0  # its factor, and its limit in squared grains
_EVEN = 0.05  # squared grains of variance that count for nothing
# A squared gap of more than this times the variance marks an object, whose cost rises in step.
_DISTINCT, _MOST_DISTINCT, _LEAST_OBJECT = 15.0, 20.0, 4
_FIRST_LIMIT, _STEP = 0.25, 1.3
_RUNGS = 4096  # into which the costs under a round's limit are sorted


class Merges(NamedTuple):
    pairs: np.ndarray  # (merges, 2) int32: the segment that stays, and the one that it takes in
    limits: np.ndarray  # (merges,) of each one's round; 0 for a merge that is always made
    # (merges,) never falling: the round and the cost within it, comparable between two graphs
    levels: np.ndarray


class _Graph(NamedTuple):
    sums: np.ndarray
    parents: np.ndarray
    changed: np.ndarray  # whether each segment has merged since the costs were renewed
    sides: np.ndarray  # (borders, 2) int32
    lengths: np.ndarray
    costs: np.ndarray
    # A linked list of each segment's borders with larger ones, which are few.
    heads: np.ndarray
    following: np.ndarray
    stale: np.ndarray  # room for the borders that need a new cost


def merge_segments(
    sums: np.ndarray, sides: np.ndarray, min_size: int, lengths: np.ndarray | None = None
) -> Merges:
    """Merge until no two touch. `sides` has a row for each border, or for each pixel edge of it.

    It uses up `sums` and `sides`.
    """
    count, borders = len(sums), len(sides)
    graph = _Graph(
        sums,
        np.arange(count, dtype=np.int32),
        np.ones(count, bool),
        sides,
        np.ones(borders, np.float32) if lengths is None else lengths.astype(np.float32),
        np.empty(borders, np.float32),
        np.full(count, -1, np.int32),
        np.empty(borders, np.int32),
        np.empty(borders, np.uint32),
    )
    merges = Merges(np.empty((count, 2), np.int32), np.zeros(count), np.zeros(count, np.int32))
    done = 0
    # First those that are exactly alike, then those under the minimum size, and then all.
    phases = [(np.inf, 0.0), *[(min_size, np.inf)] * (min_size > 1), (np.inf, np.inf)]
    for under, dearest in phases:
        limit = min(_FIRST_LIMIT / _STEP, dearest)
        if min_size > 1:  # the costs change with the phase
            graph.changed[:] = True
        while borders := _renew(graph, borders, float(under)):
            graph.changed[:] = False
            costs = graph.costs[:borders]
            if (least := float(costs.min())) == np.inf or least > dearest:
                break
            limit *= _STEP
            while limit < least:
                limit *= _STEP
            cheap = np.flatnonzero(costs <= limit)
            # Sixteen-bit keys get NumPy's linear-time sort.
            rungs = (costs[cheap] * (_RUNGS / (limit or 1))).astype(np.uint16)
            order = np.argsort(rungs, stable=True)
            before, done = done, _merge(graph, cheap[order], limit, float(under), merges, done)
            made = merges.levels[before:done]
            if under == np.inf and limit:
                rounds = 1 + round(math.log(limit / _FIRST_LIMIT, _STEP))
                merges.limits[before:done] = limit
                made[:] = rungs[order[made]] + np.int32(rounds * (_RUNGS + 1))
            else:
                made[:] = 0
    return Merges(*(column[:done] for column in merges))


@inlined
def _cost(sums: np.ndarray, a: Integer, b: Integer, length: float, under: float) -> np.floating:
    """Infinite unless one of the two has an area under `under`."""
    first, second = sums[a, AREA], sums[b, AREA]
    if min(first, second) >= under:
        return np.float32(np.inf)
    gap = square = 0.0
    for k in range(SPECTRUM, sums.shape[1]):
        gap += (sums[a, k] * second - sums[b, k] * first) ** 2
        square += (sums[a, k] + sums[b, k]) ** 2
    share, product = 1 / (first + second), first * second
    variance = (sums[a, SQUARES] + sums[b, SQUARES] - square * share) * share
    texture = variance - (sums[a, NOISE] + sums[b, NOISE]) * share
    unevenness = min(_UNEVENNESS * max(texture - _EVEN, 0.0), _MOST_UNEVENNESS)
    gap /= product * product
    within = max(variance - gap * product * share * share, 0.0) + _EVEN
    if gap > _DISTINCT * within and min(first, second) >= _LEAST_OBJECT:
        gap *= min(gap / (_DISTINCT * within), _MOST_DISTINCT)
    root = np.sqrt(np.float32(length))
    return np.float32(share * product * (gap + unevenness)) / (root * np.sqrt(root))


@compiled
def _renew(graph: _Graph, borders: int, under: float) -> int:
    """Drop the borders that are gone, join twins, price what changed, and count what remains."""
    sums, parents, changed, sides, lengths, costs, heads, following, stale = graph
    kept = count = np.uint32(0)
    for i in range(borders):
        a, b = np.uint32(sides[i, 0]), np.uint32(sides[i, 1])
        if changed[a] | changed[b]:
            a, b = _root(parents, a), _root(parents, b)
            if a == b:
                continue
            first, second = sums[a, AREA], sums[b, AREA]
            swap = (first > second) | ((first == second) & (a > b))
            a, b = (b if swap else a), (a if swap else b)
            twin = heads[a]
            while twin >= 0 and sides[np.uint32(twin), 1] != b:
                twin = following[np.uint32(twin)]
            if twin >= 0:
                lengths[np.uint32(twin)] += lengths[i]
                continue
            following[kept], heads[a], stale[count] = heads[a], kept, kept
            count += np.uint32(1)
        sides[kept, 0], sides[kept, 1], lengths[kept], costs[kept] = a, b, lengths[i], costs[i]
        kept += np.uint32(1)
    for border in stale[:count]:
        a, b = np.uint32(sides[border, 0]), np.uint32(sides[border, 1])
        heads[a], costs[border] = -1, _cost(sums, a, b, lengths[border], under)
    return int(kept)


@inlined
def _root(parents: np.ndarray, segment: Integer) -> np.uint32:
    """One step is nearly always enough, and taking it unasked spares a mispredicted branch."""
    return np.uint32(find_root(parents, np.uint32(parents[segment])))


@compiled
def _merge(
    graph: _Graph, cheap: np.ndarray, limit: float, under: float, merges: Merges, done: int
) -> int:
    """Leave each merge's place among the cheap as its level."""
    sums, parents, changed = graph.sums, graph.parents, graph.changed
    for place, i in enumerate(cheap):
        a, b = _root(parents, graph.sides[i, 0]), _root(parents, graph.sides[i, 1])
        stale = changed[a] | changed[b]
        if a == b or (stale and _cost(sums, a, b, graph.lengths[i], under) > limit):
            continue
        if sums[a, AREA] < sums[b, AREA]:
            a, b = b, a
        for k in range(sums.shape[1]):
            sums[a, k] += sums[b, k]
        parents[b], changed[a], changed[b] = a, True, True
        merges.pairs[done, 0], merges.pairs[done, 1], merges.levels[done] = a, b, place
        done += 1
    return done
