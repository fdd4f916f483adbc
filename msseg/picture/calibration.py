"""The size of a pixel, on the slide or on the ground."""

import math
import re
from typing import NamedTuple

_SPELLINGS = {
    "um": r"(µ|μ|\\u00b5|\\u03bc|u)m|microns?|micromet(er|re)s?",
    "angstrom": r"å|\\u00c5|\\u212b",
    "": r"pixels?|px|reference frame",
}


class PixelSize(NamedTuple):
    x: float
    y: float
    unit: str  # in ASCII letters, such as "um" or "m", so that it can end a column's name


def pixel_size(x: float, y: float, unit: str) -> PixelSize | None:
    """Return a file's calibration with its unit spelt one way, or None if it says nothing."""
    unit = unit.strip()
    for name, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, unit.lower()):
            unit = name
    unit = re.sub(r"[^A-Za-z0-9]+", "_", unit.replace("1/", "per_")).strip("_")
    return PixelSize(x, y, unit) if unit and 0 < x < math.inf and 0 < y < math.inf else None
