"""The bandwidths that msseg chooses, scaled to an image's size, contrast and bands."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msseg.errors import OptionError
from msseg.image.calibration import slice_depth
from msseg.image.colour_spaces import in_space
from msseg.image.ranges import measure_stretch
from msseg.image.samples import InputImage
from msseg.image.windows import Shape
from msseg.method.selection import Domain
from msseg.options.bandwidths import (
    ALONG,
    AXES,
    LARGEST,
    SMALLEST,
    Rule,
    X,
    channel_names,
    evenly_spaced,
    features_named,
    group_features,
    parse_bandwidths,
    parse_domains,
    position_names,
    spell,
)
from msseg.options.norms import settle_norms, working_norm
from msseg.options.settings import Settings

REPORT_SIDE = 480  # the longer side of the images that the report's bandwidths suit
_ORDINARY_SIDE = 512  # up to here they are left alone
_ORDINARY_CONTRAST = 0.5  # of the range; a band that fills less gets narrower bandwidths
_SMALLEST_FACTOR = 0.004  # keeps every bandwidth within those allowed


class Automatic(NamedTuple):
    """A way of grouping's bandwidths for an ordinary photograph, and how they follow others."""

    position: tuple[float, float]
    colour: tuple[float, float]
    scales: int
    # A further factor on the colours', from the image, its colour space and the factors so far.
    colour_factor: Callable[[InputImage, str, np.ndarray], float]
    follows_size: bool = True
    prefers_lab: bool = False
    time: tuple[float, float] | tuple[()] = ()  # in frames, if not as the position's in pixels

    def size_factor(self, shape: Shape) -> float:
        grows = self.follows_size and max(shape[-2:]) > _ORDINARY_SIDE
        return round(max(shape[-2:]) / REPORT_SIDE, 2) if grows else 1.0

    def colour_factors(self, image: InputImage, color_space: str) -> list[float]:
        """Return what to multiply each band's bandwidths by, on the image's norm."""
        bands = len(image.bands)
        factors = np.ones(bands)
        if not image.norm.soft:  # a stretch has done this already
            stretch = measure_stretch(image.statistics(), image.is_colour)
            with np.errstate(over="ignore"):
                filled = stretch.widths() / image.norm.widths()
            filled = np.full(bands, filled.max()) if color_space != "rgb" else filled
            factors = np.where(filled < _ORDINARY_CONTRAST, filled.clip(_SMALLEST_FACTOR), 1)
        factors *= max(bands / 3, 1) ** 0.5  # each further band adds to the distance between pixels
        factors *= self.colour_factor(image, color_space, factors)
        return [float(f"{factor:.2g}") for factor in factors]


def adjacent_pairs(image: InputImage, color_space: str, widths: np.ndarray) -> np.ndarray:
    """Return (n, 2, channels) pairs of adjacent pixels, in these bandwidths."""
    pixels = in_space(image, color_space)
    pairs = pixels.encoded(image.norm.levels(image.statistics().adjacent()))
    return pairs / widths[: pixels.channels]


# Settle the options for one image: its features, its domains and their bandwidths.

Lists = list[list[float]]  # of bandwidths, for each feature

_MOST_APART = 4  # bands; more share one domain unless the options name them
_MOST_UNREDUCED = 8  # more bands in one domain are reduced to their principal components


