"""Every option that can change a result. Light to import, so that the command starts quickly."""

import contextlib
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from msseg.errors import OptionError
from msseg.extras import NEEDS_GEO, installed
from msseg.method.variants import Method, check_choice
from msseg.options.bandwidths import as_text, parse_bandwidths
from msseg.options.features import AXES, parse_domains
from msseg.options.sizes import check_length, parse_size
from msseg.picture.calibration import parse_pixel_size

COLOR_SPACES = ("rgb", "lab", "pca")
POLARITIES = ("bright", "dark")
EXTRAS = ("table", "polygons", "geopackage", "boundaries", "hierarchy", "confidence")
_OTHER_NAMES = {"csv": "table", "gpkg": "geopackage"}


@dataclass
class Settings(Method):
    """Checked, and in the plain types of JSON. None leaves a choice to msseg."""

    bandwidths: Any = "auto"
    domains: Any = None
    color_space: str | None = None
    regions: Any = None
    min_size: Any = None  # this and `mean_size` are text if they have a unit, until it is settled
    range: Any = None
    frame: int | None = None
    bands: Any = None
    nodata: Any = None
    stretch: Any = None
    mean_size: Any = None
    objects: str | None = None
    pixel_size: str | None = None
    grow: float | str | None = None
    along: str | None = None
    channel_axis: int | None = None  # of an array; the command has no such option

    def __post_init__(self) -> None:
        super().__post_init__()
        self.bandwidths = "auto" if self.bandwidths is None else as_text(self.bandwidths)
        parse_bandwidths(self.bandwidths)
        if self.domains is not None:
            if isinstance(self.domains, list | tuple):
                self.domains = ",".join(map(str, self.domains))
            self.domains = str(self.domains)
            parse_domains(self.domains)
        if self.color_space is not None:
            check_choice("color space", self.color_space, COLOR_SPACES)
        if self.regions is not None:
            self.regions = check_regions(self.regions)
        self._check_sizes()
        self._check_along()
        if self.objects is not None:
            self._check_objects()
        if self.grow is not None:
            self.grow = check_length("grow", self.grow)
            if self.objects is None:
                raise OptionError("--grow is for objects; add --objects auto")
        if isinstance(self.frame, str) and self.frame == "all":
            raise OptionError("frame 'all' is for the command; here, give one frame at a time")
        if self.frame is not None:
            self.frame = check_whole("frame", self.frame, 0, "0")
        if self.range is not None and not (isinstance(self.range, str) and self.range == "auto"):
            self.range = _check_ranges("range", self.range)
        if self.stretch is not None:
            self.stretch = _check_ranges("stretch", self.stretch)
        if self.channel_axis is not None:
            if isinstance(self.channel_axis, bool) or self.channel_axis not in range(-4, 4):
                raise OptionError(f"channel_axis {self.channel_axis!r}: give an axis, such as 0")
            self.channel_axis = int(self.channel_axis)
        if self.bands is not None:
            self.bands = _check_bands(self.bands)
        if self.nodata is not None:
            self.nodata = _check_nodata(self.nodata)
        if self.pixel_size is not None:
            self.pixel_size = _check_pixel_size(self.pixel_size)

    def names(self) -> set[str]:
        """Return the features that the bandwidths and the domains name."""
        groups = [rule.names for rule in parse_bandwidths(self.bandwidths)]
        return set().union(*groups, *(parse_domains(self.domains) if self.domains else ()))

    def sizes_in_units(self) -> dict[str, str]:
        sizes = {"mean_size": self.mean_size, "min_size": self.min_size}
        return {name: size for name, size in sizes.items() if isinstance(size, str)}

    def _check_sizes(self) -> None:
        if self.min_size is not None:
            self.min_size = self._with_unit(self.min_size) or check_whole(
                "min size", self.min_size, 1, "100, or a size with its unit, such as 30um2"
            )
        if self.mean_size is not None:
            self.mean_size = self._with_unit(self.mean_size) or _check_mean_size(self.mean_size)
            if self.regions is not None:
                raise OptionError("--regions and --mean-size are two ways to merge; choose one")
            if not self.sizes_in_units() and (self.min_size or 0) > self.mean_size:
                raise OptionError("--min-size is larger than --mean-size; make it under half")

    def _with_unit(self, size: Any) -> str | None:
        try:
            spelt, _, power = parse_size(str(size))
        except ValueError:
            return None
        if self.along == "t" and not self.objects:
            raise OptionError(f"size {spelt}: along t, give a number of pixels, in all frames")
        if (power == 3) != (self.along == "z"):
            kind = "a volume, such as 200um3" if self.along == "z" else "an area, such as 30um2"
            raise OptionError(f"size {spelt}: give {kind}")
        return spelt

    def _check_along(self) -> None:
        if self.along is not None:
            check_choice("along", self.along, AXES)
            if self.regions is not None:
                raise OptionError("--regions is for flat pictures; with --along, use --mean-size")
        for axis in self.names().intersection(AXES) - {self.along}:
            raise OptionError(
                f"the options name {axis}, which is a feature only with --along {axis}"
            )

    def _check_objects(self) -> None:
        check_choice("objects", self.objects, ("auto", *POLARITIES))
        if self.regions is not None:
            raise OptionError("--objects and --regions give different things; choose one")
        fixed = {"domains": f"xy{self.along or ''}", "color_space": "rgb"}
        for name, usual in (asdict(Method()) | fixed).items():
            if getattr(self, name) not in (None, usual):
                raise OptionError(f"{flag(name)} has no effect on --objects; leave it out")
        first, *others = parse_bandwidths(self.bandwidths)
        if others or {"x", "y", *AXES}.intersection(first.names) != {"x", "y"}:
            raise OptionError("--objects takes one list of --bandwidths, in pixels, such as 8")

    def check_can_give(self, *extras: str) -> None:
        if self.objects and "hierarchy" in extras:
            raise OptionError(
                "objects have no hierarchy to cut or to save; regions and segments do"
            )
        if self.objects and "confidence" in extras:
            raise OptionError("objects have no confidence map: it is of the report's selection")
        if self.along and {"polygons", "geopackage"}.intersection(extras):
            raise OptionError("polygons are of flat pictures; with --along, save a table instead")
        if self.along and "hierarchy" in extras and not self.mean_size:
            raise OptionError("with --along, only the segments of --mean-size have a hierarchy")


