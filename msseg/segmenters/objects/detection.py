"""Turn the network's prediction into scored objects, and bring their labels to full size."""

import math
from typing import NamedTuple

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Shape
from msseg.labels.maps import connected_pieces, fill_holes, keep_largest_pieces
from msseg.labels.measures import radius_of
from msseg.labels.watershed import WALL, watershed
from msseg.runtime.indexing import number_pairs
from msseg.runtime.jit import compiled, inlined
from msseg.segmenters.objects.clustering import cluster_foreground, nearest_bandwidths
from msseg.segmenters.objects.network import Prediction, is_thick_volume

LIKELY = 0.5  # a candidate that scores this is more likely an object than not
MIN_AREA = 5  # pixels

_VOLUME_CALIBRATION = 0.85  # a power that brings the best cut on the training stacks to `LIKELY`
_RADIUS_TOLERANCE = 0.5  # the standard deviation of the error in a predicted log radius
_VOLUME_RADIUS_TOLERANCE = 0.3  # the 3-D network predicts sizes better
# The magnitudes that logits are clipped to before they are interpolated. A larger one would push
# the outline towards the less certain side.
_MIN_LOGIT = 0.1
_MAX_LOGIT = 4.0


class Candidates(NamedTuple):
    """Connected pieces of the foreground, which may be objects."""

    labels: np.ndarray
    # These have a row for each label from 0.
    modes: np.ndarray  # (z,) y, x
    bandwidths: np.ndarray
    radii: np.ndarray  # of a disc of the same area
    scores: np.ndarray  # about the probability of being one whole object


