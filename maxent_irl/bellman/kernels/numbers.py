"""The numbers that kernels compute with, so that one kernel serves every kind.

The array decides what ``load`` returns:

====================  ==============================================================
``float64[n]``        a float
``float64[n, LANES]`` one float per lane, in vector registers
``complex128[...]``   the same in the extended range: mantissas first, then exponents
====================  ==============================================================

The complex dtype is only storage. Arithmetic mixes kinds freely; comparing lanes gives a mask.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from maxent_irl.bellman.kernels.compile import intrinsic
from maxent_irl.bellman.kernels.vectors import Extended, Vector, vector_type

LANES = 16
CACHE_LINE = 64

Value = Any
"""A float, lanes, or either in the extended range."""


class Number(types.Type):
    def __init__(self, width: int, extended: bool) -> None:
        self.width, self.extended = width, extended
        super().__init__(f"Number({width}, {extended})")


class Mask(types.Type):
    def __init__(self) -> None:
        super().__init__("Mask")


@register_model(Number)
class _NumberModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Number) -> None:
        vector = vector_type(kind.width)
        super().__init__(manager, kind, ir.LiteralStructType([vector, vector]) if kind.extended else vector)


@register_model(Mask)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Mask) -> None:
        super().__init__(manager, kind, vector_type(LANES, ir.IntType(1)))


def _kind(width: int, extended: bool) -> types.Type:
    return Number(width, extended) if width > 1 or extended else types.float64


def _traits(kind: types.Type) -> tuple[int, bool]:
    """The width of a number or of an array's entries, and whether they are extended."""
    if isinstance(kind, types.Array):
        return (LANES if kind.ndim == 2 else 1), kind.dtype == types.complex128
    return (kind.width, kind.extended) if isinstance(kind, Number) else (1, False)


def _unpack(builder: ir.IRBuilder, kind: types.Type, value: ir.Value, extend: bool = False) -> Any:
    if _traits(kind)[1]:
        return Extended(*(Vector(builder, builder.extract_value(value, i)) for i in range(2)))
    vector = Vector(builder, value if isinstance(kind, Number) else builder.bitcast(value, vector_type(1)))
    return Extended.of(vector) if extend else vector


def _parts(number: Vector | Extended) -> list[ir.Value]:
    return [number.value] if isinstance(number, Vector) else [number.mantissa.value, number.exponent.value]


def _pack(builder: ir.IRBuilder, parts: list[ir.Value]) -> ir.Value:
    if len(parts) == 1:
        return parts[0] if parts[0].type.count > 1 else builder.bitcast(parts[0], ir.DoubleType())
    empty = ir.Constant(ir.LiteralStructType([part.type for part in parts]), None)
    return builder.insert_value(builder.insert_value(empty, parts[0], 0), parts[1], 1)


def _define_operator(functions: list[Callable], emit: Callable, result: types.Type | None = None) -> None:
    def typer(first: types.Type, second: types.Type) -> types.Type | None:
        kinds = first, second
        if any(isinstance(k, Number) for k in kinds) and all(
            isinstance(k, Number) or k == types.float64 for k in kinds
        ):
            return result or _kind(*map(max, zip(*map(_traits, kinds), strict=True)))
        return None

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> ir.Value:
        extend = _traits(signature.return_type)[1]
        output = emit(*(_unpack(builder, k, v, extend) for k, v in zip(signature.args, values, strict=True)))
        return output if result else _pack(builder, _parts(output))

    for function in functions:
        type_callable(function)(lambda context: typer)
        for pair in ((Number, Number), (Number, types.float64), (types.float64, Number)):
            lower_builtin(function, *pair)(lower)


for _name in ("add", "sub", "mul", "truediv"):
    _define_operator([getattr(operator, _name), getattr(operator, f"i{_name}")], getattr(operator, _name))
_define_operator([operator.gt], lambda first, second: first.compare(">", second), Mask())
_define_operator([operator.lt], lambda first, second: first.compare("<", second), Mask())
_define_operator([operator.ne], lambda first, second: first.compare("!=", second), Mask())