class Plan(NamedTuple):
    settings: Settings  # with nothing left to choose, so that they repeat the result
    features: list[str]
    domains: list[Domain]

    @property
    def axes(self) -> int:
        """How many of the features are positions."""
        return len(position_names(self.settings.along))

    @property
    def has_regions(self) -> bool:
        """Whether each label is a region, which has a mean colour and a shape to measure.

        The report's own clusters are not: they are scattered, and drawn in their modes' colours.
        """
        return self.settings.segmenter != "clusters" or bool(self.settings.min_size)

    @property
    def has_connected_labels(self) -> bool:
        """Whether each label is one piece. A tracked object may move clear of where it was."""
        return self.has_regions and not (self.settings.objects and self.settings.along == "t")

    @property
    def background(self) -> int | None:
        """The grey in which to draw the pixels around objects; None if all pixels get labels."""
        return {"bright": 0, "dark": 255}.get(self.settings.objects)

    @property
    def choosable_scales(self) -> slice:
        """Which scales of a list a pixel can get. The report's rule needs one on either side."""
        return slice(None) if self.settings.objects else slice(1, -1)

    def selected(self) -> list[int]:
        """Return the places of the domains that have several scales."""
        return [place for place, domain in enumerate(self.domains) if len(domain.scales) > 1]

    def twins(self) -> list[int]:
        """Return for each feature the first whose bandwidths are the same at every pixel."""
        kinds = {
            feature: (number if len(scales) > 1 else None, *column)
            for number, (features, scales) in enumerate(self.domains)
            for feature, column in zip(features, scales.T.tolist(), strict=True)
        }
        firsts: dict[tuple, int] = {}
        return [firsts.setdefault(kinds[feature], feature) for feature in sorted(kinds)]


def make_plan(settings: Settings, automatic: Automatic, image: InputImage) -> Plan:
    channels, positions = len(image.bands), position_names(settings.along)
    axes, lists = len(positions), _given_lists(settings, image)
    groups = _groups(settings, lists[axes:])
    color_space = _color_space(settings, automatic, image, lists[axes:], groups)
    names = positions + channel_names(
        channels, color_space if image.is_colour or color_space == "lab" else None
    )
    settings = settle_norms(settings, image, None if any(lists[axes:]) else measure_stretch)
    working = image.on(working_norm(settings, channels))
    _fill_in_automatic(lists, groups, automatic, working, color_space, settings.along)

    domains = []
    for group in groups:
        counts = sorted({len(lists[k]) for k in group} - {1})
        if len(counts) > 1:
            raise OptionError(
                f"domain {''.join(names[k] for k in group)} has lists of {counts[0]} and"
                f' {counts[1]} bandwidths; give them one length, as in "xy=3:9:5 rgb=10:30:5"'
            )
        domains.append(
            Domain(group, np.column_stack(np.broadcast_arrays(*(lists[k] for k in group))))
        )
    settled = settings.replace(
        bandwidths=_spell_lists(lists, names, axes),
        domains=",".join(_spell_domain(group, names, axes) for group in groups),
        color_space=color_space,
    )
    return Plan(settled, names, domains)


def position_bandwidths(settings: Settings, automatic: Automatic, shape: Shape) -> Lists:
    """Return those of x, y and z or t, which the size alone settles if voxels are cubes."""
    usual = [end * automatic.size_factor(shape) for end in automatic.position]
    lists: dict[str, list[float]] = {name: [] for name in position_names(settings.along)}
    for rule in parse_bandwidths(settings.bandwidths):
        for name in lists.keys() & rule.names:
            lists[name] = in_pixels(rule, shape)
    if settings.along:
        in_time = automatic.time if settings.along == "t" else ()
        lists[settings.along] = lists[settings.along] or lists["x"] or [*in_time]
    return [values or usual for values in lists.values()]


def is_reduced(settings: Settings, bands: int) -> bool:
    """Tell, before an image is read, whether its bands will probably be reduced."""
    unasked = settings.color_space is None and settings.accuracy != "exact"
    return settings.color_space == "pca" or (unasked and bands > _MOST_UNREDUCED)


def has_automatic_colours(settings: Settings) -> bool:
    rules = parse_bandwidths(settings.bandwidths)
    return not any(rule.values and set(rule.names) - {"x", "y", *AXES} for rule in rules)


def in_pixels(rule: Rule, shape: Shape) -> list[float]:
    if not rule.relative:
        return rule.values
    values = [value * max(shape[-2:]) / 100 for value in rule.values]
    if values[0] < SMALLEST or values[-1] > LARGEST:
        raise OptionError(f"bandwidths in percent come to {values[0]:g} to {values[-1]:g} pixels")
    return values


def _given_lists(settings: Settings, image: InputImage) -> Lists:
    """Return each feature's bandwidths; none where they are left to msseg."""
    positions, channels = position_names(settings.along), len(image.bands)
    lists: Lists = [[] for _ in range(len(positions) + channels)]
    for rule in parse_bandwidths(settings.bandwidths):
        for k in features_named(rule.names, positions, channels):
            lists[k] = in_pixels(rule, image.shape)
    if settings.along and not lists[ALONG]:
        lists[ALONG] = _in_slices(lists[X], image)
    return lists


