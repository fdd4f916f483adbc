"""Turn a picture into one plane on which its objects are bright."""

from typing import NamedTuple

import numpy as np

from msseg.groupings.objects.planes import blur, despiked, reduced
from msseg.picture.samples import Picture

# Nuclear stains take up red and green, and the counterstains of cytoplasm leave red.
_STAIN = np.array([0.5, 0.35, 0.15], np.float32)
_ROWS = 256  # read at once
_FILLING_GAPS = 1, 2, 4, 8, 16, 32


class Signal(NamedTuple):
    plane: np.ndarray  # float32, in levels
    used: np.ndarray
    stained: bool  # dark objects in colour


def signal_of(picture: Picture, polarity: str, factor: int) -> Signal:
    """Return the signal of the picture's levels, reduced by a power of two."""
    height, _, bands = picture.samples.shape
    stained = polarity == "dark" and picture.is_colour
    mix = _STAIN if stained else np.full(bands, 1 / bands, np.float32)
    mix = -mix if polarity == "dark" else mix
    sums, shares = [], []
    for top in range(0, height, _ROWS):
        start, stop = max(top - 1, 0), top + _ROWS
        levels = picture.levels(np.s_[start : stop + 1, :])
        plane = despiked(np.einsum("yxk,k->yx", levels, mix))[top - start : stop - start]
        if picture.mask is not None:
            plane *= picture.mask[top:stop]
            shares.append(reduced(picture.mask[top:stop].astype(np.float32), factor))
        sums.append(reduced(plane, factor))
    plane = np.concatenate(sums)
    if picture.mask is None:
        return Signal(plane, np.ones(plane.shape, bool), stained)
    weights = np.concatenate(shares)
    return Signal(_continued(plane, weights), weights > 0, stained)


def _continued(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Carry the signal on under the mask, whose edge would otherwise be an object's."""
    plane, known = np.zeros(sums.shape, np.float32), np.zeros(sums.shape, bool)
    for gap in _FILLING_GAPS:
        new = ~known & (weights > 0)
        plane[new], known = sums[new] / weights[new], known | new
        sums, weights = blur(plane * known, gap), blur(known.astype(np.float32), gap)
    return np.where(known, plane, plane[known].mean() if known.any() else plane)
