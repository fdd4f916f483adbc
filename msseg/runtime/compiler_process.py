"""Compile kernels in other processes, one for each thread that asks.

Numba compiles one function at a time, so only processes can use several cores. They also keep its
memory, its settings and its crashes away from the program that uses msseg.
"""

import atexit
import contextlib
import gc
import importlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from typing import Any

from msseg.runtime.target import CompilerError, numba_switches

_IDLE_SECONDS = 15  # a process that is not needed for so long ends, and frees its memory
_START = "import sys; sys.path[:] = sys.argv[1:]; from {0} import _serve; _serve()"

_idle: list[subprocess.Popen] = []


def compile_kernel(kernel: Any, signature: tuple) -> bytes:
    """Return a `jit.Kernel`'s machine code, or raise a `CompilerError`."""
    request = (kernel.function.__module__, kernel.function.__qualname__, kernel.variant, signature)
    while True:
        try:
            process, is_new = _idle.pop(), False
        except IndexError:
            process, is_new = _start(), True
        assert process.stdin and process.stdout
        try:
            process.stdin.write(pickle.dumps(request))
            process.stdin.flush()
            key, answer = pickle.load(process.stdout)
            break
        except (OSError, EOFError, pickle.UnpicklingError):
            _stop(process)
            if is_new:  # an old one may just have ended its wait
                raise CompilerError("the compiler's process died") from None
    _idle.append(process)
    if isinstance(answer, str):
        raise CompilerError(answer)
    if key != kernel.cache_key(signature):
        raise CompilerError("msseg has changed on disk since it was imported")
    return answer


def _start() -> subprocess.Popen:
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")
    }
    environment |= numba_switches() | {"OPENBLAS_NUM_THREADS": "1"}
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _START.format(__name__), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the parent to handle
        )
    except OSError as error:
        raise CompilerError(f"the compiler's process cannot start: {error}") from None


def _stop(process: subprocess.Popen) -> None:
    with contextlib.suppress(BrokenPipeError), process:  # a request may be left unsent
        process.kill()


@atexit.register
def _stop_idle() -> None:
    while _idle:
        _stop(_idle.pop())


if hasattr(os, "register_at_fork"):  # two processes must not talk through one pipe
    os.register_at_fork(after_in_child=_idle.clear)


def _serve() -> None:
    """Answer each request on stdin with the code's cache key, and the code or an error's text."""
    gc.disable()  # Numba makes so many objects that collecting them takes a fifth of its time
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library's print must not mix with the answers
    requests: queue.SimpleQueue = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # the parent is gone, even in the middle of a compilation

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            pickle.dump(_answer(*requests.get(timeout=_IDLE_SECONDS)), answers)
            answers.flush()
    finally:
        os._exit(0)


def _answer(module: str, name: str, variant: tuple, signature: tuple) -> tuple[str, bytes | str]:
    try:
        from msseg.runtime.compiler import machine_code

        found: Any = getattr(importlib.import_module(module), name.split(".")[0])
        kernel = found(*variant) if variant else found
        return kernel.cache_key(signature), machine_code(kernel, signature)
    except Exception as error:
        return "", f"{type(error).__name__}: {error}"
