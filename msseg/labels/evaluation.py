"""Score a label map against reference segmentations, as the BSDS benchmark does.

See Arbeláez, Maire, Fowlkes and Malik, *Contour Detection and Hierarchical Image Segmentation*,
TPAMI 2011. Every value is a label in those scores, 0 included.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.labels.boundaries import BoundaryCounts, count_boundaries, pool_counts, true_boundaries
from msseg.labels.hierarchy import Hierarchy, apply_merges
from msseg.labels.maps import connected_pieces, look_up
from msseg.limits import spell_shape
from msseg.runtime.indexing import number_pairs

_PAPER_SHARE = 0.9  # of an image's edge
_LEVELS = 99  # at which hierarchies are cut; the benchmark takes as many thresholds
_MEASURES_OF_CUTS = ("covering", "pri", "vi", "boundary_f")


class Truth(NamedTuple):
    """One reference segmentation."""

    labels: np.ndarray
    known: np.ndarray  # False where it holds the value or the colour that is ignored


class Score(NamedTuple):
    """How well a label map agrees with one or more references."""

    covering: float  # of the references by the labels; higher is better
    pri: float  # probabilistic Rand index; higher is better
    vi: float  # variation of information, in bits; lower is better
    pixels: int  # of all the references together: the weight of `covering`


class Matches(NamedTuple):
    """How well objects were found. Each score is 1 where there is nothing to get wrong."""

    precision: float
    recall: float
    f1: float


class Evaluation(NamedTuple):
    """All that was measured of one label map, or of several together."""

    score: Score
    matches: Matches | None = None
    boundaries: BoundaryCounts | None = None

    def measures(self) -> dict[str, float]:
        """Return the measures by the names that `msseg evaluate --json` gives them."""
        measures = {"covering": self.score.covering, "pri": self.score.pri, "vi": self.score.vi}
        if self.matches:
            measures |= self.matches._asdict()
        if self.boundaries:
            measures["boundary_recall"] = self.boundaries.recall
            measures["boundary_precision"] = self.boundaries.precision
            measures["boundary_f"] = self.boundaries.f
        return measures


def evaluate(
    labels: np.ndarray, truths: Sequence[Truth], objects: bool = False, boundaries: bool = False
) -> Evaluation:
    """Score a label map against all its references. With `objects`, 0 is the background."""
    if objects:
        labels = as_objects(labels)
        truths = [Truth(as_objects(on_zero(true * known)), known) for true, known in truths]
    evaluations = []
    for true, known in truths:
        matches = match_objects(labels[known], true[known]) if objects else None
        evaluations.append(Evaluation(score(labels[known], [true[known]]), matches))
    counts = _boundary_counter(truths)(labels) if boundaries else None
    return pool_evaluations(evaluations)._replace(boundaries=counts)


def pool_evaluations(evaluations: Sequence[Evaluation]) -> Evaluation:
    """Pool the scores of several images. Objects' are averaged evenly, and boundaries by pixels."""
    scores, matches, boundaries = zip(*evaluations, strict=True)
    return Evaluation(
        pool(scores),
        Matches(*np.mean(matches, axis=0).tolist()) if matches[0] else None,
        pool_counts(boundaries) if boundaries[0] else None,
    )


def check_same_size(labels: np.ndarray, reference: np.ndarray) -> None:
    """Raise InputError unless a label map and its reference have one shape."""
    if reference.shape != labels.shape:
        sizes = [spell_shape(each.shape) for each in (labels, reference)]
        raise InputError(f"is {sizes[0]} pixels and its truth {sizes[1]}")


