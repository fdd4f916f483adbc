"""The mean shift vector at one position, and its Jacobian: the fast engine's inner loop.

At a position y, a cell of mean μ and covariance C has, under the bandwidth matrix H,

    the precision  P = (H + C)⁻¹
    the weight     w = height × exp(−½ (μ − y)ᵀ P (μ − y)),  with height = mass × √(|H| |P|)
    the gradient   g = P (μ − y)  of log w.

The mean shift vector is m = Σ w H g / Σ w. A step is the map y → y + m, whose Jacobian is
I + Σ w H (g gᵀ − P) / Σ w − m ḡᵀ, with ḡ = Σ w g / Σ w.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.method.fast.accuracy import JACOBIAN_SHARE
from msseg.method.fast.mixture import Mixture, Variant
from msseg.method.fast.tree import empty_aligned, nearby_blocks, search_buffer
from msseg.runtime import LANES, lanes
from msseg.runtime.jit import Float32Stack, Int32Vector, inlined

_HALF_LOG2E = np.float32(0.5 / np.log(2))  # exp(−D²/2) = 2 ** −(this × D²)
_EPANECHNIKOV_EDGE = np.float32(1 + 1e-5)  # D², over 1 so that rounding drops no pixel on the edge
_MAX_PARTS = 2  # of a block; see `lanes.parts`


class KernelCache(NamedTuple):
    """Each cell's precision and height. A block's are computed when a group first needs them."""

    groups: Int32Vector  # (blocks,) the group whose bandwidths they were computed for, or −1
    terms: Float32Stack  # (blocks, entries + 1, LANES) the packed precision, then the height
    # The rest is room for the work at one position.
    blocks: Int32Vector  # for `nearby_blocks`
    near: Float32Stack  # (blocks, features + 1, LANES) for each of those in turn: g, then w
    heavy: Int32Vector  # the parts of `near` that count toward the Jacobian


def empty_kernel_cache(mixture: Mixture) -> KernelCache:
    """Allocate the cache for one thread's climbs over a mixture."""
    blocks, entries, _ = mixture.covariances.shape
    return KernelCache(
        np.full(blocks, -1, np.int32),
        empty_aligned((blocks, entries + 1, LANES)),
        search_buffer(mixture.tree),
        empty_aligned((blocks, len(mixture.search_variance) + 1, LANES)),
        np.empty(_MAX_PARTS * blocks, np.int32),
    )


