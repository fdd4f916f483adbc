"""Mark loops for compilation, and call them.

Importing Numba takes longer than segmenting most images. So another process has it make machine
code, which is cached. This one loads that code, and calls it as it would a C function.
"""

import ctypes
import functools
import hashlib
import importlib
import pickle
import struct
import sys
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import CodeType, FunctionType, ModuleType
from typing import Annotated, Any, TypeVar, get_origin

import numpy as np
from llvmlite import binding as llvm

from msseg.errors import MssegError
from msseg.runtime import cache
from msseg.runtime.target import ANSWER_WORDS, ENTRY_NAME, CompilerError, target_machine, toolchain

Function = TypeVar("Function", bound=Callable[..., Any])

# A number, and contiguous arrays. A kernel whose parameters have these types can be compiled
# before its call.
Float32 = Annotated[float, np.float32, 0]
Int32Vector = Annotated[np.ndarray, np.int32, 1]
Int32Matrix = Annotated[np.ndarray, np.int32, 2]
Int64Vector = Annotated[np.ndarray, np.int64, 1]
Int64Matrix = Annotated[np.ndarray, np.int64, 2]
Uint64Vector = Annotated[np.ndarray, np.uint64, 1]
Float32Vector = Annotated[np.ndarray, np.float32, 1]
Float32Matrix = Annotated[np.ndarray, np.float32, 2]
Float32Stack = Annotated[np.ndarray, np.float32, 3]
Float64Vector = Annotated[np.ndarray, np.float64, 1]
Float64Matrix = Annotated[np.ndarray, np.float64, 2]
Float64Stack = Annotated[np.ndarray, np.float64, 3]

_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)  # see `ENTRY_NAME`

_MAX_COMPILERS = 4  # the longest kernel takes a third of the time, so more would only take memory
_FAST_MATH = {"inlined": {"contract"}, "called": {"contract", "reassoc"}}

_helpers: dict[Callable[..., Any], str] = {}  # "inlined" or "called"
_registered: set[Callable[..., Any]] = set()  # the helpers that Numba knows
_declared: list["Kernel"] = []  # those imported so far whose annotations give their signatures
_engines: list[llvm.ExecutionEngine] = []  # they own the memory that loaded code is in
_loading = threading.RLock()


