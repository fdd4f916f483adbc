"""Every option that can change a result. Light to import, so that the command starts quickly."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from msseg.errors import OptionError
from msseg.method.variants import Method, check_choice
from msseg.options.bandwidths import as_text, parse_bandwidths
from msseg.options.features import parse_domains

COLOR_SPACES = ("rgb", "lab")
EXTRAS = ("table", "polygons", "boundaries", "hierarchy")


@dataclass
class Settings(Method):
    """Checked, and in the plain types of JSON. None leaves a choice to msseg."""

    bandwidths: Any = "auto"
    domains: Any = None
    color_space: str | None = None
    regions: Any = None
    min_size: int | None = None
    range: Any = None
    frame: int | None = None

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
        if self.min_size is not None:
            self.min_size = check_whole("min size", self.min_size, 1, "100")
        if self.frame is not None:
            self.frame = check_whole("frame", self.frame, 0, "0")
        if self.range is not None:
            self.range = _check_range(self.range)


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


def check_regions(regions: Any) -> int | str:
    if isinstance(regions, str) and regions == "auto":
        return regions
    return check_whole("regions", regions, 1, "12, or auto")


def check_extras(extras: str | Sequence[str]) -> list[str]:
    """Return the named further outputs, once each, from a list or comma-separated text."""
    text = extras if isinstance(extras, str) else ",".join(map(str, extras))
    names = [name.strip() for name in text.split(",") if name.strip()]
    for name in names:
        check_choice("save", name, EXTRAS)
    return [name for name in EXTRAS if name in names]


def _check_range(value: Any) -> list[float]:
    try:
        low, high = map(float, value.split(":") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < high and math.isfinite(high - low)):
        raise OptionError(f"range {value!r}: give a low and a higher value, such as 0:4095")
    return [low, high]
