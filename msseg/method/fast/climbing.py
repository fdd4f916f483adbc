"""Algorithm 1 for many seeds, which share their work.

A climb follows the path of plain mean shift in long moves, each given by a linear model (see
`models`). It reuses an earlier climb's model where one is near. If it enters a small bin that an
earlier climb with the same bandwidths has visited, it stops and takes that climb's mode. A
seed whose witnesses agree (see `sites`) does not climb at all.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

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
from msseg.runtime.indexing import hash_combine, hash_slot, number_pairs
from msseg.runtime.jit import (
    Float32Matrix,
    Float32Vector,
    Float64Matrix,
    Int32Matrix,
    Int32Vector,
    Kernel,
    Uint64Vector,
    compiled,
    inlined,
)

_TINY_WEIGHT = np.float32(1e-20)  # a search for a weight of 0 would take in the empty boxes too
_HASH_PRIME = np.uint64(1_000_003)


class Starts(NamedTuple):
    """The seeds of one run of climbs, sorted by group. See `sites.Seeds`."""

    positions: Float32Matrix  # (seeds, features)
    groups: Int32Vector  # (seeds,) each one's row of the table of bandwidths
    witnesses: Int32Matrix  # (seeds, witnesses) only those earlier in the same group count
    leeway: Float32Vector  # (seeds,)


class Ends(NamedTuple):
    """Where the climbs ended. A mode counts once for each group of seeds that reached it."""

    modes: Float32Matrix  # (modes, features)
    group_of_mode: Int32Vector
    mode_of_seed: Int32Vector


class _VisitedBins(NamedTuple):
    """A hash table of the bins that climbs have entered. On a collision the older bin is lost."""

    keys: Uint64Vector  # the hash of a bin and a group; 0 in an empty slot
    seeds: Int32Vector  # the seed whose climb entered that bin first


def climb(
    mixture: Mixture, variant: Variant, tolerances: Tolerances, starts: Starts, table: np.ndarray
) -> Ends:
    """Climb from each seed, with its group's row of the `table` of bandwidths."""
    if variant.gaussian and variant.coupled < variant.features:  # a model lacks some features
        stop_move = tolerances.stop_move * UNCOUPLED_STOP_FACTOR
        tolerances = tolerances._replace(model_radius=0, stop_move=stop_move)
    tolerances = Tolerances._make(map(np.float32, tolerances))
    groups = starts.groups
    if variant.sample_point:  # such a climb does not depend on its seed's bandwidths
        starts = starts._replace(groups=np.zeros_like(groups))
        table = table.min(axis=0, keepdims=True)
    ends = Ends(np.empty_like(starts.positions), np.empty_like(groups), np.empty_like(groups))
    visited = _VisitedBins(np.zeros(VISITED_SLOTS, np.uint64), np.empty(VISITED_SLOTS, np.int32))
    buffers = empty_kernel_cache(mixture), empty_models(variant), visited
    count = compile_climbs(variant)(mixture, tolerances, starts, table, ends, *buffers)
    if variant.sample_point:
        mode_of_seed, firsts = number_pairs(ends.mode_of_seed, groups)
        return Ends(ends.modes[ends.mode_of_seed[firsts]], groups[firsts], mode_of_seed)
    return Ends(ends.modes[:count].copy(), ends.group_of_mode[:count].copy(), ends.mode_of_seed)


@functools.cache
def compile_climbs(variant: Variant) -> Kernel:
    """Return the loop of `climb`, unrolled for one variant."""
    features, gaussian = variant.features, variant.gaussian
    jacobian_size = max(variant.coupled**2, 1)
    shift_and_jacobian = compile_shift(variant)
    nearest_model, apply_model, add_model = compile_models(variant)

    def climb_all(
        mixture: Mixture,
        tolerances: Tolerances,
        starts: Starts,
        table: Float64Matrix,
        ends: Ends,
        cache: KernelCache,
        models: Models,
        visited: _VisitedBins,
    ) -> int:
        """Fill in `ends`, the modes in its first rows, and return the number of modes."""
        unscaled = lanes.scratch(features)  # the position, in the points' own units
        bandwidths = lanes.scratch(features)
        position = lanes.scratch(features)  # in bandwidths, as are the moves
        move = lanes.scratch(features)
        last_move = lanes.scratch(features)
        jacobian = lanes.scratch(jacobian_size)
        mode_count = model_count = 0
        group = group_start = -1
        bin_factor = np.float32(1) / tolerances.bin_side
        expected = np.float32(1)  # the weight per step here, going by a nearby or the last model
        for seed in range(len(starts.positions)):
            if starts.groups[seed] != group:
                group = starts.groups[seed]
                group_start = seed
                model_count = 0
                for k in range(features):
                    bandwidths[k] = table[group, k]
            witnessed = witnessed_mode(
                starts, ends, seed, group_start, bandwidths, tolerances.same_mode
            )
            if witnessed >= 0:
                ends.mode_of_seed[seed] = witnessed
                continue
            for k in range(features):
                last_move[k] = 0
                position[k] = starts.positions[seed, k] / bandwidths[k]
            ends.mode_of_seed[seed] = mode_count  # a new mode, unless the path meets another
            arrived = False
            strictness = np.float32(1) / (starts.leeway[seed] * starts.leeway[seed])
            for _ in range(MAX_MOVES):
                # 1. Stop on an earlier path, or at a mode.
                first_visitor = visit_bin(visited, seed, group, position, bin_factor)
                if first_visitor != seed or arrived:
                    ends.mode_of_seed[seed] = ends.mode_of_seed[first_visitor]
                    break

                # 2. Take the nearest model's move, if that is near enough and does not turn back.
                has_move: Any = False
                if model_count and tolerances.model_radius:
                    model, distance2 = nearest_model(models, model_count, position)
                    expected = models.weights_per_step[model]
                    distance2 *= strictness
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
            if ends.mode_of_seed[seed] == mode_count:
                for k in range(features):
                    ends.modes[mode_count, k] = position[k] * bandwidths[k]
                ends.group_of_mode[mode_count] = group
                mode_count += 1
        return mode_count

    @inlined
    def witnessed_mode(
        starts: Starts, ends: Ends, seed: int, group_start: int, bandwidths: Any, same_mode: float
    ) -> int:
        """Return the mode that all of a seed's witnesses reached, or −1 if it has to climb."""
        mode = -1
        for n in range(starts.witnesses.shape[1]):
            witness = starts.witnesses[np.uint64(seed), np.uint64(n)]
            if not group_start <= witness < seed:
                return -1
            other = ends.mode_of_seed[np.uint32(witness)]
            if n == 0:
                mode = other
            elif other != mode:
                distance2 = np.float32(0)
                for k in range(features):
                    offset = ends.modes[np.uint32(mode), k] - ends.modes[np.uint32(other), k]
                    distance2 += (offset / bandwidths[k]) ** 2
                if distance2 > same_mode * same_mode:
                    return -1
        return mode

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
