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
_SLACK = 2  # a block counts if one of its cells weighs 2 ** −this of what a whole block must
_LOWEST_LOG_HEIGHT = -40  # of a cell's own kernel, against the tallest: stays a float32
ROOT_HALF_LOG2E = float(np.sqrt(np.log2(np.e) / 2))  # exp(−D²/2) = 2 ** −(this × D)²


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
    scales = ROOT_HALF_LOG2E / np.sqrt(widths**2 + spread) if gaussian else 1 / widths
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
    def offset(sources: Sources, block: int, k: int, at: Any, scale: Any) -> Any:
        """For a Gaussian, `at` is scaled already: one fused operation, too rough for an edge."""
        column = lanes.load(sources.tree.columns, block * features + k)
        return column * scale[k] - at[k] if gaussian else (column - at[k]) * scale[k]

    @inlined
    def nearness_of(sources: Sources, block: int, at: Any, scale: Any, inverse: Any) -> Any:
        """Return log2 of the Gaussian weights, or else minus the squared distances."""
        nearness = lanes.load(sources.masses, block) if gaussian else lanes.splat(0)
        for k in range(features):
            scaled = offset(sources, block, k, at, scale)
            if sample_point:
                scaled = scaled * (lanes.load(sources.scales, block * features + k) * inverse[k])
            nearness = nearness - scaled * scaled
        return nearness

    @inlined
    def accumulate(
        sources: Sources, block: int, at: Any, scale: Any, weight: Any, sums: Any, products: Any
    ) -> None:
        """Add a block's weighted offsets, and the products of each two of them."""
        for k in range(features):
            lanes.add_to_tally(sums, k, weight * offset(sources, block, k, at, scale))
        for k in range(curved):
            pulled = weight * offset(sources, block, k, at, scale)
            for j in range(curved):
                if sample_point or j <= k:  # with one bandwidth for all, the slope is symmetric
                    tilt = offset(sources, block, j, at, scale)
                    if sample_point:
                        own = lanes.load(sources.scales, block * features + j)
                        tilt = tilt * own * own
                    lanes.add_to_tally(products, k * curved + j, pulled * tilt)

    @inlined
    def pull(
        sources: Sources,
        at: Any,
        scale: Any,
        limit: float,
        found: np.ndarray,
        nearnesses: np.ndarray,
        shift: Any,
        slope: Any,
    ) -> float:
        """Return the mean weight at `at` of the blocks within `limit`.

        `shift` gets the mean shift and `slope` the derivative of the weighted mean, both in
        offsets times `scale`.
        """
        reach, scaled, inverse = (
            lanes.scratch(features),
            lanes.scratch(features),
            lanes.scratch(features),
        )
        for k in range(features):
            reach[k] = sources.loosest[k] if sample_point else scale[k]
            scaled[k], inverse[k] = at[k] * scale[k] if gaussian else at[k], 1 / scale[k]
        first, last = nearby_blocks(sources.tree, features, at, reach, limit, found)

        # A box is a loose bound: many a block in it holds no cell worth its weighing.
        kept, least = 0, np.float32(-limit - _SLACK * gaussian)
        for position in range(first, last):
            block = found[np.uint64(position)]
            nearness = nearness_of(sources, block, scaled, scale, inverse)
            found[np.uint64(kept)] = block
            lanes.store(nearnesses, kept, nearness)
            kept += lanes.at_most(least, nearness) != 0

        sums, products = lanes.scratch(sums_size), lanes.scratch(products_size)
        weights = lanes.scratch(LANES)
        lanes.clear_tally(weights, 0)
        for k in range(features):
            lanes.clear_tally(sums, k)
        for entry in range(curved * curved):
            lanes.clear_tally(products, entry)
        for position in range(kept):
            block, nearness = found[np.uint64(position)], lanes.load(nearnesses, position)
            if gaussian:
                weight = lanes.exp2(nearness)
            else:
                weight = lanes.load(sources.masses, block) * lanes.one_if_at_most(least, nearness)
            lanes.add_to_tally(weights, 0, weight)
            accumulate(sources, block, scaled, scale, weight, sums, products)

        total = lanes.tallied(weights, 0)
        share = np.float32(1) / total if total > 0 else np.float32(0)
        for k in range(features):
            shift[k] = lanes.tallied(sums, k) * share
        for k in range(curved):
            for j in range(curved):
                entry = k * curved + j if sample_point or j <= k else j * curved + k
                product = lanes.tallied(products, entry) * share
                product = product * inverse[j] ** 2 if sample_point else product
                slope[k * curved + j] = bend * (product - shift[k] * shift[j])
        return total / min(max(last - first, 1), _MANY_BLOCKS)

    return pull
