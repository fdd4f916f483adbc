"""Boundary precision and recall, as the BSDS benchmark defines them.

A label map's borders are thinned to one pixel, and matched one to one with each reference's, within
a small distance. Recall counts the matched pixels of all the references. A pixel of ours is precise
if any reference matches it.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.labels.maps import expand_labels
from msseg.runtime.indexing import factorize
from msseg.runtime.jit import compiled, inlined

_MAX_DISTANCE = 0.0075  # of the image's diagonal
_COST_PER_PIXEL = 100  # costs are whole numbers
_UNMATCHED_COST = 100  # times that of the longest match, so that as many pixels match as can
_UNREACHED = 2**62

# A pixel's eight neighbours as (down, right), anticlockwise from the east.
_NEIGHBOURS = np.array([(0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)])


class BoundaryCounts(NamedTuple):
    """Pixels of boundaries. Those of several images add up."""

    recalled: int  # of the true ones
    true: int  # in all the references together
    precise: int  # of the found ones
    found: int

    @property
    def recall(self) -> float:
        return self._share(self.recalled, self.true)

    @property
    def precision(self) -> float:
        return self._share(self.precise, self.found)

    @property
    def f(self) -> float:
        """The harmonic mean of recall and precision."""
        total = self.recall + self.precision
        return 2 * self.recall * self.precision / total if total else 0.0

    def _share(self, part: int, whole: int) -> float:
        is_nothing_to_get_wrong = not (self.true or self.found)
        return 1.0 if is_nothing_to_get_wrong else part / max(whole, 1)


def pool_counts(counts: Sequence[BoundaryCounts]) -> BoundaryCounts:
    """Add up the counts of several images."""
    return BoundaryCounts(*np.sum(counts, axis=0).tolist())


def find_boundaries(labels: np.ndarray) -> np.ndarray:
    """Mark the top left pixel of each square of four that holds two labels, and thin the marks."""
    corner, *others = _squares(labels)
    return thin(np.any([corner != other for other in others], axis=0))


def true_boundaries(labels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the boundaries of a reference that is not `known` everywhere.

    Two segments with a narrow unknown strip between them, as PASCAL VOC has, meet in its middle.
    """
    if known.all():
        return find_boundaries(labels)
    numbers = np.unique(labels, return_inverse=True)[1].reshape(labels.shape) + 1
    grown = expand_labels(numbers * known, [_max_distance(labels.shape)] * 2)
    return find_boundaries(grown) & np.all(_squares(grown > 0), axis=0)


def count_boundaries(
    labels: np.ndarray, references: Sequence[np.ndarray], known: np.ndarray
) -> BoundaryCounts:
    """Match a label map's boundaries with those of each reference, which are boolean maps.

    A boundary that touches a pixel whose truth is not `known` can be matched, but is never wrong.
    """
    found = find_boundaries(labels)
    is_known = np.all(_squares(known), axis=0)
    # With one reference only the number of matches counts, and that is much quicker to find.
    prefers_near = len(references) > 1

    def match(pixels: np.ndarray) -> np.ndarray:
        return np.array([match_pixels(pixels, true, prefers_near) for true in references])

    matched = match(found)
    precise = matched.any(axis=0).sum()
    judged = found & is_known
    matched_of_judged = matched if np.array_equal(judged, found) else match(judged)
    wrong = np.count_nonzero(~matched_of_judged.any(axis=0))
    counts = matched.sum(), sum(map(np.count_nonzero, references)), precise, precise + wrong
    return BoundaryCounts(*map(int, counts))


def _max_distance(shape: tuple[int, ...]) -> float:
    return _MAX_DISTANCE * math.hypot(*shape)


def _squares(values: np.ndarray) -> list[np.ndarray]:
    """Return the four values of the square at each pixel. The last row and column are repeated."""
    padded = np.pad(values, (0, 1), "edge")
    return [padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]]


# Thinning, by Guo and Hall's algorithm. Two kinds of pass take turns.


