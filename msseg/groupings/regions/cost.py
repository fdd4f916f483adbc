"""The cost of merging two neighbours: about the log odds that people would keep them apart.

Each measure is scaled to z in -1…1 over the range met in fitting, and clipped there. The cost is

    offset + Σ z × (linear + curve × z + by_size × z of "smaller area")

`weights.json` holds those numbers for colour and for grey pictures; `make fit` rewrites it.
"""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msseg.groupings.regions import evidence as edge
from msseg.groupings.regions.evidence import BIN_STARTS
from msseg.groupings.regions.graph import (
    ALONG,
    AREA,
    CHROMA_SQUARES,
    EDGE_FLOOR,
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
from msseg.runtime.indexing import Integer
from msseg.runtime.jit import called, inlined

WEIGHTS_FILE = Path(__file__).with_name("weights.json")

# All are logarithms, of a quantity plus a floor below which differences are mere noise.
MEASURES = (
    "smaller area",  # as a share of the picture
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
    "smaller unlike picture",  # in its colour histogram
    "larger unlike picture",
)


class Weights(NamedTuple):
    offset: float
    terms: np.ndarray  # (MEASURES, 5): low, high, linear, curve, by_size


@functools.cache
def fitted_weights(grey: bool) -> Weights:
    fitted = json.loads(WEIGHTS_FILE.read_text())["grey" if grey else "colour"]
    return Weights(float(fitted["offset"]), np.array([fitted[name] for name in MEASURES], float))


@inlined
def cost(measures: np.ndarray, weights: Weights) -> float:
    terms, total, size = weights.terms, weights.offset, 0.0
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
    (l1, a1, b1, variance1), (l2, a2, b2, variance2) = _colour(small), _colour(large)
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
    start, stop = BIN_STARTS[histogram], BIN_STARTS[histogram + 1]
    first, second = graph.histograms[a, start:stop], graph.histograms[b, start:stop]
    per_a, per_b = np.float32(1 / graph.regions[a, AREA]), np.float32(1 / graph.regions[b, AREA])
    total = np.float32(0)
    for i in range(len(first)):
        p, q = first[i] * per_a, second[i] * per_b
        total += (p - q) * (p - q) / (p + q + np.float32(1e-9))
    return total / 2
