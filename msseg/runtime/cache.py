"""Keep machine code between runs.

Each function and signature has one file, named by a hash of all that shapes its code. A file starts
with its checksum, so one that is damaged or half written only costs a compilation.
"""

import contextlib
import functools
import hashlib
import os
import re
import threading
import time
from collections.abc import Callable
from pathlib import Path

import platformdirs

COMPILING = "compiling for this machine; the code is kept for later runs"
_NOT_KEPT = "compiling, as on every run: the cache folder cannot be written; set NUMBA_CACHE_DIR"
_CHECKSUM_BYTES = 32
_UNUSED_SECONDS = 90 * 86_400  # code that nothing has read for so long is deleted
_OUR_FILE = re.compile(r".*-[0-9a-f]{12,}\.(code|lock)")

# Gets a line for the user before each compilation.
listener: Callable[[str], None] | None = None
# Gets (done, total) while several kernels are compiled.
progress_listener: Callable[[int, int], None] | None = None
_telling = threading.Lock()  # several threads compile


def holds(name: str, key: str) -> bool:
    """Tell whether code was kept under this name and key."""
    return os.path.exists(_path(name, key))


def cached(
    name: str, key: str, compile_code: Callable[[], bytes], wait: bool = True
) -> bytes | None:
    """Return the code that was kept under this name and key, or else compile it and keep it.

    If another process is compiling it, this one waits, or without `wait` returns None.
    """
    path = _path(name, key)
    if code := _read(path):
        return code
    from filelock import FileLock, Timeout  # slow to import, and most runs compile nothing

    try:
        with FileLock(path.with_suffix(".lock"), blocking=wait):
            if code := _read(path):
                return code
            say(COMPILING)
            code = compile_code()
            path.write_bytes(_checksum(path, code) + code)
            _delete_unused(path.parent)
            return code
    except Timeout:
        return None
    except OSError:
        say(_NOT_KEPT)
        return code or compile_code()


def say(line: str) -> None:
    if listener:
        with _telling:
            listener(line)


def show_progress(done: int, total: int) -> None:
    if progress_listener:
        with _telling:
            progress_listener(done, total)


def _path(name: str, key: str) -> Path:
    return _folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"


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


@functools.cache
def _delete_unused(folder: Path) -> None:
    """Delete the code of versions and machines that are gone, and nothing that is not ours."""
    for path in [*folder.glob("*"), *folder.glob("*/*")]:
        with contextlib.suppress(OSError):
            status = path.stat()
            unused = time.time() - max(status.st_atime, status.st_mtime)
            if _OUR_FILE.fullmatch(path.name) and unused > _UNUSED_SECONDS:
                path.unlink()
                if path.parent != folder:
                    path.parent.rmdir()  # once it is empty
