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
from qpat_fem.base.gathers import (
    WIDTH,
    by_bit,
    gather,
    join,
    padded,
    scatter,
    split,
    spread,
    spread_words,
    words,
)
from qpat_fem.base.lanes import Size, item, load, positive_part, prefetch, registers, sized

#: A step of a sweep is ``cell << STEP_BITS`` plus one bit for each face that has a solved neighbour
#: upwind. Whatever else flows in has been lifted into the source beforehand. The bits between count
#: the further steps of a *run*, whose cells do not depend on each other.
FACE_BITS, STEP_BITS = 4, 7
#: The entries of a radiance that stay in the cache with their geometry, and need no fetching ahead.
CACHED = 24_000
_ONE, _FOUR, _ONE_RUN = sized(1), sized(4), sized(WIDTH)
# Steps by which a batch fetches ahead.
_LOOK_AHEAD = 16
# Of a cache line, and of an AVX-512 register. Narrower processors take it in two or four parts.
_LINE_BYTES = 64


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


def cell_records(gradients: Floats, twins: Floats, dtype: Any) -> Floats:
    """All that a sweep needs of a cell but its neighbours, in one row.

    That is σt, which the caller fills in; ``twins``, the neighbours' nodes at those of each face,
    as two bits each of a whole number; and the gradients of all λ_i but the first.
    """
    count, _, dim = gradients.shape
    records = np.zeros((count, 4 * dim), dtype)
    records[:, 1] = twins
    records[:, 2 : 2 + dim * dim] = gradients[:, 1:].reshape(count, -1)
    return records


