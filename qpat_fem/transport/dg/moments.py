"""From moments to the radiance of a block of directions, and back.

Both are products of a small table with long rows, and are bound by the memory. They go piece by
piece, so that each row is touched once. Opposite directions share their harmonics up to the sign
of the odd ones, which halves the arithmetic.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.lanes import Size, item, load_at, prefetch, sized, store_at
from qpat_fem.transport.scattering import Scattering

# Entries of a row in one piece. All rows' pieces together should stay in the first cache.
_PIECE = 256
# Entries in the lanes: two AVX-512 registers in single precision.
_LANES = 32
_ONE, _WIDE, _WIDER = sized(1), sized(_LANES), sized(2 * _LANES)


def synthesise(
    scattering: Scattering, block: slice, moments: Floats, strengths: Floats | None, psi: Floats
) -> None:
    """ψ_k = Σ_m Y_m(v_k) ``strengths[degree of m, cell]`` φ_m.

    Fields have the shape (modes or directions, cells, nodes, sources). Moments without strengths
    may be the first alone.
    """
    if len(moments) == 1:
        psi[:] = moments
        return
    if strengths is None:
        strengths = np.broadcast_to(1.0, (scattering.degree + 1, moments.shape[1]))
    order, even, odd = _by_parity(scattering, scattering.synthesis[block][::2].astype(psi.dtype))
    _synthesise(even, odd, order, scattering.degrees, strengths, _rows(moments), _rows(psi))


def analyse(
    scattering: Scattering, block: slice, sign: float, psi: Floats, moments: Floats
) -> None:
    """Add ``sign`` times the moments of a block's radiance."""
    table = sign * scattering.analysis[:, block]
    if len(moments) == 1:
        axpy = blas.daxpy if psi.itemsize == 8 else blas.saxpy
        for weight, row in zip(table[0], _rows(psi), strict=True):
            axpy(row, moments.reshape(-1), a=weight)
        return
    order, even, odd = _by_parity(scattering, table.T[::2].astype(psi.dtype))
    _analyse(even.T.copy(), odd.T.copy(), order, _rows(psi), _rows(moments))


def _by_parity(scattering: Scattering, table: Floats) -> tuple[Ints, Floats, Floats]:
    """The modes with the even ones first, and a table's even and odd columns."""
    odd = scattering.degrees % 2 == 1
    return np.argsort(odd, kind="stable"), table.compress(~odd, 1), table.compress(odd, 1)


def _rows(fields: Floats) -> Floats:
    return fields.reshape(len(fields), -1)


@inlined
def _fetch_next(rows: Floats, turn: int, turns: int, first: int) -> None:
    """Ask for one turn's share of the next piece. The processor cannot follow so many rows."""
    for row in range(turn, len(rows), turns):
        for i in range(first + _PIECE, first + 2 * _PIECE, 64 // rows.itemsize):
            prefetch(rows, row * rows.shape[1] + i)


@inlined
def _combined(table: Floats, row: int, rows: Floats, first: int, column: int, width: Size) -> Any:
    """A row of the table times the ``rows`` from ``first`` on, at some columns."""
    terms = table.shape[1]
    summed = item(table, row * terms) * load_at(rows, first * _PIECE + column, width)
    for j in range(1, terms):
        summed += item(table, row * terms + j) * load_at(rows, (first + j) * _PIECE + column, width)
    return summed


@inlined
def _write_pair(
    even: Floats,
    odd: Floats,
    pair: int,
    scaled: Floats,
    i: int,
    psi: Floats,
    first: int,
    width: Size,
) -> None:
    shared = _combined(even, pair, scaled, 0, i, width)
    signed = _combined(odd, pair, scaled, even.shape[1], i, width)
    store_at(psi, 2 * pair * psi.shape[1] + first + i, shared + signed)
    store_at(psi, (2 * pair + 1) * psi.shape[1] + first + i, shared - signed)


@kernel
def _synthesise(
    even: Floats,
    odd: Floats,
    order: Ints,
    degrees: Ints,
    strengths: Floats,
    moments: Floats,
    psi: Floats,
) -> None:
    width = psi.shape[1] // strengths.shape[1]
    factors = np.empty((len(strengths), _PIECE + 2 * width), moments.dtype)
    scaled = np.empty((len(order), _PIECE), psi.dtype)
    for first in range(0, psi.shape[1], _PIECE):
        count, (start, skipped) = min(_PIECE, psi.shape[1] - first), divmod(first, width)
        for degree in range(len(strengths)):
            own = strengths[degree, start : (first + count - 1) // width + 1]
            for i in range(width):
                column = factors[degree, i::width]
                for cell in range(len(own)):
                    column[cell] = own[cell]
        for row in range(len(order)):
            values, scales = moments[order[row], first:], factors[degrees[order[row]], skipped:]
            for i in range(count):
                scaled[row, i] = scales[i] * values[i]
        for pair in range(len(even)):
            _fetch_next(moments, pair, len(even), first)
            for i in range(0, count - _LANES + 1, _LANES):
                _write_pair(even, odd, pair, scaled, i, psi, first, _WIDE)
            for i in range(count // _LANES * _LANES, count):
                _write_pair(even, odd, pair, scaled, i, psi, first, _ONE)


@kernel
def _analyse(even: Floats, odd: Floats, order: Ints, psi: Floats, moments: Floats) -> None:
    pairs = len(psi) // 2
    parts, sums = np.zeros((len(psi), _PIECE), psi.dtype), np.empty(_PIECE, psi.dtype)
    for first in range(0, psi.shape[1], _PIECE):
        count = min(_PIECE, psi.shape[1] - first)
        for pair in range(pairs):
            forth, back = psi[2 * pair, first:], psi[2 * pair + 1, first:]
            shared, signed = parts[pair], parts[pairs + pair]
            for i in range(count):
                shared[i], signed[i] = forth[i] + back[i], forth[i] - back[i]
        for row in range(len(order)):
            _fetch_next(psi, row, len(order), first)
            _fetch_next(moments, row, len(order), first)
            table, own, start = (even, row, 0) if row < len(even) else (odd, row - len(even), pairs)
            for i in range(0, count, 2 * _LANES):
                store_at(sums, i, _combined(table, own, parts, start, i, _WIDER))
            out = moments[order[row], first:]
            for i in range(count):
                out[i] += sums[i]
