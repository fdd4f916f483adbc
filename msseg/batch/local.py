"""Run jobs on this machine: one picture on threads; several, or tiles, on a process each."""

import contextlib
import functools
import queue
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence

from msseg.batch.attempt import Notify, Reporter, failure, try_job, try_on_worker, try_task
from msseg.batch.processes import DIED, Worker, share_out
from msseg.errors import MssegError
from msseg.jobs.job import Job, Outcome
from msseg.limits import affordable

_MOST_ON_WINDOWS = 60  # it waits on at most 63 handles, and Python keeps some for itself


def run_locally(jobs: Sequence[Job], cores: int, reporter: Reporter) -> Generator[Outcome]:
    """Yield each job's outcome as it comes. Closing the generator stops the workers.

    Large pictures come last, each on all the cores.
    """
    large = []
    with contextlib.closing(_run_small(jobs, cores, reporter)) as outcomes:
        for outcome in outcomes:
            if outcome.tile_memory:
                large.append(outcome)
            else:
                yield outcome
    if large:
        count = affordable(_process_count(cores, cores), max(each.tile_memory for each in large))
        with _started([1] * count) as workers:
            run_tasks = functools.partial(_run_tasks, workers, reporter.notice)
            for outcome in large:
                yield try_job(outcome.job, cores, reporter, run_tasks)


def _run_small(jobs: Sequence[Job], cores: int, reporter: Reporter) -> Generator[Outcome]:
    if len(jobs) == 1:
        yield _run_on_thread(jobs[0], cores, reporter)
        return
    count = _process_count(cores, len(jobs))
    calls = (functools.partial(try_on_worker, job) for job in jobs)
    with _started([cores // count + (n < cores % count) for n in range(count)]) as workers:
        for position, outcome, died in share_out(workers, calls, reporter.notice):
            yield failure(jobs[position], DIED) if died else outcome


def _run_tasks(
    workers: Sequence[Worker], notify: Notify, tasks: Sequence[Callable[[], None]]
) -> Generator[int]:
    """The task of a process that dies is tried once more, at the end and alone."""
    left = list(range(len(tasks)))
    for hands in (workers, workers[:1]):
        calls, again = [functools.partial(try_task, tasks[n]) for n in left], []
        with contextlib.closing(share_out(hands, calls, notify)) as answers:
            for position, error, died in answers:
                if error is not None:
                    raise error
                if died:
                    again.append(left[position])
                else:
                    yield left[position]
        left = again
    if left:
        raise MssegError(DIED)


@contextlib.contextmanager
def _started(threads: list[int]) -> Iterator[list[Worker]]:
    workers = list(map(Worker, threads))
    try:
        yield workers
    finally:
        for worker in workers:
            worker.stop()


def _process_count(cores: int, pictures: int) -> int:
    """Cores beyond the processes become their threads."""
    return min(cores, pictures, _MOST_ON_WINDOWS if sys.platform == "win32" else cores)


def _run_on_thread(job: Job, cores: int, reporter: Reporter) -> Outcome:
    """Keep the main thread idle, since it alone sees Ctrl-C, and not while in compiled code."""
    outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
    work = threading.Thread(target=lambda: outcomes.put(try_job(job, cores, reporter)), daemon=True)
    work.start()
    while work.is_alive() and outcomes.empty():
        work.join(0.1)  # a signal that lands on another thread does not end a wait
    return outcomes.get_nowait()
