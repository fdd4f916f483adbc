"""Each pixel's mode, bandwidths and cluster, held as one index into short tables."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.calibration import PixelSize
from msseg.image.colour_spaces import Pixels, from_lab, to_lab
from msseg.image.display import Display
from msseg.image.georeference import Georeference
from msseg.image.normalization import Normalization
from msseg.image.samples import InputImage
from msseg.image.windows import Window
from msseg.labels.hierarchy import Hierarchy
from msseg.labels.maps import look_up
from msseg.options.norms import range_norm
from msseg.options.plan import Plan
from msseg.options.settings import Settings
from msseg.runtime.indexing import narrowed
from msseg.runtime.tile_store import Arrays

# Further rows of a map of objects: the background, and what stands out from it but is no object.
GROUND, UNCLEAR = 1, 2
TABLES = "modes", "bandwidths", "confidence"


class ModeMap(NamedTuple):
    """Row 0 of each table is for masked pixels.

    A result of several tiles has only zeros in `clusters`. Its segments keep no modes either,
    so that table has no columns.
    """

    rows: np.ndarray  # (H, W) int32, each pixel's row of the tables
    modes: np.ndarray  # (rows, features) float32
    bandwidths: np.ndarray  # (rows, features) float32
    # (rows, domains of several scales) float32: the mean less the deviation over a row's pixels,
    # which share their bandwidths and their mode. It has no columns unless it was measured.
    confidence: np.ndarray
    clusters: np.ndarray  # (rows,) int32
    # (rows,) the chance that a row is no whole object, if they were just found; it is not saved
    doubtful: np.ndarray | None = None

    @property
    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those that any part of a result keeps, as named in TABLES."""
        return self.modes, self.bandwidths, self.confidence


def in_range_units(modemap: ModeMap, pixels: Pixels, settings: Settings) -> ModeMap:
    """Restate the modes in levels of the range, and give components back as bands."""
    norm = range_norm(settings, len(pixels.image.bands))
    as_it_is = pixels.axes is None and pixels.image.norm.ranges == norm.ranges
    axes = len(pixels.image.shape)
    if as_it_is or modemap.modes.shape[1] == axes:
        return modemap
    levels = pixels.decoded(modemap.modes[1:, axes:])
    levels = norm.converted(levels, pixels.image.norm).astype(np.float32, copy=False)
    modes, bandwidths = modemap.modes.copy(), modemap.bandwidths
    if more := axes + levels.shape[1] - modes.shape[1]:  # there are more bands than components
        modes, bandwidths = (np.pad(t, [(0, 0), (0, more)], "edge") for t in (modes, bandwidths))
    modes[1:, axes:] = to_lab(levels) if pixels.lab else levels
    return modemap._replace(modes=modes, bandwidths=bandwidths)


# All that is known of one segmented image: what the pipeline makes, and files store.


class Metadata(NamedTuple):
    """What outputs repeat of the input image."""

    band_names: list[str]  # of the bands in use; empty where the file has none
    pixel_size: PixelSize | None
    georeference: Georeference | None


def metadata_of(image: InputImage) -> Metadata:
    return Metadata([band.name for band in image.bands], image.pixel_size, image.georeference)


class Whole(NamedTuple):
    """What a window of a result knows of the rest."""

    shape: tuple[int, ...]
    labels: int
    masked: bool  # somewhere

    @property
    def typical_side(self) -> float:
        """That of a square of a label's mean area, were no pixel masked."""
        return (math.prod(self.shape) / max(self.labels, 1)) ** (1 / len(self.shape))


