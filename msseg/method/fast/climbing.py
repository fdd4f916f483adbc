"""Algorithm 1 for many seeds, which share their work.

A climb follows the path of plain mean shift in long moves, each given by a linear model (see
`models`). It reuses an earlier climb's model where one is near. If it enters a small bin that an
earlier climb with the same bandwidths has visited, it stops and takes that climb's mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths
from msseg.method.fast.accuracy import (
    MAX_ESTIMATE_DROP,
    MAX_MOVES,
    MAX_OVERESTIMATE,
    UNCOUPLED_STOP_FACTOR,
    VISITED_SLOTS,
    Tolerances,
)
from msseg.method.fast.mixture import Mixture, Variant
from msseg.method.fast.models import Models, compile_models, empty_models
from msseg.method.fast.shift import KernelCache, compile_shift, empty_kernel_cache
from msseg.runtime import lanes
from msseg.runtime.indexing import hash_combine, hash_slot
from msseg.runtime.jit import compiled, inlined

_TINY_WEIGHT = np.float32(1e-20)  # a search for a weight of 0 would take in the empty boxes too
_HASH_PRIME = np.uint64(1_000_003)


class _Climbs(NamedTuple):
    """The inputs and outputs of one run of climbs."""

    seeds: np.ndarray  # (seeds, features)
    groups: np.ndarray  # (seeds,) each one's row of `table`
    table: np.ndarray  # (groups, features) bandwidths
    modes: np.ndarray  # output, in the first rows
    mode_of_seed: np.ndarray  # output


class _VisitedBins(NamedTuple):
    """A hash table of the bins that climbs have entered. On a collision the older bin is lost."""

    keys: np.ndarray  # the hash of a bin and a group; 0 in an empty slot
    seeds: np.ndarray  # the seed whose climb entered that bin first


def climb(
    mixture: Mixture,
    variant: Variant,
    tolerances: Tolerances,
    seeds: np.ndarray,
    bandwidths: Bandwidths,
) -> tuple[np.ndarray, np.ndarray]:
    """Climb from each seed. Returns the modes, and the index of each seed's mode.

    Seeds should be sorted by group, since models and kernels are dropped when the group changes.
    """
    if variant.gaussian and variant.coupled < variant.features:  # a model lacks some features
        stop_move = tolerances.stop_move * UNCOUPLED_STOP_FACTOR
        tolerances = tolerances._replace(model_radius=0, stop_move=stop_move)
    tolerances = Tolerances._make(map(np.float32, tolerances))
    table, groups = bandwidths
    climbs = _Climbs(
        seeds, groups, table.astype(np.float32), np.empty_like(seeds), np.empty_like(groups)
    )
    visited = _VisitedBins(np.zeros(VISITED_SLOTS, np.uint64), np.empty(VISITED_SLOTS, np.int32))
    climb_all = _compile_climbs(variant)
    mode_count = climb_all(
        mixture, tolerances, climbs, empty_kernel_cache(mixture), empty_models(variant), visited
    )
    return climbs.modes[:mode_count].copy(), climbs.mode_of_seed


@functools.cache
def _compile_climbs(variant: Variant) -> Callable[..., Any]:
    """Return the loop of `climb`, unrolled for one variant."""
    features, gaussian, sample_point = variant
    jacobian_size = max(variant.coupled**2, 1)
    shift_and_jacobian = compile_shift(variant)
    nearest_model, apply_model, add_model = compile_models(variant)

    def climb_all(
        mixture: Mixture,
        tolerances: Tolerances,
        climbs: _Climbs,
        cache: KernelCache,
        models: Models,
        visited: _VisitedBins,
    ) -> int:
        """Fill in the outputs of `climbs`, and return the number of modes."""
        unscaled = lanes.scratch(features)  # the position, in the points' own units
        bandwidths = lanes.scratch(features)
        position = lanes.scratch(features)  # in bandwidths, as are the moves
        move = lanes.scratch(features)
        last_move = lanes.scratch(features)
        jacobian = lanes.scratch(jacobian_size)
        mode_count = model_count = 0
        group = -1
        bin_factor = np.float32(1) / tolerances.bin_side
        expected = np.float32(1)  # the weight per step here, going by a nearby or the last model
        for seed in range(len(climbs.seeds)):
            if climbs.groups[seed] != group:
                group = climbs.groups[seed]
                model_count = 0
            for k in range(features):
                bandwidths[k] = climbs.table[group, k]
                last_move[k] = 0
                position[k] = climbs.seeds[seed, k] / bandwidths[k]
            climbs.mode_of_seed[seed] = mode_count  # a new mode, unless the path meets another
            arrived = False
            for _ in range(MAX_MOVES):
                # 1. Stop on an earlier path, or at a mode.
                first_visitor = visit_bin(visited, seed, group, position, bin_factor)
                if first_visitor != seed or arrived:
                    climbs.mode_of_seed[seed] = climbs.mode_of_seed[first_visitor]
                    break

                # 2. Take the nearest model's move, if that is near enough and does not turn back.
                has_move: Any = False
                if model_count and tolerances.model_radius:
                    model, distance2 = nearest_model(models, model_count, position)
                    expected = models.weights_per_step[model]
                    if distance2 <= tolerances.model_radius * tolerances.model_radius:
                        length2 = apply_model(models, model, position, move)
                        forward = np.float32(0)
                        for k in range(features):
                            forward += move[k] * last_move[k]
                        ratio = tolerances.model_radius_in_moves
                        has_move = forward >= 0 and distance2 <= ratio * ratio * length2

                # 3. Otherwise make a model here. If the weight turns out far lower than expected,
                #    the blocks that were skipped may matter, so make it again with more of them.
                while not has_move:
                    for k in range(features):
                        unscaled[k] = position[k] * bandwidths[k]
                    min_weight = tolerances.negligible_share * max(expected, _TINY_WEIGHT)
                    weight = shift_and_jacobian(
                        mixture, cache, group, bandwidths, unscaled, min_weight, move, jacobian
                    )
                    model = add_model(
                        models, model_count, position, move, jacobian, weight, tolerances
                    )
                    actual = models.weights_per_step[model]
                    has_move = (
                        not gaussian
                        or actual * MAX_OVERESTIMATE >= expected
                        or expected < _TINY_WEIGHT
                    )
                    expected = max(actual, expected / MAX_ESTIMATE_DROP)
                    if has_move:
                        length2 = apply_model(models, model, position, move)
                        model_count += 1

                # 4. Move.
                for k in range(features):
                    position[k] += move[k]
                    last_move[k] = move[k]
                arrived = length2 < models.stop_lengths[model] * models.stop_lengths[model]
            if climbs.mode_of_seed[seed] == mode_count:
                for k in range(features):
                    climbs.modes[mode_count, k] = position[k] * bandwidths[k]
                mode_count += 1
        return mode_count

    @inlined
    def visit_bin(visited: _VisitedBins, seed: int, group: int, position: Any, factor: Any) -> int:
        """Mark a position's bin as visited. Returns the first seed to get there, maybe this one."""
        key = np.uint64(group)
        for k in range(features):
            key = key * _HASH_PRIME + np.uint64(np.int64(np.floor(position[k] * factor)))
        key = hash_combine(key, 0) | np.uint64(1)  # never 0, which marks an empty slot
        slot = np.uint64(hash_slot(key, VISITED_SLOTS))
        if visited.keys[slot] != key:
            visited.keys[slot] = key
            visited.seeds[slot] = seed
        return visited.seeds[slot]

    return compiled(climb_all, variant)
