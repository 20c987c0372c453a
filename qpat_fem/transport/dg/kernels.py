"""Small loops over faces and cells that NumPy would do with large temporaries."""

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.lanes import Size, item, load, prefetch, store, zero

# Faces by which to fetch ahead: their radiance lies scattered over the memory.
_LOOK_AHEAD = 16


@inlined
def _fetch(psi: Floats, directions: Ints, dofs: Ints, face: int) -> None:
    ahead = min(face + _LOOK_AHEAD, len(directions) - 1)
    prefetch(psi, (directions[ahead] * psi.shape[1] + dofs[ahead, 0]) * psi.shape[2])


@kernel
def lift_faces(
    psi: Floats, directions: Ints, dofs: Ints, apexes: Ints, rates: Floats, values: Floats
) -> None:
    """Add p_f lift_f(values) to the source ``psi``, shape (directions, dofs, sources)."""
    dim = dofs.shape[1]
    for e in range(len(rates)):
        _fetch(psi, directions, dofs, e)
        for s in range(psi.shape[2]):
            summed = 0.0
            for j in range(dim):
                summed += values[e, j, s]
            for j in range(dim):
                psi[directions[e], dofs[e, j], s] += rates[e] * (
                    (dim + 2) * values[e, j, s] + summed
                )
            psi[directions[e], apexes[e], s] -= rates[e] * (dim + 1) * summed


@kernel
def read_faces(psi: Floats, directions: Ints, dofs: Ints, values: Floats) -> None:
    """Copy the radiance on faces into ``values``, shape (faces, face nodes, sources)."""
    for e in range(len(directions)):
        _fetch(psi, directions, dofs, e)
        for j in range(dofs.shape[1]):
            for s in range(psi.shape[2]):
                values[e, j, s] = psi[directions[e], dofs[e, j], s]


@kernel
def scale_cells(fields: Floats, factors: Floats, rows: Ints, out: Floats) -> None:
    """out[m, c, :] = factors[rows[m], c] fields[m, c, :]."""
    for m in range(fields.shape[0]):
        for cell in range(fields.shape[1]):
            factor = factors[rows[m], cell]
            for i in range(fields.shape[2]):
                out[m, cell, i] = factor * fields[m, cell, i]


@kernel
def column_squares(table: Floats, width: Size) -> Floats:
    """The sum of the squares in each of the ``width`` columns, in double precision."""
    sums, out = zero(width), np.empty(len(width))
    for row in range(len(table)):
        entries = zero(width) + load(table, row, width)
        sums += entries * entries
    store(out, 0, sums)
    return out


@kernel
def scale_columns(table: Floats, factors: Floats, width: Size) -> None:
    """table[:, s] *= factors[s]."""
    scales = load(factors, 0, width)
    for row in range(len(table)):
        store(table, row, scales * load(table, row, width))


@kernel
def add_products(
    left: Floats, right: Floats, flip: int, weights: Floats, out: Floats, nodes: Size, width: Size
) -> None:
    """Add weights[k, c] times the mean of left[k] right[k ^ flip] over cell c, for each source.

    Fields have the shape (k, cells, nodes, sources), and ``out`` (cells, sources). ``weights`` may
    have a single column.
    """
    n, step = len(nodes), 1 if weights.shape[1] > 1 else 0
    for k in range(len(left)):
        one, other, own = left[k], right[k ^ flip], weights[k]
        for cell in range(len(out)):
            product, first, second = zero(width), zero(width), zero(width)
            for row in range(cell * n, cell * n + n):
                a, b = zero(width) + load(one, row, width), zero(width) + load(other, row, width)
                product, first, second = product + a * b, first + a, second + b
            weight = item(own, cell * step) / (n * (n + 1))
            store(out, cell, load(out, cell, width) + weight * (product + first * second))


@kernel
def subtract_scaled(fields: Floats, factors: Floats, out: Floats) -> None:
    """out[k, c, :] −= factors[c] fields[k, c, :]."""
    for k in range(fields.shape[0]):
        for cell in range(fields.shape[1]):
            factor = factors[cell]
            for i in range(fields.shape[2]):
                out[k, cell, i] -= factor * fields[k, cell, i]
