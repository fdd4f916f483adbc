"""Run jobs on a Dask cluster whose workers see the same paths as this machine."""

import contextlib
import functools
import itertools
import logging
import os
import pickle
import socket
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

from msseg.errors import InputError, MssegError
from msseg.extras import installed, needs_extra
from msseg.pipeline.job import Job, Outcome
from msseg.pipeline.workers import Call, Notify, Reporter, failure, try_job, try_on_worker, try_task
from msseg.results.record import Record, read_record
from msseg.runtime.threads import allowed_cores
from msseg.version import __version__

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


def run_on_cluster(jobs: Sequence[Job], address: str, reporter: Reporter) -> Generator[Outcome]:
    """Yield each job's outcome as it comes. Large images come last, each on all the workers."""
    share_out = functools.partial(_share_out, _connect(address), address, reporter.notice)
    large = []
    calls = (functools.partial(try_on_worker, job.absolute()) for job in jobs)
    with contextlib.closing(share_out(calls)) as answers:
        for position, outcome, worker in answers:
            job = jobs[position]
            if not worker:
                yield failure(job, outcome)
            elif outcome.tile_memory:
                large.append(job)
            elif outcome.record and not _arrived(job, outcome.record):
                raise MssegError(
                    f"{job.place.record_path.absolute()}: {worker} wrote this, but it is not here;"
                    " give an --out that the workers share"
                )
            else:
                yield outcome._replace(job=job)
    run_tasks = functools.partial(_run_tasks, share_out)
    for job in large:
        yield try_job(job.absolute(), allowed_cores(), reporter, run_tasks)._replace(job=job)


def _run_tasks(
    share_out: Callable[[Iterable[Call]], Generator[_Answer]], tasks: Sequence[Callable[[], None]]
) -> Generator[int]:
    with contextlib.closing(share_out(functools.partial(try_task, t) for t in tasks)) as answers:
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
    # What goes wrong is reported in one line an image.
    for name in ["distributed", *logging.root.manager.loggerDict]:
        if name.partition(".")[0] in ("distributed", "tornado"):  # each has a level of its own
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module="distributed")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise MssegError(f"{address}: no Dask scheduler answers ({_brief(error)})") from None


def _submit(client: Any, call: Call) -> Any:
    """A worker that cannot unpickle a task shuts down for good, and it may be somebody else's.

    So it gets bytes, and a local function: that travels by value, and needs no msseg to arrive.
    """
    packages = {package: installed(package) for package in ("rasterio", "pyogrio")}

    def on_worker(version: str, pickled: bytes) -> bytes | str:
        """Return the pickled answer, notices and worker's name, or why it cannot run msseg."""
        worker = import_module("distributed").get_worker()
        name = "" if worker.name == worker.address else f" {worker.name}"
        name = f"the worker{name} at {worker.address} on {socket.gethostname()}"
        try:
            if (found := import_module("msseg.version").__version__) != version:
                return f"{name} has msseg {found}"
            import_module("msseg.pipeline.execution")  # and with it the libraries that msseg needs
            call = pickle.loads(pickled)
        except Exception as error:
            return f"{name} cannot import msseg ({error})"
        # One thread, since the worker runs as many calls at once as it has cores.
        notices: list[str] = []
        extras = import_module("msseg.extras")
        usual = extras.of_sender.set(packages)
        try:
            return pickle.dumps((call(1, notices.append), notices, name))
        except extras.MissingOnWorker as package:
            return f"{name} lacks {package}, of the extra msseg[geo]"
        finally:
            extras.of_sender.reset(usual)

    return client.submit(
        on_worker, __version__, pickle.dumps(call), key=f"msseg-{uuid.uuid4().hex}"
    )


def _answer(future: Any, position: int, notify: Notify) -> _Answer:
    if future.cancelled():
        raise ConnectionError("its tasks were cancelled")
    if future.status == "error":
        return _Answer(position, f"failed on the cluster ({_brief(future.exception())})")
    if isinstance(answer := future.result(), str):
        raise MssegError(
            f"{answer}; install msseg {__version__} there as it is here, and run again to resume"
        )
    value, notices, worker = pickle.loads(answer)
    for line in notices:
        notify(line)
    return _Answer(position, value, worker)


def _arrived(job: Job, record: Record) -> bool:
    deadline = time.monotonic() + _ARRIVAL_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(InputError):
            if read_record(job.place.record_path)["files"].items() >= record["files"].items():
                return True
        # NFS remembers that a file was missing, until it has to read the folder again.
        for folder in (*job.place.folder.parents, job.place.folder):
            with contextlib.suppress(OSError):
                os.scandir(folder).close()
        time.sleep(0.2)
    return False


def _brief(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
