"""Run jobs on a Dask cluster whose workers see the same paths as this machine."""

import contextlib
import functools
import inspect
import itertools
import logging
import os
import pickle
import time
import uuid
import warnings
from collections.abc import Generator, Sequence
from typing import Any

from msseg.batch import remote
from msseg.batch.finding import Item
from msseg.batch.job import Order, Outcome, Reporter, failure
from msseg.errors import InputError, MssegError
from msseg.version import __version__
from msseg.writing.record import Record, read_record

_CONNECT_SECONDS = 15
_ARRIVAL_SECONDS = 6  # for a shared disk to show what a worker wrote
_POLL_SECONDS = 0.02
# Pictures sent ahead for each worker thread: enough to keep it busy, few enough for flat memory.
_AHEAD = 3
_RESIZE_SECONDS = 5  # how often to count the workers again


def run_on_cluster(
    items: Sequence[Item], order: Order, address: str, reporter: Reporter
) -> Generator[Outcome]:
    """Yield each item's outcome as it comes. Dask itself reruns the task of a worker that dies."""
    client = _connect(address)
    if order.mask:
        order = order._replace(mask=order.mask.absolute())
    running: dict[Any, Item] = {}
    waiting, counted = iter(items), -float("inf")
    try:
        while True:
            if time.monotonic() - counted > _RESIZE_SECONDS:
                threads, counted = sum(client.nthreads().values()), time.monotonic()
                if not threads:
                    reporter.notice(f"waiting for workers to join {address}")
            for item in itertools.islice(waiting, max(_AHEAD * max(threads, 1) - len(running), 0)):
                running[_submit(client, item, order)] = item
            if not running:
                return
            time.sleep(_POLL_SECONDS)
            for future in [future for future in running if future.done()]:
                yield _outcome(future, running.pop(future))
    except MssegError:
        with contextlib.suppress(Exception):
            client.cancel(list(running))
        raise
    except Exception as error:
        raise MssegError(
            f"{address}: lost the scheduler ({_brief(error)}); run again to resume"
        ) from None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise MssegError("--scheduler needs Dask; install the cluster extra") from None
    # What goes wrong is reported in one line a picture.
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module="distributed")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise MssegError(f"{address}: no Dask scheduler answers ({_brief(error)})") from None


def _submit(client: Any, item: Item, order: Order) -> Any:
    """Send only builtins and bytes, which any worker and scheduler can unpickle."""
    place = item.place._replace(folder=item.place.folder.absolute())
    stack = tuple(path.absolute() for path in item.stack)
    sent = item._replace(source=item.source.absolute(), place=place, stack=stack)
    call = f"exec({inspect.getsource(remote)!r}, names := {{}}) or names['run'](*arguments)"
    names = {"arguments": [__version__, pickle.dumps((sent, order))]}
    return client.submit(functools.partial(eval, call, names), key=f"msseg-{uuid.uuid4().hex}")


def _outcome(future: Any, item: Item) -> Outcome:
    if future.cancelled():
        raise ConnectionError("its tasks were cancelled")
    if future.status == "error":
        return failure(item, f"failed on the cluster ({_brief(future.exception())})")
    if isinstance(answer := future.result(), str):
        raise MssegError(f"{answer}; install msseg {__version__} there, and run again to resume")
    outcome, worker = pickle.loads(answer)
    if outcome.record and not _arrived(item, outcome.record):
        raise MssegError(
            f"{item.place.record_path.absolute()}: {worker} wrote this, but it is not here;"
            " give an --out that the workers share"
        )
    return outcome._replace(item=item)


def _arrived(item: Item, record: Record) -> bool:
    deadline = time.monotonic() + _ARRIVAL_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(InputError):
            if read_record(item.place.record_path)["files"].items() >= record["files"].items():
                return True
        # NFS remembers that a file was missing, until it has to read the folder again.
        for folder in (*item.place.folder.parents, item.place.folder):
            with contextlib.suppress(OSError):
                os.scandir(folder).close()
        time.sleep(0.2)
    return False


def _brief(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
