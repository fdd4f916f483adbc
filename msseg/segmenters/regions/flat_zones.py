"""Flat zones: the connected areas of one exact colour that charts and screenshots are made of.

The evidence is blurred and may be coarse, so it loses a narrow gap between two bars, and the faint
step to a panel beside black text. Zones are therefore found at full size, and laid over the leaves.
"""

from typing import NamedTuple

import numpy as np

from msseg.image.colour_spaces import Pixels
from msseg.image.samples import InputImage
from msseg.image.windows import row_blocks
from msseg.labels.maps import connected_pieces, contacts, first_pixels, look_up, relabel
from msseg.runtime.indexing import count_pairs
from msseg.segmenters.regions.leaves import is_solid

# An image may be a graphic if it has either of these.
_MIN_FLAT_PATCHES = 0.2  # of the statistics' patches
_MIN_REPEATS = 0.8  # of its pixels, that have the colour of a diagonal neighbour
_SURE_COVER = 0.9  # it surely is one if zones cover so much, as in a heat map
_MIN_CORE = 64  # pixels of the evidence whose four neighbours are in the zone
_FAINT_STEP = 32  # Lab levels
_MIN_SHADES = 4
_RAGGED_RUN = 48  # pixels; a ragged border's straight runs are shorter, on average
_HASH_FACTOR = np.uint32(2654435761)


class FlatZones(NamedTuple):
    """An image's zones, which are numbered from 1."""

    labels: np.ndarray | None  # None if there is no zone
    colours: np.ndarray  # (zones + 1, 3) in Lab

    def at(self, pixels: tuple[np.ndarray, ...]) -> "FlatZones":
        """Return the zones on a coarser grid."""
        return self if self.labels is None else self._replace(labels=self.labels[pixels])

    def laid_over(self, leaves: np.ndarray) -> np.ndarray:
        """Give each zone one label, which also takes the rest of a leaf that lies mostly in it."""
        if self.labels is None:
            return leaves
        pairs, areas = count_pairs(leaves, self.labels)
        leaf_areas = np.bincount(leaves.ravel())
        mostly = pairs[areas > leaf_areas[pairs[:, 0]] / 2]
        renamed = np.arange(len(leaf_areas), dtype=np.int32) + len(self.colours)
        renamed[0], renamed[mostly[:, 0]] = 0, mostly[:, 1]
        return np.where((self.labels > 0) & (leaves > 0), self.labels, look_up(renamed, leaves))

    def sums(self, leaves: np.ndarray, count: int) -> np.ndarray:
        """Return each leaf's area within zones, and over it the sums of Lab and of its squares."""
        sums = np.zeros((count, 5))
        if self.labels is not None:
            pairs, areas = count_pairs(leaves, self.labels)
            colours = self.colours[pairs[:, 1]]
            rows = np.column_stack([np.ones(len(pairs)), colours, (colours**2).sum(axis=1)])
            np.add.at(sums, pairs[:, 0], rows * areas[:, None])
        return sums


_NO_ZONES = FlatZones(None, np.zeros((1, 3)))


def find_flat_zones(image: InputImage, stride: int) -> FlatZones:
    """Return the zones of a grey or colour graphic, whose evidence has this `stride`."""
    patches = image.statistics().patches
    if not image.is_grey_or_colour:
        return _NO_ZONES
    repeats = (patches[:, 1:, 1:] == patches[:, :-1, :-1]).all(axis=0)
    if repeats.all(axis=(0, 1)).mean() < _MIN_FLAT_PATCHES and repeats.mean() < _MIN_REPEATS:
        return _NO_ZONES
    keys = _colour_keys(image)
    pieces = connected_pieces(keys)
    cores = np.bincount(pieces[is_solid(keys)], minlength=1 + pieces.max())
    is_zone = cores >= _MIN_CORE * stride**2
    labels = relabel(pieces, np.arange(len(cores)) * is_zone)
    lab = Pixels(image, lab=True).levels(np.unravel_index(first_pixels(labels), labels.shape))
    colours = np.pad(lab.astype(float), ((1, 0), (0, 3 - lab.shape[1])))
    return _NO_ZONES if _are_bands(labels, colours) else FlatZones(labels, colours)


def _are_bands(labels: np.ndarray, colours: np.ndarray) -> bool:
    """Tell whether zones are a gradient that compression has cut up: many shades, raggedly."""
    if np.count_nonzero(labels) >= _SURE_COVER * labels.size:
        return False
    touching = contacts(labels)
    sides = labels.ravel()[touching]
    is_faint = np.linalg.norm(colours[sides[:, 0]] - colours[sides[:, 1]], axis=1) < _FAINT_STEP
    if len(np.unique(colours[np.unique(sides[is_faint])], axis=0)) < _MIN_SHADES:
        return False
    # A straight border goes on in the next row or column.
    first, second = touching.T
    is_beside = second - first == 1
    runs = sum(
        np.count_nonzero(~np.isin(first[kind & is_faint] + step, first[kind]))
        for kind, step in ((is_beside, labels.shape[1]), (~is_beside, 1))
    )
    return bool(np.count_nonzero(is_faint) < _RAGGED_RUN * runs)


def _colour_keys(image: InputImage) -> np.ndarray:
    """Return a hash of each pixel's colour, and 0 where it is masked."""
    keys = np.zeros(image.shape, np.uint32)
    for rows in row_blocks(image.samples):
        for band in np.moveaxis(image.levels(np.s_[rows, :]).view(np.uint32), 2, 0):
            keys[rows] = (keys[rows] ^ band ^ (band >> 16)) * _HASH_FACTOR
    keys |= 1
    return (keys if image.mask is None else keys * image.mask).view(np.int32)
