"""Run jobs on workers, so that one image's failure does not stop the others. Light to import.

`LocalWorkers` uses this machine, and `dask.DaskWorkers` a cluster.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple, Protocol

from msseg.errors import MssegError
from msseg.limits import affordable
from msseg.pipeline.job import Job, Outcome
from msseg.runtime import cache
from msseg.runtime.progress import Listener, Progress
from msseg.runtime.scheduler import Task, TaskRunner

Notify = Callable[[str], None]  # shows the user a notice

_POLL_SECONDS = 0.1  # between looks for Ctrl-C
_OUT_OF_MEMORY = "ran out of memory; scale it down"


class Reporter(NamedTuple):
    """The callbacks that hear of a batch while it runs."""

    notice: Notify
    progress: Callable[[Progress], None] | None = None  # of an image that is segmented whole
    tiles: Callable[[str, int, int], None] = lambda title, done, total: None  # of a tiled one
    compiling: Callable[[int, int], None] | None = None  # gets (done, total) on a first run


class Workers(Protocol):
    """Where jobs run. Outcomes come as they finish, and closing a generator stops its work."""

    def run_whole(self, jobs: Iterator[Job]) -> Generator[Outcome]:
        """Give each worker one image at a time."""

    def run_tiled(self, jobs: Sequence[Job], tile_memory: int) -> Generator[Outcome]:
        """Share one image's tiles at a time among the workers. A tile takes up to so many bytes."""


class LocalWorkers:
    """`Workers` on this machine, for `job_count` jobs.

    With `isolate`, whole images run in other processes, where a crash spares the rest of the
    batch. Without it they run in this one, which starts sooner and can show their progress.
    """

    def __init__(self, cores: int, job_count: int, reporter: Reporter, isolate: bool) -> None:
        self._cores = cores
        self._job_count = job_count
        self._reporter = reporter
        self._isolate = isolate

    def run_whole(self, jobs: Iterator[Job]) -> Generator[Outcome]:
        if not self._isolate:
            for job in jobs:
                yield _run_on_thread(job, self._cores, self._reporter)
            return
        first = next(jobs, None)
        if first is None:  # start no process for nothing
            return
        from msseg.pipeline.processes import ProcessPool  # slow to import

        jobs = itertools.chain([first], jobs)
        calls = ((job, functools.partial(try_on_worker, job)) for job in jobs)
        size = min(self._cores, self._job_count)
        with ProcessPool(size, self._cores, self._reporter.notice) as pool:
            for job, outcome in pool.run(calls):
                if not isinstance(outcome, Outcome):
                    outcome = failed_with(job, outcome)
                yield _with_advice(outcome, size)

    def run_tiled(self, jobs: Sequence[Job], tile_memory: int) -> Generator[Outcome]:
        from msseg.pipeline.processes import ProcessPool  # slow to import

        def run_tasks(tasks: Sequence[Task]) -> Generator[int]:
            calls = enumerate(functools.partial(try_task, task) for task in tasks)
            with contextlib.closing(pool.run(calls)) as results:
                for position, error in results:
                    if error is not None:
                        raise error
                    yield position

        size = affordable(self._cores, tile_memory)
        with ProcessPool(size, self._cores, self._reporter.notice) as pool:
            for job in jobs:
                yield _with_advice(try_job(job, self._cores, self._reporter, run_tasks), size)


def try_job(
    job: Job, cores: int, reporter: Reporter, run_tasks: TaskRunner | None = None
) -> Outcome:
    """Call `run_job`, and return any error as a failed outcome."""
    cache.listener, cache.progress_listener = reporter.notice, reporter.compiling

    def notice(line: str) -> None:
        reporter.notice(f"{job.title}: {line}")

    listener = Listener(
        progress=reporter.progress,
        warn=notice,
        hint=notice,
        tiles=functools.partial(reporter.tiles, job.title),
    )
    try:
        from msseg.pipeline.execution import run_job  # imports NumPy

        return run_job(job, cores, listener, run_tasks)
    except Exception as error:
        return failed_with(job, error)


def try_on_worker(job: Job, cores: int, notice: Notify) -> Outcome:
    """Call `try_job` in a worker, which passes on notices but no progress."""
    return try_job(job, cores, Reporter(notice))


def try_task(task: Task, cores: int, notice: Notify) -> Exception | None:
    """Run one tile's task in a worker, and return its error, if any. It uses a single core."""
    cache.listener, cache.progress_listener = notice, None
    try:
        task()
    except (MssegError, OSError, MemoryError) as error:
        return error
    except Exception as error:  # which might not survive pickling
        return RuntimeError(f"{type(error).__name__}: {error}")
    return None


def failed(job: Job, cause: str) -> Outcome:
    """Return a failed outcome, whose message names the file once."""
    if cause.startswith(tuple(f"{path}: " for path in job.paths[1:])):
        return Outcome(job, error=cause)
    return Outcome(job, error=f"{job.title}: {cause.removeprefix(f'{job.path}: ')}")


def failed_with(job: Job, error: Exception) -> Outcome:
    """Return the failed outcome for an exception."""
    if isinstance(error, MssegError):
        return failed(job, str(error))._replace(kind=type(error))
    if isinstance(error, MemoryError):
        return failed(job, _OUT_OF_MEMORY)
    return failed(job, f"a fault in msseg ({type(error).__name__}: {error}); please report it")


def _with_advice(outcome: Outcome, processes: int) -> Outcome:
    """Advise fewer jobs if an image lacked memory that other processes were using."""
    if processes > 1 and outcome.error.endswith(_OUT_OF_MEMORY):
        return outcome._replace(error=f"{outcome.error}, or use fewer --jobs")
    return outcome


def _run_on_thread(job: Job, cores: int, reporter: Reporter) -> Outcome:
    """Run a job in this process, but not on its main thread.

    Only the main thread sees Ctrl-C, and not while it is in compiled code.
    """
    executor = ThreadPoolExecutor(1)
    future = executor.submit(try_job, job, cores, reporter)
    executor.shutdown(wait=False)
    while not future.done():
        wait([future], _POLL_SECONDS)  # a signal that lands on another thread does not end a wait
    return future.result()
