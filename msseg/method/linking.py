"""Group modes into clusters: two are together if they are close, and so on transitively."""

from typing import NamedTuple

import numpy as np

from msseg.method.fast.cells import cell_keys
from msseg.method.fast.tree import Tree, build_tree, nearby_blocks, search_space
from msseg.runtime.indexing import find_root, flatten, gather, number
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.lanes import LANES

# Modes crowd together, so they are first put into clumps of at most this diameter, in smallest
# bandwidths. A clump is certainly one cluster, and one close pair joins two clumps.
_CLUMP = 0.4


class _Clumps(NamedTuple):
    modes: np.ndarray  # sorted by clump
    scales: np.ndarray  # 1 / bandwidth of each mode
    starts: np.ndarray  # where each clump begins
    loosest: np.ndarray  # (clumps, features) the smallest scale in each


def link(modes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return each mode's cluster, from 0. Close is Σ ((a − b) / min(width a, width b))² ≤ 1."""
    smallest = widths.min(axis=0)
    modes = (modes - modes[0]) / smallest
    rough, ones = modes.astype(np.float32), np.ones(modes.shape[1])
    side = ones * _CLUMP / np.sqrt(len(ones))
    clump_of, firsts = number(cell_keys(rough, side, np.zeros(len(modes), np.int32)))
    order, starts = gather(clump_of, len(firsts))
    scales = smallest / widths[order]
    clumps = _Clumps(modes[order], scales, starts, np.minimum.reduceat(scales, starts[:-1]))
    tree = build_tree(rough[firsts], ones)
    parents = np.arange(len(firsts), dtype=np.int32)
    _unite(clumps, tree, search_space(tree), parents)
    flatten(parents)
    return number(parents)[0][clump_of]


@compiled
def _unite(clumps: _Clumps, tree: Tree, found: np.ndarray, parents: np.ndarray) -> None:
    features = clumps.modes.shape[1]
    limit = (1 + 2 * _CLUMP) ** 2
    for position in range(len(tree.order)):
        a = tree.order[position]
        at, scale = clumps.modes[clumps.starts[a]], clumps.loosest[a]
        first, last = nearby_blocks(tree, features, at, scale, limit, found)
        for i in range(first, last):
            for other in range(found[i] * LANES, min((found[i] + 1) * LANES, position)):
                b = tree.order[other]
                distance = 0.0
                for k in range(features):
                    offset = tree.columns[found[i], k, other % LANES] - at[k]
                    distance += (offset * max(scale[k], clumps.loosest[b, k])) ** 2
                if distance <= limit:
                    root_a, root_b = find_root(parents, a), find_root(parents, b)
                    if root_a != root_b and _touch(clumps, a, b):
                        parents[max(root_a, root_b)] = min(root_a, root_b)


@inlined
def _touch(clumps: _Clumps, a: int, b: int) -> bool:
    modes, scales, leader = clumps.modes, clumps.scales, clumps.starts[b]
    for i in range(clumps.starts[a], clumps.starts[a + 1]):
        distance = 0.0
        for k in range(modes.shape[1]):
            scale = max(scales[i, k], clumps.loosest[b, k])
            distance += ((modes[i, k] - modes[leader, k]) * scale) ** 2
        if distance > (1 + _CLUMP) ** 2:
            continue
        for j in range(leader, clumps.starts[b + 1]):
            distance = 0.0
            for k in range(modes.shape[1]):
                distance += ((modes[i, k] - modes[j, k]) * max(scales[i, k], scales[j, k])) ** 2
            if distance <= 1:
                return True
    return False
