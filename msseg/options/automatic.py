"""The bandwidths that msseg chooses: the report's, scaled to a picture's size and bands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.options.settings import Settings
from msseg.options.stretch import measure_stretch
from msseg.picture.ranges import NOISE_LEVELS
from msseg.picture.samples import Picture
from msseg.picture.spaces import grain, in_space

REPORT_SIDE = 480  # the longer side of the pictures that the report's bandwidths suit
_ORDINARY_SIDE = 512  # up to here they are left alone
_ORDINARY_CONTRAST = 0.5  # of the range; a band that fills less gets narrower bandwidths
# Bandwidths between adjacent pixels. A coarser texture would give speckle and no leaves.
_COARSEST_GRAIN = 2.0
_NOISE_BORNE = 12  # levels of deviation that the report's bandwidths take without speckle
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
# Segments start from a partition that is finer still. Its colours are in grains.
_FOR_SEGMENTS = Automatic((1.2, 1.2), (0.85, 0.85), 1)
_FOR_SEGMENTS_SELECTED = Automatic((1.5, 3.5), (0.4, 1.0), 5)
# From a spot to a large nucleus, in steps of about √2. Larger objects are found reduced.
OBJECT_BANDWIDTHS = (1.5, 2, 3, 4, 6, 8, 12, 16, 24)
REDUCTIONS = (1, 2, 4, 8, 16)
EACH_PIXEL_ALONE = "xy=0.2"
_SMALL_SEGMENT = 50  # pixels; a smaller mean size needs a finer partition
_LEAST_GRAIN = 1.0  # levels
MERGING_POSITION_BANDWIDTH = _FOR_MERGING.position[0]
SEGMENT_POSITION_BANDWIDTH = _FOR_SEGMENTS.position[0]


def automatic_for(settings: Settings) -> Automatic:
    if settings.objects:
        return _REPORT._replace(position=(OBJECT_BANDWIDTHS[0], OBJECT_BANDWIDTHS[-1]))
    if settings.mean_size:
        return _FOR_SEGMENTS_SELECTED if settings.domains else _FOR_SEGMENTS
    if settings.regions is None:
        return _REPORT
    return _FOR_MERGING_SELECTED if settings.domains else _FOR_MERGING


def size_factor(settings: Settings, height: int, width: int) -> float:
    longer = max(height, width)
    if longer <= _ORDINARY_SIDE or settings.mean_size or settings.objects:
        return 1.0
    return round(longer / REPORT_SIDE, 2)


def reduction_for(bandwidths: Sequence[float]) -> int:
    """Return how far to reduce a picture whose objects these bandwidths suit."""
    ratio = np.median(bandwidths) / np.median(OBJECT_BANDWIDTHS)
    return max(factor for factor in REDUCTIONS if factor <= max(ratio, 1))


def colour_factors(settings: Settings, picture: Picture, color_space: str) -> list[float]:
    """Return what to multiply each band's bandwidths by, on the picture's scale."""
    bands = picture.samples.shape[2]
    factors = np.ones(bands)
    if not picture.scale.soft:  # a stretch has done this already
        stretch = measure_stretch(picture.survey(), picture.is_colour)
        with np.errstate(over="ignore"):
            filled = stretch.widths() / picture.scale.widths()
        filled = np.full(bands, filled.max()) if color_space != "rgb" else filled
        factors = np.where(filled < _ORDINARY_CONTRAST, filled.clip(_SMALLEST_FACTOR), 1)
    elif not (settings.regions or settings.mean_size):
        factors *= _for_noise(picture)
    factors *= max(bands / 3, 1) ** 0.5  # every further band adds to the distance between pixels
    if settings.mean_size:
        factors *= max(grain(_adjacent(picture, factors, color_space)), _LEAST_GRAIN)
        factors *= min(settings.mean_size / _SMALL_SEGMENT, 1) ** 0.5
    elif settings.regions:
        pairs = _adjacent(picture, factors * _FOR_MERGING.colour[0], color_space)
        median = np.median(np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1))
        factors *= max(median / _COARSEST_GRAIN, 1)
    return [float(f"{factor:.2g}") for factor in factors]


def _for_noise(picture: Picture) -> float:
    """A noisy picture's stretch is widened for merging. The report's clusters need less of that."""
    lows, highs = np.array([spread.usual for spread in picture.survey().spreads]).T / 2
    shared = len(set(picture.scale.ranges)) == 1
    spans = highs.max() - lows.min() if shared else highs - lows
    with np.errstate(over="ignore"):
        filled = float(np.max(spans / picture.scale.widths()))
    return min(max(filled, NOISE_LEVELS / _NOISE_BORNE), 1) if filled else 1


def _adjacent(picture: Picture, widths: np.ndarray, color_space: str) -> np.ndarray:
    """Return (n, 2, channels) pairs of adjacent pixels, in these bandwidths."""
    pixels = in_space(picture, color_space)
    pairs = pixels.encoded(picture.scale.levels(picture.survey().adjacent()))
    return pairs / widths[: pixels.channels]
