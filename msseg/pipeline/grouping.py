"""From clusters to connected labels: regions, segments, or pieces of a minimum size.

Each way is imported when it is used, so that most runs are spared it.
"""

import dataclasses

from msseg.options.plan import position_bandwidths
from msseg.options.scales import viewing_scale
from msseg.picture.samples import Picture
from msseg.pipeline.segmentation import Segmentation
from msseg.regions.labels import level_sums, relabel
from msseg.runtime.threads import Threads


def grouped(found: Segmentation, picture: Picture, threads: Threads) -> Segmentation:
    """Return the clusters grouped as their settings ask."""
    settings = found.plan.settings
    if settings.regions is not None:
        return with_hierarchy(found, threads).cut(settings.regions)
    if settings.mean_size is not None:
        return _in_segments(found, picture, settings.mean_size, threads)
    if settings.min_size is None and not settings.objects:
        return found
    from msseg.regions.pieces import absorb_small

    labels = found.labels
    if settings.min_size and not settings.objects:
        labels = absorb_small(labels, picture, settings.min_size)
    sums = level_sums(labels, picture.on(found.display.scale))
    return dataclasses.replace(found, labels=labels, region_sums=sums)


def with_hierarchy(found: Segmentation, threads: Threads) -> Segmentation:
    """Add the merge hierarchy over the clusters, if it is not there yet."""
    if found.hierarchy is not None:
        return found
    found.plan.settings.check_can_give("hierarchy")
    if found.plan.settings.mean_size:  # of several tiles: its segments are the leaves
        return _in_segments(found, found.need_picture("merging"), 1, threads)
    from msseg.regions.photographs.building import build_hierarchy

    picture, settings = found.need_picture("merging"), found.plan.settings
    bandwidth = position_bandwidths(settings, *found.labels.shape)[0]
    clusters = found.labels
    if found.region_sums is not None and found.modemap.clusters.any():
        clusters = relabel(found.modemap.rows, found.modemap.clusters)
    seen, least = picture.on(viewing_scale(settings, picture)), settings.min_size or 1
    hierarchy = build_hierarchy(clusters, seen, found.display.scale, bandwidth, least, threads)
    return dataclasses.replace(found, hierarchy=hierarchy)


def _in_segments(
    found: Segmentation, picture: Picture, mean_size: float, threads: Threads
) -> Segmentation:
    from msseg.regions.pieces import connected_pieces
    from msseg.regions.segments.building import build_segments

    settings, pieces = found.plan.settings, connected_pieces(found.labels)
    seen = picture.on(viewing_scale(settings, picture))
    tree = build_segments(
        pieces, seen, found.display.scale, mean_size, settings.min_size or 1, threads
    )
    return dataclasses.replace(found, labels=tree.leaves, region_sums=tree.sums, hierarchy=tree)