def score(labels: np.ndarray, references: Sequence[np.ndarray]) -> Score:
    """Score a label map against each reference, and pool the scores."""
    ours = _numbered(labels)
    count = int(ours.max()) + 1
    scores = []
    for reference in references:
        pairs, shared = np.unique(_numbered(reference) * count + ours, return_counts=True)
        scores.append(score_overlaps(pairs // count, pairs % count, shared))
    return pool(scores)


def score_overlaps(theirs: np.ndarray, ours: np.ndarray, shared: np.ndarray) -> Score:
    """Score against one reference, given the pixels shared by each pair of labels that meet."""
    shared = shared.astype(float)
    total = shared.sum()
    their_areas = np.bincount(theirs, shared)
    our_areas = np.bincount(ours, shared)
    best_iou = np.zeros(len(their_areas))
    np.maximum.at(best_iou, theirs, shared / (their_areas[theirs] + our_areas[ours] - shared))
    split_pairs = (their_areas**2).sum() + (our_areas**2).sum() - 2 * (shared**2).sum()
    bits = shared * np.log2(their_areas[theirs] * our_areas[ours] / shared**2)
    rand = 1 - split_pairs / max(total * (total - 1), 1)
    return Score((their_areas * best_iou).sum() / total, rand, bits.sum() / total, int(total))


def pool(scores: Sequence[Score]) -> Score:
    """Average scores: covering by pixels, the other two evenly."""
    covering, pri, vi, pixels = np.array(scores).T
    mean_covering = float(np.average(covering, weights=pixels))
    return Score(mean_covering, float(pri.mean()), float(vi.mean()), int(pixels.sum()))


def as_objects(labels: np.ndarray) -> np.ndarray:
    """Return a map with a label for each object. A binary one's are its connected pieces."""
    foreground = labels != 0
    if len(np.unique(labels[foreground])) != 1:
        return labels
    return connected_pieces(foreground.astype(np.int32))


def on_zero(truth: np.ndarray) -> np.ndarray:
    """Return objects that were drawn on white paper, or the like, on a background of 0.

    That is a truth with two values or with no 0, in which one area runs round the image's edge.
    """
    values = np.unique(truth)
    if len(values) == 1 or (len(values) > 2 and 0 in values):
        return truth
    numbers = np.searchsorted(values, truth).astype(np.int32) + np.int32(1)
    pieces = connected_pieces(numbers)
    edge = np.concatenate([pieces[..., [0, -1], :].ravel(), pieces[..., [0, -1]].ravel()])
    paper = np.bincount(edge).argmax()
    if np.mean(edge == paper) < _PAPER_SHARE:
        return truth
    return np.where(numbers == numbers[pieces == paper][0], 0, numbers)


def match_objects(labels: np.ndarray, reference: np.ndarray) -> Matches:
    """Match objects whose intersection is over half of their union. 0 is the background."""
    ours, theirs = _numbered(labels), _numbered(reference)
    count = int(ours.max()) + 1
    in_both = (labels.ravel() != 0) & (reference.ravel() != 0)
    pairs, shared = np.unique(theirs[in_both] * count + ours[in_both], return_counts=True)
    areas = np.bincount(theirs)[pairs // count] + np.bincount(ours)[pairs % count]
    matched = np.count_nonzero(2 * shared > areas - shared)
    found, true = (np.count_nonzero(np.unique(each)) for each in (labels, reference))
    shares = (matched, found), (matched, true), (2 * matched, found + true)
    return Matches(*(float(part / whole) if whole else 1.0 for part, whole in shares))


def _boundary_counter(truths: Sequence[Truth]) -> Callable[[np.ndarray], BoundaryCounts]:
    """Return a function that matches any label map's boundaries with these references'."""
    references = [true_boundaries(*truth) for truth in truths]
    known = np.any([truth.known for truth in truths], axis=0)
    return functools.partial(count_boundaries, references=references, known=known)


def _numbered(labels: np.ndarray) -> np.ndarray:
    """Return the labels flat, and numbered from 0 without gaps."""
    return np.unique(labels.ravel(), return_inverse=True)[1]


# Hierarchies. A cut at a *level* makes all the merges whose heights lie below it.


class Cuts(NamedTuple):
    """The evaluations of one hierarchy's cuts."""

    common: list[Evaluation]  # at each level that all the images share
    tried: list[Evaluation]  # those, and more that suit this image


def common_levels(heights: Sequence[np.ndarray]) -> np.ndarray:
    """Return levels at which hierarchies of these heights have ever more regions, in equal ratios.

    Those of a single region and of `--regions auto` are among them.
    """
    falling = np.sort(np.concatenate([[np.inf], *heights]))[::-1]
    merges_left = np.geomspace(max(len(heights) / 4, 1), len(falling), _LEVELS).round().astype(int)
    return np.append(falling[merges_left.clip(max=len(falling) - 1)], [np.inf, 0])


def evaluate_cuts(
    hierarchy: Hierarchy, levels: np.ndarray, truths: Sequence[Truth], boundaries: bool = False
) -> Cuts:
    """Score a hierarchy at the common `levels`, and at levels of its own."""
    # How the leaves overlap each reference tells how any cut does.
    leaves, count = hierarchy.leaves, len(hierarchy.sums)
    overlaps = [
        np.unique(_numbered(true[known]) * count + leaves[known], return_counts=True)
        for true, known in truths
    ]
    count_boundaries_of = _boundary_counter(truths) if boundaries else None

    def evaluate_cut(merges: int) -> Evaluation:
        region_of_leaf = apply_merges(count, hierarchy.pairs[:merges])
        scores = []
        for pairs, shared in overlaps:
            true, leaf = np.divmod(pairs, count)
            numbers, firsts = number_pairs(true, region_of_leaf[leaf])
            ours = region_of_leaf[leaf[firsts]]
            scores.append(score_overlaps(true[firsts], ours, np.bincount(numbers, shared)))
        if count_boundaries_of is None:
            return Evaluation(pool(scores))
        return Evaluation(pool(scores), None, count_boundaries_of(look_up(region_of_leaf, leaves)))

    common = np.searchsorted(hierarchy.heights, levels).tolist()
    own = np.searchsorted(hierarchy.heights, common_levels([hierarchy.heights])).tolist()
    tried = {merges: evaluate_cut(merges) for merges in sorted({*common, *own})}
    return Cuts([tried[merges] for merges in common], list(tried.values()))


def best_of_cuts(images: Sequence[Cuts]) -> dict[str, float]:
    """Return each measure at the best common level (ODS), and at each image's best cut (OIS)."""

    def best(evaluations: Sequence[Evaluation], name: str) -> Evaluation:
        return (min if name == "vi" else max)(evaluations, key=lambda each: each.measures()[name])

    by_level = zip(*(cuts.common for cuts in images), strict=True)
    pooled = [pool_evaluations(level) for level in by_level]
    measures: dict[str, float] = {}
    for name in filter(pooled[0].measures().__contains__, _MEASURES_OF_CUTS):
        ois = pool_evaluations([best(cuts.tried, name) for cuts in images])
        # Any level is common to a lone image.
        ods = best(pooled, name) if len(images) > 1 else ois
        measures |= {f"{name}_ods": ods.measures()[name], f"{name}_ois": ois.measures()[name]}
    return measures