def compile_shift(variant: Variant) -> Callable[..., Any]:
    """Return `shift_and_jacobian`, with its loops over the features unrolled for one variant."""
    features, gaussian, sample_point = variant
    coupled, entries = variant.coupled, variant.entries
    vector_size = features * LANES
    packed_size = entries * LANES
    matrix_size = max(coupled * coupled, 1) * LANES

    @inlined
    def shift_and_jacobian(
        mixture: Mixture,
        cache: KernelCache,
        group: int,
        bandwidths: Any,
        position: Any,
        min_weight: float,
        shift: Any,
        jacobian: Any,
    ) -> float:
        """Fill `shift` and `jacobian`, in units of `bandwidths`, and return the total weight.

        Blocks that cannot weigh `min_weight` at this position are skipped.
        """
        # 1. Find the blocks that matter, and bring their kernels up to date.
        factors = lanes.scratch(features)
        for k in range(features):
            seed_variance = np.float32(0 if sample_point else bandwidths[k] * bandwidths[k])
            variance = mixture.search_variance[k] + seed_variance
            factors[k] = np.sqrt((_HALF_LOG2E if gaussian else np.float32(1)) / variance)
        limit = -np.log2(min_weight) if gaussian else _EPANECHNIKOV_EDGE
        first, last = nearby_blocks(mixture.tree, features, position, factors, limit, cache.blocks)
        for i in range(first, last):
            block = np.uint32(cache.blocks[np.uint64(i)])
            if cache.groups[block] != group:
                cache.groups[block] = group
                compute_kernels(mixture, block, bandwidths, cache.terms)

        # 2. Sum over them, in three loops that are short enough for the processor to overlap their
        #    rounds. The balloon estimator has one H, which is left out until step 3.
        for i in range(last - first):
            block = cache.blocks[np.uint64(first + i)]
            find_gradients(mixture, cache, block, position, i * (features + 1))

        weight_sum = lanes.scratch(LANES)  # Σ w
        gradient_sum = lanes.scratch(vector_size)  # Σ w g
        shift_sum = lanes.scratch(vector_size)  # Σ w H g
        lanes.clear_tally(weight_sum, 0)
        for k in range(features):
            lanes.clear_tally(gradient_sum, k)
            lanes.clear_tally(shift_sum, k)
        heavy_count = 0
        for i in range(last - first):
            block, row = cache.blocks[np.uint64(first + i)], i * (features + 1)
            distance2 = lanes.load(cache.near, row + features)
            weight = lanes.load(cache.terms, block * (entries + 1) + entries)
            if gaussian:  # a rougher exponential would put ripples into a flat area
                weight = weight * lanes.fine_exp2(distance2 * -_HALF_LOG2E)
            else:
                weight = weight * lanes.one_if_at_most(distance2, _EPANECHNIKOV_EDGE)
            lanes.store(cache.near, row + features, weight)
            lanes.add_to_tally(weight_sum, 0, weight)
            for k in range(features):
                wh = weight
                if sample_point:
                    wh = weight * lanes.load(mixture.bandwidths2, block * features + k)
                    lanes.add_to_tally(gradient_sum, k, weight * lanes.load(cache.near, row + k))
                lanes.add_to_tally(shift_sum, k, wh * lanes.load(cache.near, row + k))
            is_heavy = lanes.at_most(min_weight * JACOBIAN_SHARE, weight)  # a bit for each lane
            width = LANES // lanes.parts()
            for part in range(lanes.parts() if coupled else 0):
                cache.heavy[np.uint64(heavy_count)] = i * _MAX_PARTS + part
                heavy_count += (is_heavy >> (part * width)) & ((1 << width) - 1) != 0

        hessian_sum = lanes.scratch(matrix_size)  # Σ w H (g gᵀ − P)
        for entry in range(coupled * coupled):
            lanes.clear_tally(hessian_sum, entry)
        for n in range(heavy_count):
            heavy: Any = np.uint32(cache.heavy[np.uint64(n)])
            i, part = heavy // _MAX_PARTS, heavy % _MAX_PARTS
            block, row = cache.blocks[np.uint64(first + i)], i * (features + 1)
            for k in range(coupled):
                wh = lanes.load_part(cache.near, row + features, part)
                if sample_point:
                    wh = wh * lanes.load_part(mixture.bandwidths2, block * features + k, part)
                gradient = lanes.load_part(cache.near, row + k, part)
                for j in range(coupled):
                    if sample_point or j <= k:  # with one H it is symmetric
                        outer = gradient * lanes.load_part(cache.near, row + j, part)
                        term = block * (entries + 1) + packed(k, j)
                        curvature = outer - lanes.load_part(cache.terms, term, part)
                        lanes.add_to_tally(hessian_sum, k * coupled + j, wh * curvature)

        # 3. Divide by the total weight, and change to units of the bandwidths.
        total = lanes.tallied(weight_sum, 0)
        per_weight = np.float32(1) / total if total > 0 else np.float32(0)
        row_factors = lanes.scratch(features)
        mean_gradient = lanes.scratch(features)
        for k in range(features):
            if sample_point:
                row_factors[k] = per_weight / bandwidths[k]
                shift[k] = lanes.tallied(shift_sum, k) * row_factors[k]
                mean_gradient[k] = lanes.tallied(gradient_sum, k) * per_weight * bandwidths[k]
            else:
                row_factors[k] = per_weight * bandwidths[k]
                shift[k] = lanes.tallied(shift_sum, k) * row_factors[k]
                mean_gradient[k] = shift[k]
        for k in range(coupled):
            for j in range(coupled):
                entry = k * coupled + j
                if sample_point or j <= k:
                    hessian = lanes.tallied(hessian_sum, entry) * row_factors[k] * bandwidths[j]
                    jacobian[entry] = np.float32(k == j) + hessian - shift[k] * mean_gradient[j]
                if j < k and not sample_point:
                    jacobian[j * coupled + k] = jacobian[entry]
        return total

    @inlined
    def find_gradients(
        mixture: Mixture, cache: KernelCache, block: int, position: Any, first_row: int
    ) -> None:
        """Store the gradients g of a block's cells in `cache.near`, then their distances D²."""
        terms = cache.terms
        offsets = lanes.scratch(vector_size)
        row = block * (entries + 1)
        for k in range(features):
            mean = lanes.load(mixture.tree.points, block * features + k)
            lanes.store(offsets, k, mean - position[k])
        distance2 = lanes.splat(0)
        for k in range(features):
            gradient = lanes.load(terms, row + k) * lanes.load(offsets, k)
            for j in range(coupled):
                if k < coupled and j != k:
                    precision = lanes.load(terms, row + packed(k, j))
                    gradient = gradient + precision * lanes.load(offsets, j)
            lanes.store(cache.near, first_row + k, gradient)
            distance2 = distance2 + gradient * lanes.load(offsets, k)
        lanes.store(cache.near, first_row + features, distance2)

    @inlined
    def compute_kernels(mixture: Mixture, block: Any, bandwidths: Any, terms: np.ndarray) -> None:
        """Store the precisions and heights of a block's cells in `terms`.

        H + C is inverted in place by the sweep operator, which leaves minus the inverse.
        """
        matrix = lanes.scratch(packed_size)
        determinant = lanes.splat(1)  # |H| |P|
        for entry in range(entries):
            lanes.store(matrix, entry, lanes.load(mixture.covariances, block * entries + entry))
        for k in range(features):
            if sample_point:
                bandwidth2 = lanes.load(mixture.bandwidths2, block * features + k)
            else:
                bandwidth2 = lanes.splat(bandwidths[k] * bandwidths[k])
            inverse = 1 / (lanes.load(matrix, k) + bandwidth2)  # of the pivot
            determinant = determinant * (bandwidth2 * inverse)
            lanes.store(matrix, k, 0 - inverse)
            if k >= coupled:
                continue
            for i in range(coupled):
                ratio = lanes.load(matrix, packed(i, k)) * inverse
                for j in range(coupled):
                    if i != k and j != k and j <= i:
                        change = ratio * lanes.load(matrix, packed(j, k))
                        lanes.store(matrix, packed(i, j), lanes.load(matrix, packed(i, j)) - change)
            for i in range(coupled):
                if i != k:
                    lanes.store(matrix, packed(i, k), lanes.load(matrix, packed(i, k)) * inverse)
        row = block * (entries + 1)
        for entry in range(entries):
            lanes.store(terms, row + entry, 0 - lanes.load(matrix, entry))
        height = lanes.load(mixture.masses, block) * lanes.sqrt(determinant)
        lanes.store(terms, row + entries, height)

    @inlined
    def packed(k: int, j: int) -> int:
        """Return where a packed symmetric matrix keeps row k and column j."""
        return k if k == j else features + max(k, j) * (max(k, j) - 1) // 2 + min(k, j)

    return shift_and_jacobian
