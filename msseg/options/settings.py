"""Every option that can change a result. Light to import, so that the command starts quickly.

`Options` declares each one. The command's flags, the keywords and help of `msseg.segment`, and the
attributes of `Settings` are all made from it.
"""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, fields
from types import SimpleNamespace
from typing import Annotated, Any, Literal, NamedTuple, Protocol, TypedDict, get_type_hints

from msseg.errors import OptionError, counted
from msseg.method import variants
from msseg.method.variants import Method, check_choice
from msseg.options import checks
from msseg.options.bandwidths import AXES, parse_bandwidths, parse_domains
from msseg.options.checks import parse_size

COLOR_SPACES = ("rgb", "lab", "pca")
POLARITIES = ("bright", "dark", "distinct", "opaque")  # how objects stand out

# Headings in the command's help.
OUTPUT = "What you get"
INPUT = "What is read"
METHOD = "The method"

_MAX_SPELT_RANGES = 100  # characters

Candidates = str | float | Sequence[float]
Ranges = str | Sequence[float] | Sequence[Sequence[float]]
RegionCount = int | Literal["auto"]


class HasArray(Protocol):
    """A NumPy array, or anything like one."""

    def __array__(self) -> Any: ...


class Option(NamedTuple):
    """How one option is checked, and how it is shown to users."""

    heading: str | None  # None if the command lacks it
    help: str  # other options are named as `keyword`
    metavar: str | None = None
    check: Callable[[Any], Any] | None = None  # returns the value as it is kept
    choices: Sequence[str] = ()
    default: Any = None
    short_flag: str | None = None
    repeatable: bool = False


