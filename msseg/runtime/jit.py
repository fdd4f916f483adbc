"""Mark loops for compilation, and call them.

Importing Numba takes longer than segmenting most images. So it is imported only to make machine
code, which is cached, and later runs load that code and call it as they would a C function.
"""

import ctypes
import functools
import hashlib
import os
import struct
import sys
import threading
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import llvmlite
import numpy as np
from llvmlite import binding as llvm

from msseg.errors import MssegError
from msseg.runtime.cache import cached

Function = TypeVar("Function", bound=Callable[..., Any])

# Takes the arguments as 64-bit words, leaves the answer in the first, and tells whether it failed.
_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
ENTRY_NAME = "msseg_entry"

# These files shape all machine code. They are read now, since an upgrade may replace them later.
_COMPILER_FILES = [Path(__file__).with_stem(stem) for stem in ("jit", "compiler", "intrinsics")]
_COMPILER_HASH = hashlib.sha256(b"".join(map(Path.read_bytes, _COMPILER_FILES))).hexdigest()

_helpers: dict[Callable[..., Any], str] = {}  # "inlined" or "called"
_registered: set[Callable[..., Any]] = set()  # the helpers that Numba knows
_engines: list[llvm.ExecutionEngine] = []  # they own the memory that loaded code is in
_loading = threading.RLock()


def compiled(function: Callable[..., Any], variant: str = "") -> Callable[..., Any]:
    """Compile a function that Python calls, when it is first called with each signature.

    It takes arrays, numbers and tuples of those, and returns an integer or nothing. `variant`
    tells closures of one function apart in the cache's file names and in errors.
    """
    name = f"{function.__name__}{variant}"
    entries: dict[Hashable, Callable[..., int]] = {}

    def call(*arguments: Any) -> int:
        words = [0]  # the first is for the answer
        signature = _pack_argument(arguments, words)
        if signature not in entries:
            with _loading:
                if signature not in entries:
                    entries[signature] = _load(name, function, signature, arguments)
        memory = ctypes.create_string_buffer(struct.pack(f"{len(words)}q", *words))
        if entries[signature](memory):
            raise RuntimeError(f"{function.__module__}.{name} failed")
        return struct.unpack_from("q", memory)[0]

    return call


def inlined(function: Function) -> Function:
    """Compile a function that only compiled code calls, into each of its callers."""
    _helpers[function] = "inlined"
    return function


def called(function: Function) -> Function:
    """As `inlined`, for a function too large to copy. Its sums may be vectorised in any order."""
    _helpers[function] = "called"
    return function


def _pack_argument(value: Any, words: list[int]) -> Hashable:
    """Append a value's words, as `compiler` reads them, and return all that decides its type."""
    if isinstance(value, np.ndarray):
        words += (value.ctypes.data, *value.shape, *value.strides)
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return value.dtype.str, value.ndim, layout, flags.writeable
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), *[_pack_argument(item, words) for item in value]
    if isinstance(value, (float, np.floating)):
        words += struct.unpack("q", struct.pack("d", value))
    else:
        words.append(int(value))
    return type(value).__name__


def _load(
    name: str, function: Callable[..., Any], signature: Hashable, arguments: tuple[Any, ...]
) -> Callable[..., int]:
    """Return a function's machine code as a C function, compiling it unless it is cached."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        raise MssegError("NUMBA_DISABLE_JIT is set, and msseg's loops only run compiled; unset it")

    def compile_code() -> bytes:
        from msseg.runtime import compiler

        for helper in _helpers.keys() - _registered:
            compiler.add_helper(helper, _helpers[helper])
            _registered.add(helper)
        return compiler.machine_code(function, arguments, ENTRY_NAME, _target_machine())

    if sys.platform == "win32":  # whose C library lacks functions that Numba supplies
        from msseg.runtime import compiler

        compiler.supply_c_functions()
    key = repr((_toolchain(), signature, _fingerprint(function)))
    code = cached(name, key, compile_code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return _Entry(engine.get_function_address(ENTRY_NAME))


@functools.cache
def _fingerprint(function: FunctionType) -> str:
    """Hash a function's bytecode, with the constants and the helpers that it uses.

    Numba builds those into the machine code. An edit elsewhere leaves that code in the cache.
    """
    parts: list[Any] = [_helpers.get(function)]
    names: set[str] = set()
    codes = [function.__code__]
    for code in codes:  # grows by the inner functions and comprehensions
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        docstring = function.__doc__ or object()
        constants = [_describe(value, set()) for value in code.co_consts if value != docstring]
        parts += code.co_code, code.co_exceptiontable, code.co_names, constants
        names.update(code.co_names)
    closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
    parts.append(_describe((closure, function.__defaults__), names))
    parts.append(_describe_used(function.__globals__, names))
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe_used(namespace: Mapping[str, Any], names: set[str]) -> list:
    """Describe the entries of a namespace that code with these names can reach."""
    used = names & namespace.keys()
    return [(name, _describe(namespace[name], names - {name})) for name in sorted(used)]


def _describe(value: Any, names: set[str]) -> Any:
    """Return what compiled code takes from a value, in a form whose repr is the same in any run."""
    if isinstance(value, FunctionType) and value in _helpers:
        return _fingerprint(value)
    if isinstance(value, ModuleType):
        is_ours = value.__name__.startswith("msseg.")
        return _describe_used(vars(value), names) if is_ours else value.__name__
    if isinstance(value, type):
        return value.__name__, getattr(value, "_fields", ())
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return _describe(type(value), names), [_describe(item, names) for item in value]
    if isinstance(value, int | float | complex | str | np.generic | np.dtype | None):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def _toolchain() -> tuple:
    """Return all that shapes machine code, apart from the function and its signature."""
    switches = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith("NUMBA_") and not name.endswith(("CACHE_DIR", "NUM_THREADS"))
    )
    # Each release of Numba has its own llvmlite, whose version is known without importing Numba.
    return _COMPILER_HASH, llvmlite.__version__, sys.version, _processor(), switches


@functools.cache
def _processor() -> tuple[str, str]:
    """Return the processor's name and features. Numba's switches for those hold here too."""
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
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, opt=3, reloc=relocation, jit=True)
