"""The bandwidths that msseg chooses: the report's, scaled to a picture's size and bands."""

from typing import NamedTuple

import numpy as np

from msseg.options.settings import Settings
from msseg.options.stretch import measure_stretch
from msseg.picture.samples import Picture
from msseg.picture.spaces import Pixels

REPORT_SIDE = 480  # the longer side of the pictures that the report's bandwidths suit
_ORDINARY_SIDE = 512  # up to here they are left alone
_ORDINARY_CONTRAST = 0.5  # of the range; a band that fills less gets narrower bandwidths
# Bandwidths between adjacent pixels. A coarser texture would give speckle and no leaves.
_COARSEST_GRAIN = 2.0
_SMALLEST_FACTOR = 0.004  # keeps every bandwidth within those allowed


class Automatic(NamedTuple):
    """The bandwidths for an ordinary photograph."""

    position: tuple[float, float]
    colour: tuple[float, float]
    scales: int


_REPORT = Automatic((10, 30), (10, 30), 9)
# Merging does best from one fine partition (docs/quality.md). Asking for domains asks for
# selection, which then chooses around the same values.
_FOR_MERGING = Automatic((8, 8), (5, 5), 1)
_FOR_MERGING_SELECTED = Automatic((4, 12), (2.5, 7.5), 5)
MERGING_POSITION_BANDWIDTH = _FOR_MERGING.position[0]


def automatic_for(settings: Settings) -> Automatic:
    if settings.regions is None:
        return _REPORT
    return _FOR_MERGING_SELECTED if settings.domains else _FOR_MERGING


def size_factor(height: int, width: int) -> float:
    longer = max(height, width)
    return 1.0 if longer <= _ORDINARY_SIDE else round(longer / REPORT_SIDE, 2)


def colour_factors(picture: Picture, color_space: str, merging: bool) -> list[float]:
    """Return what to multiply each band's bandwidths by, on the picture's scale."""
    bands = picture.samples.shape[2]
    factors = np.ones(bands)
    if not picture.scale.soft:  # a stretch has done this already
        stretch = measure_stretch(picture.survey(), picture.is_colour)
        with np.errstate(over="ignore"):
            filled = stretch.widths() / picture.scale.widths()
        filled = np.full(bands, filled.max()) if color_space != "rgb" else filled
        factors = np.where(filled < _ORDINARY_CONTRAST, filled.clip(_SMALLEST_FACTOR), 1)
    factors *= max(bands / 3, 1) ** 0.5  # every further band adds to the distance between pixels
    if merging:
        widths = factors * _FOR_MERGING.colour[0]
        factors *= max(_grain(picture, widths, color_space == "lab") / _COARSEST_GRAIN, 1)
    return [float(f"{factor:.2g}") for factor in factors]


def _grain(picture: Picture, widths: np.ndarray, lab: bool) -> float:
    """Return the median distance between adjacent pixels, in these bandwidths."""
    patches = picture.survey().patches
    pairs = np.stack([patches[:, :-1:5, ::5], patches[:, 1::5, ::5]]).swapaxes(0, 1)
    pairs = pairs.reshape(len(patches), 2, -1).T
    pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
    if not len(pairs):
        return 0.0
    levels = Pixels(picture, lab).encoded(picture.scale.levels(pairs))
    return float(np.median(np.linalg.norm((levels[:, 0] - levels[:, 1]) / widths, axis=1)))
