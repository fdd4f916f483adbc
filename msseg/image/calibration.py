"""The size of a pixel, on the slide or on the map. Light to import."""

import math
import re
from typing import NamedTuple

_SPELLINGS = {
    "um": r"(µ|μ|\\u00b5|\\u03bc|u)m|microns?|micromet(er|re)s?",
    **{
        f"{prefix[0]}m": f"{prefix}met(er|re)s?"
        for prefix in ("pico", "nano", "milli", "centi", "kilo")
    },
    "m": r"met(er|re)s?",
    "angstrom": r"å|\\u00c5|\\u212b",
    "": r"pixels?|px|reference frame",
}
METRES = {
    **{"angstrom": 1e-10, "pm": 1e-12, "nm": 1e-9, "um": 1e-6},
    **{"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3},
    **{"in": 0.0254, "inch": 0.0254, "ft": 0.3048, "us_ft": 1200 / 3937},
}


class PixelSize(NamedTuple):
    x: float
    y: float
    unit: str  # in ASCII letters, such as "um" or "m", so that it can end a column's name
    z: float | None = None  # from one slice to the next, of a volume


def slice_depth(size: PixelSize | None) -> float:
    """Return how many columns apart the slices are. Unknown voxels are taken for cubes."""
    return size.z / size.x if size and size.z else 1.0


def with_depth(size: PixelSize | None, z: float, unit: str) -> PixelSize | None:
    if size and (unit := spell_unit(unit)) != size.unit:
        z *= METRES.get(unit, math.nan) / METRES.get(size.unit, math.nan)
    return size._replace(z=z) if size and 0 < z < math.inf else size


def spell_unit(unit: str) -> str:
    unit = unit.strip()
    for name, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, unit.lower()):
            unit = name
    return re.sub(r"[^A-Za-z0-9]+", "_", unit.replace("1/", "per_")).strip("_")


def pixel_size(x: float, y: float, unit: str, y_unit: str | None = None) -> PixelSize | None:
    """Return a file's calibration in the unit of x, spelt one way, or None if it says nothing."""
    unit, y_unit = spell_unit(unit), spell_unit(y_unit or unit)
    if y_unit != unit:
        y *= METRES.get(y_unit, math.nan) / METRES.get(unit, math.nan)
    return PixelSize(x, y, unit) if unit and 0 < x < math.inf and 0 < y < math.inf else None


def parse_pixel_size(text: str) -> tuple[list[float], str]:
    """Return the sides and the unit of "0.65um" or "0.2,0.2,1um". Raises ValueError."""
    parts = [
        re.fullmatch(r"([\d.]+(?:[eE][-+]?\d+)?)\s*(\D*)", part.strip()) for part in text.split(",")
    ]
    given = [(float(part[1]), spell_unit(part[2])) for part in parts if part]
    unit = given[-1][1] if given else ""
    if not len(given) == len(parts) <= 3 or any((own or unit) not in METRES for _, own in given):
        raise ValueError(text)
    sides = [side * (METRES[own or unit] / METRES[unit]) for side, own in given]
    if not all(0 < side < math.inf for side in sides):
        raise ValueError(text)
    return sides, unit
