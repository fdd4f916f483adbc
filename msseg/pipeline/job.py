"""One image to segment and save. Light to import, so that skipping a finished one is quick."""

import os
import time
from pathlib import Path
from typing import Any, NamedTuple

from msseg.errors import InputError, MssegError
from msseg.options.settings import Settings
from msseg.readers.paths import Snapshot, is_image_file, is_path
from msseg.results.commit import Place, clear_scratch, finished_record
from msseg.results.folder import tidy
from msseg.results.record import Record, describe_request


class Job(NamedTuple):
    """An image, how to segment it, and where its result goes."""

    input: Path | Snapshot | tuple[Path, ...]  # several files hold the bands of one image
    place: Place
    settings: Settings = Settings()
    mask: Any = None  # a path, or from Python also an array
    extras: list[str] = []  # the outputs named by --save  # noqa: RUF012
    force: bool = False  # redo a finished result, and replace anything but an input
    frame: int | None = None  # set under --frame all
    problem: str | None = None  # why it cannot be done, if planning has shown that

    @property
    def paths(self) -> tuple[Path, ...]:
        """All of the input's files."""
        return self.input if isinstance(self.input, tuple) else (Path(self.input),)

    @property
    def path(self) -> Path:
        """The input's first file."""
        return self.paths[0]

    @property
    def title(self) -> str:
        """What messages call the image."""
        title = str(self.path)
        if len(self.paths) > 1:
            title += f" and {len(self.paths) - 1} more"
        if self.frame is not None:
            title += f", frame {self.frame}"
        return title

    def absolute(self) -> "Job":
        """Return this job with absolute paths, for a worker that runs in another folder."""
        paths = tuple(path.absolute() for path in self.paths)
        return self._replace(
            input=paths if isinstance(self.input, tuple) else self.input.absolute(),
            place=self.place._replace(folder=self.place.folder.absolute()),
            mask=Path(self.mask).absolute() if is_path(self.mask) else self.mask,
        )


class Outcome(NamedTuple):
    """How a job ended: with the record of its result, or with an error."""

    job: Job
    seconds: float = 0.0
    record: Record | None = None  # None if the image failed
    reused: bool = False  # the result was already there
    error: str = ""  # one line that names the file
    kind: type[MssegError] = MssegError  # of the error


def reuse_finished(job: Job) -> Outcome | None:
    """Return the job's outcome if exactly this result is already saved, and else None."""
    started = time.perf_counter()
    for path in job.paths:
        if os.path.exists(path) and not is_image_file(path):
            raise InputError(f"{path}: is not a regular file; save the image to one first")
    tidy(job.place.folder)
    if job.force or not os.path.exists(job.place.record_path):
        return None
    request = describe_request(job.input, job.mask, job.settings)
    record = finished_record(job.place, request, job.extras)
    if record is None:
        return None
    clear_scratch(job.place)
    return Outcome(job, time.perf_counter() - started, record, reused=True)
