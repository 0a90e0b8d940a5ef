"""Four float64s held as one value, for loops whose register blocking the compiler would not find by itself.

LLVM lowers them to whatever vectors the processor has. A loop over them also starts without the checks
of an automatically vectorised one, which cost more than the arithmetic at the sizes of most models.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_INT = ir.IntType(32)

Lanes = Any


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pymc_gibbs.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _LanesType()


def _address(builder: Any, pointer: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [start]), _VECTOR.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, 4)(picks))


def _repeat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, 4)(None), value, _INT(0))
    return _shuffle(builder, first, first, [0, 0, 0, 0])


@intrinsic
def load(context: Any, pointer: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(builder, *arguments), align=8)

    return _lanes(pointer, types.int64), generate


@intrinsic
def load_rest(context: Any, pointer: Any, start: Any, stop: Any) -> Any:
    """The one to three values from `start` to `stop`, padded with 0. A masked load is several times slower."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, start, stop = arguments
        count = builder.sub(stop, start)
        one, values = count.type(1), _VECTOR(None)
        for k, offset in enumerate([count.type(0), builder.lshr(count, one), builder.sub(count, one)]):
            value = builder.load(builder.gep(pointer, [builder.add(start, offset)]))
            values = builder.insert_element(values, value, _INT(k))
        counts = _repeat(builder, count)
        return builder.select(builder.icmp_signed(">", counts, counts.type([0, 1, 2, 3])), values, _VECTOR(None))

    return _lanes(pointer, types.int64, types.int64), generate


@intrinsic
def gather(context: Any, pointer: Any, index: Any, start: Any) -> Any:
    """The values at four positions, loaded one by one, which is faster than the processor's own gather."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, index, start = arguments
        values = _VECTOR(None)
        for k in range(4):
            position = builder.load(builder.gep(index, [builder.add(start, start.type(k))]))
            values = builder.insert_element(values, builder.load(builder.gep(pointer, [position])), _INT(k))
        return values

    return _lanes(pointer, index, types.int64), generate


@intrinsic
def store(context: Any, pointer: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(builder, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.void(pointer, types.int64, _lanes), generate


@intrinsic
def spread(context: Any, value: Any) -> Any:
    """The same value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, arguments[0])

    return _lanes(types.float64), generate


@intrinsic
def lane(context: Any, value: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(_lanes, types.int64), generate


@intrinsic
def add(context: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments)

    return _lanes(_lanes, _lanes), generate


@intrinsic
def multiply(context: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(*arguments)

    return _lanes(_lanes, _lanes), generate


@intrinsic
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fmuladd.v4f64", fnty=kind), arguments)

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def total(context: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = builder.fadd(arguments[0], _shuffle(builder, arguments[0], arguments[0], [2, 3, 0, 1]))
        return builder.fadd(*(builder.extract_element(halves, _INT(k)) for k in range(2)))

    return types.float64(_lanes), generate


@intrinsic
def totals(context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The `total` of each argument, one to a lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fold(a: Any, b: Any, first: list[int], second: list[int]) -> Any:
            return builder.fadd(_shuffle(builder, a, b, first), _shuffle(builder, a, b, second))

        a, b, c, d = arguments
        even, odd = [0, 4, 2, 6], [1, 5, 3, 7]
        return fold(fold(a, b, even, odd), fold(c, d, even, odd), [0, 1, 4, 5], [2, 3, 6, 7])

    return _lanes(_lanes, _lanes, _lanes, _lanes), generate


@intrinsic
def keep_scalar(context: Any) -> Any:
    """Stop the compiler from vectorising the enclosing loop, which is too short to gain from it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return context.get_dummy_value()

    return types.void(), generate
