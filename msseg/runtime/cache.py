"""Keep machine code between runs.

One key names a folder for all that shapes machine code. Each function and signature has one file
in it, which is put in place whole and starts with its checksum. So processes need no lock, and a
damaged file only costs a compilation.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path

import llvmlite

COMPILING = "compiling for this machine; the code is kept for later runs"
_NOWHERE = "compiling, as on every run: no cache folder can be written; set NUMBA_CACHE_DIR"
_CHANGED = "compiling, and keeping nothing: msseg's files have changed since it was imported"
_CHECKSUM_BYTES = 32


def _stamp(path: Path) -> tuple[int, int, int] | None:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


# Taken before any loop is imported. After an upgrade, the files no longer tell what is running.
_PACKAGE = Path(__file__).parent.parent
_STAMPS = {path: _stamp(path) for path in sorted(_PACKAGE.rglob("*.py"))}

# Gets a line for the user before each compilation.
listener: Callable[[str], None] | None = None


def cached(name: str, signature: str, processor: str, make: Callable[[], bytes]) -> bytes:
    """Return the code that was kept for this function, or else make it and keep it."""
    own = _PACKAGE.parent.joinpath(*name.split(".")[:-1]).with_suffix(".py")
    if _has_changed([own] if own in _STAMPS else []) or (folder := _folder(processor)) is None:
        _say(_CHANGED if _has_changed(_STAMPS) else _NOWHERE)
        return make()
    path = folder / f"{name}-{_short_hash(signature.encode())}.code"
    if code := _read_whole(path):
        return code
    _say(COMPILING)
    code = make()
    try:
        if not _has_changed(_STAMPS):
            _write_whole(path, code)
    except OSError:
        _say(_NOWHERE)
    return code


def _has_changed(paths: Iterable[Path]) -> bool:
    return any(_stamp(path) != _STAMPS[path] for path in paths)


def _say(line: str) -> None:
    if listener:
        listener(line)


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
    versions = llvmlite.__version__, sys.version  # each release of Numba has its own llvmlite
    switches = sorted(
        pair
        for pair in os.environ.items()
        if pair[0].startswith("NUMBA_") and not pair[0].endswith(("CACHE_DIR", "NUM_THREADS"))
    )
    sources = [path.read_bytes() for path in _STAMPS if path.exists()]
    if _has_changed(_STAMPS):
        return None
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
