"""picture → points → bandwidths and modes → regions."""

import dataclasses
from collections.abc import Callable

import numpy as np

from msseg.errors import InputError
from msseg.limits import available_memory
from msseg.method.solving import Listener, Problem, solve
from msseg.options.plan import make_plan, smallest_position_bandwidth
from msseg.options.settings import Settings
from msseg.picture.samples import Picture
from msseg.picture.sampling import Pixels, choose_stride, pick
from msseg.pipeline.modemap import ModeMap, map_modes
from msseg.pipeline.segmentation import Segmentation
from msseg.regions.labels import level_sums, relabel
from msseg.runtime.threads import Threads

ROUNDING_VARIANCE = 1 / 12  # of whole pixels and levels; keeps a flat cluster's law finite

# Peak bytes, as measured: for each pixel and each of its samples, and for each point and feature.
_PER_PIXEL, _PER_SAMPLE, _PER_REGION_PIXEL = 20, 3, 24
_PER_POINT, _PER_FEATURE, _PER_REGION_POINT = 100, 24, 100


def segment_picture(
    picture: Picture,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    keep_trial: Callable[[str, int, Segmentation], None] | None = None,
) -> Segmentation:
    """Segment; `keep_trial` gets each of the selection's partitions, with its domain and scale."""
    plan = make_plan(settings, picture)
    pixels = Pixels(picture, str(plan.settings.color_space))
    sample = pick(pixels, _stride(settings, *picture.samples.shape[:2]))
    floor = np.full(len(plan.features), ROUNDING_VARIANCE)
    problem = Problem(sample.points(), plan.features, plan.domains, floor, sample.lattice())
    solution = solve(problem, settings, threads, listener, keep_trials=keep_trial is not None)

    def clustered(modemap: ModeMap) -> Segmentation:
        labels = relabel(modemap.rows, modemap.clusters)
        return Segmentation(plan, modemap, labels, picture, picture.georeference)

    if keep_trial:
        for (domain, scale), partition in solution.trials.items():
            modemap = map_modes(partition, solution.bandwidths, sample, pixels, threads)
            keep_trial(domain, scale, clustered(modemap))
    found = clustered(map_modes(solution.partition, solution.bandwidths, sample, pixels, threads))
    if settings.regions is not None:
        found = with_hierarchy(found, threads).cut(settings.regions)
    elif settings.min_size is not None:
        from msseg.regions.pieces import absorb_small

        labels = absorb_small(found.labels, picture, settings.min_size)
        found = dataclasses.replace(found, labels=labels, region_sums=level_sums(labels, picture))
    if found.region_sums is not None and found.region_sums[1:, 0].min() < (settings.min_size or 0):
        notice = f"keeps a region under {settings.min_size} pixels, which touches no other"
        found = dataclasses.replace(found, notices=(*found.notices, notice))
    return found


def with_hierarchy(found: Segmentation, threads: Threads) -> Segmentation:
    """Add the merge hierarchy over the clusters, if it is not there yet."""
    if found.hierarchy is not None:
        return found
    from msseg.regions.photographs.building import (
        build_hierarchy,
    )  # most runs are spared this import

    picture, settings = found.need_picture("merging"), found.plan.settings
    bandwidth = smallest_position_bandwidth(settings, *found.labels.shape)
    clusters = found.labels
    if found.region_sums is not None:
        clusters = relabel(found.modemap.rows, found.modemap.clusters)
    hierarchy = build_hierarchy(clusters, picture, bandwidth, settings.min_size or 1, threads)
    return dataclasses.replace(found, hierarchy=hierarchy)


def check_memory(settings: Settings, height: int, width: int, bands: int) -> None:
    """Refuse a picture that cannot fit, before its pixels are read."""
    per_pixel = _PER_PIXEL + _PER_SAMPLE * bands
    if settings.regions is not None or settings.min_size is not None:
        per_pixel += _PER_REGION_PIXEL
    per_point = _PER_POINT + _PER_FEATURE * (2 + bands)
    if settings.regions is not None:
        per_point += _PER_REGION_POINT
    needed = height * width * (per_pixel + per_point / _stride(settings, height, width) ** 2)
    available = available_memory()
    if available is not None and needed > available:
        raise InputError(
            f"{width} x {height} pixels need about {needed / 2**30:.1f} GiB of memory and"
            f" {available / 2**30:.1f} GiB is free; scale it down, cut it into tiles, or use"
            " larger bandwidths in x and y"
        )


def _stride(settings: Settings, height: int, width: int) -> int:
    bandwidth = smallest_position_bandwidth(settings, height, width)
    return choose_stride(height * width, bandwidth, settings.accuracy)
