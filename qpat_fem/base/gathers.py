"""Rows of a table into lanes and back, for kernels that work on several cells at once.

Each row is one short load. Shuffles then lay the rows end to end (`join`), or repeat each of their
columns (`spread`). That is faster than a processor's own gather instructions, and needs none.
"""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from qpat_fem.base.compiler import kernel
from qpat_fem.base.lanes import Lanes, address_of, filled, shuffle

_WORD = ir.IntType(32)
# The bits of x86's MXCSR that read and write numbers below the normal range as zero.
_FLUSH = 0x8040


def _rows(
    context: Any, builder: Any, kind: Any, arguments: Any, count: int, height: int
) -> list[Any]:
    """Pointers to ``count`` entries of each row, from (table, rows, stride, first column)."""
    table, rows, stride, first = arguments
    row = ir.VectorType(context.get_value_type(kind.dtype), count).as_pointer()
    numbers = (builder.load(builder.gep(rows, [_WORD(k)])) for k in range(height))
    offsets = (builder.add(builder.mul(x, stride), first) for x in numbers)
    return [builder.bitcast(address_of(context, builder, kind, table, x), row) for x in offsets]


def padded(count: int) -> int:
    """The lanes that `join` gives to a row of ``count`` entries: the next power of two."""
    return 1 << (count - 1).bit_length()


def _end_to_end(builder: Any, addresses: list[Any]) -> Any:
    vectors = [builder.load(x, align=4) for x in addresses]
    count = vectors[0].type.count
    places = [min(k, count - 1) for k in range(padded(count))]
    vectors = [shuffle(builder, x, x, places) for x in vectors]
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return vectors[0]


def _repeated(builder: Any, vector: Any, entries: range, times: int) -> Any:
    return shuffle(builder, vector, vector, [k for k in entries for _ in range(times)])


@intrinsic
def join(_: Any, table: Any, rows: Any, stride: Any, first: Any, height: Any, count: Any) -> Any:
    """``len(count)`` columns from ``first`` on, of ``len(height)`` rows, one row after another."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _rows(context, builder, table, arguments[:4], len(count), len(height))
        return _end_to_end(builder, addresses)

    lanes = Lanes(len(height) * padded(len(count)), table.dtype)
    return lanes(table, rows, types.intp, types.intp, height, count), build


@intrinsic
def split(_: Any, table: Any, rows: Any, stride: Any, first: Any, lanes: Any, count: Any) -> Any:
    """Write where `join` reads."""
    size, room = len(count), padded(len(count))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _rows(context, builder, table, arguments[:4], size, lanes.width // room)
        for k, address in enumerate(addresses):
            row = _repeated(builder, arguments[4], range(k * room, k * room + size), 1)
            builder.store(row, address, align=4)

    return types.none(table, rows, types.intp, types.intp, lanes, count), build


@intrinsic
def spread(_: Any, table: Any, rows: Any, stride: Any, first: Any, height: Any, count: Any) -> Any:
    """Four columns from ``first`` on, each filling the lanes that `join` gives to its row."""
    room = padded(len(count))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = _end_to_end(builder, _rows(context, builder, table, arguments[:4], 4, len(height)))
        columns = [_repeated(builder, whole, range(k, whole.type.count, 4), room) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, columns)

    columns = types.UniTuple(Lanes(len(height) * room, table.dtype), 4)
    return columns(table, rows, types.intp, types.intp, height, count), build


@intrinsic
def spread_words(_: Any, source: Any, height: Any, count: Any) -> Any:
    """Integers in registers, in the lanes of `spread`."""
    room = padded(len(count))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = (builder.load(builder.gep(arguments[0], [_WORD(k)])) for k in range(len(height)))
        numbers = [builder.trunc(x, _WORD) for x in own]
        vector = filled(builder, ir.VectorType(_WORD, len(height)), numbers)
        return _repeated(builder, vector, range(len(height)), room)

    return Lanes(len(height) * room, types.int32)(source, height, count), build


@intrinsic
def by_bit(_: Any, flags: Any, bit: Any, unset: Any, is_set: Any) -> Any:
    """In each lane one of two values, as a bit of its word is."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0].type
        mask = filled(builder, vector, [builder.shl(_WORD(1), arguments[1])] * flags.width)
        chosen = builder.icmp_signed("==", builder.and_(arguments[0], mask), vector(None))
        return builder.select(chosen, arguments[2], arguments[3])

    return unset(flags, types.int32, unset, is_set), build


@intrinsic
def _set_flush_bits(_: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        room = cgutils.alloca_once(builder, _WORD)
        place, kind = (
            builder.bitcast(room, cgutils.voidptr_t),
            ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t]),
        )
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [place]
        )
        before = builder.load(room)
        builder.store(builder.or_(builder.and_(before, _WORD(~_FLUSH)), arguments[0]), room)
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [place]
        )
        return builder.and_(before, _WORD(_FLUSH))

    return types.int32(types.int32), build


@kernel
def _flush(bits: int) -> int:
    return _set_flush_bits(bits)


@contextmanager
def without_subnormals() -> Iterator[None]:
    """Count tiny numbers as zero in the block. On some processors they are 100 times slower."""
    if platform.machine() != "x86_64":
        yield
        return
    before = _flush(_FLUSH)
    try:
        yield
    finally:
        _flush(before)
