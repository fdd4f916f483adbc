"""The cost of merging two neighbours: about the log odds that people would keep them apart.

Each measure is scaled to z in -1…1 over the range met in training, and clipped there. The cost is

    offset + Σ z × (linear + curve × z + by_size × z of "smaller area")

`weights.json` holds those numbers for colour and for grey images; `make fit` rewrites it.
"""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msseg.labels.maps import pool_rows
from msseg.runtime.indexing import Integer
from msseg.runtime.jit import called, inlined
from msseg.segmenters.regions import evidence as edge
from msseg.segmenters.regions.evidence import BIN_STARTS, MEDIUM
from msseg.segmenters.regions.graph import (
    ALL_SQUARES,
    ALONG,
    AREA,
    CHROMA_SQUARES,
    EDGE_FLOOR,
    FLAT,
    INSIDE,
    LAB,
    LENGTH,
    LOG_EDGE,
    PERIMETER,
    SQUARES,
    Graph,
    X,
    Y,
)

WEIGHTS_FILE = Path(__file__).with_name("weights.json")

# All are logarithms, of a quantity plus a floor below which differences are mere noise.
MEASURES = (
    "smaller area",  # as a share of the image
    "larger area",
    "border share of smaller",  # of its perimeter
    "border share of larger",
    "border straightness",
    "lightness gap",  # between the means, squared
    "chroma gap",
    "chroma variance",  # within the two
    "darker lightness",
    "duller chroma",
    "lightness histograms",  # chi-squared distance
    "colour histograms",
    "texture histograms",
    "fine edge",  # mean along the border
    "standout edge",
    "hue edge",
    "texture edge",
    "medium edge",  # geometric mean, so that a gap in the edge counts
    "calmer fine inside",  # mean over a region
    "calmer medium inside",
    "calmer hue inside",
    "busier medium inside",
    "busier broad inside",
    "busier direction inside",
    "smaller unlike image",  # in its colour histogram
    "larger unlike image",
)


class Weights(NamedTuple):
    """The numbers of the formula above."""

    offset: float
    terms: np.ndarray  # (MEASURES, 5): low, high, linear, curve, by_size


@functools.cache
def trained_weights(grey: bool) -> Weights:
    """Return the weights that ship with msseg, for grey or for colour images."""
    trained = json.loads(WEIGHTS_FILE.read_text())["grey" if grey else "colour"]
    return Weights(float(trained["offset"]), np.array([trained[name] for name in MEASURES], float))


@inlined
def cost(measures: np.ndarray, weights: Weights) -> float:
    """Return the formula's value for one border's measures."""
    terms = weights.terms
    total = weights.offset
    size = 0.0  # the z of the first measure
    for i in range(len(measures)):
        z = min(max(2 * (measures[i] - terms[i, 0]) / (terms[i, 1] - terms[i, 0]) - 1, -1.0), 1.0)
        size = z if i == 0 else size
        total += z * (terms[i, 2] + terms[i, 3] * z + terms[i, 4] * size)
    return total


@called
def measure(graph: Graph, index: int, out: np.ndarray) -> None:
    """Write the MEASURES of one border."""
    a, b = graph.pairs[index, 0], graph.pairs[index, 1]
    if graph.regions[a, AREA] > graph.regions[b, AREA]:
        a, b = b, a
    small, large, border = graph.regions[a], graph.regions[b], graph.borders[index]
    length, whole = border[LENGTH], graph.regions[0]
    extent = border[SQUARES] / length - (border[X] / length) ** 2 - (border[Y] / length) ** 2
    l1, a1, b1, variance1 = _colour(small)
    l2, a2, b2, variance2 = _colour(large)
    quantities = (
        small[AREA] / whole[AREA],
        large[AREA] / whole[AREA],
        length / small[PERIMETER],
        length / large[PERIMETER],
        (1 + 12 * max(extent, 0.0)) / (1 + length**2),  # 1 for a level straight line
        25 + (l1 - l2) ** 2,
        4 + (a1 - a2) ** 2 + (b1 - b2) ** 2,
        4 + variance1 + variance2,
        20 + min(l1, l2),
        25 + min(a1 * a1 + b1 * b1, a2 * a2 + b2 * b2),
        0.02 + _chi_squared(graph, a, b, 0),
        0.02 + _chi_squared(graph, a, b, 1),
        0.02 + _chi_squared(graph, a, b, 2),
        EDGE_FLOOR + border[ALONG + edge.FINE] / length,
        EDGE_FLOOR + border[ALONG + edge.STANDOUT] / length,
        EDGE_FLOOR + border[ALONG + edge.HUE] / length,
        EDGE_FLOOR + border[ALONG + edge.TEXTURE] / length,
        np.exp(border[LOG_EDGE] / length),
        _inside(small, large, edge.FINE)[0],
        _inside(small, large, edge.MEDIUM)[0],
        _inside(small, large, edge.HUE)[0],
        _inside(small, large, edge.MEDIUM)[1],
        _inside(small, large, edge.BROAD)[1],
        _inside(small, large, edge.DIRECTION)[1],
        0.02 + _chi_squared(graph, a, np.int32(0), 1),
        0.02 + _chi_squared(graph, b, np.int32(0), 1),
    )
    for i in range(len(quantities)):
        out[i] = np.log(max(quantities[i], 1e-12))


