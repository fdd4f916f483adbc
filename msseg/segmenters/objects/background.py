"""Find the colour of an image's background, and each pixel's distance from it.

That distance is one signal for objects that are lighter, darker, or only of another hue.
"""

from typing import NamedTuple

import numpy as np

from msseg.image.samples import InputImage

_SAMPLES = 2000  # pixels
_STARTS = 40  # of them, among which mean shift starts at the one with the most neighbours
_BANDWIDTH = 0.1  # of the greatest distance
_ITERATIONS = 8
_LIGHTNESS = 0.5  # its weight beside hue, since shadows and uneven light change it too
_SATURATION_COST = 0.6  # of a pure colour's votes
_MIN_PLAIN_SHARE = 0.2  # of the pixels, that lie within a bandwidth of a plain background


class Background(NamedTuple):
    """The commonest colour of an image, in the levels of its norm."""

    levels: np.ndarray
    weights: np.ndarray  # of the bands, so that the greatest distance is about 1
    is_colour: bool
    is_plain: bool = False  # as paper or an empty field is, and tissue or a crowd is not

    def distances(self, levels: np.ndarray) -> np.ndarray:
        """Return how far (…, bands) levels are from the background's."""
        gaps = (levels - self.levels) * self.weights
        squares = np.einsum("...k,...k->...", gaps, gaps)
        if self.is_colour:
            squares -= np.float32((1 - _LIGHTNESS**2) / 3) * np.einsum("...k->...", gaps) ** 2
        return np.sqrt(squares.clip(0))


def measure_background(image: InputImage) -> Background:
    """Return the highest mode of an image's colours."""
    pixels = sample_pixels(image)
    levels = image.norm.levels(pixels)
    ends = image.norm.levels(np.array([each.usual for each in image.statistics().spreads]).T)
    # Red, green and blue get their balance back, if each was stretched on its own.
    widths = image.norm.widths() if image.is_colour else np.ones(len(image.bands))
    balance = (widths / widths.max()).astype(np.float32)

    def around(centre: np.ndarray) -> Background:
        farthest = max(float((np.abs(ends - centre) * balance).max()), 1)
        return Background(centre, balance / np.float32(farthest), image.is_colour)

    background = around(np.median(levels, axis=0))
    starts = np.s_[:: 1 + len(levels) // _STARTS]
    is_near = background._replace(levels=levels[starts, None]).distances(levels) < _BANDWIDTH
    votes = is_near.mean(axis=1)
    if image.is_colour:  # in a crowd, the objects may be commoner than the paper under them
        saturations = np.ptp(pixels[starts], axis=1) / np.abs(pixels[starts]).max(axis=1).clip(
            1e-30
        )
        votes *= 1 - _SATURATION_COST * saturations.clip(0, 1)
    neighbours = is_near[votes.argmax()]
    for _ in range(_ITERATIONS):
        background = background._replace(levels=levels[neighbours].mean(axis=0))
        neighbours = background.distances(levels) < _BANDWIDTH
    is_plain = bool(neighbours.mean() > _MIN_PLAIN_SHARE)
    return around(background.levels)._replace(is_plain=is_plain)


def sample_pixels(image: InputImage) -> np.ndarray:
    """Return the (n, bands) values of some pixels from all over the image."""
    pixels = image.statistics().pixels()
    return pixels[:: 1 + len(pixels) // _SAMPLES]
