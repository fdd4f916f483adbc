"""Objects on a transparent background. Their outlines are given, so only clumps are in doubt."""

import numpy as np

from msseg.labels.maps import connected_pieces
from msseg.labels.watershed import WALL, watershed
from msseg.segmenters.objects.clustering import nearest_bandwidths
from msseg.segmenters.objects.detection import MIN_AREA, Candidates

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
    radii = np.sqrt(areas.clip(1) / np.pi)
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
