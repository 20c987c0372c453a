"""What the linear elements leave out of the radiance, as a source for their error.

Let η be the radiance less its projection on the elements. The projection solves the DG equations
but for the flux of η through the faces, so the error is the solution whose source is that flux.
The leading part of η is quadratic, and the transport equation tells its Hessian H along the
direction v:

    H v = s = ∇(q − σt ψ).

Across v, H is taken to be that of the fluence, H̄ = d ⟨v ⊗ s⟩, as in diffusing light. In one
dimension this gives a cell of optical thickness τ its known error of τ⁴ / 72.
"""

import itertools
from collections.abc import Callable

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.lanes import Size, sized
from qpat_fem.transport.dg.equations import Emission
from qpat_fem.transport.dg.solver import Radiance
from qpat_fem.transport.dg.sweep import Crossings


class Truncation:
    """The quadratic part η of a solution's radiance, times ``shares`` of shape (cells, sources)."""

    def __init__(self, radiance: Radiance, shares: Floats) -> None:
        self._operator = operator = radiance.operator
        self._equations = equations = operator.equations
        self._cells, self._directions = equations.cells, equations.sweeper.directions
        cells, sources = equations.cells, radiance.fluence.shape[2]
        recall = radiance.recall(name="radiance")
        self._nodes = sized(cells.nodes)
        emission = equations.scatter(radiance.moments, operator.strengths, "emission")
        self._slopes = np.empty((len(self._directions), len(cells), cells.dim, sources))
        self._hessian = np.zeros((len(cells), cells.dim, cells.dim, sources))
        for block in equations.blocks(sources):
            for k, psi in enumerate(recall(block), block.start):
                _add_slopes(
                    np.tensordot(equations.scattering.synthesis[k], emission, 1),
                    psi,
                    operator.total,
                    cells.gradients,
                    self._directions[k] * equations.weights[k],
                    self._slopes[k],
                    self._hessian,
                    self._nodes,
                )
        self._slopes *= shares[:, None]
        self._hessian *= shares[:, None, None]

    def right_hand_side(self) -> Floats:
        """Of the equations for the error."""
        equations, cells, reflecting = self._equations, self._cells, self._equations.reflecting
        sources = self._slopes.shape[3]
        cuts, interfaces = equations.sweeper.cuts, equations.refraction.interfaces
        leaving = np.zeros((*reflecting.dofs.shape, sources))
        arriving, returning = np.zeros((2, *cuts.dofs.shape, sources))
        passable = np.where(interfaces, -1, cells.neighbours).astype(cells.neighbours.dtype)

        def on(faces: Crossings, k: int) -> tuple[slice, tuple[Ints, Ints, Ints]]:
            """The rows of one direction, and their cells, faces and nodes."""
            rows = faces.within(slice(k, k + 1))
            return rows, (
                *np.divmod(faces.apexes[rows, None], cells.nodes),
                faces.dofs[rows] % cells.nodes,
            )

        def emit(psi: Floats, block: slice) -> None:
            for k, source in enumerate(psi, block.start):
                traces = cells.halo.extend(self._traces(k))
                geometry = cells.gradients, passable, cells.matching, self._nodes
                _lift_fluxes(traces, self._directions[k], *geometry, source)
                rows, places = on(reflecting, k ^ 1)
                leaving[rows] = traces[places]
                rows, places = on(cuts, k ^ 1)
                returning[rows] = traces[places]
                rows, (inner, faces, nodes) = on(cuts, k)
                twins = (cells.matching[inner, faces, x] for x in (faces, nodes))
                beyond = traces[cells.neighbours[inner, faces], *twins]
                arriving[rows] = beyond * interfaces[inner, faces, None]

        rhs = np.zeros((equations.size, sources))
        nothing = np.zeros((1, len(cells), cells.nodes, sources))
        self._operator.add_sweep(rhs, Emission.of(nothing), emit)
        equations.parts(rhs).reflected[:] += equations.reflect(leaving)
        equations.parts(rhs).cut[:] += equations.refract(arriving, returning)
        return rhs

    def contributions(self, adjoint: Callable[[slice], Floats]) -> Floats:
        """What each cell's η adds to a weighted sum of the error: shape (cells, sources).

        ``adjoint`` sweeps the light whose source is that weight, for a block of directions.
        """
        equations, cells = self._equations, self._cells
        sums = np.zeros((len(cells), self._slopes.shape[3]))
        for block in equations.blocks(sums.shape[1]):
            importance = adjoint(block)
            for k in range(block.start, block.stop):
                _weigh_fluxes(
                    self._traces(k),
                    cells.halo.extend(importance[(k ^ 1) - block.start]),
                    self._directions[k] * equations.weights[k],
                    cells.gradients,
                    cells.neighbours,
                    cells.matching,
                    self._nodes,
                    sums,
                )
        return sums * cells.volumes[:, None]

    def curvature(self) -> Floats:
        """The root mean square of the fluence's η in each cell: shape (cells, sources).

        Each edge's λ_i λ_j, less its projection, has the norm 1/20 on a triangle and 1/27 on a
        tetrahedron, and they are taken as orthogonal.
        """
        cells, squares = self._cells, np.zeros(self._hessian.shape[::3])
        for i, j in itertools.combinations(range(cells.nodes), 2):
            edge = cells.vertices[:, i] - cells.vertices[:, j]
            squares += np.einsum("cx,cxys,cy->cs", edge, self._hessian, edge) ** 2
        return np.sqrt(squares) / 2 / (20 if cells.dim == 2 else 27)

    def _traces(self, k: int) -> Floats:
        """η of one direction on each cell's faces: (cells, faces, nodes, sources)."""
        cells = self._cells
        shape = len(cells), cells.nodes, cells.nodes, self._slopes.shape[3]
        traces = self._equations.space("traces", shape)
        slopes, direction = self._slopes[k], self._directions[k]
        _project_on_faces(slopes, self._hessian, direction, cells.vertices, self._nodes, traces)
        return traces


