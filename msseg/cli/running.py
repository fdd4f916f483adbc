"""Drive a batch to its end or to Ctrl-C, and leave with the right status."""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from msseg.batch.finding import Item, find_pictures
from msseg.batch.job import Order, Reporter
from msseg.batch.local import run_locally
from msseg.cli.console import Console
from msseg.cli.statuses import DONE, FAILED, INTERRUPTED, MISUSED
from msseg.errors import MssegError
from msseg.runtime.threads import allowed_cores
from msseg.writing.store import tidy


def run_batch(
    inputs: Sequence[Path],
    out: Path,
    order: Order,
    scheduler: str | None,
    jobs: int | None,
    console: Console,
) -> NoReturn:
    items: list[Item] = []
    misused = True  # while the options have suited no picture
    try:
        items = find_pictures(inputs, out, order.mask)
        console.begin(len(items))
        reporter = Reporter(console.notice, console.progress)
        if scheduler is None:
            outcomes = run_locally(items, order, jobs or allowed_cores(), reporter)
        else:
            from msseg.batch.distributed import run_on_cluster

            outcomes = run_on_cluster(items, order, scheduler, reporter)
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                console.report(outcome)
                misused &= outcome.misused
        console.end()
    except MssegError as error:
        console.error(str(error))
        sys.exit(FAILED)
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        console.close_bar()
        console.error("interrupted; run the same command to resume")
        for folder in {item.place.folder for item in items}:
            tidy(folder)
        os._exit(INTERRUPTED)  # an ordinary exit would wait for the threads' compiled loops
    gc.freeze()  # spares the exit a collection of all Numba's objects
    sys.exit(MISUSED if misused else FAILED if console.tally["failed"] else DONE)
