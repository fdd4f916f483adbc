"""Drive a batch to its end or to Ctrl-C, and leave with the right status."""

import contextlib
import gc
import os
import signal
import sys
import time
from pathlib import Path
from typing import NoReturn

from msseg.cli.console import DONE, FAILED, INTERRUPTED, MISUSED, Console
from msseg.errors import MssegError, OptionError, OutputError
from msseg.pipeline.batch import Batch, earlier_tables, joined_tables, plan_jobs
from msseg.pipeline.job import Job, Outcome
from msseg.pipeline.workers import Reporter, run_locally
from msseg.readers.paths import is_image_file
from msseg.results.folder import (
    DiskFullError,
    Failure,
    FolderError,
    check_writable,
    note_failures,
    tidy,
)
from msseg.results.joined_table import write_joined_table


def run_batch(batch: Batch, scheduler: str | None, cores: int, console: Console) -> NoReturn:
    jobs: list[Job] = []
    failures: dict[str, Failure | None] = {}  # by the name of a result
    misused = True  # while the options have suited no image

    def note_outcomes() -> None:
        note_failures(batch.out, {} if misused else failures)

    def stop(cause: str) -> None:
        console.close_bar()
        console.error(cause)
        note_outcomes()
        for folder in {job.place.folder for job in jobs}:
            tidy(folder)

    try:
        jobs = plan_jobs(batch, cores, console.notice)
        console.begin(len(jobs))
        reporter = Reporter(console.notice, console.progress, console.tiles)
        if scheduler is None:
            outcomes = run_locally(jobs, cores, reporter)
        else:
            from msseg.pipeline.dask import run_on_cluster

            outcomes = run_on_cluster(jobs, scheduler, reporter)
        failed, fresh = set(), []
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                if outcome.kind is FolderError and len(jobs) > 1:
                    check_writable(batch.out)  # one line will do, unless only a subfolder fails
                console.report(outcome)
                if outcome.kind is DiskFullError and len(jobs) > 1:
                    raise MssegError("stopped; make room, and run the same command to resume")
                failures |= _to_note(outcome, batch.out, len(jobs))
                misused &= outcome.kind is OptionError
                if outcome.record is None:
                    failed.add((outcome.job.path, outcome.job.frame))
                elif not outcome.reused:
                    fresh.append(outcome.job)
        console.end(batch.together)
        done = [job for job in jobs if (job.path, job.frame) not in failed]
        tables = dict(joined_tables(batch, done))
        for path in earlier_tables(batch, fresh) - tables.keys():
            console.notice(f"{path}: is from an earlier run, and does not hold this run's rows")
        for path, parts in tables.items():
            write_joined_table(path, parts, batch.force)
            console.notice(f"joined {len(parts)} table{'s' * (len(parts) != 1)} -> {path}")
    except MssegError as error:
        stop(str(error))
        sys.exit(FAILED)
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        stop("interrupted; run the same command to resume")
        os._exit(INTERRUPTED)  # an ordinary exit would wait for the threads' compiled loops
    note_outcomes()
    gc.freeze()  # spares the exit a collection of every object
    sys.exit(MISUSED if misused else FAILED if console.tally["failed"] else DONE)


def _to_note(outcome: Outcome, out: Path, images: int) -> dict[str, Failure | None]:
    """A mistyped name is no image, and a lone refusal to write must leave the folder as it is."""
    job, name = outcome.job, outcome.job.place.name_in(out)
    refused = issubclass(outcome.kind, FolderError if images > 1 else OutputError)
    if refused or not is_image_file(job.path):
        return {}
    news: dict[str, Failure | None] = {name: None}
    if outcome.record is None:
        news[name] = Failure(outcome.error, os.path.abspath(job.path), time.time())
    if job.frame is not None:  # a file whose frames could not be counted failed under its own name
        news[job.place.of_series().name_in(out)] = None
    return news
