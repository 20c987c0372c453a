"""What the linear elements leave out of the radiance, as a source for their error.

Let η be the radiance less its projection on the elements. The projection solves the DG equations
but for the flux of η through the faces, so the error is the solution whose source is that flux.
The leading part of η is quadratic, and the transport equation tells its Hessian H along the
direction v:

    H v = s = ∇(q − σt ψ).

Across v, H is taken to be that of the fluence, H̄ = d ⟨v ⊗ s⟩, as in diffusing light. In one
dimension this gives a cell of optical thickness τ its known error of τ⁴ / 72.

No direction depends on another here, so the directions fill the vector lanes. They run along the
last axis of the arrays, which is padded to a whole number of vectors.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.gathers import without_subnormals
from qpat_fem.base.lanes import Size, item, load_at, positive_part, put, registers, sized, store_at
from qpat_fem.transport.dg.equations import Emission, Equations
from qpat_fem.transport.dg.moments import synthesise
from qpat_fem.transport.dg.solver import Operator
from qpat_fem.transport.dg.sweep import Crossings

_WIDTH = 16
_LANES = sized(_WIDTH)
# The nodes that are transposed at a time, which then stay in the first cache.
_PIECE = 64


class Truncation:
    """The quadratic part η of a radiance, times ``shares`` of shape (cells, sources).

    The radiance is that of the source ``emission``, and is given to `add` block by block. It is
    held in single precision, in ``units`` of about each source's peak.
    """

    def __init__(
        self, operator: Operator, emission: Emission, shares: Floats, units: Floats
    ) -> None:
        self._operator, self._emission, self._units = operator, emission, units
        self._equations: Equations = operator.equations
        self._cells = cells = operator.equations.cells
        self._scales = shares / units
        directions = operator.equations.sweeper.directions
        #: (dim, directions).
        self._axes = np.zeros((cells.dim, -(-len(directions) // _WIDTH) * _WIDTH), np.float32)
        self._axes[:, : len(directions)] = directions.T
        self._weighted = self._axes.copy()
        self._weighted[:, : len(directions)] *= operator.equations.weights
        #: s, of the shape (sources, cells, dim, directions).
        self._slopes = np.zeros((len(units), len(cells), *self._axes.shape), np.float32)

    def add(self, psi: Floats, block: slice) -> None:
        """Take note of the radiance of some directions."""
        equations, cells = self._equations, self._cells
        emitted = equations.space("basis", psi.shape, psi.dtype)  # No solver is at work.
        synthesise(equations.scattering, block, *self._emission[:2], emitted)
        known = self._operator.total, cells.gradients, self._scales, block.start
        _set_slopes(emitted, psi, *known, self._slopes, sized(cells.nodes))

    @cached_property
    def _hessian(self) -> Floats:
        """H̄, of the shape (sources, cells, dim, dim)."""
        products = self._slopes.reshape(-1, self._axes.shape[1]) @ self._weighted.T
        products = products.reshape(*self._slopes.shape[:3], -1)
        return self._cells.dim / 2 * (products + products.swapaxes(2, 3))

    def right_hand_side(self, dtype: Any) -> Floats:
        """Of the equations for the error, in the ``units``."""
        equations, cells, halo = self._equations, self._cells, self._cells.halo
        sweeper, interfaces = equations.sweeper, equations.refraction.interfaces
        sources, padded = len(self._units), self._axes.shape[1]
        # The kernel cannot pass η on through the halo, the surface or an interface, and stores
        # it in a row for that face instead. The rows of the faces beyond the halo follow these.
        closed = (cells.neighbours < 0) | (cells.neighbours >= len(cells)) | interfaces
        rows = closed.cumsum(dtype=np.int32).reshape(closed.shape) - 1
        count = int(closed.sum())
        traces = np.empty((sources, count, cells.nodes, padded), np.float32)
        fluxes = equations.space("basis", (sources, len(cells), cells.nodes, padded), np.float32)
        fluxes[:] = 0
        targets = np.where(closed, -1 - rows, cells.neighbours)
        with without_subnormals():
            for own in zip(self._slopes, self._hessian, fluxes, traces, strict=True):
                _lift_fluxes(*own, targets, cells.volumes, cells.matching, *self._geometry())
        traces = np.moveaxis(traces, 0, 3)
        if halo.ranks:
            traces = np.concatenate([traces, halo.swap(traces[rows[halo.cells, halo.faces]])])

        def leaving(faces: Crossings) -> Floats:
            """η in the reverse of the crossings' directions."""
            own = rows.ravel()[faces.apexes, None], faces.dofs % cells.nodes
            return traces[*own, faces.directions[:, None] ^ 1]

        def arriving(faces: Crossings) -> Floats:
            """η in the cells beyond the crossings."""
            inner, face = np.divmod(faces.apexes[:, None], cells.nodes)
            others, twins = cells.neighbours[inner, face], cells.matching[inner, face, face]
            local = rows[others.clip(max=len(cells) - 1), twins]
            beyond = np.where(others < len(cells), local, count + others - len(cells))
            nodes = cells.matching[inner, face, faces.dofs % cells.nodes]
            return np.ascontiguousarray(traces[beyond, nodes, faces.directions[:, None]], dtype)

        entering = sweeper.directions @ cells.gradients[halo.cells, halo.faces].T > 0
        ways, slots = np.nonzero(entering & ~interfaces[halo.cells, halo.faces])
        from_ranks = sweeper.crossings(ways, halo.cells[slots], halo.faces[slots], shared=False)
        received = arriving(from_ranks)

        def emit(psi: Floats, block: slice) -> None:
            _by_direction(fluxes, block.start, psi.reshape(len(psi), -1, sources))
            from_ranks.lift(psi, block, received)

        rhs = np.zeros((equations.size, sources), dtype)
        nothing = np.zeros((1, len(cells), cells.nodes, sources), dtype)
        self._operator.add_sweep(rhs, Emission.of(nothing), emit)
        equations.parts(rhs).reflected[:] += equations.reflect(leaving(equations.reflecting))
        if equations.refraction.varies:
            cuts = sweeper.cuts
            at_interface = interfaces.ravel()[cuts.apexes, None, None]
            equations.parts(rhs).cut[:] += equations.refract(
                at_interface * arriving(cuts), leaving(cuts)
            )
        return rhs

    def contributions(self, adjoint: Callable[[slice], Floats]) -> Floats:
        """What each cell's η adds to a weighted sum of the error: shape (cells, sources).

        ``adjoint`` sweeps the light whose source is that weight, for a block of directions.
        """
        equations, cells, sources = self._equations, self._cells, len(self._units)
        shape = sources, len(cells), cells.nodes, self._axes.shape[1]
        importance, sums = np.zeros(shape, np.float32), np.empty((len(cells), sources))
        for block in equations.blocks(sources):
            for k, psi in enumerate(adjoint(block), block.start):
                weighted = psi * (equations.weights[k] * self._units)
                importance[..., k ^ 1] = np.moveaxis(weighted, 2, 0)
        shares = np.empty((len(cells), shape[3]), np.float32)
        for s in range(sources):
            own = self._slopes[s], self._hessian[s], cells.halo.extend(importance[s]), shares
            _weigh_fluxes(*own, cells.neighbours, cells.matching, *self._geometry())
            sums[:, s] = shares.sum(axis=1)
        return sums * cells.volumes[:, None]

    def curvature(self) -> Floats:
        """The root mean square of the fluence's η in each cell: shape (cells, sources).

        Each edge's λ_i λ_j, less its projection, has the norm 1/20 on a triangle and 1/27 on a
        tetrahedron, and they are taken as orthogonal.
        """
        cells, squares = self._cells, np.zeros(self._hessian.shape[:2])
        corners = np.ascontiguousarray(cells.vertices.transpose(1, 2, 0))
        hessian = np.ascontiguousarray(self._hessian.transpose(2, 3, 0, 1), float)
        for one, other in itertools.combinations(corners, 2):
            edge = one - other
            squares += np.einsum("xyc,xysc->sc", edge * edge[:, None], hessian) ** 2
        return np.sqrt(squares).T * self._units / 2 / (20 if cells.dim == 2 else 27)

    def _geometry(self) -> tuple[Floats, Floats, Floats, Size]:
        return self._axes, self._cells.vertices, self._cells.gradients, sized(self._cells.nodes)


