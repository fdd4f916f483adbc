"""Run jobs on a Dask cluster whose workers see the same paths as this machine."""

import contextlib
import functools
import itertools
import logging
import math
import os
import pickle
import socket
import time
import uuid
import warnings
from collections.abc import Generator, Iterable, Iterator, Sequence
from importlib import import_module
from typing import Any, NamedTuple

from msseg.errors import InputError, MssegError
from msseg.extras import GEO_PACKAGES, installed, needs_extra
from msseg.pipeline.job import Job, Outcome
from msseg.pipeline.processes import Call
from msseg.pipeline.workers import Reporter, failed, try_job, try_on_worker, try_task
from msseg.results.record import Record, read_record
from msseg.runtime.scheduler import Task
from msseg.runtime.threads import allowed_cores
from msseg.version import __version__

_CONNECT_SECONDS = 15  # for the scheduler to answer
_POLL_SECONDS = 0.02  # between looks for finished calls
_RECOUNT_SECONDS = 5  # between counts of the workers, which may come and go
_MAX_PAUSED_COUNTS = 2  # of those; a paused worker may yet free memory, and go on
_CALLS_PER_THREAD = 3  # sent ahead: enough to keep a worker busy, few enough for flat memory
_ARRIVAL_SECONDS = 6  # for a shared disk to show what a worker wrote
_ARRIVAL_POLL_SECONDS = 0.2  # between looks for that
_MAX_DETAIL = 160  # characters of a library's error in a message
_SHARE_OUT = "give an --out that the workers share"


class _Reply(NamedTuple):
    """What became of one call."""

    value: Any = None
    worker: str = ""  # as messages name it
    failure: str = ""  # why no worker could return a value


