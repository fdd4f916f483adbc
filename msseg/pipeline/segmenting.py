"""picture → plan → modes and clusters → labels, in one tile or in many."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from msseg.errors import InputError
from msseg.labels.maps import look_up, relabel
from msseg.limits import affordable
from msseg.options.norms import choose_display, working_norm
from msseg.options.settings import Settings
from msseg.picture.samples import Picture
from msseg.picture.spaces import in_space
from msseg.picture.windows import Window
from msseg.pipeline.grouping import grouping_for
from msseg.pipeline.memory import tile_memory
from msseg.pipeline.modemap import ModeMap, in_range_units
from msseg.pipeline.notices import notices_of_input, tally_of
from msseg.pipeline.run import Run
from msseg.pipeline.segmentation import Segmentation, metadata_of
from msseg.pipeline.tiles.layout import is_tiled, lay_out
from msseg.pipeline.tiles.running import Tiled, climb_tiles, join_tiles
from msseg.runtime.progress import Listener
from msseg.runtime.scheduler import Scheduler, on_threads
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import TileStore

KeepTrial = Callable[[str, int, Segmentation], None]  # gets a domain, a scale and its partition


def segment_picture(
    picture: Picture,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    scheduler: Scheduler | None = None,
    confidence: bool = False,
    keep_trial: KeepTrial | None = None,
) -> Segmentation | Tiled:
    """With a scheduler the picture is cut into tiles, and the result stays in its store."""
    for step in ("climb", "climb.finer"):
        # 1. Settle all that is chosen, for the whole picture.
        run = _start(picture, settings, threads, scheduler, step, confidence)
        notices = (*picture.notices, *notices_of_input(settings, run.plan, run.pixels))
        # 2. Find the modes and their clusters.
        if scheduler:
            tally = climb_tiles(run, scheduler)
        else:
            keep = keep_trial and functools.partial(_keep, keep_trial, run)
            watched = run._replace(listener=listener, keep_trial=keep)
            tally = tally_of(clusters := _clustered(run, run.grouping.find_modes(watched, threads)))
        if (finer := run.grouping.finer(run, tally)) is None:
            break
        settings = finer
    # 3. Make labels of the clusters.
    found: Segmentation | Tiled
    if scheduler:
        found, tally = join_tiles(run, scheduler, tally)
    else:
        tally = tally_of(found := run.grouping.label(clusters, threads))
    notices += (*found.notices, *run.grouping.notices(tally, picture))
    return dataclasses.replace(found, notices=notices)


def segment_in_memory(
    picture: Picture,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    confidence: bool = False,
    keep_trial: KeepTrial | None = None,
) -> Segmentation:
    """Return a result that is whole in memory, even if it was made in tiles."""
    grouping, size = grouping_for(settings), (picture.shape, len(picture.layers.bands))
    scheduler = None
    if keep_trial is None and is_tiled(grouping, *size):
        workers = on_threads(affordable(threads.jobs, tile_memory(grouping, *size)))
        costs = grouping.step_costs(picture.shape)
        scheduler = Scheduler(TileStore(), workers, costs, listener.report_share)
    found = segment_picture(picture, settings, threads, listener, scheduler, confidence, keep_trial)
    if isinstance(found, Segmentation):
        return found
    whole = found.window(Window.of(picture.shape))
    return dataclasses.replace(whole, picture=picture.on(found.run.picture.norm))


def with_confidence(found: Segmentation, threads: Threads) -> Segmentation:
    """Add the confidence of the bandwidths, if it is not there yet. This segments again."""
    found.plan.settings.check_can_give("confidence")
    if found.modemap.confidence.shape[1] == len(found.plan.selected()):
        return found
    picture = found.need_picture("confidence")
    again = segment_in_memory(picture, found.plan.settings, threads, Listener(), True).modemap
    ours, theirs = (look_up(each.bandwidths, each.rows) for each in (found.modemap, again))
    if not np.array_equal(ours, theirs, equal_nan=True):  # a cut has changed how it is tiled
        raise InputError("ask for the confidence of a large picture before you cut it")
    return dataclasses.replace(found, modemap=again)


def with_hierarchy(found: Segmentation, threads: Threads) -> Segmentation:
    """Add the merge hierarchy over the clusters, if it is not there yet."""
    found.plan.settings.check_can_give("hierarchy")
    return found if found.hierarchy else found.grouping.with_hierarchy(found, threads)


def _start(
    picture: Picture,
    settings: Settings,
    threads: Threads,
    scheduler: Scheduler | None,
    step: str,
    confidence: bool,
) -> Run:
    grouping = grouping_for(settings)
    plan = grouping.informed_by([grouping.observe(picture, threads)]).plan(picture)
    grouping, settings = grouping.following(plan, not scheduler), plan.settings
    picture = picture.on(working_norm(settings, len(picture.bands)))
    pixels = in_space(picture, str(settings.color_space))
    display = choose_display(settings, picture, faithful=True)
    layout = lay_out(grouping, picture.shape, len(picture.layers.bands), bool(scheduler))
    store = scheduler.store if scheduler else TileStore()
    if scheduler:
        grouping.measure(picture)
    return Run(plan, grouping, pixels, display, layout, store, step, confidence)


def _clustered(run: Run, modemap: ModeMap) -> Segmentation:
    modemap = in_range_units(modemap, run.pixels, run.plan.settings)
    labels, picture = relabel(modemap.rows, modemap.clusters), run.picture
    return Segmentation(run.plan, modemap, labels, run.display, metadata_of(picture), picture)


def _keep(keep_trial: KeepTrial, run: Run, domain: str, scale: int, trial: ModeMap) -> None:
    keep_trial(domain, scale, _clustered(run, trial))
