"""Short vectors for Numba kernels, with one lane per source or per cell.

A sweep reads and writes one array, which keeps LLVM from vectorising it unasked. Here the vector
instructions are explicit. Their width is the length of a tuple argument, so it is known when a
kernel is compiled; `sized` makes such a tuple. Lanes have the precision of the array that they come
from, and LLVM turns them into the widest instructions that the processor has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from qpat_fem.base.compiler import inlined

type Size = tuple[int, ...]

_FLAGS = ("contract", "reassoc", "nsz")


def sized(count: int) -> Size:
    """A tuple whose length a kernel sees as a constant."""
    return (0,) * count


class Lanes(types.Type):
    """``width`` numbers that add, subtract and scale together."""

    def __init__(self, width: int, dtype: Any = types.float64) -> None:
        self.width, self.dtype = width, dtype
        super().__init__(f"Lanes({width}, {dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


@overload(len)
def _count_lanes(value: Any) -> Any:
    if not isinstance(value, Lanes):
        return None
    width = value.width

    def count(value: Any) -> int:
        return width

    return count


def address_of(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """Within an intrinsic: the pointer to an entry of a contiguous array."""
    if kind.layout != "C":
        raise TypeError("lanes need a C-contiguous array")
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


@intrinsic
def load_at(_: Any, array: Any, offset: Any, width: Any) -> Any:
    """``len(width)`` entries of a contiguous array, counted as if the array were flat."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, array, *arguments[:2])
        vector = context.get_value_type(signature.return_type)
        return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

    return Lanes(len(width), array.dtype)(array, types.intp, width), build


@intrinsic
def store_at(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write lanes where `load_at` reads them, in the array's precision."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = address_of(context, builder, array, *arguments[:2])
        lanes = _converted(context, builder, arguments[2], value, Lanes(value.width, array.dtype))
        builder.store(lanes, builder.bitcast(address, lanes.type.as_pointer()), align=4)

    return types.none(array, types.intp, value), build


@inlined
def load(array: Any, row: int, width: Size) -> Any:
    """Row ``row`` of a contiguous array, seen as a table with ``len(width)`` columns."""
    return load_at(array, row * len(width), width)


@inlined
def store(array: Any, row: int, value: Any) -> None:
    """Write where `load` reads."""
    store_at(array, row * len(value), value)


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """A contiguous array's entry, counted as if the array were flat, with no look at its shape."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address_of(context, builder, array, *arguments))

    return array.dtype(array, types.intp), build


@intrinsic
def put(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write where `item` reads."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], address_of(context, builder, array, *arguments[:2]))

    return types.none(array, types.intp, array.dtype), build


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line of an `item`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(
            address_of(context, builder, array, *arguments), cgutils.voidptr_t
        )
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.none(array, types.intp), build


@intrinsic
def zero(_: Any, width: Any) -> Any:
    """Lanes that hold 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Lanes(len(width))(width), build


@intrinsic
def quartet(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Four numbers as lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return filled(builder, context.get_value_type(signature.return_type), arguments)

    return Lanes(4)(*[types.float64] * 4), build


@intrinsic
def positive_part(_: Any, value: Any) -> Any:
    """max(value, 0), of a number or of lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        nothing = arguments[0].type(None)
        return builder.select(builder.fcmp_ordered(">", *arguments, nothing), *arguments, nothing)

    return value(value), build


@intrinsic
def registers(_: Any, example: Any) -> Any:
    """Room for 12 values like ``example``, which ends up in registers once loops are unrolled."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(arguments[0].type, 12))
        return builder.bitcast(room, arguments[0].type.as_pointer())

    return types.CPointer(example)(example), build


@intrinsic
def sum_of_parts(_: Any, value: Any, parts: Any) -> Any:
    """Cut the lanes into ``len(parts)`` equal parts, and put their sum in the place of each."""
    width = value.width

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        summed = own = arguments[0]
        for shift in range(width // len(parts), width, width // len(parts)):
            turned = shuffle(builder, own, own, [(k + shift) % width for k in range(width)])
            summed = builder.fadd(summed, turned, flags=_FLAGS)
        return summed

    return value(value, parts), build


def shuffle(builder: Any, first: Any, second: Any, places: Any) -> Any:
    """Within an intrinsic: these lanes of two vectors that are laid end to end."""
    numbers = ir.VectorType(ir.IntType(32), len(places))(list(places))
    return builder.shuffle_vector(first, second, numbers)


def filled(builder: Any, vector: Any, numbers: Any) -> Any:
    """Within an intrinsic: a vector of these numbers."""
    lanes = vector(None)
    for index, number in enumerate(numbers):
        lanes = builder.insert_element(lanes, number, ir.IntType(32)(index))
    return lanes


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    vector = context.get_value_type(wanted)
    if not isinstance(kind, Lanes):
        number = context.cast(builder, value, kind, wanted.dtype)
        return filled(builder, vector, [number] * wanted.width)
    if kind == wanted:
        return value
    return (builder.fpext if wanted.dtype == types.float64 else builder.fptrunc)(value, vector)


def _define(symbols: tuple[Any, ...], instruction: str) -> None:
    @intrinsic
    def combine(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Lanes) and left.dtype == types.float64 else right

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, (left, right), strict=True)
            operands = (_converted(context, builder, x, kind, result) for x, kind in pairs)
            return getattr(builder, instruction)(*operands, flags=_FLAGS)

        return result(left, right), build

    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return combine(left, right)

        return apply if isinstance(right, Lanes) else None

    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(choose)


# A plain number may stand on the left, and takes the lanes' precision. Mixed lanes give doubles.
_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")
