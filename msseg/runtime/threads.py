"""A pool of threads for compiled loops, which release the interpreter lock.

Work is always cut into the same pieces, whatever the number of threads, and pieces share nothing
that they write. So results do not depend on the thread count.
"""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

from msseg.limits import core_quotas

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def allowed_cores() -> int:
    """Return how many cores this process may use, by its affinity and its container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min([cores, *core_quotas()])


def spans(count: int, length: int) -> list[slice]:
    """Cut `range(count)` into nearly equal runs of at most `length`."""
    length = -(-count // -(-count // length)) if count else 1
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


class Threads:
    """Use as a context manager; with one job, everything runs in the calling thread."""

    def __init__(self, jobs: int | None = 1) -> None:
        self.jobs = jobs or allowed_cores()
        self._pool = ThreadPoolExecutor(self.jobs, "msseg") if self.jobs > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def each(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> Iterable[Answer]:
        """Yield the answers in the items' order, as they become ready."""
        return self._pool.map(work, items) if self._pool else map(work, items)

    def map(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        return list(self.each(work, items))

    def start(self, work: Callable[[], Answer]) -> Callable[[], Answer]:
        """Begin work on the side, and return a function that waits for its answer."""
        return self._pool.submit(work).result if self._pool else functools.cache(work)
