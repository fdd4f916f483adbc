"""A pool of worker processes that survives a worker's death, and can be stopped at once."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from multiprocessing.queues import SimpleQueue
from typing import Any, Self, TypeVar

from msseg.errors import MssegError

# Takes its number of threads, and a function that shows the user a notice. It can be pickled.
Call = Callable[[int, Callable[[str], None]], Any]
Key = TypeVar("Key")  # whatever the caller knows a call by

_DIED = "its process died, also when it ran alone; it may be out of memory"
_MAX_PROCESSES_ON_WINDOWS = 60  # it waits on at most 63 handles, and Python keeps some for itself
_POLL_SECONDS = 0.1  # between looks for the workers' notices

_notices_to_parent: SimpleQueue  # set in each worker


class ProcessPool:
    """Up to `size` processes that share `cores` as their threads. Use as a context manager."""

    def __init__(self, size: int, cores: int, notice: Callable[[str], None]) -> None:
        self.size = min(size, _MAX_PROCESSES_ON_WINDOWS) if sys.platform == "win32" else size
        self._cores = cores
        self._notice = notice
        self._executor: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        # Forked workers share the modules that are loaded here, and so start at once.
        self._start("fork" if _can_fork() else "spawn")
        return self

    def __exit__(self, *error: object) -> None:
        self._stop()

    def run(self, calls: Iterable[tuple[Key, Call]]) -> Generator[tuple[Key, Any]]:
        """Run calls, and yield each one's key and return value as it finishes.

        A call that kills its process gives a MssegError as its value. A call is taken only when a
        worker is free for it. Closing the generator stops the workers, if any is busy.
        """
        waiting = iter(calls)
        running: dict[Future, tuple[Key, Call]] = {}
        threads, spare = divmod(self._cores, self.size)
        thread_counts = itertools.cycle([threads + 1] * spare + [threads] * (self.size - spare))
        try:
            while True:
                for key, call in itertools.islice(waiting, self.size - len(running)):
                    running[self._submit(call, next(thread_counts))] = key, call
                if not running:
                    return
                finished = self._wait(running)
                if any(map(_is_broken, finished)):
                    self._stop()
                    yield from self._run_each_alone(running)
                    running.clear()
                else:
                    for future in finished:
                        key, _ = running.pop(future)
                        yield key, future.result()
        finally:
            if running:
                self._stop()

    def _run_each_alone(self, calls: dict[Future, tuple[Key, Call]]) -> Iterator[tuple[Key, Any]]:
        """Repeat the unfinished calls of a broken executor, one at a time.

        One death ends all the workers. Alone, a call has all the memory, and is itself to blame.
        """
        for future, (key, call) in calls.items():
            if not future.done() or _is_broken(future):
                future = self._submit(call, self._cores)
                self._wait([future])
            if _is_broken(future):
                self._stop()
                yield key, MssegError(_DIED)
            else:
                yield key, future.result()

    def _submit(self, call: Call, threads: int) -> Future:
        # By now the parent may hold a file lock, which forked workers would keep after it let go.
        executor = self._executor or self._start("spawn")
        try:
            return executor.submit(_call_in_worker, call, threads)
        except BrokenProcessPool as error:  # a worker died while it was idle
            future: Future = Future()
            future.set_exception(error)
            return future

    def _wait(self, futures: Iterable[Future]) -> set[Future]:
        """Pass on the workers' notices until some of the futures are done, and return those."""
        while True:
            finished = wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done
            while not self._notices.empty():
                self._notice(self._notices.get())
            if finished:
                return finished

    def _start(self, method: str) -> ProcessPoolExecutor:
        context = multiprocessing.get_context(method)
        self._other_children = set(multiprocessing.active_children())
        self._notices = context.SimpleQueue()
        self._executor = ProcessPoolExecutor(self.size, context, _set_up_worker, (self._notices,))
        # Workers inherit the ignoring, so Ctrl-C cannot make one print a traceback as it starts.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            with contextlib.suppress(BrokenProcessPool):  # the first real call finds that too
                for _ in range(self.size):
                    self._executor.submit(os.getpid)  # a worker starts only when there is work
        finally:
            signal.signal(signal.SIGINT, handler)
        return self._executor

    def _stop(self) -> None:
        """Kill the workers, since an executor would wait for their calls to end."""
        if self._executor is not None:
            for process in set(multiprocessing.active_children()) - self._other_children:
                process.kill()
            self._executor.shutdown()
            self._executor = None
            del self._notices  # frees its semaphores, which an exit after Ctrl-C would leak


def _can_fork() -> bool:
    """Tell whether forking is safe: on Linux, and with no other thread that could hold a lock."""
    try:
        return sys.platform == "linux" and len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _is_broken(future: Future) -> bool:
    """Tell whether a finished future failed because a worker died."""
    return isinstance(future.exception(), BrokenProcessPool)


def _set_up_worker(notices: SimpleQueue) -> None:
    global _notices_to_parent
    _notices_to_parent = notices
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # A worker starts no process. Under "spawn", a lock that a library makes would outlive it.
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _call_in_worker(call: Call, threads: int) -> Any:
    return call(threads, _notices_to_parent.put)
