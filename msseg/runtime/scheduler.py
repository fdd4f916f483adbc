"""Run one step on every tile, on whatever does the work, and skip what was done before."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from msseg.runtime.tile_store import Arrays, TileStore

Task = Callable[[], None]
# Runs tasks, which can be pickled, and yields each one's position when it is done.
TaskRunner = Callable[[Sequence[Task]], Generator[int]]

_AHEAD = 1024  # tasks handed to an executor before one is awaited
_UNITS = 10_000  # of progress in a whole run


class Scheduler:
    """`costs` weighs each step's share of the time, and `report` hears (done, total)."""

    def __init__(
        self,
        store: TileStore,
        run_tasks: TaskRunner,
        costs: Mapping[str, float],
        report: Callable[[int, int], None],
    ) -> None:
        self.store, self.run_tasks = store, run_tasks
        self._shares = {step: cost * _UNITS / sum(costs.values()) for step, cost in costs.items()}
        self._report = report
        self._done, self._total = 0.0, float(_UNITS)

    def run(self, step: str, work: Callable[[int], Arrays], count: int) -> None:
        self.run_each(step, [functools.partial(work, index) for index in range(count)])

    def run_each(self, step: str, works: Sequence[Callable[[], Arrays]]) -> None:
        """Store what each gives, under its position. A step's name may go on after a dot."""
        earlier = self.store.listed(step)
        tasks = [
            functools.partial(_run_and_store, self.store, step, *each) for each in enumerate(works)
        ]
        share = self._shares.pop(step.partition(".")[0], 0) / len(works)
        self._total -= share * len(earlier)  # or the time left would look too short
        with contextlib.closing(self.run_tasks(tasks)) as finished:
            for index in finished:
                if index not in earlier:
                    self._done += share
                    self._report(round(self._done), max(round(self._total), 1))

    def finish(self) -> None:
        self._report(*[max(round(self._total), 1)] * 2)


def on_threads(count: int) -> TaskRunner:
    def run_tasks(tasks: Sequence[Task]) -> Generator[int]:
        with ThreadPoolExecutor(count, "msseg") as pool:
            yield from on_executor(pool, tasks)

    return run_tasks


def on_executor(executor: Executor, tasks: Sequence[Task]) -> Generator[int]:
    waiting = enumerate(tasks)
    running: dict[Future, int] = {}
    try:
        while True:
            for index, task in itertools.islice(waiting, _AHEAD - len(running)):
                running[executor.submit(task)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                future.result()
                yield running.pop(future)
    finally:
        wait([future for future in running if not future.cancel()])


def _run_and_store(store: TileStore, step: str, index: int, work: Callable[[], Arrays]) -> None:
    if not store.holds(step, index):
        store.put(step, index, work())
