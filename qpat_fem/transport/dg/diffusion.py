"""An approximate inverse of the interior-penalty DG1 form of −∇·D∇φ + σa φ.

    a(φ, w) = ∫ (D ∇φ·∇w + σa φ w) + ∫_boundary α φ w
              + Σ_faces ∫ (κ [φ][w] − {D ∂n φ}[w] − [φ]{D ∂n w}).

The penalty κ is no less than the upwind scheme's own, which keeps the acceleration effective in
thick cells. Averages are harmonic in D, for clear regions beside dense ones. One cycle solves for
the continuous part on the vertices, and smooths the jumps cell by cell. A
factorisation of the whole matrix would cost more than the sweeps that it saves.
"""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.lanes import Size, load, registers, sized, store, zero
from qpat_fem.model.domain import Domain
from qpat_fem.transport.dg.cholesky import Cholesky
from qpat_fem.transport.ordinates import ISOTROPIC_FLUX

PREFIX = "diffusion_"

# Vertices up to which the continuous problem is factorised, on every rank; beyond, multigrid.
_FACTORISED = {2: 60_000, 3: 6_000}
# Of the interior penalty, which keeps the form positive definite. It changes no solution.
_PENALTY = 2.0


class Vertices:
    """The continuous linear space, and the geometry that every diffusion operator needs."""

    def __init__(self, domain: Domain, options: Mapping[str, Any]) -> None:
        self.cells = cells = domain.cells
        self.options = options
        self.map = domain.mesh.geometry.index_map()
        self.of_dof = np.ascontiguousarray(cells.local_vertices.ravel())
        numbers = self.map.local_to_global(self.of_dof).reshape(-1, cells.nodes)
        shape = (self.map.size_local,) * 2
        self.pattern = petsc.Pattern(domain.comm, shape, numbers[:, :, None], numbers[:, None, :])
        self.gradients = cells.halo.extend(cells.gradients)
        self._vectors: dict[int, Any] = {}

    def vector(self, sources: int) -> Any:
        """Work space with a row for each vertex, ghosts included."""
        if sources not in self._vectors:
            self._vectors[sources] = dolfinx.la.vector(self.map, sources)
        return self._vectors[sources]

    def solver(self, element_matrices: Floats) -> Callable[[Floats], None]:
        """A fixed linear approximation of the inverse of the assembled matrix.

        It overwrites a table with a row for each owned vertex. PETSc does the work on large meshes,
        and for a user who has set any of its options.
        """
        comm, matrix = self.cells.comm, self.pattern.matrix(element_matrices)
        defaults = {"ksp_type": "preonly", "pc_type": "gamg"}
        if self.map.size_global <= _FACTORISED[self.cells.dim]:
            if not petsc.any_stated(PREFIX, self.options):
                cholesky = Cholesky(comm, matrix)
                matrix.destroy()
                return cholesky.solve
            inner = "redundant_" if comm.size > 1 else ""
            defaults |= {"pc_type": "redundant", f"{inner}pc_type": "lu"}
        ksp, (rhs, solution) = PETSc.KSP().create(comm), matrix.createVecs()
        ksp.setOperators(matrix)
        ksp.setOptionsPrefix(PREFIX)
        with petsc.options(PREFIX, defaults, self.options):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.pc.setUpOnBlocks()

        def solve(table: Floats) -> None:
            for column in table.T:
                rhs.array_w[:] = column
                ksp.solve(rhs, solution)
                column[:] = solution.array_r

        return solve


class Diffusion:
    """The operator for one set of coefficients. ``leakage`` is α, shape (cells, faces)."""

    def __init__(
        self, vertices: Vertices, diffusivity: Floats, absorption: Floats, leakage: Floats
    ) -> None:
        self._vertices = vertices
        cells = vertices.cells
        continuous, own, others = _assemble(
            vertices.gradients,
            cells.volumes,
            cells.neighbours,
            cells.matching,
            cells.halo.extend(diffusivity),
            absorption,
            leakage,
            ISOTROPIC_FLUX[cells.dim],
            _PENALTY,
        )
        self._inverse = _inverted(own)
        self._others = others
        self._solve_continuous = vertices.solver(continuous)

    def solve(self, loads: Floats) -> Floats:
        """The field for loads of shape (cells, nodes, sources)."""
        vertices, cells = self._vertices, self._vertices.cells
        sources = loads.shape[2]
        width, vector = sized(sources), vertices.vector(sources)
        table = vector.array.reshape(-1, sources)
        table[:] = 0
        _sum_rows(loads, vertices.of_dof, table, width)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        self._solve_continuous(table[: vertices.map.size_local])
        vector.scatter_forward()
        field = cells.halo.extend(table.take(vertices.of_dof, axis=0).reshape(loads.shape))
        _smooth(
            field, loads, self._inverse, self._others, cells.neighbours, sized(cells.nodes), width
        )
        return field[: len(cells)]


