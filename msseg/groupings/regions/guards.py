"""Floors under the fitted merge cost, for pictures that are unlike photographs.

People leave the spots of a leopard in the leopard, so the fitted cost would also leave nuclei in
their ground, and fields in one landscape. Each floor is the logarithm of a ratio that is 1 at the
point where "auto" should stop. Both need a sharp border, so neither cuts a gradient into bands.
"""

import numpy as np

from msseg.groupings.regions.evidence import MEDIUM
from msseg.groupings.regions.graph import (
    ALL_SQUARES,
    AREA,
    EDGE_FLOOR,
    INSIDE,
    LAB,
    LENGTH,
    LOG_EDGE,
    Graph,
)
from msseg.labels.maps import pool_rows
from msseg.runtime.jit import inlined

# Chosen on BSDS500's train split and on drawn scenes. Variances are in squared levels.
_NOISE = 2.0  # added to each variance, so that flat areas are not infinitely distinct
_PICTURE_VARIANCE = 100.0, 5000.0  # is taken to be within these, lest a cloud dwarf the land
_SHARP = 0.06  # of the gap between two means: a sharp edge is this much stronger than the inside
_SHORT = 8  # pixels; a shorter border may be sharp by chance
_SPECK = 32  # pixels; a smaller region must at least differ in its mean
_DISTINCT = 12.0  # the squared gap, over the variance within, of regions that never merge
_WEIGHTY = 0.01  # of the picture's variance, which the merge would lose
_SIZABLE = 0.02  # of the picture's area
_GROUND_SHARE, _GROUND_RATIO = 0.1, 8.0  # a ground's share of the picture, and size over an object
_APART, _LOSS = 0.7, 0.003  # as _DISTINCT and _WEIGHTY, where variance is all there is to go by


@inlined
def guarded(graph: Graph, index: int, fitted: float, by_variance: bool) -> float:
    """Return the cost of a border: `fitted`, or more if its two sides are plainly different.

    With `by_variance`, a merge is also dear if it loses much of the picture's variance.
    """
    a, b = graph.pairs[index, 0], graph.pairs[index, 1]
    if graph.regions[a, AREA] > graph.regions[b, AREA]:
        a, b = b, a
    small, large, whole = graph.regions[a], graph.regions[b], graph.regions[0]
    gap = 1e-9
    for k in range(LAB, len(small)):
        gap += (small[k] / small[AREA] - large[k] / large[AREA]) ** 2
    # A small region is mostly rim, so its own variance says less.
    apart = gap / (_variance(large) + _variance(small) / 12 + _NOISE)
    if apart < 1 and small[AREA] < _SPECK:
        return min(fitted, -1.0)
    if apart <= _DISTINCT and not by_variance:
        return fitted
    loss = gap * small[AREA] * large[AREA] / (small[AREA] + large[AREA])
    loss /= whole[AREA] * min(max(_variance(whole), _PICTURE_VARIANCE[0]), _PICTURE_VARIANCE[1])
    border = graph.borders[index]
    calm = min(small[INSIDE + MEDIUM] / small[AREA], large[INSIDE + MEDIUM] / large[AREA])
    edge = np.exp(border[LOG_EDGE] / border[LENGTH]) - EDGE_FLOOR - calm
    sharp = max(edge, 1e-9) / np.sqrt(gap) / _SHARP * min(border[LENGTH] / _SHORT, 1)
    if by_variance:
        fitted = max(fitted, np.log(min(loss / _LOSS, apart / _APART, sharp)))
    ground = large[AREA] / max(_GROUND_SHARE * whole[AREA], _GROUND_RATIO * small[AREA])
    matters = max(loss / _WEIGHTY, ground, small[AREA] / whole[AREA] / _SIZABLE)
    distinct = min(apart / _DISTINCT, sharp, matters)
    return max(fitted, np.log(distinct)) if distinct > 1 else fitted


def explained(leaves: np.ndarray, owners: np.ndarray) -> float:
    """Return the share of the variance between `Graph.regions` that their owners still show."""

    def between(sums: np.ndarray) -> float:
        gaps = sums[1:, LAB:] / sums[1:, [AREA]] - leaves[0, LAB:] / leaves[0, AREA]
        return float((sums[1:, [AREA]] * gaps**2).sum())

    total = between(leaves)
    return between(pool_rows(leaves, owners)) / total if total > 0 else 1.0


@inlined
def _variance(region: np.ndarray) -> float:
    variance = region[ALL_SQUARES] / region[AREA]
    for k in range(LAB, len(region)):
        variance -= (region[k] / region[AREA]) ** 2
    return max(variance, 0.0)
