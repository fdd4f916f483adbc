"""Compile loops with Numba."""

import functools
from collections.abc import Callable
from typing import Any

import numba

from msseg.errors import MssegError
from msseg.runtime.cache import Cache

# Without reference counting, compiled code cannot allocate, and threads that share an array do
# not fight over its counter.
_njit: Any = functools.partial(
    numba.njit, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True
)


def compiled(function: Callable[..., Any], variant: str = "") -> Callable[..., Any]:
    """Compile a function that Python calls. Closures of one function need distinct variants."""
    function.__qualname__ = function.__name__ + variant
    dispatcher = _njit()(function)
    if dispatcher is function:
        return _refuse
    Cache(f"{function.__module__}.{function.__qualname__}").attach(dispatcher)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls, into each of its callers."""
    return _helper(function, forceinline=True, fastmath={"contract"})


def called(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inlined`, for a function too large to copy. Its sums may be vectorised in any order."""
    return _helper(function, fastmath={"contract", "reassoc"})


def _helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return _njit(no_cpython_wrapper=True, **options)(function)


def _refuse(*arguments: Any) -> None:
    raise MssegError("NUMBA_DISABLE_JIT is set, and msseg's loops only run compiled; unset it")
