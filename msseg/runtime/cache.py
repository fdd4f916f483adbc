"""Keep machine code between runs.

Each function and signature has one file, named by a hash of all that shapes its code. A file starts
with its checksum, so one that is damaged or half written only costs a compilation.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import platformdirs

COMPILING = "compiling for this machine; the code is kept for later runs"
_NOT_KEPT = "compiling, as on every run: the cache folder cannot be written; set NUMBA_CACHE_DIR"
_CHECKSUM_BYTES = 32

# Gets a line for the user before each compilation.
listener: Callable[[str], None] | None = None


def cached(name: str, key: str, compile_code: Callable[[], bytes]) -> bytes:
    """Return the code that was kept under this name and key, or else compile it and keep it."""
    path = _folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"
    if code := _read(path):
        return code
    from filelock import FileLock  # slow to import, and most runs compile nothing

    # While one process compiles, others that need the same code wait for it.
    with contextlib.suppress(OSError), FileLock(path.with_suffix(".lock")):
        if code := _read(path):
            return code
        _say(COMPILING)
        code = compile_code()
        path.write_bytes(_checksum(path, code) + code)
        return code
    _say(_NOT_KEPT)
    return code or compile_code()


def _folder() -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen, "msseg") if chosen else platformdirs.user_cache_path("msseg")


def _read(path: Path) -> bytes | None:
    """Return a file's code, if it is there and whole."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[_CHECKSUM_BYTES:]
    return code if stored[:_CHECKSUM_BYTES] == _checksum(path, code) else None


def _checksum(path: Path, code: bytes) -> bytes:
    """Hash the code with its file's name, so that it can never stand in for another function's."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _say(line: str) -> None:
    if listener:
        listener(line)
