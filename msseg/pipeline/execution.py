"""Carry out a job: read its image, segment it, and save the result.

A small image is held in memory. A large one is *streamed*: its pixels, and what each step makes of
each tile, wait in a folder beside the result, from which an interrupted run resumes.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator

from msseg.errors import InputError
from msseg.image.samples import InputImage
from msseg.labels.tiled import TiledSegmentation
from msseg.limits import affordable, check_limits
from msseg.options.settings import Settings
from msseg.options.tiling import Requirements
from msseg.pipeline.job import Job, Outcome
from msseg.pipeline.reading import read_streamed, read_whole
from msseg.pipeline.runner import segment_image
from msseg.readers.failures import as_input_error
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
from msseg.results.record import Record, Request, describe_request, request_key
from msseg.results.saving import save_result
from msseg.runtime.progress import Listener
from msseg.runtime.scheduler import Scheduler, TaskRunner, on_threads
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import DiskTileStore
from msseg.segmenters import estimate_requirements, with_hierarchy

# Bytes on disk for each pixel of a streamed image, besides its samples. They were measured at a
# mean size of 200 and on clusters of 15 pixels, and have some to spare.
_DISK_WITHOUT_MODES = 22
_DISK_WITH_MODES = 14
_DISK_PER_MODE_FEATURE = 6
_DISK_FOR_EXTRAS = {"table": 3, "polygons": 14, "geopackage": 12, "boundaries": 1, "confidence": 8}

# About how long the steps around segmenting take, in the unit of `Requirements.step_costs`.
_STEP_COSTS = {"read": 0.5, "encode": 1.5, "finish": 0.5}
_LISTING_COSTS = {"table": 1, "polygons": 4, "geopackage": 3}


def run_job(
    job: Job, cores: int | None, listener: Listener, run_tasks: TaskRunner | None = None
) -> Outcome:
    """Read, segment and save one image. The caller has tried `reuse_finished` first.

    The tiles of a streamed image go to `run_tasks`, or else to threads.
    """
    started = time.perf_counter()
    request = describe_request(job.input, job.mask, job.settings)
    # Only the files that are certain are checked now. The others are when they are saved.
    suffixes = suffixes_for(job.settings, job.extras, is_tiled=True)
    old = check_free(job.place, request, suffixes, job.force)
    check_writable(job.place.folder)
    job = job._replace(extras=extras_to_write(job.extras, request, old))

    with (
        Threads(cores) as threads,
        _streaming(job, request, threads, listener, run_tasks) as scheduler,
    ):
        record = None
        if scheduler and not job.force:
            # Another process may have done the job while this one waited for the folder.
            record = finished_record(job.place, request, job.extras)
        record = record or segment_and_save(job, request, threads, listener, scheduler)

    clear_scratch(job.place)
    return Outcome(job, time.perf_counter() - started, record)


def segment_and_save(
    job: Job, request: Request, threads: Threads, listener: Listener, scheduler: Scheduler | None
) -> Record:
    """Take a job's image from its file to its saved result. A streamed one has a `scheduler`."""
    started = time.perf_counter()
    image, settings = _read(job, scheduler)
    if describe_request(job.input, job.mask, job.settings) != request:
        raise InputError("changed while it was being read; run the command again")
    if scheduler is None:  # the overview needs them, and a core is idle while the engine sets up
        threads.start(lambda: image.statistics().spreads)
    confidence, trace = "confidence" in job.extras, "partitions" in job.extras
    result = segment_image(
        image, settings, threads, listener, scheduler=scheduler, confidence=confidence, trace=trace
    )
    if "hierarchy" in job.extras:
        result = TiledSegmentation.of(with_hierarchy(result.assembled(), threads))
    result = dataclasses.replace(result, provenance=request, seconds=time.perf_counter() - started)
    return save_result(result, job.place, job.extras, threads, job.force, scheduler)


def requirements_if_streamed(job: Job) -> Requirements | None:
    """Return what a job's image needs if it is to be streamed, and else None.

    Only the file's header is read.
    """
    source = _source(job)
    requirements = _requirements(job, source)
    # A hierarchy needs the tiles of even a large image together, and partitions have no tiles.
    if not requirements.needs_tiles or {"hierarchy", "partitions"}.intersection(job.extras):
        return None
    has_windows = source.has_windows()
    with as_input_error(source.files[0]):  # before a folder is made for its tiles
        check_limits(requirements.shape, requirements.bands, streamed=has_windows)
    return requirements


@contextlib.contextmanager
def read_for_statistics(job: Job) -> Iterator[tuple[InputImage, Settings]]:
    """Yield a job's image, without touching the tiles that may be there to resume from."""
    aside = job._replace(place=job.place._replace(name=f"{job.place.name}/statistics"), extras=[])
    with _streaming(aside, None, Threads(), Listener()) as scheduler:
        yield _read(aside, scheduler)


def _source(job: Job) -> Source | Stack:
    return source_for(job.input, job.mask, job.settings)


def _requirements(job: Job, source: Source | Stack) -> Requirements:
    header = source.header()
    return estimate_requirements(job.settings, header.shape, header.bands)


@contextlib.contextmanager
def _streaming(
    job: Job,
    request: Request | None,
    threads: Threads,
    listener: Listener,
    run_tasks: TaskRunner | None = None,
) -> Iterator[Scheduler | None]:
    """Yield a scheduler with a store in the job's scratch folder; None if it is not streamed."""
    requirements = requirements_if_streamed(job)
    if requirements is None:
        yield None
        return
    run_tasks = run_tasks or on_threads(affordable(threads.cores, requirements.tile_memory()))
    costs = _STEP_COSTS | requirements.step_costs
    costs["list"] = sum(_LISTING_COSTS.get(extra, 0) for extra in job.extras)
    report = listener.tiles or listener.report_share
    request = request or describe_request(job.input, job.mask, job.settings)
    with scratch_folder(job.place, request_key(request, "confidence" in job.extras)) as folder:
        scheduler = Scheduler(DiskTileStore(folder), run_tasks, costs, report)
        yield scheduler
        scheduler.finish()


def _read(job: Job, scheduler: Scheduler | None) -> tuple[InputImage, Settings]:
    source = _source(job)
    if scheduler is None:
        return read_whole(source, job.settings)

    def check_room(sample_bytes: int) -> None:
        assert isinstance(scheduler.store, DiskTileStore)
        requirements = _requirements(job, source)
        per_pixel = _DISK_WITHOUT_MODES
        if requirements.mode_features:
            per_pixel = _DISK_WITH_MODES + _DISK_PER_MODE_FEATURE * requirements.mode_features
        per_pixel += sample_bytes + sum(_DISK_FOR_EXTRAS[extra] for extra in job.extras)
        make_room(scheduler.store.folder, math.prod(requirements.shape) * per_pixel)

    return read_streamed(source, job.settings, scheduler, check_room)
