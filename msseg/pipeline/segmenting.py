"""picture → points → bandwidths and modes → regions."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from msseg.errors import InputError
from msseg.limits import available_memory
from msseg.meanshift import narrow
from msseg.method.selection import Domain
from msseg.method.solving import Listener, Problem, Progress, smallest_bandwidths, solve
from msseg.options.automatic import EACH_PIXEL_ALONE
from msseg.options.plan import Plan, is_reduced, make_plan, smallest_position_bandwidth
from msseg.options.scales import (
    choose_display,
    range_scale,
    viewing_scale,
    working_scale,
)
from msseg.options.settings import Settings
from msseg.picture.samples import Picture
from msseg.picture.sampling import Sample, choose_stride, pick
from msseg.picture.spaces import COMPONENTS, in_space
from msseg.pipeline.doubts import doubts_of_input, doubts_of_result
from msseg.pipeline.modemap import ModeMap, in_range_units, map_modes, map_narrow_modes
from msseg.pipeline.segmentation import Segmentation, count_segments, facts_of
from msseg.regions.labels import level_sums, relabel
from msseg.runtime.threads import Threads

ROUNDING_VARIANCE = 1 / 12  # of whole pixels and levels; keeps a flat cluster's law finite

_ENOUGH = 0.95  # of the segments wanted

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
    plan, given = make_plan(settings, picture), picture
    picture = picture.on(working_scale(plan.settings, picture.samples.shape[2]))
    pixels = in_space(picture, str(plan.settings.color_space))
    display = choose_display(plan.settings, picture, faithful=True)
    notices = tuple(doubts_of_input(settings, plan, pixels))
    sample = pick(pixels, _stride(settings, *picture.samples.shape[:2]))

    def clustered(modemap: ModeMap) -> Segmentation:
        modemap = in_range_units(modemap, pixels, range_scale(plan.settings, len(picture.bands)))
        labels = relabel(modemap.rows, modemap.clusters)
        return Segmentation(
            plan, modemap, labels, display, facts_of(picture), picture, notices=notices
        )

    if (widths := _narrow_widths(plan, pixels.channels)) is not None:
        found = clustered(map_narrow_modes(sample, widths, threads))
        listener.report(Progress(1, 1, "", 0))
    else:
        solution = solve(_problem(plan, sample), settings, threads, listener, bool(keep_trial))
        mapped = functools.partial(map_modes, solution.bandwidths, sample, pixels, threads)
        for (domain, scale), partition in solution.trials.items():
            assert keep_trial
            keep_trial(domain, scale, clustered(mapped(partition)))
        found = clustered(mapped(solution.partition))
    if settings.regions is not None:
        found = with_hierarchy(found, threads).cut(settings.regions)
    elif settings.mean_size is not None:
        if _too_few_clusters(found, settings):
            finer = dataclasses.replace(settings, bandwidths=EACH_PIXEL_ALONE)
            return segment_picture(given, finer, threads, Listener())
        found = _in_segments(found, picture, threads)
    elif settings.min_size is not None:
        from msseg.regions.pieces import absorb_small

        labels = absorb_small(found.labels, picture, settings.min_size)
        sums = level_sums(labels, picture.on(display.scale))
        found = dataclasses.replace(found, labels=labels, region_sums=sums)
    return dataclasses.replace(found, notices=(*found.notices, *doubts_of_result(found, picture)))


def _narrow_widths(plan: Plan, channels: int) -> np.ndarray | None:
    """Return the one set of bandwidths, if segments are wanted and it suits the narrow engine."""
    settings = plan.settings
    usual = (settings.kernel, settings.accuracy) == ("gaussian", "standard")
    if not (settings.mean_size and usual) or any(len(each.scales) > 1 for each in plan.domains):
        return None
    widths = smallest_bandwidths(plan.domains)[: 2 + channels]
    return widths if widths[:2].max() <= narrow.WIDEST else None


def _too_few_clusters(found: Segmentation, asked: Settings) -> bool:
    """Tell whether msseg's own bandwidths fell short of the segments wanted, as on plain fields."""
    wanted = count_segments(int(np.count_nonzero(found.labels)), asked.mean_size)
    return asked.bandwidths == "auto" and not asked.domains and found.count < _ENOUGH * wanted


def _in_segments(found: Segmentation, picture: Picture, threads: Threads) -> Segmentation:
    from msseg.regions.pieces import connected_pieces
    from msseg.regions.segments.building import build_segments

    settings, pieces = found.plan.settings, connected_pieces(found.labels)
    seen = picture.on(viewing_scale(settings, picture))
    wanted = count_segments(int(np.count_nonzero(pieces)), settings.mean_size)
    tree = build_segments(
        pieces, seen, found.display.scale, wanted, settings.min_size or 1, threads
    )
    return dataclasses.replace(found, labels=tree.leaves, region_sums=tree.sums, hierarchy=tree)


def _problem(plan: Plan, sample: Sample) -> Problem:
    """Components take the places of the first bands, whose bandwidths all the bands share."""
    count = 2 + sample.levels.shape[2]
    domains = []
    for features, scales in plan.domains:
        if kept := [place for place, k in enumerate(features) if k < count]:
            domains.append(Domain([features[place] for place in kept], scales[:, kept]))
    floor = np.full(count, ROUNDING_VARIANCE)
    return Problem(sample.points(), plan.features[:count], domains, floor, sample.lattice())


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
    seen, least = picture.on(viewing_scale(settings, picture)), settings.min_size or 1
    hierarchy = build_hierarchy(clusters, seen, found.display.scale, bandwidth, least, threads)
    return dataclasses.replace(found, hierarchy=hierarchy)


def check_memory(settings: Settings, height: int, width: int, bands: int) -> None:
    """Refuse a picture that cannot fit, before its pixels are read."""
    per_pixel = _PER_PIXEL + _PER_SAMPLE * bands
    if settings.regions or settings.mean_size or settings.min_size:
        per_pixel += _PER_REGION_PIXEL
    in_use = len(settings.bands or range(bands))
    channels = min(in_use, COMPONENTS) if is_reduced(settings, in_use) else in_use
    per_point = _PER_POINT + _PER_FEATURE * (2 + channels)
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
