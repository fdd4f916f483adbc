"""What is settled for a whole picture, and the mean shift that follows it in any window."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msseg.meanshift import narrow
from msseg.method.confidence import measure_confidence
from msseg.method.selection import Domain
from msseg.method.solving import Listener, Problem, smallest_bandwidths, solve
from msseg.options.automatic import EACH_PIXEL_ALONE, SEGMENT_POSITION_BANDWIDTH
from msseg.options.plan import Plan, make_plan
from msseg.options.scales import choose_display, working_scale
from msseg.options.settings import Settings
from msseg.picture.display import Display
from msseg.picture.samples import Picture
from msseg.picture.sampling import Sample, pick
from msseg.picture.spaces import Pixels, in_space
from msseg.pipeline.doubts import doubts_of_input
from msseg.pipeline.modemap import ModeMap, map_modes, map_narrow_modes
from msseg.regions.segments.counting import count_segments
from msseg.runtime.threads import Threads

ROUNDING_VARIANCE = 1 / 12  # of whole pixels and levels; keeps a flat cluster's law finite

_ENOUGH = 0.95  # of the segments wanted


class Recipe(NamedTuple):
    plan: Plan
    pixels: Pixels  # on the scale that the bandwidths are in
    display: Display
    notices: tuple[str, ...]

    def within(self, window: tuple) -> "Recipe":
        part = self.pixels.picture.part(window)
        if part.mask is not None and part.mask.all():
            part = dataclasses.replace(part, mask=None)
        return self._replace(pixels=dataclasses.replace(self.pixels, picture=part))

    def narrow_widths(self) -> np.ndarray | None:
        """Return the one set of bandwidths, if it suits the narrow engine of segments."""
        settings, _, domains = self.plan
        usual = (settings.kernel, settings.accuracy) == ("gaussian", "standard")
        if not (settings.mean_size and usual) or any(len(each.scales) > 1 for each in domains):
            return None
        widths = smallest_bandwidths(domains)[: 2 + self.pixels.channels]
        return widths if widths[:2].max() <= narrow.WIDEST else None

    def finer(self, clusters: int, used: int) -> Settings | None:
        """Return finer settings if the usual position bandwidth gave too few segments."""
        settings, widths = self.plan.settings, self.narrow_widths()
        if widths is None or set(widths[:2]) != {SEGMENT_POSITION_BANDWIDTH}:
            return None
        if clusters >= _ENOUGH * count_segments(used, settings.mean_size):
            return None
        return dataclasses.replace(settings, bandwidths=f"{settings.bandwidths} {EACH_PIXEL_ALONE}")


def settle(picture: Picture, settings: Settings) -> Recipe:
    if settings.objects:
        from msseg.pipeline.objects import as_sighted, sight_objects

        settings = as_sighted(settings, [sight_objects(picture, settings)])
    plan = make_plan(settings, picture)
    picture = picture.on(working_scale(plan.settings, picture.samples.shape[2]))
    pixels = in_space(picture, str(plan.settings.color_space))
    display = choose_display(plan.settings, picture, faithful=True)
    return Recipe(plan, pixels, display, tuple(doubts_of_input(settings, plan, pixels)))


def find_modes(
    recipe: Recipe,
    stride: int,
    threads: Threads,
    listener: Listener,
    keep_trial: Callable[[str, int, ModeMap], None] | None = None,
) -> ModeMap:
    """Return the modes in the recipe's own space and scale."""
    plan, pixels = recipe.plan, recipe.pixels
    if plan.settings.objects:
        from msseg.pipeline.objects import map_objects

        modemap = map_objects(plan, pixels.picture, threads)
        listener.report_share(1, 1)
        return modemap
    sample = pick(pixels, stride)
    if (widths := recipe.narrow_widths()) is not None:
        modemap = map_narrow_modes(sample, widths, threads)
        listener.report_share(1, 1)
        return modemap
    problem, settings = _problem(plan, sample), plan.settings
    solution = solve(problem, settings, threads, listener, bool(keep_trial))
    confidence = []
    if settings.measures_confidence:
        confidence = measure_confidence(problem, solution.choice, settings, threads)
    mapped = functools.partial(
        map_modes, solution.choice.bandwidths, confidence, sample, pixels, threads
    )
    for (domain, scale), partition in solution.trials.items():
        assert keep_trial
        keep_trial(domain, scale, mapped(partition))
    return mapped(solution.partition)


def _problem(plan: Plan, sample: Sample) -> Problem:
    """Components take the places of the first bands, whose bandwidths all the bands share."""
    count = 2 + sample.levels.shape[2]
    domains = []
    for features, scales in plan.domains:
        if kept := [place for place, k in enumerate(features) if k < count]:
            domains.append(Domain([features[place] for place in kept], scales[:, kept]))
    floor = np.full(count, ROUNDING_VARIANCE)
    return Problem(sample.points(), plan.features[:count], domains, floor, sample.steps)
