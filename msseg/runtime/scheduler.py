"""Run one step on every tile, on whatever does the work, and skip what was done before."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the command imports this module before it knows whether it needs NumPy
    from msseg.runtime.tile_store import Arrays, TileStore

Task = Callable[[], None]
# Runs tasks, which can be pickled, and yields each one's position when it is done.
TaskRunner = Callable[[Sequence[Task]], Generator[int]]

_MAX_SUBMITTED = 1024  # tasks that an executor is given before one is awaited
_PROGRESS_UNITS = 10_000  # in a whole run


class Scheduler:
    """Runs the steps of one image through `run_tasks`, and keeps their outputs in `store`.

    `report` hears (done, total), in which each step has a share by its entry in `costs`.
    """

    def __init__(
        self,
        store: TileStore,
        run_tasks: TaskRunner | None = None,
        costs: Mapping[str, float] | None = None,
        report: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        self.store = store
        self._run_tasks = run_tasks or _in_this_thread
        self._report = report
        costs = costs or {}
        total_cost = sum(costs.values())
        self._shares = {step: cost * _PROGRESS_UNITS / total_cost for step, cost in costs.items()}
        self._done = 0.0
        self._total = float(_PROGRESS_UNITS)

    def run(self, step: str, work: Callable[[int], Arrays], count: int) -> None:
        """Store `work(index)` for each of `count` tiles."""
        self.run_each(step, [functools.partial(work, index) for index in range(count)])

    def run_each(self, step: str, works: Sequence[Callable[[], Arrays]]) -> None:
        """Store what each of `works` returns, under its position, unless that is stored already.

        A step's name may go on after a dot, which its cost does not depend on.
        """
        resumed = self.store.listed(step)
        tasks = [
            functools.partial(_run_and_store, self.store, step, index, work)
            for index, work in enumerate(works)
        ]
        share = self._shares.pop(step.partition(".")[0], 0) / len(works)
        self._total -= share * len(resumed)  # or the time left would look too short
        with contextlib.closing(self._run_tasks(tasks)) as finished:
            for index in finished:
                if index not in resumed:
                    self._done += share
                    self._report(round(self._done), max(round(self._total), 1))

    def finish(self) -> None:
        """Report that all is done."""
        total = max(round(self._total), 1)
        self._report(total, total)


def on_threads(count: int) -> TaskRunner:
    """Return a `TaskRunner` that uses so many threads."""

    def run_tasks(tasks: Sequence[Task]) -> Generator[int]:
        with ThreadPoolExecutor(count, "msseg") as pool:
            yield from on_executor(pool, tasks)

    return run_tasks


def on_executor(executor: Executor, tasks: Sequence[Task]) -> Generator[int]:
    """Run tasks on an executor, as a `TaskRunner` does. If it stops early, none is left running."""
    waiting = enumerate(tasks)
    running: dict[Future, int] = {}
    try:
        while True:
            for index, task in itertools.islice(waiting, _MAX_SUBMITTED - len(running)):
                running[executor.submit(task)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                future.result()
                yield running.pop(future)
    finally:
        wait([future for future in running if not future.cancel()])


def _in_this_thread(tasks: Sequence[Task]) -> Generator[int]:
    for index, task in enumerate(tasks):
        task()
        yield index


def _run_and_store(store: TileStore, step: str, index: int, work: Callable[[], Arrays]) -> None:
    if not store.holds(step, index):
        store.put(step, index, work())