@inlined
def _colour(region: np.ndarray) -> tuple[float, float, float, float]:
    """Return the means of L, a and b, and the variance of the last two together."""
    area = region[AREA]
    a, b = region[LAB + 1] / area, region[LAB + 2] / area
    return region[LAB] / area, a, b, region[CHROMA_SQUARES] / area - a * a - b * b


@inlined
def _inside(one: np.ndarray, other: np.ndarray, kind: int) -> tuple[float, float]:
    """Return an edge map's mean over the calmer and over the busier of two regions."""
    first, second = one[INSIDE + kind] / one[AREA], other[INSIDE + kind] / other[AREA]
    return EDGE_FLOOR + min(first, second), EDGE_FLOOR + max(first, second)


@called
def _chi_squared(graph: Graph, a: Integer, b: Integer, histogram: int) -> np.floating:
    """Return the chi-squared distance between one of the histograms of two regions."""
    start, stop = BIN_STARTS[histogram], BIN_STARTS[histogram + 1]
    first, second = graph.histograms[a, start:stop], graph.histograms[b, start:stop]
    per_a, per_b = np.float32(1 / graph.regions[a, AREA]), np.float32(1 / graph.regions[b, AREA])
    total = np.float32(0)
    for i in range(len(first)):
        p, q = first[i] * per_a, second[i] * per_b
        total += (p - q) * (p - q) / (p + q + np.float32(1e-9))
    return total / 2


# Floors under the trained cost, for images that are unlike photographs.
#
# People leave the spots of a leopard in the leopard, so the trained cost would also leave nuclei in
# their background, and fields in one landscape. Each floor is the logarithm of a ratio that is 1 at
# the point where "auto" should stop. Both need a sharp border, so neither cuts a gradient up.

# Chosen on BSDS500's train split and on drawn scenes. Variances are in squared levels.
_NOISE = 2.0  # added to each variance, so that flat areas are not infinitely distinct
_MIN_IMAGE_VARIANCE = 100.0
_MAX_IMAGE_VARIANCE = 5000.0  # lest a cloud dwarf the land
_SHARP = 0.06  # of the gap between two means: a sharp edge is this much stronger than the inside
_SHORT_BORDER = 8  # pixels; a shorter one may be sharp by chance
_SPECK_AREA = 32  # pixels; a smaller region must at least differ in its mean
# Two regions never merge if their squared gap is this many times the variance within them, and if
# the merge matters in one of the three ways below.
_DISTINCT = 12.0
_LOSS_THAT_MATTERS = 0.01  # of the image's variance
_AREA_THAT_MATTERS = 0.02  # of the image's area, for the smaller region
_BACKGROUND_SHARE = 0.1  # of the image's area, for the larger region, if it also is
_BACKGROUND_RATIO = 8.0  # this many times the smaller
# The same limits where variance is all there is to go by.
_DISTINCT_BY_VARIANCE = 0.7
_LOSS_BY_VARIANCE = 0.003
# Two regions that are mostly flat zones are compared by those alone, without their text or rims.
_FLAT_SHARE = 0.5
_FLAT_STEP = 3.0  # levels; a smaller step may be a band of a gradient


