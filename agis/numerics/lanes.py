"""Sixteen floats that kernels treat as one value, so that the CCDs of a transit share each instruction.

numba vectorises a loop only if it may reorder sums, which strict arithmetic forbids. `Lanes` is LLVM's
own vector type instead: one register with AVX-512, several on other processors. Arithmetic, `min`, `max`,
`abs`, `math.floor` and `math.sqrt` work lane by lane and mix with plain numbers; a comparison gives 0 or 1. Arrays
must be contiguous, and no index is checked. `narrowed` gives fewer lanes, for long formulas whose values would
not otherwise stay in registers.
"""

import math
import operator
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from agis.numerics.kernel import inlined

WIDTH = 16
# What a kernel's annotations call a value of `_LanesType`.
Lanes = Any

_INT = ir.IntType(32)
_CACHE_LINE_BYTES = 64
_CCDS_OF_A_TRANSIT = 9


def aligned_zeros(shape: int | tuple[int, ...], dtype: type) -> np.ndarray:
    """Return zeros that start a cache line: lanes that straddle two lines take twice as long to move."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    space = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    start = -space.ctypes.data % _CACHE_LINE_BYTES
    return space[start : start + size].view(dtype).reshape(shape)


def aligned(values: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(values.shape, values.dtype.type)
    copy[...] = values
    return copy


class _LanesType(types.Type):
    def __init__(self, dtype: types.Float, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width))


def _numbers(values: Any) -> ir.Constant:
    values = list(values)
    return ir.Constant(ir.VectorType(_INT, len(values)), values)


def _repeated(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, width), None), value, _INT(0))
    return builder.shuffle_vector(one, one, _numbers([0] * width))


def _as_lanes(context: Any, builder: ir.IRBuilder, value: ir.Value, given: Any, wanted: _LanesType) -> ir.Value:
    if not isinstance(given, _LanesType):
        return _repeated(builder, context.cast(builder, value, given, wanted.dtype), wanted.width)
    if given == wanted:
        return value
    resize = builder.fpext if wanted.dtype == types.float64 else builder.fptrunc
    return resize(value, context.get_value_type(wanted))


def _call(builder: ir.IRBuilder, name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(vector: ir.VectorType) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _llvm(name: str) -> Callable[..., ir.Value]:
    return lambda builder, *values: _call(builder, f"llvm.{name}.{_suffix(values[0].type)}", values[0].type, *values)


def _widest(*kinds: Any) -> _LanesType | None:
    lanes = [kind for kind in kinds if isinstance(kind, _LanesType)]
    is_arithmetic = all(isinstance(kind, _LanesType | types.Number | types.Boolean) for kind in kinds)
    is_alike = len({kind.width for kind in lanes}) == 1
    return max(lanes, key=lambda kind: kind.dtype.bitwidth) if is_alike and is_arithmetic else None


def _width_of(value: Any) -> int:
    return value.width if isinstance(value, _LanesType) else WIDTH


def _lane_by_lane(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair, signature.return_type) for pair in pairs))

    return lower


def _binary(function: Callable, emit: Callable[..., ir.Value]) -> None:
    type_callable(function)(lambda context: lambda a, b: _widest(a, b))
    for other in (types.Number, types.Boolean):
        lower_builtin(function, _LanesType, other)(_lane_by_lane(emit))
        lower_builtin(function, other, _LanesType)(_lane_by_lane(emit))
    lower_builtin(function, _LanesType, _LanesType)(_lane_by_lane(emit))


def _unary(function: Callable, emit: Callable[..., ir.Value]) -> None:
    type_callable(function)(lambda context: lambda a: _widest(a))
    lower_builtin(function, _LanesType)(_lane_by_lane(emit))


def _comparison(symbol: str) -> Callable[..., ir.Value]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), a.type)


def _as_mask(builder: ir.IRBuilder, held: ir.Value) -> ir.Value:
    return builder.fcmp_ordered(">", held, ir.Constant(held.type, None))


def _extreme(symbol: str) -> Callable[..., ir.Value]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


for _name, _emit in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _binary(getattr(operator, _name), getattr(ir.IRBuilder, _emit))
    _binary(getattr(operator, f"i{_name}"), getattr(ir.IRBuilder, _emit))
_binary(operator.gt, _comparison(">"))
_binary(min, _extreme("<"))
_binary(max, _extreme(">"))
_unary(operator.neg, ir.IRBuilder.fneg)
_unary(abs, _llvm("fabs"))
_unary(math.floor, _llvm("floor"))
_unary(math.sqrt, _llvm("sqrt"))


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a × b + c, in one instruction where the processor has it. Plain numbers give a float64."""
    if kind := _widest(a, b, c):
        return kind(a, b, c), _lane_by_lane(_llvm("fmuladd"))
    return types.float64(*[types.float64] * 3), lambda _, builder, __, x: builder.fadd(builder.fmul(*x[:2]), x[2])


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """Return `a` in the lanes where a comparison held, and `b` in the rest."""

    def emit(builder: ir.IRBuilder, held: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
        return builder.select(_as_mask(builder, held), a, b)

    return _widest(condition, a, b)(condition, a, b), _lane_by_lane(emit)  # type: ignore[misc]


@intrinsic
def single(typing: Any, value: Any) -> Any:
    """Return a number, or lanes, as lanes of float32."""
    return _LanesType(types.float32, _width_of(value))(value), _lane_by_lane(lambda _, lanes: lanes)


@intrinsic
def double(typing: Any, value: Any) -> Any:
    """Return a number, or lanes, as lanes of float64."""
    return _LanesType(types.float64, _width_of(value))(value), _lane_by_lane(lambda _, lanes: lanes)


@intrinsic(prefer_literal=True)
def narrowed(typing: Any, lanes: Any, first: Any, count: Any) -> Any:
    """Return a constant number of lanes, from a constant first one on. They mix only with as many."""
    if not (isinstance(first, types.Literal) and isinstance(count, types.Literal)):
        return None
    wanted = range(first.literal_value, first.literal_value + count.literal_value)

    def lower(_: Any, builder: ir.IRBuilder, __: Any, arguments: Any) -> ir.Value:
        return builder.shuffle_vector(arguments[0], arguments[0], _numbers(wanted))

    return _LanesType(lanes.dtype, len(wanted))(lanes, first, count), lower


@intrinsic
def lane_numbers(typing: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, _: Any) -> ir.Value:
        return ir.Constant(context.get_value_type(signature.return_type), [float(lane) for lane in range(WIDTH)])

    return _LanesType(types.float64)(), lower


@intrinsic
def lanes_of_bits(typing: Any, bits: Any) -> Any:
    """Return an integer's lowest bits as 0 or 1, the lowest in the first lane."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        flags = builder.bitcast(builder.trunc(arguments[0], ir.IntType(WIDTH)), ir.VectorType(ir.IntType(1), WIDTH))
        return builder.uitofp(flags, context.get_value_type(signature.return_type))

    return _LanesType(types.float64)(types.int64), lower


@intrinsic
def bits_of(typing: Any, condition: Any) -> Any:
    """Return the lanes where a comparison held as an integer's bits: the inverse of `lanes_of_bits`."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.zext(builder.bitcast(_as_mask(builder, arguments[0]), ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(condition), lower


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, arguments: builder.cttz(*arguments, cgutils.false_bit)


@intrinsic
def lane(typing: Any, lanes: Any, number: Any) -> Any:
    return lanes.dtype(lanes, types.int64), lambda _, builder, __, arguments: builder.extract_element(*arguments)


def _folded(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, run: int, span: int) -> ir.Value:
    """Add neighbouring runs of lanes. Within each span of lanes, the sums of `a` then come before those of `b`."""
    starts = range(0, WIDTH, span)
    first = [side + at + i for at in starts for side in (0, WIDTH) for i in range(span) if not i & run]
    return builder.fadd(*(builder.shuffle_vector(a, b, _numbers(i + shift for i in first)) for shift in (0, run)))


def _sums_side_by_side(builder: ir.IRBuilder, vectors: list[ir.Value]) -> ir.Value:
    """Pack two vectors into one until each has become one lane, by the shuffles that AVX2 has an instruction for."""
    nothing, half = vectors[0].type(None), WIDTH // 2
    pairs = zip_longest(vectors[:half], vectors[half:], fillvalue=nothing)
    vectors = [_folded(builder, *pair, half, WIDTH) for pair in pairs]
    for run, span in ((1, 4), (1, 4), (4, 8)):
        pairs = zip_longest(vectors[::2], vectors[1::2], fillvalue=nothing)
        vectors = [_folded(builder, *pair, run, span) for pair in pairs]
    return vectors[0]


@intrinsic
def totals(typing: Any, several: Any) -> Any:
    """Return lanes of which the i-th is the sum over all lanes of a tuple's i-th member, and the rest zero."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return _sums_side_by_side(builder, cgutils.unpack_tuple(builder, arguments[0]))

    return several.dtype(several), lower


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """Return the sum over all lanes, in a fixed order."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        (value,) = arguments
        while (half := value.type.count // 2) > 0:
            halves = (builder.shuffle_vector(value, value, _numbers(range(at, at + half))) for at in (0, half))
            value = builder.fadd(*halves)
        return builder.extract_element(value, _INT(0))

    return lanes.dtype(lanes), lower


def _address(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, count: int = WIDTH) -> ir.Value:
    """Return a pointer to `count` elements, for arguments that begin with an array and a flat index."""
    array = signature.args[0]
    element = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
    return builder.bitcast(element, ir.VectorType(context.get_data_type(array.dtype), count).as_pointer())


def _mask(builder: ir.IRBuilder, first: ir.Value, stop: ir.Value, width: int = WIDTH) -> ir.Value:
    """One comparison serves for both ends. AVX2 would need a dozen instructions to combine two."""
    stop = builder.select(builder.icmp_signed(">", stop, first), stop, first)
    low, count = (_repeated(builder, builder.trunc(each, _INT), width) for each in (first, builder.sub(stop, first)))
    return builder.icmp_unsigned("<", builder.sub(_numbers(range(width)), low), count)


def _require_contiguous(array: types.Array) -> None:
    if array.layout != "C":
        raise TypeError("Lanes need a contiguous array.")


@intrinsic
def load(typing: Any, array: Any, start: Any, first: Any, stop: Any) -> Any:
    """Return flat element `start` + i in each lane i from `first` up to `stop`, and zero in the rest."""
    _require_contiguous(array)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        kind, mask = context.get_value_type(signature.return_type), _mask(builder, *arguments[2:])
        address = _address(context, builder, signature, arguments)
        return _call(builder, f"llvm.masked.load.{_suffix(kind)}.p0", kind, address, _INT(1), mask, kind(None))

    return _LanesType(array.dtype)(array, *[types.int64] * 3), lower


@intrinsic
def store(typing: Any, array: Any, start: Any, first: Any, stop: Any, lanes: Any) -> Any:
    """Write the lanes from `first` up to `stop` where `load` would read them."""
    _require_contiguous(array)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        width, (first, stop) = _width_of(lanes), arguments[2:4]
        value = _as_lanes(context, builder, arguments[4], lanes, _LanesType(array.dtype, width))
        end = builder.append_basic_block()
        # A masked store is slow on AMD's processors without AVX-512, so the usual lengths go without.
        for count, relation in ((_CCDS_OF_A_TRANSIT, "=="), (width, ">="))[width <= _CCDS_OF_A_TRANSIT :]:
            from_start = builder.icmp_signed("<=", first, first.type(0))
            with builder.if_then(builder.and_(from_start, builder.icmp_signed(relation, stop, stop.type(count)))):
                address = _address(context, builder, signature, arguments, count)
                builder.store(builder.shuffle_vector(value, value, _numbers(range(count))), address, align=1)
                builder.branch(end)
        address, mask = _address(context, builder, signature, arguments, width), _mask(builder, first, stop, width)
        _call(builder, f"llvm.masked.store.{_suffix(value.type)}.p0", ir.VoidType(), value, address, _INT(1), mask)
        builder.branch(end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    return types.none(array, *[types.int64] * 3, lanes), lower


@intrinsic(prefer_literal=True)
def load_first(typing: Any, array: Any, start: Any, count: Any) -> Any:
    """Return a constant number of flat elements, and zeros. With no mask, it need not wait for a nearby write."""
    _require_contiguous(array)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        n = count.literal_value
        value = builder.load(_address(context, builder, signature, arguments, n), align=1)
        return builder.shuffle_vector(value, value.type(None), _numbers(min(i, n) for i in range(WIDTH)))

    return (_LanesType(array.dtype)(array, types.int64, count), lower) if isinstance(count, types.Literal) else None


@intrinsic(prefer_literal=True)
def store_first(typing: Any, array: Any, start: Any, count: Any, lanes: Any) -> Any:
    """Write what `load_first` would read."""
    _require_contiguous(array)
    kind = _LanesType(array.dtype, _width_of(lanes))

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        value, n = _as_lanes(context, builder, arguments[3], lanes, kind), count.literal_value
        address = _address(context, builder, signature, arguments, n)
        builder.store(builder.shuffle_vector(value, value, _numbers(range(n))), address, align=1)
        return context.get_dummy_value()

    return (types.none(array, types.int64, count, lanes), lower) if isinstance(count, types.Literal) else None


@intrinsic
def prefetch(typing: Any, array: Any, start: Any) -> Any:
    """Ask for a flat element to be brought into the cache, with all the lines of a long record. It need not exist."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        element = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        for offset in range(0, context.get_abi_sizeof(element.type.pointee), _CACHE_LINE_BYTES):
            address = builder.gep(builder.bitcast(element, cgutils.voidptr_t), [_INT(offset)])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))
        return context.get_dummy_value()

    return types.none(array, types.int64), lower


@inlined
def element(array: np.ndarray, index: int) -> float:
    """Return a flat element, whatever the array's shape."""
    return lane(load_first(array, index, 1), 0)
