"""Settle every option for one image: its features, their domains and bandwidths, and its tiles."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import OptionError
from msseg.image.calibration import PixelSize, slice_depth
from msseg.image.colour_spaces import in_space
from msseg.image.georeference import Georeference
from msseg.image.ground import pixel_sides
from msseg.image.monochrome import is_monochrome
from msseg.image.ranges import measure_stretch
from msseg.image.samples import InputImage
from msseg.image.windows import Shape
from msseg.method.selection import Domain
from msseg.options.bandwidths import (
    ALONG,
    MAX_BANDWIDTH,
    MIN_BANDWIDTH,
    Rule,
    X,
    channel_names,
    evenly_spaced,
    features_named,
    group_features,
    is_even,
    parse_bandwidths,
    parse_domains,
    position_names,
    spell,
)
from msseg.options.checks import length_in_pixels
from msseg.options.norms import settle_norms, working_norm
from msseg.options.settings import Settings
from msseg.options.tiling import Tiling

REPORT_SIDE = 480  # the longer side of the images that the report's bandwidths suit
_ORDINARY_SIDE = 512  # up to this side, they are not scaled
_ORDINARY_CONTRAST = 0.5  # of the range; a band that fills less gets narrower bandwidths
_SMALLEST_FACTOR = 0.004  # keeps every bandwidth within those allowed
_MAX_SEPARATE_BANDS = 4  # more share one domain, unless the options name them
_MAX_UNREDUCED_BANDS = 8  # more in one domain are reduced to their principal components

# A list of candidate bandwidths for each feature. An empty one is left to msseg.
Candidates = list[list[float]]


class Plan(NamedTuple):
    """All that is decided before an image is segmented."""

    settings: Settings  # with nothing left to choose, so that they repeat the result
    features: list[str]  # positions first, then channels
    domains: list[Domain]
    tiling: Tiling
    measures_confidence: bool = False
    given: np.ndarray | None = None  # (H, W, features) bandwidths, in place of selection
    findings: Any = None  # what the segmenter settled from the whole image, beyond the settings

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
        return self.has_regions and not self.settings.has_tracks

    @property
    def keeps_modes(self) -> bool:
        """Whether the result holds its modes. Those of tiled segments would outweigh the image."""
        return not (self.tiling.is_tiled and self.settings.segmenter == "segments")

    @property
    def background(self) -> int | None:
        """The grey in which to draw the pixels around objects; None if all pixels get labels."""
        if not self.settings.objects:
            return None
        return {"dark": 255, "distinct": 128, "opaque": 255}.get(self.settings.objects, 0)

    @property
    def choosable_scales(self) -> slice:
        """Which scales of a list a pixel can get. The report's rule needs one on either side."""
        return slice(None) if self.settings.objects else slice(1, -1)

    def selected(self) -> list[int]:
        """Return the indices of the domains that have several scales to select from."""
        return [index for index, domain in enumerate(self.domains) if len(domain.scales) > 1]

    def selected_domains(self) -> dict[str, Domain]:
        """Return those domains by their names in the settings."""
        names = self.settings.domains.split(",")
        return {names[index]: self.domains[index] for index in self.selected()}

    def twins(self) -> list[int]:
        """Return for each feature the first feature that has the same bandwidth at every pixel."""
        keys = {}
        for index, (features, scales) in enumerate(self.domains):
            # Features of different domains stay equal only if neither is selected.
            selection = index if len(scales) > 1 else None
            for feature, candidates in zip(features, scales.T.tolist(), strict=True):
                keys[feature] = selection, *candidates
        first_with_key: dict[tuple, int] = {}
        return [first_with_key.setdefault(keys[feature], feature) for feature in sorted(keys)]


class AutoBandwidths(NamedTuple):
    """A segmenter's bandwidths for an ordinary photograph, and how they adapt to other images."""

    position: tuple[float, float]  # the smallest and the largest, in pixels
    colour: tuple[float, float]  # in levels
    scales: int
    # A further factor on the colours', from the image, its colour space and the factors so far.
    colour_factor: Callable[[InputImage, str, np.ndarray], float]
    follows_size: bool = True  # those in position grow with the image
    prefers_lab: bool = False
    time: tuple[float, float] | None = None  # in frames; by default as `position`

    def size_factor(self, shape: Shape) -> float:
        """Return what to multiply the bandwidths in position by."""
        side = max(shape[-2:])
        if self.follows_size and side > _ORDINARY_SIDE:
            return round(side / REPORT_SIDE, 2)
        return 1.0

    def colour_factors(self, image: InputImage, color_space: str) -> list[float]:
        """Return what to multiply each band's bandwidths by, on the image's norm."""
        bands = len(image.bands)
        factors = np.ones(bands)
        if not image.norm.soft:  # a stretch has made up for low contrast already
            stretch = measure_stretch(image.statistics(), image.is_colour)
            with np.errstate(over="ignore"):
                contrast = stretch.widths() / image.norm.widths()
            if color_space != "rgb":
                contrast = np.full(bands, contrast.max())
            factors = np.where(contrast < _ORDINARY_CONTRAST, contrast.clip(_SMALLEST_FACTOR), 1)
        factors *= max(bands / 3, 1) ** 0.5  # each further band adds to the distance between pixels
        factors *= self.colour_factor(image, color_space, factors)
        return [float(f"{factor:.2g}") for factor in factors]


