"""Segment one image: plan, find the modes in each tile, and make labels of their clusters."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from msseg.errors import InputError
from msseg.image.calibration import slice_depth
from msseg.image.colour_spaces import in_space
from msseg.image.samples import InputImage
from msseg.labels.maps import look_up, relabel
from msseg.labels.segmentation import ModeMap, Segmentation
from msseg.labels.tiled import TiledSegmentation
from msseg.limits import affordable
from msseg.options.norms import choose_display, working_norm
from msseg.options.plan import Plan
from msseg.options.settings import Settings
from msseg.options.tiling import Requirements, choose_tiling
from msseg.pipeline.notices import notices_of_input
from msseg.pipeline.tiles import Run, climb_tiles
from msseg.runtime.progress import Listener
from msseg.runtime.scheduler import Scheduler, on_threads
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import TileStore
from msseg.segmenters import segmenter_for
from msseg.segmenters.base import Counts, Segmenter

# Gets each partition that selection compared, after its domain's name and its scale.
KeepPartition = Callable[[str, int, Segmentation], None]


def segment_image(
    image: InputImage,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    *,
    scheduler: Scheduler | None = None,
    confidence: bool = False,
    keep_partition: KeepPartition | None = None,
) -> TiledSegmentation:
    """Segment an image, in one tile or in many.

    An image that was streamed comes with the `scheduler` whose store holds it, and is always
    tiled. With `keep_partition` an image never is, since selection's partitions are not stitched.
    """
    is_streamed = scheduler is not None

    def plan_and_climb(
        settings: Settings, step: str, scheduler: Scheduler | None
    ) -> tuple[Run, Scheduler, Counts]:
        # 1. Settle every option and the tiling, for the whole image.
        segmenter = segmenter_for(settings)
        plan = segmenter.plan(image, settings, [segmenter.survey(image, settings, threads)])
        plan = plan._replace(measures_confidence=confidence)
        requirements = _requirements(segmenter, plan, image)
        if is_streamed or (requirements.needs_tiles and not keep_partition):
            plan = plan._replace(tiling=choose_tiling(requirements))
        scheduler = scheduler or _schedule_in_memory(plan, requirements, threads, listener)

        norm = working_norm(plan.settings, len(image.bands))
        pixels = in_space(image.with_norm(norm), plan.settings.color_space)
        display = choose_display(plan.settings, pixels.image, faithful=True)
        run = Run(plan, segmenter, pixels, display, scheduler.store, step, threads, listener)
        if keep_partition:
            keep = functools.partial(_keep_partition, keep_partition, run)
            run = run._replace(listener=listener._replace(partition=keep))

        # 2. Find each tile's modes and their clusters. They go into the run's store.
        return run, scheduler, climb_tiles(run, scheduler)

    run, scheduler, counts = plan_and_climb(settings, "climb", scheduler)
    if finer := run.segmenter.finer_settings(run.pixels, run.plan, counts):  # too few clusters
        settings = finer
        run, scheduler, counts = plan_and_climb(settings, "climb.finer", scheduler)
    notices = [*image.notices, *notices_of_input(settings, run.plan, run.pixels)]

    # 3. Make labels of the clusters.
    if run.tiling.is_tiled:
        from msseg.pipeline.stitching import label_tiles  # most runs do without

        result, counts = label_tiles(run, scheduler, counts)
    else:
        result, counts = _label_one_tile(run, counts)
    notices += [*result.notices, *run.segmenter.notices(image, run.plan.settings, counts)]
    return dataclasses.replace(result, notices=tuple(notices))


def with_confidence(result: Segmentation, threads: Threads) -> Segmentation:
    """Return a result with the confidence of its bandwidths. If it has none, segment again."""
    settings = result.plan.settings
    settings.check_can_give("confidence")
    if result.modemap.confidence.shape[1] == len(result.plan.selected()):
        return result
    image = result.need_image("confidence")
    again = segment_image(image, settings, threads, Listener(), confidence=True).assembled().modemap
    before, after = (look_up(each.bandwidths, each.rows) for each in (result.modemap, again))
    if not np.array_equal(before, after, equal_nan=True):  # a cut has changed how it is tiled
        raise InputError("ask for the confidence of a large image before you cut it")
    return dataclasses.replace(result, modemap=again)


def _requirements(segmenter: Segmenter, plan: Plan, image: InputImage) -> Requirements:
    bands, depth = len(image.layers.bands), slice_depth(image.pixel_size)
    return segmenter.requirements(plan.settings, image.shape, bands, depth)


def _schedule_in_memory(
    plan: Plan, requirements: Requirements, threads: Threads, listener: Listener
) -> Scheduler:
    """Return a scheduler that gives each tile a thread. A lone tile shares out its own work."""
    if not plan.tiling.is_tiled:
        return Scheduler(TileStore())
    workers = on_threads(affordable(threads.cores, requirements.tile_memory()))
    return Scheduler(TileStore(), workers, requirements.step_costs, listener.report_share)


def _label_one_tile(run: Run, counts: Counts) -> tuple[TiledSegmentation, Counts]:
    """Make the labels of an image that has no seams, and so keeps its clusters and hierarchy."""
    modemap, clusters = run.only_tile()
    result = run.segmenter.label(run.segmentation(modemap, clusters), run.threads)
    undersized = 0
    if result.region_sums is not None and run.plan.settings.min_size:
        undersized = int(np.count_nonzero(result.region_sums[1:, 0] < run.plan.settings.min_size))
    tiled = TiledSegmentation.of(result)
    return tiled, counts._replace(labels=tiled.whole.labels, undersized=undersized)


def _keep_partition(
    keep: KeepPartition, run: Run, domain: str, scale: int, modemap: ModeMap
) -> None:
    modemap = modemap.in_range_units(run.pixels, run.plan.settings)
    keep(domain, scale, run.segmentation(modemap, relabel(modemap.rows, modemap.clusters)))
