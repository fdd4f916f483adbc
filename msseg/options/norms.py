"""Settle an image's two norms, and tell which of them each step works on.

The *range* is the unit of given bandwidths and of the modes. The *stretch* is for all that msseg
chooses itself. Mean shift works on the stretch if the settings hold one, and else on the range.
"""

from collections.abc import Callable

import numpy as np

from msseg.errors import OptionError
from msseg.image.display import Display, composite
from msseg.image.normalization import Normalization
from msseg.image.ranges import eight_bit_top, measure_stretch, own_ranges, widen_for_noise
from msseg.image.samples import InputImage
from msseg.image.statistics import Statistics
from msseg.options.settings import Settings

MeasureStretch = Callable[[Statistics, bool], Normalization]

_MIN_VISIBLE_SHARE = 0.4  # of its range; an ordinary image that fills less is stretched to be seen
_MIN_RESOLVED_SHARE = 0.01  # of the range; the modes of a band that fills less would lose digits
_MAX_OVERSHOOT = 1.1  # a range that solid values pass by more was meant to clip them


def settle_norms(settings: Settings, image: InputImage, measure: MeasureStretch | None) -> Settings:
    """Fill in `range`, and `stretch` if there is a way to `measure` it."""
    bands = image.samples.shape[-1]
    for option in ("range", "stretch"):
        given = getattr(settings, option)
        if np.ndim(given) == 2 and len(given) != bands:
            raise OptionError(
                f"--{option} has {len(given)} pairs and the image {bands} bands in use;"
                " give one pair, or one a band"
            )
    if isinstance(settings.range, list):
        return settings
    norm = own_ranges(image.statistics()) if settings.range == "auto" else image.norm
    stretch = None
    if measure and settings.stretch is None:
        statistics = image.statistics()
        stretch = measure(statistics, image.is_colour and not settings.range)
        is_unresolved = (stretch.widths() < _MIN_RESOLVED_SHARE * norm.widths()).any()
        if is_unresolved and eight_bit_top(statistics) is None:
            norm = own_ranges(statistics)
    return settings.replace(
        range=norm.setting(), stretch=stretch.setting() if stretch else settings.stretch
    )


def range_norm(settings: Settings, bands: int) -> Normalization:
    """Return the norm that given bandwidths and the modes are in."""
    return Normalization.of(settings.range, bands)


def working_norm(settings: Settings, bands: int) -> Normalization:
    """Return the norm that the bandwidths are in."""
    if settings.stretch is None:
        return range_norm(settings, bands)
    return Normalization.of(settings.stretch, bands, soft=True)


def viewing_norm(settings: Settings, image: InputImage) -> Normalization:
    """Return the norm that merging judges by: a stretch, unless the range was meant to clip."""
    working = working_norm(settings, image.samples.shape[-1])
    if working.soft:
        return working
    solid = np.array([spread.solid for spread in image.statistics().spreads])
    if abs(working.exact_levels(solid.T, clip=False) - 127.5).max() > _MAX_OVERSHOOT * 127.5:
        return working
    return measure_stretch(image.statistics(), image.is_colour)


def choose_display(settings: Settings, image: InputImage, faithful: bool) -> Display:
    """Show a grey or colour image as it is if it can be seen so, and stretch any other.

    With `faithful`, an 8-bit one stays as it is however dim.
    """
    bands = image.samples.shape[-1]
    on_range = Display(range_norm(settings, bands), composite(image.bands))
    is_ordinary = image.is_grey_or_colour
    if is_ordinary and faithful and is_8_bit(image):
        return on_range
    stretch = viewing_norm(settings, image)
    if is_ordinary:
        lows, highs = on_range.norm.exact_levels(np.array(stretch.ranges).T)
        flat = all(spread.usual[0] == spread.usual[1] for spread in image.statistics().spreads)
        if flat or (highs - lows).min() >= _MIN_VISIBLE_SHARE * 255:
            return on_range
    return on_range._replace(norm=stretch)


def cell_band(image: InputImage, settings: Settings) -> InputImage:
    """Return the band of `--cells` as an image, on a stretch of its own."""
    band = image.with_bands([image.layers.numbers.index(settings.cells)])
    ends = widen_for_noise(band.statistics().spreads[0].usual, 0)
    return band.with_norm(Normalization((ends,), soft=True))


def is_8_bit(image: InputImage) -> bool:
    """Tell whether an image has 8-bit values. Counts up to 255 in 16 bits are a dim exposure."""
    if image.samples.dtype == np.uint8:
        return True
    top = eight_bit_top(image.statistics())
    return top is not None and not (top == 255 and image.samples.dtype in (np.uint16, np.int16))
