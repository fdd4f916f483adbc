"""The mean shift at one place, and its derivative: the fast engine's inner loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.method.fast.mixture import Mixture, Variant
from msseg.method.fast.tree import aligned, nearby_blocks, search_space
from msseg.runtime import lanes
from msseg.runtime.jit import inlined
from msseg.runtime.lanes import LANES

_HALF_LOG2E = np.float32(0.5 / np.log(2))  # exp(−D²/2) = 2 ** −(this × D²)
_EDGE = np.float32(1 + 1e-5)  # of Epanechnikov's kernel: rounding must drop no pixel on it


class Kernels(NamedTuple):
    """The Gaussians' kernels under one group's bandwidths. A block's are made when first needed."""

    groups: np.ndarray  # (blocks,) whose they are
    rows: np.ndarray  # (blocks, entries + 1, LANES) the inverse of H + C, then the height
    found: np.ndarray  # room for a search


def room_for_kernels(mixture: Mixture) -> Kernels:
    blocks, entries, _ = mixture.covariances.shape
    rows = aligned((blocks, entries + 1, LANES))
    return Kernels(np.full(blocks, -1, np.int32), rows, search_space(mixture.tree))


def _compile_kernel(variant: Variant) -> tuple[Callable[..., Any], Callable[..., Any]]:
    features, sample_point = variant.features, variant.sample_point
    coupled, entries = variant.coupled, variant.entries
    matrix_size = entries * LANES

    @inlined
    def entry(k: int, j: int) -> int:
        """Return where a symmetric matrix keeps row k and column j."""
        return k if k == j else features + max(k, j) * (max(k, j) - 1) // 2 + min(k, j)

    @inlined
    def make_kernel(mixture: Mixture, block: int, widths: Any, rows: np.ndarray) -> None:
        """Invert H + C by sweeping each pivot, which leaves minus the inverse."""
        matrix, volume = lanes.scratch(matrix_size), lanes.splat(1)
        for place in range(entries):
            lanes.store(matrix, place, lanes.load(mixture.covariances, block * entries + place))
        for k in range(features):
            if sample_point:
                own = lanes.load(mixture.own, block * features + k)
            else:
                own = lanes.splat(widths[k] * widths[k])
            inverse = 1 / (lanes.load(matrix, k) + own)
            volume = volume * (own * inverse)
            lanes.store(matrix, k, 0 - inverse)
            if k >= coupled:
                continue
            for i in range(coupled):
                ratio = lanes.load(matrix, entry(i, k)) * inverse
                for j in range(coupled):
                    if i != k and j != k and j <= i:
                        lost = ratio * lanes.load(matrix, entry(j, k))
                        lanes.store(matrix, entry(i, j), lanes.load(matrix, entry(i, j)) - lost)
            for i in range(coupled):
                if i != k:
                    lanes.store(matrix, entry(i, k), lanes.load(matrix, entry(i, k)) * inverse)
        first = block * (entries + 1)
        for place in range(entries):
            lanes.store(rows, first + place, 0 - lanes.load(matrix, place))
        lanes.store(rows, first + entries, lanes.load(mixture.masses, block) * lanes.sqrt(volume))

    return entry, make_kernel