class Options(TypedDict, total=False):
    """The keywords that decide a result, with the types that they take in Python."""

    bandwidths: Annotated[
        Candidates | Sequence[str] | Mapping[str, Candidates] | HasArray,
        Option(
            OUTPUT,
            "Candidates, in pixels and in levels of 0-255: 10:30:9 (from, to, count), 10,15,22,30,"
            ' 20 (fixed), or per feature: "xy=2%:6%:9 rgb=10:30:5". Larger ones give fewer'
            " clusters.",
            "SPEC",
            checks.check_bandwidths,
            default="auto",
            short_flag="-b",
            repeatable=True,
        ),
    ]
    regions: Annotated[
        RegionCount | None,
        Option(
            OUTPUT,
            "Merge into this many connected regions; auto takes as many as suit.",
            "N|auto",
            checks.check_regions,
        ),
    ]
    mean_size: Annotated[
        float | str | None,
        Option(
            OUTPUT,
            "Merge into segments of this mean area, in pixels or such as 2ha. With `objects`: hint"
            " at a typical one's; a small one finds spots.",
            "SIZE",
            checks.check_mean_size,
        ),
    ]
    objects: Annotated[
        Literal["auto", "bright", "dark", "distinct", "opaque"] | None,
        Option(
            OUTPUT,
            "Label the objects, with touching ones split, on a background of 0. distinct ones"
            " differ from it in colour; opaque ones lie on a transparent one.",
            choices=("auto", *POLARITIES),
        ),
    ]
    sensitivity: Annotated[
        float,
        Option(
            OUTPUT,
            "From 0 to 1. Higher keeps objects of a lower score.",
            "S",
            checks.check_sensitivity,
            default=0.5,
        ),
    ]
    cells: Annotated[
        int | str | None,
        Option(
            OUTPUT,
            "Also grow each object to its whole cell, along this band of membranes or cytoplasm.",
            "BAND",
            checks.check_cells,
        ),
    ]
    grow: Annotated[
        float | str | None,
        Option(
            OUTPUT,
            "Also grow each object by so many pixels, or by a length such as 3um; measure the"
            " ring. With `cells`: no further than that.",
            "SIZE",
            checks.check_grow,
        ),
    ]
    min_size: Annotated[
        int | str | None,
        Option(
            OUTPUT,
            "Connected regions, or objects, of at least this size, in pixels or such as 30um2.",
            "SIZE",
            checks.check_min_size,
        ),
    ]
    bands: Annotated[
        str | int | Sequence[int | str] | None,
        Option(
            INPUT,
            "Segment on these bands, by number from 1 or by name: 4,3,2 or nir,red.",
            "LIST",
            checks.check_bands,
        ),
    ]
    channel_axis: Annotated[
        int | None,
        Option(
            None,
            "Which axis of an array holds the bands, if not the last.",
            check=checks.check_channel_axis,
        ),
    ]
    along: Annotated[
        Literal["z", "t"] | None,
        Option(
            INPUT,
            "Segment a z-stack or a time-lapse as a whole, so that a label holds through it.",
            choices=AXES,
        ),
    ]
    frame: Annotated[
        int | None,
        Option(
            INPUT,
            "Which frame of a file, from 0. The command also takes all, for a result each.",
            "N|all",
            checks.check_frame,
        ),
    ]
    nodata: Annotated[
        float | None,
        Option(
            INPUT,
            "Leave out the pixels where a band in use holds this.",
            "VALUE",
            checks.check_nodata,
        ),
    ]
    range: Annotated[
        Ranges | None,
        Option(
            INPUT,
            "The values that map to levels 0 and 255; one pair, or one a band: 0:4095,100:900."
            " auto is each band's own. Values outside are clipped.",
            "LO:HI|auto",
            checks.check_range,
        ),
    ]
    pixel_size: Annotated[
        str | None,
        Option(
            INPUT,
            "Overrules the file's: 0.65um, or x,y,z: 0.2,0.2,1um.",
            "SIZE",
            checks.check_pixel_size,
        ),
    ]
    domains: Annotated[
        str | Sequence[str] | None,
        Option(
            METHOD,
            "Features chosen together, in order: b,g,r,y,x or xy,rgb or xyrgb. c1, c2, ... or their"
            " own names are bands, c all. By default each is alone; past four bands it is x,y,c.",
            "LIST",
            checks.check_domains,
        ),
    ]
    selection: Annotated[
        variants.Selection,
        Option(
            METHOD,
            "Take the most stable scale, or the middle of the stable ones, which noise moves less.",
            choices=variants.SELECTIONS,
            default=Method.selection,
        ),
    ]
    estimator: Annotated[
        variants.Estimator,
        Option(
            METHOD,
            "Whose bandwidths a climb uses: its start's, or each pixel's own.",
            choices=variants.ESTIMATORS,
            default=Method.estimator,
        ),
    ]
    final_estimator: Annotated[
        variants.Estimator | None,
        Option(METHOD, "The same for the last partition alone.", choices=variants.ESTIMATORS),
    ]
    kernel: Annotated[
        variants.Kernel,
        Option(METHOD, "The kernel's profile.", choices=variants.KERNELS, default=Method.kernel),
    ]
    accuracy: Annotated[
        variants.Accuracy,
        Option(
            METHOD,
            "exact is the literal algorithm, for tiny images.",
            choices=variants.ACCURACIES,
            default=Method.accuracy,
        ),
    ]
    color_space: Annotated[
        Literal["rgb", "lab", "pca"] | None,
        Option(
            METHOD,
            "By default rgb, the bands as they are; lab with `regions`; pca past eight bands.",
            choices=COLOR_SPACES,
        ),
    ]
    stretch: Annotated[
        Ranges | None,
        Option(
            METHOD,
            "As `range`, but compressing what lies outside. Repeats an automatic choice.",
            "LO:HI",
            checks.check_stretch,
        ),
    ]


OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Options, include_extras=True).items()
}


