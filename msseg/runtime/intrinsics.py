"""The operations on `lanes`, as LLVM instructions.

Each `@intrinsic` gets the types of its arguments, and returns its signature with a function that
generates its code. Compiled code calls it without the first argument.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.registry import cpu_target
from numba.extending import models, register_model

from msseg.runtime import LANES

intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_FUSABLE = ("contract",)
# For each byte, the positions of its set bits come first.
_SET_BITS = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, stable=True).astype(np.int32)


class _LanesType(types.Type):
    def __init__(self, number: Any, count: int = LANES) -> None:
        super().__init__(f"Lanes({number}, {count})")
        self.number = number
        element = ir.DoubleType() if number == types.float64 else ir.FloatType()
        self.vector = ir.VectorType(element, count)


_lanes = _LanesType(types.float32)
_double_lanes = _LanesType(types.float64)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def _register() -> _LanesType:
    """Return the type of as many float32 lanes as one register holds, counting eight at least."""
    is_wide = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
    return _LanesType(types.float32, LANES if is_wide else LANES // 2)


def _lanes_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _LanesType)), None)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Any = _lanes) -> Any:
    """Return a value as lanes. A plain number is copied to all of them."""
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, lanes.number)
    first = builder.insert_element(lanes.vector(None), number, ir.IntType(32)(0))
    firsts = ir.VectorType(ir.IntType(32), lanes.vector.count)(None)
    return builder.shuffle_vector(first, first, firsts)


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return the generator of an operation whose arguments all become lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _lanes_among(*signature.args, signature.return_type, _lanes)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair, lanes) for pair in pairs))

    return generate


def _binary(emit: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda typing, a, b: ((result or _lanes_among(a, b))(a, b), _generator(emit)))


def _unary(emit: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda typing, a: ((result or a)(a), _generator(emit)))


def _reduction(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a: (a.number(a), _generator(emit)))


def _define_operator(symbol: Any, instruction: str) -> None:
    """Make a Python operator work on lanes, by this LLVM instruction."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        flags = () if a.type == _DOUBLES else _FUSABLE  # float64 rounds as it does in NumPy
        return getattr(builder, instruction)(a, b, flags=flags)

    extending.type_callable(symbol)(lambda _: lambda a, b: _lanes_among(a, b))
    for kinds in [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]:
        extending.lower_builtin(symbol, *kinds)(_generator(emit))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _emit_maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduce(builder: Any, values: Any, join: Callable[..., Any]) -> Any:
    """Join all the lanes into one value, in a fixed order, so that no optimiser changes a sum."""
    width = values.type.count
    while width > 1:
        width //= 2
        pick = ir.VectorType(ir.IntType(32), width)
        low = builder.shuffle_vector(values, values, pick(list(range(width))))
        high = builder.shuffle_vector(values, values, pick(list(range(width, 2 * width))))
        values = join(low, high)
    return builder.extract_element(values, ir.IntType(32)(0))


def _emit_total(builder: Any, values: Any) -> Any:
    return _reduce(builder, values, builder.fadd)


def _emit_largest(builder: Any, values: Any) -> Any:
    return _reduce(builder, values, lambda a, b: _emit_maximum(builder, a, b))


def _emit_sqrt(builder: Any, values: Any) -> Any:
    name, kind = f"llvm.sqrt.v{LANES}f32", ir.FunctionType(_FLOATS, [_FLOATS])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, [values])


def _emit_at_most(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(a.type.count))
    return builder.zext(bits, ir.IntType(64))


def _emit_one_if_at_most(builder: Any, a: Any, b: Any) -> Any:
    return builder.uitofp(builder.fcmp_ordered("<=", a, b), a.type)


_EXP2_CUBIC = (0.05517167, 0.24261112, 0.69326099, 0.99992807)  # 2**f on ±0.5, within 0.008%
_EXP2_QUARTIC = (0.00957010, 0.05591786, 0.24024745, 0.69312181, 0.99999926)  # within 0.0003%
# Taylor's series, up to the term that float64 no longer sees.
_EXP2_SERIES = tuple(math.log(2) ** n / math.factorial(n) for n in range(13, -1, -1))
_MIN_POWER, _MIN_DOUBLE_POWER = -80.0, -800.0  # far from denormal numbers, which are slow


def _emit_exp2(builder: Any, power: Any, polynomial: tuple[float, ...] = _EXP2_CUBIC) -> Any:
    """Return 2 ** power: a polynomial in the fraction, with the rest added to its exponent."""
    is_double = power.type == _DOUBLES
    fraction_bits, integer = (52, ir.IntType(64)) if is_double else (23, ir.IntType(32))
    integers = ir.VectorType(integer, power.type.count)
    rounder = 1.5 * 2**fraction_bits  # adding it leaves the nearest integer in the low bits

    def constant(value: float) -> Any:
        return power.type([value] * power.type.count)

    power = _emit_maximum(builder, power, constant(_MIN_DOUBLE_POWER if is_double else _MIN_POWER))
    whole = builder.fadd(power, constant(rounder))
    fraction = builder.fsub(power, builder.fsub(whole, constant(rounder)))
    value = constant(polynomial[0])
    for coefficient in polynomial[1:]:
        product = builder.fmul(value, fraction, flags=_FUSABLE)
        value = builder.fadd(product, constant(coefficient), flags=_FUSABLE)
    exponent = builder.shl(
        builder.bitcast(whole, integers), integers([fraction_bits] * integers.count)
    )
    return builder.bitcast(builder.add(builder.bitcast(value, integers), exponent), power.type)


