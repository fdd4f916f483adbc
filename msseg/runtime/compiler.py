"""Turn a Python loop into machine code that runs without Numba."""

from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba import extending, types

from msseg.runtime.intrinsics import intrinsic

# Without reference counting, compiled code cannot allocate, and needs nothing of Numba's to run.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_UNWRAPPED: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_HELPER_OPTIONS: dict[str, dict[str, Any]] = {
    "inlined": {"forceinline": True, "fastmath": {"contract"}},
    "called": {"fastmath": {"contract", "reassoc"}},
}


def add_helper(function: Callable[..., Any], kind: str) -> None:
    """Let compiled code call this function, which is "inlined" or "called"."""
    extending.register_jitable(**_UNWRAPPED, **_HELPER_OPTIONS[kind])(function)


def supply_c_functions() -> None:
    """Numba hands LLVM its own mathematical functions when it is first used."""
    numba.njit(lambda: None)


def machine_code(
    function: Callable[..., Any], arguments: tuple[Any, ...], name: str, target: llvm.TargetMachine
) -> bytes:
    """Return an object file, whose function `name` calls this one with arguments like these."""
    loop, unpack = numba.njit(**_UNWRAPPED)(function), _unpacker(numba.typeof(arguments))

    def entry(words: Any) -> int:
        try:
            words[0] = _as_word(loop(*unpack(words)))
        except Exception:
            return 1
        return 0

    wrapped = numba.cfunc(types.int64(types.CPointer(types.int64)), **_OPTIONS)(entry)
    module = llvm.parse_assembly(wrapped.inspect_llvm())
    for symbol in [*module.functions, *module.global_variables]:
        if symbol.name.startswith(("numba.dynamic", "numba_", "NRT_", "Py")):
            raise TypeError(f"{function.__name__} would need Numba to run, for {symbol.name}")
    module.get_function(wrapped.native_name).name = name
    return target.emit_object(module)


@intrinsic
def _as_word(typing: Any, answer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if answer == types.none:
            return ir.IntType(64)(0)
        return context.cast(builder, values[0], answer, types.int64)

    return (types.int64(answer), generate) if answer not in types.real_domain else None


def _unpacker(kind: Any) -> Any:
    """Return a compiled function from the words that `jit` spells to the tuple of arguments."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def words() -> Iterator[Any]:
            place = values[0]
            while True:
                place = builder.gep(place, [ir.IntType(64)(1)])
                yield builder.load(place)

        return _read(context, builder, kind, words())

    return intrinsic(lambda typing, words: (kind(words), generate))


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if hasattr(kind, "types"):  # any kind of tuple
        items = [_read(context, builder, each, words) for each in kind.types]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(next(words), array.data.type)
        shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
        size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()
    if isinstance(kind, types.Float):
        number = builder.bitcast(next(words), ir.DoubleType())
        return context.cast(builder, number, types.float64, kind)
    return context.cast(builder, next(words), types.int64, kind)
