"""Run jobs on a Dask cluster whose workers see the same paths as this machine."""

import itertools
import logging
import time
import warnings
from collections.abc import Generator, Sequence
from typing import Any

from msseg.batch.finding import Item
from msseg.batch.job import Order, Outcome, Reporter, failure, run_job
from msseg.errors import MssegError
from msseg.version import __version__

_CONNECT_SECONDS = 15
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
                place = item.place._replace(folder=item.place.folder.absolute())
                stack = tuple(path.absolute() for path in item.stack)
                sent = item._replace(source=item.source.absolute(), place=place, stack=stack)
                running[client.submit(_run_remotely, sent, order, __version__, pure=False)] = item
            if not running:
                return
            time.sleep(_POLL_SECONDS)
            for future in [future for future in running if future.done()]:
                yield _outcome(future, running.pop(future))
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


def _run_remotely(item: Item, order: Order, version: str) -> Outcome:
    if version != __version__:
        return failure(item, f"a worker has msseg {__version__}; install {version} on each")
    # One thread, since the worker runs as many pictures at once as it has cores.
    notices: list[str] = []
    outcome = run_job(item, order, 1, Reporter(notices.append))
    return outcome._replace(notices=tuple(notices))


def _outcome(future: Any, item: Item) -> Outcome:
    if future.cancelled():
        raise ConnectionError("its tasks were cancelled")
    if future.status == "error":
        return failure(item, f"failed on the cluster ({_brief(future.exception())})")
    return future.result()._replace(item=item)


def _brief(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
