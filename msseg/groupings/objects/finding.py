"""Judge which groups of pixels are objects."""

import math
from typing import NamedTuple

import numpy as np

from msseg.groupings.objects.gathering import gather
from msseg.groupings.objects.network import Fields
from msseg.groupings.objects.volumes import is_thick
from msseg.labels.maps import look_up
from msseg.labels.pieces import connected_pieces, contacts
from msseg.runtime.indexing import count_pairs, number_pairs

LIKELY = 0.45  # the least chance of an object
_LEAST_AREA = 5
# Of the logarithm of a radius. The 3-D network is surer of sizes.
_SIZE_TOLERANCE, _VOLUME_TOLERANCE = 0.5, 0.2
_NESTLED = 0.5  # of a scrap's border, with the object that takes it


class Found(NamedTuple):
    """Connected pieces of the foreground. All but the maps have a row for each label from 0."""

    labels: np.ndarray
    odds: np.ndarray
    modes: np.ndarray  # along each axis
    bandwidths: np.ndarray
    radii: np.ndarray  # of a disc of the same area
    chances: np.ndarray  # of being one whole object


def find_objects(fields: Fields, bandwidths: np.ndarray, depth: float = 1.0) -> Found:
    """A piece is likely if its pixels trust their offsets, and it has the size that they expect."""
    inside = np.flatnonzero(fields.odds > 0)
    clusters, modes, widths = gather(fields, inside, bandwidths, depth)
    labels = connected_pieces(clusters)
    owners = labels.ravel()[inside]
    areas = np.bincount(owners, minlength=1)
    of_cluster = np.zeros(len(areas), np.int32)
    of_cluster[owners] = clusters.ravel()[inside]
    trust = 0.5 + 0.5 * np.tanh(fields.trust.ravel()[inside] / 2)
    # In a volume, the radius that is told is that of the object's sections in its slices.
    sections = number_pairs(owners, inside // math.prod(labels.shape[-2:]))[0]
    log_radii = np.log(np.bincount(sections) / np.pi)[sections] / 2
    trust, expected, actual = (
        np.bincount(owners, each, len(areas)) / areas.clip(1)
        for each in (trust, fields.log_radii.ravel()[inside], log_radii)
    )
    usual = _VOLUME_TOLERANCE if is_thick(labels.shape, depth) else _SIZE_TOLERANCE
    # An outline may be a pixel off, which is much for a spot.
    tolerance = np.exp(-expected).clip(usual, _SIZE_TOLERANCE)
    radii, misfit = np.exp(actual), (actual - expected) / tolerance
    chances = trust * np.exp(-(misfit**2) / 2) * (areas >= _LEAST_AREA)
    return Found(labels, fields.odds, modes[of_cluster], widths[of_cluster], radii, chances)


def mended(found: Found) -> np.ndarray:
    """Return the labels, with each hole and each scrap that nestles in an object given to it."""
    pieces = connected_pieces(found.labels + 1)
    owners = np.zeros(pieces.max() + 1, np.int32)
    owners[pieces] = found.labels
    sides = pieces.ravel()[contacts(pieces)].T
    pairs, lengths = count_pairs(sides.ravel(), sides[::-1].ravel())
    scraps, hosts = pairs.T
    borders = np.bincount(scraps, lengths, len(owners))
    for axis in np.flatnonzero(np.array(pieces.shape) > 1):  # the picture's edge is a border too
        borders += np.bincount(pieces.take([0, -1], axis).ravel(), minlength=len(owners))
    is_object, areas = found.chances[owners] > LIKELY, np.bincount(pieces.ravel())
    nestles = np.where(
        owners[scraps], lengths > _NESTLED * borders[scraps], lengths == borders[scraps]
    )
    taken = nestles & is_object[hosts] & ~is_object[scraps] & (areas[scraps] < areas[hosts])
    owners[scraps[taken]] = owners[hosts[taken]]
    return look_up(owners, pieces)
