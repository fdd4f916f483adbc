"""A segmented image as plain data: what the segmenters make, and what the files store."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError, OptionError, counted
from msseg.image.calibration import PixelSize
from msseg.image.colour_spaces import Pixels, from_lab, to_lab
from msseg.image.display import Display
from msseg.image.georeference import Georeference
from msseg.image.normalization import Normalization
from msseg.image.samples import InputImage
from msseg.image.windows import Shape
from msseg.labels.hierarchy import Hierarchy, island_areas, mean_size_for
from msseg.labels.maps import level_sums, look_up, pool_rows, relabel
from msseg.method.selection import Curves
from msseg.options.norms import range_norm
from msseg.options.plan import Plan
from msseg.options.settings import Settings

# A mode map of objects has these two rows before the objects' own.
BACKGROUND = 1
UNCLEAR = 2  # stands out from the background, but is no object

_OBJECT_SIDE = 3  # about how many of its bandwidths an object is wide


class ModeMap(NamedTuple):
    """Each pixel's mode, bandwidths and cluster, held as one index into short tables.

    Row 0 of each table is for masked pixels. A result of several tiles has only zeros in
    `clusters`. Its segments keep no modes either, so `modes` then has no columns.
    """

    rows: np.ndarray  # (H, W) int32, each pixel's row of the tables
    modes: np.ndarray  # (rows, features) float32
    bandwidths: np.ndarray  # (rows, features) float32
    # (rows, selected domains) float32: the mean less the deviation over a row's pixels, which
    # share their bandwidths and their mode. It has no columns unless it was measured.
    confidence: np.ndarray
    clusters: np.ndarray  # (rows,) int32
    # (rows,) float32: about the chance that a row is one whole object. Only objects have it.
    scores: np.ndarray | None = None

    @classmethod
    def without_clusters(cls, rows: np.ndarray, *tables: np.ndarray) -> "ModeMap":
        """Return the mode map of a part of a result, given its `tables`."""
        modes, bandwidths, confidence, *scores = tables
        return cls(rows, modes, bandwidths, confidence, np.zeros(len(modes), np.int32), *scores)

    @property
    def tables(self) -> list[np.ndarray]:
        """The tables that any part of a result keeps."""
        tables = [self.modes, self.bandwidths, self.confidence, self.scores]
        return [table for table in tables if table is not None]

    def in_range_units(self, pixels: Pixels, settings: Settings) -> "ModeMap":
        """Restate modes that were found on these pixels in levels of the range, and as bands."""
        norm = range_norm(settings, len(pixels.image.bands))
        axes = len(pixels.image.shape)
        has_colours = self.modes.shape[1] > axes
        if not has_colours or (pixels.axes is None and pixels.image.norm.ranges == norm.ranges):
            return self
        levels = pixels.decoded(self.modes[1:, axes:])
        levels = norm.converted(levels, pixels.image.norm).astype(np.float32, copy=False)
        # There can be more bands than components. They all share the last one's bandwidths.
        padding = [(0, 0), (0, axes + levels.shape[1] - self.modes.shape[1])]
        modes = np.pad(self.modes, padding, "edge")
        modes[1:, axes:] = to_lab(levels) if pixels.lab else levels
        if modes.shape == self.modes.shape:
            return self._replace(modes=modes)
        return self._replace(modes=modes, bandwidths=np.pad(self.bandwidths, padding, "edge"))


class Trace(NamedTuple):
    """What selection compared: its partitions and its divergences, under the domains' names.

    They are held for the points that mean shift ran on. Row 0 is for masked pixels.
    """

    point_of_pixel: np.ndarray  # (H, W) int32, numbered in reading order
    partitions: dict[tuple[str, int], ModeMap]  # by scale from 1; their `rows` are of the points
    divergences: dict[str, Curves]

    def labels(self, domain: str, scale: int) -> np.ndarray:
        """Return each point's label in one partition."""
        modemap = self.partitions[domain, scale]
        return relabel(modemap.rows, modemap.clusters)


class Metadata(NamedTuple):
    """What the outputs repeat of the input image."""

    band_names: list[str]  # of the bands in use; empty where the file has none
    pixel_size: PixelSize | None
    georeference: Georeference | None
    frame_interval: float | None  # of a time-lapse, in seconds

    @classmethod
    def of(cls, image: InputImage) -> "Metadata":
        names = [band.name for band in image.bands]
        return cls(names, image.pixel_size, image.georeference, image.frame_interval)


class Whole(NamedTuple):
    """What a window of a result knows of the whole result."""

    shape: Shape
    labels: int  # how many there are
    masked: bool  # whether any pixel is

    @property
    def typical_side(self) -> float:
        """The side of a square of a label's mean area, were no pixel masked."""
        return (math.prod(self.shape) / max(self.labels, 1)) ** (1 / len(self.shape))


