"""An approximate inverse of the interior-penalty DG1 form of −∇·D∇φ + σa φ.

    a(φ, w) = ∫ (D ∇φ·∇w + σa φ w) + ∫_boundary α φ w
              + Σ_faces ∫ (κ [φ][w] − {D ∂n φ}[w] − [φ]{D ∂n w}).

The penalty κ is no less than the upwind scheme's own, which keeps the acceleration effective in
thick cells. Averages are harmonic in D, for clear regions beside dense ones. One cycle solves for
the continuous part on the vertices, and smooths the jumps in each thick cell; in thin ones the
sweeps damp them. A factorisation of the whole matrix would cost more than the sweeps that it saves.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.lanes import Size, item, load, registers, sized, store, zero
from qpat_fem.base.parallel import anywhere
from qpat_fem.geometry.domain import Domain
from qpat_fem.transport.dg.cholesky import Cholesky
from qpat_fem.transport.ordinates import ISOTROPIC_FLUX

PREFIX = "diffusion_"

# Vertices up to which the continuous problem is factorised, on every rank; beyond, multigrid.
_FACTORISED = {2: 60_000, 3: 6_000}
# What multigrid leaves of the bright region's error spreads into the dark, and takes the transport
# solve further iterations. Three cycles with Gauss-Seidel leave little, and cost far less than
# a sweep.
_MULTIGRID = {
    "ksp_type": "richardson",
    "ksp_max_it": 3,
    "ksp_richardson_scale": 1.25,  # A cycle's eigenvalues lie between about 0.6 and 1.
    "ksp_norm_type": "none",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "pc_gamg_aggressive_square_graph": False,
    "pc_gamg_esteig_ksp_max_it": 4,
}
# Of the interior penalty, which keeps the form positive definite. It changes no solution.
_PENALTY = 2.0
# A cell is thick if it is more than this many transport mean free paths high. In thinner cells,
# smoothing the jumps saves no iteration. It changes no solution.
_THICK = 2.0


class Vertices:
    """The continuous linear space, and the geometry that every diffusion operator needs."""

    def __init__(self, domain: Domain, options: Mapping[str, Any]) -> None:
        self.cells = cells = domain.cells
        self.options = options
        self.map = domain.mesh.geometry.index_map()
        self.of_dof = np.ascontiguousarray(cells.local_vertices.ravel())
        self._vectors: dict[int, Any] = {}

    def vector(self, sources: int) -> Any:
        """Work space with a row for each vertex, ghosts included."""
        if sources not in self._vectors:
            self._vectors[sources] = dolfinx.la.vector(self.map, sources)
        return self._vectors[sources]

    def matrix(self, element_matrices: Floats) -> PETSc.Mat:
        """The sum of the cells' matrices, which have the shape (cells, nodes, nodes)."""
        cells, size = self.cells, self.map.size_local
        columns = np.repeat(cells.local_vertices, cells.nodes, axis=0).ravel()
        starts = np.arange(0, len(columns) + 1, cells.nodes, dtype=columns.dtype)
        shape = len(self.of_dof), size + self.map.num_ghosts
        rows = sparse.csr_array((element_matrices.ravel(), columns, starts), shape)
        spread = sparse.csr_array((np.ones(shape[0]), self.of_dof, starts // cells.nodes), shape)
        local = (spread.T.tocsr() @ rows).tocoo()
        places = (self.map.local_to_global(x.astype(np.int32)) for x in local.coords)
        pattern = petsc.Pattern(cells.comm, (size, size), *places)
        matrix = pattern.matrix(local.data)
        pattern.destroy()
        return matrix

    def solver(self, element_matrices: Floats) -> Callable[[Floats], None]:
        """A fixed linear approximation of the inverse of the assembled matrix.

        It overwrites a table with a row for each owned vertex. PETSc does the work on large meshes,
        and for a user who has set any of its options.
        """
        comm, matrix = self.cells.comm, self.matrix(element_matrices)
        defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "gamg"}
        small = self.map.size_global <= _FACTORISED[self.cells.dim]
        if not petsc.any_stated(PREFIX, self.options):
            if small:
                cholesky = Cholesky(comm, matrix)
                matrix.destroy()
                return cholesky.solve
            defaults |= _MULTIGRID
        elif small:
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
        elements = _element_matrices(
            cells.gradients, cells.volumes, diffusivity, absorption, leakage, sized(cells.nodes)
        )
        self._solve_continuous = vertices.solver(elements)
        heights = cells.dim * cells.volumes / functools.reduce(np.minimum, cells.areas.T)
        self._thick = thick = np.flatnonzero(heights > _THICK * cells.dim * diffusivity)
        #: For each thick cell, the inverse of its own block, and its coupling to its neighbours.
        self._blocks: tuple[Floats, Floats] | None = None
        if anywhere(cells.comm, len(thick)):
            own = elements[thick]
            others = _add_faces(
                own,
                thick,
                cells.halo.extend(cells.gradients),
                cells.volumes,
                cells.neighbours,
                cells.matching,
                cells.halo.extend(diffusivity),
                ISOTROPIC_FLUX[cells.dim],
                _PENALTY,
            )
            self._blocks = _inverted(own), others

    def solve(self, loads: Floats) -> Floats:
        """The field for loads of shape (cells, nodes, sources)."""
        vertices, cells = self._vertices, self._vertices.cells
        sources = loads.shape[2]
        vector = vertices.vector(sources)
        table = vector.array.reshape(-1, sources)
        table[:] = 0
        _sum_rows(loads, vertices.of_dof, table, sized(sources))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        self._solve_continuous(table[: vertices.map.size_local])
        vector.scatter_forward()
        field = table.take(vertices.of_dof, axis=0).reshape(loads.shape)
        if self._blocks is None:
            return field
        field, sizes = cells.halo.extend(field), (sized(cells.nodes), sized(sources))
        _smooth(field, loads, self._thick, *self._blocks, cells.neighbours, *sizes)
        return field[: len(cells)]


@kernel
def _element_matrices(
    gradients: Floats,
    volumes: Floats,
    diffusivity: Floats,
    absorption: Floats,
    leakage: Floats,
    nodes: Size,
) -> Floats:
    """Each cell's matrix without the terms of its inner faces."""
    n = len(nodes)
    matrices = np.empty((len(volumes), n, n))
    for c in range(len(volumes)):
        for i in range(n):
            for j in range(n):
                value = absorption[c] * (1 + (i == j)) / (n * (n + 1))
                for x in range(n - 1):
                    value += diffusivity[c] * gradients[c, i, x] * gradients[c, j, x]
                matrices[c, i, j] = volumes[c] * value
        for f in range(n):
            if leakage[c, f] != 0:
                squares = 0.0
                for x in range(n - 1):
                    squares += gradients[c, f, x] ** 2
                mass = leakage[c, f] * volumes[c] * np.sqrt(squares) / n
                for i in range(n):
                    for j in range(n):
                        matrices[c, i, j] += mass * (i != f) * (j != f) * (1 + (i == j))
    return matrices


@kernel
def _add_faces(
    own: Floats,
    thick: Ints,
    gradients: Floats,
    volumes: Floats,
    neighbours: Ints,
    matching: Ints,
    diffusivity: Floats,
    upwind_penalty: float,
    penalty: float,
) -> Floats:
    """Add the inner faces' terms to the ``thick`` cells' matrices, and return their couplings."""
    n = neighbours.shape[1]
    dim = n - 1
    others = np.zeros((len(thick), n, n, n), np.float32)  # A preconditioner needs no more digits.
    here, there = np.empty(n), np.empty(n)
    for row in range(len(thick)):
        c = thick[row]
        for f in range(n):
            other, steepness = neighbours[c, f], 0.0
            if other < 0:
                continue
            for x in range(dim):
                steepness += gradients[c, f, x] ** 2
            steepness = np.sqrt(steepness)
            area = dim * volumes[c] * steepness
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
                    own[row, i, j] += mass - flux * (here[j] * (i != f) + here[i] * (j != f))
                    others[row, f, i, twin] = (
                        flux * (here[i] * (j != f) - there[twin] * (i != f)) - mass
                    )
    return others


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
    thick: Ints,
    inverse: Floats,
    others: Floats,
    neighbours: Ints,
    nodes: Size,
    width: Size,
) -> None:
    """Block Gauss-Seidel over the ``thick`` cells, forwards and then backwards."""
    n, count = len(nodes), len(thick)
    residual = registers(zero(width))
    for turn in range(2 * count):
        c = np.uint64(min(turn, 2 * count - 1 - turn))
        cell = thick[c]
        for i in range(n):
            residual[i] = load(loads, cell * n + i, width)
        for f in range(n):
            first = max(item(neighbours, cell * n + f), 0) * n
            for j in range(n):
                value = load(field, first + j, width)
                for i in range(n):
                    residual[i] -= others[c, f, i, j] * value
        for i in range(n):
            value = zero(width)
            for j in range(n):
                value += inverse[c, i, j] * residual[j]
            store(field, cell * n + i, value)
