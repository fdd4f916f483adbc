"""Keep compiled code between runs.

Numba's own cache has no checksum and no lock, and misses a change in another file. Here one key
names a folder for all that shapes machine code. Each function and signature has one file in it,
which is put in place whole and starts with its checksum. So processes need no lock, and a damaged
file only costs a compilation.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

COMPILING = "compiling for this machine; the code is kept for later runs"
_NOWHERE = "compiling, as on every run: no cache folder can be written; set NUMBA_CACHE_DIR"
_UNKNOWN = (
    f"compiling, as on every run: msseg cannot keep the code of Numba {numba.__version__};"
    " upgrade msseg, or install an earlier Numba"
)
_CHECKSUM_BYTES = 32

# Gets a line for the user before each compilation.
listener: Callable[[str], None] | None = None


class Cache:
    """Stands in for a dispatcher's cache. All that msseg uses of Numba's private parts is here."""

    def __init__(self, name: str) -> None:
        self._name = name

    def attach(self, dispatcher: Any) -> None:
        self._idle = getattr(dispatcher, "_cache", None)
        if all(hasattr(self._idle, method) for method in ("load_overload", "save_overload")):
            dispatcher._cache = self
        else:
            _say(_UNKNOWN)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("_idle"), name)

    def load_overload(self, signature: Any, context: Any, *more: Any, **named: Any) -> Any:
        self._path = None
        try:
            from numba.core.compiler import CompileResult

            folder = _folder(repr(context.codegen().magic_tuple()))
            if folder is None:
                return _say(_NOWHERE)
            self._path = folder / f"{self._name}-{_short_hash(str(signature).encode())}.nbc"
            data = _read_whole(self._path)
            return CompileResult._rebuild(context, *pickle.loads(data)) if data else _say(COMPILING)
        except Exception:
            return _say(_UNKNOWN)

    def save_overload(self, signature: Any, result: Any, *more: Any, **named: Any) -> None:
        """Numba calls this after a load that missed, under the same lock."""
        try:
            from numba.core.serialize import dumps

            if self._path and not result.library.has_dynamic_globals:  # those hold addresses
                _write_whole(self._path, dumps(result._reduce()))
        except OSError:
            _say(_NOWHERE)
        except Exception:
            _say(_UNKNOWN)


def _say(line: str) -> None:
    if listener:
        listener(line)
    elif line == _UNKNOWN:
        warnings.warn(line, stacklevel=1)


def _read_whole(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_CHECKSUM_BYTES] == _checksum(path, data := stored[_CHECKSUM_BYTES:]):
            return data
    return None


def _write_whole(path: Path, data: bytes) -> None:
    partial = path.with_name(uuid.uuid4().hex)
    try:
        partial.write_bytes(_checksum(path, data) + data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _checksum(path: Path, data: bytes) -> bytes:
    """The name counts too, so that one function's code can never stand in for another's."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + data).digest()


def _short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@functools.cache
def _folder(processor: str) -> Path | None:
    """Return the first writable place for this source's code on this processor, if any."""
    versions = numba.__version__, llvmlite.__version__, np.__version__, sys.version
    switches = sorted(
        pair
        for pair in os.environ.items()
        if pair[0].startswith("NUMBA_") and not pair[0].endswith(("CACHE_DIR", "NUM_THREADS"))
    )
    sources = map(Path.read_bytes, sorted(Path(__file__).parent.parent.rglob("*.py")))
    key = _short_hash(b"\0".join([repr((processor, versions, switches)).encode(), *sources]))
    for base in _cache_bases():
        with contextlib.suppress(OSError):
            folder = base() / key
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _cache_bases() -> list[Callable[[], Path]]:
    bases = [_user_cache, _private_temporary_folder]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        bases.insert(0, lambda: Path(chosen, "msseg"))
    return bases


def _user_cache() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if not base.is_absolute():
        raise FileNotFoundError(base)
    return base / "msseg"


def _private_temporary_folder() -> Path:
    if not hasattr(os, "getuid"):  # Windows gives each user a temporary folder
        return Path(tempfile.gettempdir(), "msseg-cache")
    folder = Path(tempfile.gettempdir(), f"msseg-cache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache holds code, so nobody else may be able to write there.
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(folder)
    return folder
