"""The cell solve of `form.streaming_form`, in closed form.

Let β_i = v·∇λ_i. Light enters a cell through the faces with β_f > 0. With p = max(β, 0),
m = min(β, 0), P = Σp and a = σt + (d + 2) P, the cell's equations divided by its mass matrix are

    a ψ_i + m·ψ + (P − (d + 2) p_i) Σψ = q_i + Σ_f p_f lift_f(upwind values)_i,
    lift_f(u)_i = (d + 2) u_i + Σu  on the face,   −(d + 1) Σu  at the node opposite.

That is a multiple of the identity plus rank two, so a 2 x 2 system for Σψ and m·ψ solves it.
"""

from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.gathers import WIDTH, by_bit, gather, scatter, words
from qpat_fem.base.lanes import Size, item, load, positive_part, prefetch, registers, sized, store

#: A step of a sweep is ``cell << STEP_BITS`` plus one bit for each face that has a solved neighbour
#: upwind. Whatever else flows in has been lifted into the source beforehand. The bits between count
#: the further steps of a *run*, whose cells do not depend on each other.
FACE_BITS, STEP_BITS = 4, 7
_BITS = (np.arange(1 << FACE_BITS)[:, None] >> np.arange(FACE_BITS) & 1).astype(float)
#: The entries of a radiance that stay in the cache with their geometry, and need no fetching ahead.
CACHED = 24_000
_FOUR, _ONE_RUN = sized(4), sized(WIDTH)
# Steps by which a batch fetches ahead.
_LOOK_AHEAD = 12


@inlined
def _lift(rhs: Any, rates: Any, upwind: Any, nodes: Size) -> None:
    """Add Σ_f rates[f] lift_f(upwind values of face f)."""
    n = len(nodes)
    sums = registers(rhs[0])
    for face in range(n):
        for j in range(n - 1):
            value = rates[face] * upwind[face * (n - 1) + j]
            rhs[j + (j >= face)] += (n + 1) * value
            sums[face] = sums[face] + value if j else value
    everywhere = sums[0]
    for face in range(1, n):
        everywhere += sums[face]
    for i in range(n):
        rhs[i] += everywhere - (n + 1) * sums[i]


@inlined
def _solve(rhs: Any, beta: Any, total: Any, nodes: Size) -> None:
    """Replace the right-hand side by ψ."""
    n = len(nodes)
    inflow, plain = positive_part(beta[0]), rhs[0]
    weighted = (beta[0] - inflow) * rhs[0]
    for i in range(1, n):
        inflow += positive_part(beta[i])
        plain += rhs[i]
        weighted += (beta[i] - positive_part(beta[i])) * rhs[i]
    b = total + n * inflow
    determinant = b * b + n * inflow * inflow
    inverse = 1 / (determinant * (b + inflow))
    summed = (b * inverse) * plain - (n * inverse) * weighted
    common = (inflow * inflow * inverse) * plain + (b * inverse) * weighted + inflow * summed
    summed = (n + 1) * summed
    for i in range(n):
        rhs[i] = (determinant * inverse) * rhs[i] - common + positive_part(beta[i]) * summed


@inlined
def _used(step: int, face: int) -> float:
    return item(_BITS, (step & ((1 << FACE_BITS) - 1)) * FACE_BITS + face)


@inlined
def _upwind_dof(across: Ints, step: int, face: int, j: int, nodes: Size) -> int:
    """An unused face reads its own cell, at a rate of zero. A branch here would be mispredicted."""
    n, cell = len(nodes), step >> STEP_BITS
    return cell * n + (item(across, (cell * n + face) * (n - 1) + j) & -(step >> face & 1))


@inlined
def _fetch(
    psi: Floats, step: int, gradients: Floats, across: Ints, total: Floats, nodes: Size, width: int
) -> None:
    """The order is known, but not to the processor: ask early for what a cell will need."""
    n, cell = len(nodes), step >> STEP_BITS
    for line in range(0, n * width, 8):
        prefetch(psi, cell * n * width + line)
    for line in range(0, n * (n - 1), 8):
        prefetch(gradients, cell * n * (n - 1) + line)
    prefetch(across, cell * n * (n - 1))
    prefetch(total, cell)


