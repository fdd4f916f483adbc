"""Build the merge hierarchy over an image's clusters."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from msseg.image.colour_spaces import Pixels, principal_components
from msseg.image.monochrome import coloured_share, in_one_band
from msseg.image.normalization import Normalization
from msseg.image.samples import InputImage
from msseg.image.sampling import Sample, block_means, upsample
from msseg.image.smoothing import blur
from msseg.labels.hierarchy import Hierarchy, apply_merges
from msseg.labels.maps import absorb_small, level_sums, pool_rows, relabel
from msseg.method.engine import Bandwidths
from msseg.method.fast.engine import FastEngine
from msseg.options.plan import REPORT_SIDE
from msseg.runtime.indexing import count_pairs
from msseg.runtime.threads import Threads
from msseg.segmenters.regions.cost import explained_variance, trained_weights
from msseg.segmenters.regions.evidence import Evidence, gather_evidence
from msseg.segmenters.regions.flat_zones import FlatZones, find_flat_zones
from msseg.segmenters.regions.graph import Graph, build_graph
from msseg.segmenters.regions.leaves import grow_leaves
from msseg.segmenters.regions.merging import Voter, merge_by_vote

POSITION_BANDWIDTH = 8  # of the partition that the cost was trained on
_MIN_LEAF = 10  # pixels of the evidence; smaller fragments are absorbed
_MAX_PIXELS_FOR_VOTERS = 1_000_000  # of evidence; with more, finer detail is wanted than theirs
_EDGE_COLOUR = 14.0  # levels; how far a pixel's colour may be from a coarse sample that it follows
_MAX_OUTLIER = 0.25  # of the range; a pixel counts as lying at most this far past the usual values
_MAX_MARKS = 0.1  # a grey image with no larger share of colour is merged as a grey one
_CHROMA_GAIN = 2.5  # three bands then spread about as far as a and b do
# The share of the leaves' variance that "auto" must keep: more, the less likely a photograph.
_MIN_KEPT_OF_COLOUR = 0.005
_MIN_KEPT_OF_GREY = 0.1
_MIN_KEPT_OF_SCENE = 0.3


def build_hierarchy(
    clusters: np.ndarray,
    image: InputImage,
    display_norm: Normalization,
    bandwidth: float,
    min_size: int,
    threads: Threads,
) -> Hierarchy:
    """Return the hierarchy of an image, judged on its own norm and summed on `display_norm`.

    `bandwidth` is the least in x or y that gave the clusters. No leaf is under `min_size`.
    """
    coloured = coloured_share(image) if image.is_colour else float(len(image.bands) > 1)
    judged = in_one_band(image) if image.is_colour and not coloured else image
    leaves, graph, voters, stride = leaf_graph(clusters, judged, bandwidth, threads)
    sums = threads.start(lambda: level_sums(leaves, image.with_norm(display_norm)))
    min_area = (min_size - 0.5) / stride**2
    pairs, heights = _order_merges(graph, voters, judged, coloured <= _MAX_MARKS, min_area, threads)
    forced = heights == -np.inf
    leaf_after_forced = apply_merges(len(graph.regions), pairs[forced])
    return Hierarchy(
        relabel(leaves, leaf_after_forced) if forced.any() else leaves,
        pool_rows(sums(), leaf_after_forced),
        leaf_after_forced[pairs[~forced]],
        heights[~forced],
    )


def _order_merges(
    graph: Graph,
    voters: list[Voter],
    image: InputImage,
    grey: bool,
    min_area: float,
    threads: Threads,
) -> tuple[np.ndarray, np.ndarray]:
    """Return all the merges and their heights.

    They are those that people would make, unless that leaves little of the image, or it is neither
    grey nor colour. Variance then counts as well.
    """
    if image.is_grey_or_colour:
        pairs, heights = merge_by_vote(graph, voters, trained_weights(grey), threads, min_area)
        kept = explained_variance(
            graph.regions, apply_merges(len(graph.regions), pairs[heights < 0])
        )
        min_kept = _MIN_KEPT_OF_GREY if grey else _MIN_KEPT_OF_COLOUR
        if kept >= (_MIN_KEPT_OF_SCENE if image.georeference else min_kept):
            return pairs, heights
    return merge_by_vote(graph, [], trained_weights(grey), threads, min_area, by_variance=True)


def leaf_graph(
    clusters: np.ndarray, image: InputImage, bandwidth: float, threads: Threads
) -> tuple[np.ndarray, Graph, list[Voter], int]:
    """Return the full-size leaves, their graph, other partitions, and the evidence's stride.

    The cost was trained on small photographs, so a large one is looked at reduced to their size,
    unless a small bandwidth shows that finer detail is wanted.
    """
    image = _without_outliers(image)
    height, width, channels = image.samples.shape
    stride = min(max(height, width) / REPORT_SIDE, bandwidth / POSITION_BANDWIDTH)
    stride = max(1, round(stride))
    is_ordinary = image.is_grey_or_colour
    pixels = Pixels(image, lab=True) if is_ordinary else principal_components(image)
    sample = block_means(pixels, stride)
    evidence = gather_evidence(sample if is_ordinary else _like_lab(sample, channels), threads)
    centres = np.ix_(
        *(np.minimum(np.arange(0, side, stride) + stride // 2, side - 1) for side in image.shape)
    )
    zones = find_flat_zones(image, stride)
    others: Iterable[tuple[np.ndarray, Graph]] = []
    if is_ordinary and sample.used.size <= _MAX_PIXELS_FOR_VOTERS:
        downsampled = image.part(np.s_[::stride, ::stride])
        others = _other_partitions(
            evidence._replace(stride=1), sample.used, downsampled, zones.at(centres), threads
        )

    # A square whose centre is masked gets a cluster of its own, since it must still have a leaf.
    coarse = np.where(sample.used, clusters[centres] + 1, 0)
    leaves = grow_leaves(coarse, evidence)
    widths = np.full(pixels.channels, _EDGE_COLOUR * max(channels / 3, 1) ** 0.5)
    leaves = upsample(leaves, sample, pixels, widths, threads)
    leaves = absorb_small(zones.laid_over(leaves), image, _MIN_LEAF * stride**2)
    graph = build_graph(leaves, evidence, zones)
    seen = leaves[centres]
    voters = [Voter(theirs, *count_pairs(seen, regions)) for regions, theirs in others]
    return leaves, graph, voters, stride


def _other_partitions(
    evidence: Evidence, used: np.ndarray, image: InputImage, zones: FlatZones, threads: Threads
) -> Iterable[tuple[np.ndarray, Graph]]:
    """Start a quick partition at each of the voters' scales, and yield each with its graph."""
    smooth = smooth_for_voters(evidence.lab[..., : len(image.bands)])

    def partition(scale: VoterScale) -> tuple[np.ndarray, Graph]:
        regions = grow_leaves(quick_clusters(smooth, used, scale), evidence)
        regions = absorb_small(zones.laid_over(regions), image, _MIN_LEAF)
        return regions, build_graph(regions, evidence, zones)

    return threads.each(partition, VOTER_SCALES)


