"""`--regions`: a fine partition, merged into the regions that people would draw."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Shape
from msseg.labels.hierarchy import Hierarchy
from msseg.labels.segmentation import Segmentation
from msseg.options.norms import viewing_norm
from msseg.options.plan import AutoBandwidths, adjacent_pairs
from msseg.options.settings import Settings
from msseg.options.tiling import Requirements
from msseg.runtime.threads import Threads
from msseg.segmenters.base import Counts
from msseg.segmenters.clusters import Clusters
from msseg.segmenters.regions.hierarchy import POSITION_BANDWIDTH, build_hierarchy

_COLOUR_BANDWIDTH = 5  # levels
# The typical distance between adjacent pixels, in bandwidths. More would leave only speckle.
_MAX_GRAIN = 2.0


class Regions(Clusters):
    """Merges the clusters into a hierarchy, and cuts that at the number of regions asked for."""

    remedy_for_one_region = "a number for --regions"

    def auto_bandwidths(self, settings: Settings) -> AutoBandwidths:
        """Return fixed bandwidths, which merge best, unless `--domains` asks for selection."""
        if settings.domains:
            return AutoBandwidths((4, 12), (2.5, 7.5), 5, _grain_factor, prefers_lab=True)
        position = POSITION_BANDWIDTH, POSITION_BANDWIDTH
        colour = _COLOUR_BANDWIDTH, _COLOUR_BANDWIDTH
        return AutoBandwidths(position, colour, 1, _grain_factor, prefers_lab=True)

    def requirements(
        self, settings: Settings, shape: Shape, bands: int, depth: float = 1.0
    ) -> Requirements:
        # A region can be as large as the image, so there are no tiles.
        return super().requirements(settings, shape, bands)._replace(can_tile=False)

    def bytes_per_point(self, xy_bandwidths: list[float], axes: int, features: int) -> int:
        return super().bytes_per_point(xy_bandwidths, axes, features) + 100

    def label(self, clusters: Segmentation, threads: Threads) -> Segmentation:
        hierarchy = region_hierarchy(clusters.labels, clusters, threads)
        merged = dataclasses.replace(clusters, hierarchy=hierarchy)
        return merged.cut(clusters.plan.settings.regions)

    def notices_of_count(
        self, image: InputImage, settings: Settings, counts: Counts
    ) -> Iterator[str]:
        if settings.regions == "auto":
            yield from super().notices_of_count(image, settings, counts)


def region_hierarchy(clusters: np.ndarray, result: Segmentation, threads: Threads) -> Hierarchy:
    """Return the merge hierarchy over these clusters of a result's image."""
    settings = result.plan.settings
    image = result.need_image("merging")
    image = image.with_norm(viewing_norm(settings, image))
    bandwidth = Regions().xy_bandwidths(settings, image.shape)[0]
    min_size = settings.min_size or 1
    return build_hierarchy(clusters, image, result.display.norm, bandwidth, min_size, threads)


def _grain_factor(image: InputImage, color_space: str, factors: np.ndarray) -> float:
    """Return how much to widen the colour bandwidths of an image with coarse texture."""
    pairs = adjacent_pairs(image, color_space, factors * _COLOUR_BANDWIDTH)
    grain = np.median(np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1))
    return max(grain / _MAX_GRAIN, 1)
