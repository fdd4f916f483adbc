"""The cells that pull on a climb, and the pull itself: the fast engine's inner loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.meanshift.cells import Cells
from msseg.meanshift.tree import FAR, Tree, build_tree, in_blocks, nearby_blocks
from msseg.runtime import lanes
from msseg.runtime.jit import inlined
from msseg.runtime.lanes import LANES

# The pull's derivative costs the square of the features, so it is taken over at most this many.
# The first features are the ones that need it: a picture's climbs are slow in x and y.
_MAX_CURVED = 8
# More blocks than this count as this many in the mean: the errors of skipping them average out.
_MANY_BLOCKS = 100
_LOWEST_LOG_HEIGHT = -40  # of a cell's own kernel, against the tallest: stays a float32
_ROOT_HALF_LOG2E = float(np.sqrt(np.log2(np.e) / 2))  # exp(−D²/2) = 2 ** −(this × D)²


class Variant(NamedTuple):
    """What the loops are compiled for."""

    features: int
    gaussian: bool
    sample_point: bool

    @property
    def curved(self) -> int:
        """How many features the linear model covers."""
        return min(self.features, _MAX_CURVED) if self.gaussian else 0


class Sources(NamedTuple):
    tree: Tree
    masses: np.ndarray  # (blocks, 1, LANES); log2 of them for the Gaussian kernel
    scales: np.ndarray  # (blocks, features, LANES) each cell's own, for the sample-point estimator
    loosest: np.ndarray  # (features,) the smallest of those
    spread: np.ndarray  # (features,) variance to add to every bandwidth's square


def kernel_scales(widths: np.ndarray, spread: np.ndarray, gaussian: bool) -> np.ndarray:
    """Return the factors on offsets; a Gaussian is widened by the variance that pooling removed."""
    scales = _ROOT_HALF_LOG2E / np.sqrt(widths**2 + spread) if gaussian else 1 / widths
    return np.ascontiguousarray(scales, np.float32)


def make_sources(
    cells: Cells, unit: np.ndarray, gaussian: bool, widths: np.ndarray | None = None
) -> Sources:
    """Index cells; `widths` gives each its own bandwidths, for the sample-point estimator."""
    masses = cells.weights
    scales = kernel_scales(unit[None] if widths is None else widths, cells.spread, gaussian)
    loosest = scales.min(axis=0)
    if widths is not None:
        heights = np.log(scales).sum(axis=1, dtype=np.float64)
        masses = masses * np.exp(np.maximum(heights - heights.max(), _LOWEST_LOG_HEIGHT))
    tree = build_tree(cells.centres, unit, masses if gaussian else None)
    masses = masses[tree.order, None]
    return Sources(
        tree,
        in_blocks(np.log2(masses), -FAR) if gaussian else in_blocks(masses, 0),
        in_blocks(scales if widths is None else scales[tree.order], 0),
        loosest,
        cells.spread,
    )


def compile_pull(variant: Variant) -> Callable[..., Any]:
    """Return `pull`, with its loops over the features unrolled for one variant."""
    features, gaussian, sample_point = variant
    curved = variant.curved
    sums_size, products_size = features * LANES, max(curved * curved, 1) * LANES
    bend = np.float32(2 * np.log(2))  # undoes the scales' factor in a product of two offsets

    @inlined
    def weigh(sources: Sources, block: int, at: Any, scale: Any) -> Any:
        mass = lanes.load(sources.masses, block)
        nearness = mass if gaussian else lanes.splat(0)
        for k in range(features):
            row = block * features + k
            factor = lanes.load(sources.scales, row) if sample_point else lanes.splat(scale[k])
            scaled = (lanes.load(sources.tree.columns, row) - at[k]) * factor
            nearness = nearness - scaled * scaled
        return lanes.exp2(nearness) if gaussian else mass * lanes.one_if_at_most(-1, nearness)

    @inlined
    def accumulate(
        sources: Sources, block: int, at: Any, weight: Any, sums: Any, products: Any
    ) -> None:
        """Add a block's weighted offsets, and the products of each two of them."""
        columns, row = sources.tree.columns, block * features
        for k in range(features):
            offset = lanes.load(columns, row + k) - at[k]
            lanes.store(sums, k, lanes.load(sums, k) + weight * offset)
        for k in range(curved):
            pulled = weight * (lanes.load(columns, row + k) - at[k])
            for j in range(curved):
                if sample_point or j <= k:  # with one bandwidth for all, the slope is symmetric
                    tilt = lanes.load(columns, row + j) - at[j]
                    if sample_point:
                        own = lanes.load(sources.scales, row + j)
                        tilt = tilt * own * own
                    entry = k * curved + j
                    lanes.store(products, entry, lanes.load(products, entry) + pulled * tilt)

    @inlined
    def pull(
        sources: Sources,
        at: Any,
        scale: Any,
        limit: float,
        found: np.ndarray,
        shift: Any,
        slope: Any,
    ) -> float:
        """Return the mean weight at `at` of the blocks within `limit`.

        `shift` gets the mean shift and `slope` the derivative of the weighted mean, both in
        offsets times `scale`.
        """
        reach = lanes.scratch(features)
        for k in range(features):
            reach[k] = sources.loosest[k] if sample_point else scale[k]
        first, last = nearby_blocks(sources.tree, features, at, reach, limit, found)

        sums, products = lanes.scratch(sums_size), lanes.scratch(products_size)
        weights = lanes.splat(0)
        for k in range(features):
            lanes.store(sums, k, weights)
        for entry in range(curved * curved):
            lanes.store(products, entry, weights)
        for position in range(first, last):
            block = found[np.uint64(position)]
            weight = weigh(sources, block, at, scale)
            weights = weights + weight
            accumulate(sources, block, at, weight, sums, products)

        total = lanes.total(weights)
        share = np.float32(1) / total if total > 0 else np.float32(0)
        for k in range(features):
            shift[k] = lanes.total(lanes.load(sums, k)) * share * scale[k]
        for k in range(curved):
            for j in range(curved):
                entry = k * curved + j if sample_point or j <= k else j * curved + k
                product = lanes.total(lanes.load(products, entry)) * share * scale[k]
                product = product / scale[j] if sample_point else product * scale[j]
                slope[k * curved + j] = bend * (product - shift[k] * shift[j])
        return total / min(max(last - first, 1), _MANY_BLOCKS)

    return pull