@kernel
def _assemble(
    gradients: Floats,
    volumes: Floats,
    neighbours: Ints,
    matching: Ints,
    diffusivity: Floats,
    absorption: Floats,
    leakage: Floats,
    upwind_penalty: float,
    penalty: float,
) -> tuple[Floats, Floats, Floats]:
    """Each cell's matrix without the face terms, with them, and its coupling to each neighbour."""
    count, n = neighbours.shape
    dim = n - 1
    continuous, own = np.zeros((count, n, n)), np.zeros((count, n, n))
    others = np.zeros((count, n, n, n), np.float32)  # A preconditioner needs no more digits.
    here, there = np.empty(n), np.empty(n)
    for c in range(count):
        for i in range(n):
            for j in range(n):
                value = absorption[c] * (1 + (i == j)) / (n * (n + 1))
                for x in range(dim):
                    value += diffusivity[c] * gradients[c, i, x] * gradients[c, j, x]
                continuous[c, i, j] = volumes[c] * value
        for f in range(n):
            other, steepness = neighbours[c, f], 0.0
            for x in range(dim):
                steepness += gradients[c, f, x] ** 2
            steepness = np.sqrt(steepness)
            area = dim * volumes[c] * steepness
            if other < 0:
                for i in range(n):
                    for j in range(n):
                        if i != f and j != f:
                            continuous[c, i, j] += leakage[c, f] * area * (1 + (i == j)) / (dim * n)
                continue
            for i in range(n):  # The outward derivatives of both cells' basis functions.
                here[i], there[i] = 0.0, 0.0
                for x in range(dim):
                    here[i] -= gradients[c, i, x] * gradients[c, f, x] / steepness
                    there[i] -= gradients[other, i, x] * gradients[c, f, x] / steepness
            half = diffusivity[c] * diffusivity[other] / (diffusivity[c] + diffusivity[other])
            kappa = max(
                penalty * dim * half * (steepness + there[matching[c, f, f]]), upwind_penalty
            )
            for i in range(n):
                for j in range(n):
                    mass = kappa * area * (i != f) * (j != f) * (1 + (i == j)) / (dim * n)
                    flux, twin = half * area / dim, matching[c, f, j]
                    own[c, i, j] += mass - flux * (here[j] * (i != f) + here[i] * (j != f))
                    others[c, f, i, twin] = (
                        flux * (here[i] * (j != f) - there[twin] * (i != f)) - mass
                    )
        own[c] += continuous[c]
    return continuous, own, others


@kernel
def _inverted(blocks: Floats) -> Floats:
    """By Gauss-Jordan elimination, in place. Positive definite blocks need no pivots."""
    n = blocks.shape[1]
    for c in range(len(blocks)):
        for k in range(n):
            pivot, blocks[c, k, k] = 1 / blocks[c, k, k], 1.0
            for j in range(n):
                blocks[c, k, j] *= pivot
            for i in range(n):
                if i != k:
                    factor, blocks[c, i, k] = blocks[c, i, k], 0.0
                    for j in range(n):
                        blocks[c, i, j] -= factor * blocks[c, k, j]
    return blocks


@kernel
def _sum_rows(rows: Floats, targets: Ints, sums: Floats, width: Size) -> None:
    for i in range(len(targets)):
        store(sums, targets[i], load(sums, targets[i], width) + load(rows, i, width))


@kernel
def _smooth(
    field: Floats,
    loads: Floats,
    inverse: Floats,
    others: Floats,
    neighbours: Ints,
    nodes: Size,
    width: Size,
) -> None:
    """Block Gauss-Seidel over the cells, forwards and then backwards."""
    n, count = len(nodes), len(neighbours)
    residual = registers(zero(width))
    for turn in range(2 * count):
        cell = min(turn, 2 * count - 1 - turn)
        c = np.uint64(cell)
        for i in range(n):
            residual[i] = load(loads, cell * n + i, width)
        for f in range(n):
            first = max(neighbours[c, f], 0) * n
            for j in range(n):
                value = load(field, first + j, width)
                for i in range(n):
                    residual[i] -= others[c, f, i, j] * value
        for i in range(n):
            value = zero(width)
            for j in range(n):
                value += inverse[c, i, j] * residual[j]
            store(field, cell * n + i, value)