def _emit_rough_half_power(builder: Any, power: Any) -> Any:
    """Return 2 ** −power, linear between whole powers as a float's bits are: up to 6% too large."""
    max_power = _FLOATS([-_MIN_POWER] * LANES)
    power = builder.select(builder.fcmp_ordered("<", power, max_power), power, max_power)
    bits = builder.fmul(power, _FLOATS([-(2.0**23)] * LANES), flags=_FUSABLE)
    bits = builder.fadd(bits, _FLOATS([127 * 2.0**23] * LANES), flags=_FUSABLE)
    return builder.bitcast(builder.fptosi(bits, _INTS), _FLOATS)


splat = _unary(lambda builder, a: a, _lanes)
double_splat = _unary(lambda builder, a: a, _double_lanes)
exp2 = _unary(_emit_exp2)
fine_exp2 = _unary(lambda builder, power: _emit_exp2(builder, power, _EXP2_QUARTIC))
double_exp2 = _unary(lambda builder, power: _emit_exp2(builder, power, _EXP2_SERIES))
rough_half_power = _unary(_emit_rough_half_power)
sqrt = _unary(_emit_sqrt)
largest = _reduction(_emit_largest)
total = _reduction(_emit_total)
maximum = _binary(_emit_maximum)
at_most = _binary(_emit_at_most, types.int64)  # bit i is set where a[i] <= b[i]
one_if_at_most = _binary(_emit_one_if_at_most)


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any, step: Any = None) -> Any:
    """Return a pointer to lanes in the first argument, as many `step`s on as the second says."""
    kind, start = signature.args[0], values[0]
    if isinstance(kind, types.Array):
        start = context.make_array(kind)(context, builder, start).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    vector = _LanesType(kind.dtype).vector
    place = builder.gep(builder.bitcast(start, (step or vector).as_pointer()), [row])
    return builder.bitcast(place, vector.as_pointer())


@intrinsic
def load(typing: Any, memory: Any, row: Any) -> Any:
    """Return the `row`-th run of sixteen values in contiguous memory."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, values), align=4)

    return _LanesType(memory.dtype)(memory, row), generate


@intrinsic
def load_from(typing: Any, memory: Any, start: Any) -> Any:
    """Return the sixteen values from any position on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            _row_pointer(context, builder, signature, values, ir.FloatType()), align=4
        )

    return _lanes(memory, start), generate


@intrinsic
def load_halves(typing: Any, memory: Any, start: Any, gap: Any) -> Any:
    """Return the eight values from any position on, and the eight that lie `gap` after them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _row_pointer(context, builder, signature, values, ir.FloatType())
        first = builder.bitcast(place, ir.FloatType().as_pointer())
        half = ir.VectorType(ir.FloatType(), LANES // 2).as_pointer()
        places = first, builder.gep(first, [values[2]])
        halves = (builder.load(builder.bitcast(each, half), align=4) for each in places)
        return builder.shuffle_vector(*halves, _INTS(list(range(LANES))))

    return _lanes(memory, start, types.intp), generate


@intrinsic
def splat_from(typing: Any, memory: Any, position: Any) -> Any:
    """Return sixteen copies of one value in contiguous float32 memory."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _row_pointer(context, builder, signature, values, ir.FloatType())
        value = builder.load(builder.bitcast(place, ir.FloatType().as_pointer()))
        return _as_lanes(context, builder, value, types.float32)

    return _lanes(memory, position), generate


@intrinsic
def totals(typing: Any, memory: Any, first: Any) -> Any:
    """Return the sums of sixteen rows from `first` on, in a third of the time of one by one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _row_pointer(context, builder, signature, values)
        places = (builder.gep(start, [ir.IntType(32)(row)]) for row in range(LANES))
        rows = [builder.load(place, align=4) for place in places]
        while len(rows) > 1:  # two rows become one, and each sum is in half as many lanes
            half = len(rows) // 2
            lows = [lane + LANES - half if lane & half else lane for lane in range(LANES)]
            picks = _INTS(lows), _INTS([lane + half for lane in lows])
            rows = [
                builder.fadd(*(builder.shuffle_vector(a, b, pick) for pick in picks))
                for a, b in zip(rows[:half], rows[half:], strict=True)
            ]
        return rows[0]

    return _lanes(memory, first), generate


@intrinsic
def store(typing: Any, memory: Any, row: Any, lanes: Any) -> Any:
    """Write lanes where `load` finds them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row_pointer(context, builder, signature, values), align=4)

    return types.void(memory, row, lanes), generate


