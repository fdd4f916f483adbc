"""Linear models of many mean shift steps, which the climbs that pass nearby share.

Near a place, one step is the linear map δ → shift + slope · δ. Applying it 2, 4, 8, … times by
squaring gives the place that so many literal steps would reach, for one pass over the mixture.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.method.fast.accuracy import Tolerances
from msseg.method.fast.mixture import Variant
from msseg.method.fast.tree import FAR, aligned
from msseg.runtime import lanes
from msseg.runtime.jit import inlined
from msseg.runtime.lanes import LANES

KEPT = 256  # the latest models; climbs start in a compact order, so older ones are seldom near
_DOUBLINGS = 12
_NEVER_ZERO = np.float32(1e-20)  # a tagged 0 would be a denormal number, which is slow
_SETTLED = np.float32(1e-3)  # the squared slope of a map that more steps would not change
_UNSTABLE = np.float32(1.6)  # a slope that parts neighbouring paths too fast to be trusted


class Models(NamedTuple):
    """Lengths are in bandwidths."""

    places: np.ndarray  # (KEPT / LANES, features, LANES) where each was made
    moves: np.ndarray  # (KEPT, features) how far it carries that place
    slopes: np.ndarray  # (KEPT, coupled²)
    rests: np.ndarray  # (KEPT,) a shorter move ends a climb
    firmness: np.ndarray  # (KEPT,) the weight there, over the steps by which an error is repeated


def room_for_models(variant: Variant) -> Models:
    return Models(
        aligned((KEPT // LANES, variant.features, LANES)),
        np.empty((KEPT, variant.features), np.float32),
        np.empty((KEPT, variant.coupled**2), np.float32),
        *np.empty((2, KEPT), np.float32),
    )


def compile_models(variant: Variant) -> tuple[Callable[..., Any], ...]:
    """Return `nearest`, `follow` and `keep`, with their loops unrolled for one variant."""
    features, coupled = variant.features, variant.coupled
    vector_size, matrix_size = max(coupled, 1), max(coupled**2, 1)

    @inlined
    def nearest(models: Models, made: int, at: Any) -> tuple[int, float]:
        """Return the nearest of the `made` models, and its squared distance."""
        best = lanes.splat(-np.inf)
        for block in range((min(made, KEPT) + LANES - 1) // LANES):
            nearness = lanes.splat(-_NEVER_ZERO)
            for k in range(features):
                offset = lanes.load(models.places, block * features + k) - at[k]
                nearness = nearness - offset * offset
            best = lanes.maximum(lanes.tagged(nearness, block * LANES), best)
        most = lanes.largest(best)
        return lanes.tag_of(most), -most

    @inlined
    def follow(models: Models, model: int, at: Any, move: Any) -> Any:
        """Set `move` to where a model carries `at`, and return its squared length."""
        row, length = np.uint64(model), np.float32(0)
        offsets = lanes.scratch(features)
        for k in range(features):
            offsets[k] = at[k] - models.places[row // LANES, k, row % LANES]
        for k in range(features):
            move[k] = models.moves[row, k] - offsets[k]
            for j in range(coupled if k < coupled else 0):
                move[k] += models.slopes[row, k * coupled + j] * offsets[j]
            length += move[k] * move[k]
        return length

    @inlined
    def compound(move: Any, slope: Any, leap: float) -> tuple[Any, Any]:
        """Extend one step to as many as fit the leap. Returns them, and if more add nothing."""
        more, squared = lanes.scratch(vector_size), lanes.scratch(matrix_size)
        length, steps = np.float32(0), np.float32(1)
        for k in range(features):
            length += move[k] * move[k]
        for _ in range(_DOUBLINGS if coupled else 0):
            if length >= leap * leap:
                break
            along = added = size = steepest = np.float32(0)
            for k in range(coupled):
                more[k] = 0
                for j in range(coupled):
                    more[k] += slope[k * coupled + j] * move[j]
                    squared[k * coupled + j] = 0
                for i in range(coupled):
                    for j in range(coupled):
                        squared[k * coupled + j] += slope[k * coupled + i] * slope[i * coupled + j]
                along += more[k] * move[k]
                added += more[k] * more[k]
                size += squared[k * coupled + k]
                steepest = max(steepest, squared[k * coupled + k])
            if steepest > _UNSTABLE:
                break
            longer, part = length + along + along + added, np.float32(1)
            if longer > leap * leap:  # take the part of it that reaches the leap
                part = (np.sqrt(along * along + added * (leap * leap - length)) - along) / added
            length, steps = longer, steps + part * steps
            for k in range(coupled):
                move[k] += part * more[k]
            for place in range(coupled * coupled):
                slope[place] += part * (squared[place] - slope[place])
            if size < _SETTLED:
                return steps, part == 1
        return steps, False

    @inlined
    def keep(
        models: Models,
        made: int,
        at: Any,
        shift: Any,
        slope: Any,
        weight: float,
        tolerances: Tolerances,
    ) -> int:
        """Make a model from one step at `at`, in the place of the oldest. Returns which it is."""
        row, length = np.uint64(made % KEPT), np.float32(0)
        for k in range(features):
            length += shift[k] * shift[k]
        steps, settled = compound(shift, slope, tolerances.leap)
        # Many steps that add up to little prove nothing, unless the first was short as well.
        still = (
            tolerances.still * steps
            if length < tolerances.still * tolerances.still
            else tolerances.still
        )
        models.rests[row] = tolerances.rest if settled else still
        models.firmness[row] = weight / steps
        for k in range(features):
            if made < KEPT and made % LANES == 0:
                lanes.store(models.places, made // LANES * features + k, lanes.splat(FAR))
            models.places[row // LANES, k, row % LANES], models.moves[row, k] = at[k], shift[k]
        for place in range(coupled * coupled):
            models.slopes[row, place] = slope[place]
        return made % KEPT

    return nearest, follow, keep
