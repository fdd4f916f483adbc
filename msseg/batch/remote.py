"""What a Dask worker runs first. It travels as text, and imports msseg only inside a `try`.

A worker that cannot unpickle a task shuts down for good, and it may be somebody else's.
"""

import pickle
import socket
from importlib import import_module


def run(version: str, job: bytes) -> bytes | str:
    """Return the pickled outcome and the worker's name, or why this worker cannot run msseg."""
    try:
        if (found := import_module("msseg.version").__version__) != version:
            return f"{_name()} has msseg {found}"
        jobs = import_module("msseg.batch.job")
        import_module("msseg.writing.saving")  # and with it the libraries that msseg needs
        item, order = pickle.loads(job)
    except Exception as error:
        return f"{_name()} cannot import msseg ({error})"
    # One thread, since the worker runs as many pictures at once as it has cores.
    notices: list[str] = []
    outcome = jobs.run_job(item, order, 1, jobs.Reporter(notices.append))
    return pickle.dumps((outcome._replace(notices=tuple(notices)), _name()))


def _name() -> str:
    worker = import_module("distributed").get_worker()
    named = "" if worker.name == worker.address else f" {worker.name}"
    return f"the worker{named} at {worker.address} on {socket.gethostname()}"
