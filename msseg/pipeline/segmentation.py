"""All that is known of one segmented picture: what the pipeline makes, and files store."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.labels.hierarchy import Hierarchy
from msseg.labels.maps import look_up
from msseg.options.norms import range_norm
from msseg.options.plan import Plan
from msseg.picture.calibration import PixelSize
from msseg.picture.display import Display
from msseg.picture.georeference import Georeference
from msseg.picture.lab import from_lab
from msseg.picture.normalization import Normalization
from msseg.picture.samples import Picture
from msseg.pipeline.grouping import Grouping, grouping_for
from msseg.pipeline.modemap import ModeMap


class Metadata(NamedTuple):
    """What outputs repeat of the input picture."""

    band_names: list[str]  # of the bands in use; empty where the file has none
    pixel_size: PixelSize | None
    georeference: Georeference | None


def metadata_of(picture: Picture) -> Metadata:
    return Metadata([band.name for band in picture.bands], picture.pixel_size, picture.georeference)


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
    picture: Picture | None = None  # not kept in files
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
    def grouping(self) -> Grouping:
        return grouping_for(self.plan.settings)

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

    def need_picture(self, purpose: str) -> Picture:
        if self.picture is None:
            raise InputError(f"{purpose} needs the input picture, which a loaded result lacks")
        return self.picture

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
        display, background = display or self.display, self.grouping.background
        palette = display.colours(display.norm.converted(*self.mean_levels()))
        if background is not None:
            palette[0] = background
        return palette

    @property
    def palette_index(self) -> np.ndarray:
        return self.modemap.rows if self.region_sums is None else self.labels

    def image(self, window: tuple = np.s_[:, :], display: Display | None = None) -> np.ndarray:
        """Return uint8 grey (H, W) or colour (H, W, 3), with alpha added if pixels are masked."""
        palette, index = self.palette(display), self.palette_index[window]
        if self.whole.masked:
            palette = np.column_stack([palette, np.full(len(palette), 255, np.uint8)])
            palette = np.vstack([palette, np.zeros_like(palette[0])])
            index = np.where(self.modemap.rows[window] > 0, index, np.int32(len(palette) - 1))
        return look_up(palette[:, 0] if palette.shape[1] == 1 else palette, index)
