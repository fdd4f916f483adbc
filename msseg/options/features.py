"""Names of features, and the `--domains` grammar."""

import re
from collections.abc import Sequence

from msseg.errors import OptionError

X, Y, ALONG = range(3)  # the features of a pixel are x, y, in a stack z or t, then its channels
AXES = ("z", "t")

_NAME = re.compile(r"c[1-9][0-9]{0,3}|[xyztrgblac]")
_COLOUR_LETTERS = {"r": "c1", "g": "c2", "b": "c3", "l": "c1", "a": "c2"}


def position_names(along: str | None) -> list[str]:
    return ["x", "y", along] if along else ["x", "y"]


def channel_names(channels: int, color_space: str | None) -> list[str]:
    """`color_space` is None for bands that are not colours."""
    if channels == 3 and color_space in ("rgb", "lab"):
        return [*color_space]
    return [f"c{number}" for number in range(1, channels + 1)]


def split_names(text: str) -> list[str] | None:
    """Turn "xyr" into x, y, c1; None if the text is not a run of feature names."""
    names = _NAME.findall(text.lower())
    if not names or "".join(names) != text.lower():
        return None
    return [_COLOUR_LETTERS.get(name, name) for name in names]


def features_named(names: Sequence[str], positions: list[str], channels: int) -> list[int]:
    """Return the features that names stand for. A grey picture's level is each of its colours."""
    features: list[int] = []
    for name in names:
        if name == "c":
            features += range(len(positions), len(positions) + channels)
        elif name in positions:
            features.append(positions.index(name))
        elif int(name[1:]) <= max(channels, 3):
            features.append(len(positions) - 1 + min(int(name[1:]), channels))
        else:
            raise OptionError(f"the options name channel {name}, but the picture has {channels}")
    return features


def parse_domains(text: str) -> list[list[str]]:
    """Return each domain's feature names."""
    domains = []
    for part in text.split(","):
        names = split_names(part.strip())
        if names is None:
            raise _wrong(text, f"{part.strip()!r} is not made of x, y, z, t, r, g, b, c, c1, ...")
        domains.append(names)
    named = [name for names in domains for name in names]
    channels = [name for name in named if name.startswith("c")]
    if len(set(named)) < len(named) or ("c" in channels and len(channels) > 1):
        raise _wrong(text, "a feature is named twice")
    return domains


def group_features(
    domains: list[list[str]], positions: list[str], channels: int
) -> list[list[int]]:
    """Return each domain's features. Features that were not named follow, each alone."""
    left = list(range(len(positions) + channels))
    groups = []
    for names in domains:
        named = dict.fromkeys(features_named(names, positions, channels))
        if group := [k for k in named if k in left]:
            groups.append(group)
            left = [k for k in left if k not in group]
    return groups + [[k] for k in left]


def _wrong(text: str, cause: str) -> OptionError:
    return OptionError(f"domains {text!r}: {cause}; write for example x,y,r,g,b or xy,rgb")
