"""Run a batch to its end or to Ctrl-C, report on it, and exit with the right status."""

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
from msseg.pipeline.batch import Batch, join_tables, plan_jobs, run_jobs
from msseg.pipeline.job import Job, Outcome
from msseg.pipeline.workers import Reporter
from msseg.readers.paths import is_image_file
from msseg.results.folder import (
    DiskFullError,
    Failure,
    FolderError,
    check_writable,
    note_failures,
    tidy,
)


def run_batch(batch: Batch, scheduler: str | None, cores: int, console: Console) -> NoReturn:
    """Segment a batch's images, here or on the Dask cluster at `scheduler`, and exit."""
    jobs: list[Job] = []
    tally = _Tally(batch.out)

    def stop_early(cause: str) -> None:
        console.close_bar()
        console.error(cause)
        tally.save_failures()
        for folder in {job.place.folder for job in jobs}:
            tidy(folder)

    try:
        jobs = plan_jobs(batch, cores, console.notice)
        console.begin(len(jobs))
        reporter = Reporter(console.notice, console.progress, console.tiles, console.compiling)
        is_only_image = len(jobs) == 1
        with contextlib.closing(run_jobs(jobs, cores, scheduler, reporter)) as outcomes:
            for outcome in outcomes:
                if outcome.kind is FolderError and not is_only_image:
                    check_writable(batch.out)  # one line will do, unless only a subfolder fails
                console.report(outcome)
                if outcome.kind is DiskFullError and not is_only_image:
                    raise MssegError("stopped; make room, and run the same command to resume")
                tally.add(outcome, is_only_image)
        console.end(batch.together)
        done = [job for job in jobs if (job.path, job.frame) not in tally.failed]
        join_tables(batch, done, tally.segmented, console.notice)
    except MssegError as error:
        stop_early(str(error))
        sys.exit(FAILED)
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        stop_early("interrupted; run the same command to resume")
        os._exit(INTERRUPTED)  # an ordinary exit would wait for the threads' compiled loops
    tally.save_failures()
    gc.freeze()  # spares the exit a collection of every object
    if tally.is_misuse:
        sys.exit(MISUSED)
    sys.exit(FAILED if tally.failed else DONE)


class _Tally:
    """What has become of a batch's jobs so far."""

    def __init__(self, out: Path) -> None:
        self.failed: set[tuple[Path, int | None]] = set()  # each job's path and frame
        self.segmented: list[Job] = []  # those whose result is new
        self.is_misuse = True  # while the options have suited no image
        self._out = out
        self._failures: dict[str, Failure | None] = {}  # by a result's name; None clears an old one

    def add(self, outcome: Outcome, is_only_image: bool) -> None:
        job = outcome.job
        if outcome.kind is not OptionError:
            self.is_misuse = False
        if outcome.record is None:
            self.failed.add((job.path, job.frame))
        elif not outcome.reused:
            self.segmented.append(job)

        # A mistyped name is no image, and a lone refusal to write must leave the folder as it is.
        is_refusal = issubclass(outcome.kind, OutputError if is_only_image else FolderError)
        if is_refusal or not is_image_file(job.path):
            return
        failure = None
        if outcome.record is None:
            failure = Failure(outcome.error, os.path.abspath(job.path), time.time())
        self._failures[job.place.name_in(self._out)] = failure
        if job.frame is not None:  # a file whose frames could not be counted failed under its name
            self._failures[job.place.of_series().name_in(self._out)] = None

    def save_failures(self) -> None:
        """Update the output folder's list of failed images, which `msseg view` shows."""
        note_failures(self._out, {} if self.is_misuse else self._failures)
