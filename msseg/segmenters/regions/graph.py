"""Regions and their common borders, described by sums that simply add when two regions merge."""

from typing import NamedTuple

import numpy as np

from msseg.labels.maps import contacts, number_borders
from msseg.runtime.jit import compiled
from msseg.segmenters.regions.evidence import BIN_STARTS, EDGES, MEDIUM, Evidence
from msseg.segmenters.regions.flat_zones import FlatZones

# Columns of `Graph.regions`. Lengths and areas are in pixels of the evidence's grid.
AREA = 0
PERIMETER = 1  # along other regions only
CHROMA_SQUARES = 2  # the sum of a² + b²
ALL_SQUARES = 3  # and of all the planes' squares
FLAT = 4  # the area within flat zones, and over it the sums of L, a, b and of their squares
INSIDE = FLAT + 5  # sums of each edge map
LAB = INSIDE + EDGES  # sums of L, a, b and any further planes

# Columns of `Graph.borders`.
LENGTH = 0
X = 1  # the sum of x
Y = 2
SQUARES = 3  # of x² + y²
LOG_EDGE = 4  # of the medium edge's logarithm
ALONG = 5  # sums of each edge map

EDGE_FLOOR = 0.3  # added to an edge strength before its logarithm is taken


class Graph(NamedTuple):
    """A region adjacency graph. Region 0 touches nothing, and holds the whole image's sums."""

    regions: np.ndarray  # (regions, LAB + planes)
    histograms: np.ndarray  # (regions, all bins) float32
    pairs: np.ndarray  # (borders, 2) int32
    borders: np.ndarray  # (borders, ALONG + EDGES)


def build_graph(leaves: np.ndarray, evidence: Evidence, zones: FlatZones) -> Graph:
    """Describe the full-size label map `leaves` by evidence from a grid that may be coarser."""
    count = int(leaves.max()) + 1
    touching = contacts(leaves)
    border_of, pairs = number_borders(leaves.ravel()[touching])
    graph = Graph(
        np.zeros((count, LAB + evidence.lab.shape[2])),
        np.zeros((count, BIN_STARTS[-1]), np.float32),
        pairs,
        np.zeros((len(pairs), ALONG + EDGES)),
    )
    _sum_regions(leaves, evidence, graph)
    graph.regions[:, FLAT:INSIDE] = zones.sums(leaves, count) / evidence.stride**2
    _sum_borders(touching, border_of, leaves.shape[1], evidence, graph)
    graph.regions[:, PERIMETER] = np.bincount(
        pairs.ravel(), graph.borders[:, LENGTH].repeat(2), count
    )
    for sums in (graph.regions, graph.histograms):
        sums[0] = sums[1:].sum(axis=0)
    return graph


@compiled
def _sum_regions(leaves: np.ndarray, evidence: Evidence, graph: Graph) -> None:
    """Add each run of one leaf, within one pixel of the evidence, to that leaf's sums."""
    height, width = leaves.shape
    stride = evidence.stride
    for y in range(height):
        row = y // stride
        for column in range(evidence.bins.shape[1]):
            x, stop = column * stride, min((column + 1) * stride, width)
            while x < stop:
                leaf, start = leaves[y, x], x
                while x < stop and leaves[y, x] == leaf:
                    x += 1
                area, sums = (x - start) / stride**2, graph.regions[leaf]
                sums[AREA] += area
                for k in range(evidence.lab.shape[2]):
                    sums[LAB + k] += area * evidence.lab[row, column, k]
                    sums[ALL_SQUARES] += area * evidence.lab[row, column, k] ** 2
                a, b = evidence.lab[row, column, 1], evidence.lab[row, column, 2]
                sums[CHROMA_SQUARES] += area * (a * a + b * b)
                for k in range(EDGES):
                    sums[INSIDE + k] += area * evidence.edges[row, column, k]
                for k in range(evidence.bins.shape[2]):
                    graph.histograms[leaf, evidence.bins[row, column, k]] += area


@compiled
def _sum_borders(
    touching: np.ndarray, border_of: np.ndarray, width: int, evidence: Evidence, graph: Graph
) -> None:
    """Add each pair of `touching` pixels to its border's sums."""
    length = 0.5 / evidence.stride  # each contact is counted from both of its sides
    for i in range(len(touching)):
        sums = graph.borders[border_of[i]]
        for side in range(2):
            y, x = divmod(touching[i, side], width)
            row, column = y // evidence.stride, x // evidence.stride
            sums[LENGTH] += length
            sums[X] += length * column
            sums[Y] += length * row
            sums[SQUARES] += length * (column * column + row * row)
            sums[LOG_EDGE] += length * np.log(EDGE_FLOOR + evidence.edges[row, column, MEDIUM])
            for k in range(EDGES):
                sums[ALONG + k] += length * evidence.edges[row, column, k]