@kernel
def _set_slopes(
    emitted: Floats,
    psi: Floats,
    total: Floats,
    gradients: Floats,
    scales: Floats,
    first: int,
    slopes: Floats,
    nodes: Size,
) -> None:
    """Store s, times the ``scales``, for the directions from ``first`` on."""
    n, (directions, count, _, sources), padded = len(nodes), psi.shape, slopes.shape[3]
    rests = registers(0.0)
    for c in range(count):
        for s in range(sources):
            for k in range(directions):
                for i in range(n):
                    place = ((k * count + c) * n + i) * sources + s
                    rests[i] = item(emitted, place) - item(total, c) * item(psi, place)
                for x in range(n - 1):
                    slope = 0.0
                    for i in range(1, n):
                        slope += item(gradients, (c * n + i) * (n - 1) + x) * (rests[i] - rests[0])
                    place = ((s * count + c) * (n - 1) + x) * padded + first + k
                    put(slopes, place, item(scales, c * sources + s) * slope)


@kernel
def _by_direction(fields: Floats, first: int, psi: Floats) -> None:
    """psi[k, dof, source] = fields[source, dof, first + k]."""
    (directions, dofs, sources), padded = psi.shape, fields.shape[3]
    for start in range(0, dofs, _PIECE):
        for k in range(directions):
            for s in range(sources):
                for dof in range(start, min(start + _PIECE, dofs)):
                    value = item(fields, (s * dofs + dof) * padded + first + k)
                    put(psi, (k * dofs + dof) * sources + s, value)


