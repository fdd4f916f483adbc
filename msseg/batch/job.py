"""One picture of a batch, from its file to its saved result. Runs wherever it is sent."""

from __future__ import annotations

import dataclasses
import functools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from msseg.batch.finding import Item
from msseg.errors import MssegError
from msseg.options.settings import Settings
from msseg.writing.folder import check_writable, tidy
from msseg.writing.record import Record, describe_request, same_input
from msseg.writing.store import Replace, check_free, extras_to_write, finished_record, suffixes_for
from msseg.writing.tiled.workplace import clear_workplace

if TYPE_CHECKING:
    from msseg.method.solving import Progress
    from msseg.runtime.workshop import Crew


class Order(NamedTuple):
    """What is to be done with every picture."""

    settings: Settings
    mask: Path | None
    extras: list[str]
    force: bool


class Outcome(NamedTuple):
    item: Item
    seconds: float = 0.0
    record: Record | None = None  # None if the picture failed
    reused: bool = False
    error: str = ""  # one line that names the file
    kind: type[MssegError] = MssegError  # of the error
    tile_memory: int = 0  # set if nothing was done, since the picture wants a crew for its tiles


class Reporter(NamedTuple):
    """Where a job's news goes while it runs."""

    notice: Callable[[str], None] = lambda line: None
    progress: Callable[[Progress], None] | None = None
    tiles: Callable[[str, int, int], None] = lambda title, done, total: None


def failure(item: Item, cause: str) -> Outcome:
    for path in item.stack[1:]:
        if cause.startswith(f"{path}: "):
            return Outcome(item, error=cause)
    return Outcome(item, error=f"{item.title}: {cause.removeprefix(f'{item.source}: ')}")


def settings_for(item: Item, order: Order) -> Settings:
    if item.frame is None:
        return item.settings or order.settings
    return dataclasses.replace(item.settings or order.settings, frame=item.frame)


def run_job(
    item: Item, order: Order, jobs: int, reporter: Reporter, crew: Crew | None = None
) -> Outcome:
    """Never raises: one bad picture must not stop the others."""
    started = time.perf_counter()
    try:
        if item.problem:
            return failure(item, item.problem)
        for path in item.stack or [item.source]:
            if os.path.exists(path) and not os.path.isfile(path):
                return failure(
                    item, f"{path}: is not a regular file; save the picture to one first"
                )
        tidy(item.place.folder)
        order = order._replace(settings=settings_for(item, order))
        request = describe_request(item.input, order.mask, order.settings)
        suffixes = suffixes_for(order.extras)
        if not order.force and (record := finished_record(item.place, request, suffixes)):
            clear_workplace(item.place)
            return Outcome(item, time.perf_counter() - started, record, reused=True)
        replace: Replace = "anything" if order.force else "own"
        old = check_free(item.place, request, suffixes, replace)
        check_writable(item.place.folder)
        extras = extras_to_write(order.extras, request, old)
        order = order._replace(extras=extras, settings=order.settings.giving(*extras))
        done = _segment(item, order, request, replace, jobs, reporter, crew)
        if isinstance(done, Outcome):
            return done
        record = done
        clear_workplace(item.place)
        was, now = (each["settings"].get("frame") or 0 for each in (old or record, record))
        if old and was != now and same_input(old, request):
            reporter.notice(
                f"{item.title}: the result of frame {now} replaces that of frame {was};"
                " --frame all keeps one of each"
            )
        return Outcome(item, time.perf_counter() - started, record)
    except MssegError as error:
        return failure(item, str(error))._replace(kind=type(error))
    except MemoryError:
        return failure(item, "ran out of memory; scale it down, or use fewer --jobs")
    except Exception as error:
        return failure(
            item, f"a fault in msseg ({type(error).__name__}: {error}); please report it"
        )


def run_picture(item: Item, order: Order, jobs: int, notice: Callable[[str], None]) -> Outcome:
    """What a worker is sent for a picture."""
    return run_job(item, order, jobs, Reporter(notice))


def run_task(
    task: Callable[[], None], jobs: int, notice: Callable[[str], None]
) -> Exception | None:
    """What a worker is sent for a step of a tile. It returns what went wrong."""
    from msseg.runtime import cache

    cache.listener = notice
    try:
        task()
    except (MssegError, OSError, MemoryError) as error:
        return error
    except Exception as error:  # which might not survive pickling
        return RuntimeError(f"{type(error).__name__}: {error}")
    return None


def _segment(
    item: Item,
    order: Order,
    request: Record,
    replace: Replace,
    jobs: int,
    reporter: Reporter,
    crew: Crew | None,
) -> Record | Outcome:
    # Imported here, so that a finished result is skipped without waiting for NumPy.
    from msseg.api.commission import Commission, Large
    from msseg.method.solving import Listener
    from msseg.runtime import cache
    from msseg.runtime.threads import Threads

    cache.listener = reporter.notice
    listener = Listener(reporter.progress, lambda line: reporter.notice(f"{item.title}: {line}"))
    commission = Commission(
        item.input, order.mask, order.settings, item.place, order.extras, request, replace
    )
    with Threads(jobs) as threads:
        try:
            return commission.in_memory(threads, listener)
        except Large as error:
            large = error
        if crew is None:
            return Outcome(item, tile_memory=large.tile_memory)
        report = functools.partial(reporter.tiles, item.title)
        return commission.streamed(large, crew, threads, report)
