"""The size of a pixel, on the slide or on the map, and the time between frames. Light to import."""

import contextlib
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

# The length of each unit in metres.
METRES = {
    "angstrom": 1e-10,
    "pm": 1e-12,
    "nm": 1e-9,
    "um": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "m": 1.0,
    "km": 1e3,
    "in": 0.0254,
    "inch": 0.0254,
    "ft": 0.3048,
    "us_ft": 1200 / 3937,
}
# Each unit's other spellings, in lower case. ImageJ writes non-ASCII letters as escapes.
_SPELLINGS = {
    "angstrom": r"å|\\u00c5|\\u212b",
    "pm": r"picomet(er|re)s?",
    "nm": r"nanomet(er|re)s?",
    "um": r"(µ|μ|\\u00b5|\\u03bc|u)m|microns?|micromet(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "cm": r"centimet(er|re)s?",
    "m": r"met(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "": r"pixels?|px|reference frame",
}
# The length of each unit of time in seconds, by its spellings.
_SECONDS = {
    r"ns|nanoseconds?": 1e-9,
    r"(µ|μ|\\u00b5|\\u03bc|u)s(ec)?|microseconds?": 1e-6,
    r"ms(ec)?|milliseconds?": 1e-3,
    r"s|sec(ond)?s?": 1,
    r"m|min(ute)?s?": 60,
    r"h|hrs?|hours?": 3600,
    r"d|days?": 86_400,
}
_NUMBER_AND_UNIT = re.compile(r"([\d.]+(?:[eE][-+]?\d+)?)\s*(\D*)")


class PixelSize(NamedTuple):
    """The sides of a pixel or a voxel."""

    x: float
    y: float
    unit: str  # in ASCII letters, such as "um" or "m", so that it can end a column's name
    z: float | None = None  # from one slice of a volume to the next


def pixel_size(x: float, y: float, unit: str, y_unit: str | None = None) -> PixelSize | None:
    """Return a file's calibration in the unit of x, or None if it is missing or invalid."""
    y_unit = spell_unit(y_unit or unit)
    unit = spell_unit(unit)
    y = _convert(y, y_unit, unit)
    return PixelSize(x, y, unit) if unit and 0 < x < math.inf and 0 < y < math.inf else None


def with_depth(size: PixelSize | None, z: float, unit: str) -> PixelSize | None:
    """Add the spacing of slices to a pixel size, unless that spacing is invalid."""
    if size is None:
        return None
    z = _convert(z, spell_unit(unit), size.unit)
    return size._replace(z=z) if 0 < z < math.inf else size


def slice_depth(size: PixelSize | None) -> float:
    """Return the spacing of slices in pixel widths. Unknown voxels are taken for cubes."""
    return size.z / size.x if size and size.z else 1.0


def in_seconds(time: Any, unit: str) -> float | None:
    """Return a file's frame interval in seconds, or None if it is missing or invalid."""
    for pattern, length in _SECONDS.items():
        with contextlib.suppress(TypeError, ValueError):
            if re.fullmatch(pattern, unit.strip().lower()) and 0 < float(time) < math.inf:
                return float(f"{float(time) * length:.12g}")
    return None


def even_step(times: Sequence[float]) -> float | None:
    """Return the step between some frames' times, unless one is over a quarter of a step off."""
    step = (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else 0
    is_even = all(abs(time - times[0] - k * step) < step / 4 for k, time in enumerate(times))
    return step if is_even else None


def spell_unit(unit: str) -> str:
    """Return a unit's standard name, such as "um" for "microns"; "" for pixels."""
    unit = unit.strip()
    for name, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, unit.lower()):
            return name
    return re.sub(r"[^A-Za-z0-9]+", "_", unit.replace("1/", "per_")).strip("_")


def parse_pixel_size(text: str) -> tuple[list[float], str]:
    """Return the sides and the unit of "0.65um" or "0.2,0.2,1um". Raises ValueError.

    The unit is the last side's, which also applies to sides that have none.
    """
    matches = [_NUMBER_AND_UNIT.fullmatch(part.strip()) for part in text.split(",")]
    lengths = [(float(match[1]), spell_unit(match[2])) for match in matches if match]
    if len(lengths) < len(matches) or len(lengths) > 3:
        raise ValueError(text)
    unit = lengths[-1][1]
    sides = [_convert(side, side_unit or unit, unit) for side, side_unit in lengths]
    if unit not in METRES or not all(0 < side < math.inf for side in sides):
        raise ValueError(text)
    return sides, unit


def _convert(length: float, unit: str, target: str) -> float:
    """Return a length in the target unit; NaN if the units differ and either is unknown."""
    if unit == target:
        return length
    return length * (METRES.get(unit, math.nan) / METRES.get(target, math.nan))