@inlined
def _traces(
    slopes: Floats,
    hessian: Floats,
    c: int,
    first: int,
    axes: Floats,
    vertices: Floats,
    gradients: Floats,
    nodes: Size,
    traces: Any,
    outflows: Any,
) -> None:
    """For the directions from ``first`` on: the linear part of η on the faces of the cell c.

    ``traces`` gets its values at the nodes of each face in turn, and ``outflows`` max(−v·∇λ_f, 0).

    H = H̄ + t ⊗ v + v ⊗ t − (t·v) v ⊗ v with t = s − H̄ v. Up to a linear function, the radiance is
    then Σ c_ij λ_i λ_j over the edges e_ij, with c = −e·He / 2. On a simplex with n nodes, the
    projection of λ_a λ_b has the value 1 / (n + 2) − 1 / (n + 1), and 1 / (n + 2) more at a and b.
    """
    n, dim, padded = len(nodes), len(nodes) - 1, axes.shape[1]
    nothing = 0 * load_at(axes, first, _LANES)
    direction, rest, edges, sums = (
        registers(nothing),
        registers(nothing),
        registers(nothing),
        registers(nothing),
    )
    along, whole = nothing, nothing
    for x in range(dim):
        direction[x] = load_at(axes, x * padded + first, _LANES)
    for x in range(dim):
        rest[x] = load_at(slopes, (c * dim + x) * padded + first, _LANES)
        for y in range(dim):
            rest[x] -= item(hessian, (c * dim + x) * dim + y) * direction[y]
        along += rest[x] * direction[x]
    for i in range(n):
        sums[i], outflows[i] = nothing, nothing
        for x in range(dim):
            outflows[i] -= item(gradients, (c * n + i) * dim + x) * direction[x]
        outflows[i] = positive_part(outflows[i])
    for i in range(n):
        for j in range(n):
            if j < i:
                curved, with_rest, with_direction = 0.0, nothing, nothing
                for x in range(dim):
                    step = _step(vertices, c, i, j, x, nodes)
                    with_rest += step * rest[x]
                    with_direction += step * direction[x]
                    for y in range(dim):
                        other = _step(vertices, c, i, j, y, nodes)
                        curved += step * item(hessian, (c * dim + x) * dim + y) * other
                value = -0.5 * (curved + with_direction * (2 * with_rest - along * with_direction))
                edges[i * dim + j] = edges[j * dim + i - 1] = value
                sums[i] += value
                sums[j] += value
                whole += value
    for f in range(n):
        for j in range(dim):
            own = sums[j + (j >= f)]
            on_face = 1 / (n + 1) * (own - edges[f * dim + j] - 1 / n * (whole - sums[f]))
            traces[f * dim + j] = on_face - 1 / (n + 2) * (own - 1 / (n + 1) * whole)


