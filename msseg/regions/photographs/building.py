"""Build the merge hierarchy over a picture's clusters."""

import numpy as np

from msseg.options.automatic import REPORT_SIDE
from msseg.options.plan import MERGING_POSITION_BANDWIDTH
from msseg.picture.samples import Picture
from msseg.picture.sampling import Pixels, average
from msseg.picture.upsampling import upsample
from msseg.regions.hierarchy import Hierarchy, merged
from msseg.regions.labels import level_sums, pool_rows, relabel
from msseg.regions.photographs.cost import fitted_weights
from msseg.regions.photographs.evidence import gather_evidence
from msseg.regions.photographs.graph import Graph, build_graph
from msseg.regions.photographs.leaves import grow_leaves
from msseg.regions.photographs.merging import merge_all
from msseg.regions.pieces import absorb_small
from msseg.runtime.threads import Threads

_LEAST_LEAF = 10  # tiles; smaller fragments are absorbed
_EDGE_COLOUR = 14.0  # levels; how far a pixel's colour may be from a coarse sample that it follows


def build_hierarchy(
    clusters: np.ndarray, picture: Picture, bandwidth: float, min_size: int, threads: Threads
) -> Hierarchy:
    """`bandwidth` is the least in x or y that gave the clusters; no leaf is under `min_size`."""
    leaves, graph, stride = leaf_graph(clusters, picture, bandwidth, threads)
    sums = threads.start(lambda: level_sums(leaves, picture))
    weights = fitted_weights(grey=picture.samples.shape[2] == 1)
    merges = merge_all(graph, weights, (min_size - 0.5) / stride**2)
    forced = merges.costs == -np.inf
    owners = merged(len(graph.regions), merges.pairs[forced])
    return Hierarchy(
        relabel(leaves, owners) if forced.any() else leaves,
        pool_rows(sums(), owners),
        owners[merges.pairs[~forced]],
        np.maximum.accumulate(merges.costs[~forced]),
    )


def leaf_graph(
    clusters: np.ndarray, picture: Picture, bandwidth: float, threads: Threads
) -> tuple[np.ndarray, Graph, int]:
    """Return the full-size leaves, their graph, and the stride at which evidence was taken.

    The cost was fitted on small photographs, so a large one is looked at reduced to their size,
    unless a small bandwidth shows that finer detail is wanted.
    """
    height, width, channels = picture.samples.shape
    stride = min(max(height, width) / REPORT_SIDE, bandwidth / MERGING_POSITION_BANDWIDTH)
    stride = max(1, round(stride))
    pixels = Pixels(picture, "lab" if channels in (1, 3) else "rgb")
    sample = average(pixels, stride)
    evidence = gather_evidence(sample, threads)

    rows, columns = (
        np.minimum(np.arange(0, side, stride) + stride // 2, side - 1) for side in (height, width)
    )
    # A tile whose centre is masked gets a cluster of its own, since it must still have a leaf.
    coarse = np.where(sample.used, clusters[np.ix_(rows, columns)] + 1, 0)
    leaves = grow_leaves(coarse, evidence)
    leaves = upsample(leaves, sample, pixels, np.full(channels, _EDGE_COLOUR), threads)
    leaves = absorb_small(leaves, picture, _LEAST_LEAF * stride**2)
    return leaves, build_graph(leaves, evidence), stride