@inlined
def with_floors(graph: Graph, index: int, trained: float, by_variance: bool) -> float:
    """Return the cost of a border: the `trained` one, or more if its sides are plainly different.

    With `by_variance`, a merge is also costly if it loses much of the image's variance.
    """
    a, b = graph.pairs[index, 0], graph.pairs[index, 1]
    if graph.regions[a, AREA] > graph.regions[b, AREA]:
        a, b = b, a
    small, large, whole = graph.regions[a], graph.regions[b], graph.regions[0]
    border = graph.borders[index]
    edge_strength = np.exp(border[LOG_EDGE] / border[LENGTH]) - EDGE_FLOOR
    if small[FLAT] > _FLAT_SHARE * small[AREA] and large[FLAT] > _FLAT_SHARE * large[AREA]:
        floor = _flat_step(small, large, edge_strength)
        if floor > 1:
            return max(trained, np.log(floor))

    gap = 1e-9  # squared, between the two means
    for k in range(LAB, len(small)):
        gap += (small[k] / small[AREA] - large[k] / large[AREA]) ** 2
    # A small region is mostly rim, so its own variance says less.
    separation = gap / (_variance(large) + _variance(small) / 12 + _NOISE)
    if separation < 1 and small[AREA] < _SPECK_AREA:
        return min(trained, -1.0)
    if separation <= _DISTINCT and not by_variance:
        return trained

    loss = gap * small[AREA] * large[AREA] / (small[AREA] + large[AREA])
    loss /= whole[AREA] * min(max(_variance(whole), _MIN_IMAGE_VARIANCE), _MAX_IMAGE_VARIANCE)
    inside = min(small[INSIDE + MEDIUM] / small[AREA], large[INSIDE + MEDIUM] / large[AREA])
    strength = edge_strength - inside
    sharpness = max(strength, 1e-9) / np.sqrt(gap) / _SHARP * min(border[LENGTH] / _SHORT_BORDER, 1)
    if by_variance:
        floor = min(loss / _LOSS_BY_VARIANCE, separation / _DISTINCT_BY_VARIANCE, sharpness)
        trained = max(trained, np.log(floor))

    background = large[AREA] / max(_BACKGROUND_SHARE * whole[AREA], _BACKGROUND_RATIO * small[AREA])
    size = small[AREA] / whole[AREA] / _AREA_THAT_MATTERS
    importance = max(loss / _LOSS_THAT_MATTERS, background, size)
    floor = min(separation / _DISTINCT, sharpness, importance)
    return max(trained, np.log(floor)) if floor > 1 else trained


@inlined
def _flat_step(one: np.ndarray, other: np.ndarray, edge_strength: float) -> float:
    """Return how plainly a sharp step parts two regions' flat zones. Over 1, it does."""
    gap = 1e-9
    variance = one[FLAT + 4] / one[FLAT] + other[FLAT + 4] / other[FLAT]
    for k in range(FLAT + 1, FLAT + 4):
        first, second = one[k] / one[FLAT], other[k] / other[FLAT]
        gap += (first - second) ** 2
        variance -= first**2 + second**2
    separation = gap / (_DISTINCT * variance + _FLAT_STEP**2)
    return min(separation, edge_strength / np.sqrt(gap) / _SHARP)


def explained_variance(leaves: np.ndarray, region_of_leaf: np.ndarray) -> float:
    """Return the share of the variance between a graph's leaves that their regions still show."""

    def between(sums: np.ndarray) -> float:
        gaps = sums[1:, LAB:] / sums[1:, [AREA]] - leaves[0, LAB:] / leaves[0, AREA]
        return float((sums[1:, [AREA]] * gaps**2).sum())

    total = between(leaves)
    return between(pool_rows(leaves, region_of_leaf)) / total if total > 0 else 1.0


@inlined
def _variance(region: np.ndarray) -> float:
    """Return a region's variance, summed over all its planes."""
    variance = region[ALL_SQUARES] / region[AREA]
    for k in range(LAB, len(region)):
        variance -= (region[k] / region[AREA]) ** 2
    return max(variance, 0.0)