def _formula(result: types.Type, arguments: tuple, emit: Callable) -> tuple:
    """The signature and code of an intrinsic, from a function of unpacked numbers."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> ir.Value:
        pairs = zip(arguments, values, strict=True)
        output = emit(*(v if isinstance(k, Mask) else _unpack(builder, k, v) for k, v in pairs))
        return output if isinstance(output, ir.Value) else _pack(builder, _parts(output))

    return result(*arguments), lower


def _pointers(context: Any, builder: ir.IRBuilder, signature: Any, values: list, one_lane: bool = False) -> list:
    """Where the parts of ``array[index]``, or of ``array[index, lane]``, lie."""
    array = signature.args[0]
    assert array.layout == "C"
    width, extended = _traits(array)
    index, *lane = (context.cast(builder, values[i], signature.args[i], types.int64) for i in range(1, 2 + one_lane))
    data = builder.bitcast(context.make_array(array)(context, builder, values[0]).data, ir.DoubleType().as_pointer())
    start = builder.gep(data, [builder.mul(index, index.type(width * (1 + extended)))])
    start = builder.gep(start, lane) if one_lane else start
    target = vector_type(1 if one_lane else width).as_pointer()
    return [builder.bitcast(builder.gep(start, [index.type(i * width)]), target) for i in range(1 + extended)]


def _loader(arguments: tuple, one_lane: bool) -> tuple:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> ir.Value:
        return _pack(
            builder, [builder.load(p, align=8) for p in _pointers(context, builder, signature, values, one_lane)]
        )

    width, extended = _traits(arguments[0])
    return _kind(1 if one_lane else width, extended)(*arguments), lower


def _storer(arguments: tuple, one_lane: bool) -> tuple:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> None:
        width, extended = _traits(arguments[0])
        parts = _parts(_unpack(builder, arguments[-1], values[-1], extended).widen(1 if one_lane else width))
        for part, pointer in zip(parts, _pointers(context, builder, signature, values, one_lane), strict=True):
            builder.store(part, pointer, align=8)

    return types.void(*arguments), lower


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    return _loader((array, index), one_lane=False)


@intrinsic
def load_lane(_: Any, array: Any, index: Any, lane: Any) -> Any:
    return _loader((array, index, lane), one_lane=True)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    return _storer((array, index, value), one_lane=False)


@intrinsic
def store_lane(_: Any, array: Any, index: Any, lane: Any, value: Any) -> Any:
    return _storer((array, index, lane, value), one_lane=True)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch a row of lanes, which will be needed soon. Does nothing for an array of single numbers."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> None:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        row = builder.bitcast(_pointers(context, builder, signature, values)[0], byte)
        for offset in range(0, 8 * LANES * (array.ndim - 1), CACHE_LINE):
            builder.call(function, [builder.gep(row, [word(offset)]), word(0), word(3), word(1)])

    return types.void(array, index), lower


@intrinsic
def like(_: Any, array: Any, value: Any) -> Any:
    """A float as the kind of number that the array holds."""
    width, extended = _traits(array)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> ir.Value:
        return _pack(builder, _parts(_unpack(builder, value, values[1], extended).widen(width)))

    return _kind(width, extended)(array, value), lower


@intrinsic
def normalised(_: Any, number: Any) -> Any:
    """The same number. Chains of extended arithmetic must pass through this now and then."""
    return _formula(number, (number,), lambda x: x.normalised() if isinstance(x, Extended) else x)


@intrinsic
def plain(_: Any, number: Any) -> Any:
    """The number in the ordinary range."""
    return _formula(_kind(_traits(number)[0], False), (number,), lambda x: x.plain() if isinstance(x, Extended) else x)


@intrinsic
def geometric_sum(_: Any, ratio: Any, limit: Any) -> Any:
    """1 / (1 − ratio), or ∞ from the limit on."""

    def emit(number: Vector | Extended, bound: Vector) -> Vector | Extended:
        x = number.plain() if isinstance(number, Extended) else number
        finite, one = x.compare("<", bound), Vector(x.builder, ir.Constant(vector_type(1), [1.0]))
        total = one / (one - x)
        if isinstance(number, Vector):
            return total.where(finite, float("inf"))
        return Extended(total.where(finite, 1.0), (one - one).where(finite, float("inf"))).normalised()

    return _formula(ratio, (ratio, limit), emit)


@intrinsic
def exp(_: Any, lanes: Any) -> Any:
    return _formula(lanes, (lanes,), Vector.exp)


@intrinsic
def log(_: Any, lanes: Any) -> Any:
    return _formula(lanes, (lanes,), Vector.log)


@intrinsic
def maximum(_: Any, lanes: Any, other: Any) -> Any:
    return _formula(lanes, (lanes, other), Vector.maximum)


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return _formula(Number(LANES, False), (mask, chosen, other), lambda m, x, y: x.where(m, y))


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    return _formula(types.float64, (lanes,), lambda x: x.reduce("fadd"))


@intrinsic
def lane_max(_: Any, lanes: Any) -> Any:
    return _formula(types.float64, (lanes,), lambda x: x.reduce("fmax"))


@intrinsic
def to_bits(_: Any, mask: Any) -> Any:
    """Bit i tells whether the mask holds in lane i."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> ir.Value:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), lower


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> ir.Value:
        return builder.bitcast(builder.trunc(values[0], ir.IntType(LANES)), vector_type(LANES, ir.IntType(1)))

    return Mask()(types.int64), lower
