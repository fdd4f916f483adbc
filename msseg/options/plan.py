"""Settle the options for one picture: its features, its domains and their bandwidths."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from msseg.errors import OptionError
from msseg.method.selection import Domain
from msseg.options.automatic import colour_factor, size_factor
from msseg.options.bandwidths import LARGEST, SMALLEST, Rule, evenly_spaced, parse_bandwidths, spell
from msseg.options.features import (
    X,
    Y,
    feature_names,
    features_named,
    group_features,
    parse_domains,
)
from msseg.options.settings import Settings
from msseg.picture.samples import Picture


class _Automatic(NamedTuple):
    """The bandwidths for an ordinary photograph."""

    position: tuple[float, float]
    colour: tuple[float, float]
    scales: int


_REPORT = _Automatic((10, 30), (10, 30), 9)
# Merging does best from one fine partition (docs/quality.md). Asking for domains asks for
# selection, which then chooses around the same values.
_FOR_MERGING = _Automatic((8, 8), (5, 5), 1)
_FOR_MERGING_SELECTED = _Automatic((4, 12), (2.5, 7.5), 5)
MERGING_POSITION_BANDWIDTH = _FOR_MERGING.position[0]


class Plan(NamedTuple):
    settings: Settings  # with nothing left to choose, so that they repeat the result
    features: list[str]
    domains: list[Domain]


def make_plan(settings: Settings, picture: Picture) -> Plan:
    channels = picture.samples.shape[2]
    merging = settings.regions is not None
    color_space = settings.color_space or ("lab" if merging and channels in (1, 3) else "rgb")
    if color_space == "lab" and channels not in (1, 3):
        raise OptionError(f"color space lab needs a grey or colour picture, not {channels} bands")
    names = feature_names(channels, color_space)
    groups = group_features(parse_domains(settings.domains) if settings.domains else [], channels)
    lists = _bandwidth_lists(settings, picture, groups)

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
        domains=",".join("".join(names[k] for k in group) for group in groups),
        color_space=color_space,
        range=picture.value_range,
    )
    return Plan(settled, names, domains)


def smallest_position_bandwidth(settings: Settings, height: int, width: int) -> float:
    """Return the least bandwidth in x or y, which the picture's size alone settles."""
    smallest = dict.fromkeys("xy", _automatic(settings).position[0] * size_factor(height, width))
    automatic = dict(smallest)
    for rule in parse_bandwidths(settings.bandwidths):
        for name in smallest.keys() & rule.names:
            smallest[name] = _in_pixels(rule, height, width)[0] if rule.values else automatic[name]
    return min(smallest.values())


def _automatic(settings: Settings) -> _Automatic:
    if settings.regions is None:
        return _REPORT
    return _FOR_MERGING_SELECTED if settings.domains else _FOR_MERGING


def _in_pixels(rule: Rule, height: int, width: int) -> list[float]:
    if not rule.relative:
        return rule.values
    values = [value * max(height, width) / 100 for value in rule.values]
    if values[0] < SMALLEST or values[-1] > LARGEST:
        raise OptionError(f"bandwidths in percent come to {values[0]:g} to {values[-1]:g} pixels")
    return values


def _bandwidth_lists(
    settings: Settings, picture: Picture, groups: list[list[int]]
) -> list[list[float]]:
    height, width, channels = picture.samples.shape
    lists: list[list[float]] = [[] for _ in range(2 + channels)]
    for rule in parse_bandwidths(settings.bandwidths):
        for k in features_named(rule.names, channels):
            lists[k] = _in_pixels(rule, height, width)

    automatic = _automatic(settings)
    measured = functools.cache(lambda: colour_factor(picture))
    for group in groups:
        given = max(len(lists[k]) for k in group)
        count = given if given > 1 and automatic.scales > 1 else automatic.scales
        for k in group:
            if not lists[k]:
                ends = automatic.position if k in (X, Y) else automatic.colour
                factor = size_factor(height, width) if k in (X, Y) else measured()
                first, last = (round(end * factor, 2) for end in ends)
                lists[k] = evenly_spaced(first, last, count) if count > 1 else [first]
    return lists


def _spell_lists(lists: list[list[float]], names: list[str]) -> str:
    sharing: dict[str, str] = {}
    for values, name in zip(lists, names, strict=True):
        sharing[spell(values)] = sharing.get(spell(values), "") + name
    if len(sharing) == 1:
        return next(iter(sharing))
    channels = "".join(names[2:])
    return " ".join(
        f"{named.replace(channels, 'c') if len(names) != 5 else named}={values}"
        for values, named in sharing.items()
    )
