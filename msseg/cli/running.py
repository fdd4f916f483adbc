"""Drive a batch to its end or to Ctrl-C, and leave with the right status."""

import contextlib
import gc
import os
import signal
import sys
from typing import NoReturn

from msseg.batch.finding import Item
from msseg.batch.job import Order, Outcome, Reporter
from msseg.batch.local import run_locally
from msseg.batch.planning import Inputs, joined_tables, plan_items
from msseg.cli.console import Console
from msseg.cli.statuses import DONE, FAILED, INTERRUPTED, MISUSED
from msseg.errors import MssegError, OptionError, OutputError
from msseg.runtime.threads import allowed_cores
from msseg.writing.failed import note_failures
from msseg.writing.folder import DiskFullError, FolderError, check_writable, tidy
from msseg.writing.joined_table import write_joined_table


def run_batch(
    inputs: Inputs,
    order: Order,
    scheduler: str | None,
    jobs: int | None,
    console: Console,
) -> NoReturn:
    items: list[Item] = []
    errors: dict[str, str] = {}  # by the name of a result; empty if it was done
    misused = True  # while the options have suited no picture
    try:
        items = plan_items(inputs, order, jobs or allowed_cores(), console.notice)
        console.begin(len(items))
        reporter = Reporter(console.notice, console.progress, console.tiles)
        if scheduler is None:
            outcomes = run_locally(items, order, jobs or allowed_cores(), reporter)
        else:
            from msseg.batch.distributed import run_on_cluster

            outcomes = run_on_cluster(items, order, scheduler, reporter)
        failed = set()
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                if outcome.kind is FolderError and len(items) > 1:
                    check_writable(inputs.out)  # one line will do, unless only a subfolder fails
                console.report(outcome)
                if outcome.kind is DiskFullError and len(items) > 1:
                    raise MssegError("stopped; make room, and run the same command to resume")
                if _is_worth_noting(outcome, len(items)):
                    errors[outcome.item.place.name_in(inputs.out)] = outcome.error
                misused &= outcome.kind is OptionError
                if outcome.record is None:
                    failed.add((outcome.item.source, outcome.item.frame))
        note_failures(inputs.out, {} if misused else errors)
        console.end(inputs.together)
        done = [item for item in items if (item.source, item.frame) not in failed]
        for path, parts in joined_tables(inputs, order, done):
            write_joined_table(path, parts, order.force)
            console.notice(f"joined {len(parts)} table{'s' * (len(parts) != 1)} -> {path}")
    except MssegError as error:
        console.close_bar()
        console.error(str(error))
        _tidy(items)
        sys.exit(FAILED)
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        console.close_bar()
        console.error("interrupted; run the same command to resume")
        note_failures(inputs.out, errors)
        _tidy(items)
        os._exit(INTERRUPTED)  # an ordinary exit would wait for the threads' compiled loops
    gc.freeze()  # spares the exit a collection of all Numba's objects
    sys.exit(MISUSED if misused else FAILED if console.tally["failed"] else DONE)


def _is_worth_noting(outcome: Outcome, pictures: int) -> bool:
    """A mistyped name is no picture, and a lone refusal to write must leave the folder as it is."""
    refused = issubclass(outcome.kind, FolderError if pictures > 1 else OutputError)
    return os.path.isfile(outcome.item.source) and not refused


def _tidy(items: list[Item]) -> None:
    for folder in {item.place.folder for item in items}:
        tidy(folder)
