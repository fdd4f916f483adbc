"""From the command's inputs to the list of pictures to do, and the tables that join them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msseg.batch.finding import Item, find_pictures, guard, stacked
from msseg.batch.job import Order
from msseg.runtime.threads import Threads
from msseg.writing.joined_table import Part, was_joined
from msseg.writing.store import EXTRA_SUFFIXES

JOINED_TABLE = "table.csv"


class Inputs(NamedTuple):
    """The paths on the command line, and how they make pictures."""

    paths: Sequence[Path]
    out: Path
    stack: bool
    all_frames: bool
    together: bool


def plan_items(
    inputs: Inputs, order: Order, jobs: int, notice: Callable[[str], None]
) -> list[Item]:
    items = find_pictures(inputs.paths, inputs.out, order.mask)
    if inputs.stack:
        items = stacked(items, inputs.out)
    if not (inputs.all_frames or inputs.together):
        return guard(items, inputs.out)
    from msseg.batch.series import by_frame, measured_together  # these read pictures

    items = guard(by_frame(items) if inputs.all_frames else items, inputs.out)
    with Threads(jobs) as threads:
        return [
            item
            for title, series in _series(items, inputs.together)
            for item in measured_together(series, order, title, threads, notice)
        ]


def joined_tables(
    inputs: Inputs, order: Order, done: list[Item]
) -> Iterator[tuple[Path, list[Part]]]:
    """Yield the path and the parts of each series' table."""
    if not (done and "table" in order.extras and (inputs.all_frames or inputs.together)):
        return
    for _, series in _series(done, inputs.together):
        parts = [
            Part(
                item.source,
                item.frame or order.settings.frame or 0,
                item.place.path(EXTRA_SUFFIXES["table"]),
            )
            for item in series
        ]
        yield inputs.out / JOINED_TABLE if inputs.together else _frames_table(series[0]), parts


def earlier_tables(inputs: Inputs, fresh: list[Item]) -> set[Path]:
    """Return the joined tables that newly segmented pictures have outdated."""
    paths = {_frames_table(item) for item in fresh if item.frame is not None}
    return set(filter(was_joined, {*paths, inputs.out / JOINED_TABLE} if fresh else ()))


def _frames_table(item: Item) -> Path:
    return item.place.of_series().path("frames.csv")


def _series(items: list[Item], together: bool) -> list[tuple[str, list[Item]]]:
    if together:
        return [("the inputs", items)]
    files = itertools.groupby(items, lambda item: item.source)
    return [(f"the frames of {source}", list(frames)) for source, frames in files]
