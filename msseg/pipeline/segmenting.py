"""picture → points → bandwidths and modes → regions."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from msseg.meanshift import narrow
from msseg.method.selection import Domain
from msseg.method.solving import Listener, Problem, Progress, smallest_bandwidths, solve
from msseg.options.automatic import EACH_PIXEL_ALONE, SEGMENT_POSITION_BANDWIDTH
from msseg.options.plan import Plan, make_plan
from msseg.options.scales import (
    choose_display,
    range_scale,
    working_scale,
)
from msseg.options.settings import Settings
from msseg.picture.samples import Picture
from msseg.picture.sampling import Sample, pick
from msseg.picture.spaces import in_space
from msseg.pipeline.doubts import doubts_of_input, doubts_of_result
from msseg.pipeline.grouping import grouped
from msseg.pipeline.memory import stride_for
from msseg.pipeline.modemap import ModeMap, in_range_units, map_modes, map_narrow_modes
from msseg.pipeline.segmentation import Segmentation, facts_of
from msseg.regions.labels import relabel
from msseg.regions.segments.counting import count_segments
from msseg.runtime.threads import Threads

ROUNDING_VARIANCE = 1 / 12  # of whole pixels and levels; keeps a flat cluster's law finite

_ENOUGH = 0.95  # of the segments wanted


def segment_picture(
    picture: Picture,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    keep_trial: Callable[[str, int, Segmentation], None] | None = None,
) -> Segmentation:
    """Segment; `keep_trial` gets each of the selection's partitions, with its domain and scale."""
    plan = make_plan(settings, picture)
    picture = picture.on(working_scale(plan.settings, picture.samples.shape[2]))
    pixels = in_space(picture, str(plan.settings.color_space))
    display = choose_display(plan.settings, picture, faithful=True)
    notices = tuple(doubts_of_input(settings, plan, pixels))
    sample = pick(pixels, stride_for(settings, *picture.samples.shape[:2]))

    def clustered(modemap: ModeMap) -> Segmentation:
        modemap = in_range_units(modemap, pixels, range_scale(plan.settings, len(picture.bands)))
        labels = relabel(modemap.rows, modemap.clusters)
        return Segmentation(
            plan, modemap, labels, display, facts_of(picture), picture, notices=notices
        )

    if (widths := _narrow_widths(plan, pixels.channels)) is not None:
        found = clustered(map_narrow_modes(sample, widths, threads))
        if _too_few_clusters(found, widths):
            finer = f"{plan.settings.bandwidths} {EACH_PIXEL_ALONE}"
            again = dataclasses.replace(plan.settings, bandwidths=finer)
            return segment_picture(picture, again, threads, listener)
        listener.report(Progress(1, 1, "", 0))
    else:
        solution = solve(_problem(plan, sample), settings, threads, listener, bool(keep_trial))
        mapped = functools.partial(map_modes, solution.bandwidths, sample, pixels, threads)
        for (domain, scale), partition in solution.trials.items():
            assert keep_trial
            keep_trial(domain, scale, clustered(mapped(partition)))
        found = clustered(mapped(solution.partition))
    found = grouped(found, picture, threads)
    return dataclasses.replace(found, notices=(*found.notices, *doubts_of_result(found, picture)))


def _narrow_widths(plan: Plan, channels: int) -> np.ndarray | None:
    """Return the one set of bandwidths, if segments are wanted and it suits the narrow engine."""
    settings = plan.settings
    usual = (settings.kernel, settings.accuracy) == ("gaussian", "standard")
    if not (settings.mean_size and usual) or any(len(each.scales) > 1 for each in plan.domains):
        return None
    widths = smallest_bandwidths(plan.domains)[: 2 + channels]
    return widths if widths[:2].max() <= narrow.WIDEST else None


def _too_few_clusters(found: Segmentation, widths: np.ndarray) -> bool:
    """Tell whether msseg's own bandwidths fell short of the segments wanted, as on plain fields."""
    wanted = count_segments(int(np.count_nonzero(found.labels)), found.plan.settings.mean_size)
    return set(widths[:2]) == {SEGMENT_POSITION_BANDWIDTH} and found.count < _ENOUGH * wanted


def _problem(plan: Plan, sample: Sample) -> Problem:
    """Components take the places of the first bands, whose bandwidths all the bands share."""
    count = 2 + sample.levels.shape[2]
    domains = []
    for features, scales in plan.domains:
        if kept := [place for place, k in enumerate(features) if k < count]:
            domains.append(Domain([features[place] for place in kept], scales[:, kept]))
    floor = np.full(count, ROUNDING_VARIANCE)
    return Problem(sample.points(), plan.features[:count], domains, floor, sample.lattice())
