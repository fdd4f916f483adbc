"""Run a job, unless its result is there. Light to import, so that skipping one is quick."""

import os
import time
from pathlib import Path
from typing import Any, NamedTuple

from msseg.errors import InputError, MssegError
from msseg.limits import affordable
from msseg.options.settings import Settings
from msseg.results.committing import (
    Place,
    Replace,
    check_free,
    extras_to_write,
    finished_record,
    suffixes_for,
)
from msseg.results.folder import check_writable, tidy
from msseg.results.record import Record, describe_request, same_input
from msseg.results.scratch import clear_scratch
from msseg.runtime.progress import Listener
from msseg.runtime.scheduler import TaskRunner, on_threads
from msseg.runtime.threads import Threads
from msseg.sidecars.paths import is_path, is_picture_file


class Job(NamedTuple):
    input: Path | tuple[Path, ...]  # several files hold the bands of one picture
    place: Place
    settings: Settings = Settings()
    mask: Any = None
    extras: list[str] = []  # noqa: RUF012
    replace: Replace = "own"
    frame: int | None = None  # if it is one of all a file's frames
    problem: str | None = None  # why it cannot be done

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.input if isinstance(self.input, tuple) else (self.input,)

    @property
    def path(self) -> Path:
        return self.paths[0]

    @property
    def title(self) -> str:
        """What messages call it."""
        more = f" and {len(self.paths) - 1} more" if self.paths[1:] else ""
        return f"{self.path}{more}" + ("" if self.frame is None else f", frame {self.frame}")

    def absolute(self) -> "Job":
        """Return this job for a worker that is in another folder."""
        paths = tuple(path.absolute() for path in self.paths)
        return self._replace(
            input=paths if isinstance(self.input, tuple) else paths[0],
            place=self.place._replace(folder=self.place.folder.absolute()),
            mask=Path(self.mask).absolute() if is_path(self.mask) else self.mask,
        )


class Outcome(NamedTuple):
    job: Job
    seconds: float = 0.0
    record: Record | None = None  # None if the picture failed
    reused: bool = False
    error: str = ""  # one line that names the file
    kind: type[MssegError] = MssegError  # of the error
    tile_memory: int = 0  # what each tile takes, if the job was put off


def run_job(
    job: Job,
    cores: int | None,
    listener: Listener,
    run_tasks: TaskRunner | None = None,
    put_off_large: bool = False,
) -> Outcome:
    """The tiles of a large picture go to `run_tasks`, or else to threads.

    With `put_off_large`, such a picture is left undone, and the outcome has its `tile_memory`.
    """
    started = time.perf_counter()
    for path in job.paths:
        if os.path.exists(path) and not is_picture_file(path):
            raise InputError(f"{path}: is not a regular file; save the picture to one first")
    tidy(job.place.folder)
    request = describe_request(job.input, job.mask, job.settings)
    suffixes = suffixes_for(job.settings, job.extras)
    record = None if job.replace == "anything" else finished_record(job.place, request, suffixes)
    if not (reused := bool(record)):
        old = check_free(job.place, request, suffixes, job.replace)
        check_writable(job.place.folder)
        if old and job.replace == "results" and not same_input(old, request):
            other = old["source"].get("path") or "an array"
            listener.warn(f"{job.place.record_path}: is of {other}, and is replaced; give a name")
        from msseg.jobs.segmenting import memory_of_tiles, segment_and_save

        job = job._replace(extras=extras_to_write(job.extras, request, old))
        if (memory := memory_of_tiles(job)) and put_off_large:
            return Outcome(job, tile_memory=memory)
        with Threads(cores) as threads:
            if memory:
                run_tasks = run_tasks or on_threads(affordable(threads.jobs, memory))
            record = segment_and_save(
                job, request, threads, listener, run_tasks if memory else None
            )
        was, now = (each["settings"].get("frame") or 0 for each in (old or record, record))
        if old and was != now and job.replace != "results" and same_input(old, request):
            listener.warn(
                f"the result of frame {now} replaces that of frame {was};"
                " --frame all keeps one of each"
            )
    clear_scratch(job.place)
    return Outcome(job, time.perf_counter() - started, record, reused)