class Kernel:
    """A loop that is compiled for each signature that it is called with. See `compiled`."""

    def __init__(self, function: Any, variant: tuple) -> None:
        self.function = function
        self.variant = variant
        self.name: str = function.__name__
        self._entries: dict[Hashable, Callable[[tuple, list[int]], int]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> int:
        words = [0] * ANSWER_WORDS
        signature = _pack_argument(arguments, words)
        if signature not in self._entries:
            self.load(signature)
        return self._entries[signature](arguments, words)

    @property
    def parameter_types(self) -> list:
        return [kind for name, kind in self.function.__annotations__.items() if name != "return"]

    @functools.cached_property
    def declared_signature(self) -> tuple:
        """The signature that the annotations of the parameters give."""
        return _pack_argument(tuple(map(_example, self.parameter_types)), [])

    def cache_key(self, signature: tuple) -> str:
        return repr((toolchain(), signature, _fingerprint(self.function)))

    def is_ready(self) -> bool:
        """Tell whether the code for the declared signature needs no compiling."""
        signature = self.declared_signature
        return signature in self._entries or cache.holds(self.name, self.cache_key(signature))

    def load(self, signature: tuple, wait: bool = True) -> bool:
        """Make the code for a signature callable, compiling it unless it is cached.

        Without `wait`, it returns False if another process is compiling that code.
        """

        def compile_code() -> bytes:
            from msseg.runtime.compiler_process import compile_kernel  # slow to import

            return compile_kernel(self, signature)

        with self._lock:
            if signature not in self._entries:
                try:
                    code = cache.cached(self.name, self.cache_key(signature), compile_code, wait)
                    if code is None:
                        return False
                    self._entries[signature] = _link(code)
                except CompilerError as error:
                    self._entries[signature] = functools.partial(self._fall_back, error, signature)
        return True

    def with_numba(self, **options: Any) -> Any:
        """Return the loop as a function of Numba's, which knows all the helpers."""
        import numba
        from numba.extending import register_jitable

        importlib.import_module("msseg.runtime.intrinsics")  # Numba must know its operators first
        options["error_model"] = "numpy"
        with _loading:
            for helper, kind in list(_helpers.items()):
                if helper not in _registered:
                    flags = {"forceinline": kind == "inlined", "fastmath": _FAST_MATH[kind]}
                    register_jitable(**options, **flags)(helper)
                    _registered.add(helper)
        return numba.njit(**options)(self.function)

    def _fall_back(
        self, cause: CompilerError, signature: tuple, arguments: tuple, words: list[int]
    ) -> int:
        """Run the loop by Numba's public interface: the safety net if its private one changes."""
        with self._lock:
            try:
                import numba

                self._numba_loop.compile(tuple(map(numba.typeof, arguments)))
            except Exception as error:
                raise MssegError(
                    f"Numba cannot compile msseg's loops ({_first_line(error)}); install another"
                    " version of numba, and unset any NUMBA_ variables"
                ) from error
        cache.say(f"compiling, as on every run: the code cannot be kept ({_first_line(cause)})")
        self._entries[signature] = lambda arguments, _: int(self._numba_loop(*arguments) or 0)
        return self(*arguments)

    @functools.cached_property
    def _numba_loop(self) -> Any:
        return self.with_numba(nogil=True)


def compiled(function: Callable[..., Any], *variant: Hashable) -> Kernel:
    """Compile a function that Python calls, when it is first called with each signature.

    It takes arrays, numbers and tuples of those, and returns an integer or nothing. The compiler's
    process finds it by name. So it is a module's own function, or is returned by one whose
    arguments are `variant`.
    """
    kernel = Kernel(function, variant)
    if not variant and all(map(_is_declared, kernel.parameter_types)):
        _declared.append(kernel)
    return kernel


def inlined(function: Function) -> Function:
    """Compile a function that only compiled code calls, into each of its callers."""
    _helpers[function] = "inlined"
    return function


def called(function: Function) -> Function:
    """As `inlined`, for a function too large to copy. Its sums may be vectorised in any order."""
    _helpers[function] = "called"
    return function


def compile_ahead(kernels: Sequence[Kernel], cores: int) -> None:
    """Compile these kernels unless they are cached, several at once. List the longest first.

    Their annotations give their signatures. If one is missing then this is a first run, so all the
    other kernels that are annotated in that way are compiled with it.
    """
    if all(kernel.is_ready() for kernel in kernels):
        return
    missing = [kernel for kernel in dict.fromkeys([*kernels, *_declared]) if not kernel.is_ready()]
    done: list[Kernel] = []
    reporting = threading.Lock()

    def load(wait: bool, kernel: Kernel) -> None:
        if kernel not in done and kernel.load(kernel.declared_signature, wait):
            with reporting:
                done.append(kernel)
                cache.show_progress(len(done), len(missing))

    cache.show_progress(0, len(missing))
    pool = ThreadPoolExecutor(min(cores, _MAX_COMPILERS))
    try:
        for wait in (False, True):  # the workers of a batch thus share the kernels out
            list(pool.map(functools.partial(load, wait), missing))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _pack_argument(value: Any, words: list[int]) -> Any:
    """Append a value's words, as `compiler` reads them, and return all that decides its type."""
    if isinstance(value, np.ndarray):
        words += (value.ctypes.data, *value.shape, *value.strides)
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return "array", value.dtype, value.ndim, layout, flags.writeable
    if isinstance(value, tuple):
        items = [_pack_argument(item, words) for item in value]
        return "tuple", getattr(value, "_fields", ()), *items
    if isinstance(value, (float, np.floating)):
        words += struct.unpack("q", struct.pack("d", value))
    else:
        words.append(int(value))
    return np.dtype(type(value)).str


def _is_declared(annotation: Any) -> bool:
    if hasattr(annotation, "_fields"):
        return all(map(_is_declared, annotation.__annotations__.values()))
    return get_origin(annotation) is Annotated or annotation in (int, float, bool)


def _example(annotation: Any) -> Any:
    """Return a value of an annotated type: one of those above, a named tuple or a number."""
    if get_origin(annotation) is Annotated:
        dtype, dimensions = annotation.__metadata__
        return np.zeros((0,) * dimensions, dtype)[()]
    if hasattr(annotation, "_fields"):
        return annotation(*map(_example, annotation.__annotations__.values()))
    return annotation()


def _link(code: bytes) -> Callable[[tuple, list[int]], int]:
    """Load an object file, and return a function that calls it with packed arguments."""
    with _loading:
        if sys.platform == "win32":  # whose C library lacks functions that Numba supplies
            import numba

            numba.njit(lambda: None)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
        entry = _Entry(engine.get_function_address(ENTRY_NAME))

    def call(arguments: tuple, words: list[int]) -> int:
        memory = ctypes.create_string_buffer(struct.pack(f"{len(words)}q", *words))
        error_length = entry(memory)
        answer = struct.unpack_from("q", memory)[0]
        if error_length:
            kind, details, _ = pickle.loads(ctypes.string_at(answer, error_length))
            raise kind(*details or ())
        return answer

    return call


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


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
