"""Mark loops for compilation, and call them.

Importing Numba takes longer than most pictures do. So it is imported only to make machine code,
which is kept, and later runs load that code and call it as they would a C function.
"""

import ctypes
import functools
import os
import struct
import sys
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from llvmlite import binding as llvm

from msseg.errors import MssegError
from msseg.runtime.cache import cached

Function = TypeVar("Function", bound=Callable[..., Any])

# Takes the arguments as 64-bit words, leaves the answer in the first, and tells whether it failed.
_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
ENTRY_NAME = "msseg_entry"

_new_helpers: list[tuple[Callable[..., Any], dict[str, Any]]] = []  # not yet shown to Numba
_loaded: list[llvm.ExecutionEngine] = []  # they own the memory that the code is in
_lock = threading.RLock()


def compiled(function: Callable[..., Any], variant: str = "") -> Callable[..., Any]:
    """Compile a function that Python calls. Closures of one function need distinct variants.

    It takes arrays, numbers and tuples of those, and returns an integer or nothing.
    """
    name, entries = f"{function.__module__}.{function.__name__}{variant}", {}

    def call(*arguments: Any) -> int:
        words = [0]
        signature = _spell(arguments, words)
        if signature not in entries:
            with _lock:
                if signature not in entries:
                    entries[signature] = _load(name, function, signature, arguments)
        memory = ctypes.create_string_buffer(struct.pack(f"{len(words)}q", *words))
        if entries[signature](memory):
            raise RuntimeError(f"{name} failed")
        return struct.unpack_from("q", memory)[0]

    return call


def inlined(function: Function) -> Function:
    """Compile a function that only compiled code calls, into each of its callers."""
    _new_helpers.append((function, {"forceinline": True, "fastmath": {"contract"}}))
    return function


def called(function: Function) -> Function:
    """As `inlined`, for a function too large to copy. Its sums may be vectorised in any order."""
    _new_helpers.append((function, {"fastmath": {"contract", "reassoc"}}))
    return function


def _spell(value: Any, words: list[int]) -> Hashable:
    """Add a value's words, as `compiler` reads them, and return all that decides its type."""
    if isinstance(value, np.ndarray):
        words += (value.ctypes.data, *value.shape, *value.strides)
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return value.dtype.str, value.ndim, layout, flags.writeable
    if isinstance(value, tuple):
        return type(value).__name__, *[_spell(item, words) for item in value]
    if isinstance(value, (float, np.floating)):
        words += struct.unpack("q", struct.pack("d", value))
    else:
        words.append(int(value))
    return type(value).__name__


def _load(
    name: str, function: Callable[..., Any], signature: Hashable, arguments: tuple[Any, ...]
) -> Callable[..., int]:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        raise MssegError("NUMBA_DISABLE_JIT is set, and msseg's loops only run compiled; unset it")

    def make() -> bytes:
        from msseg.runtime import compiler

        while _new_helpers:
            compiler.add_helper(*_new_helpers.pop())
        return compiler.machine_code(function, arguments, ENTRY_NAME, _target_machine())

    if sys.platform == "win32":  # whose C library lacks functions that Numba supplies
        from msseg.runtime import compiler

        compiler.supply_c_functions()
    code = cached(name, repr(signature), repr(_processor()), make)
    _loaded.append(engine := llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _Entry(engine.get_function_address(ENTRY_NAME))


@functools.cache
def _processor() -> tuple[str, str]:
    """Return its name and features. Numba's switches for those hold here too."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = os.environ.get("NUMBA_CPU_NAME", llvm.get_host_cpu_name())
    try:
        features = "" if name == "generic" else llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # the system does not say
        features = ""
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


def _target_machine() -> llvm.TargetMachine:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    placing = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, opt=3, reloc=placing, jit=True)
