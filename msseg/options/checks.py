"""Check one option's value, and return it in a plain JSON type. Light to import.

Each function takes what a user may give, on the command line or in Python, and raises an
OptionError that shows a right value.
"""

import contextlib
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

from msseg.errors import OptionError
from msseg.extras import NEEDS_GEO, has_geo_extra, installed
from msseg.image.calibration import METRES, parse_pixel_size, spell_unit
from msseg.method.variants import check_choice
from msseg.options.bandwidths import as_text, parse_bandwidths, parse_domains

# The further outputs that `--save` can ask for.
EXTRAS = ("table", "polygons", "geopackage", "boundaries", "hierarchy", "confidence", "partitions")
_EXTRA_ALIASES = {"csv": "table", "gpkg": "geopackage"}
_PIXELS = re.compile(r"\s*(px|pixels?|voxels?)$", re.IGNORECASE)
# Two whole numbers with one unit, which much of the world would read as one with a decimal comma.
_DECIMAL_COMMA = re.compile(r"(\d+),(\d+)\s*([^\d.,]+)")
_MAX_DIGITS = 18  # so that a number fits 64 bits


def check_whole(option: str, value: Any, least: int, example: str) -> int:
    """Return a whole number of at least `least`, which may be given as text."""
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) <= _MAX_DIGITS:
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(
            f"{option} {value!r}: give a whole number from {least}, such as {example}"
        )
    return int(value)


def check_jobs(jobs: Any) -> int | None:
    """Return the number of cores to use, or None for all that are allowed."""
    return None if jobs is None else check_whole("jobs", jobs, 1, "4")


def check_extras(extras: str | Sequence[str]) -> list[str]:
    """Return the named further outputs, once each, from a list or comma-separated text."""
    text = extras if isinstance(extras, str) else ",".join(map(str, extras))
    names = [name.strip().lower() for name in text.split(",") if name.strip()]
    names = [_EXTRA_ALIASES.get(name, name) for name in names]
    for name in names:
        check_choice("save", name, EXTRAS)
    if "geopackage" in names and not has_geo_extra():
        raise OptionError(f"saving a geopackage {NEEDS_GEO}")
    return [name for name in EXTRAS if name in names]


def check_bandwidths(value: Any) -> str:
    """Return the bandwidths as one spec, such as "xy=3:9:5 rgb=20"."""
    spec = "auto" if value is None else as_text(value)
    parse_bandwidths(spec)
    return spec


def check_domains(value: Any) -> str:
    """Return the domains as comma-separated text."""
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    parse_domains(text)
    return text


def check_regions(value: Any) -> int | str:
    """Return a number of regions, or "auto"."""
    return "auto" if is_word(value, "auto") else check_whole("regions", value, 1, "12, or auto")


def check_mean_size(value: Any) -> float | str:
    """Return a number of pixels, or a size with its unit as text."""
    if with_unit := _size_with_unit(value):
        return with_unit
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        size = float(_without_pixels(value))
        if 1 <= size < math.inf and not isinstance(value, bool):
            return int(size) if size.is_integer() else size
    raise OptionError(
        f"mean size {value!r}: give a number of pixels from 1, such as 200, or a size with its"
        " unit, such as 2ha"
    )


def check_min_size(value: Any) -> int | str:
    """Return a whole number of pixels, or a size with its unit as text."""
    example = "100, or a size with its unit, such as 30um2"
    return _size_with_unit(value) or check_whole("min size", _without_pixels(value), 1, example)


def check_grow(value: Any) -> float | str:
    """Return a number of pixels, or a length with its unit as text."""
    return check_length("grow", _without_pixels(value))


def check_sensitivity(value: Any) -> float:
    """Return a number from 0 to 1."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if 0 <= float(value) <= 1 and not isinstance(value, bool):
            return float(value)
    raise OptionError(f"sensitivity {value!r}: give a number from 0 to 1, such as 0.7")


def check_cells(value: Any) -> int | str:
    """Return one band, as its number from 1 or as its name."""
    with contextlib.suppress(OptionError, ValueError):
        (band,) = check_bands(value)
        return band
    raise OptionError(f"cells {value!r}: give one band, by its number from 1 or by its name")


def check_frame(value: Any) -> int:
    """Return a frame's number, from 0."""
    if is_word(value, "all"):
        raise OptionError("frame 'all' is for `msseg segment`; here, give one frame at a time")
    return check_whole("frame", value, 0, "0")


