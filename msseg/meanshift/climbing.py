"""Fast climbs: long strides that follow the literal path, and paths that merge.

Near a point, one mean shift step is the linear map δ → shift + slope · δ. Applying it 2, 4, … 64
times by squaring gives the place that many literal steps would reach, for one pass over the
sources. A climb that lands in a small cell which an earlier climb with the same bandwidths
crossed adopts that climb's mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.meanshift.accuracy import Pace
from msseg.meanshift.engine import Bandwidths
from msseg.meanshift.landscapes import Landscape
from msseg.meanshift.pull import Variant, compile_pull, kernel_scales
from msseg.meanshift.tree import aligned, search_space
from msseg.runtime import lanes
from msseg.runtime.indexing import home_slot, mix, number, table_size
from msseg.runtime.jit import compiled, inlined

# A move stands for up to 2 ** this many literal steps. Each also multiplies the sources' error.
_ROUGH_DOUBLINGS, _FINE_DOUBLINGS = 3, 6
_NEGLIGIBLE = np.float32(1e-4)  # a doubling that adds this share of the squared length is the last
_MAX_MOVES = 1000
_EDGE = 1 + 1e-5  # of Epanechnikov's kernel, so that rounding drops no pixel that lies on it
_TRAIL_PER_CLIMB = 6  # room in the table of crossed cells; once it is full, it starts afresh
_MISJUDGED = 8  # a weight this many times below the guess means that too much was skipped
# Features outside the linear model converge step by step, so a short move proves less.
_UNMODELLED_REST = 1 / 30


class _Work(NamedTuple):
    starts: np.ndarray
    groups: np.ndarray
    rough_scales: np.ndarray  # a row a group
    fine_scales: np.ndarray
    modes: np.ndarray  # the first rows get the modes found
    ends: np.ndarray  # the mode of each start
    nearnesses: np.ndarray  # room for `pull`


class _Trails(NamedTuple):
    """A hash table from each cell crossed to the start whose climb first crossed it."""

    keys: np.ndarray
    climbs: np.ndarray


def climb(
    landscape: Landscape, variant: Variant, pace: Pace, starts: np.ndarray, bandwidths: Bandwidths
) -> tuple[np.ndarray, np.ndarray]:
    """Climb from each start. Returns the modes, and which of them each start reached."""
    used, firsts = number(bandwidths.groups)
    table = bandwidths.table[bandwidths.groups[firsts]]
    rough, fine = (kernel_scales(table, sources.spread, variant.gaussian) for sources in landscape)
    room = aligned((len(landscape.fine.masses) + 1, 1, lanes.LANES))
    work = _Work(starts, used, rough, fine, np.empty_like(starts), np.empty_like(used), room)
    slots = table_size(_TRAIL_PER_CLIMB * len(starts))
    trails = _Trails(np.zeros(slots, np.uint64), np.empty(slots, np.int32))
    if variant.gaussian and variant.curved < variant.features:
        pace = pace._replace(rest=pace.rest * _UNMODELLED_REST)
    found = search_space(landscape.fine.tree)
    count = _compile(variant)(landscape, Pace(*map(float, pace)), work, trails, found)
    return work.modes[:count], work.ends


@functools.cache
def _compile(variant: Variant) -> Callable[..., Any]:
    features, gaussian, sample_point = variant
    slope_size = max(variant.curved**2, 1)
    pull, lengthen = compile_pull(variant), _compile_lengthen(variant)

    def climb_all(
        landscape: Landscape, pace: Pace, work: _Work, trails: _Trails, found: np.ndarray
    ) -> int:
        at, scale, move = lanes.scratch(features), lanes.scratch(features), lanes.scratch(features)
        slope = lanes.scratch(slope_size)
        count = noted = 0
        guess = 1.0  # of the mean block's weight, from the last pull
        per_cell = np.float32(1 / pace.trail)
        for start in range(len(work.starts)):
            group = work.groups[start]
            for k in range(features):
                at[k] = work.starts[start, k]
            work.ends[start] = count
            resting = slow = False
            for _ in range(_MAX_MOVES):
                key = mix(np.uint64(0), group)
                for k in range(features):
                    key = mix(
                        key, np.int64(np.floor(at[k] * work.fine_scales[group, k] * per_cell))
                    )
                    scale[k] = work.fine_scales[group, k] if slow else work.rough_scales[group, k]
                slot = _find_slot(trails.keys, key)
                if not trails.keys[slot]:
                    trails.keys[slot], trails.climbs[slot] = key, start
                    noted += 1
                    if 3 * noted > 2 * len(trails.keys):
                        noted = _forget(trails.keys)
                elif trails.climbs[slot] != start:
                    work.ends[start] = work.ends[trails.climbs[slot]]
                    break
                if resting:
                    break

                neglect = pace.fine_neglect if slow else pace.rough_neglect
                limit = -np.log2(neglect * guess) if gaussian else _EDGE
                sources = landscape.fine if slow else landscape.rough
                weight = pull(sources, at, scale, limit, found, work.nearnesses, move, slope)
                misjudged = gaussian and weight * _MISJUDGED < guess
                guess = max(weight, guess / _MISJUDGED**2)
                if misjudged:
                    continue

                doublings = _FINE_DOUBLINGS if slow else _ROUGH_DOUBLINGS
                length = lengthen(move, slope, pace.stride, doublings)
                for k in range(features):
                    at[k] += move[k] / scale[k]
                resting = slow and length < pace.rest
                slow |= length < pace.slow
            if work.ends[start] == count:
                for k in range(features):
                    work.modes[count, k] = at[k]
                count += 1
        return count

    return compiled(climb_all, f"_{features}_{gaussian:d}{sample_point:d}")


@inlined
def _forget(keys: np.ndarray) -> int:
    for slot in range(len(keys)):
        keys[slot] = 0
    return 0


@inlined
def _find_slot(keys: np.ndarray, key: np.uint64) -> int:
    slot = home_slot(key, len(keys))
    while keys[slot] and keys[slot] != key:
        slot = (slot + 1) & (len(keys) - 1)
    return slot


def _compile_lengthen(variant: Variant) -> Callable[..., Any]:
    features, curved = variant.features, variant.curved
    vector_size, matrix_size = max(curved, 1), max(curved**2, 1)

    @inlined
    def lengthen(move: Any, slope: Any, stride: float, doublings: int) -> float:
        """Extend one step's `move` to that of many steps, and return its length."""
        more, squared = lanes.scratch(vector_size), lanes.scratch(matrix_size)
        length = np.float32(0)
        for k in range(features):
            length += move[k] * move[k]
        for _ in range(doublings):
            if length >= stride * stride:
                break
            along = added = np.float32(0)
            for k in range(curved):
                more[k] = 0
                for j in range(curved):
                    more[k] += slope[k * curved + j] * move[j]
                along += more[k] * move[k]
                added += more[k] * more[k]
            if added <= length * _NEGLIGIBLE:
                break
            longer = length + along + along + added
            if longer > stride * stride:  # take the part of it that reaches the stride
                part = (np.sqrt(along * along + added * (stride * stride - length)) - along) / added
                for k in range(curved):
                    move[k] += part * more[k]
                return stride
            length = longer
            for k in range(curved):
                move[k] += more[k]
                for j in range(curved):
                    squared[k * curved + j] = 0
                    for i in range(curved):
                        squared[k * curved + j] += slope[k * curved + i] * slope[i * curved + j]
            for entry in range(curved * curved):
                slope[entry] = squared[entry]
        return np.sqrt(length)

    return lengthen
