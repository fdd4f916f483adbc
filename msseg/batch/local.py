"""Run jobs on this machine: one picture on threads, several on a process each."""

import multiprocessing
import os
import queue
import signal
import sys
import threading
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait

from msseg.batch.finding import Item
from msseg.batch.job import Order, Outcome, Reporter, failure, run_job

_MOST_ON_WINDOWS = 60  # it waits on at most 63 handles, and Python keeps some for itself


def run_locally(
    items: Sequence[Item], order: Order, jobs: int, reporter: Reporter
) -> Generator[Outcome]:
    """Yield each item's outcome as it comes. Closing the generator stops the workers."""
    if len(items) == 1:
        yield _run_beside(items[0], order, jobs, reporter)
        return
    waiting, count = deque(items), _process_count(jobs, len(items))
    workers = [_Worker(order, jobs // count + (n < jobs % count)) for n in range(count)]
    try:
        for worker in workers:
            worker.take(waiting.popleft())
        while busy := {worker.connection: worker for worker in workers if worker.item}:
            for connection in wait(list(busy)):
                worker = busy[connection]  # type: ignore[index]
                message = worker.receive()
                if isinstance(message, str):
                    reporter.notice(message)
                    continue
                if waiting:
                    worker.take(waiting.popleft())
                yield message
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


class _Worker:
    """A process that segments one picture after another, and is replaced if it dies."""

    def __init__(self, order: Order, jobs: int) -> None:
        self.item: Item | None = None
        self._arguments = order, jobs
        self._process: multiprocessing.process.BaseProcess | None = None

    def take(self, item: Item) -> None:
        self.item = item
        if self._process is None or not self._process.is_alive():
            self._start()
        self.connection.send(item)

    def receive(self) -> Outcome | str:
        """Return a notice, or the outcome of the item taken."""
        assert self.item is not None
        try:
            message = self.connection.recv()
        except (EOFError, OSError):
            self.stop()
            message = failure(
                self.item, "its process died, perhaps out of memory; try fewer --jobs"
            )
        if isinstance(message, Outcome):
            self.item = None
        return message

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, *self._arguments), daemon=True)
        # The child inherits the ignoring, so Ctrl-C cannot make it print a traceback as it starts.
        usual = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            process.start()
            self._process = process
        finally:
            signal.signal(signal.SIGINT, usual)
        theirs.close()


def _serve(connection: Connection, order: Order, jobs: int) -> None:
    threading.Thread(target=_die_with_parent, daemon=True).start()
    sending = threading.Lock()

    def send(message: Outcome | str) -> None:
        with sending:
            connection.send(message)

    try:
        while True:
            send(run_job(connection.recv(), order, jobs, Reporter(send)))
    except (EOFError, OSError):  # the parent is gone
        return


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
