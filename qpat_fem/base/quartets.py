"""Lanes in groups of four, one group for each cell and one lane for each of its nodes.

A triangle leaves the fourth lane unused. All shuffles stay within their group, which makes them
single instructions on x86 and ARM alike.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from qpat_fem.base.lanes import Lanes, shuffle

_WORD = ir.IntType(32)


@functools.cache
def has_feature(name: str) -> bool:
    """Whether the kernels are compiled for a processor with, for example, "avx512f"."""
    return f"+{name}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def _within(builder: Any, first: Any, second: Any, places: Any) -> Any:
    """The same shuffle in each group. Places 4 to 7 are those of the ``second`` vector."""
    width = first.type.count
    lanes = [group + k % 4 + k // 4 * width for group in range(0, width, 4) for k in places]
    return shuffle(builder, first, second, lanes)


def _turn(builder: Any, value: Any, by: int, nodes: int) -> Any:
    return _within(builder, value, value, [(min(i, nodes - 1) + by) % nodes for i in range(4)])


def _words(width: int, pattern: Any) -> Any:
    return ir.VectorType(_WORD, width)(list(pattern) * (width // len(pattern)))


def _is_set(builder: Any, words: Any, bits: Any) -> Any:
    masked = builder.and_(words, _words(words.type.count, bits))
    return builder.icmp_signed("!=", masked, words.type(None))


@intrinsic
def summed(_: Any, value: Any, nodes: Any) -> Any:
    """In every lane, the sum over the nodes of its cell."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = arguments[0]
        if len(nodes) == 3:
            pairs = builder.fadd(own, _turn(builder, own, 1, 3))
            return builder.fadd(pairs, _turn(builder, own, 2, 3))
        pairs = builder.fadd(own, _turn(builder, own, 2, 4))
        return builder.fadd(pairs, _turn(builder, pairs, 1, 4))

    return value(value, nodes), build


@intrinsic
def turned_back(_: Any, values: Any, nodes: Any) -> Any:
    """The sum over k of ``values[k]``, with lane f moved to lane (f + k + 1) mod nodes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = cgutils.unpack_tuple(builder, arguments[0])
        result = _turn(builder, own[0], -1, len(nodes))
        for k in range(1, len(nodes) - 1):
            result = builder.fadd(result, _turn(builder, own[k], -1 - k, len(nodes)))
        return result

    return values.dtype(values, nodes), build


@intrinsic
def first_two(_: Any, value: Any) -> Any:
    """Each group filled with its first lane, and with its second as a whole number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (_within(builder, arguments[0], arguments[0], [k] * 4) for k in (0, 1))
        whole = builder.fptosi(second, ir.VectorType(_WORD, value.width))
        return context.make_tuple(builder, signature.return_type, [first, whole])

    return types.Tuple([value, Lanes(value.width, types.int32)])(value), build


@intrinsic
def flagged(_: Any, words: Any, value: Any) -> Any:
    """Lane i of each group where bit i of its word is set, and otherwise zero."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kept = _is_set(builder, arguments[0], [1, 2, 4, 8])
        return builder.select(kept, arguments[1], arguments[1].type(None))

    return value(words, value), build


@intrinsic
def picked(_: Any, rows: Any, choices: Any, nodes: Any) -> Any:
    """Three vectors. Lane f of vector k is one of the lanes of ``rows[f]``, which are in registers.

    Which one is told by the two bits of the ``choices`` from bit 2 (f (nodes − 1) + k) on.
    """
    count = len(nodes)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own, width = [], rows.dtype.width
        for face in range(count):
            row = builder.load(builder.gep(arguments[0], [_WORD(face)]))
            shifts = _words(width, [2 * (face * (count - 1) + k) for k in range(4)])
            own.append(_permuted(builder, row, builder.lshr(arguments[1], shifts)))
        pairs = own[:2], (own[2], own[-1])
        low, high = (
            [_within(builder, a, b, [k, k + 4, k + 1, k + 5]) for a, b in pairs] for k in (0, 2)
        )
        halves = (low, [0, 1, 4, 5]), (low, [2, 3, 6, 7]), (high, [0, 1, 4, 5])
        columns = [_within(builder, a, b, places) for (a, b), places in halves]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(rows.dtype, 3)(rows, choices, nodes), build


def _permuted(builder: Any, value: Any, places: Any) -> Any:
    """Each lane takes that lane of its group which the lowest two bits of its place name.

    LLVM has no portable form of this, so x86's instruction is named where it exists.
    """
    width = value.type.count
    if value.type.element == ir.FloatType() and has_feature("avx"):
        name, size = "llvm.x86.avx.vpermilvar.ps.256", 8
        if has_feature("avx512f"):
            name, size = "llvm.x86.avx512.vpermilvar.ps.512", 16
        parts = []
        for first in range(0, width, size):
            own = [shuffle(builder, x, x, range(first, first + size)) for x in (value, places)]
            kind = ir.FunctionType(own[0].type, [x.type for x in own])
            parts.append(
                builder.call(cgutils.get_or_insert_function(builder.module, kind, name), own)
            )
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
        return parts[0]
    a, b, c, d = (_within(builder, value, value, [k] * 4) for k in range(4))
    odd, high = (_is_set(builder, places, [bit]) for bit in (1, 2))
    return builder.select(high, builder.select(odd, d, c), builder.select(odd, b, a))