@dataclass(frozen=True)
class Segmentation:
    """The labels and modes of an image, or of a window of one."""

    plan: Plan
    modemap: ModeMap
    labels: np.ndarray  # (H, W) int32 from 1; 0 where masked, and around objects
    display: Display
    metadata: Metadata
    image: InputImage | None = None  # not kept in files
    # (labels + 1, 1 + bands): each region's area and sums of displayed levels. None for clusters.
    region_sums: np.ndarray | None = None
    hierarchy: Hierarchy | None = None
    trace: Trace | None = None  # if it was asked for, and bandwidths were selected
    provenance: dict[str, Any] = field(default_factory=dict)  # from `describe_request`
    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    # A window has labels of its own, and `numbers` gives what each is in the whole, ascending.
    numbers: np.ndarray | None = None
    part_of: Whole | None = None
    # The cells of --cells, numbered as in the whole. Those of --grow alone are made when needed.
    grown: np.ndarray | None = None

    @property
    def count(self) -> int:
        """The number of labels in the whole result."""
        return self.part_of.labels if self.part_of else int(self.labels.max())

    @property
    def whole(self) -> Whole:
        return self.part_of or Whole(self.labels.shape, self.count, not self.modemap.rows.all())

    @property
    def typical_side(self) -> float:
        """About how wide a label is, in pixels."""
        if not self.plan.settings.objects:
            return self.whole.typical_side
        # Objects lie apart, so their count does not tell their size.
        bandwidth = float(np.median(self.plan.domains[0].scales))
        return min(self.whole.typical_side, _OBJECT_SIDE * bandwidth)

    def whole_numbers(self) -> np.ndarray:
        """Return the number that each label, from 0, has in the whole result."""
        return np.arange(self.count + 1) if self.numbers is None else self.numbers

    def whole_labels(self) -> np.ndarray:
        """Return the label map, numbered as in the whole result."""
        if self.numbers is None:
            return self.labels
        dtype = np.int32 if self.count < 2**31 else np.int64
        return look_up(self.numbers.astype(dtype), self.labels)

    def need_image(self, purpose: str) -> InputImage:
        """Return the input image, or raise an InputError that says what it was needed for."""
        if self.image is None:
            raise InputError(f"{purpose} needs the input image, which a loaded result lacks")
        return self.image

    def confidence(self) -> np.ndarray:
        """Return the confidence for each row of the mode map and each domain; 1 in a fixed one."""
        table = np.ones((len(self.modemap.confidence), len(self.plan.domains)), np.float32)
        table[:, self.plan.selected()] = self.modemap.confidence
        table[0] = np.nan
        return table

    def trial(self, domain: str, scale: int, window: Any = ...) -> "Segmentation":
        """Return one of the partitions that selection compared, in a window of the image."""
        assert self.trace is not None
        modemap, points = self.trace.partitions[domain, scale], self.trace.point_of_pixel[window]
        return dataclasses.replace(
            self,
            modemap=modemap._replace(rows=look_up(modemap.rows, points)),
            labels=look_up(self.trace.labels(domain, scale), points),
            region_sums=None,
        )

    def with_regions(self, labels: np.ndarray) -> "Segmentation":
        """Return this result with other labels, which are regions and have mean colours."""
        image = self.need_image("colouring").with_norm(self.display.norm)
        return dataclasses.replace(self, labels=labels, region_sums=level_sums(labels, image))

    def cut(self, regions: int | str) -> "Segmentation":
        """Return this result with its hierarchy cut at a number of regions, or at "auto"."""
        hierarchy, settings = self.hierarchy, self.plan.settings
        assert hierarchy is not None
        region_of_leaf = hierarchy.regions_at(regions)
        count = int(region_of_leaf.max())
        islands = island_areas(hierarchy.sums[:, 0], hierarchy.pairs)

        if settings.segmenter != "segments":
            settings = settings.replace(regions=regions)
        elif isinstance(regions, str):
            raise OptionError("segments have no automatic cut; give a number of them")
        else:
            mean_size = max(mean_size_for(islands, count), settings.min_size or 1)
            settings = settings.replace(mean_size=mean_size)

        notices = self.notices
        if isinstance(regions, int) and count != regions:
            notices += (_explain_count(count, regions, islands),)
        return dataclasses.replace(
            self,
            plan=self.plan._replace(settings=settings),
            labels=relabel(hierarchy.leaves, region_of_leaf),
            region_sums=pool_rows(hierarchy.sums, region_of_leaf),
            notices=notices,
        )

    def _mean_levels(self) -> tuple[np.ndarray, Normalization]:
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
        display = display or self.display
        palette = display.colours(display.norm.converted(*self._mean_levels()))
        if self.plan.background is not None:
            palette[0] = self.plan.background
        return palette

    @property
    def palette_index(self) -> np.ndarray:
        """Each pixel's row of the palette."""
        return self.modemap.rows if self.region_sums is None else self.labels

    def render(self, window: tuple = np.s_[:, :], display: Display | None = None) -> np.ndarray:
        """Return the segmented image as uint8 grey or colour, with alpha if pixels are masked."""
        palette, index = self.palette(display), self.palette_index[window]
        if self.whole.masked:
            opaque = np.column_stack([palette, np.full(len(palette), 255, np.uint8)])
            palette = np.vstack([opaque, np.zeros_like(opaque[0])])
            transparent = np.int32(len(opaque))
            index = np.where(self.modemap.rows[window] > 0, index, transparent)
        return look_up(palette[:, 0] if palette.shape[1] == 1 else palette, index)


def _explain_count(count: int, asked: int, islands: np.ndarray) -> str:
    """Say why a cut gives another number of regions than was asked for."""
    if asked > islands.sum():
        cause = "there are fewer pixels than that"
    elif count < asked:
        cause = f"there are no more; for that many, use --mean-size {mean_size_for(islands, asked)}"
    else:
        cause = "the mask keeps them apart"
    return f"gives {counted(count, 'region')}, not {asked}: {cause}"
