"""Build the merge hierarchy over a picture's clusters."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from msseg.groupings.regions.consensus import Voter, merge_by_vote
from msseg.groupings.regions.cost import fitted_weights
from msseg.groupings.regions.evidence import Evidence, gather_evidence
from msseg.groupings.regions.graph import Graph, build_graph
from msseg.groupings.regions.guards import explained
from msseg.groupings.regions.leaves import grow_leaves
from msseg.groupings.regions.partitions import LOOKS, Look, quick_clusters, smoothed
from msseg.labels.hierarchy import Hierarchy, merged
from msseg.labels.maps import level_sums, pool_rows, relabel
from msseg.labels.pieces import absorb_small
from msseg.options.automatic import REPORT_SIDE
from msseg.picture.normalization import Normalization
from msseg.picture.samples import Picture
from msseg.picture.sampling import Sample, average
from msseg.picture.spaces import Pixels, components
from msseg.picture.upsampling import upsample
from msseg.runtime.indexing import count_pairs
from msseg.runtime.threads import Threads

POSITION_BANDWIDTH = 8  # of the partition that the cost was fitted on
_LEAST_LEAF = 10  # squares; smaller fragments are absorbed
_MOST_FOR_VOTERS = 1_000_000  # pixels of evidence; with more, finer detail is wanted than theirs
_EDGE_COLOUR = 14.0  # levels; how far a pixel's colour may be from a coarse sample that it follows
# The share of the leaves' variance that "auto" must keep: more, the less likely a photograph.
_LEAST_OF_SCENE, _LEAST_OF_GREY, _LEAST_OF_COLOUR = 0.3, 0.1, 0.005
_WILD = 0.25  # of the range; a pixel counts as lying at most this far beyond the usual values
_CHROMA = 2.5  # three bands then spread about as far as a and b do


def build_hierarchy(
    clusters: np.ndarray,
    picture: Picture,
    summed: Normalization,
    bandwidth: float,
    min_size: int,
    threads: Threads,
) -> Hierarchy:
    """Judge the picture on its own norm, and sum the leaves' levels on `summed`.

    `bandwidth` is the least in x or y that gave the clusters; no leaf is under `min_size`.
    """
    leaves, graph, voters, stride = leaf_graph(clusters, picture, bandwidth, threads)
    sums = threads.start(lambda: level_sums(leaves, picture.on(summed)))
    pairs, heights = _merges(graph, voters, picture, (min_size - 0.5) / stride**2, threads)
    forced = heights == -np.inf
    owners = merged(len(graph.regions), pairs[forced])
    return Hierarchy(
        relabel(leaves, owners) if forced.any() else leaves,
        pool_rows(sums(), owners),
        owners[pairs[~forced]],
        heights[~forced],
    )


def _merges(
    graph: Graph, voters: list[Voter], picture: Picture, min_area: float, threads: Threads
) -> tuple[np.ndarray, np.ndarray]:
    """Merge as people would, unless that leaves little of the picture or it is not for the eye."""
    grey = len(picture.bands) == 1
    if picture.is_for_the_eye:
        pairs, heights = merge_by_vote(graph, voters, fitted_weights(grey), threads, min_area)
        shown = explained(graph.regions, merged(len(graph.regions), pairs[heights < 0]))
        least = _LEAST_OF_GREY if grey else _LEAST_OF_COLOUR
        if shown >= (_LEAST_OF_SCENE if picture.georeference else least):
            return pairs, heights
    return merge_by_vote(graph, [], fitted_weights(grey), threads, min_area, by_variance=True)


def leaf_graph(
    clusters: np.ndarray, picture: Picture, bandwidth: float, threads: Threads
) -> tuple[np.ndarray, Graph, list[Voter], int]:
    """Return the full-size leaves, their graph, other partitions, and the evidence's stride.

    The cost was fitted on small photographs, so a large one is looked at reduced to their size,
    unless a small bandwidth shows that finer detail is wanted.
    """
    picture = _tamed(picture)
    height, width, channels = picture.samples.shape
    stride = min(max(height, width) / REPORT_SIDE, bandwidth / POSITION_BANDWIDTH)
    stride = max(1, round(stride))
    for_people = picture.is_for_the_eye
    pixels = Pixels(picture, lab=True) if for_people else components(picture)
    sample = average(pixels, stride)
    evidence = gather_evidence(sample if for_people else _like_lab(sample, channels), threads)
    others: Iterable[tuple[np.ndarray, Graph]] = []
    if for_people and sample.used.size <= _MOST_FOR_VOTERS:
        thinned = picture.part(np.s_[::stride, ::stride])
        others = _other_partitions(evidence._replace(stride=1), sample.used, thinned, threads)

    rows, columns = (
        np.minimum(np.arange(0, side, stride) + stride // 2, side - 1) for side in (height, width)
    )
    # A square whose centre is masked gets a cluster of its own, since it must still have a leaf.
    coarse = np.where(sample.used, clusters[np.ix_(rows, columns)] + 1, 0)
    leaves = grow_leaves(coarse, evidence)
    widths = np.full(pixels.channels, _EDGE_COLOUR * max(channels / 3, 1) ** 0.5)
    leaves = upsample(leaves, sample, pixels, widths, threads)
    leaves = absorb_small(leaves, picture, _LEAST_LEAF * stride**2)
    graph, seen = build_graph(leaves, evidence), leaves[np.ix_(rows, columns)]
    voters = [Voter(theirs, *count_pairs(seen, regions)) for regions, theirs in others]
    return leaves, graph, voters, stride


def _other_partitions(
    evidence: Evidence, used: np.ndarray, picture: Picture, threads: Threads
) -> Iterable[tuple[np.ndarray, Graph]]:
    smooth = smoothed(evidence.lab[..., : len(picture.bands)])

    def partition(look: Look) -> tuple[np.ndarray, Graph]:
        regions = grow_leaves(quick_clusters(smooth, used, look), evidence)
        regions = absorb_small(regions, picture, _LEAST_LEAF)
        return regions, build_graph(regions, evidence)

    return threads.each(partition, LOOKS)


def _tamed(picture: Picture) -> Picture:
    """Clip wild pixels, or a few of them would make an even region look varied."""
    statistics, ranges = picture.statistics(), np.array(picture.norm.ranges)
    usual, reach = (
        np.array([each.usual for each in statistics.spreads]),
        2 * _WILD * picture.norm.widths(),
    )
    with np.errstate(over="ignore"):
        lows = (np.minimum(usual, ranges)[:, 0] - reach).clip(statistics.extremes[0])
        highs = (np.maximum(usual, ranges)[:, 1] + reach).clip(None, statistics.extremes[1])
    if (lows.max(), highs.min()) == statistics.extremes:
        return picture
    samples = picture.samples.clip(*np.array([lows, highs]).astype(picture.samples.dtype))
    return dataclasses.replace(picture, samples=samples)


def _like_lab(sample: Sample, bands: int) -> Sample:
    """Take the bands' mean for lightness, and the further components for colour."""
    gains = np.full(sample.levels.shape[2], _CHROMA)
    gains[0] = 1
    return sample._replace(levels=sample.levels * (gains / bands**0.5).astype(np.float32))