class DaskWorkers:
    """`Workers` on the cluster whose scheduler is at `address`. Each thread counts as a worker."""

    def __init__(self, address: str, reporter: Reporter) -> None:
        self._address = address
        self._reporter = reporter
        self._client = _connect(address)

    def run_whole(self, jobs: Iterator[Job]) -> Generator[Outcome]:
        calls = ((job, functools.partial(try_on_worker, job.absolute())) for job in jobs)
        with contextlib.closing(self._run(calls)) as replies:
            for job, reply in replies:
                if reply.failure:
                    yield failed(job, reply.failure)
                    continue
                outcome = reply.value
                if outcome.record and not _wait_for_record(job, outcome.record):
                    raise MssegError(
                        f"{job.place.record_path.absolute()}: {reply.worker} wrote this, but it is"
                        f" not here; {_SHARE_OUT}"
                    )
                yield outcome._replace(job=job)

    def run_tiled(self, jobs: Sequence[Job], tile_memory: int) -> Generator[Outcome]:
        for job in jobs:
            outcome = try_job(job.absolute(), allowed_cores(), self._reporter, self._run_tasks)
            yield outcome._replace(job=job)

    def _run_tasks(self, tasks: Sequence[Task]) -> Generator[int]:
        """Run tiles' tasks on the cluster, as a `TaskRunner`."""
        calls = enumerate(functools.partial(try_task, task) for task in tasks)
        with contextlib.closing(self._run(calls)) as replies:
            for position, reply in replies:
                if reply.failure:
                    raise MssegError(f"a tile {reply.failure}; run again to resume")
                error = reply.value
                if isinstance(error, FileNotFoundError):
                    raise MssegError(f"{reply.worker} does not find {error.filename}; {_SHARE_OUT}")
                if error is not None:
                    raise error
                yield position

    def _run(self, calls: Iterable[tuple[Any, Call]]) -> Generator[tuple[Any, _Reply]]:
        """Run calls, and yield each one's key and reply as it finishes.

        Dask itself repeats the call of a worker that dies.
        """
        waiting = iter(calls)
        running: dict[Any, Any] = {}  # keys, by future
        counted_at = -math.inf
        paused_counts = 0  # in a row, with no call finished between them
        try:
            while True:
                if time.monotonic() - counted_at > _RECOUNT_SECONDS:
                    threads = sum(self._client.nthreads().values())
                    counted_at = time.monotonic()
                    if not threads:
                        self._reporter.notice(f"waiting for workers to join {self._address}")
                    paused_counts = paused_counts + 1 if self._is_paused() else 0
                    if paused_counts > _MAX_PAUSED_COUNTS:
                        raise MssegError(
                            f"{self._address}: its workers have paused at their memory limit; give"
                            " them a higher --memory-limit, and run again to resume"
                        )
                room = max(_CALLS_PER_THREAD * max(threads, 1) - len(running), 0)
                for key, call in itertools.islice(waiting, room):
                    running[self._submit(call)] = key
                if not running:
                    return
                time.sleep(_POLL_SECONDS)
                for future in [future for future in running if future.done()]:
                    paused_counts = 0
                    yield running.pop(future), self._receive(future)
        except (MssegError, GeneratorExit):
            with contextlib.suppress(Exception):
                self._client.cancel(list(running))
            raise
        except Exception as error:
            raise MssegError(
                f"{self._address}: lost the scheduler ({_summarize(error)}); run again to resume"
            ) from None

    def _is_paused(self) -> bool:
        """Tell whether workers have paused for lack of memory, and none has a task to finish."""

        # A local function travels by value, so the scheduler needs no msseg.
        def on_scheduler(dask_scheduler: Any) -> bool:
            workers = dask_scheduler.workers.values()
            has_paused = any(worker.status.name == "paused" for worker in workers)
            return has_paused and not any(worker.executing for worker in workers)

        return self._client.run_on_scheduler(on_scheduler)

    def _submit(self, call: Call) -> Any:
        """Send a call to the cluster, and return its future.

        A worker that cannot unpickle a task shuts down for good, and it may be somebody else's. So
        it gets bytes, and a local function: that travels by value, and needs no msseg to arrive.
        """
        packages = {package: installed(package) for package in GEO_PACKAGES}

        def on_worker(version: str, pickled_call: bytes) -> bytes | str:
            """Return the pickled value, notices and worker's name, or why it cannot run msseg."""
            worker = import_module("distributed").get_worker()
            name = "the worker" if worker.name == worker.address else f"the worker {worker.name}"
            name += f" at {worker.address} on {socket.gethostname()}"
            try:
                worker_version = import_module("msseg.version").__version__
                if worker_version != version:
                    return f"{name} has msseg {worker_version}"
                import_module("msseg.pipeline.execution")  # and the libraries that it needs
                call = pickle.loads(pickled_call)
            except Exception as error:
                return f"{name} cannot import msseg ({error})"
            notices: list[str] = []
            extras = import_module("msseg.extras")
            token = extras.client_packages.set(packages)
            try:
                # One thread, since the worker runs as many calls at once as it has cores.
                return pickle.dumps((call(1, notices.append), notices, name))
            except extras.MissingOnWorker as package:
                return f"{name} lacks {package}, of the extra msseg[geo]"
            finally:
                extras.client_packages.reset(token)

        key = f"msseg-{uuid.uuid4().hex}"
        return self._client.submit(on_worker, __version__, pickle.dumps(call), key=key)

    def _receive(self, future: Any) -> _Reply:
        """Unpack a finished future of `_submit`, and pass on its notices."""
        if future.cancelled():
            raise ConnectionError("its tasks were cancelled")
        if future.status == "error":
            return _Reply(failure=f"failed on the cluster ({_summarize(future.exception())})")
        result = future.result()
        if isinstance(result, str):
            raise MssegError(
                f"{result}; install msseg {__version__} there as it is here,"
                " and run again to resume"
            )
        value, notices, worker = pickle.loads(result)
        for line in notices:
            self._reporter.notice(line)
        return _Reply(value, worker)


def _connect(address: str) -> Any:
    """Return a Dask client, with Dask's own messages silenced: a failure gets one line of ours."""
    try:
        from distributed import Client
    except ImportError:
        raise MssegError(f"--scheduler {needs_extra('cluster', 'distributed')}") from None
    for name in ["distributed", *logging.root.manager.loggerDict]:
        if name.partition(".")[0] in ("distributed", "tornado"):  # each has a level of its own
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module="distributed")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise MssegError(f"{address}: no Dask scheduler answers ({_summarize(error)})") from None


def _wait_for_record(job: Job, record: Record) -> bool:
    """Wait until the record that a worker wrote can be read here, and tell whether it can."""
    deadline = time.monotonic() + _ARRIVAL_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(InputError):
            if read_record(job.place.record_path)["files"].items() >= record["files"].items():
                return True
        # NFS remembers that a file was missing, until it has to read the folder again.
        for folder in (*job.place.folder.parents, job.place.folder):
            with contextlib.suppress(OSError):
                os.scandir(folder).close()
        time.sleep(_ARRIVAL_POLL_SECONDS)
    return False


def _summarize(error: BaseException) -> str:
    """Return an error's type and the start of its message, on one line."""
    detail = " ".join(str(error).split())
    return f"{type(error).__name__}: {detail[:_MAX_DETAIL]}"
