"""Fast climbs: long strides along the literal path, on shared models, and paths that merge.

A climb that lands in a small cell which an earlier climb with the same bandwidths crossed adopts
that climb's mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths
from msseg.method.fast.accuracy import Tolerances
from msseg.method.fast.mixture import Mixture, Variant
from msseg.method.fast.models import Models, compile_models, room_for_models
from msseg.method.fast.shift import Kernels, compile_pull, room_for_kernels
from msseg.runtime import lanes
from msseg.runtime.indexing import home_slot, mix
from msseg.runtime.jit import compiled, inlined

_MAX_MOVES = 1000
_TRAIL_SLOTS = 2**14
_MISJUDGED = 4  # a weight this many times below the guess means that too much was skipped
_NOTHING = np.float32(1e-20)  # a weight; with none at all, a search would take in empty boxes
# Features outside the linear model converge step by step, so a short move proves less.
_UNMODELLED_REST = 1 / 30


class _Climbs(NamedTuple):
    starts: np.ndarray
    groups: np.ndarray  # in runs, since models and kernels last only as long as their group
    widths: np.ndarray  # a row a group
    modes: np.ndarray  # the first rows get the modes found
    ends: np.ndarray  # the mode of each start


class _Trails(NamedTuple):
    """Cells that were crossed lately, by their hash, and the start whose climb crossed each."""

    keys: np.ndarray
    climbs: np.ndarray


def climb(
    mixture: Mixture,
    variant: Variant,
    tolerances: Tolerances,
    starts: np.ndarray,
    bandwidths: Bandwidths,
) -> tuple[np.ndarray, np.ndarray]:
    """Climb from each start. Returns the modes, and which of them each start reached."""
    table, groups = bandwidths.table.astype(np.float32), bandwidths.groups
    climbs = _Climbs(starts, groups, table, np.empty_like(starts), np.empty_like(groups))
    trails = _Trails(np.zeros(_TRAIL_SLOTS, np.uint64), np.empty(_TRAIL_SLOTS, np.int32))
    if variant.gaussian and variant.coupled < variant.features:
        tolerances = tolerances._replace(reach=0, rest=tolerances.rest * _UNMODELLED_REST)
    room = room_for_kernels(mixture), room_for_models(variant), trails
    count = _compile(variant)(mixture, Tolerances._make(map(np.float32, tolerances)), climbs, *room)
    return climbs.modes[:count].copy(), climbs.ends


@functools.cache
def _compile(variant: Variant) -> Callable[..., Any]:
    features, gaussian, sample_point = variant
    slope_size = max(variant.coupled**2, 1)
    pull, (nearest, follow, keep) = compile_pull(variant), compile_models(variant)

    @inlined
    def crossed_by(trails: _Trails, start: int, group: int, at: Any, fineness: Any) -> int:
        """Return the climb that crossed this cell first, which may be this one."""
        key = np.uint64(group)
        for k in range(features):
            key = key * np.uint64(1_000_003) + np.uint64(np.int64(np.floor(at[k] * fineness)))
        key = mix(key, 0) | np.uint64(1)  # an empty slot holds 0
        slot = np.uint64(home_slot(key, _TRAIL_SLOTS))
        if trails.keys[slot] != key:
            trails.keys[slot], trails.climbs[slot] = key, start
        return trails.climbs[slot]

    def climb_all(
        mixture: Mixture,
        tolerances: Tolerances,
        climbs: _Climbs,
        kernels: Kernels,
        models: Models,
        trails: _Trails,
    ) -> int:
        at, widths = lanes.scratch(features), lanes.scratch(features)
        scaled, move = lanes.scratch(features), lanes.scratch(features)
        last = lanes.scratch(features)
        slope = lanes.scratch(slope_size)
        count = made = 0
        group, fineness = -1, np.float32(1) / tolerances.trail
        guess = np.float32(1)  # of the weight here, from the last pull
        for start in range(len(climbs.starts)):
            if climbs.groups[start] != group:
                group, made = climbs.groups[start], 0
            for k in range(features):
                widths[k], last[k] = climbs.widths[group, k], 0
                scaled[k] = climbs.starts[start, k] / widths[k]
            climbs.ends[start] = count
            resting = False
            for _ in range(_MAX_MOVES):
                leader = crossed_by(trails, start, group, scaled, fineness)
                if leader != start or resting:
                    climbs.ends[start] = climbs.ends[leader]
                    break

                trusted: Any = False
                if made and tolerances.reach:
                    model, distance = nearest(models, made, scaled)
                    guess = models.firmness[model]
                    if distance <= tolerances.reach * tolerances.reach:
                        length = follow(models, model, scaled, move)
                        onward = np.float32(0)
                        for k in range(features):
                            onward += move[k] * last[k]
                        trusted = (
                            onward >= 0 and distance <= tolerances.trust * tolerances.trust * length
                        )
                while not trusted:
                    for k in range(features):
                        at[k] = scaled[k] * widths[k]
                    least = tolerances.neglect * max(guess, _NOTHING)
                    weight = pull(mixture, kernels, group, widths, at, least, move, slope)
                    model = keep(models, made, scaled, move, slope, weight, tolerances)
                    firmness = models.firmness[model]
                    trusted = not gaussian or firmness * _MISJUDGED >= guess or guess < _NOTHING
                    guess = max(firmness, guess / np.float32(256))
                    if trusted:
                        length, made = follow(models, model, scaled, move), made + 1
                for k in range(features):
                    scaled[k] += move[k]
                    last[k] = move[k]
                resting = length < models.rests[model] * models.rests[model]
            if climbs.ends[start] == count:
                for k in range(features):
                    climbs.modes[count, k] = scaled[k] * widths[k]
                count += 1
        return count

    return compiled(climb_all, f"_{features}_{gaussian:d}{sample_point:d}")
