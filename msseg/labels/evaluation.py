"""Score a label map against reference segmentations, as the BSDS benchmark does.

See Arbeláez, Maire, Fowlkes and Malik, *Contour Detection and Hierarchical Image Segmentation*,
TPAMI 2011. Every value is a label in those scores, 0 included.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.labels.maps import connected_pieces
from msseg.limits import spell_shape

_PAPER_SHARE = 0.9  # of an image's edge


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


def pool_matches(scores: Sequence[Matches]) -> Matches:
    """Average the scores of several images evenly."""
    return Matches(*np.mean(scores, axis=0).tolist())


def _numbered(labels: np.ndarray) -> np.ndarray:
    """Return the labels flat, and numbered from 0 without gaps."""
    return np.unique(labels.ravel(), return_inverse=True)[1]