def thin(marks: np.ndarray) -> np.ndarray:
    """Peel a boolean map down to lines one pixel wide, which are connected as it was."""
    padded = np.pad(marks, 1)
    flat = padded.reshape(-1)
    offsets = _NEIGHBOURS @ (padded.shape[1], 1)
    tables = _removable()
    # A pixel is looked at again only if a neighbour has gone since the last pass of that kind.
    changed = [np.empty(0, int), np.flatnonzero(flat)]
    while len(pixels := np.concatenate(changed)):
        pixels = pixels[flat[pixels]]
        pixels = pixels[factorize(pixels)[1]]  # each once
        neighbours = pixels[:, None] + offsets
        is_removed = tables[0][np.packbits(flat[neighbours], axis=1, bitorder="little")[:, 0]]
        flat[pixels[is_removed]] = False
        changed = [changed[1], neighbours[is_removed].ravel()]
        tables = tables[::-1]
    return padded[1:-1, 1:-1]


@functools.cache
def _removable() -> np.ndarray:
    """Tell for both kinds of pass, and each byte of eight neighbours, whether a pixel can go."""
    around = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0, bitorder="little") > 0
    sides, corners = around[::2], around[1::2]
    next_sides = np.roll(sides, -1, axis=0)
    is_simple = (~sides & (corners | next_sides)).sum(axis=0) == 1  # nothing would fall apart
    pairs = np.minimum((sides | corners).sum(axis=0), (corners | next_sides).sum(axis=0))
    is_no_end = (pairs == 2) | (pairs == 3)
    faces_outwards = [
        ~((around[1 + turn] | around[2 + turn] | ~around[turn - 1]) & around[turn])
        for turn in (0, 4)
    ]
    return is_simple & is_no_end & faces_outwards


# Matching: an assignment problem, solved by shortest augmenting paths. Each *seeker*, a pixel of
# one map, is assigned a *target* in the other, or pays to stay unmatched.


class _Problem(NamedTuple):
    seekers: np.ndarray  # (seekers, 2) rows and columns
    targets: np.ndarray  # (targets, 2) in reading order
    targets_before: np.ndarray  # (H, W + 1) how many come before each place
    half_widths: np.ndarray  # of the disc that a seeker can reach, by the distance in rows
    costs: np.ndarray  # by the distances in rows and in columns
    unmatched_cost: int


class _Search(NamedTuple):
    """The state of Dijkstra's search from one seeker. Each array has an entry a target."""

    prices: np.ndarray  # the dual variables, which keep every step's cost from being negative
    distances: np.ndarray
    reached_from: np.ndarray  # a seeker
    reached: np.ndarray  # the targets, in the order in which the search came upon them
    turns: np.ndarray  # each one's place in `reached`
    heap: np.ndarray  # of the targets that wait, the nearest and then the earliest first
    places: np.ndarray  # in the heap


def match_pixels(found: np.ndarray, true: np.ndarray, prefers_near: bool = True) -> np.ndarray:
    """Tell which of the `found` pixels, in reading order, get a `true` one to themselves.

    As many as possible do. With `prefers_near`, the sum of their distances is also the least.
    """
    # A search that fails is the slowest, so the side that has fewer pixels searches.
    found_seek = np.count_nonzero(found) <= np.count_nonzero(true)
    seeking, sought = (found, true) if found_seek else (true, found)
    reach = _max_distance(found.shape)
    distances = np.hypot(*np.indices((int(reach) + 1,) * 2))
    targets_before = np.pad(sought, ((0, 0), (1, 0))).cumsum(dtype=np.int32)
    problem = _Problem(
        _places(seeking),
        _places(sought),
        targets_before.reshape(len(sought), -1),
        (distances <= reach).sum(axis=1) - 1,
        np.rint(_COST_PER_PIXEL * distances).astype(np.int64) * prefers_near,
        1 + round(_UNMATCHED_COST * _COST_PER_PIXEL * reach),
    )
    search = _Search(*np.zeros((len(_Search._fields), len(problem.targets)), np.int64))
    search.distances[:] = _UNREACHED
    target_of, seeker_of = np.full(len(problem.seekers), -1), np.full(len(problem.targets), -1)
    _assign(problem, search, target_of, seeker_of)
    return (target_of if found_seek else seeker_of) >= 0


