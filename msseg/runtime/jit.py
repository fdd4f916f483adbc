"""Compile loops with Numba, and keep the machine code between runs.

Every compiled function is called with one signature only. Numba numbers a function's cache files
by order of arrival, so two processes that compile different signatures at once can mix them up.
"""

import contextlib
import functools
import os
import tempfile
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

# Called before each compilation that the cache could not spare.
on_compile: Callable[[], None] | None = None

# Without reference counting, compiled code cannot allocate, and threads that share an array do
# not fight over its counter.
_njit: Any = functools.partial(
    numba.njit, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True
)
_config_lock = threading.Lock()


def compiled(function: Callable[..., Any], variant: str = "") -> Callable[..., Any]:
    """Compile a function that Python calls. Closures of one function need distinct variants."""
    function.__qualname__ = function.__name__ + variant
    dispatcher = _njit()(function)
    with _config_lock:
        dispatcher._cache = _open_cache(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls, into each of its callers."""
    return _helper(function, forceinline=True, fastmath={"contract"})


def called(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inlined`, for a function too large to copy. Its sums may be vectorised in any order."""
    return _helper(function, fastmath={"contract", "reassoc"})


def _helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return _njit(no_cpython_wrapper=True, **options)(function)


class _NoCache(caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        if on_compile:
            on_compile()


class _Cache(caching.FunctionCache):
    """A cache whose faults (a full disk, a damaged file) only cost a compilation."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # The folder identifies the source and the file name the variant. Numba's own key pickles
        # a closure's compiled helpers, which differs in every process.
        return sig, codegen.magic_tuple()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own method first imports all that a compilation could need, SciPy included,
            # which takes as long as importing Numba. Finished machine code needs none of it.
            found = self._load_overload(sig, target_context)
        except Exception:
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None and on_compile:
            on_compile()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def _open_cache(function: Callable[..., Any]) -> Any:
    folder = cache_folder()
    if folder is None:
        return _NoCache()
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return _Cache(function)
    except RuntimeError:  # Numba found nowhere to write after all
        return _NoCache()
    finally:
        config.CACHE_DIR = usual


@functools.cache
def cache_folder() -> Path | None:
    """Return the first writable place for this exact source's machine code, if there is one."""
    version = _source_checksum()
    for base in _cache_bases():
        with contextlib.suppress(OSError):
            folder = base() / version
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


def _source_checksum() -> str:
    """Numba misses a change to a callee in another file, so any change gets a new folder."""
    checksum = 0
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source = path.read_bytes()
        if b"msseg.runtime" in source or path.parent.name == "runtime":
            checksum = zlib.crc32(source, checksum)
    return f"{checksum:08x}"
