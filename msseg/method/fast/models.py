"""Linear models, each of which stands for many mean shift steps and serves all climbs nearby.

Near a position, one step maps an offset δ to shift + Jacobian · δ. Squaring that map applies it 2,
4, 8, … times, so one pass over the mixture tells where hundreds of steps would lead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.method.fast.accuracy import (
    CONVERGED_TRACE,
    MAX_DOUBLINGS,
    MAX_MODELS,
    UNSTABLE_DIAGONAL,
    Tolerances,
)
from msseg.method.fast.mixture import Variant
from msseg.method.fast.tree import FAR, empty_aligned
from msseg.runtime import LANES, lanes
from msseg.runtime.jit import Float32Matrix, Float32Stack, Float32Vector, inlined

_ALMOST_ZERO = np.float32(1e-20)  # a tagged 0 would be a denormal number, which is slow


class Models(NamedTuple):
    """A ring buffer of the latest models. Lengths are in bandwidths.

    A model sends the position `positions[m]` + δ to `positions[m]` + `moves[m]` + `jacobians[m]` δ.
    """

    positions: Float32Stack  # (MAX_MODELS / LANES, features, LANES)
    moves: Float32Matrix  # (MAX_MODELS, features)
    jacobians: Float32Matrix  # (MAX_MODELS, coupled²)
    stop_lengths: Float32Vector  # (MAX_MODELS,) a shorter move ends a climb
    # The total weight at the position, over the number of steps, each of which repeats any error.
    weights_per_step: Float32Vector  # (MAX_MODELS,)


def empty_models(variant: Variant) -> Models:
    """Allocate the buffer for one thread's climbs."""
    return Models(
        empty_aligned((MAX_MODELS // LANES, variant.features, LANES)),
        np.empty((MAX_MODELS, variant.features), np.float32),
        np.empty((MAX_MODELS, variant.coupled**2), np.float32),
        np.empty(MAX_MODELS, np.float32),
        np.empty(MAX_MODELS, np.float32),
    )


def compile_models(variant: Variant) -> tuple[Callable[..., Any], ...]:
    """Return `nearest_model`, `apply_model` and `add_model`, unrolled for one variant."""
    features, coupled = variant.features, variant.coupled
    vector_size = max(coupled, 1)
    matrix_size = max(coupled**2, 1)

    @inlined
    def nearest_model(models: Models, model_count: int, position: Any) -> tuple[int, float]:
        """Return the model nearest to a position, and its squared distance."""
        # Distances are negated and tagged with their model, so that one maximum gives both.
        best = lanes.splat(-np.inf)
        for block in range((min(model_count, MAX_MODELS) + LANES - 1) // LANES):
            negated = lanes.splat(-_ALMOST_ZERO)
            for k in range(features):
                offset = lanes.load(models.positions, block * features + k) - position[k]
                negated = negated - offset * offset
            best = lanes.maximum(lanes.tagged(negated, block * LANES), best)
        nearest = lanes.largest(best)
        return lanes.tag_of(nearest), -nearest

    @inlined
    def apply_model(models: Models, model: int, position: Any, move: Any) -> Any:
        """Fill in the `move` that a model gives from a position, and return its squared length."""
        row = np.uint64(model)
        length2 = np.float32(0)
        offsets = lanes.scratch(features)
        for k in range(features):
            offsets[k] = position[k] - models.positions[row // LANES, k, row % LANES]
        for k in range(features):
            move[k] = models.moves[row, k] - offsets[k]
            for j in range(coupled if k < coupled else 0):
                move[k] += models.jacobians[row, k * coupled + j] * offsets[j]
            length2 += move[k] * move[k]
        return length2

    @inlined
    def add_model(
        models: Models,
        model_count: int,
        position: Any,
        shift: Any,
        jacobian: Any,
        weight: float,
        tolerances: Tolerances,
    ) -> int:
        """Make a model from one step, in the place of the oldest model, and return its index."""
        row = np.uint64(model_count % MAX_MODELS)
        step_length2 = np.float32(0)
        for k in range(features):
            step_length2 += shift[k] * shift[k]
        steps, converged = repeat_step(shift, jacobian, tolerances.max_move)
        if converged:
            models.stop_lengths[row] = tolerances.stop_move
        elif step_length2 < tolerances.stop_step * tolerances.stop_step:
            models.stop_lengths[row] = tolerances.stop_step * steps
        else:  # many steps that add up to little prove nothing, unless the first was short too
            models.stop_lengths[row] = tolerances.stop_step
        models.weights_per_step[row] = weight / steps
        for k in range(features):
            if model_count < MAX_MODELS and model_count % LANES == 0:  # clear a new block
                lanes.store(models.positions, model_count // LANES * features + k, lanes.splat(FAR))
            models.positions[row // LANES, k, row % LANES] = position[k]
            models.moves[row, k] = shift[k]
        for entry in range(coupled * coupled):
            models.jacobians[row, entry] = jacobian[entry]
        return model_count % MAX_MODELS

    @inlined
    def repeat_step(move: Any, jacobian: Any, max_move: float) -> tuple[Any, Any]:
        """Turn the move and Jacobian of one step into those of as many as fit in `max_move`.

        Returns (steps, converged). It has converged if more steps would change nothing.
        """
        extra = lanes.scratch(vector_size)  # the move of as many steps again: Jacobian · move
        squared = lanes.scratch(matrix_size)  # the Jacobian of twice the steps
        length2 = np.float32(0)
        steps = np.float32(1)
        for k in range(features):
            length2 += move[k] * move[k]
        for _ in range(MAX_DOUBLINGS if coupled else 0):
            if length2 >= max_move * max_move:
                break
            dot = extra2 = trace = max_diagonal = np.float32(0)
            for k in range(coupled):
                row = k * coupled
                extra[k] = 0
                for j in range(coupled):
                    extra[k] += jacobian[row + j] * move[j]
                    squared[row + j] = 0
                for i in range(coupled):
                    for j in range(coupled):
                        squared[row + j] += jacobian[row + i] * jacobian[i * coupled + j]
                dot += extra[k] * move[k]
                extra2 += extra[k] * extra[k]
                trace += squared[row + k]
                max_diagonal = max(max_diagonal, squared[row + k])
            if max_diagonal > UNSTABLE_DIAGONAL:
                break
            doubled2 = length2 + dot + dot + extra2  # |move + extra|²
            part = np.float32(1)
            if doubled2 > max_move * max_move:  # solve |move + part × extra| = max_move
                root = np.sqrt(dot * dot + extra2 * (max_move * max_move - length2))
                part = (root - dot) / extra2
            length2 = doubled2
            steps = steps + part * steps
            for k in range(coupled):
                move[k] += part * extra[k]
            for entry in range(coupled * coupled):
                jacobian[entry] += part * (squared[entry] - jacobian[entry])
            if trace < CONVERGED_TRACE:
                return steps, part == 1
        return steps, False

    return nearest_model, apply_model, add_model
