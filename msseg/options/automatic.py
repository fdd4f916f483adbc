"""The bandwidths that msseg chooses, scaled to a picture's size, contrast and bands."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msseg.options.stretch import measure_stretch
from msseg.picture.samples import Picture
from msseg.picture.spaces import in_space
from msseg.picture.windows import Shape

REPORT_SIDE = 480  # the longer side of the pictures that the report's bandwidths suit
_ORDINARY_SIDE = 512  # up to here they are left alone
_ORDINARY_CONTRAST = 0.5  # of the range; a band that fills less gets narrower bandwidths
_SMALLEST_FACTOR = 0.004  # keeps every bandwidth within those allowed


class Automatic(NamedTuple):
    """A way of grouping's bandwidths for an ordinary photograph, and how they follow others."""

    position: tuple[float, float]
    colour: tuple[float, float]
    scales: int
    # A further factor on the colours', from the picture, its colour space and the factors so far.
    colour_factor: Callable[[Picture, str, np.ndarray], float]
    follows_size: bool = True
    prefers_lab: bool = False
    time: tuple[float, float] | tuple[()] = ()  # in frames, if not as the position's in pixels

    def size_factor(self, shape: Shape) -> float:
        grows = self.follows_size and max(shape[-2:]) > _ORDINARY_SIDE
        return round(max(shape[-2:]) / REPORT_SIDE, 2) if grows else 1.0

    def colour_factors(self, picture: Picture, color_space: str) -> list[float]:
        """Return what to multiply each band's bandwidths by, on the picture's norm."""
        bands = len(picture.bands)
        factors = np.ones(bands)
        if not picture.norm.soft:  # a stretch has done this already
            stretch = measure_stretch(picture.statistics(), picture.is_colour)
            with np.errstate(over="ignore"):
                filled = stretch.widths() / picture.norm.widths()
            filled = np.full(bands, filled.max()) if color_space != "rgb" else filled
            factors = np.where(filled < _ORDINARY_CONTRAST, filled.clip(_SMALLEST_FACTOR), 1)
        factors *= max(bands / 3, 1) ** 0.5  # each further band adds to the distance between pixels
        factors *= self.colour_factor(picture, color_space, factors)
        return [float(f"{factor:.2g}") for factor in factors]


def adjacent_pairs(picture: Picture, color_space: str, widths: np.ndarray) -> np.ndarray:
    """Return (n, 2, channels) pairs of adjacent pixels, in these bandwidths."""
    pixels = in_space(picture, color_space)
    pairs = pixels.encoded(picture.norm.levels(picture.statistics().adjacent()))
    return pairs / widths[: pixels.channels]
