"""Show levels of any number of bands as a grey or colour image."""

import colorsys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.image.bands import COLOURS, Band
from msseg.image.normalization import Normalization

_PRIMARIES = {band.role: tint for band, tint in zip(COLOURS, np.eye(3), strict=True)}
_FIRST_THREE = {1: [0], 2: [0, 1, 1]}  # by the number of bands: which to show as each primary
_KNEE = 160  # the level from which a stretch's brightness eases towards white
_ROLL_OFF = 1.2  # how gently it does
_MAX_TINT_SUM = 1.25  # in one primary; more would burn out to white where bands overlap
_FURTHER_BAND_WEIGHT = 0.5  # in an image that has true colours


class Display(NamedTuple):
    """How an image's levels become colours on a screen."""

    norm: Normalization
    mix: np.ndarray  # (bands, 1 or 3): what each band adds to grey, or to red, green and blue

    def colours(self, levels: np.ndarray) -> np.ndarray:
        """Return uint8 (…, 1 or 3) for (…, bands) levels of this norm."""
        shown = levels.clip(0, None if self.norm.soft else 255)
        if self.norm.soft:  # what lies above a stretch keeps some detail
            above = (shown - _KNEE).clip(0)
            shown += (255 - _KNEE) * np.tanh(above / (255 - _KNEE) / _ROLL_OFF) - above
        if not np.array_equal(self.mix, np.eye(len(self.mix))):
            shown = np.minimum(shown @ self.mix.astype(shown.dtype), 255)
        return np.rint(shown).astype(np.uint8)


def in_grey(norm: Normalization) -> Display:
    """Return the display of a single band."""
    return Display(norm, first_three(1))


def first_three(count: int) -> np.ndarray:
    """Return the mix that shows grey, red and cyan, or the first three bands as they are."""
    return np.eye(count)[:, _FIRST_THREE.get(count, [0, 1, 2])]


def composite(bands: Sequence[Band]) -> np.ndarray:
    """Return a mix in which every band shows, in the file's own colours if it has them."""
    tints = [band.tint for band in bands]
    if len(bands) > 1 and None not in tints and len(set(tints)) == len(tints):
        mix = np.array(tints)
        return mix / max(mix.sum(axis=0).max() / _MAX_TINT_SUM, 1)
    others = [k for k, band in enumerate(bands) if band.role not in _PRIMARIES]
    if len(bands) - len(others) == len(_PRIMARIES):
        mix = np.array([_PRIMARIES.get(band.role, np.zeros(3)) for band in bands])
        # From green, where a lone infrared band makes plants look as expected.
        hues, weight = 1 / 3 + np.arange(len(others)) / max(len(others), 1), _FURTHER_BAND_WEIGHT
    elif len(bands) <= 3:
        return first_three(len(bands))
    else:
        mix, others = np.zeros((len(bands), 3)), list(range(len(bands)))
        hues, weight = np.linspace(2 / 3, 0, len(bands)), 1.0  # as a spectrum runs
    for k, hue in zip(others, hues, strict=True):
        mix[k] = colorsys.hsv_to_rgb(hue % 1, 1, weight)
    return mix / mix.sum(axis=0)
