"""Group modes into clusters: step 2 of algorithms 2 and 3.

The result is that of comparing all pairs. But modes crowd together, so they are first sorted into
the bins of a fine grid. The modes of a bin are all close, and one close pair joins two bins.
"""

from typing import NamedTuple

import numpy as np

from msseg.method.fast.cells import cell_keys
from msseg.method.fast.tree import Tree, block_distances2, build_tree, nearby_blocks, search_buffer
from msseg.runtime import LANES, lanes
from msseg.runtime.indexing import counting_sort, factorize, find_root, flatten
from msseg.runtime.jit import Float64Matrix, Int32Vector, compiled, inlined

_BIN_DIAGONAL = 0.4  # in smallest bandwidths


class _Bins(NamedTuple):
    """The modes, sorted by bin: those of bin b are rows `starts[b]` to `starts[b + 1]`."""

    modes: Float64Matrix  # (modes, features) in smallest bandwidths
    factors: Float64Matrix  # (modes, features) 1 / bandwidth
    starts: Int32Vector
    min_factors: Float64Matrix  # (bins, features) each bin's least, which bound distances below


def link_modes(modes: np.ndarray, bandwidths: np.ndarray) -> np.ndarray:
    """Return each mode's cluster, from 0. `bandwidths` has a row for each mode.

    Modes a and b are close if Σ ((a − b) / min(a's bandwidth, b's bandwidth))² ≤ 1. A cluster is
    the modes that are close, directly or through others.
    """
    smallest = bandwidths.min(axis=0)
    modes = (modes - modes[0]) / smallest
    modes32 = modes.astype(np.float32)
    unit = np.ones(modes.shape[1])
    bin_size = unit * _BIN_DIAGONAL / np.sqrt(len(unit))
    bin_of_mode, first_modes = factorize(
        cell_keys(modes32, bin_size, np.zeros(len(modes), np.int32))
    )
    order, starts = counting_sort(bin_of_mode, len(first_modes))
    factors = smallest / bandwidths[order]
    bins = _Bins(modes[order], factors, starts, np.minimum.reduceat(factors, starts[:-1]))

    tree = build_tree(modes32[first_modes], unit)
    parents = np.arange(len(first_modes), dtype=np.int32)
    _join_bins(bins, tree, search_buffer(tree), parents)
    flatten(parents)
    cluster_of_bin, _ = factorize(parents)
    return cluster_of_bin[bin_of_mode]


@compiled
def _join_bins(bins: _Bins, tree: Tree, blocks: Int32Vector, parents: Int32Vector) -> None:
    """Join bins that hold a close pair, in a union-find forest. `tree` has their first modes."""
    features = bins.modes.shape[1]
    limit = (1 + 2 * _BIN_DIAGONAL) ** 2  # first modes that are farther apart rule a close pair out
    for slot in range(len(tree.order)):
        a = tree.order[slot]
        mode = bins.modes[bins.starts[a]]
        factors = bins.min_factors[a]
        first, last = nearby_blocks(tree, features, mode, factors, limit, blocks)
        for i in range(first, last):
            if blocks[i] * LANES >= slot:  # earlier slots only, so that each pair is seen once
                break
            # By a's bandwidths alone, so these are no more than the true distances.
            distances2 = block_distances2(tree, features, blocks[i], mode, factors)
            earlier = (1 << min(slot - blocks[i] * LANES, LANES)) - 1  # a bit a lane
            near = lanes.at_most(distances2, limit) & earlier
            while near:
                other = blocks[i] * LANES + lanes.lowest_bit(near)
                near &= near - 1
                b = tree.order[other]
                root_a, root_b = find_root(parents, a), find_root(parents, b)
                if root_a != root_b and _have_close_pair(bins, a, b):
                    parents[max(root_a, root_b)] = min(root_a, root_b)


@inlined
def _have_close_pair(bins: _Bins, a: int, b: int) -> bool:
    """Return whether any mode of bin a is close to one of bin b."""
    modes, factors = bins.modes, bins.factors
    first_of_b = bins.starts[b]
    for i in range(bins.starts[a], bins.starts[a + 1]):
        distance2 = 0.0
        for k in range(modes.shape[1]):
            factor = max(factors[i, k], bins.min_factors[b, k])
            distance2 += ((modes[i, k] - modes[first_of_b, k]) * factor) ** 2
        if distance2 > (1 + _BIN_DIAGONAL) ** 2:  # too far from all of b
            continue
        for j in range(first_of_b, bins.starts[b + 1]):
            distance2 = 0.0
            for k in range(modes.shape[1]):
                distance2 += ((modes[i, k] - modes[j, k]) * max(factors[i, k], factors[j, k])) ** 2
            if distance2 <= 1:
                return True
    return False
