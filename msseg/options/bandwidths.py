"""The names of features, and the grammars of `--domains` and `--bandwidths`. Light to import."""

import functools
import itertools
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from msseg.errors import OptionError
from msseg.limits import MAX_BANDWIDTHS

X, Y, ALONG = range(3)  # the features of a pixel are x, y, in a stack z or t, then its channels
AXES = ("z", "t")

_NAME = re.compile(r"c[1-9][0-9]{0,3}|[xyztrgblac]")
# Runs of letters that look like words, such as "gray" or "cy", wait to be compared with the bands.
_PLAIN_LETTERS = re.compile(r"(?!cy)[^a]*|[xyzt]*l?ab?")
_COLOUR_LETTERS = {"r": "c1", "g": "c2", "b": "c3", "l": "c1", "a": "c2"}
_MAX_LISTED_BANDS = 12


def position_names(along: str | None) -> list[str]:
    """Return the names of the features that are positions."""
    return ["x", "y", along] if along else ["x", "y"]


def channel_names(channels: int, color_space: str | None) -> list[str]:
    """Return the channels' names. `color_space` is None for bands that are not colours."""
    if channels == 3 and color_space in ("rgb", "lab"):
        return [*color_space]
    return [f"c{number}" for number in range(1, channels + 1)]


def split_names(text: str) -> list[str]:
    """Turn "xyr" or "xy+r" into x, y, c1. Any other word stays whole, as it may name a band.

    Raises ValueError if there is no word at all.
    """
    names = []
    for word in text.lower().split("+"):
        letters = _split_letters(word) if _PLAIN_LETTERS.fullmatch(word) else []
        if word:
            names += [_COLOUR_LETTERS.get(name, name) for name in letters] or [word]
    if not _as_word(text):
        raise ValueError(f"{text!r} names no feature, such as x, r, c1 or a band")
    return names


def with_band_numbers(text: str, band_names: Sequence[Sequence[str]]) -> str:
    """Write c4 and the like for the bands that one domain's or one list's `text` names.

    `band_names` has the names that each band in use goes by.
    """
    numbers: dict[str, set[int]] = {}
    for number, names in enumerate(band_names, 1):
        for name in filter(None, map(_as_word, names)):
            if not _NAME.fullmatch(name):  # x, r, c1 and the like keep their meaning
                numbers.setdefault(name, set()).add(number)

    def by_number(name: str) -> str:
        first, *others = sorted(numbers[name])
        if others:
            raise OptionError(f"c{first} and c{others[0]} are both called {name!r}; name one so")
        return f"c{first}"

    if _as_word(text) in numbers:
        return by_number(_as_word(text))
    any_name = "|".join([*sorted(numbers, key=len, reverse=True), _NAME.pattern])
    features = []
    for word in map(_as_word, text.split("+")):
        if word not in numbers and _split_letters(word) and _PLAIN_LETTERS.fullmatch(word):
            features.append(word)
            continue
        names = [word] if word in numbers else _split_letters(word) or re.findall(any_name, word)
        if "".join(names) != word:
            known = _list_bands(band_names)
            raise OptionError(f"the options name {word!r}, but its features are x, y, {known}")
        features += [by_number(name) if name in numbers else name for name in names]
    return "+".join(features)


def resolve_bands(
    bandwidths: str, domains: str | None, band_names: Sequence[Sequence[str]]
) -> tuple[str, str | None]:
    """Return `--bandwidths` and `--domains` with numbers for the bands that they name."""
    resolve = functools.partial(with_band_numbers, band_names=band_names)
    rules = [word.rpartition("=") for word in _split_rules(bandwidths)]
    spec = " ".join(f"{resolve(names)}={values}" if names else values for names, _, values in rules)
    return spec, domains and ",".join(map(resolve, domains.split(",")))


def _list_bands(band_names: Sequence[Sequence[str]]) -> str:
    names = [_as_word(names[-1] or names[0]) or f"c{n}" for n, names in enumerate(band_names, 1)]
    return ", ".join(names[:_MAX_LISTED_BANDS]) + (", …" if names[_MAX_LISTED_BANDS:] else "")


def _split_letters(word: str) -> list[str]:
    """Return the features in a word such as "xyc1", or none if it is any other word."""
    letters = _NAME.findall(word)
    return letters if "".join(letters) == word else []


def _as_word(name: str) -> str:
    """Spell a band's name in lower case, with _ for spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def features_named(names: Sequence[str], positions: list[str], channels: int) -> list[int]:
    """Return the features that names stand for. A grey image's level is each of its colours."""
    features: list[int] = []
    for name in names:
        if name == "c":
            features += range(len(positions), len(positions) + channels)
        elif name in positions:
            features.append(positions.index(name))
        elif int(name[1:]) <= max(channels, 3):
            features.append(len(positions) - 1 + min(int(name[1:]), channels))
        else:
            raise OptionError(f"the options name channel {name}, but the image has {channels}")
    return features


def parse_domains(text: str) -> list[list[str]]:
    """Return each domain's feature names."""
    domains = []
    for part in text.split(","):
        try:
            domains.append(split_names(part.strip()))
        except ValueError as cause:
            raise _wrong_domains(text, str(cause)) from None
    named = [name for names in domains for name in names]
    channels = [name for name in named if name.startswith("c") and _NAME.fullmatch(name)]
    if len(set(named)) < len(named) or ("c" in channels and len(channels) > 1):
        raise _wrong_domains(text, "a feature is named twice")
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


def _wrong_domains(text: str, cause: str) -> OptionError:
    return OptionError(f"domains {text!r}: {cause}; write for example x,y,r,g,b or xy,rgb")


