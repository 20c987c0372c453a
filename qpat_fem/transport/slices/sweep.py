"""Upwind DG1 sweeps over the triangles, for all wavenumbers at once.

The cell solve is that of `dg.cell_solve`, with the complex σt + i k v_z in place of σt. A complex
number is a pair of lanes here, and a radiance has the shape (2 parts, directions, rows, lanes). Its
rows are the mesh's dofs, followed by the light that enters at the outer edges.
"""

from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.lanes import item, load, registers, sized, store
from qpat_fem.transport.slices.wavenumbers import COUNT

LANES = sized(COUNT)
# A direction whose cosine to an edge is smaller than this runs along it.
_GRAZING = 1e-10


@kernel
def sweep_order(slopes: Floats, neighbours: Ints) -> tuple[Ints, Ints]:
    """For each azimuth, the cells from upwind to downwind; and how many of them were reached.

    ``slopes`` (azimuths, cells, 3) are the cosines to the edges' inward normals. Convex cells in a
    plane never form a cycle, so all are reached unless the mesh overlaps itself.
    """
    azimuths, count = slopes.shape[:2]
    order, reached = np.zeros((azimuths, count), np.int64), np.zeros(azimuths, np.int64)
    waiting = np.zeros(count, np.int64)
    for a in range(azimuths):
        for cell in range(count):
            for edge in range(3):
                if neighbours[cell, edge] >= 0 and slopes[a, cell, edge] < -_GRAZING:
                    waiting[neighbours[cell, edge]] += 1
        for cell in range(count):
            if waiting[cell] == 0:
                order[a, reached[a]] = cell
                reached[a] += 1
        for position in range(count):
            cell = order[a, position]
            for edge in range(3):
                other = neighbours[cell, edge]
                if other >= 0 and slopes[a, cell, edge] < -_GRAZING:
                    waiting[other] -= 1
                    if waiting[other] == 0:
                        order[a, reached[a]] = other
                        reached[a] += 1
    return order, reached


@inlined
def _times(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """(a + i b) (c + i d)."""
    return a * c - b * d, a * d + b * c


@inlined
def _inverse(a: Any, b: Any) -> tuple[Any, Any]:
    """1 / (a + i b)."""
    scale = 1.0 / (a * a + b * b)
    return a * scale, 0.0 - b * scale


@inlined
def _source(psi: Floats, first: int, cell: int, across: Ints, rates: Any, out: Any) -> None:
    """One part of a cell's right-hand side: its source, and the light from upwind, lifted."""
    for i in range(3):
        out[i] = load(psi, first + 3 * cell + i, LANES)
    for edge in range(3):
        u = rates[edge] * load(psi, first + item(across, 6 * cell + 2 * edge), LANES)
        v = rates[edge] * load(psi, first + item(across, 6 * cell + 2 * edge + 1), LANES)
        out[1 if edge == 0 else 0] += 5.0 * u + v
        out[1 if edge == 2 else 2] += 5.0 * v + u
        out[edge] -= 3.0 * (u + v)


@kernel
def sweep(
    psi: Floats,
    vectors: Floats,
    order: Ints,
    gradients: Floats,
    across: Ints,
    total: Floats,
    numbers: Floats,
) -> None:
    """Replace the source in ``psi`` by the radiance, for σt = ``total`` and the wavenumbers."""
    directions, rows = psi.shape[1:3]
    rings, k = directions // len(order), load(numbers, 0, LANES)
    nothing = 0.0 * k
    real, imaginary = registers(nothing), registers(nothing)
    rates, outward = registers(nothing), registers(nothing)
    for azimuth in range(len(order)):
        for position in range(len(total)):
            cell = item(order, azimuth * len(total) + position)
            # The rings do not depend on each other, so the processor overlaps their work.
            for d in range(azimuth * rings, (azimuth + 1) * rings):
                inflow = nothing
                for i in range(3):
                    slope = item(vectors, 3 * d) * item(gradients, 6 * cell + 2 * i)
                    slope += item(vectors, 3 * d + 1) * item(gradients, 6 * cell + 2 * i + 1)
                    rates[i] = (slope if slope > 0 else slope - slope) + nothing
                    outward[i] = slope - rates[i]
                    inflow += rates[i]
                _source(psi, d * rows, cell, across, rates, real)
                _source(psi, (directions + d) * rows, cell, across, rates, imaginary)

                b, c = item(total, cell) + 3.0 * inflow, item(vectors, 3 * d + 2) * k
                g, h = _inverse(b + inflow, c)
                e, f = _inverse(b * b - c * c + 3.0 * inflow * inflow, 2.0 * b * c)
                p, q, r, s = nothing, nothing, nothing, nothing
                for i in range(3):
                    real[i], imaginary[i] = _times(real[i], imaginary[i], g, h)
                    p, q = p + real[i], q + imaginary[i]
                    r, s = r + outward[i] * real[i], s + outward[i] * imaginary[i]
                # With p + i q = Σ rhs and r + i s = m·rhs, the 2 x 2 system gives Σψ and m·ψ.
                x, y = _times(b, c, p, q)
                sum_x, sum_y = _times(e, f, x - 3.0 * r, y - 3.0 * s)
                x, y = _times(b, c, r, s)
                x, y = _times(e, f, x + inflow * inflow * p, y + inflow * inflow * q)
                for i in range(3):
                    share, row = 4.0 * rates[i] - inflow, d * rows + 3 * cell + i
                    store(psi, row, real[i] - x + share * sum_x)
                    store(psi, directions * rows + row, imaginary[i] - y + share * sum_y)


@kernel
def add_products(left: Floats, right: Floats, weight: float, out: Floats) -> None:
    """Add 12 ``weight`` times the mean of two linear fields' product to each cell's lanes."""
    for cell in range(len(out)):
        first, second = load(left, 3 * cell, LANES), load(right, 3 * cell, LANES)
        product = first * second
        for row in range(3 * cell + 1, 3 * cell + 3):
            a, b = load(left, row, LANES), load(right, row, LANES)
            product, first, second = product + a * b, first + a, second + b
        store(out, cell, load(out, cell, LANES) + weight * (product + first * second))
