"""Lengths, areas and volumes that are given in pixels or in a unit. Light to import."""

import contextlib
import math
import re
from typing import Any

from msseg.errors import OptionError
from msseg.image.calibration import METRES, parse_pixel_size, spell_unit

_FARTHEST = 500  # pixels; a tile must see this far beyond its edge
_AREAS = {"ha": 1e4, "acre": 4046.8564224}  # in m²
_SIZE = re.compile(r"([\d.]+(?:[eE][-+]?\d+)?)\s*(\D+?)(?:\^?([23²³]))?")


def parse_size(text: str) -> tuple[str, float, int]:
    """Return an area or a volume spelt one way, its value in metres to a power, and that power.

    Raises ValueError.
    """
    if not (found := _SIZE.fullmatch(text.strip())) or not 0 < float(found[1]) < math.inf:
        raise ValueError(text)
    number, power = float(found[1]), "23²³".find(found[3] or "-")
    if power < 0 and (unit := found[2].lower().removesuffix("s")) in _AREAS:
        return f"{number:.12g}{unit}", number * _AREAS[unit], 2
    if power < 0 or (unit := spell_unit(found[2])) not in METRES:
        raise ValueError(text)
    power = 2 + power % 2
    return f"{number:.12g}{unit}{power}", number * METRES[unit] ** power, power


def size_in_pixels(name: str, size: str, sides: list[float]) -> float:
    """Return `mean_size` or `min_size`, given a pixel's sides in metres; NaN if unknown."""
    _need_sides(option := name.replace("_", "-"), size, sides)
    pixels = float(f"{parse_size(size)[1] / math.prod(sides):.9g}")
    if not (name == "min_size" or pixels >= 1) or pixels > 1e18:
        raise OptionError(f"--{option} {size} is {pixels:.3g} of this image's pixels; check it")
    return math.ceil(pixels) if name == "min_size" else pixels


def check_length(option: str, value: Any) -> float | str:
    """Return a number of pixels, or a length with its unit, spelt one way."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if 1 <= (pixels := float(value)) <= _FARTHEST and not isinstance(value, bool):
            return int(pixels) if pixels.is_integer() else pixels
    with contextlib.suppress(ValueError):
        (length,), unit = parse_pixel_size(str(value))
        return f"{length:.12g}{unit}"
    raise OptionError(
        f"{option} {value!r}: give 1 to {_FARTHEST} pixels, or a length with its unit, such as 3um"
    )


def length_in_pixels(option: str, length: float | str, sides: list[float]) -> list[float]:
    """Return a length along each axis, given a pixel's sides in metres, or NaN for unknown ones."""
    if not isinstance(length, str):
        return [length] * len(sides)
    _need_sides(option, length, sides)
    (number,), unit = parse_pixel_size(length)
    pixels = [number * METRES[unit] / side for side in sides]
    if not 1 - 1e-6 <= max(pixels) <= _FARTHEST:
        raise OptionError(
            f"--{option} {length} is {max(pixels):.3g} of this image's pixels;"
            f" it must be 1 to {_FARTHEST}"
        )
    return pixels


def _need_sides(option: str, given: str, sides: list[float]) -> None:
    if any(map(math.isnan, sides)):
        raise OptionError(
            f"--{option} {given} needs the size of a {'voxel' if sides[2:] else 'pixel'}, which"
            " the image does not tell; give --pixel-size, or a number of pixels"
        )
