"""Settle the options for one picture: its features, its domains and their bandwidths."""

import dataclasses
import functools
import re
from typing import NamedTuple

import numpy as np

from msseg.errors import OptionError
from msseg.method.selection import Domain
from msseg.options.automatic import Automatic
from msseg.options.bandwidths import LARGEST, SMALLEST, Rule, evenly_spaced, parse_bandwidths, spell
from msseg.options.features import (
    ALONG,
    AXES,
    X,
    channel_names,
    features_named,
    group_features,
    parse_domains,
    position_names,
)
from msseg.options.norms import settle_norms, working_norm
from msseg.options.settings import Settings
from msseg.options.stretch import measure_stretch
from msseg.picture.calibration import slice_depth
from msseg.picture.samples import Picture
from msseg.picture.windows import Shape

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


def make_plan(settings: Settings, automatic: Automatic, picture: Picture) -> Plan:
    channels, positions = len(picture.bands), position_names(settings.along)
    axes, lists = len(positions), _given_lists(settings, picture)
    groups = _groups(settings, lists[axes:])
    color_space = _color_space(settings, automatic, picture, lists[axes:], groups)
    names = positions + channel_names(
        channels, color_space if picture.is_colour or color_space == "lab" else None
    )
    settings = settle_norms(settings, picture, None if any(lists[axes:]) else measure_stretch)
    working = picture.on(working_norm(settings, channels))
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
    settled = dataclasses.replace(
        settings,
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
    """Tell, before a picture is read, whether its bands will probably be reduced."""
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


def _given_lists(settings: Settings, picture: Picture) -> Lists:
    """Return each feature's bandwidths; none where they are left to msseg."""
    positions, channels = position_names(settings.along), len(picture.bands)
    lists: Lists = [[] for _ in range(len(positions) + channels)]
    for rule in parse_bandwidths(settings.bandwidths):
        for k in features_named(rule.names, positions, channels):
            lists[k] = in_pixels(rule, picture.shape)
    if settings.along and not lists[ALONG]:
        lists[ALONG] = _in_slices(lists[X], picture)
    return lists


def _in_slices(values: list[float], picture: Picture) -> list[float]:
    """Return bandwidths that reach as far across the slices as these do across the columns."""
    if (depth := slice_depth(picture.pixel_size)) == 1 or not values:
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
    picture: Picture,
    colours: Lists,
    groups: list[list[int]],
) -> str:
    channels, axes = len(colours), len(picture.shape)
    as_one = _alike(colours) and (
        any(set(range(axes, axes + channels)) <= set(group) for group in groups)
        or len(colours[0] or range(automatic.scales)) == 1
    )
    if settings.color_space == "lab" and channels not in (1, 3):
        raise OptionError(f"color space lab needs a grey or colour picture, not {channels} bands")
    if settings.color_space == "pca" and not as_one:
        raise OptionError(
            "color space pca needs one list of bandwidths and one domain for all the channels,"
            " as with --domains xy,c"
        )
    if as_one and is_reduced(settings, channels):
        return "pca"
    in_lab = picture.is_for_the_eye or (channels == 3 and settings.names() & {"l", "a"})
    return settings.color_space or ("lab" if automatic.prefers_lab and in_lab else "rgb")


def _fill_in_automatic(
    lists: Lists,
    groups: list[list[int]],
    automatic: Automatic,
    picture: Picture,
    color_space: str,
    along: str | None,
) -> None:
    measured = functools.cache(lambda: automatic.colour_factors(picture, color_space))
    axes = len(picture.shape)
    for group in groups:
        given = max(len(lists[k]) for k in group)
        count = given if given > 1 and automatic.scales > 1 else automatic.scales
        for k in (k for k in group if not lists[k]):
            ends, factor = automatic.position, automatic.size_factor(picture.shape)
            if k >= axes:
                ends, factor = automatic.colour, measured()[k - axes]
            elif k == ALONG and along == "t" and automatic.time:
                ends, factor = automatic.time, 1
            first, last = (max(round(end * factor, 2), SMALLEST) for end in ends)
            lists[k] = evenly_spaced(first, last, count) if count > 1 else [first]
            if k == ALONG < axes:
                lists[k] = _in_slices(lists[k], picture)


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
