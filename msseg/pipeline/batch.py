"""From the command's inputs to the list of images to do, and the tables that join them."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msseg.options.settings import Settings
from msseg.pipeline.discovery import find_images, guard, stacked
from msseg.pipeline.job import Job
from msseg.pipeline.workers import Notify
from msseg.readers.paths import IMAGE_SUFFIXES
from msseg.results.commit import EXTRA_SUFFIXES, Replace
from msseg.results.joined_table import Part, was_joined
from msseg.runtime.threads import Threads

JOINED_TABLE = "table.csv"


class Batch(NamedTuple):
    """What the command line asks for."""

    paths: Sequence[Path]
    out: Path
    stack: bool
    all_frames: bool
    together: bool
    settings: Settings
    mask: Path | None
    extras: list[str]
    force: bool


def plan_jobs(batch: Batch, cores: int, notice: Notify) -> list[Job]:
    if batch.out.suffix.lower() in IMAGE_SUFFIXES and not batch.out.exists():
        notice(f"--out names a folder, so the results go into one called {batch.out}")
    found = find_images(batch.paths, batch.out, batch.mask, notice)
    replace: Replace = "anything" if batch.force else "own"
    jobs = [
        job._replace(settings=batch.settings, mask=batch.mask, extras=batch.extras, replace=replace)
        for job in (stacked(found, batch.out) if batch.stack else found)
    ]
    if not (batch.all_frames or batch.together):
        return guard(jobs, batch.out)
    from msseg.pipeline.series import (
        by_frame,
        measured_together,  # these read images
    )

    jobs = guard(by_frame(jobs) if batch.all_frames else jobs, batch.out)
    with Threads(cores) as threads:
        return [
            job
            for title, series in _series(jobs, batch.together)
            for job in measured_together(series, title, threads, notice)
        ]


def joined_tables(batch: Batch, done: list[Job]) -> Iterator[tuple[Path, list[Part]]]:
    """Yield the path and the parts of each series' table."""
    if not (done and "table" in batch.extras and (batch.all_frames or batch.together)):
        return
    suffix = EXTRA_SUFFIXES["table"]
    for _, series in _series(done, batch.together):
        parts = [Part(job.path, job.settings.frame or 0, job.place.path(suffix)) for job in series]
        yield batch.out / JOINED_TABLE if batch.together else _frames_table(series[0]), parts


def earlier_tables(batch: Batch, fresh: list[Job]) -> set[Path]:
    """Return the joined tables that newly segmented images have outdated."""
    paths = {_frames_table(job) for job in fresh if job.frame is not None}
    return set(filter(was_joined, {*paths, batch.out / JOINED_TABLE} if fresh else ()))


def _frames_table(job: Job) -> Path:
    return job.place.of_series().path("frames.csv")


def _series(jobs: list[Job], together: bool) -> list[tuple[str, list[Job]]]:
    if together:
        return [("the inputs", jobs)]
    files = itertools.groupby(jobs, lambda job: job.path)
    return [(f"the frames of {source}", list(frames)) for source, frames in files]