def compile_pull(variant: Variant) -> Callable[..., Any]:
    """Return `pull`, with its loops over the features unrolled for one variant."""
    features, gaussian, sample_point = variant
    coupled, entries = variant.coupled, variant.entries
    vector_size, matrix_size = features * LANES, max(coupled * coupled, 1) * LANES
    entry, make_kernel = _compile_kernel(variant)

    @inlined
    def weigh(mixture: Mixture, rows: np.ndarray, block: int, at: Any, tilts: Any) -> Any:
        """Return a block's weights. `tilts` gets the gradients of their logarithms."""
        offsets, first = lanes.scratch(vector_size), block * (entries + 1)
        for k in range(features):
            lanes.store(offsets, k, lanes.load(mixture.tree.columns, block * features + k) - at[k])
        distance = lanes.splat(0)
        for k in range(features):
            tilt = lanes.load(rows, first + k) * lanes.load(offsets, k)
            for j in range(coupled):
                if k < coupled and j != k:
                    tilt = tilt + lanes.load(rows, first + entry(k, j)) * lanes.load(offsets, j)
            lanes.store(tilts, k, tilt)
            distance = distance + tilt * lanes.load(offsets, k)
        if gaussian:  # a rougher exponential would put ripples into a flat area
            return lanes.load(rows, first + entries) * lanes.fine_exp2(distance * -_HALF_LOG2E)
        return lanes.load(rows, first + entries) * lanes.one_if_at_most(distance, _EDGE)

    @inlined
    def pull(
        mixture: Mixture,
        kernels: Kernels,
        group: int,
        widths: Any,
        at: Any,
        least: float,
        shift: Any,
        slope: Any,
    ) -> float:
        """Return the weight at `at` of the blocks that could each weigh `least`.

        `shift` gets the mean shift and `slope` the derivative of the weighted mean, in `widths`.
        """
        reach = lanes.scratch(features)
        for k in range(features):
            variance = mixture.spread[k] + np.float32(0 if sample_point else widths[k] * widths[k])
            reach[k] = np.sqrt((_HALF_LOG2E if gaussian else np.float32(1)) / variance)
        limit = -np.log2(least) if gaussian else _EDGE
        first, last = nearby_blocks(mixture.tree, features, at, reach, limit, kernels.found)
        for position in range(first, last):
            block = np.uint32(kernels.found[np.uint64(position)])
            if kernels.groups[block] != group:
                kernels.groups[block] = group
                make_kernel(mixture, block, widths, kernels.rows)

        weights, tilts = lanes.scratch(LANES), lanes.scratch(vector_size)
        gradient, shifts = lanes.scratch(vector_size), lanes.scratch(vector_size)
        bends = lanes.scratch(matrix_size)
        lanes.clear_tally(weights, 0)
        for k in range(features):
            lanes.clear_tally(gradient, k)
            lanes.clear_tally(shifts, k)
        for place in range(coupled * coupled):
            lanes.clear_tally(bends, place)
        for position in range(first, last):
            block = kernels.found[np.uint64(position)]
            weight = weigh(mixture, kernels.rows, block, at, tilts)
            lanes.add_to_tally(weights, 0, weight)
            for k in range(features):
                # With one bandwidth for all, it is factored out, and the slope is symmetric.
                own = weight
                if sample_point:
                    own = weight * lanes.load(mixture.own, block * features + k)
                    lanes.add_to_tally(gradient, k, weight * lanes.load(tilts, k))
                pulled = own * lanes.load(tilts, k)
                lanes.add_to_tally(shifts, k, pulled)
                for j in range(coupled):
                    if k < coupled and (sample_point or j <= k):
                        inverse = lanes.load(kernels.rows, block * (entries + 1) + entry(k, j))
                        lanes.add_to_tally(bends, k * coupled + j, pulled * lanes.load(tilts, j))
                        lanes.add_to_tally(bends, k * coupled + j, (0 - own) * inverse)

        total = lanes.tallied(weights, 0)
        share = np.float32(1) / total if total > 0 else np.float32(0)
        factor, rise = lanes.scratch(features), lanes.scratch(features)
        for k in range(features):
            factor[k] = share / widths[k] if sample_point else share * widths[k]
            shift[k] = lanes.tallied(shifts, k) * factor[k]
            rise[k] = lanes.tallied(gradient, k) * share * widths[k] if sample_point else shift[k]
        for k in range(coupled):
            for j in range(coupled):
                if sample_point or j <= k:
                    bend = lanes.tallied(bends, k * coupled + j) * factor[k] * widths[j]
                    slope[k * coupled + j] = np.float32(k == j) + bend - shift[k] * rise[j]
                if j < k and not sample_point:
                    slope[j * coupled + k] = slope[k * coupled + j]
        return total

    return pull
