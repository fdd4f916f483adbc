"""Try a job or a tile's task, wherever it is sent. One failure must not stop the others."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from msseg.errors import MssegError
from msseg.jobs.job import Job, Outcome, run_job
from msseg.runtime import cache
from msseg.runtime.progress import Listener, Progress
from msseg.runtime.scheduler import Task, TaskRunner

Notify = Callable[[str], None]


class Reporter(NamedTuple):
    """Where a batch's news goes while it runs."""

    notice: Notify
    progress: Callable[[Progress], None] | None = None
    tiles: Callable[[str, int, int], None] = lambda title, done, total: None


def failure(job: Job, cause: str) -> Outcome:
    if cause.startswith(tuple(f"{path}: " for path in job.paths[1:])):
        return Outcome(job, error=cause)
    return Outcome(job, error=f"{job.title}: {cause.removeprefix(f'{job.path}: ')}")


def try_job(
    job: Job, cores: int, reporter: Reporter, run_tasks: TaskRunner | None = None
) -> Outcome:
    """Without `run_tasks`, a large picture is put off until all the workers are free for it."""
    if job.problem:
        return failure(job, job.problem)
    cache.listener, tiles = reporter.notice, functools.partial(reporter.tiles, job.title)
    listener = Listener(
        reporter.progress, lambda line: reporter.notice(f"{job.title}: {line}"), tiles
    )
    try:
        return run_job(job, cores, listener, run_tasks, put_off_large=run_tasks is None)
    except MssegError as error:
        return failure(job, str(error))._replace(kind=type(error))
    except MemoryError:
        return failure(job, "ran out of memory; scale it down, or use fewer --jobs")
    except Exception as error:
        return failure(job, f"a fault in msseg ({type(error).__name__}: {error}); please report it")


def try_on_worker(job: Job, cores: int, notice: Notify) -> Outcome:
    return try_job(job, cores, Reporter(notice))


def try_task(task: Task, cores: int, notice: Notify) -> Exception | None:
    """Return what went wrong."""
    cache.listener = notice
    try:
        task()
    except (MssegError, OSError, MemoryError) as error:
        return error
    except Exception as error:  # which might not survive pickling
        return RuntimeError(f"{type(error).__name__}: {error}")
    return None