def cells_at_once(psi: Floats) -> Size:
    """As many cells as fill a register with their sources. One would wait for its own division."""
    return sized(min(max(_LINE_BYTES // (padded(psi.shape[3]) * psi.itemsize), 2), 4))


@inlined
def _slopes(record: Any, direction: Any, beta: Any, nodes: Size) -> None:
    """Fill in β from the `cell_records`."""
    n = len(nodes)
    for i in range(1, n):
        beta[i] = direction[0] * record[2 + (i - 1) * (n - 1)]
        for axis in range(1, n - 1):
            beta[i] += direction[axis] * record[2 + (i - 1) * (n - 1) + axis]
        beta[0] = -1 * beta[i] if i == 1 else beta[0] - beta[i]


@inlined
def _take(order: Ints, position: int, flags: Any, cells: Any, height: Size) -> int:
    """Read steps of one run, and return the next position. Too short a run repeats its last."""
    last = position + min(item(order, position) >> FACE_BITS & WIDTH - 1, len(height) - 1)
    for j in range(len(height)):
        flags[j] = item(order, min(position + j, last))
        cells[j] = flags[j] >> STEP_BITS
    return last + 1


@inlined
def _if_upwind(index: int, step: int, face: int) -> int:
    """The index, or 0 for an unused face: what lies beyond that is seldom in the cache.

    It is read at a rate of zero, since a branch would be mispredicted.
    """
    return index & -(step >> face & 1)


@kernel
def sweep_batch(
    radiances: Floats,
    directions: Floats,
    steps: Ints,
    begin: Ints,
    end: Ints,
    records: Floats,
    across: Ints,
    nodes: Size,
    height: Size,
    width: Size,
) -> None:
    """Replace each direction's source by its radiance, in the cells ``steps[k, begin[k]:end[k]]``.

    ``radiances`` has the shape (directions, cells, nodes, sources). The lanes go to the ``width``
    sources of ``height`` cells. ``across[c, f]`` are the neighbour's dofs at the nodes of face f.
    """
    n, stride, sources = len(nodes), 4 * len(nodes) - 4, len(width)
    cells, others, flags = registers(np.intp(0)), registers(np.intp(0)), registers(np.intp(0))
    nothing = 0 * join(records, cells, 0, 0, height, width)
    record, beta, rates = registers(nothing), registers(nothing), registers(nothing)
    rhs, upwind, direction = registers(nothing), registers(nothing), registers(nothing)
    for k in range(len(directions)):
        psi, order, position = radiances[k], steps[k], begin[k]
        for axis in range(n - 1):
            direction[axis] = directions[k, axis] + nothing
        while position < end[k]:
            if radiances.size > CACHED * sources and position + _LOOK_AHEAD + WIDTH <= len(order):
                for j in range(len(height)):  # The order is known, but not to the processor.
                    ahead = item(order, position + _LOOK_AHEAD + j) >> STEP_BITS
                    _fetch(psi, ahead, n * sources)
                    _fetch(records, ahead, stride)
                    _fetch(across, ahead, n * (n - 1))
            position = _take(order, position, flags, cells, height)
            for part in range(0, stride, 4):
                columns = spread(records, cells, stride, part, height, width)
                record[part], record[part + 1], record[part + 2], record[part + 3] = columns
            _slopes(record, direction, beta, nodes)
            used = spread_words(flags, height, width)
            for i in range(n):
                rates[i] = by_bit(used, i, nothing, beta[i])
                rhs[i] = join(psi, cells, n * sources, i * sources, height, width)
                for place in range(i * (n - 1), (i + 1) * (n - 1)):
                    for j in range(len(height)):
                        dof = item(across, cells[j] * n * (n - 1) + place)
                        others[j] = _if_upwind(dof, flags[j], i)
                    upwind[place] = join(psi, others, sources, 0, height, width)
            _lift(rhs, rates, upwind, nodes)
            _solve(rhs, beta, record[0], nodes)
            for i in range(n):
                split(psi, cells, n * sources, i * sources, rhs[i], width)


@inlined
def _fetch(table: Any, row: int, length: int) -> None:
    """Ask early for every cache line of a row."""
    for entry in range(0, length, _LINE_BYTES // table.itemsize):
        prefetch(table, row * length + entry)
    if length > 4:
        prefetch(table, row * length + length - 1)


@kernel
def sweep_single(
    radiances: Floats,
    directions: Floats,
    steps: Ints,
    begin: Ints,
    end: Ints,
    upcoming: Ints | None,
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
            if upcoming is not None and position + WIDTH <= upcoming.shape[1]:
                for j in range(WIDTH):
                    ahead = item(upcoming, k * upcoming.shape[1] + position + j)
                    _fetch(psi, ahead, n)
                    _fetch(records, ahead, stride)
                    _fetch(neighbours, ahead, n)
            position = _take(order, position, flags, cells, _ONE_RUN)
            for part in range(0, stride, 4):
                columns = gather(records, cells, stride, part, _FOUR)
                record[part], record[part + 1], record[part + 2], record[part + 3] = columns
            _slopes(record, direction, beta, nodes)
            used, twins = spread_words(flags, _ONE_RUN, _ONE), words(record[1])
            for face in range(n):
                rates[face] = by_bit(used, face, nothing, beta[face])
                for j in range(WIDTH):
                    others[j] = item(neighbours, cells[j] * n + face)
                    if upcoming is not None:
                        others[j] = _if_upwind(others[j], flags[j], face)
                _read_upwind(psi, others, face, twins, upwind, nodes)
            rhs[0], rhs[1], rhs[2], rhs[3] = gather(psi, cells, n, 0, nodes)
            _lift(rhs, rates, upwind, nodes)
            _solve(rhs, beta, record[0], nodes)
            scatter(psi, cells, rhs, nodes)


@inlined
def _read_upwind(psi: Floats, others: Any, face: int, twins: Any, out: Any, nodes: Size) -> None:
    """The radiance of the cells beyond one face, at that face's nodes."""
    n = len(nodes)
    a, b, c, d = gather(psi, others, n, 0, nodes)
    for j in range(face * (n - 1), (face + 1) * (n - 1)):
        out[j] = by_bit(twins, 2 * j + 1, by_bit(twins, 2 * j, a, b), by_bit(twins, 2 * j, c, d))
