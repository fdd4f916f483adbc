"""image → plan → modes and clusters → labels, in one tile or in many."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from msseg.errors import InputError
from msseg.image.colour_spaces import in_space
from msseg.image.samples import InputImage
from msseg.image.windows import Window
from msseg.labels.maps import look_up, relabel
from msseg.labels.segmentation import ModeMap, Segmentation, in_range_units, metadata_of
from msseg.limits import affordable
from msseg.options.norms import choose_display, working_norm
from msseg.options.settings import Settings
from msseg.options.tiling import is_tiled, lay_out, tile_memory
from msseg.pipeline.notices import notices_of_input, tally_of
from msseg.pipeline.run import Run
from msseg.pipeline.tiles import Tiled, climb_tiles, join_tiles
from msseg.runtime.progress import Listener
from msseg.runtime.scheduler import Scheduler, on_threads
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import TileStore
from msseg.segmenters.base import grouping_for

KeepTrial = Callable[[str, int, Segmentation], None]  # gets a domain, a scale and its partition


def would_be_tiled(settings: Settings, shape: tuple[int, ...], bands: int) -> bool:
    """Tell whether an image of this size would be segmented in tiles."""
    return is_tiled(grouping_for(settings), shape, bands)


def segment_image(
    image: InputImage,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    scheduler: Scheduler | None = None,
    confidence: bool = False,
    keep_trial: KeepTrial | None = None,
) -> Segmentation | Tiled:
    """With a scheduler the image is cut into tiles, and the result stays in its store."""
    for step in ("climb", "climb.finer"):
        # 1. Settle all that is chosen, for the whole image.
        run = _start(image, settings, threads, scheduler, step, confidence)
        notices = (*image.notices, *notices_of_input(settings, run.plan, run.pixels))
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
    notices += (*found.notices, *run.grouping.notices(tally, image))
    return dataclasses.replace(found, notices=notices)


def segment_in_memory(
    image: InputImage,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    confidence: bool = False,
    keep_trial: KeepTrial | None = None,
) -> Segmentation:
    """Return a result that is whole in memory, even if it was made in tiles."""
    grouping, size = grouping_for(settings), (image.shape, len(image.layers.bands))
    scheduler = None
    if keep_trial is None and is_tiled(grouping, *size):
        workers = on_threads(affordable(threads.jobs, tile_memory(grouping, *size)))
        costs = grouping.step_costs(image.shape)
        scheduler = Scheduler(TileStore(), workers, costs, listener.report_share)
    found = segment_image(image, settings, threads, listener, scheduler, confidence, keep_trial)
    if isinstance(found, Segmentation):
        return found
    whole = found.window(Window.of(image.shape))
    return dataclasses.replace(whole, image=image.on(found.run.image.norm))


def with_confidence(found: Segmentation, threads: Threads) -> Segmentation:
    """Add the confidence of the bandwidths, if it is not there yet. This segments again."""
    found.plan.settings.check_can_give("confidence")
    if found.modemap.confidence.shape[1] == len(found.plan.selected()):
        return found
    image = found.need_image("confidence")
    again = segment_in_memory(image, found.plan.settings, threads, Listener(), True).modemap
    ours, theirs = (look_up(each.bandwidths, each.rows) for each in (found.modemap, again))
    if not np.array_equal(ours, theirs, equal_nan=True):  # a cut has changed how it is tiled
        raise InputError("ask for the confidence of a large image before you cut it")
    return dataclasses.replace(found, modemap=again)


def with_hierarchy(found: Segmentation, threads: Threads) -> Segmentation:
    """Add the merge hierarchy over the clusters, if it is not there yet."""
    found.plan.settings.check_can_give("hierarchy")
    return (
        found
        if found.hierarchy
        else grouping_for(found.plan.settings).with_hierarchy(found, threads)
    )


def _start(
    image: InputImage,
    settings: Settings,
    threads: Threads,
    scheduler: Scheduler | None,
    step: str,
    confidence: bool,
) -> Run:
    grouping = grouping_for(settings)
    plan = grouping.informed_by([grouping.observe(image, threads)]).plan(image)
    grouping, settings = grouping.following(plan, not scheduler), plan.settings
    image = image.on(working_norm(settings, len(image.bands)))
    pixels = in_space(image, str(settings.color_space))
    display = choose_display(settings, image, faithful=True)
    layout = lay_out(grouping, image.shape, len(image.layers.bands), bool(scheduler))
    store = scheduler.store if scheduler else TileStore()
    if scheduler:
        grouping.measure(image)
    return Run(plan, grouping, pixels, display, layout, store, step, confidence)


def _clustered(run: Run, modemap: ModeMap) -> Segmentation:
    modemap = in_range_units(modemap, run.pixels, run.plan.settings)
    labels, image = relabel(modemap.rows, modemap.clusters), run.image
    return Segmentation(run.plan, modemap, labels, run.display, metadata_of(image), image)


def _keep(keep_trial: KeepTrial, run: Run, domain: str, scale: int, trial: ModeMap) -> None:
    keep_trial(domain, scale, _clustered(run, trial))
