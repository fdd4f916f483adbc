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
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple

from msseg.batch import remote
from msseg.batch.finding import Item
from msseg.batch.job import Order, Outcome, Reporter, failure, run_job, run_picture, run_task
from msseg.batch.processes import Call, Notify
from msseg.errors import InputError, MssegError
from msseg.extras import needs_extra
from msseg.runtime.threads import allowed_cores
from msseg.version import __version__
from msseg.writing.record import Record, read_record

_CONNECT_SECONDS = 15
_ARRIVAL_SECONDS = 6  # for a shared disk to show what a worker wrote
_POLL_SECONDS = 0.02
# Calls sent ahead for each worker thread: enough to keep it busy, few enough for flat memory.
_AHEAD = 3
_RESIZE_SECONDS = 5  # how often to count the workers again


class _Answer(NamedTuple):
    position: int  # of the call
    value: Any  # or without a worker, why none could give one
    worker: str = ""


def run_on_cluster(
    items: Sequence[Item], order: Order, address: str, reporter: Reporter
) -> Generator[Outcome]:
    """Yield each item's outcome as it comes. Large pictures come last, each on all the workers."""
    share_out = functools.partial(_share_out, _connect(address), address, reporter.notice)
    if order.mask:
        order = order._replace(mask=order.mask.absolute())
    large = []
    calls = (functools.partial(run_picture, _absolute(item), order) for item in items)
    with contextlib.closing(share_out(calls)) as answers:
        for position, outcome, worker in answers:
            item = items[position]
            if not worker:
                yield failure(item, outcome)
            elif outcome.tile_memory:
                large.append(item)
            elif outcome.record and not _arrived(item, outcome.record):
                raise MssegError(
                    f"{item.place.record_path.absolute()}: {worker} wrote this, but it is not here;"
                    " give an --out that the workers share"
                )
            else:
                yield outcome._replace(item=item)
    crew = functools.partial(_run_tasks, share_out)
    for item in large:
        yield run_job(_absolute(item), order, allowed_cores(), reporter, crew)._replace(item=item)


def _run_tasks(
    share_out: Callable[[Iterable[Call]], Generator[_Answer]], tasks: Sequence[Callable[[], None]]
) -> Generator[int]:
    with contextlib.closing(share_out(functools.partial(run_task, t) for t in tasks)) as answers:
        for position, error, worker in answers:
            if not worker:
                raise MssegError(f"a tile {error}; run again to resume")
            if isinstance(error, FileNotFoundError):
                raise MssegError(
                    f"{worker} does not find {error.filename}; give an --out that the workers share"
                )
            if error is not None:
                raise error
            yield position


def _share_out(
    client: Any, address: str, notify: Notify, calls: Iterable[Call]
) -> Generator[_Answer]:
    """Dask itself reruns the call of a worker that dies."""
    running: dict[Any, int] = {}
    waiting, counted = enumerate(calls), -float("inf")
    try:
        while True:
            if time.monotonic() - counted > _RESIZE_SECONDS:
                threads, counted = sum(client.nthreads().values()), time.monotonic()
                if not threads:
                    notify(f"waiting for workers to join {address}")
            room = max(_AHEAD * max(threads, 1) - len(running), 0)
            for position, call in itertools.islice(waiting, room):
                running[_submit(client, call)] = position
            if not running:
                return
            time.sleep(_POLL_SECONDS)
            for future in [future for future in running if future.done()]:
                yield _answer(future, running.pop(future), notify)
    except (MssegError, GeneratorExit):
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
        raise MssegError(f"--scheduler {needs_extra('cluster', 'distributed')}") from None
    # What goes wrong is reported in one line a picture.
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module="distributed")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise MssegError(f"{address}: no Dask scheduler answers ({_brief(error)})") from None


def _absolute(item: Item) -> Item:
    place = item.place._replace(folder=item.place.folder.absolute())
    stack = tuple(path.absolute() for path in item.stack)
    return item._replace(source=item.source.absolute(), place=place, stack=stack)


def _submit(client: Any, call: Call) -> Any:
    """Send only builtins and bytes, which any worker and scheduler can unpickle."""
    text = f"exec({inspect.getsource(remote)!r}, names := {{}}) or names['run'](*arguments)"
    names = {"arguments": [__version__, pickle.dumps(call)]}
    return client.submit(functools.partial(eval, text, names), key=f"msseg-{uuid.uuid4().hex}")


def _answer(future: Any, position: int, notify: Notify) -> _Answer:
    if future.cancelled():
        raise ConnectionError("its tasks were cancelled")
    if future.status == "error":
        return _Answer(position, f"failed on the cluster ({_brief(future.exception())})")
    if isinstance(answer := future.result(), str):
        raise MssegError(f"{answer}; install msseg {__version__} there, and run again to resume")
    value, notices, worker = pickle.loads(answer)
    for line in notices:
        notify(line)
    return _Answer(position, value, worker)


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
