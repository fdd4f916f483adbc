"""A batch: plan a job for each image, run the jobs, and join their tables. Light to import."""

import contextlib
import itertools
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from msseg.errors import counted
from msseg.options.settings import Settings
from msseg.pipeline.discovery import find_images, mark_clashes, stacked
from msseg.pipeline.job import Job, Outcome, reuse_finished
from msseg.pipeline.workers import (
    LocalWorkers,
    Notify,
    Reporter,
    Workers,
    failed,
    failed_with,
)
from msseg.readers.paths import IMAGE_SUFFIXES
from msseg.results.commit import EXTRA_SUFFIXES, Place
from msseg.results.table_files import Part, was_joined, write_joined_table
from msseg.runtime.threads import Threads

_JOINED_TABLE = "table.csv"  # holds the rows of all the inputs, under --together


class Batch(NamedTuple):
    """What the command line asks for."""

    paths: Sequence[Path]  # files and folders
    out: Path
    stack: bool
    all_frames: bool
    together: bool
    settings: Settings
    mask: Path | None
    extras: list[str]  # the outputs named by --save
    force: bool


def plan_jobs(batch: Batch, cores: int, notice: Notify) -> list[Job]:
    """Return a job for each image. Images that belong together are read for that."""
    if batch.out.suffix.lower() in IMAGE_SUFFIXES and not batch.out.exists():
        notice(f"--out names a folder, so the results go into one called {batch.out}")
    jobs = find_images(batch.paths, batch.out, batch.mask, notice)
    if batch.stack:
        jobs = stacked(jobs, batch.out)
    jobs = [
        job._replace(
            settings=batch.settings, mask=batch.mask, extras=batch.extras, force=batch.force
        )
        for job in jobs
    ]
    shares_ranges = len(jobs) > 1 and not batch.together and batch.settings.guesses_range
    if not (batch.all_frames or batch.together or shares_ranges):
        return mark_clashes(jobs, batch.out)

    from msseg.pipeline.series import by_frame, measured_together, on_shared_ranges  # NumPy

    if batch.all_frames:
        jobs = by_frame(jobs)
    jobs = mark_clashes(jobs, batch.out)
    measured = []
    with Threads(cores) as threads:
        if shares_ranges:
            jobs = on_shared_ranges(jobs, threads)
        if not (batch.all_frames or batch.together):
            return jobs
        for title, series in _split_into_series(jobs, batch.together):
            measured += measured_together(series, title, threads, notice)
    return measured


def run_jobs(
    jobs: Sequence[Job], cores: int, scheduler: str | None, reporter: Reporter
) -> Generator[Outcome]:
    """Run jobs here, or on the Dask cluster at `scheduler`, and yield each outcome as it comes.

    Closing the generator stops the workers.
    """
    unfinished = []
    with contextlib.closing(_try_reuse_all(jobs, cores)) as outcomes:
        for job, outcome in zip(jobs, outcomes, strict=True):
            if outcome is None:
                unfinished.append(job)
            else:
                yield outcome
    if not unfinished:
        return
    workers: Workers
    if scheduler is None:
        workers = LocalWorkers(cores, len(unfinished), reporter, isolate=len(jobs) > 1)
    else:
        from msseg.pipeline.dask import DaskWorkers

        workers = DaskWorkers(scheduler, reporter)
    yield from _run_whole_then_tiled(unfinished, workers)


def join_tables(batch: Batch, done: list[Job], segmented: list[Job], notice: Notify) -> None:
    """Write one table for each series, and point out joined tables that this run has outdated.

    `done` are the jobs that have a result, and `segmented` those of them whose result is new.
    """
    tables = {}
    links: dict[Place, dict[str, list]] = {}
    if done and "table" in batch.extras and (batch.all_frames or batch.together):
        if batch.all_frames and batch.settings.objects and batch.settings.along == "z":
            from msseg.pipeline.series import link_volumes  # NumPy

            for _, series in _split_into_series(done, together=False):
                links |= link_volumes(series, batch.force, notice)
        for _, series in _split_into_series(done, batch.together):
            path = batch.out / _JOINED_TABLE if batch.together else _frames_table(series[0])
            tables[path] = [
                Part(
                    job.path,
                    job.settings.frame or 0,
                    job.place.path(EXTRA_SUFFIXES["table"]),
                    links.get(job.place, {}),
                )
                for job in series
            ]
    affected = {_frames_table(job) for job in segmented if job.frame is not None}
    if segmented:
        affected.add(batch.out / _JOINED_TABLE)
    for path in filter(was_joined, affected - tables.keys()):
        notice(f"{path}: is from an earlier run, and does not hold this run's rows")
    for path, parts in tables.items():
        write_joined_table(path, parts, batch.force)
        notice(f"joined {counted(len(parts), 'table')} -> {path}")


def _try_reuse_all(jobs: Sequence[Job], cores: int) -> Generator[Outcome | None]:
    """Yield `_try_reuse` of each job, in order. Threads hash the files in parallel."""
    executor = ThreadPoolExecutor(cores)
    try:
        yield from executor.map(_try_reuse, jobs)
        executor.shutdown()  # workers can be forked only once these threads are gone
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def _try_reuse(job: Job) -> Outcome | None:
    """Return the outcome of a job that is finished or cannot be done, and else None."""
    if job.problem:
        return failed(job, job.problem)
    try:
        return reuse_finished(job)
    except Exception as error:
        return failed_with(job, error)


def _run_whole_then_tiled(jobs: Sequence[Job], workers: Workers) -> Generator[Outcome]:
    """Send small images to the workers as their headers are read, and then run the large ones."""
    from msseg.pipeline.execution import requirements_if_streamed  # imports NumPy

    unreadable: deque[Outcome] = deque()
    tiled_jobs = []
    tile_memories = []

    def whole_jobs() -> Iterator[Job]:
        for job in jobs:
            try:
                requirements = requirements_if_streamed(job)
            except Exception as error:
                unreadable.append(failed_with(job, error))
                continue
            if requirements:
                tiled_jobs.append(job)
                tile_memories.append(requirements.tile_memory())
            else:
                yield job

    with contextlib.closing(workers.run_whole(whole_jobs())) as outcomes:
        for outcome in outcomes:
            yield outcome
            while unreadable:
                yield unreadable.popleft()
    yield from unreadable
    if tiled_jobs:
        yield from workers.run_tiled(tiled_jobs, max(tile_memories))


def _frames_table(job: Job) -> Path:
    """Return the path of the table that joins the frames of a job's file."""
    return job.place.of_series().path("frames.csv")


def _split_into_series(jobs: list[Job], together: bool) -> list[tuple[str, list[Job]]]:
    """Return the groups of jobs that are measured together, each with its title in messages."""
    if together:
        return [("the inputs", jobs)]
    by_file = itertools.groupby(jobs, lambda job: job.path)
    return [(f"the frames of {path}", list(frames)) for path, frames in by_file]