def _in_slices(values: list[float], image: InputImage) -> list[float]:
    """Return bandwidths that reach as far across the slices as these do across the columns."""
    if (depth := slice_depth(image.pixel_size)) == 1 or not values:
        return values
    depth = min(max(depth, values[-1] / LARGEST), values[0] / SMALLEST)
    scaled = [float(f"{value / depth:.4g}") for value in values]
    is_even = len(values) > 1 and values == evenly_spaced(values[0], values[-1], len(values))
    return evenly_spaced(scaled[0], scaled[-1], len(values)) if is_even else scaled


def _groups(settings: Settings, colours: Lists) -> list[list[int]]:
    positions = position_names(settings.along)
    domains = parse_domains(settings.domains) if settings.domains else []
    unnamed = all(name in positions for names in domains for name in names)
    if len(colours) > _MOST_APART and unnamed and _alike(colours):
        domains += [[name] for name in (*positions, "c")]
    return group_features(domains, positions, len(colours))


def _alike(lists: Lists) -> bool:
    return all(values == lists[0] for values in lists)


def _color_space(
    settings: Settings,
    automatic: Automatic,
    image: InputImage,
    colours: Lists,
    groups: list[list[int]],
) -> str:
    channels, axes = len(colours), len(image.shape)
    as_one = _alike(colours) and (
        any(set(range(axes, axes + channels)) <= set(group) for group in groups)
        or len(colours[0] or range(automatic.scales)) == 1
    )
    if settings.color_space == "lab" and channels not in (1, 3):
        raise OptionError(f"color space lab needs a grey or colour image, not {channels} bands")
    if settings.color_space == "pca" and not as_one:
        raise OptionError(
            "color space pca needs one list of bandwidths and one domain for all the channels,"
            " as with --domains xy,c"
        )
    if as_one and is_reduced(settings, channels):
        return "pca"
    in_lab = image.is_for_the_eye or (channels == 3 and settings.named_features() & {"l", "a"})
    return settings.color_space or ("lab" if automatic.prefers_lab and in_lab else "rgb")


def _fill_in_automatic(
    lists: Lists,
    groups: list[list[int]],
    automatic: Automatic,
    image: InputImage,
    color_space: str,
    along: str | None,
) -> None:
    measured = functools.cache(lambda: automatic.colour_factors(image, color_space))
    axes = len(image.shape)
    for group in groups:
        given = max(len(lists[k]) for k in group)
        count = given if given > 1 and automatic.scales > 1 else automatic.scales
        for k in (k for k in group if not lists[k]):
            ends, factor = automatic.position, automatic.size_factor(image.shape)
            if k >= axes:
                ends, factor = automatic.colour, measured()[k - axes]
            elif k == ALONG and along == "t" and automatic.time:
                ends, factor = automatic.time, 1
            first, last = (max(round(end * factor, 2), SMALLEST) for end in ends)
            lists[k] = evenly_spaced(first, last, count) if count > 1 else [first]
            if k == ALONG < axes:
                lists[k] = _in_slices(lists[k], image)


def _spell_lists(lists: Lists, names: list[str], axes: int) -> str:
    sharing: dict[str, str] = {}
    for values, name in zip(lists, names, strict=True):
        sharing[spell(values)] = sharing.get(spell(values), "") + name
    if len(sharing) == 1 and axes == 2:  # an unnamed list would follow the voxel's shape
        return next(iter(sharing))
    return " ".join(f"{_abridged(named, names[axes:])}={spec}" for spec, named in sharing.items())


def _spell_domain(group: list[int], names: list[str], axes: int) -> str:
    named = "".join(names[k] for k in group)
    return _abridged(named, names[axes:]) if len(names) > axes + _MOST_APART else named


def _abridged(named: str, channels: list[str]) -> str:
    """Write c for a run of all the channels, unless they have letters of their own."""
    run = "".join(channels)
    return re.sub(rf"{run}(?!\d)", "c", named) if run.startswith("c") else named
