"""Run jobs on this machine: one picture on threads; several, or tiles, on a process each."""

import contextlib
import functools
import queue
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence

from msseg.batch.finding import Item
from msseg.batch.job import Order, Outcome, Reporter, failure, run_job, run_picture, run_task
from msseg.batch.processes import DIED, Notify, Worker, share_out
from msseg.errors import MssegError
from msseg.limits import affordable

_MOST_ON_WINDOWS = 60  # it waits on at most 63 handles, and Python keeps some for itself


def run_locally(
    items: Sequence[Item], order: Order, jobs: int, reporter: Reporter
) -> Generator[Outcome]:
    """Yield each item's outcome as it comes. Closing the generator stops the workers.

    Large pictures come last, each on all the cores.
    """
    large = []
    with contextlib.closing(_run_apart(items, order, jobs, reporter)) as outcomes:
        for outcome in outcomes:
            if outcome.tile_memory:
                large.append(outcome)
            else:
                yield outcome
    if large:
        count = affordable(_process_count(jobs, jobs), max(each.tile_memory for each in large))
        with _hired([1] * count) as workers:
            crew = functools.partial(_run_tasks, workers, reporter.notice)
            for outcome in large:
                yield run_job(outcome.item, order, jobs, reporter, crew)


def _run_apart(
    items: Sequence[Item], order: Order, jobs: int, reporter: Reporter
) -> Generator[Outcome]:
    if len(items) == 1:
        yield _run_beside(items[0], order, jobs, reporter)
        return
    count = _process_count(jobs, len(items))
    calls = (functools.partial(run_picture, item, order) for item in items)
    with _hired([jobs // count + (n < jobs % count) for n in range(count)]) as workers:
        for position, outcome, died in share_out(workers, calls, reporter.notice):
            yield failure(items[position], DIED) if died else outcome


def _run_tasks(
    workers: Sequence[Worker], notify: Notify, tasks: Sequence[Callable[[], None]]
) -> Generator[int]:
    """The task of a process that dies is tried once more, at the end and alone."""
    left = list(range(len(tasks)))
    for hands in (workers, workers[:1]):
        calls, again = [functools.partial(run_task, tasks[n]) for n in left], []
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
def _hired(threads: list[int]) -> Iterator[list[Worker]]:
    workers = list(map(Worker, threads))
    try:
        yield workers
    finally:
        for worker in workers:
            worker.stop()


def _process_count(jobs: int, pictures: int) -> int:
    """Cores beyond the processes become their threads."""
    return min(jobs, pictures, _MOST_ON_WINDOWS if sys.platform == "win32" else jobs)


def _run_beside(item: Item, order: Order, jobs: int, reporter: Reporter) -> Outcome:
    """Keep the main thread idle, since it alone sees Ctrl-C, and not while in compiled code."""
    outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
    work = threading.Thread(
        target=lambda: outcomes.put(run_job(item, order, jobs, reporter)), daemon=True
    )
    work.start()
    while work.is_alive() and outcomes.empty():
        work.join(0.1)  # a signal that lands on another thread does not end a wait
    return outcomes.get_nowait()
