"""Notices for results that are allowed, but seldom meant. Each names the option that helps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msseg.image.bands import holds
from msseg.image.colour_spaces import Pixels
from msseg.image.ranges import measure_stretch
from msseg.image.samples import InputImage
from msseg.labels.maps import look_up
from msseg.labels.segmentation import GROUND, ModeMap, Segmentation
from msseg.options.norms import range_norm
from msseg.options.plan import Plan
from msseg.options.settings import Settings

_NARROW = 0.02  # of a range
_SEPARABLE = 2.5  # bandwidths; two areas nearer than this in a band have one mode there
_ENOUGH_VARIANCE = 0.8
_GLANCE = 48  # pixels a side, looked at before the statistics are paid for
_MOST_LISTED = 4
_FAINT = 99  # levels; a band that spans more is not faint, however wide the bandwidths


def notices_of_input(asked: Settings, plan: Plan, pixels: Pixels) -> Iterator[str]:
    yield from _undeclared_fill(pixels.image)
    if plan.settings.stretch is None and len(plan.features) > plan.axes:
        yield from _faint_bands(asked, plan, pixels.image)
    if asked.along == "z" and not ((size := pixels.image.pixel_size) and size.z):
        yield "its voxels are taken for cubes; if not, give --pixel-size, as in 0.2,0.2,1um"
    if asked.selection != "report" and not plan.selected():
        yield "--selection has nothing to choose from; give a list, such as --bandwidths 10:30:9"
    if pixels.kept_variance < _ENOUGH_VARIANCE:
        yield (
            f"its {pixels.channels} principal components hold only {pixels.kept_variance:.0%} of"
            " its variance; choose bands with --bands, or keep all with --color-space rgb"
        )


class Tally(NamedTuple):
    labels: int
    pixels: int  # that are used
    small: int  # regions under the minimum size
    doubtful: int  # pixels that stand out from a background, and are expected to be no object's


def tally_of(found: Segmentation) -> Tally:
    areas = np.empty(0) if found.region_sums is None else found.region_sums[1:, 0]
    small = np.count_nonzero(areas < (found.plan.settings.min_size or 0))
    pixels, doubtful = count_pixels(found.modemap)
    return Tally(found.count, pixels, int(small), doubtful)


def count_pixels(modemap: ModeMap, window: tuple = np.s_[:, :]) -> tuple[int, int]:
    """Return how many are neither masked nor background, and how many of those are doubtful."""
    rows = modemap.rows[window]
    if modemap.doubtful is None:
        return int(np.count_nonzero(rows)), 0
    return int((rows > GROUND).sum()), int(look_up(modemap.doubtful, rows).sum())


def _undeclared_fill(image: InputImage) -> Iterator[str]:
    photograph = image.samples.dtype == np.uint8 and image.is_for_the_eye
    if photograph and image.georeference is None:  # its flat areas are backdrops and frames
        return
    for k, spread in enumerate(image.statistics().spreads):
        if spread.fill is not None:
            ends, whole = (np.s_[:1], np.s_[-1:]), np.s_[:]
            slices = [whole] * (len(image.shape) - 2)
            sides = [(*slices, *side) for end in ends for side in ((end, whole), (whole, end))]
            rim = np.concatenate([image.samples[side][..., k].ravel() for side in sides])
            # A flat top away from the rim is more likely a saturated object.
            if spread.fill < spread.solid[0] or holds(rim, spread.fill).any():
                value = str(rim.dtype.type(spread.fill)).removesuffix(".0")
                yield f"{value} looks like a fill value; to leave it out, give --nodata {value}"
                return


def _faint_bands(asked: Settings, plan: Plan, image: InputImage) -> Iterator[str]:
    bands = image.samples.shape[-1]
    widths = np.empty(plan.axes + bands)
    for features, scales in plan.domains:
        widths[features] = scales[min(1, len(scales) - 1)]  # the least that can be chosen
    needed = _SEPARABLE * (widths[plan.axes :] / max(bands / 3, 1) ** 0.5)
    if plan.settings.color_space == "lab":
        needed[:] = needed.min()
    if image.samples.dtype == np.uint8 and (_glance(image) >= needed).all():
        return
    statistics, scale = image.statistics(), range_norm(plan.settings, bands)
    telling = np.array([spread.has_contrast for spread in statistics.spreads])
    ends = np.array([spread.usual for spread in statistics.spreads]).T
    spans = np.diff(scale.exact_levels(ends), axis=0)[0]
    if isinstance(asked.range, list) and telling.any() and spans.max() < _NARROW * 255:
        low, high = scale.ranges[0]
        yield (
            f"its values, {ends.min():g} to {ends.max():g}, fill almost none of the range"
            f" {low:g}:{high:g}; choose another with --range"
        )
        return
    land = np.array(measure_stretch(statistics, colour=False).ranges).T
    spans = np.minimum(spans, np.diff(scale.exact_levels(land), axis=0)[0])
    if len(faint := np.flatnonzero(telling & (spans < needed.clip(0, _FAINT)))):
        names = [image.bands[k].name or str(image.layers.numbers[image.chosen[k]]) for k in faint]
        listed = ", ".join(names[:_MOST_LISTED]) + (", …" if len(names) > _MOST_LISTED else "")
        subject = (
            "it is"
            if bands == 1
            else f"band {listed} is"
            if len(names) == 1
            else f"bands {listed} are"
        )
        yield (
            f"{subject} too faint to count under these bandwidths, at {spans[faint].max():.2g}"
            " levels; try --range auto, or smaller --bandwidths"
        )


def _glance(image: InputImage) -> np.ndarray:
    """Return about the levels that each band spans."""
    part = image.part((np.s_[:: 1 + max(image.shape) // _GLANCE],) * len(image.shape))
    levels = part.levels()
    levels = levels.reshape(-1, levels.shape[-1]) if part.mask is None else levels[part.mask]
    ranked = np.sort(levels, axis=0)
    skipped = len(ranked) // 50
    return ranked[-1 - skipped] - ranked[skipped] if len(ranked) else np.zeros(1)
