"""Lengths, areas and volumes that are given in pixels or in a unit. Light to import."""

import contextlib
import math
import re
from typing import Any

from msseg.errors import OptionError
from msseg.extras import NEEDS_GEO, installed
from msseg.image.calibration import METRES, parse_pixel_size, spell_unit

_MAX_LENGTH = 500  # pixels; a tile must see this far beyond its edge
_AREA_UNITS = {"ha": 1e4, "acre": 4046.8564224}  # in m²
_SIZE = re.compile(r"([\d.]+(?:[eE][-+]?\d+)?)\s*(\D+?)(?:\^?([23²³]))?")


def parse_size(text: str) -> tuple[str, float, int]:
    """Return an area or a volume spelt one way, its value in metres to a power, and that power.

    Raises ValueError.
    """
    match = _SIZE.fullmatch(text.strip())
    if not match or not 0 < float(match[1]) < math.inf:
        raise ValueError(text)
    number, name, exponent = float(match[1]), match[2], match[3]
    if exponent is None:
        unit = name.lower().removesuffix("s")
        if unit not in _AREA_UNITS:
            raise ValueError(text)
        return f"{number:.12g}{unit}", number * _AREA_UNITS[unit], 2
    unit, power = spell_unit(name), 2 if exponent in "2²" else 3
    if unit not in METRES:
        raise ValueError(text)
    return f"{number:.12g}{unit}{power}", number * METRES[unit] ** power, power


def size_in_pixels(name: str, size: str, sides: list[float]) -> float:
    """Convert a `mean_size` or `min_size` to pixels, whose `sides` are in metres, or NaN."""
    option = name.replace("_", "-")
    _need_sides(option, size, sides)
    pixels = float(f"{parse_size(size)[1] / math.prod(sides):.9g}")
    if pixels > 1e18 or (name == "mean_size" and pixels < 1):
        raise OptionError(f"--{option} {size} is {pixels:.3g} of this image's pixels; check it")
    return math.ceil(pixels) if name == "min_size" else pixels


def check_length(option: str, value: Any) -> float | str:
    """Return a number of pixels, or a length with its unit, spelt one way."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        pixels = float(value)
        if 1 <= pixels <= _MAX_LENGTH and not isinstance(value, bool):
            return int(pixels) if pixels.is_integer() else pixels
    with contextlib.suppress(ValueError):
        (length,), unit = parse_pixel_size(str(value))
        return f"{length:.12g}{unit}"
    raise OptionError(
        f"{option} {value!r}: give 1 to {_MAX_LENGTH} pixels, or a length with its unit,"
        " such as 3um"
    )


def length_in_pixels(option: str, length: float | str, sides: list[float]) -> list[float]:
    """Return a length along each axis, given a pixel's sides in metres, or NaN for unknown ones."""
    if not isinstance(length, str):
        return [length] * len(sides)
    _need_sides(option, length, sides)
    (number,), unit = parse_pixel_size(length)
    pixels = [number * METRES[unit] / side for side in sides]
    if not 1 - 1e-6 <= max(pixels) <= _MAX_LENGTH:
        raise OptionError(
            f"--{option} {length} is {max(pixels):.3g} of this image's pixels;"
            f" it must be 1 to {_MAX_LENGTH}"
        )
    return pixels


def _need_sides(option: str, given: str, sides: list[float]) -> None:
    """Raise OptionError if a side of the pixels is unknown."""
    if any(map(math.isnan, sides)):
        of_maps = "" if installed("rasterio") else f"; an unusual map {NEEDS_GEO}"
        raise OptionError(
            f"--{option} {given} needs the size of a {'voxel' if sides[2:] else 'pixel'}, which"
            f" the image does not tell; give --pixel-size, or a number of pixels{of_maps}"
        )