def find_candidates(
    prediction: Prediction, bandwidths: np.ndarray, spacing: float = 1.0
) -> Candidates:
    """Cluster the foreground, and score each connected piece of a cluster.

    A piece scores well if the network trusts its pixels' offsets, and it has the predicted size.
    """
    logit = prediction.foreground_logit
    foreground = np.flatnonzero(logit > 0)
    clusters, modes, chosen = cluster_foreground(prediction, foreground, bandwidths, spacing)
    labels = connected_pieces(clusters)
    pixel_labels = labels.ravel()[foreground]
    areas = np.bincount(pixel_labels, minlength=1)
    cluster_of = np.zeros(len(areas), np.int32)
    cluster_of[pixel_labels] = clusters.ravel()[foreground]

    def label_means(values: np.ndarray) -> np.ndarray:
        return np.bincount(pixel_labels, values, len(areas)) / areas.clip(1)

    trust = label_means(0.5 + 0.5 * np.tanh(prediction.trust_logit.ravel()[foreground] / 2))
    predicted = label_means(prediction.log_radii.ravel()[foreground])
    # In a volume, the predicted radius is that of the object's sections in the slices.
    sections, _ = number_pairs(pixel_labels, foreground // math.prod(labels.shape[-2:]))
    measured = label_means(np.log(np.bincount(sections) / np.pi)[sections] / 2)

    # An outline may be a pixel off, which is much for a spot, so small objects get more tolerance.
    thick = is_thick_volume(labels.shape, spacing)
    least = _VOLUME_RADIUS_TOLERANCE if thick else _RADIUS_TOLERANCE
    error = (measured - predicted) / np.exp(-predicted).clip(least, _RADIUS_TOLERANCE)
    scores = trust * np.exp(-(error**2) / 2) * (areas >= MIN_AREA)
    if thick:
        scores **= _VOLUME_CALIBRATION
    radii = np.exp(measured)
    return Candidates(labels, modes[cluster_of], chosen[cluster_of], radii, scores)


def at_full_size(
    candidates: Candidates, foreground_logit: np.ndarray, steps: Shape, image: InputImage
) -> Candidates:
    """Fill the holes of candidates that were found on a downsampled image, and enlarge them."""
    filled = fill_holes(candidates.labels, candidates.scores >= LIKELY)
    labels = upsample_labels(filled, foreground_logit, steps, image.shape)
    if image.mask is not None:
        labels = labels * image.mask
    if max(steps) > 1 or image.mask is not None:  # either can cut a fragment off
        labels = keep_largest_pieces(labels)
    modes = ((candidates.modes + 0.5) * steps - 0.5).clip(None, np.array(image.shape) - 1)
    bandwidths, radii = steps[-1] * candidates.bandwidths, steps[-1] * candidates.radii
    return Candidates(labels, modes, bandwidths, radii, candidates.scores)


def upsample_labels(
    labels: np.ndarray, foreground_logit: np.ndarray, factors: Shape, shape: Shape
) -> np.ndarray:
    """Enlarge labels by a factor for each axis to `shape`, with outlines that follow the logit."""
    if labels.shape == shape:
        return labels
    logit = np.where(
        labels > 0,
        foreground_logit.clip(_MIN_LOGIT, _MAX_LOGIT),
        foreground_logit.clip(-_MAX_LOGIT, -_MIN_LOGIT),
    ).astype(np.float32)
    small, large = (1, *labels.shape)[-3:], (1, *shape)[-3:]
    coordinates = tuple(
        ((np.arange(side) + 0.5) / factor - 0.5).clip(0, small_side - 1)
        for side, factor, small_side in zip(large, (1, *factors)[-3:], small, strict=True)
    )
    out = np.zeros(large, np.int32)
    _upsample(labels.reshape(small), logit.reshape(small), coordinates, np.empty((2, 8)), out)
    return out.reshape(shape)


@compiled
def _upsample(
    labels: np.ndarray,
    logit: np.ndarray,
    coordinates: tuple[np.ndarray, ...],
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Where the interpolated logit is positive, take the nearby label of the greatest weight.

    `coordinates` tell, for each axis of `out`, where its voxels lie in `labels`.
    """
    nearby, weights = scratch[0], scratch[1]  # the distinct labels of up to eight voxels
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            slices, rows = _linear_taps(coordinates[0][z]), _linear_taps(coordinates[1][y])
            for x in range(out.shape[2]):
                columns = _linear_taps(coordinates[2][x])
                interpolated = 0.0
                count = 0
                for k, z_weight in slices:
                    if not z_weight:
                        continue
                    for j, y_weight in rows:
                        for i, x_weight in columns:
                            weight = z_weight * y_weight * x_weight
                            interpolated += weight * logit[k, j, i]
                            if labels[k, j, i]:
                                count = _add_weight(nearby, weights, count, labels[k, j, i], weight)
                if interpolated > 0:
                    greatest = 0.0
                    for slot in range(count):
                        if weights[slot] > greatest:
                            greatest = weights[slot]
                            out[z, y, x] = nearby[slot]


@inlined
def _linear_taps(coordinate: float) -> tuple[tuple[int, float], tuple[int, float]]:
    """Return the two (index, weight) of linear interpolation. A whole coordinate is both."""
    index = int(coordinate)
    fraction = coordinate - index
    return (index, 1 - fraction), (index + (fraction > 0), fraction)


@inlined
def _add_weight(
    labels: np.ndarray, weights: np.ndarray, count: int, label: int, weight: float
) -> int:
    """Add to a label's weight in a list of `count` entries, and return the list's new length."""
    slot = 0
    while slot < count and labels[slot] != label:
        slot += 1
    if slot == count:
        labels[slot] = label
        weights[slot] = 0
        count += 1
    weights[slot] += weight
    return count


# Objects on a transparent background. Their outlines are given, so only clumps are in doubt.

# A piece is split only if objects with more than this score cover this share of it.
_SURE_SCORE = 0.66
_MIN_COVERED = 0.7


def opaque_pieces(opaque: np.ndarray, bandwidths: np.ndarray) -> Candidates:
    """Return each connected piece as an object that is certain."""
    labels = connected_pieces(opaque)
    places = np.nonzero(labels)
    owners = labels[places]
    areas = np.bincount(owners, minlength=1)
    centres = np.column_stack([np.bincount(owners, each, 1) / areas.clip(1) for each in places])
    radii = radius_of(areas.clip(1), 2)
    scores = 1.0 * (areas >= MIN_AREA)
    return Candidates(labels, centres, nearest_bandwidths(bandwidths, radii / 2), radii, scores)


def split_clumps(pieces: Candidates, found: Candidates) -> Candidates:
    """Share out each of the `pieces` in which the network has `found` several objects."""
    sure = np.where(found.scores[found.labels] > _SURE_SCORE, found.labels, 0)
    piece_of_object = np.zeros(len(found.scores), int)
    piece_of_object[sure] = pieces.labels
    count = len(pieces.scores)
    covered = np.bincount(pieces.labels[sure > 0], minlength=count)
    is_clump = np.bincount(piece_of_object[1:], minlength=count) > 1
    is_clump &= covered > _MIN_COVERED * np.bincount(pieces.labels.ravel())
    in_clump = is_clump[pieces.labels]
    parts, _ = watershed(np.where(in_clump, sure, WALL), np.zeros_like(sure))
    tables = map(np.concatenate, zip(pieces[1:], found[1:], strict=True))
    return Candidates(np.where(in_clump, parts + count, pieces.labels), *tables)