def check_channel_axis(value: Any) -> int:
    """Return an axis of an array, which has at most four."""
    if isinstance(value, bool) or value not in range(-4, 4):
        raise OptionError(f"channel_axis {value!r}: give an axis, such as 0")
    return int(value)


def check_bands(value: Any) -> list[int | str]:
    """Return the bands in order, each as its number from 1 or as its name."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    bands: list[int | str] = []
    for given in value if is_list else str(value).split(","):
        band = given.strip() if isinstance(given, str) else given
        if isinstance(band, str) and band and not re.fullmatch(r"[-+\s]*\d+", band):
            bands.append(band)
        else:
            bands.append(check_whole("bands", band, 1, "4,3,2, or the file's names for them"))
    if not bands or len(set(bands)) < len(bands):
        raise OptionError(f"bands {value!r}: name at least one, and each only once")
    return bands


def check_nodata(value: Any) -> float | str | None:
    """Return the no-data value. NaN needs none, and infinity is text, since JSON lacks it."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise OptionError(f"nodata {value!r}: give a number, such as -9999") from None
    if math.isnan(number):
        return None
    return str(number) if math.isinf(number) else number


def check_pixel_size(value: Any) -> str:
    """Return a pixel's sides in one spelling, such as "0.2,0.2,1um"."""
    if match := _DECIMAL_COMMA.fullmatch(str(value).strip()):
        raise OptionError(
            f"pixel size {value!r} is ambiguous: write {match[1]}.{match[2]}{match[3]} for one"
            f" length, or {without_decimal_comma(match[0])} for those of x and y"
        )
    try:
        sides, unit = parse_pixel_size(str(value))
    except ValueError:
        raise OptionError(
            f"pixel size {value!r}: give a length with its unit, such as 0.65um, or one for each of"
            " x, y and z, such as 0.2,0.2,1um"
        ) from None
    return without_decimal_comma(",".join(f"{side:.12g}" for side in sides) + unit)


def without_decimal_comma(sides: str) -> str:
    """Spell a pixel's two sides as "1um,5um", where "1,5um" could be read as one."""
    match = _DECIMAL_COMMA.fullmatch(sides)
    return match.expand(r"\1\3,\2\3") if match else sides


def check_range(value: Any) -> list | str:
    """Return "auto", [low, high], or a list of such pairs if the bands have their own."""
    return "auto" if is_word(value, "auto") else _check_pairs("range", value, ", or auto")


def check_stretch(value: Any) -> list:
    """Return [low, high], or a list of such pairs if the bands have their own."""
    return _check_pairs("stretch", value, "")


def _check_pairs(option: str, value: Any, alternative: str) -> list:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        parts: list = value.split(",") if isinstance(value, str) else list(value)
        if not isinstance(value, str) and len(parts) == 2 and all(map(_is_number, parts)):
            parts = [parts]
        pairs = [
            [float(end) for end in (part.split(":") if isinstance(part, str) else part)]
            for part in parts
        ]
        if pairs and all(-math.inf < low < high < math.inf for low, high in pairs):
            return pairs[0] if len(pairs) == 1 else pairs
    raise OptionError(
        f"{option} {' '.join(repr(value).split())}: give a low and a higher value, such as 0:4095,"
        f" or one pair a band, such as 0:4095,100:900{alternative}"
    )


def _is_number(value: Any) -> bool:
    """Tell one end of a pair from a whole pair."""
    if isinstance(value, str):
        return ":" not in value
    return not getattr(value, "ndim", isinstance(value, Sequence))


def is_word(value: Any, word: str) -> bool:
    """Tell whether a value of any type is this word, in any case."""
    return isinstance(value, str) and value.lower() == word


def _without_pixels(value: Any) -> Any:
    """Drop the unit from a text such as "3px", since a plain number counts pixels."""
    return _PIXELS.sub("", value) if isinstance(value, str) else value


def _size_with_unit(value: Any) -> str | None:
    try:
        return parse_size(str(value))[0]
    except ValueError:
        return None


# Lengths, areas and volumes, which are given in pixels or in a unit.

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
