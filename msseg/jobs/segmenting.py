"""Read, segment and save: in memory, or through a tile store on disk if the picture is large."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator

from msseg.errors import InputError
from msseg.jobs.job import Job
from msseg.jobs.reading import read_source
from msseg.limits import check_limits
from msseg.options.settings import Settings
from msseg.picture.samples import Picture
from msseg.picture.windows import Shape
from msseg.pipeline.grouping import grouping_for
from msseg.pipeline.memory import tile_memory
from msseg.pipeline.segmentation import Segmentation
from msseg.pipeline.segmenting import segment_in_memory, segment_picture, with_hierarchy
from msseg.pipeline.tiles.layout import is_tiled
from msseg.pipeline.tiles.running import Tiled
from msseg.reading.failures import explained
from msseg.reading.source import Source
from msseg.reading.stacks import Stack, source_for
from msseg.results.committing import finished_record, suffixes_for
from msseg.results.record import Record, describe_request, request_key
from msseg.results.scratch import make_room, scratch_folder
from msseg.runtime.progress import Listener
from msseg.runtime.scheduler import Scheduler, TaskRunner, on_threads
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import DiskTileStore
from msseg.writing.saving import save_result

# Bytes a pixel on disk, for the tiles and the five files, and for further ones. As measured at a
# mean size of 200 and on clusters of 15 pixels, with some to spare.
_DISK_WITHOUT_MODES, _DISK_WITH_MODES, _DISK_PER_FEATURE = 22, 14, 6
_DISK_FOR_EXTRAS = {"table": 3, "polygons": 14, "geopackage": 12, "boundaries": 1, "confidence": 8}
# About how long these steps take, in the unit of `Grouping.step_costs`.
_COSTS = {"read": 0.5, "encode": 1.5, "finish": 0.5}
_COSTS_OF_EXTRAS = {"table": 1, "polygons": 4, "geopackage": 3}


def memory_of_tiles(job: Job) -> int:
    """Return what each tile takes if the picture is to be streamed, and else 0."""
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
    """With `run_tasks`, the picture is streamed."""
    started, confidence = time.perf_counter(), "confidence" in job.extras
    with _scheduled(job, request, run_tasks, listener) as scheduler:
        # Another process may have done it while this one waited for the folder.
        waited = scheduler and job.replace != "anything"
        suffixes = suffixes_for(job.settings, job.extras)
        if waited and (record := finished_record(job.place, request, suffixes)):
            return record
        picture, settings = _read(job, scheduler)
        if describe_request(job.input, job.mask, job.settings) != request:
            raise InputError("changed while it was being read; run the command again")
        if "hierarchy" in job.extras:  # which needs the tiles of even a large picture together
            whole = segment_in_memory(picture, settings, threads, listener, confidence)
            found: Segmentation | Tiled = with_hierarchy(whole, threads)
        else:
            found = segment_picture(picture, settings, threads, listener, scheduler, confidence)
        found = dataclasses.replace(
            found, provenance=request, seconds=time.perf_counter() - started
        )
        return save_result(found, job.place, job.extras, threads, job.replace, scheduler)


@contextlib.contextmanager
def read_only(job: Job) -> Iterator[tuple[Picture, Settings]]:
    """Yield a job's picture, without touching the tiles that may be there to resume from."""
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


def _read(job: Job, scheduler: Scheduler | None) -> tuple[Picture, Settings]:
    def check_disk(shape: Shape, bands: int, raw: int) -> None:
        assert scheduler and isinstance(scheduler.store, DiskTileStore)
        features = grouping_for(job.settings).mode_features(bands)
        each = _DISK_WITH_MODES + _DISK_PER_FEATURE * features if features else _DISK_WITHOUT_MODES
        each += raw + sum(_DISK_FOR_EXTRAS[extra] for extra in job.extras)
        make_room(scheduler.store.folder, math.prod(shape) * each)

    return read_source(_source(job), job.settings, scheduler, check_disk)
