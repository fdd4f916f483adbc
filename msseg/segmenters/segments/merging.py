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

from msseg.runtime.indexing import Integer, find_root
from msseg.runtime.jit import compiled, inlined
from msseg.segmenters.segments.spectra import AREA, NOISE, SPECTRUM, SQUARES

# Variances are in squared grains. All are float32, as the loops are.
_UNEVENNESS_FACTOR = np.float32(4)
_MAX_UNEVENNESS = np.float32(8)
_EVEN = np.float32(0.05)  # a variance that counts for nothing
_DISTINCT = np.float32(15)  # a squared gap of more than this times the variance marks an object
_MAX_DISTINCT_FACTOR = np.float32(20)  # on the cost of such a gap, which rises in step
_MIN_OBJECT_AREA = np.float32(4)
_ZERO = np.float32(0)
_GONE = np.float32(-1)  # the cost of a border that is to be dropped

_FIRST_LIMIT = 0.25  # of the costs in a round
_LIMIT_STEP = 1.3
_COST_BINS = 4096  # into which the costs under a round's limit are sorted


class Merges(NamedTuple):
    """The merges that were made, in order."""

    pairs: np.ndarray  # (merges, 2) int32: the segment that stays, and the one that it absorbs
    limits: np.ndarray  # (merges,) of each one's round; 0 for a merge that is always made
    # (merges,) never falling: the round and the cost within it, comparable between two graphs
    levels: np.ndarray


class _Graph(NamedTuple):
    """The segments and their borders, as merging changes them."""

    moments: np.ndarray  # as the sums, but with the mean spectrum, and the squares about that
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
    """Merge until no two segments touch, and return the merges. This overwrites `sides`.

    `sums` are from `sum_spectra`. `sides` has a row for each border, whose `lengths` are given, or
    else for each pixel edge of it.
    """
    count, borders = len(sums), len(sides)
    moments = np.empty(sums.shape, np.float32)
    _sums_to_moments(sums, moments)
    graph = _Graph(
        moments,
        parents=np.arange(count, dtype=np.int32),
        changed=np.ones(count, bool),
        sides=sides,
        lengths=np.ones(borders, np.float32) if lengths is None else lengths.astype(np.float32),
        costs=np.empty(borders, np.float32),
        heads=np.full(count, -1, np.int32),
        following=np.empty(borders, np.int32),
        stale=np.empty(borders, np.uint32),
    )
    merges = Merges(np.empty((count, 2), np.int32), np.zeros(count), np.zeros(count, np.int32))
    done = 0

    # First those that are exactly alike, then those under the minimum size, and then all.
    phases = [(np.inf, 0.0), (np.inf, np.inf)]
    if min_size > 1:
        phases.insert(1, (float(min_size), np.inf))
    for max_area, max_cost in phases:
        limit = min(_FIRST_LIMIT / _LIMIT_STEP, max_cost)
        if min_size > 1:  # the costs change with the phase
            graph.changed[:] = True
        while borders := _update_borders(graph, borders, max_area):
            graph.changed[:] = False
            costs = graph.costs[:borders]
            least = float(costs.min())
            if least == np.inf or least > max_cost:
                break
            limit *= _LIMIT_STEP
            while limit < least:
                limit *= _LIMIT_STEP
            cheap = np.flatnonzero(costs <= limit)
            # Sixteen-bit keys get NumPy's linear-time sort.
            bins = (costs[cheap] * (_COST_BINS / (limit or 1))).astype(np.uint16)
            order = np.argsort(bins, stable=True)
            before = done
            done = _merge(graph, cheap[order], limit, max_area, merges, done)

            levels = merges.levels[before:done]  # for now, each merge's place in the order
            if max_area == np.inf and limit:
                round_number = 1 + round(math.log(limit / _FIRST_LIMIT, _LIMIT_STEP))
                merges.limits[before:done] = limit
                levels[:] = bins[order[levels]] + np.int32(round_number * (_COST_BINS + 1))
            else:
                levels[:] = 0
    return Merges(*(column[:done] for column in merges))


@compiled
def _sums_to_moments(sums: np.ndarray, moments: np.ndarray) -> None:
    """Turn each segment's sums into its mean spectrum, and its squares about that."""
    for segment in range(len(sums)):
        area, squares = max(sums[segment, AREA], 1), sums[segment, SQUARES]
        for k in range(SPECTRUM, sums.shape[1]):
            moments[segment, k] = mean = sums[segment, k] / area
            squares -= mean * sums[segment, k]
        moments[segment, AREA], moments[segment, NOISE] = area, sums[segment, NOISE]
        moments[segment, SQUARES] = max(squares, 0)


@inlined
def _squared_gap(moments: np.ndarray, a: Integer, b: Integer) -> np.floating:
    """Return the squared distance between two segments' mean spectra."""
    gap = _ZERO
    for k in range(SPECTRUM, moments.shape[1]):
        gap += (moments[a, np.uint32(k)] - moments[b, np.uint32(k)]) ** 2
    return gap


