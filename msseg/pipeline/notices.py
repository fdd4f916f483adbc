"""Notices for inputs that are allowed, but seldom meant. Each names the option that helps."""

from collections.abc import Iterator

import numpy as np

from msseg.image.bands import is_no_data
from msseg.image.colour_spaces import Pixels
from msseg.image.ranges import measure_stretch
from msseg.image.samples import InputImage
from msseg.method.solver import bandwidths_at
from msseg.options.bandwidths import is_even, parse_bandwidths
from msseg.options.norms import range_norm
from msseg.options.plan import REPORT_SIDE, Plan
from msseg.options.settings import Settings

_MIN_KEPT_VARIANCE = 0.8  # of principal components
_MIN_RANGE_SHARE = 0.02  # values that fill less of a given range do not suit it
_SEPARABLE = 2.5  # bandwidths; two areas nearer than this in a band have one mode there
_MAX_FAINT_SPAN = 99  # levels; a band that spans more is not faint, however wide the bandwidths
_QUICK_SAMPLES = 48  # along each axis, to look at before the statistics are paid for
_MAX_LISTED_BANDS = 4
# Bandwidths in pixels seem meant for a smaller image if this one is so many times the report's, and
# they are under this share of its side and of the report's.
_LARGE_IMAGE = 3
_TINY_SHARE = 0.016  # just under what `--regions` chooses
_MAX_SHARE_OF_REPORT_SIDE = 0.15


def notices_of_input(asked: Settings, plan: Plan, pixels: Pixels) -> Iterator[str]:
    """Say what in an image, or in the options that were `asked` for it, may be a mistake."""
    image = pixels.image
    yield from _undeclared_fill(image)
    if plan.settings.stretch is None and len(plan.features) > plan.axes:
        yield from _faint_bands(asked, plan, image)
    if asked.along == "z" and not (image.pixel_size and image.pixel_size.z):
        yield "its voxels are taken for cubes; if not, give --pixel-size, as in 0.2,0.2,1um"
    if asked.selection != "report" and not plan.selected():
        yield "--selection has nothing to choose from; give a list, such as --bandwidths 10:30:9"
    if pixels.kept_variance < _MIN_KEPT_VARIANCE:
        yield (
            f"its {pixels.channels} principal components hold only {pixels.kept_variance:.0%} of"
            " its variance; choose bands with --bands, or keep all with --color-space rgb"
        )


def hint_of_tiny_bandwidths(asked: Settings, image: InputImage) -> Iterator[str]:
    """Point out bandwidths in pixels that would suit a much smaller image, and give them in %."""
    # Segments and objects have small bandwidths by design. On a map or under a microscope, a pixel
    # has a size of its own, whatever the image's.
    if asked.mean_size or asked.objects or image.pixel_size or image.georeference:
        return
    side = max(image.shape[-2:])
    rule_of = {name: rule for rule in parse_bandwidths(asked.bandwidths) for name in rule.names}
    limit = min(_TINY_SHARE * side, _MAX_SHARE_OF_REPORT_SIDE * REPORT_SIDE)
    axes_by_list: dict[str, str] = {}
    for axis in "xy":
        rule = rule_of.get(axis)
        if rule and rule.values and not rule.relative and rule.values[-1] < limit:
            in_percent = _in_percent(rule.values)
            axes_by_list[in_percent] = axes_by_list.get(in_percent, "") + axis
    if axes_by_list and side >= _LARGE_IMAGE * REPORT_SIDE:
        options = " ".join(f"-b {axes}={values}" for values, axes in axes_by_list.items())
        yield (
            f"these bandwidths are tiny for a side of {side} pixels, and give many clusters slowly;"
            f" for their effect on the report's {REPORT_SIDE} pixels, add {options}"
        )


def _in_percent(pixels: list[float]) -> str:
    """Spell bandwidths as shares of the side of the report's images, with as few digits as do."""
    for digits in range(2, 17):
        texts = [f"{100 * value / REPORT_SIDE:.{digits}g}%" for value in pixels]
        if len(set(texts)) == len(texts):
            break
    if is_even(pixels):
        return f"{texts[0]}:{texts[-1]}:{len(texts)}"
    return ",".join(texts)