def make_plan(settings: Settings, auto: AutoBandwidths, image: InputImage) -> Plan:
    """Return the plan for the report's method on an image, in one tile."""
    channels = len(image.bands)
    positions = position_names(settings.along)
    axes = len(positions)
    candidates = _given_candidates(settings, image)
    # The three bands of a grey image are one feature, for which msseg selects once.
    is_selected = auto.scales > 1 and not (settings.domains or any(candidates[axes:]))
    groups = _group_into_domains(settings, candidates[axes:], is_selected and is_monochrome(image))
    color_space = _choose_color_space(settings, auto, image, candidates[axes:], groups)
    has_colour_names = image.is_colour or color_space == "lab"
    names = positions + channel_names(channels, color_space if has_colour_names else None)

    # Given colour bandwidths are in levels of the range, so the image is then not stretched.
    settings = settle_norms(settings, image, None if any(candidates[axes:]) else measure_stretch)
    image = image.with_norm(working_norm(settings, channels))
    _fill_in_auto(candidates, groups, auto, image, color_space, settings.along)

    domains = []
    for group in groups:
        lengths = sorted({len(candidates[feature]) for feature in group} - {1})
        if len(lengths) > 1:
            raise OptionError(
                f"domain {''.join(names[feature] for feature in group)} has lists of {lengths[0]}"
                f' and {lengths[1]} bandwidths; give them one length, as in "xy=3:9:5 rgb=10:30:5"'
            )
        columns = np.broadcast_arrays(*(candidates[feature] for feature in group))
        domains.append(Domain(group, np.column_stack(columns)))
    settings = settings.replace(
        bandwidths=_spell_candidates(candidates, names, axes),
        domains=",".join(_spell_domain(group, names, axes) for group in groups),
        color_space=color_space,
    )
    return Plan(settings, names, domains, Tiling.one_tile(image.shape))


def position_bandwidths(settings: Settings, auto: AutoBandwidths, shape: Shape) -> Candidates:
    """Return the bandwidths of x, y and z or t from the size alone, as if voxels were cubes."""
    given: dict[str, list[float]] = {name: [] for name in position_names(settings.along)}
    for rule in parse_bandwidths(settings.bandwidths):
        for name in given.keys() & rule.names:
            given[name] = in_pixels(rule, shape)
    if settings.along:
        given[settings.along] = given[settings.along] or given["x"]
    if settings.along == "t" and auto.time:
        given["t"] = given["t"] or list(auto.time)
    default = [end * auto.size_factor(shape) for end in auto.position]
    return [values or default for values in given.values()]


def in_pixels(rule: Rule, shape: Shape) -> list[float]:
    """Return a rule's bandwidths, with percentages of the image's longer side worked out."""
    if not rule.relative:
        return rule.values
    values = _divided(rule.values, 100 / max(shape[-2:]), digits=12)
    if values[0] < MIN_BANDWIDTH or values[-1] > MAX_BANDWIDTH:
        raise OptionError(f"bandwidths in percent come to {values[0]:g} to {values[-1]:g} pixels")
    return values


def growth_in_pixels(
    settings: Settings, size: PixelSize | None, georeference: Georeference | None, shape: Shape
) -> list[float]:
    """Return how far `--grow` reaches along each axis; an empty list without it."""
    if settings.grow is None:
        return []
    reaches = length_in_pixels("grow", settings.grow, pixel_sides(size, georeference, shape))
    along = {None: [], "t": [0.0], "z": [reaches[1] / slice_depth(size)]}
    return along[settings.along] + reaches


def wants_pca(settings: Settings, bands: int) -> bool:
    """Tell whether so many bands are reduced to components, provided that they share a domain."""
    if settings.color_space is not None:
        return settings.color_space == "pca"
    return settings.accuracy != "exact" and bands > _MAX_UNREDUCED_BANDS


def adjacent_pairs(image: InputImage, color_space: str, bandwidths: np.ndarray) -> np.ndarray:
    """Return a sample of adjacent pixels as (pairs, 2, channels), divided by these bandwidths."""
    pixels = in_space(image, color_space)
    pairs = pixels.encoded(image.norm.levels(image.statistics().adjacent()))
    return pairs / bandwidths[: pixels.channels]


def _given_candidates(settings: Settings, image: InputImage) -> Candidates:
    positions = position_names(settings.along)
    channels = len(image.bands)
    candidates: Candidates = [[] for _ in range(len(positions) + channels)]
    for rule in parse_bandwidths(settings.bandwidths):
        for feature in features_named(rule.names, positions, channels):
            candidates[feature] = in_pixels(rule, image.shape)
    if settings.along and not candidates[ALONG]:
        candidates[ALONG] = _in_slices(candidates[X], image)
    return candidates