@dataclass(frozen=True)
class Segmentation:
    plan: Plan
    modemap: ModeMap
    labels: np.ndarray  # (H, W) int32 from 1; 0 where masked, and around objects
    display: Display
    metadata: Metadata
    image: InputImage | None = None  # not kept in files
    region_sums: np.ndarray | None = None  # of displayed levels, once the labels are regions
    hierarchy: Hierarchy | None = None
    provenance: dict[str, Any] = field(default_factory=dict)  # from `describe_request`
    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    # A window has labels of its own, and `numbers` gives what each is in the whole, ascending.
    numbers: np.ndarray | None = None
    part_of: Whole | None = None
    grown: np.ndarray | None = None  # labels as in the whole, while a result with --grow is saved

    @property
    def typical_side(self) -> float:
        """About how wide a label is, in pixels."""
        if not self.plan.settings.objects:
            return self.whole.typical_side
        # Objects lie apart, so their count does not tell it. They are some three bandwidths wide.
        return min(self.whole.typical_side, 3 * float(np.median(self.plan.domains[0].scales)))

    @property
    def count(self) -> int:
        return self.part_of.labels if self.part_of else int(self.labels.max())

    @property
    def whole(self) -> Whole:
        return self.part_of or Whole(self.labels.shape, self.count, not self.modemap.rows.all())

    def whole_numbers(self) -> np.ndarray:
        return np.arange(self.count + 1) if self.numbers is None else self.numbers

    def whole_labels(self) -> np.ndarray:
        if self.numbers is None:
            return self.labels
        return look_up(self.numbers.astype("i4" if self.count < 2**31 else "i8"), self.labels)

    def need_image(self, purpose: str) -> InputImage:
        if self.image is None:
            raise InputError(f"{purpose} needs the input image, which a loaded result lacks")
        return self.image

    def confidence(self) -> np.ndarray:
        """Return a column for each domain and a row for each of the mode map's; 1 if fixed."""
        selected, known = self.plan.selected(), self.modemap.confidence
        table = np.ones((len(known), len(self.plan.domains)), np.float32)
        table[:, selected], table[0] = known, np.nan
        return table

    def mean_levels(self) -> tuple[np.ndarray, Normalization]:
        """Return each region's levels, or else each mode's, and the norm that they are on."""
        if self.region_sums is not None:
            areas = np.maximum(self.region_sums[:, :1], 1)
            return self.region_sums[:, 1:] / areas, self.display.norm
        levels = np.nan_to_num(self.modemap.modes[:, self.plan.axes :])
        if self.plan.settings.color_space == "lab":
            levels = from_lab(levels)
        return levels, range_norm(self.plan.settings, levels.shape[1])

    def palette(self, display: Display | None = None) -> np.ndarray:
        """Return the uint8 colour of each region, or else of each row of the mode map."""
        display, background = display or self.display, self.plan.background
        palette = display.colours(display.norm.converted(*self.mean_levels()))
        if background is not None:
            palette[0] = background
        return palette

    @property
    def palette_index(self) -> np.ndarray:
        return self.modemap.rows if self.region_sums is None else self.labels

    def render(self, window: tuple = np.s_[:, :], display: Display | None = None) -> np.ndarray:
        """Return uint8 grey (H, W) or colour (H, W, 3), with alpha added if pixels are masked."""
        palette, index = self.palette(display), self.palette_index[window]
        if self.whole.masked:
            palette = np.column_stack([palette, np.full(len(palette), 255, np.uint8)])
            palette = np.vstack([palette, np.zeros_like(palette[0])])
            index = np.where(self.modemap.rows[window] > 0, index, np.int32(len(palette) - 1))
        return look_up(palette[:, 0] if palette.shape[1] == 1 else palette, index)


# Put windows of a result together, or take a window of one.