def _undeclared_fill(image: InputImage) -> Iterator[str]:
    """Point out a value that seems to stand for missing data."""
    is_photograph = image.samples.dtype == np.uint8 and image.is_grey_or_colour
    if is_photograph and image.georeference is None:  # its flat areas are backdrops and frames
        return
    for band, spread in enumerate(image.statistics().spreads):
        if spread.fill is None:
            continue
        # A flat top away from the edge is more likely a saturated object.
        if (
            spread.fill < spread.solid[0]
            or is_no_data(_edge_values(image, band), spread.fill).any()
        ):
            value = str(image.samples.dtype.type(spread.fill)).removesuffix(".0")
            yield f"{value} looks like a fill value; to leave it out, give --nodata {value}"
            return


def _edge_values(image: InputImage, band: int) -> np.ndarray:
    """Return a band's values in the first and last rows and columns."""
    all_slices = np.s_[:,] * (len(image.shape) - 2)
    edges = np.s_[:1, :], np.s_[-1:, :], np.s_[:, :1], np.s_[:, -1:]
    return np.concatenate([image.samples[all_slices + edge][..., band].ravel() for edge in edges])


def _faint_bands(asked: Settings, plan: Plan, image: InputImage) -> Iterator[str]:
    """Point out bands whose contrast is too low for the bandwidths that were given."""
    needed = _separable_spans(plan, len(image.bands))
    if image.samples.dtype == np.uint8 and (_quick_spans(image) >= needed).all():
        return
    statistics = image.statistics()
    norm = range_norm(plan.settings, len(image.bands))
    has_contrast = np.array([spread.has_contrast for spread in statistics.spreads])
    usual = np.array([spread.usual for spread in statistics.spreads]).T
    spans = np.diff(norm.exact_levels(usual), axis=0)[0]
    if (
        isinstance(asked.range, list)
        and has_contrast.any()
        and spans.max() < _MIN_RANGE_SHARE * 255
    ):
        low, high = norm.ranges[0]
        yield (
            f"its values, {usual.min():g} to {usual.max():g}, fill almost none of the range"
            f" {low:g}:{high:g}; choose another with --range"
        )
        return

    # A stretch leaves out clouds and the like, which would make a faint band look wide.
    stretched = np.array(measure_stretch(statistics, colour=False).ranges).T
    spans = np.minimum(spans, np.diff(norm.exact_levels(stretched), axis=0)[0])
    faint = np.flatnonzero(has_contrast & (spans < needed.clip(0, _MAX_FAINT_SPAN)))
    if len(faint):
        yield (
            f"{_name_bands(image, faint)} too faint to count under these bandwidths, at"
            f" {spans[faint].max():.2g} levels; try --range auto, or smaller --bandwidths"
        )


def _separable_spans(plan: Plan, bands: int) -> np.ndarray:
    """Return the levels that each band must span to give two modes."""
    narrowest = bandwidths_at(plan.domains, 1)  # the first scale is never chosen
    spans = _SEPARABLE * (narrowest[plan.axes :] / max(bands / 3, 1) ** 0.5)
    return np.full(bands, spans.min()) if plan.settings.color_space == "lab" else spans


def _quick_spans(image: InputImage) -> np.ndarray:
    """Return about the levels that each band spans, from a few pixels."""
    step = 1 + max(image.shape) // _QUICK_SAMPLES
    sample = image.part(np.s_[::step,] * len(image.shape))
    levels = sample.levels()
    levels = levels.reshape(-1, levels.shape[-1]) if sample.mask is None else levels[sample.mask]
    if not len(levels):
        return np.zeros(1)
    ranked = np.sort(levels, axis=0)
    outliers = len(ranked) // 50
    return ranked[-1 - outliers] - ranked[outliers]


def _name_bands(image: InputImage, bands: np.ndarray) -> str:
    """Return the start of a sentence about some of the bands in use, as in "band 2 is"."""
    if len(image.bands) == 1:
        return "it is"
    names = [image.bands[band].name or str(image.band_numbers[band]) for band in bands]
    if len(names) == 1:
        return f"band {names[0]} is"
    if len(names) > _MAX_LISTED_BANDS:
        names[_MAX_LISTED_BANDS:] = ["…"]
    return f"bands {', '.join(names)} are"
