"""The four kinds of label: the report's clusters, regions, segments and objects.

Each kind has a `Segmenter`, which takes pixels and a plan and returns plain data. It knows nothing
of files or of the other tiles.
"""

import dataclasses

from msseg.image.windows import Shape
from msseg.labels.maps import relabel
from msseg.labels.segmentation import Segmentation
from msseg.options.settings import Settings
from msseg.options.tiling import Requirements
from msseg.runtime.threads import Threads
from msseg.segmenters.base import Segmenter
from msseg.segmenters.clusters import Clusters

_GUESSED_MEAN_SIZE = 200  # pixels


def segmenter_for(settings: Settings) -> Segmenter:
    """Return the segmenter that the settings ask for. Each is imported only if it is used."""
    if settings.segmenter == "regions":
        from msseg.segmenters.regions.segmenter import Regions

        return Regions()
    if settings.segmenter == "segments":
        from msseg.segmenters.segments.segmenter import Segments

        return Segments()
    if settings.segmenter == "objects":
        from msseg.segmenters.objects.segmenter import Objects

        return Objects()
    return Clusters()


def estimate_requirements(settings: Settings, shape: Shape, bands: int) -> Requirements:
    """Return what segmenting an image will need, from its header alone.

    A size in real units cannot be converted to pixels yet, so an ordinary one stands in for it.
    """
    if in_units := settings.sizes_in_units():
        mean_size = _GUESSED_MEAN_SIZE if "mean_size" in in_units else settings.mean_size
        settings = settings.replace(mean_size=mean_size, min_size=1)
    return segmenter_for(settings).requirements(settings, shape, bands)


def with_hierarchy(result: Segmentation, threads: Threads) -> Segmentation:
    """Return a result with its merge hierarchy, which is built if the result has none yet."""
    settings = result.plan.settings
    settings.check_can_give("hierarchy")
    if result.hierarchy:
        return result
    if settings.segmenter == "segments":
        from msseg.segmenters.segments.segmenter import merge_to_size

        # Only tiled segments lack one. They are merged no further, and become its leaves.
        return merge_to_size(result, 1, threads)
    from msseg.segmenters.regions.segmenter import region_hierarchy

    clusters = result.labels
    if result.region_sums is not None and result.modemap.clusters.any():  # before --min-size
        clusters = relabel(result.modemap.rows, result.modemap.clusters)
    return dataclasses.replace(result, hierarchy=region_hierarchy(clusters, result, threads))