def _tally_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return a pointer to a running sum. It is one register wide, so that many fit in a loop."""
    place = _row_pointer(context, builder, signature, values)
    return builder.bitcast(place, _register().vector.as_pointer())


@intrinsic
def parts(typing: Any) -> Any:
    """Return how many registers sixteen float32 take."""
    return types.int64(), lambda *_: ir.IntType(64)(LANES // _register().vector.count)


@intrinsic
def load_part(typing: Any, memory: Any, row: Any, part: Any) -> Any:
    """Return one register's worth of the lanes that `load` finds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _tally_pointer(context, builder, signature, values)
        return builder.load(builder.gep(first, [values[2]]), align=4)

    return _register()(memory, row, types.intp), generate


@intrinsic
def clear_tally(typing: Any, memory: Any, row: Any) -> Any:
    """Start a running sum in a row of `scratch`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _tally_pointer(context, builder, signature, values)
        builder.store(place.type.pointee(None), place)

    return types.void(memory, row), generate


@intrinsic
def add_to_tally(typing: Any, memory: Any, row: Any, lanes: Any) -> Any:
    """Add lanes to a running sum."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _tally_pointer(context, builder, signature, values)
        tally = builder.load(place)
        width = tally.type.count
        for start in range(0, values[2].type.count, width):
            pick = ir.VectorType(ir.IntType(32), width)(list(range(start, start + width)))
            part = builder.shuffle_vector(values[2], values[2], pick)
            tally = builder.fadd(tally, part, flags=_FUSABLE)
        builder.store(tally, place)

    return types.void(memory, row, lanes), generate


@intrinsic
def tallied(typing: Any, memory: Any, row: Any) -> Any:
    """Return a running sum as one number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _tally_pointer(context, builder, signature, values)
        return _emit_total(builder, builder.load(place))

    return types.float32(memory, row), generate


@intrinsic(prefer_literal=True)
def scratch(typing: Any, count: Any) -> Any:
    """Return uninitialised stack room for `count` float32, which LLVM may keep in registers."""
    if not isinstance(count, types.IntegerLiteral):
        return None  # Numba then refuses the call: the count must be a constant

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            space = builder.alloca(ir.ArrayType(ir.FloatType(), count.literal_value))
        space.align = 4 * LANES
        return builder.bitcast(space, ir.FloatType().as_pointer())

    return types.CPointer(types.float32)(count), generate


_TAG_BITS = 1023


@intrinsic
def tagged(typing: Any, lanes: Any, first: Any) -> Any:
    """Write `first`, `first` + 1, … into the ten last bits, so that a maximum tells its source."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.trunc(values[1], ir.IntType(32))
        firsts = builder.insert_element(_INTS(None), first, ir.IntType(32)(0))
        firsts = builder.shuffle_vector(firsts, firsts, _INTS(None))
        kept = builder.and_(builder.bitcast(values[0], _INTS), _INTS([~_TAG_BITS] * LANES))
        tags = builder.add(firsts, _INTS(list(range(LANES))))
        return builder.bitcast(builder.or_(kept, tags), _FLOATS)

    return _lanes(lanes, types.int64), generate


@intrinsic
def tag_of(typing: Any, value: Any) -> Any:
    """Return the number that `tagged` wrote into a value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tag = builder.and_(builder.bitcast(values[0], ir.IntType(32)), ir.IntType(32)(_TAG_BITS))
        return builder.zext(tag, ir.IntType(64))

    return types.int64(types.float32), generate


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def append_set_bits(typing: Any, into: Any, end: Any, bits: Any, base: Any) -> Any:
    """Write `base` + the position of each set bit to int32 `into[end:]`; return the new end.

    It looks the positions up, since a loop over the bits would mispredict its last branch. It may
    write sixteen entries, however few bits are set.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        into, end, bits, base = values
        word, eight = ir.IntType(64), ir.VectorType(ir.IntType(32), 8)
        start = context.make_array(signature.args[0])(context, builder, into).data
        kind = types.Array(types.int32, 2, "C")
        table = context.make_constant_array(builder, kind, _SET_BITS)
        table = context.make_array(kind)(context, builder, table).data
        rows = builder.bitcast(table, eight.as_pointer())
        for skipped in range(0, LANES, 8):
            byte = builder.and_(builder.lshr(bits, word(skipped)), word(255))
            offset = builder.trunc(builder.add(base, word(skipped)), ir.IntType(32))
            offsets = builder.insert_element(eight(None), offset, ir.IntType(32)(0))
            offsets = builder.shuffle_vector(offsets, offsets, eight(None))
            positions = builder.add(builder.load(builder.gep(rows, [byte]), align=4), offsets)
            target = builder.bitcast(builder.gep(start, [end]), eight.as_pointer())
            builder.store(positions, target, align=4)
            end = builder.add(end, builder.ctpop(byte))
        return end

    return types.int64(into, types.int64, types.int64, types.int64), generate