class Patchwork:
    """An index into tables, pieced together from others. Only rows in use are kept, and row 0."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.index = np.zeros(shape, np.int32)
        self._rows: list[list[np.ndarray]] = []
        self._count = 1

    def add(
        self, where: Window, index: np.ndarray, tables: Sequence[np.ndarray], taken: Any = True
    ) -> None:
        in_use = np.zeros(len(tables[0]), bool)
        in_use[index if taken is True else index[taken]] = True
        rows = 1 + np.flatnonzero(in_use[1:])
        places = np.zeros(len(in_use), np.int32)
        places[rows] = np.arange(self._count, self._count + len(rows))
        np.copyto(self.index[where], look_up(places, index), where=taken)
        self._rows = self._rows or [[table[:1] for table in tables]]
        self._rows.append([table[rows] for table in tables])
        self._count += len(rows)

    def tables(self) -> list[np.ndarray]:
        return [np.concatenate(column) for column in zip(*self._rows, strict=True)]


def assemble(window: Window, parts: Iterable[tuple[Window, Segmentation]]) -> Segmentation:
    """Return a window of a result, without its image, from parts that cover it."""
    modes, labels = Patchwork(window.shape), Patchwork(window.shape)
    for place, part in parts:
        shared = window.meet(place)
        here, there = shared.within(window), shared.within(place)
        modes.add(here, part.modemap.rows[there], part.modemap.tables)
        numbers = part.whole_numbers()
        sums = np.empty((len(numbers), 0)) if part.region_sums is None else part.region_sums
        labels.add(here, part.labels[there], (numbers, sums))
    numbers, sums = labels.tables()
    numbers, firsts, ranks = np.unique(numbers, return_index=True, return_inverse=True)
    whole = part.whole
    is_whole = window.shape == whole.shape
    return dataclasses.replace(
        part,
        modemap=without_clusters(modes.index, *modes.tables()),
        labels=look_up(ranks.astype(np.int32), labels.index),
        region_sums=None if part.region_sums is None else sums[firsts],
        numbers=None if is_whole else numbers,
        part_of=None if is_whole else whole,
        image=None,
        hierarchy=None,
    )


def window_of(found: Segmentation, window: Window) -> Segmentation:
    part = assemble(window, [(Window.of(found.labels.shape), found)])
    return dataclasses.replace(part, image=found.image and found.image.part(window))


def flattened(found: Segmentation, axis: int = 0) -> Segmentation:
    """Return a window of a stack that is one pixel thick along this axis, as a flat result."""
    index: tuple = (*[slice(None)] * axis, 0)
    whole = found.whole
    return dataclasses.replace(
        found,
        modemap=found.modemap._replace(rows=found.modemap.rows[index]),
        labels=found.labels[index],
        image=found.image and found.image.part(index),
        numbers=found.whole_numbers(),
        part_of=whole._replace(shape=whole.shape[:axis] + whole.shape[axis + 1 :]),
    )


def slice_of(found: Segmentation, index: int) -> Segmentation:
    """Return a slice as a flat result, without its image."""
    held = Window.of(found.labels.shape)
    flat = flattened(assemble(Window.of(held.shape, [slice(index, index + 1)]), [(held, found)]))
    return dataclasses.replace(flat, grown=None if found.grown is None else found.grown[index])


def without_clusters(
    rows: np.ndarray, modes: np.ndarray, bandwidths: np.ndarray, confidence: np.ndarray
) -> ModeMap:
    return ModeMap(rows, modes, bandwidths, confidence, np.zeros(len(modes), np.int32))


def map_as_arrays(modemap: ModeMap) -> dict[str, np.ndarray]:
    rows = narrowed(modemap.rows, len(modemap.modes))
    return {"rows": rows, **dict(zip(TABLES, modemap.tables, strict=True))}


def map_from_arrays(arrays: Arrays) -> ModeMap:
    confidence = arrays.get("confidence", arrays["modes"][:, :0])
    return without_clusters(arrays["rows"], arrays["modes"], arrays["bandwidths"], confidence)


def as_arrays(part: Segmentation) -> Arrays:
    """Return what differs from one window of a result to another."""
    numbers = part.whole_numbers()
    arrays = map_as_arrays(part.modemap)
    arrays |= {"labels": narrowed(part.labels, len(numbers)), "numbers": numbers}
    return arrays | ({} if part.region_sums is None else {"region_sums": part.region_sums})


def from_arrays(arrays: Arrays, like: Segmentation) -> Segmentation:
    return dataclasses.replace(
        like,
        modemap=map_from_arrays(arrays),
        labels=arrays["labels"].astype(np.int32),
        numbers=arrays["numbers"],
        region_sums=arrays.get("region_sums"),
        part_of=like.whole,
    )
