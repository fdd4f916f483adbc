"""Run one step on every tile, on whatever does the work, and skip what was done before."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait

from msseg.runtime.shelf import Arrays, Shelf

Task = Callable[[], None]
# Runs tasks, which can be pickled, and yields each one's position when it is done.
Crew = Callable[[Sequence[Task]], Generator[int]]

_AHEAD = 1024  # tasks handed to an executor before one is awaited
_UNITS = 10_000  # of progress in a whole run


class Workshop:
    """`costs` weighs each step's share of the time, and `report` hears (done, total)."""

    def __init__(
        self,
        shelf: Shelf,
        crew: Crew,
        costs: Mapping[str, float],
        report: Callable[[int, int], None],
    ) -> None:
        self.shelf, self.crew = shelf, crew
        self._shares = {step: cost * _UNITS / sum(costs.values()) for step, cost in costs.items()}
        self._report = report
        self._done, self._total = 0.0, float(_UNITS)

    def run(self, step: str, work: Callable[[int], Arrays], count: int) -> None:
        self.run_each(step, [functools.partial(work, index) for index in range(count)])

    def run_each(self, step: str, works: Sequence[Callable[[], Arrays]]) -> None:
        """Shelve what each gives, under its position. A step's name may go on after a dot."""
        earlier = self.shelf.listed(step)
        tasks = [functools.partial(_shelve, self.shelf, step, *each) for each in enumerate(works)]
        share = self._shares.pop(step.partition(".")[0], 0) / len(works)
        self._total -= share * len(earlier)  # or the time left would look too short
        with contextlib.closing(self.crew(tasks)) as finished:
            for index in finished:
                if index not in earlier:
                    self._done += share
                    self._report(round(self._done), max(round(self._total), 1))

    def finish(self) -> None:
        self._report(*[max(round(self._total), 1)] * 2)


@contextlib.contextmanager
def on_threads(count: int) -> Iterator[Crew]:
    with ThreadPoolExecutor(count, "msseg") as pool:
        yield functools.partial(on_executor, pool)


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


def _shelve(shelf: Shelf, step: str, index: int, work: Callable[[], Arrays]) -> None:
    if not shelf.holds(step, index):
        shelf.put(step, index, work())
