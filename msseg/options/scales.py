"""Settle a picture's two scales, and tell which of them each step works on.

The *range* is the unit of given bandwidths and of the modes. The *stretch* is for all that msseg
chooses itself. Mean shift works on the stretch if the settings hold one, and else on the range.
"""

import dataclasses

import numpy as np

from msseg.errors import OptionError
from msseg.options.settings import Settings
from msseg.options.stretch import measure_stretch, plain_stretch
from msseg.picture.display import Display, composite
from msseg.picture.ranges import eight_bit_top, own_ranges
from msseg.picture.samples import Picture
from msseg.picture.scale import Scale

_VISIBLE = 0.4  # of its range: a grey or colour picture that fills less is stretched to be seen
_RESOLVED = 0.01  # of the range: the modes of a band that fills less would lose their digits


def settle_scales(settings: Settings, picture: Picture, automatic: bool) -> Settings:
    """Fill in `range`, and `stretch` if all the colour bandwidths are `automatic`."""
    bands = picture.samples.shape[2]
    for option in ("range", "stretch"):
        given = getattr(settings, option)
        if np.ndim(given) == 2 and len(given) != bands:
            raise OptionError(
                f"--{option} has {len(given)} pairs and the picture {bands} bands in use;"
                " give one pair, or one a band"
            )
    if isinstance(settings.range, list):
        return settings
    scale, stretch = own_ranges(picture.survey()) if settings.range else picture.scale, None
    if automatic and settings.stretch is None:
        survey = picture.survey()
        measure = plain_stretch if settings.objects else measure_stretch
        stretch = measure(survey, picture.is_colour and not settings.range)
        if eight_bit_top(survey) is None and (stretch.widths() < _RESOLVED * scale.widths()).any():
            scale = own_ranges(survey)
    return dataclasses.replace(
        settings, range=scale.setting(), stretch=stretch.setting() if stretch else settings.stretch
    )


def range_scale(settings: Settings, bands: int) -> Scale:
    return Scale.of(settings.range, bands)


def working_scale(settings: Settings, bands: int) -> Scale:
    """Return the scale that the bandwidths are in."""
    if settings.stretch is None:
        return range_scale(settings, bands)
    return Scale.of(settings.stretch, bands, soft=True)


def viewing_scale(settings: Settings, picture: Picture) -> Scale:
    """Return the scale that merging judges by: a stretch, unless the range was meant to clip."""
    working = working_scale(settings, picture.samples.shape[2])
    if working.soft:
        return working
    solid = np.array([spread.solid for spread in picture.survey().spreads])
    if abs(working.exact_levels(solid.T, clip=False) - 127.5).max() > 1.1 * 127.5:
        return working
    return measure_stretch(picture.survey(), picture.is_colour)


def choose_display(settings: Settings, picture: Picture, faithful: bool) -> Display:
    """Show a grey or colour picture as it is if it can be seen so, and stretch any other.

    With `faithful`, an 8-bit one stays as it is however dim.
    """
    bands = picture.samples.shape[2]
    as_it_is = Display(range_scale(settings, bands), composite(picture.bands))
    plain = picture.is_for_the_eye
    if plain and faithful and _is_8_bit(picture):
        return as_it_is
    stretch = viewing_scale(settings, picture)
    if plain:
        lows, highs = as_it_is.scale.exact_levels(np.array(stretch.ranges).T)
        flat = all(spread.usual[0] == spread.usual[1] for spread in picture.survey().spreads)
        if flat or (highs - lows).min() >= _VISIBLE * 255:
            return as_it_is
    return as_it_is._replace(scale=stretch)


def _is_8_bit(picture: Picture) -> bool:
    """Counts of up to 255 in a 16-bit file are a dim exposure, not an 8-bit picture."""
    if picture.samples.dtype == np.uint8:
        return True
    top = eight_bit_top(picture.survey())
    return top is not None and not (top == 255 and picture.samples.dtype in (np.uint16, np.int16))
