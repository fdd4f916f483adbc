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
    X,
    Y,
    feature_names,
    features_named,
    group_features,
    parse_domains,
)
from msseg.options.norms import settle_norms, working_norm
from msseg.options.settings import Settings
from msseg.options.stretch import measure_stretch
from msseg.picture.samples import Picture
from msseg.picture.windows import Shape

Lists = list[list[float]]  # of bandwidths, for each feature

_MOST_APART = 4  # bands; more share one domain unless the options name them
_MOST_UNREDUCED = 8  # more bands in one domain are reduced to their principal components


class Plan(NamedTuple):
    settings: Settings  # with nothing left to choose, so that they repeat the result
    features: list[str]
    domains: list[Domain]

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
    channels = picture.samples.shape[2]
    lists = _given_lists(settings, picture)
    groups = _groups(settings, lists)
    color_space = _color_space(settings, automatic, picture, lists, groups)
    names = feature_names(
        channels, color_space if picture.is_colour or color_space == "lab" else None
    )
    settings = settle_norms(settings, picture, None if any(lists[2:]) else measure_stretch)
    working = picture.on(working_norm(settings, channels))
    _fill_in_automatic(lists, groups, automatic, working, color_space)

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
        bandwidths=_spell_lists(lists, names),
        domains=",".join(_spell_domain(group, names) for group in groups),
        color_space=color_space,
    )
    return Plan(settled, names, domains)


def position_bandwidths(settings: Settings, automatic: Automatic, shape: Shape) -> list[float]:
    """Return the bandwidths in x and y, ascending, which the picture's size alone settles."""
    usual = [end * automatic.size_factor(shape) for end in automatic.position]
    lists = dict.fromkeys("xy", usual)
    for rule in parse_bandwidths(settings.bandwidths):
        for name in lists.keys() & rule.names:
            lists[name] = in_pixels(rule, shape) or usual
    return sorted(lists["x"] + lists["y"])


def is_reduced(settings: Settings, bands: int) -> bool:
    """Tell, before a picture is read, whether its bands will probably be reduced."""
    unasked = settings.color_space is None and settings.accuracy != "exact"
    return settings.color_space == "pca" or (unasked and bands > _MOST_UNREDUCED)


def has_automatic_colours(settings: Settings) -> bool:
    rules = parse_bandwidths(settings.bandwidths)
    return not any(rule.values and set(rule.names) - {"x", "y"} for rule in rules)


def names_channel(settings: Settings, number: int) -> bool:
    """Tell whether the bandwidths or domains name this channel on its own."""
    return _names_any(settings, f"c{number}")


def _names_any(settings: Settings, *wanted: str) -> bool:
    groups = [rule.names for rule in parse_bandwidths(settings.bandwidths)]
    groups += parse_domains(settings.domains) if settings.domains else []
    return any(name in names for names in groups for name in wanted)


def in_pixels(rule: Rule, shape: Shape) -> list[float]:
    if not rule.relative:
        return rule.values
    values = [value * max(shape) / 100 for value in rule.values]
    if values[0] < SMALLEST or values[-1] > LARGEST:
        raise OptionError(f"bandwidths in percent come to {values[0]:g} to {values[-1]:g} pixels")
    return values


def _given_lists(settings: Settings, picture: Picture) -> Lists:
    """Return each feature's bandwidths; none where they are left to msseg."""
    channels = len(picture.bands)
    lists: Lists = [[] for _ in range(2 + channels)]
    for rule in parse_bandwidths(settings.bandwidths):
        for k in features_named(rule.names, channels):
            lists[k] = in_pixels(rule, picture.shape)
    return lists


def _groups(settings: Settings, lists: Lists) -> list[list[int]]:
    channels = len(lists) - 2
    domains = parse_domains(settings.domains) if settings.domains else []
    unnamed = all(name in ("x", "y") for names in domains for name in names)
    if channels > _MOST_APART and unnamed and _alike(lists):
        domains += [["x"], ["y"], ["c"]]
    return group_features(domains, channels)


def _alike(lists: Lists) -> bool:
    return all(values == lists[2] for values in lists[2:])


def _color_space(
    settings: Settings,
    automatic: Automatic,
    picture: Picture,
    lists: Lists,
    groups: list[list[int]],
) -> str:
    channels = len(lists) - 2
    as_one = _alike(lists) and (
        any(set(range(2, len(lists))) <= set(group) for group in groups)
        or len(lists[2] or range(automatic.scales)) == 1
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
    in_lab = picture.is_for_the_eye or (channels == 3 and _names_any(settings, "l", "a"))
    return settings.color_space or ("lab" if automatic.prefers_lab and in_lab else "rgb")


def _fill_in_automatic(
    lists: Lists, groups: list[list[int]], automatic: Automatic, picture: Picture, color_space: str
) -> None:
    measured = functools.cache(lambda: automatic.colour_factors(picture, color_space))
    for group in groups:
        given = max(len(lists[k]) for k in group)
        count = given if given > 1 and automatic.scales > 1 else automatic.scales
        for k in group:
            if not lists[k]:
                ends = automatic.position if k in (X, Y) else automatic.colour
                factor = automatic.size_factor(picture.shape) if k in (X, Y) else measured()[k - 2]
                first, last = (max(round(end * factor, 2), SMALLEST) for end in ends)
                lists[k] = evenly_spaced(first, last, count) if count > 1 else [first]


def _spell_lists(lists: Lists, names: list[str]) -> str:
    sharing: dict[str, str] = {}
    for values, name in zip(lists, names, strict=True):
        sharing[spell(values)] = sharing.get(spell(values), "") + name
    if len(sharing) == 1:
        return next(iter(sharing))
    return " ".join(f"{_abridged(named, names)}={values}" for values, named in sharing.items())


def _spell_domain(group: list[int], names: list[str]) -> str:
    named = "".join(names[k] for k in group)
    return _abridged(named, names) if len(names) > 2 + _MOST_APART else named


def _abridged(named: str, names: list[str]) -> str:
    """Write c for a run of all the channels, unless they have letters of their own."""
    channels = "".join(names[2:])
    return re.sub(rf"{channels}(?!\d)", "c", named) if channels.startswith("c") else named
