"""Turn a Python loop into machine code that runs without Numba.

This uses private parts of Numba and changes others, so it runs only in a process of its own: see
`compiler_process`. Numba translates each function to LLVM's language, and no more. The whole loop
is then optimised once.
"""

import collections
import functools
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir
from numba import types
from numba.core import codegen

from msseg.runtime.target import ANSWER_WORDS, ENTRY_NAME, target_machine

# Numba's own functions are absent when the code runs, and so may be a vector library's.
_C_FUNCTIONS = {"memcpy", "memmove", "memset"} | {
    name + precision
    for name in ("ceil", "exp", "expm1", "fabs", "floor", "log", "log1p", "log2", "pow", "sqrt")
    for precision in ("", "f")
}
# Without reference counting, compiled code cannot allocate, and needs nothing of Numba's to run.
_OPTIONS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_WORD = ir.IntType(64)


def machine_code(kernel: Any, signature: tuple) -> bytes:
    """Return an object file, whose `ENTRY_NAME` calls a `jit.Kernel` with this signature."""
    _skip_numbas_back_end()
    loop = kernel.with_numba(**_OPTIONS)
    argument_types = _numba_type(signature).types
    loop.compile(argument_types)
    translated = loop.overloads[argument_types]
    module = llvm.parse_assembly(str(_entry(translated)))
    module.link_in(llvm.parse_assembly(translated.library.get_llvm_str()))
    for symbol in [*module.functions, *module.global_variables]:
        if not symbol.is_declaration and symbol.name != ENTRY_NAME:
            symbol.linkage = "internal"  # so that it is dropped once it is inlined

    target = target_machine()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)
    for symbol in [*module.functions, *module.global_variables]:
        is_known = symbol.name in _C_FUNCTIONS or symbol.name.startswith("llvm.")
        if symbol.name.startswith("numba.dynamic") or (symbol.is_declaration and not is_known):
            raise TypeError(f"{kernel.name} would need {symbol.name} to run")
    return target.emit_object(module)


@functools.cache
def _skip_numbas_back_end() -> None:
    """Numba would optimise and assemble every helper, and again in each function that calls it."""
    for owner, method in [
        (codegen.CPUCodeLibrary, "_optimize_functions"),
        (codegen.CPUCodeLibrary, "_optimize_final_module"),
        (codegen.JITCodeLibrary, "_finalize_specific"),
        (codegen.JITCPUCodegen, "_add_module"),
        (codegen.JITCPUCodegen, "set_env"),
    ]:
        setattr(owner, method, lambda *_: None)


def _numba_type(signature: Any) -> Any:
    match signature:
        case ("array", dtype, dimensions, layout, writeable):
            item = numba.from_dtype(dtype)
            return types.Array(item, dimensions, layout, readonly=not writeable)
        case ("tuple", fields, *items):
            kind = _named_tuple(fields) if fields else None
            return types.BaseTuple.from_types([_numba_type(item) for item in items], kind)
    return numba.from_dtype(np.dtype(signature))


@functools.cache
def _named_tuple(fields: tuple[str, ...]) -> type:
    return collections.namedtuple("Record", fields)


def _entry(translated: Any) -> ir.Module:
    """Return the C function that `jit` calls: it unpacks the arguments and calls the loop."""
    context, signature = translated.target_context, translated.signature
    module = context.create_module("entry")
    entry = ir.Function(module, ir.FunctionType(_WORD, [_WORD.as_pointer()]), ENTRY_NAME)
    builder = ir.IRBuilder(entry.append_basic_block())

    def word(index: int) -> Any:
        return builder.gep(entry.args[0], [_WORD(index)])

    words = (builder.load(word(index)) for index in range(ANSWER_WORDS, 2**31))
    arguments = [_read(context, builder, kind, words) for kind in signature.args]
    loop = context.declare_function(module, translated.fndesc)
    status, answer = context.call_conv.call_function(
        builder, loop, signature.return_type, signature.args, arguments
    )
    with builder.if_then(status.is_error, likely=False):
        pickled = builder.load(status.excinfoptr)  # the exception's address and length
        builder.store(builder.ptrtoint(builder.extract_value(pickled, 0), _WORD), word(0))
        builder.ret(builder.sext(builder.extract_value(pickled, 1), _WORD))
    if signature.return_type in types.real_domain:
        raise TypeError("a kernel returns an integer or nothing")
    if signature.return_type != types.none:
        builder.store(context.cast(builder, answer, signature.return_type, types.int64), word(0))
    builder.ret(_WORD(0))
    return module


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Build a value from the words that `jit` packed it into."""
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
    if kind == types.boolean:
        return builder.trunc(next(words), ir.IntType(1))
    return context.cast(builder, next(words), types.int64, kind)