@kernel
def _add_slopes(
    emitted: Floats,
    psi: Floats,
    total: Floats,
    gradients: Floats,
    weighted: Floats,
    slopes: Floats,
    hessian: Floats,
    nodes: Size,
) -> None:
    """Store one direction's s, and add its share to H̄."""
    n = len(nodes)
    for c in range(len(total)):
        for s in range(psi.shape[2]):
            for x in range(n - 1):
                slope = 0.0
                for i in range(n):
                    slope += gradients[c, i, x] * (emitted[c, i, s] - total[c] * psi[c, i, s])
                slopes[c, x, s] = slope
                for y in range(n - 1):
                    hessian[c, x, y, s] += (n - 1) / 2 * weighted[y] * slope
                    hessian[c, y, x, s] += (n - 1) / 2 * weighted[y] * slope


@kernel
def _project_on_faces(
    slopes: Floats,
    hessian: Floats,
    direction: Floats,
    vertices: Floats,
    nodes: Size,
    traces: Floats,
) -> None:
    """The linear part of η on each face.

    H = H̄ + t ⊗ v + v ⊗ t − (t·v) v ⊗ v with t = s − H̄ v. Up to a linear function, the radiance is
    then Σ c_ij λ_i λ_j over the edges e_ij, with c = −e·He / 2. On a simplex with n nodes, the
    projection of λ_a λ_b has the value 1 / (n + 2) − 1 / (n + 1), and 1 / (n + 2) more at a and b.
    """
    n = len(nodes)
    rest, edges, sums = np.empty(n - 1), np.zeros((n, n)), np.empty(n)
    for c in range(len(vertices)):
        for s in range(slopes.shape[2]):
            along = 0.0
            for x in range(n - 1):
                rest[x] = slopes[c, x, s]
                for y in range(n - 1):
                    rest[x] -= hessian[c, x, y, s] * direction[y]
                along += rest[x] * direction[x]
            whole = 0.0
            for i in range(n):
                sums[i] = 0.0
            for i in range(n):
                for j in range(i):
                    curved, with_rest, with_direction = 0.0, 0.0, 0.0
                    for x in range(n - 1):
                        step = vertices[c, i, x] - vertices[c, j, x]
                        with_rest += step * rest[x]
                        with_direction += step * direction[x]
                        for y in range(n - 1):
                            other = vertices[c, i, y] - vertices[c, j, y]
                            curved += step * hessian[c, x, y, s] * other
                    value = (
                        -(curved + with_direction * (2 * with_rest - along * with_direction)) / 2
                    )
                    edges[i, j] = edges[j, i] = value
                    sums[i] += value
                    sums[j] += value
                    whole += value
            for f in range(n):
                for i in range(n):
                    on_face = (sums[i] - edges[i, f] - (whole - sums[f]) / n) / (n + 1)
                    traces[c, f, i, s] = on_face - (sums[i] - whole / (n + 1)) / (n + 2)


@kernel
def _lift_fluxes(
    traces: Floats,
    direction: Floats,
    gradients: Floats,
    neighbours: Ints,
    matching: Ints,
    nodes: Size,
    source: Floats,
) -> None:
    """Add the η that enters each cell, and take away what leaves, with the lift of `cell_solve`."""
    n = len(nodes)
    for c in range(len(neighbours)):
        for f in range(n):
            rate = 0.0
            for x in range(n - 1):
                rate += direction[x] * gradients[c, f, x]
            enters = rate > 0
            upwind = neighbours[c, f] if enters else c
            if upwind < 0:
                continue
            face = matching[c, f, f] if enters else f
            for s in range(source.shape[2]):
                summed = 0.0
                for i in range(n):
                    if i != f:
                        value = rate * traces[upwind, face, matching[c, f, i] if enters else i, s]
                        source[c, i, s] += (n + 1) * value
                        summed += value
                for i in range(n):
                    source[c, i, s] += -n * summed if i == f else summed


@kernel
def _weigh_fluxes(
    traces: Floats,
    importance: Floats,
    weighted: Floats,
    gradients: Floats,
    neighbours: Ints,
    matching: Ints,
    nodes: Size,
    sums: Floats,
) -> None:
    """Add the flux of η through each inner face times the jump of the importance, per volume."""
    n = len(nodes)
    for c in range(len(neighbours)):
        for f in range(n):
            rate = 0.0
            for x in range(n - 1):
                rate -= weighted[x] * gradients[c, f, x]
            if rate <= 0 or neighbours[c, f] < 0:
                continue
            for s in range(sums.shape[1]):
                products, values, jumps = 0.0, 0.0, 0.0
                for i in range(n):
                    if i != f:
                        jump = importance[neighbours[c, f], matching[c, f, i], s]
                        jump -= importance[c, i, s]
                        products += traces[c, f, i, s] * jump
                        values += traces[c, f, i, s]
                        jumps += jump
                sums[c, s] += rate * (products + values * jumps) / n
