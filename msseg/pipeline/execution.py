"""Read, segment and save: in memory, or through a tile store on disk if the image is large."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.image.calibration import METRES
from msseg.image.ground import pixel_sides
from msseg.image.samples import InputImage, image_from_layers
from msseg.image.smoothing import coarseness, smoothed
from msseg.image.windows import Shape, Window
from msseg.labels.segmentation import Segmentation
from msseg.limits import affordable, check_limits
from msseg.options.plan import has_automatic_colours
from msseg.options.settings import Settings
from msseg.options.sizes import size_in_pixels
from msseg.options.tiling import check_decoding_memory, check_memory, is_tiled, tile_memory
from msseg.pipeline.job import Job, Outcome
from msseg.pipeline.runner import segment_image, segment_in_memory, with_hierarchy
from msseg.pipeline.tiles import Tiled
from msseg.readers.failures import explained
from msseg.readers.source import Source
from msseg.readers.stacks import Stack, source_for
from msseg.results.commit import (
    check_free,
    clear_scratch,
    extras_to_write,
    finished_record,
    make_room,
    scratch_folder,
    suffixes_for,
)
from msseg.results.folder import check_writable
from msseg.results.record import Record, describe_request, request_key, same_input
from msseg.results.saving import save_result
from msseg.runtime.progress import Listener
from msseg.runtime.scheduler import Scheduler, TaskRunner, on_threads
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import DiskTileStore
from msseg.segmenters.base import grouping_for

# Bytes a pixel on disk, for the tiles and the five files, and for further ones. As measured at a
# mean size of 200 and on clusters of 15 pixels, with some to spare.
_DISK_WITHOUT_MODES, _DISK_WITH_MODES, _DISK_PER_FEATURE = 22, 14, 6
_DISK_FOR_EXTRAS = {"table": 3, "polygons": 14, "geopackage": 12, "boundaries": 1, "confidence": 8}
# About how long these steps take, in the unit of `Grouping.step_costs`.
_COSTS = {"read": 0.5, "encode": 1.5, "finish": 0.5}
_COSTS_OF_EXTRAS = {"table": 1, "polygons": 4, "geopackage": 3}


def run_job(
    job: Job, cores: int | None, listener: Listener, run_tasks: TaskRunner | None = None
) -> Outcome:
    """Read, segment and save one image. The caller has tried `reuse_finished` first.

    The tiles of a large image go to `run_tasks`, or else to threads.
    """
    started = time.perf_counter()
    request = describe_request(job.input, job.mask, job.settings)
    old = check_free(job.place, request, suffixes_for(job.settings, job.extras), job.replace)
    check_writable(job.place.folder)
    if old and job.replace == "results" and not same_input(old, request):
        other = old["source"].get("path") or "an array"
        listener.warn(f"{job.place.record_path}: is of {other}, and is replaced; give a name")
    job = job._replace(extras=extras_to_write(job.extras, request, old))
    memory = memory_of_tiles(job)
    with Threads(cores) as threads:
        if memory:
            run_tasks = run_tasks or on_threads(affordable(threads.jobs, memory))
        record = segment_and_save(job, request, threads, listener, run_tasks if memory else None)
    was, now = (each["settings"].get("frame") or 0 for each in (old or record, record))
    if old and was != now and job.replace != "results" and same_input(old, request):
        listener.warn(
            f"the result of frame {now} replaces that of frame {was}; --frame all keeps one of each"
        )
    clear_scratch(job.place)
    return Outcome(job, time.perf_counter() - started, record)


def memory_of_tiles(job: Job) -> int:
    """Return what each tile takes if the image is to be streamed, and else 0."""
    grouping, source = grouping_for(job.settings), _source(job)
    shape, bands, *_ = source.header()
    if "hierarchy" in job.extras or not is_tiled(grouping, shape, bands):
        return 0
    is_streamed = source.has_windows()
    with explained(source.files[0]):  # before a folder is made for its tiles
        check_limits(shape, bands, is_streamed)
    return tile_memory(grouping, shape, bands)


def segment_and_save(
    job: Job, request: Record, threads: Threads, listener: Listener, run_tasks: TaskRunner | None
) -> Record:
    """With `run_tasks`, the image is streamed."""
    started, confidence = time.perf_counter(), "confidence" in job.extras
    with _scheduled(job, request, run_tasks, listener) as scheduler:
        # Another process may have done it while this one waited for the folder.
        waited = scheduler and job.replace != "anything"
        suffixes = suffixes_for(job.settings, job.extras)
        if waited and (record := finished_record(job.place, request, suffixes)):
            return record
        image, settings = _read(job, scheduler)
        if describe_request(job.input, job.mask, job.settings) != request:
            raise InputError("changed while it was being read; run the command again")
        if "hierarchy" in job.extras:  # which needs the tiles of even a large image together
            whole = segment_in_memory(image, settings, threads, listener, confidence)
            found: Segmentation | Tiled = with_hierarchy(whole, threads)
        else:
            found = segment_image(image, settings, threads, listener, scheduler, confidence)
        found = dataclasses.replace(
            found, provenance=request, seconds=time.perf_counter() - started
        )
        return save_result(found, job.place, job.extras, threads, job.replace, scheduler)


@contextlib.contextmanager
def read_only(job: Job) -> Iterator[tuple[InputImage, Settings]]:
    """Yield a job's image, without touching the tiles that may be there to resume from."""
    aside = job._replace(place=job.place._replace(name=f"{job.place.name}/statistics"), extras=[])
    run_tasks = on_threads(1) if memory_of_tiles(aside) else None
    request = describe_request(job.input, job.mask, job.settings) if run_tasks else {}
    with _scheduled(aside, request, run_tasks, Listener()) as scheduler:
        yield _read(aside, scheduler)