class Settings(SimpleNamespace):
    """An attribute for each option, checked and in JSON's plain types.

    None leaves a choice to msseg. A size with a unit stays text until the image is read.
    """

    def __init__(self, **given: Any) -> None:
        if unknown := given.keys() - OPTIONS.keys():
            raise TypeError(f"no option is called {min(unknown)!r}")
        for name, option in OPTIONS.items():
            setattr(self, name, _checked(name, option, given.get(name, option.default)))
        self.final_estimator: str = self.final_estimator or self.estimator
        self._check_sizes()
        self._check_along()
        self._check_objects()

    def replace(self, **changes: Any) -> "Settings":
        """Return these settings with some options changed."""
        return Settings(**vars(self) | changes)

    def as_dict(self) -> dict[str, Any]:
        """Return a copy of the options, as a record holds them."""
        return deepcopy(vars(self))

    @property
    def method(self) -> Method:
        """The variant of the report's method that is asked for."""
        return Method(**{field.name: getattr(self, field.name) for field in fields(Method)})

    @property
    def segmenter(self) -> str:
        """What the labels are: "clusters", "regions", "segments" or "objects"."""
        return segmenter_name(vars(self))

    @property
    def has_auto_colours(self) -> bool:
        """Whether the bandwidths of all the channels are left to msseg."""
        rules = parse_bandwidths(self.bandwidths)
        return not any(rule.values and set(rule.names) - {"x", "y", *AXES} for rule in rules)

    @property
    def guesses_range(self) -> bool:
        """Whether given bandwidths are in levels of a range that is left to msseg."""
        return self.range is None and not self.objects and not self.has_auto_colours

    @property
    def has_lists(self) -> bool:
        """Whether there are bandwidths to select among. `auto` counts only once it is settled."""
        return any(len(rule.values) > 1 for rule in parse_bandwidths(self.bandwidths))

    @property
    def grows(self) -> bool:
        """Whether the objects are grown, by a distance or to their cells."""
        return bool(self.grow or self.cells)

    @property
    def has_tracks(self) -> bool:
        """Whether each label is an object that is followed through a time-lapse."""
        return bool(self.objects) and self.along == "t"

    def named_features(self) -> set[str]:
        """Return the features that the bandwidths and the domains name."""
        groups = [rule.names for rule in parse_bandwidths(self.bandwidths)]
        if self.domains:
            groups += parse_domains(self.domains)
        return {name for group in groups for name in group}

    def sizes_in_units(self) -> dict[str, str]:
        """Return those of `mean_size` and `min_size` that are not yet in pixels."""
        sizes = {"mean_size": self.mean_size, "min_size": self.min_size}
        return {name: size for name, size in sizes.items() if isinstance(size, str)}

    def check_can_give(self, *extras: str) -> None:
        """Raise OptionError if a result of these settings lacks one of these further outputs."""
        if self.objects and "hierarchy" in extras:
            raise OptionError(
                "objects have no hierarchy to cut or to save; regions and segments do"
            )
        if self.objects and "confidence" in extras:
            raise OptionError("objects have no confidence map: it is of the report's selection")
        if self.objects and "partitions" in extras:
            raise OptionError("objects have no partitions: those are of the report's selection")
        if self.along and {"polygons", "geopackage"}.intersection(extras):
            raise OptionError("polygons are of flat images; with --along, save a table instead")
        if self.along and "hierarchy" in extras and not self.mean_size:
            raise OptionError("with --along, only the segments of --mean-size have a hierarchy")

    def _check_sizes(self) -> None:
        for size in self.sizes_in_units().values():
            if self.along == "t" and not self.objects:
                raise OptionError(f"size {size}: along t, give a number of pixels, in all frames")
            is_volume = parse_size(size)[2] == 3
            if is_volume != (self.along == "z"):
                wanted = "an area, such as 30um2" if is_volume else "a volume, such as 200um3"
                raise OptionError(f"size {size}: give {wanted}")
        if self.mean_size is None:
            return
        if self.regions is not None:
            raise OptionError("--regions and --mean-size are two ways to merge; choose one")
        if not self.sizes_in_units() and (self.min_size or 0) > self.mean_size:
            raise OptionError("--min-size is larger than --mean-size; make it under half")

    def _check_along(self) -> None:
        if self.along is not None and self.regions is not None:
            raise OptionError("--regions is for flat images; with --along, use --mean-size")
        if absent := self.named_features().intersection(AXES) - {self.along}:
            axis = min(absent)
            raise OptionError(
                f"the options name {axis}, which is a feature only with --along {axis}"
            )

    def _check_objects(self) -> None:
        if self.objects is None:
            for name in ("sensitivity", "cells", "grow"):
                if getattr(self, name) != OPTIONS[name].default:
                    raise OptionError(f"{flag(name)} is for objects; add --objects auto")
            return
        if self.regions is not None:
            raise OptionError("--objects and --regions give different things; choose one")
        fixed = asdict(Method()) | {"domains": f"xy{self.along or ''}", "color_space": "rgb"}
        for name, value in fixed.items():
            if getattr(self, name) not in (None, value):
                raise OptionError(f"{flag(name)} has no effect on --objects; leave it out")
        first, *others = parse_bandwidths(self.bandwidths)
        if others or {"x", "y", *AXES}.intersection(first.names) != {"x", "y"}:
            raise OptionError("--objects takes one list of --bandwidths, in pixels, such as 8")


