"""What the pipeline asks of a way of grouping pixels. Each way is a folder in `groupings`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Shape, Window
from msseg.labels.segmentation import ModeMap
from msseg.options.plan import Plan
from msseg.options.settings import Settings, segmenter_name
from msseg.runtime.threads import Threads

if TYPE_CHECKING:
    from msseg.labels.segmentation import Segmentation
    from msseg.pipeline.notices import Tally
    from msseg.pipeline.run import Run
    from msseg.runtime.tile_store import Arrays


def grouping_for(settings: Settings) -> Grouping:
    """A grouping is imported when it is used, so that a run is spared the others."""
    if sizes := settings.sizes_in_units():  # the image is not read yet, and only room is planned
        guesses: dict[str, Any] = {"min_size": 1} | dict.fromkeys(sizes.keys() & {"mean_size"}, 200)
        settings = settings.replace(**guesses)
    name = segmenter_name(vars(settings))
    module = "clusters" if name == "clusters" else f"{name}.segmenter"
    return getattr(import_module(f"msseg.segmenters.{module}"), name.title())(settings)


class Grouping(ABC):
    is_connected = True  # each label is one piece
    has_means = True  # each label is drawn in its mean colour, and not in its modes'
    background: int | None = None  # the grey in which to draw pixels with no label, if any
    has_shapes = False  # the table measures each label's shape
    shapes_come_last = True  # among its columns, since programs may count those
    makes_choices = True  # it judges the bands itself, even if bandwidths are given
    choosable = slice(1, -1)  # which scales of a list can be chosen
    keeps_tiled_modes = True
    tile_min_size: int | None = None  # what a seam leaves smaller joins a neighbour
    finishes_on_graph = False  # merging goes on after the tiles, by `node_sums` and `merge_nodes`

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def observe(self, image: InputImage, threads: Threads) -> Any:
        """Return what `informed_by` needs of an image, beyond its statistics."""
        return None

    def informed_by(self, observations: Sequence[Any]) -> Grouping:
        """Return this grouping with what the pixels of one or more images decide."""
        return self

    @abstractmethod
    def plan(self, image: InputImage) -> Plan:
        """Settle every option, from the image's size and statistics alone."""

    def following(self, plan: Plan, whole: bool) -> Grouping:
        """Return the grouping that carries out a plan, on the `whole` image or in tiles."""
        return grouping_for(plan.settings)

    @abstractmethod
    def find_modes(self, run: Run, threads: Threads) -> ModeMap:
        """Return the modes of the run's pixels, in their own space and norm."""

    def finer(self, run: Run, tally: Tally) -> Settings | None:
        """Return settings to start again with, if these gave too few clusters."""
        return None

    @abstractmethod
    def label(self, found: Segmentation, threads: Threads) -> Segmentation:
        """Make the labels of an image of one tile, from its clusters."""

    @abstractmethod
    def notices(self, tally: Tally, image: InputImage) -> Iterator[str]:
        """Say why the labels may not be what was meant, and which option helps."""

    def typical_side(self, found: Segmentation) -> float:
        return found.whole.typical_side

    def with_hierarchy(self, found: Segmentation, threads: Threads) -> Segmentation:
        """`Settings.check_can_give` refuses this and `cut` to a way that has none."""
        raise NotImplementedError

    def cut(self, found: Segmentation, regions: int | str) -> Segmentation:
        raise NotImplementedError

    @abstractmethod
    def memory(self, shape: Shape, bands: int, pixels: int) -> float:
        """Return the peak bytes a pixel, when a tile of so many is worked on."""

    def mode_features(self, bands: int) -> int:
        """Return how many features of a mode are kept for nearly every pixel of a tile."""
        return 0

    def can_tile(self, shape: Shape) -> bool:
        return True

    @abstractmethod
    def margins(self, shape: Shape) -> np.ndarray:
        """Return the `Layout`'s margin, reach and overlap, as rows with a value for each axis."""

    @abstractmethod
    def step_costs(self, shape: Shape) -> dict[str, float]:
        """Return about how long the tiles' steps take, for the time left."""

    def measure(self, image: InputImage) -> None:  # noqa: B027
        """Keep what merging needs to know of the whole image, since a tile cannot ask."""

    def merge_tile(self, run: Run, index: int, window: Window, clusters: np.ndarray) -> Arrays:
        """Return the `labels` of a tile and its overlap, and what else `cut_tile` needs."""
        return {"labels": clusters}

    def stopping_level(self, run: Run) -> int:
        return 0

    def cut_tile(self, tile: Arrays, level: int) -> np.ndarray:
        return tile["labels"]

    def node_sums(self, nodes: np.ndarray, image: InputImage) -> np.ndarray:
        raise NotImplementedError

    def merge_nodes(self, sums: np.ndarray, borders: np.ndarray) -> np.ndarray:
        """Return each node's label. A border is two nodes and a length."""
        raise NotImplementedError