@kernel
def sweep_batch(
    radiances: Floats,
    directions: Floats,
    steps: Ints,
    begin: Ints,
    end: Ints,
    gradients: Floats,
    across: Ints,
    total: Floats,
    nodes: Size,
    width: Size,
) -> None:
    """Replace each direction's source by its radiance, in the cells ``steps[k, begin[k]:end[k]]``.

    ``radiances`` has the shape (directions, cells, nodes, sources), and each source has a lane.
    ``across[c, f]`` are the neighbour's dofs at the nodes of face f, less the first dof of c.
    """
    n, count = len(nodes), len(total)
    direction, beta, rates = registers(0.0), registers(0.0), registers(0.0)
    rhs, upwind = registers(load(radiances, 0, width)), registers(load(radiances, 0, width))
    for k in range(len(directions)):
        psi, order = radiances[k], steps[k]
        for axis in range(n - 1):
            direction[axis] = directions[k, axis]
        for position in range(begin[k], end[k]):
            if radiances.size > CACHED:
                ahead = item(order, min(position + _LOOK_AHEAD, count - 1))
                _fetch(psi, ahead, gradients, across, total, nodes, len(width))
            step = item(order, position)
            first = (step >> STEP_BITS) * n
            for i in range(n):
                rhs[i], beta[i] = load(psi, first + i, width), 0.0
                for j in range(n - 1):
                    beta[i] += direction[j] * item(gradients, (first + i) * (n - 1) + j)
                    upwind[i * (n - 1) + j] = load(
                        psi, _upwind_dof(across, step, i, j, nodes), width
                    )
                rates[i] = beta[i] * _used(step, i)
            _lift(rhs, rates, upwind, nodes)
            _solve(rhs, beta, item(total, step >> STEP_BITS), nodes)
            for i in range(n):
                store(psi, first + i, rhs[i])


def cell_records(gradients: Floats, twins: Ints, dtype: Any) -> Floats:
    """All that `sweep_single` needs of a cell but its neighbours, in one row.

    That is σt, which the caller fills in; ``twins``, the neighbours' nodes at those of each face,
    as two bits each of a whole number; and the gradients of all λ_i but the first.
    """
    count, _, dim = gradients.shape
    records = np.zeros((count, 4 * dim), dtype)
    records[:, 1] = twins
    records[:, 2 : 2 + dim * dim] = gradients[:, 1:].reshape(count, -1)
    return records


@kernel
def sweep_single(
    radiances: Floats,
    directions: Floats,
    steps: Ints,
    begin: Ints,
    end: Ints,
    upcoming: Ints,
    records: Floats,
    neighbours: Ints,
    nodes: Size,
) -> None:
    """`sweep_batch` for one source. The lanes go to the cells of a run.

    A face without a local neighbour has its own cell among the ``neighbours``.
    """
    n, stride = len(nodes), 4 * len(nodes) - 4
    cells, others, flags = registers(np.intp(0)), registers(np.intp(0)), registers(np.intp(0))
    nothing = 0 * load(records, 0, _ONE_RUN)
    record, beta, rates = registers(nothing), registers(nothing), registers(nothing)
    rhs, upwind, direction = registers(nothing), registers(nothing), registers(nothing)
    for k in range(len(directions)):
        psi, order, position = radiances[k], steps[k], begin[k]
        for axis in range(n - 1):
            direction[axis] = directions[k, axis] + nothing
        while position < end[k]:
            last = position + (item(order, position) >> FACE_BITS & WIDTH - 1)
            for j in range(WIDTH):  # A short run repeats its last cell.
                flags[j] = item(order, min(position + j, last))
                cells[j] = flags[j] >> STEP_BITS
            if position + WIDTH <= upcoming.shape[1]:
                for j in range(WIDTH):
                    ahead = item(upcoming, k * upcoming.shape[1] + position + j)
                    prefetch(records, ahead * stride + stride - 1)
                    if j % 2:
                        prefetch(neighbours, ahead * n)
                        prefetch(psi, ahead * n)
            for part in range(0, stride, 4):
                columns = gather(records, cells, stride, part, _FOUR)
                record[part], record[part + 1], record[part + 2], record[part + 3] = columns
            beta[0] = nothing
            for i in range(1, n):
                beta[i] = direction[0] * record[2 + (i - 1) * (n - 1)]
                for axis in range(1, n - 1):
                    beta[i] += direction[axis] * record[2 + (i - 1) * (n - 1) + axis]
                beta[0] -= beta[i]
            used, twins = words(flags), words(record[1])
            for face in range(n):
                rates[face] = by_bit(used, face, nothing, beta[face])
                _read_upwind(psi, neighbours, cells, others, face, twins, upwind, nodes)
            rhs[0], rhs[1], rhs[2], rhs[3] = gather(psi, cells, n, 0, nodes)
            _lift(rhs, rates, upwind, nodes)
            _solve(rhs, beta, record[0], nodes)
            scatter(psi, cells, rhs, nodes)
            position = last + 1


@inlined
def _read_upwind(
    psi: Floats,
    neighbours: Ints,
    cells: Any,
    others: Any,
    face: int,
    twins: Any,
    out: Any,
    nodes: Size,
) -> None:
    """The radiance of the cells beyond one face, at that face's nodes."""
    n = len(nodes)
    for j in range(WIDTH):
        others[j] = item(neighbours, cells[j] * n + face)
    a, b, c, d = gather(psi, others, n, 0, nodes)
    for j in range(face * (n - 1), (face + 1) * (n - 1)):
        out[j] = by_bit(twins, 2 * j + 1, by_bit(twins, 2 * j, a, b), by_bit(twins, 2 * j, c, d))
