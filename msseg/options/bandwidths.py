"""The `--bandwidths` grammar."""

import itertools
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from msseg.errors import OptionError
from msseg.limits import MAX_BANDWIDTHS
from msseg.options.features import split_names

SMALLEST, LARGEST = 0.01, 1e7  # beyond them, float32 cannot tell positions apart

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
        return " ".join(f"{names}={as_text(values)}" for names, values in bandwidths.items())
    if isinstance(bandwidths, Iterable):
        items = list(bandwidths) if getattr(bandwidths, "ndim", 1) else [float(bandwidths)]  # type: ignore[arg-type]
        if all(isinstance(item, str) for item in items):
            return " ".join(map(str, items))
        if all(isinstance(item, numbers.Real) for item in items):
            return ",".join(map(str, items))
    raise _wrong(" ".join(repr(bandwidths).split()), "not a list of bandwidths")


def parse_bandwidths(text: str) -> list[Rule]:
    """Return the rules in rising order of precedence: general ones, then named ones as written."""
    parts = re.sub(r"\s*([=:,])\s*", r"\1", text.lower()).split()
    if not parts:
        raise _wrong(text, "none given")
    general: list[Rule] = []
    named: list[Rule] = []
    for part in parts:
        try:
            (named if "=" in part else general).append(_parse_rule(part))
        except ValueError as cause:
            raise _wrong(part, str(cause)) from None
    if len({rule.relative for rule in general}) < len(general):
        raise _wrong(text, "two lists for the same features; separate values with commas")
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
    # The sum could miss the last by a rounding error, which would then be printed.
    return [*(first + (last - first) * step / (count - 1) for step in range(count - 1)), last]


def spell(values: Sequence[float]) -> str:
    """Return the shortest spec that parses back to exactly these values."""
    texts = [repr(float(value)).removesuffix(".0") for value in values]
    if len(values) > 1 and list(values) == evenly_spaced(values[0], values[-1], len(values)):
        return f"{texts[0]}:{texts[-1]}:{len(values)}"
    return ",".join(texts)


def _parse_rule(part: str) -> Rule:
    features, named, spec = part.rpartition("=")
    values, relative = ([], False) if spec == "auto" else parse_values(spec)
    if not all(SMALLEST <= value <= LARGEST for value in values):
        raise ValueError(f"each must be between {SMALLEST:g} and {LARGEST:.0f}")
    names = split_names(features if named else "xy" if relative else "xyc")
    if names is None:
        raise ValueError(f"{features!r} is not made of x, y, z, t, r, g, b, c, c1, ...")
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


def _wrong(text: str, cause: str) -> OptionError:
    examples = '10:30:9, 10,15,22,30, 20 or "xy=2%:6%:9 rgb=10:30:9"'
    return OptionError(f"bandwidths {text!r}: {cause}; write for example {examples}")
