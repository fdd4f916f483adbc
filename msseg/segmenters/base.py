"""What the pipeline asks of a segmenter, and of the merging of its tiles."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from msseg.image.colour_spaces import Pixels
from msseg.image.samples import InputImage
from msseg.image.windows import Shape, Window
from msseg.labels.segmentation import ModeMap, Segmentation
from msseg.options.plan import Plan
from msseg.options.settings import Settings
from msseg.options.tiling import Requirements
from msseg.runtime.progress import Listener
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays


class Counts(NamedTuple):
    """Totals over a whole image, by which a segmenter judges its result."""

    labels: int
    pixels: int  # that are neither masked nor background
    doubtful: int  # how many of those pixels are expected to belong to no object
    undersized: int = 0  # regions under the minimum size


class TileMerger:
    """Merges the clusters of an image that is tiled. This base class merges nothing.

    Each tile is merged with an overlap, as far as it may have to go (`merge`). One level at which
    to stop is then settled for all the tiles (`stopping_level`), and each is cut there (`cut`).
    What no overlap could hold, such as large sizes and tracks, is finished on one graph of the
    whole image, whose nodes are the tiles' labels (`node_sums` and `merge_nodes`).
    """

    min_size: int | None = None  # a region that a seam leaves smaller joins a neighbour
    finishes_on_graph = False

    def merge(
        self, clusters: np.ndarray, image: InputImage, window: Window, tile: Window, pixels: int
    ) -> Arrays:
        """Merge the clusters in a `window` around a `tile`, which has so many unmasked `pixels`.

        Returns the window's "labels", and whatever else `stopping_level` and `cut` need.
        """
        return {"labels": clusters}

    def stopping_level(self, merged_tiles: Iterable[Arrays]) -> int:
        """Return the level at which all the tiles stop merging."""
        return 0

    def cut(self, merged_tile: Arrays, level: int) -> np.ndarray:
        """Return the labels of a tile and its overlap at that level."""
        return merged_tile["labels"]

    def node_sums(self, nodes: np.ndarray, image: InputImage, tile: Window) -> np.ndarray:
        """Return a row for each node of a tile: what merging compares, as sums over its pixels."""
        raise NotImplementedError

    def merge_nodes(self, sums: np.ndarray, borders: np.ndarray) -> np.ndarray:
        """Return each node's label. A row of `borders` holds two nodes and a length."""
        raise NotImplementedError


class Segmenter(ABC):
    """Makes one kind of label. The pipeline calls these methods in the order they stand here."""

    @abstractmethod
    def requirements(
        self, settings: Settings, shape: Shape, bands: int, depth: float = 1.0
    ) -> Requirements:
        """Return the memory and margins needed. A volume's slices are `depth` pixels apart."""

    def survey(self, image: InputImage, settings: Settings, threads: Threads) -> Any:
        """Look at an image's pixels, for what `plan` cannot tell from its statistics."""
        return None

    @abstractmethod
    def plan(self, image: InputImage, settings: Settings, surveys: Sequence[Any] = ()) -> Plan:
        """Settle every option. Images that are measured together give one survey each."""

    @abstractmethod
    def find_modes(
        self, pixels: Pixels, plan: Plan, threads: Threads, listener: Listener
    ) -> ModeMap:
        """Run mean shift on one tile. The modes are in the pixels' own colour space and norm."""

    def finer_settings(self, pixels: Pixels, plan: Plan, counts: Counts) -> Settings | None:
        """Return settings to start again with, if the plan gave too few clusters."""
        return None

    @abstractmethod
    def label(self, clusters: Segmentation, threads: Threads) -> Segmentation:
        """Turn the clusters of an image that is not tiled into its labels."""

    def tile_merger(self, image: InputImage, plan: Plan) -> TileMerger:
        """Return what stands in for `label` if the image is tiled."""
        return TileMerger()

    @abstractmethod
    def notices(self, image: InputImage, settings: Settings, counts: Counts) -> Iterator[str]:
        """Say why the labels may not be what the user meant, and which option helps."""