def _source(job: Job) -> Source | Stack:
    return source_for(job.input, job.mask, job.settings)


@contextlib.contextmanager
def _scheduled(
    job: Job, request: Record, run_tasks: TaskRunner | None, listener: Listener
) -> Iterator[Scheduler | None]:
    if run_tasks is None:
        yield None
        return
    costs = _COSTS | grouping_for(job.settings).step_costs(_source(job).header().shape)
    costs["list"] = sum(_COSTS_OF_EXTRAS.get(extra, 0) for extra in job.extras)
    with scratch_folder(job.place, request_key(request, "confidence" in job.extras)) as folder:
        report = listener.tiles or listener.report_share
        yield (scheduler := Scheduler(DiskTileStore(folder), run_tasks, costs, report))
        scheduler.finish()


def _read(job: Job, scheduler: Scheduler | None) -> tuple[InputImage, Settings]:
    def check_disk(shape: Shape, bands: int, raw: int) -> None:
        assert scheduler and isinstance(scheduler.store, DiskTileStore)
        features = grouping_for(job.settings).mode_features(bands)
        each = _DISK_WITH_MODES + _DISK_PER_FEATURE * features if features else _DISK_WITHOUT_MODES
        each += raw + sum(_DISK_FOR_EXTRAS[extra] for extra in job.extras)
        make_room(scheduler.store.folder, math.prod(shape) * each)

    return read_source(_source(job), job.settings, scheduler, check_disk)


# Read a source, if there is room for it, and settle what depends on it: bands and sizes.


def read_source(
    source: Source | Stack,
    settings: Settings,
    scheduler: Scheduler | None = None,
    check_disk: Callable[[Shape, int, int], None] = lambda *_: None,
) -> tuple[InputImage, Settings]:
    """With a scheduler, the image is streamed into its store."""
    shape, bands, *_ = source.header()
    by_window = scheduler and source.has_windows()
    with explained(source.files[0]):
        if not scheduler:
            check_memory(grouping_for(settings), shape, bands)
        elif not by_window:
            check_decoding_memory(shape, bands)
    if not by_window:
        image, settings = _with_bands_settled(source.read(), settings)
    if scheduler:
        from msseg.readers.streaming import store_image, stream_image, stream_stack

        check = functools.partial(check_disk, shape, bands)
        if isinstance(source, Stack):
            image = stream_stack(source, scheduler, check)
        elif by_window:
            image = stream_image(source, scheduler, check)
        else:
            image = store_image(image, scheduler.store, check)
    if by_window:
        image, settings = _with_bands_settled(image, settings)
    settings = _with_sizes_in_pixels(image, settings)
    if settings.accuracy != "exact" and max(factors := coarseness(image)) > 1:
        if scheduler:
            check((bands + len(factors)) * image.samples.dtype.itemsize)
        image = _smoothed(image, factors, scheduler)
    return image, settings


def _with_sizes_in_pixels(image: InputImage, settings: Settings) -> Settings:
    if not (sizes := settings.sizes_in_units()):
        return settings
    sides = pixel_sides(size := image.pixel_size, image.georeference, image.shape)
    if settings.along == "z":
        sides.append(size.z * METRES.get(size.unit, np.nan) if size and size.z else np.nan)
    pixels: dict[str, Any] = {name: size_in_pixels(name, own, sides) for name, own in sizes.items()}
    return settings.replace(**pixels)


def _smoothed(image: InputImage, factors: list[int], scheduler: Scheduler | None) -> InputImage:
    from msseg.readers.streaming import store_samples

    make = functools.partial(smoothed, image, factors)
    samples = store_samples(image, make, scheduler) if scheduler else make(Window.of(image.shape))
    numbers = [image.layers.numbers[k] for k in image.chosen]
    coarse = ",".join(str(number) for number, k in zip(numbers, factors, strict=True) if k > 1)
    notice = (
        f"its coarser bands ({coarse}) are smoothed for segmenting, so that no border follows"
        " their grid; a table measures them as they are"
    )
    return dataclasses.replace(image.with_samples(samples), notices=(*image.notices, notice))


def _with_bands_settled(image: InputImage, settings: Settings) -> tuple[InputImage, Settings]:
    """Return the image, and the settings with any choice of bands given by number."""
    if _has_idle_alpha(image, settings):
        kept = image_from_layers(image.layers, image.chosen[:-1], image.mask)
        image = dataclasses.replace(kept, pixel_size=image.pixel_size, notices=image.notices)
    elif settings.bands is None:
        return image, settings
    numbers = [image.layers.numbers[k] for k in image.chosen]
    return image, settings.replace(bands=numbers)


def _has_idle_alpha(image: InputImage, settings: Settings) -> bool:
    """An array's opaque band only matters, and is only dropped, where msseg makes choices."""
    if settings.bands is not None or image.bands[-1].role != "opaque":
        return False
    count = len(image.bands)
    by_band = any(np.ndim(ranges) == 2 for ranges in (settings.range, settings.stretch))
    chooses = grouping_for(settings).makes_choices or has_automatic_colours(settings)
    return chooses and not by_band and f"c{count}" not in settings.named_features()