def _without_outliers(image: InputImage) -> InputImage:
    """Clip outlying pixels, or a few of them would make an even region look varied."""
    statistics, ranges = image.statistics(), np.array(image.norm.ranges)
    usual = np.array([spread.usual for spread in statistics.spreads])
    reach = 2 * _MAX_OUTLIER * image.norm.widths()
    with np.errstate(over="ignore"):
        lows = (np.minimum(usual, ranges)[:, 0] - reach).clip(statistics.extremes[0])
        highs = (np.maximum(usual, ranges)[:, 1] + reach).clip(None, statistics.extremes[1])
    if (lows.max(), highs.min()) == statistics.extremes:
        return image
    samples = image.samples.clip(*np.array([lows, highs]).astype(image.samples.dtype))
    return dataclasses.replace(image, samples=samples)


def _like_lab(sample: Sample, bands: int) -> Sample:
    """Take the bands' mean for lightness, and the further components for colour."""
    gains = np.full(sample.levels.shape[2], _CHROMA_GAIN)
    gains[0] = 1
    return sample._replace(levels=sample.levels * (gains / bands**0.5).astype(np.float32))


# Quick further partitions of an image at other scales, whose regions vote on its borders.


class VoterScale(NamedTuple):
    """How one voter partitions the image, in pixels of the evidence. Their grids all differ."""

    stride: int
    offset: int
    position: float  # the bandwidths
    colour: float


# Chosen by two-fold cross-validation within BSDS500's train split.
VOTER_SCALES = (
    VoterScale(3, 0, 6, 7),
    VoterScale(4, 1, 12, 3.5),
    VoterScale(3, 2, 8, 5),
    VoterScale(4, 3, 16, 6),
    VoterScale(4, 0, 8, 4),
    VoterScale(5, 0, 10, 8),
)
_SMOOTHING = 0.8  # pixels, before the image is downsampled


def smooth_for_voters(lab: np.ndarray) -> np.ndarray:
    """Return (rows, columns, planes) levels, blurred so that they can be downsampled."""
    return np.moveaxis(blur(np.moveaxis(lab, 2, 0), _SMOOTHING), 0, 2)


def quick_clusters(smooth: np.ndarray, used: np.ndarray, scale: VoterScale) -> np.ndarray:
    """Return a blocky partition: positive where `used`, and 0 elsewhere."""
    cells = [(np.arange(side) + scale.offset) // scale.stride for side in used.shape]
    middles = [
        (np.arange(cell[-1] + 1) * scale.stride - scale.offset + scale.stride // 2).clip(
            0, side - 1
        )
        for cell, side in zip(cells, used.shape, strict=True)
    ]
    sample = Sample(scale.stride, smooth[np.ix_(*middles)], used[np.ix_(*middles)])
    if not len(points := sample.points()):
        return used.astype(np.int32)
    widths = np.array([[scale.position] * 2 + [scale.colour] * smooth.shape[2]], float)
    masses, groups = np.ones(len(points)), np.zeros(len(points), np.int32)
    engine = FastEngine(points, masses, widths, "gaussian", "standard", Threads(), sample.steps)
    labels = engine.partition(Bandwidths(widths, groups), "balloon").labels
    return sample.to_grid(labels + 2, 1).take(cells[0], 0).take(cells[1], 1) * used