@inlined
def _step(vertices: Floats, c: int, i: int, j: int, x: int, nodes: Size) -> float:
    """One component of the edge from node j to node i."""
    n = len(nodes)
    return item(vertices, (c * n + i) * (n - 1) + x) - item(vertices, (c * n + j) * (n - 1) + x)


@inlined
def _add(table: Floats, place: int, value: Any) -> None:
    store_at(table, place, load_at(table, place, _LANES) + value)


@kernel
def _lift_fluxes(
    slopes: Floats,
    hessian: Floats,
    fluxes: Floats,
    stored: Floats,
    targets: Ints,
    volumes: Floats,
    matching: Ints,
    axes: Floats,
    vertices: Floats,
    gradients: Floats,
    nodes: Size,
) -> None:
    """Take from each cell the η that leaves it, and give that to the cell beyond.

    Both use the lift of `cell_solve`. A target of −1 − r stands for row r of ``stored``.
    """
    n, padded, nothing = len(nodes), axes.shape[1], 0 * load_at(axes, 0, _LANES)
    traces, outflows = registers(nothing), registers(nothing)
    for c in range(len(targets)):
        for first in range(0, padded, _WIDTH):
            _traces(slopes, hessian, c, first, axes, vertices, gradients, nodes, traces, outflows)
            for f in range(n):
                other, summed = item(targets, c * n + f), nothing
                for j in range(n - 1):
                    summed += traces[f * (n - 1) + j]
                for i in range(n):
                    trace = traces[f * (n - 1) + min(i - (i > f), n - 2)]
                    lifted = outflows[f] * (-n * summed if i == f else (n + 1) * trace + summed)
                    _add(fluxes, (c * n + i) * padded + first, -1 * lifted)
                    if other < 0:
                        store_at(stored, ((-1 - other) * n + i) * padded + first, trace)
                    else:
                        twin = other * n + item(matching, (c * n + f) * n + i)
                        ratio = item(volumes, c) / item(volumes, other)
                        _add(fluxes, twin * padded + first, ratio * lifted)


@kernel
def _weigh_fluxes(
    slopes: Floats,
    hessian: Floats,
    importance: Floats,
    shares: Floats,
    neighbours: Ints,
    matching: Ints,
    axes: Floats,
    vertices: Floats,
    gradients: Floats,
    nodes: Size,
) -> None:
    """The flux of η through each cell's inner faces times the importance's jump, per volume."""
    n, padded, nothing = len(nodes), axes.shape[1], 0 * load_at(axes, 0, _LANES)
    traces, outflows = registers(nothing), registers(nothing)
    for c in range(len(neighbours)):
        for first in range(0, padded, _WIDTH):
            _traces(slopes, hessian, c, first, axes, vertices, gradients, nodes, traces, outflows)
            share = nothing
            for f in range(n):
                other = item(neighbours, c * n + f)
                if other < 0:
                    continue
                products, values, jumps = nothing, nothing, nothing
                for j in range(n - 1):
                    i = j + (j >= f)
                    twin = other * n + item(matching, (c * n + f) * n + i)
                    jump = load_at(importance, twin * padded + first, _LANES)
                    jump -= load_at(importance, (c * n + i) * padded + first, _LANES)
                    products += traces[f * (n - 1) + j] * jump
                    values += traces[f * (n - 1) + j]
                    jumps += jump
                share += 1 / n * outflows[f] * (products + values * jumps)
            store_at(shares, c * padded + first, share)
