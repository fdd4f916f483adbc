"""Worker processes that take one call after another, and are replaced if they die."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

from msseg.batch.attempt import Notify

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