@inlined
def _cost(
    moments: np.ndarray, a: Integer, b: Integer, length: float, max_area: float
) -> np.floating:
    """Return the cost of a merge; infinite unless one of the two is under `max_area`."""
    first, second = moments[a, AREA], moments[b, AREA]
    if min(first, second) >= max_area:
        return np.float32(np.inf)
    gap, share = _squared_gap(moments, a, b), np.float32(1) / (first + second)
    weight, within = first * second * share, (moments[a, SQUARES] + moments[b, SQUARES]) * share
    texture = within + (gap * weight - moments[a, NOISE] - moments[b, NOISE]) * share
    unevenness = min(_UNEVENNESS_FACTOR * max(texture - _EVEN, _ZERO), _MAX_UNEVENNESS)
    usual = _DISTINCT * (within + _EVEN)
    if (gap > usual) & (min(first, second) >= _MIN_OBJECT_AREA):
        gap *= min(gap / usual, _MAX_DISTINCT_FACTOR)
    root = np.sqrt(length)
    return weight * (gap + unevenness) / (root * np.sqrt(root))


@inlined
def _absorb(moments: np.ndarray, a: Integer, b: Integer) -> None:
    """Add segment b's moments to a's."""
    share = moments[b, AREA] / (moments[a, AREA] + moments[b, AREA])
    moments[a, SQUARES] += _squared_gap(moments, a, b) * moments[a, AREA] * share
    for k in range(SPECTRUM):
        moments[a, k] += moments[b, k]
    for k in range(SPECTRUM, moments.shape[1]):
        moments[a, k] += (moments[b, k] - moments[a, k]) * share


@compiled
def _update_borders(graph: _Graph, borders: int, max_area: float) -> int:
    """Drop the borders that are gone, join twins, price what changed, and count what remains."""
    moments, parents, changed, sides, lengths, costs, heads, following, stale = graph
    # Each job has a loop of its own with hardly a branch, so that its reads can overlap.
    # 1. List the borders of the segments that have changed.
    count = np.uint32(0)
    for i in range(borders):
        stale[count] = i
        count += np.uint32(changed[np.uint32(sides[i, 0])] | changed[np.uint32(sides[i, 1])])
    stale, count = stale[:count], np.uint32(0)
    # 2. Name their sides anew, the smaller first. Keep those that still part two segments.
    for border in stale:
        a = np.uint32(parents[np.uint32(sides[border, 0])])
        b = np.uint32(parents[np.uint32(sides[border, 1])])
        first, second = moments[a, AREA], moments[b, AREA]
        swap = (first > second) | ((first == second) & (a > b))
        sides[border, 0], sides[border, 1] = (b if swap else a), (a if swap else b)
        stale[count], costs[border] = border, _GONE
        count += np.uint32(a != b)
    stale, count = stale[:count], np.uint32(0)
    # 3. Join the borders that now have the same two sides.
    for border in stale:
        a, b = np.uint32(sides[border, 0]), np.uint32(sides[border, 1])
        twin = heads[a]
        while twin >= 0 and sides[np.uint32(twin), 1] != b:
            twin = following[np.uint32(twin)]
        if twin >= 0:
            lengths[np.uint32(twin)] += lengths[border]
        else:
            following[border], heads[a], stale[count] = heads[a], border, border
            count += np.uint32(1)
    # 4. Price those that are left, and close the gaps in the list of all borders.
    for border in stale[:count]:
        a, b = np.uint32(sides[border, 0]), np.uint32(sides[border, 1])
        heads[a], costs[border] = -1, _cost(moments, a, b, lengths[border], max_area)
    kept = np.uint32(0)
    for i in range(borders):
        sides[kept, 0], sides[kept, 1] = sides[i, 0], sides[i, 1]
        cost = costs[i]
        lengths[kept], costs[kept] = lengths[i], cost
        kept += np.uint32(cost != _GONE)
    return int(kept)


@inlined
def _root(parents: np.ndarray, segment: Integer) -> np.uint32:
    """Return a segment's root. Taking the first step unasked spares a mispredicted branch."""
    return np.uint32(find_root(parents, np.uint32(parents[segment])))


@compiled
def _merge(
    graph: _Graph, cheap: np.ndarray, limit: float, max_area: float, merges: Merges, done: int
) -> int:
    """Merge across the `cheap` borders in turn, if they still are, and return the new `done`.

    Each merge's level is left as its place among the cheap.
    """
    moments, parents, changed, before = graph.moments, graph.parents, graph.changed, done
    for place, i in enumerate(cheap):
        a, b = _root(parents, graph.sides[i, 0]), _root(parents, graph.sides[i, 1])
        stale = changed[a] | changed[b]
        if a == b or (stale and _cost(moments, a, b, graph.lengths[i], max_area) > limit):
            continue
        if moments[a, AREA] < moments[b, AREA]:
            a, b = b, a
        _absorb(moments, a, b)
        parents[b], changed[a], changed[b] = a, True, True
        merges.pairs[done, 0], merges.pairs[done, 1], merges.levels[done] = a, b, place
        done += 1
    for merge in range(done - 1, before - 1, -1):  # so that a parent is a root
        parents[merges.pairs[merge, 1]] = parents[merges.pairs[merge, 0]]
    return done
