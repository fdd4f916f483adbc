"""`--regions`: a fine partition, merged as people would."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Shape
from msseg.labels.maps import relabel
from msseg.labels.segmentation import Segmentation
from msseg.options.norms import viewing_norm
from msseg.options.plan import Automatic, adjacent_pairs
from msseg.options.settings import Settings
from msseg.pipeline.notices import Tally
from msseg.runtime.threads import Threads
from msseg.segmenters.clusters import Clusters
from msseg.segmenters.regions.hierarchy import POSITION_BANDWIDTH, build_hierarchy

_COLOUR_BANDWIDTH = 5
# Bandwidths between adjacent pixels. A coarser texture would give speckle and no leaves.
_COARSEST_GRAIN = 2.0


class Regions(Clusters):
    makes_choices = True
    remedy = "a number for --regions"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, size=1)

    def automatic(self) -> Automatic:
        """Merging does best from one fine partition. Domains ask for selection around it."""
        if self.settings.domains:
            return Automatic((4, 12), (2.5, 7.5), 5, _for_grain, prefers_lab=True)
        position, colour = (POSITION_BANDWIDTH,) * 2, (_COLOUR_BANDWIDTH,) * 2
        return Automatic(position, colour, 1, _for_grain, prefers_lab=True)

    def label(self, found: Segmentation, threads: Threads) -> Segmentation:
        return self.cut(self.with_hierarchy(found, threads), self.settings.regions)

    def notices_of_count(self, tally: Tally, image: InputImage) -> Iterator[str]:
        if self.settings.regions == "auto":
            yield from super().notices_of_count(tally, image)

    def with_hierarchy(self, found: Segmentation, threads: Threads) -> Segmentation:
        image, clusters = found.need_image("merging"), found.labels
        if found.region_sums is not None and found.modemap.clusters.any():
            clusters = relabel(found.modemap.rows, found.modemap.clusters)
        seen, least = image.on(viewing_norm(self.settings, image)), self.settings.min_size or 1
        bandwidth = self.positions(image.shape)[0]
        tree = build_hierarchy(clusters, seen, found.display.norm, bandwidth, least, threads)
        return dataclasses.replace(found, hierarchy=tree)

    def point_memory(self, shape: Shape, features: int) -> int:
        return super().point_memory(shape, features) + 100

    def can_tile(self, shape: Shape) -> bool:
        return False


def _for_grain(image: InputImage, color_space: str, factors: np.ndarray) -> float:
    pairs = adjacent_pairs(image, color_space, factors * _COLOUR_BANDWIDTH)
    return max(np.median(np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1)) / _COARSEST_GRAIN, 1)