def _checked(name: str, option: Option, value: Any) -> Any:
    if value is None and option.default is None:
        return None
    if option.check:
        return option.check(value)
    value = value.lower() if isinstance(value, str) else value
    check_choice(name.replace("_", " "), value, option.choices)
    return value


def segmenter_name(settings: Mapping[str, Any]) -> str:
    """Return which segmenter these settings ask for. A record of format 1 lacks some of them."""
    if settings.get("objects"):
        return "objects"
    if settings.get("mean_size"):
        return "segments"
    return "regions" if settings.get("regions") else "clusters"


# Settings in words, and as the command's options.


def flag(name: str) -> str:
    """Return the command's flag for a keyword."""
    return f"--{name.replace('_', '-')}"


def command_help(option: Option) -> str:
    """Return an option's help, with the keywords in it written as flags."""
    return re.sub(r"`(\w+)`", lambda keyword: flag(keyword[1]), option.help)


def spell_count(count: int, settings: Mapping[str, Any]) -> str:
    """Say how many labels there are and what they stand for, as in "12 regions"."""
    plural = segmenter_name(settings)
    if plural == "clusters" and settings.get("min_size"):
        plural = "regions"
    elif plural == "objects" and settings.get("along") == "t":
        plural = "tracks"
    return counted(count, plural.removesuffix("s"))


def spell_options(settings: Mapping[str, Any]) -> list[str]:
    """Return the command's words for the settings that are not the default."""
    defaults = {name: option.default for name, option in OPTIONS.items()}
    defaults["final_estimator"] = settings["estimator"]
    words = []
    for name, value in settings.items():
        if value in (None, defaults[name]):
            continue
        if isinstance(value, list):
            value = ",".join(map(str, value)) if name == "bands" else _spell_ranges(value)
        words += [flag(name), str(value)]
    return words


def spell_choices(asked: Mapping[str, Any], used: Mapping[str, Any]) -> str:
    """Say what msseg chose for itself, as options that can be passed back; or nothing."""
    words, too_long = [], []
    if asked.get("objects") == "auto":
        words += ["--objects", used["objects"]]
    if asked["bandwidths"] != used["bandwidths"]:
        words += ["--bandwidths", used["bandwidths"]]
    if asked["color_space"] is None and used["color_space"] != "rgb":
        words += ["--color-space", used["color_space"]]
    for name, usual in (("range", [0, 255]), ("stretch", used["range"])):
        if used[name] in (asked[name], usual):
            continue
        ranges = _spell_ranges(used[name])
        if len(ranges) > _MAX_SPELT_RANGES:
            too_long.append(f"a {name} for each band (see the record)")
        else:
            words += [flag(name), ranges]
    choices = [shlex.join(words), *too_long] if words else too_long
    return f"chose {', and '.join(choices)}" if choices else ""


def _spell_ranges(ranges: list) -> str:
    pairs = ranges if isinstance(ranges[0], list) else [ranges]
    return ",".join(":".join(repr(end).removesuffix(".0") for end in pair) for pair in pairs)
