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
from qpat_fem.base.gathers import by_bit, join, padded, split, spread, spread_words
from qpat_fem.base.lanes import Size, item, positive_part, prefetch, registers, sized
from qpat_fem.base.quartets import first_two, flagged, has_feature, picked, summed, turned_back
from qpat_fem.base.workspace import Workspace

#: The most steps in a run.
WIDTH = 8
#: A step of a sweep is ``cell << STEP_BITS`` plus one bit for each face that has a solved neighbour
#: upwind. Whatever else flows in has been lifted into the source beforehand. The bits between count
#: the further steps of a *run*, whose cells do not depend on each other.
FACE_BITS, STEP_BITS = 4, 7
#: The entries of a radiance that stay in the cache with their geometry, and need no fetching ahead.
CACHED = 24_000
_FOUR = sized(4)
# Steps by which a batch, and a single source, fetch ahead.
_LOOK_AHEAD, _LOOK_FURTHER = 16, 64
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
def _coefficients(total: Any, inflow: Any, plain: Any, weighted: Any, nodes: Size) -> Any:
    """From σt, P, Σq and m·q: the three numbers in ψ_i = own q_i − common + p_i entering."""
    n = len(nodes)
    b = total + n * inflow
    determinant = b * b + n * inflow * inflow
    inverse = 1 / (determinant * (b + inflow))
    whole = b * plain - n * weighted
    common = inflow * (inflow * plain + whole) + b * weighted
    return determinant * inverse, common * inverse, (n + 1) * whole * inverse


@inlined
def _solve(rhs: Any, beta: Any, total: Any, nodes: Size) -> None:
    """Replace the right-hand side by ψ."""
    inflow, plain = positive_part(beta[0]), rhs[0]
    weighted = (beta[0] - inflow) * rhs[0]
    for i in range(1, len(nodes)):
        inflow += positive_part(beta[i])
        plain += rhs[i]
        weighted += (beta[i] - positive_part(beta[i])) * rhs[i]
    own, common, entering = _coefficients(total, inflow, plain, weighted, nodes)
    for i in range(len(nodes)):
        rhs[i] = own * rhs[i] - common + positive_part(beta[i]) * entering


def cell_records(gradients: Floats, matching: Ints, dtype: Any) -> Floats:
    """All that a sweep needs of a cell but its neighbours, in rows of four: (cells, 1 + dim, 4).

    The first row has σt, which the caller fills in, and a whole number. Its pairs of bits are the
    neighbours' nodes that match the nodes f + 1, f + 2, ... of each face f, counted cyclically.
    Each further row has one component of all ∇λ_i.
    """
    count, nodes, dim = gradients.shape
    records = Workspace()("records", (count, nodes, 4), dtype)
    weights = np.zeros((nodes, nodes), np.float32)
    for face, k in np.ndindex(nodes, dim):
        weights[face, (face + k + 1) % nodes] = 4 ** (face * dim + k)
    records[:, 0] = (matching.reshape(count, -1) @ weights.ravel())[:, None]
    records[:, 1:, :nodes] = gradients.transpose(0, 2, 1)
    records[:, 1:, nodes:] = records[:, 1:, dim, None]
    return records


def cells_at_once(psi: Floats) -> Size:
    """As many cells as fill a register with their sources. One would wait for its own division.

    A single source fills two registers with the nodes of its cells.
    """
    if psi.shape[3] == 1:
        return sized(8 if psi.itemsize == 4 and has_feature("avx512f") else 4)
    return sized(min(max(_LINE_BYTES // (padded(psi.shape[3]) * psi.itemsize), 2), 4))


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
    n, stride, sources = len(nodes), 4 * len(nodes), len(width)
    cells, others, flags = registers(np.intp(0)), registers(np.intp(0)), registers(np.intp(0))
    nothing = 0 * join(records, cells, 0, 0, height, width)
    row, beta, rates = registers(nothing), registers(nothing), registers(nothing)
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
            for axis in range(n - 1):
                row[0], row[1], row[2], row[3] = spread(
                    records, cells, stride, 4 * axis + 4, height, width
                )
                for i in range(n):
                    beta[i] = beta[i] + direction[axis] * row[i] if axis else direction[0] * row[i]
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
            _solve(rhs, beta, spread(records, cells, stride, 0, height, width)[0], nodes)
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
    records: Floats,
    neighbours: Ints,
    nodes: Size,
    height: Size,
) -> None:
    """`sweep_batch` for one source. The lanes go to the nodes, or the faces, of ``height`` cells.

    ``neighbours`` has the first dof of the cell beyond each face, or else that of the cell itself.
    """
    n, stride = len(nodes), 4 * len(nodes)
    cells, others, flags = registers(np.intp(0)), registers(np.intp(0)), registers(np.intp(0))
    nothing = 0 * join(records, cells, 0, 0, height, _FOUR)
    beyond, direction, large = registers(nothing), registers(nothing), neighbours.size > CACHED
    for k in range(len(directions)):
        psi, order, position, last = radiances[k], steps[k], begin[k], end[k]
        for axis in range(n - 1):
            direction[axis] = directions[k, axis] + nothing
        while position < last:
            if large and position + _LOOK_FURTHER + WIDTH <= len(order):
                for j in range(len(height)):
                    ahead = item(order, position + _LOOK_FURTHER + j) >> STEP_BITS
                    prefetch(psi, ahead * n)
                    prefetch(neighbours, ahead * n)
                    prefetch(records, ahead * stride)
            position = _take(order, position, flags, cells, height)
            beta = direction[0] * join(records, cells, stride, 4, height, _FOUR)
            for axis in range(1, n - 1):
                beta += direction[axis] * join(records, cells, stride, 4 * axis + 4, height, _FOUR)
            total, twins = first_two(join(records, cells, stride, 0, height, _FOUR))
            for face in range(n):
                for j in range(len(height)):
                    others[j] = _if_upwind(item(neighbours, cells[j] * n + face), flags[j], face)
                beyond[face] = join(psi, others, 1, 0, height, nodes)
            # In lane f, these are p_f times the upwind values at the nodes f + 1, f + 2 and f + 3.
            rates = flagged(spread_words(flags, height, _FOUR), beta)
            a, b, c = picked(beyond, twins, nodes)
            a, b, c = rates * a, rates * b, rates * c
            by_face = a + b + c if n == 4 else a + b
            lifted = (n + 1) * (turned_back((a, b, c), nodes) - by_face) + summed(by_face, nodes)
            rhs, inflows = join(psi, cells, n, 0, height, nodes) + lifted, positive_part(beta)
            plain, weighted = summed(rhs, nodes), summed((beta - inflows) * rhs, nodes)
            own, common, entering = _coefficients(
                total, summed(inflows, nodes), plain, weighted, nodes
            )
            split(psi, cells, n, 0, own * rhs - common + inflows * entering, nodes)