def _places(marks: np.ndarray) -> np.ndarray:
    return np.column_stack(np.divmod(np.flatnonzero(marks), marks.shape[1]))


@compiled
def _assign(
    problem: _Problem, search: _Search, target_of: np.ndarray, seeker_of: np.ndarray
) -> None:
    """Add one seeker at a time, and keep the assignment so far the cheapest."""
    seekers, targets, targets_before, half_widths, costs, unmatched_cost = problem
    height, width = targets_before.shape[0], targets_before.shape[1] - 1
    for start in range(len(seekers)):
        # 1. Find the cheapest chain of seekers that each take the next one's target. The last
        #    takes a free target, or none.
        seeker, distance = start, 0
        least, last_seeker, last_target = _UNREACHED, start, -1
        reached = waiting = 0
        while True:
            if distance + unmatched_cost < least:
                least, last_seeker, last_target = distance + unmatched_cost, seeker, -1
            y, x = seekers[seeker, 0], seekers[seeker, 1]
            for row in range(max(y - len(half_widths) + 1, 0), min(y + len(half_widths), height)):
                down = abs(row - y)
                left, right = max(x - half_widths[down], 0), min(x + half_widths[down] + 1, width)
                for target in range(targets_before[row, left], targets_before[row, right]):
                    cost = costs[down, abs(targets[target, 1] - x)]
                    further = distance + cost + search.prices[target]
                    if further >= min(least, search.distances[target]):
                        continue
                    if seeker_of[target] < 0:
                        least, last_seeker, last_target = further, seeker, target
                        continue
                    if search.distances[target] == _UNREACHED:
                        search.reached[reached] = target
                        search.turns[target], search.places[target] = reached, waiting
                        reached += 1
                        waiting += 1
                    search.distances[target], search.reached_from[target] = further, seeker
                    _sift_up(search, target, search.places[target])
            if not waiting or search.distances[search.heap[0]] >= least:
                break
            target = search.heap[0]
            waiting -= 1
            _sift_down(search, search.heap[waiting], waiting)
            seeker = seeker_of[target]
            down = abs(targets[target, 0] - seekers[seeker, 0])
            cost = costs[down, abs(targets[target, 1] - seekers[seeker, 1])]
            distance = search.distances[target] - cost - search.prices[target]

        # 2. Targets that were nearer than the chain's end become dearer.
        for turn in range(reached):
            target = search.reached[turn]
            search.prices[target] += max(least - search.distances[target], 0)
            search.distances[target] = _UNREACHED

        # 3. Hand the targets along the chain, from its end.
        seeker, target = last_seeker, last_target
        while True:
            if target >= 0:
                seeker_of[target] = seeker
            target_of[seeker], target = target, target_of[seeker]
            if seeker == start:
                break
            seeker = search.reached_from[target]


@inlined
def _comes_first(search: _Search, a: int, b: int) -> bool:
    gap = search.distances[a] - search.distances[b]
    return gap < 0 or (gap == 0 and search.turns[a] < search.turns[b])


@inlined
def _sift_up(search: _Search, target: int, place: int) -> None:
    """Put a target into the heap, at this place or above."""
    while place and _comes_first(search, target, search.heap[(place - 1) // 2]):
        parent = search.heap[(place - 1) // 2]
        search.heap[place], search.places[parent] = parent, place
        place = (place - 1) // 2
    search.heap[place], search.places[target] = target, place


@inlined
def _sift_down(search: _Search, target: int, length: int) -> None:
    """Put a target into a heap of this length, in place of its top."""
    place = 0
    while 2 * place + 1 < length:
        below = 2 * place + 1
        if below + 1 < length and _comes_first(search, search.heap[below + 1], search.heap[below]):
            below += 1
        child = search.heap[below]
        if not _comes_first(search, child, target):
            break
        search.heap[place], search.places[child] = child, place
        place = below
    search.heap[place], search.places[target] = target, place
