"""Settings in words, and as the options that would give them."""

import shlex
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from msseg.options.settings import Settings, flag, grouping_name

_LONGEST_RANGES_SPELT = 100  # characters


def spell_count(count: int, settings: Mapping[str, Any]) -> str:
    """Say how many labels there are, by the name of what they stand for."""
    name = grouping_name(settings)
    noun = "region" if name == "clusters" and settings.get("min_size") else name.removesuffix("s")
    return f"{count} {noun}{'s' * (count != 1)}"


def spell_options(settings: Mapping[str, Any]) -> list[str]:
    """Return the command's words for the settings that are not the default."""
    usual = asdict(Settings(estimator=settings["estimator"])) | {"estimator": Settings.estimator}
    words = []
    for name, value in settings.items():
        if value not in (None, usual[name]):
            if isinstance(value, list):
                value = ",".join(map(str, value)) if name == "bands" else _spell_ranges(value)
            words += [flag(name), str(value)]
    return words


def spell_choices(asked: Mapping[str, Any], used: Mapping[str, Any]) -> str:
    """Say what msseg chose for itself, as options that can be passed back; or nothing."""
    options, unspelt = [], []
    if asked.get("objects") == "auto":
        options += ["--objects", used["objects"]]
    if asked["bandwidths"] != used["bandwidths"]:
        options += ["--bandwidths", used["bandwidths"]]
    if asked["color_space"] is None and used["color_space"] != "rgb":
        options += ["--color-space", used["color_space"]]
    for name, usual in (("range", [0, 255]), ("stretch", used["range"])):
        if used[name] in (asked[name], usual):
            continue
        if len(spelt := _spell_ranges(used[name])) > _LONGEST_RANGES_SPELT:
            unspelt.append(f"a {name} for each band (see the record)")
        else:
            options += [f"--{name}", spelt]
    choices = ", and ".join(filter(None, [shlex.join(options), *unspelt]))
    return choices and f"chose {choices}"


def _spell_ranges(ranges: list) -> str:
    pairs = ranges if isinstance(ranges[0], list) else [ranges]
    return ",".join(":".join(repr(end).removesuffix(".0") for end in pair) for pair in pairs)
