"""Score a label map against reference segmentations, as the BSDS benchmark does.

See Arbeláez, Maire, Fowlkes and Malik, *Contour Detection and Hierarchical Image Segmentation*,
TPAMI 2011. Every value is a label in those scores, 0 included.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.limits import spell_shape


class Score(NamedTuple):
    covering: float  # of the references by the labels; higher is better
    pri: float  # probabilistic Rand index; higher is better
    vi: float  # variation of information, in bits; lower is better
    pixels: int  # of all the references together: the weight of `covering`


class Matches(NamedTuple):
    """Each is 1 where there is nothing to get wrong."""

    precision: float
    recall: float
    f1: float


def check_same_size(labels: np.ndarray, reference: np.ndarray) -> None:
    if reference.shape != labels.shape:
        sizes = [spell_shape(each.shape) for each in (labels, reference)]
        raise InputError(f"is {sizes[0]} pixels and its truth {sizes[1]}")


def score(labels: np.ndarray, references: Sequence[np.ndarray]) -> Score:
    ours = _numbered(labels)
    count = int(ours.max()) + 1
    scores = []
    for reference in references:
        cells, shared = np.unique(_numbered(reference) * count + ours, return_counts=True)
        scores.append(score_overlaps(cells // count, cells % count, shared))
    return pool(scores)


def score_overlaps(theirs: np.ndarray, ours: np.ndarray, shared: np.ndarray) -> Score:
    """Score against one reference, given the pixels shared by each pair of labels that meet."""
    shared = shared.astype(float)
    their_areas, our_areas, total = (
        np.bincount(theirs, shared),
        np.bincount(ours, shared),
        shared.sum(),
    )
    best = np.zeros(len(their_areas))
    np.maximum.at(best, theirs, shared / (their_areas[theirs] + our_areas[ours] - shared))
    split_pairs = (their_areas**2).sum() + (our_areas**2).sum() - 2 * (shared**2).sum()
    bits = shared * np.log2(their_areas[theirs] * our_areas[ours] / shared**2)
    rand = 1 - split_pairs / max(total * (total - 1), 1)
    return Score((their_areas * best).sum() / total, rand, bits.sum() / total, int(total))


def pool(scores: Sequence[Score]) -> Score:
    """Average scores: covering by pixels, the other two evenly."""
    covering, pri, vi, pixels = np.array(scores).T
    mean_covering = float(np.average(covering, weights=pixels))
    return Score(mean_covering, float(pri.mean()), float(vi.mean()), int(pixels.sum()))


def match_objects(labels: np.ndarray, reference: np.ndarray) -> Matches:
    """Match objects whose intersection is over half of their union. 0 is the background."""
    ours, theirs = _numbered(labels), _numbered(reference)
    count, both = int(ours.max()) + 1, (labels.ravel() != 0) & (reference.ravel() != 0)
    cells, shared = np.unique(theirs[both] * count + ours[both], return_counts=True)
    areas = np.bincount(theirs)[cells // count] + np.bincount(ours)[cells % count]
    matched = np.count_nonzero(2 * shared > areas - shared)
    found, true = (np.count_nonzero(np.unique(each)) for each in (labels, reference))
    shares = (matched, found), (matched, true), (2 * matched, found + true)
    return Matches(*(float(part / whole) if whole else 1.0 for part, whole in shares))


def pool_matches(scores: Sequence[Matches]) -> Matches:
    return Matches(*np.mean(scores, axis=0).tolist())


def _numbered(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels.ravel(), return_inverse=True)[1]
