"""A pool of threads for compiled loops, which release the interpreter lock.

Work is always cut into the same pieces, whatever the number of threads, and pieces share nothing
that they write. So results do not depend on the thread count.
"""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from typing import Self, TypeVar

from msseg.limits import core_quotas

Item = TypeVar("Item")
Output = TypeVar("Output")


def allowed_cores() -> int:
    """Return how many cores this process may use, by its affinity and its container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min([cores, *core_quotas()])


def spans(count: int, length: int) -> list[slice]:
    """Cut `range(count)` into nearly equal runs of at most `length`."""
    if count == 0:
        return []
    runs = math.ceil(count / length)
    step = math.ceil(count / runs)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


class Threads:
    """A pool of one thread a core; None takes all the cores. Use it as a context manager.

    With one job, everything runs in the calling thread.
    """

    def __init__(self, cores: int | None = 1) -> None:
        self.cores = cores or allowed_cores()
        self._pool = ThreadPoolExecutor(self.cores, "msseg") if self.cores > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def each(self, work: Callable[[Item], Output], items: Iterable[Item]) -> Iterable[Output]:
        """Apply `work` to each item, and yield the outputs in order as they become ready."""
        return self._pool.map(work, items) if self._pool else map(work, items)

    def map(self, work: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
        """Apply `work` to each item, and wait for all the outputs."""
        return list(self.each(work, items))

    def start(self, work: Callable[[], Output]) -> Callable[[], Output]:
        """Start `work` on another thread, and return a function that waits for its output."""
        return self._pool.submit(work).result if self._pool else functools.cache(work)


class SharedContext:
    """A context that stays entered while any thread is inside it.

    It suits a library's global switch: the first thread to enter sets it, and the last resets it.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[None]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._undo = ExitStack()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()
