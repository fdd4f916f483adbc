"""Try a job or a tile's task, wherever it is sent. One failure must not stop the others."""

import contextlib
import functools
import itertools
import multiprocessing
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

from msseg.errors import MssegError
from msseg.limits import affordable
from msseg.pipeline.job import Job, Outcome, reuse_finished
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
    """Without `run_tasks`, a large image is put off until all the workers are free for it."""
    if job.problem:
        return failure(job, job.problem)
    cache.listener, tiles = reporter.notice, functools.partial(reporter.tiles, job.title)
    listener = Listener(
        reporter.progress, lambda line: reporter.notice(f"{job.title}: {line}"), tiles
    )
    try:
        if finished := reuse_finished(job):
            return finished
        from msseg.pipeline.execution import memory_of_tiles, run_job

        if run_tasks is None and (memory := memory_of_tiles(job)):
            return Outcome(job, tile_memory=memory)
        return run_job(job, cores, listener, run_tasks)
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


# Worker processes that take one call after another, and are replaced if they die.

# It gets its worker's number of threads, and a function that passes a notice to the parent.
Call = Callable[[int, Notify], Any]

DIED = "its process died, perhaps out of memory; try fewer --jobs"


class Answer(NamedTuple):
    position: int  # of the call
    value: Any = None
    died: bool = False


class Worker:
    def __init__(self, threads: int) -> None:
        self.position: int | None = None  # of the call that it is busy with
        self._threads = threads
        self._process: multiprocessing.process.BaseProcess | None = None

    def take(self, position: int, call: Call) -> None:
        self.position = position
        if self._process is None or not self._process.is_alive():
            self._start()
        with contextlib.suppress(OSError):  # its death shows when the answer is due
            self.connection.send(call)

    def receive(self) -> Answer | str:
        """Return a notice, or the answer to the call taken."""
        assert self.position is not None
        try:
            message = self.connection.recv()
            if isinstance(message, str):
                return message
            answer = Answer(self.position, *message)
        except (EOFError, OSError):
            answer = Answer(self.position, died=True)
            self.stop()
        self.position = None
        return answer

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
        self._process = self.position = None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, self._threads), daemon=True)
        # The child inherits the ignoring, so Ctrl-C cannot make it print a traceback as it starts.
        usual = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            process.start()
            self._process = process
        finally:
            signal.signal(signal.SIGINT, usual)
        theirs.close()


def share_out(
    workers: Sequence[Worker], calls: Iterable[Call], notify: Notify
) -> Generator[Answer]:
    """Yield the answers as they come. Closing the generator stops the workers that are busy."""
    waiting = enumerate(calls)
    try:
        for worker, following in zip(workers, waiting, strict=False):
            worker.take(*following)
        while busy := {each.connection: each for each in workers if each.position is not None}:
            for connection in wait(list(busy)):
                worker = busy[connection]  # type: ignore[index]
                message = worker.receive()
                if isinstance(message, str):
                    notify(message)
                    continue
                for following in itertools.islice(waiting, 1):
                    worker.take(*following)
                yield message
    finally:
        for worker in workers:
            if worker.position is not None:
                worker.stop()


def _serve(connection: Connection, threads: int) -> None:
    threading.Thread(target=_die_with_parent, daemon=True).start()
    # A worker starts no process. Under "spawn", a lock that a library makes would outlive it.
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)
    sending = threading.Lock()

    def send(message: tuple | str) -> None:
        with sending:
            connection.send(message)

    try:
        while True:
            send((connection.recv()(threads, send),))
    except (EOFError, OSError):  # the parent is gone
        return


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


# Run jobs on this machine: one image on threads; several, or tiles, on a process each.

_MOST_ON_WINDOWS = 60  # it waits on at most 63 handles, and Python keeps some for itself


def run_locally(jobs: Sequence[Job], cores: int, reporter: Reporter) -> Generator[Outcome]:
    """Yield each job's outcome as it comes. Closing the generator stops the workers.

    Large images come last, each on all the cores.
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


def _process_count(cores: int, images: int) -> int:
    """Cores beyond the processes become their threads."""
    return min(cores, images, _MOST_ON_WINDOWS if sys.platform == "win32" else cores)


def _run_on_thread(job: Job, cores: int, reporter: Reporter) -> Outcome:
    """Keep the main thread idle, since it alone sees Ctrl-C, and not while in compiled code."""
    outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
    work = threading.Thread(target=lambda: outcomes.put(try_job(job, cores, reporter)), daemon=True)
    work.start()
    while work.is_alive() and outcomes.empty():
        work.join(0.1)  # a signal that lands on another thread does not end a wait
    return outcomes.get_nowait()
