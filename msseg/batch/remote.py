"""What a Dask worker runs first. It travels as text, and imports msseg only inside a `try`.

A worker that cannot unpickle a task shuts down for good, and it may be somebody else's.
"""

import pickle
import socket
from importlib import import_module


def run(version: str, job: bytes) -> bytes | str:
    """Return the pickled answer, notices and worker's name, or why it cannot run msseg."""
    try:
        if (found := import_module("msseg.version").__version__) != version:
            return f"{_name()} has msseg {found}"
        import_module("msseg.api.commission")  # and with it the libraries that msseg needs
        call = pickle.loads(job)
    except Exception as error:
        return f"{_name()} cannot import msseg ({error})"
    # One thread, since the worker runs as many calls at once as it has cores.
    notices: list[str] = []
    return pickle.dumps((call(1, notices.append), notices, _name()))


def _name() -> str:
    worker = import_module("distributed").get_worker()
    named = "" if worker.name == worker.address else f" {worker.name}"
    return f"the worker{named} at {worker.address} on {socket.gethostname()}"
