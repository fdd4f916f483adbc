"""Lengths that are given in pixels or in a unit. Light to import."""

import contextlib
import math
from typing import Any

from msseg.errors import OptionError
from msseg.picture.calibration import METRES, parse_pixel_size

_FARTHEST = 500  # pixels; a tile must see this far beyond its edge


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
    if any(map(math.isnan, sides)):
        raise OptionError(
            f"--{option} {length} needs the size of a pixel, which the picture does not tell;"
            " give --pixel-size, or a number of pixels"
        )
    (number,), unit = parse_pixel_size(length)
    pixels = [number * METRES[unit] / side for side in sides]
    if not 1 - 1e-6 <= max(pixels) <= _FARTHEST:
        raise OptionError(
            f"--{option} {length} is {max(pixels):.3g} of this picture's pixels;"
            f" it must be 1 to {_FARTHEST}"
        )
    return pixels
