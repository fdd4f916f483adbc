"""Segment one image: plan, find the modes in each tile, and make labels of their clusters."""

import dataclasses

import numpy as np

from msseg.errors import InputError, OptionError
from msseg.image.calibration import slice_depth
from msseg.image.colour_spaces import in_space
from msseg.image.samples import InputImage
from msseg.labels.maps import look_up
from msseg.labels.segmentation import Segmentation, Trace
from msseg.labels.tiled import TiledSegmentation
from msseg.limits import affordable
from msseg.options.norms import choose_display, working_norm
from msseg.options.plan import Plan
from msseg.options.settings import Settings
from msseg.options.tiling import Requirements, choose_tiling
from msseg.pipeline.notices import hint_of_tiny_bandwidths, notices_of_input
from msseg.pipeline.tiles import Run, climb_tiles
from msseg.runtime.progress import Listener
from msseg.runtime.scheduler import Scheduler, on_threads
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import TileStore
from msseg.segmenters import segmenter_for
from msseg.segmenters.base import Counts, Segmenter


def segment_image(
    image: InputImage,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    *,
    scheduler: Scheduler | None = None,
    confidence: bool = False,
    trace: bool = False,
    given: np.ndarray | None = None,
) -> TiledSegmentation:
    """Segment an image, in one tile or in many.

    An image that was streamed comes with the `scheduler` whose store holds it, and is always
    tiled. With `trace` an image never is, since selection's partitions are not stitched.
    Bandwidths that are `given` for each pixel take the place of selection.
    """
    hints = list(hint_of_tiny_bandwidths(settings, image)) if given is None else []
    if hints and listener.hint:  # now, since it may spare a long wait
        listener.hint(*hints)
    is_streamed = scheduler is not None
    traces: list[Trace] = []
    if trace:
        listener = listener._replace(trace=traces.append)

    def plan_and_climb(
        settings: Settings, step: str, scheduler: Scheduler | None
    ) -> tuple[Run, Scheduler, Counts]:
        # 1. Settle every option and the tiling, for the whole image.
        segmenter = segmenter_for(settings)
        plan = segmenter.plan(image, settings, [segmenter.survey(image, settings, threads)])
        plan = plan._replace(measures_confidence=confidence, given=given)
        requirements = _requirements(segmenter, plan, image)
        if is_streamed or (requirements.needs_tiles and not trace):
            plan = plan._replace(tiling=choose_tiling(requirements))
        scheduler = scheduler or _schedule_in_memory(plan, requirements, threads, listener)

        norm = working_norm(plan.settings, len(image.bands))
        pixels = in_space(image.with_norm(norm), plan.settings.color_space)
        display = choose_display(plan.settings, pixels.image, faithful=True)
        run = Run(plan, segmenter, pixels, display, scheduler.store, step, threads, listener)

        # 2. Find each tile's modes and their clusters. They go into the run's store.
        return run, scheduler, climb_tiles(run, scheduler)

    run, scheduler, counts = plan_and_climb(settings, "climb", scheduler)
    if finer := run.segmenter.finer_settings(run.pixels, run.plan, counts):  # too few clusters
        settings = finer
        traces.clear()
        run, scheduler, counts = plan_and_climb(settings, "climb.finer", scheduler)
    notices = [*hints, *image.notices, *notices_of_input(settings, run.plan, run.pixels)]

    # 3. Make labels of the clusters.
    if run.tiling.is_tiled:
        from msseg.pipeline.stitching import label_tiles  # most runs do without

        result, counts = label_tiles(run, scheduler, counts)
    else:
        result, counts = _label_one_tile(run, counts, *traces)
    if settings.cells:
        from msseg.pipeline.cells import with_cells

        result = with_cells(result, scheduler)
    notices += [*result.notices, *run.segmenter.notices(image, run.plan.settings, counts)]
    return dataclasses.replace(result, notices=tuple(notices))


def with_confidence(result: Segmentation, threads: Threads) -> Segmentation:
    """Return a result with the confidence of its bandwidths. If it has none, segment again."""
    result.plan.settings.check_can_give("confidence")
    if result.plan.given is not None:
        raise OptionError("bandwidths that were given have no confidence: nothing was selected")
    if result.modemap.confidence.shape[1] == len(result.plan.selected()):
        return result
    again = _segment_again(result, "confidence", threads, confidence=True, trace=bool(result.trace))
    if again is None:
        raise InputError("ask for the confidence of a large image before you cut it")
    return dataclasses.replace(result, modemap=again.modemap)


def with_trace(result: Segmentation, threads: Threads) -> Segmentation:
    """Return a result with the trace of its selection. If it has none, segment again."""
    if result.trace or result.plan.given is not None or not result.plan.selected():
        return result
    again = _segment_again(result, "saving partitions", threads, confidence=False, trace=True)
    if again is None:
        raise InputError(
            "to save the partitions of a large image, segment with keep_partitions=True"
        )
    return dataclasses.replace(result, trace=again.trace)


def _segment_again(
    result: Segmentation, purpose: str, threads: Threads, confidence: bool, trace: bool
) -> Segmentation | None:
    """Repeat a result. Return None if the bandwidths differ, since it was tiled otherwise."""
    image, settings = result.need_image(purpose), result.plan.settings
    again = segment_image(
        image, settings, threads, Listener(), confidence=confidence, trace=trace
    ).assembled()
    before, after = (
        look_up(each.modemap.bandwidths, each.modemap.rows) for each in (result, again)
    )
    return again if np.array_equal(before, after, equal_nan=True) else None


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


def _label_one_tile(
    run: Run, counts: Counts, trace: Trace | None = None
) -> tuple[TiledSegmentation, Counts]:
    """Make the labels of an image that has no seams, and so keeps its clusters and hierarchy."""
    modemap, clusters = run.only_tile()
    result = run.segmenter.label(run.segmentation(modemap, clusters), run.threads)
    if trace:
        settings = run.plan.settings
        partitions = {
            key: each.in_range_units(run.pixels, settings) for key, each in trace.partitions.items()
        }
        result = dataclasses.replace(result, trace=trace._replace(partitions=partitions))
    undersized = 0
    if result.region_sums is not None and run.plan.settings.min_size:
        undersized = int(np.count_nonzero(result.region_sums[1:, 0] < run.plan.settings.min_size))
    tiled = TiledSegmentation.of(result)
    return tiled, counts._replace(labels=tiled.whole.labels, undersized=undersized)