def _in_slices(values: list[float], image: InputImage) -> list[float]:
    """Convert bandwidths in pixels to ones in slices that span the same real length."""
    depth = slice_depth(image.pixel_size)
    if depth == 1 or not values:
        return values
    depth = min(max(depth, values[-1] / MAX_BANDWIDTH), values[0] / MIN_BANDWIDTH)
    return _divided(values, depth, digits=4)


def _divided(values: list[float], divisor: float, digits: int) -> list[float]:
    """Divide and round a list. An even one stays even, and so is as short to spell."""
    scaled = [float(f"{value / divisor:.{digits}g}") for value in values]
    return evenly_spaced(scaled[0], scaled[-1], len(values)) if is_even(values) else scaled


def _group_into_domains(settings: Settings, colours: Candidates, is_grey: bool) -> list[list[int]]:
    """Return the features of each domain, in the order of selection."""
    positions = position_names(settings.along)
    domains = parse_domains(settings.domains) if settings.domains else []
    names_no_channel = all(name in positions for names in domains for name in names)
    are_many_alike = len(colours) > _MAX_SEPARATE_BANDS and _all_equal(colours)
    if names_no_channel and (is_grey or are_many_alike):
        domains += [[name] for name in (*positions, "c")]
    return group_features(domains, positions, len(colours))


def _all_equal(candidates: Candidates) -> bool:
    return all(values == candidates[0] for values in candidates)


def _choose_color_space(
    settings: Settings,
    auto: AutoBandwidths,
    image: InputImage,
    colours: Candidates,
    groups: list[list[int]],
) -> str:
    """Return "rgb", "lab" or "pca", or raise OptionError if the one asked for does not suit."""
    channels, axes = len(colours), len(image.shape)
    in_one_domain = any(set(range(axes, axes + channels)) <= set(group) for group in groups)
    scales = len(colours[0]) or auto.scales
    # Components mix the channels, so those must have one bandwidth at every pixel.
    can_reduce = _all_equal(colours) and (in_one_domain or scales == 1)
    if settings.color_space == "lab" and channels not in (1, 3):
        raise OptionError(f"color space lab needs a grey or colour image, not {channels} bands")
    if settings.color_space == "pca" and not can_reduce:
        raise OptionError(
            "color space pca needs one list of bandwidths and one domain for all the channels,"
            " as with --domains xy,c"
        )
    if can_reduce and wants_pca(settings, channels):
        return "pca"
    if settings.color_space:
        return settings.color_space
    return "lab" if auto.prefers_lab and image.is_grey_or_colour else "rgb"


def _fill_in_auto(
    candidates: Candidates,
    groups: list[list[int]],
    auto: AutoBandwidths,
    image: InputImage,
    color_space: str,
    along: str | None,
) -> None:
    """Replace each empty list of candidates by the automatic one."""
    colour_factors = functools.cache(lambda: auto.colour_factors(image, color_space))
    axes = len(image.shape)
    for group in groups:
        # A list must be as long as any that was given for its domain.
        given = max(len(candidates[feature]) for feature in group)
        count = given if given > 1 and auto.scales > 1 else auto.scales
        for feature in group:
            if candidates[feature]:
                continue
            if feature >= axes:
                ends, factor = auto.colour, colour_factors()[feature - axes]
            elif feature == ALONG and along == "t" and auto.time:
                ends, factor = auto.time, 1
            else:
                ends, factor = auto.position, auto.size_factor(image.shape)
            first, last = (max(round(end * factor, 2), MIN_BANDWIDTH) for end in ends)
            values = evenly_spaced(first, last, count) if count > 1 else [first]
            is_stack_axis = along is not None and feature == ALONG
            candidates[feature] = _in_slices(values, image) if is_stack_axis else values


def _spell_candidates(candidates: Candidates, names: list[str], axes: int) -> str:
    """Write the candidates as `--bandwidths` takes them, naming equal lists together."""
    names_by_spec: dict[str, str] = {}
    for spec, name in zip(map(spell, candidates), names, strict=True):
        names_by_spec[spec] = names_by_spec.get(spec, "") + name
    if len(names_by_spec) == 1 and axes == 2:  # in a stack, an unnamed list would be rescaled for z
        return next(iter(names_by_spec))
    return " ".join(
        f"{_abbreviate(named, names[axes:])}={spec}" for spec, named in names_by_spec.items()
    )


def _spell_domain(group: list[int], names: list[str], axes: int) -> str:
    named = "".join(names[feature] for feature in group)
    return _abbreviate(named, names[axes:]) if len(names) > axes + _MAX_SEPARATE_BANDS else named


def _abbreviate(named: str, channels: list[str]) -> str:
    """Write c for a run of all the channels, unless they have letters of their own."""
    run = "".join(channels)
    return re.sub(rf"{run}(?!\d)", "c", named) if run.startswith("c") else named