def grouping_name(settings: Mapping[str, Any]) -> str:
    """Return the folder in `groupings` that these settings ask for."""
    names = {"objects": "objects", "mean_size": "segments", "regions": "regions"}
    return next((name for option, name in names.items() if settings.get(option)), "clusters")


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def check_whole(option: str, value: Any, least: int, example: str) -> int:
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 19:
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(
            f"{option} {value!r}: give a whole number from {least}, such as {example}"
        )
    return int(value)


def check_jobs(jobs: Any) -> int | None:
    return None if jobs is None else check_whole("jobs", jobs, 1, "4")


def check_regions(regions: Any) -> Any:
    if isinstance(regions, str) and regions == "auto":
        return regions
    return check_whole("regions", regions, 1, "12, or auto")


def check_extras(extras: str | Sequence[str]) -> list[str]:
    """Return the named further outputs, once each, from a list or comma-separated text."""
    text = extras if isinstance(extras, str) else ",".join(map(str, extras))
    names = [name.strip() for name in text.split(",") if name.strip()]
    names = [_OTHER_NAMES.get(name, name) for name in names]
    for name in names:
        check_choice("save", name, EXTRAS)
    if "geopackage" in names and not (installed("pyogrio") and installed("rasterio")):
        raise OptionError(f"saving a geopackage {NEEDS_GEO}")
    return [name for name in EXTRAS if name in names]


def _check_ranges(option: str, value: Any) -> list:
    """Return [low, high], or a list of those if the bands have their own."""
    try:
        parts: list = value.split(",") if isinstance(value, str) else list(value)
        if not isinstance(value, str) and len(parts) == 2 and all(map(_is_number, parts)):
            parts = [parts]
        pairs = [
            [*map(float, each.split(":") if isinstance(each, str) else each)] for each in parts
        ]
        if pairs and all(-math.inf < low < high < math.inf for low, high in pairs):
            return pairs[0] if len(pairs) == 1 else pairs
    except (TypeError, ValueError, OverflowError):
        pass
    raise OptionError(
        f"{option} {' '.join(repr(value).split())}: give a low and a higher value, such as 0:4095,"
        f" or one pair a band, such as 0:4095,100:900{', or auto' * (option == 'range')}"
    )


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        return ":" not in value
    return not getattr(value, "ndim", isinstance(value, Sequence))


def _check_bands(value: Any) -> list[int | str]:
    many = isinstance(value, Iterable) and not isinstance(value, str)
    bands: list[int | str] = []
    for band in value if many else str(value).split(","):
        if isinstance(band, str) and band.strip() and not re.fullmatch(r"[-+\s]*\d+\s*", band):
            bands.append(band.strip())
        else:
            number = band.strip() if isinstance(band, str) else band
            bands.append(check_whole("bands", number, 1, "4,3,2, or the file's names for them"))
    if not bands or len(set(bands)) < len(bands):
        raise OptionError(f"bands {value!r}: name at least one, and each only once")
    return bands


def _check_mean_size(value: Any) -> float:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if 1 <= (size := float(value)) < math.inf and not isinstance(value, bool):
            return int(size) if size.is_integer() else size
    raise OptionError(
        f"mean size {value!r}: give a number of pixels from 1, such as 200, or a size with its"
        " unit, such as 2ha"
    )


def _check_pixel_size(value: Any) -> str:
    try:
        sides, unit = parse_pixel_size(str(value))
    except ValueError:
        raise OptionError(
            f"pixel size {value!r}: give a length with its unit, such as 0.65um, or one for each of"
            " x, y and z, such as 0.2,0.2,1um"
        ) from None
    return ",".join(f"{side:.12g}" for side in sides) + unit


def _check_nodata(value: Any) -> float | str | None:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise OptionError(f"nodata {value!r}: give a number, such as -9999") from None
    # NaN is always left out, and JSON has no infinity.
    return None if math.isnan(number) else str(number) if math.isinf(number) else number