# The `--bandwidths` grammar.

# Beyond these, float32 cannot tell positions apart.
MIN_BANDWIDTH = 0.01
MAX_BANDWIDTH = 1e7

_NUMBER = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)(%?)")


class Rule(NamedTuple):
    """One list of bandwidths, and the features that get it."""

    names: list[str]
    values: list[float]  # empty for auto
    relative: bool  # the values are percentages of the longer side


def as_text(bandwidths: Any) -> str:
    """Spell the API's forms (a number, a list of them, several specs, a mapping) as one spec."""
    if isinstance(bandwidths, str):
        return bandwidths
    if isinstance(bandwidths, numbers.Real):
        return str(bandwidths)
    if isinstance(bandwidths, Mapping):
        return " ".join(
            f"{'_'.join(str(names).split())}={as_text(values)}"
            for names, values in bandwidths.items()
        )
    if isinstance(bandwidths, Iterable):
        given: Any = bandwidths
        items = list(given) if getattr(given, "ndim", 1) else [float(given)]  # or a 0-d array
        if all(isinstance(item, str) for item in items):
            return " ".join(map(str, items))
        if all(isinstance(item, numbers.Real) for item in items):
            return ",".join(map(str, items))
    raise _wrong_bandwidths(" ".join(repr(bandwidths).split()), "not a list of bandwidths")


def parse_bandwidths(text: str) -> list[Rule]:
    """Return the rules in rising order of precedence: general ones, then named ones as written."""
    parts = _split_rules(text)
    if not parts:
        raise _wrong_bandwidths(text, "none given")
    general: list[Rule] = []
    named: list[Rule] = []
    for part in parts:
        try:
            (named if "=" in part else general).append(_parse_rule(part))
        except ValueError as cause:
            raise _wrong_bandwidths(part, str(cause)) from None
    if len({rule.relative for rule in general}) < len(general):
        raise _wrong_bandwidths(
            text, "two lists for the same features; separate values with commas"
        )
    return sorted(general, key=lambda rule: rule.relative) + named


def check_list(values: Sequence[float]) -> None:
    """Raise ValueError unless selection can work with this list."""
    if len(values) == 2:
        raise ValueError("the first and last are never chosen, so give one, or three or more")
    if not 0 < len(values) <= MAX_BANDWIDTHS:
        raise ValueError(f"a list holds 1 to {MAX_BANDWIDTHS} bandwidths")
    if any(a >= b for a, b in itertools.pairwise(values)):
        raise ValueError("they must increase")


def evenly_spaced(first: float, last: float, count: int) -> list[float]:
    """Return `count` values from `first` to `last`."""
    # The sum could miss the last by a rounding error, which would then be printed.
    return [*(first + (last - first) * step / (count - 1) for step in range(count - 1)), last]


def is_even(values: Sequence[float]) -> bool:
    """Tell whether several values are just those of a range, FROM:TO:COUNT."""
    return len(values) > 1 and list(values) == evenly_spaced(values[0], values[-1], len(values))


def spell(values: Sequence[float]) -> str:
    """Return the shortest spec that parses back to exactly these values."""
    texts = [repr(float(value)).removesuffix(".0") for value in values]
    if is_even(values):
        return f"{texts[0]}:{texts[-1]}:{len(values)}"
    return ",".join(texts)


def _split_rules(text: str) -> list[str]:
    """Split a spec at its spaces, but not at those in a band's name, as in "red edge=5"."""
    text = re.sub(r"\s*([=:,])\s*", r"\1", text.lower())
    name = r"(?<!\S)(?!auto\s)[^\W\d][^=:,]*="
    return re.sub(name, lambda found: "_".join(found[0].split()), text).split()


def _parse_rule(part: str) -> Rule:
    """Parse one word of a spec, such as "xy=3:9:5", or raise ValueError."""
    features, named, spec = part.rpartition("=")
    values, relative = ([], False) if spec == "auto" else parse_values(spec)
    if not all(MIN_BANDWIDTH <= value <= MAX_BANDWIDTH for value in values):
        raise ValueError(f"each must be between {MIN_BANDWIDTH:g} and {MAX_BANDWIDTH:.0f}")
    if not named:
        features = "xy" if relative else "xyc"
    names = split_names(features)
    if relative and not set(names) <= {"x", "y"}:
        raise ValueError("only x and y take percentages")
    return Rule(names, values, relative)


def parse_values(spec: str) -> tuple[list[float], bool]:
    """Return a range or list's values and whether they are in percent, or raise ValueError."""
    fields, count = spec.split(","), None
    if ":" in spec:
        *fields, last = spec.split(":")
        if len(fields) != 2 or not re.fullmatch(r"[0-9]{1,9}", last):
            raise ValueError("a range is FROM:TO:COUNT, with a whole count")
        count = min(int(last), MAX_BANDWIDTHS + 1)
    values, units = [], set()
    for field in fields:
        if not (match := _NUMBER.fullmatch(field)):
            raise ValueError(f"{field!r} is not a positive number")
        values.append(float(match[1]))
        units.add(match[2])
    if len(units) > 1:
        raise ValueError("give all values in percent, or none")
    if count == 1 and values[0] != values[1]:
        raise ValueError("a range of one bandwidth cannot reach both ends")
    if count is not None:
        values = values[:count] if count < 2 else evenly_spaced(values[0], values[1], count)
    check_list(values)
    return values, units == {"%"}


def _wrong_bandwidths(text: str, cause: str) -> OptionError:
    examples = '10:30:9, 10,15,22,30, 20 or "xy=2%:6%:9 rgb=10:30:9"'
    return OptionError(f"bandwidths {text!r}: {cause}; write for example {examples}")
