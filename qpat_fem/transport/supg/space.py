"""The continuous space: its cell matrices, and sums of them over the mesh.

Arrays have a row for each *owned* node, or for each *local* one: the owned, then the ghosts. A
rank's matrices sum over its own cells only, so they act between `spread` and `collect`.
"""

import math
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import dolfinx
import numpy as np
from scipy import sparse

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.geometry.cells import face_nodes
from qpat_fem.geometry.domain import Domain
from qpat_fem.transport.supg.form import CellMatrices


class ElementSpace:
    """Lagrange elements of degree 1 or 2, with basis functions φ_i.

    Attributes:
        dofs: (cells, n), each cell's local nodes.
        mass: (cells, n, n), ∫ φ_i φ_j.
        flow: (dim, cells, n, n), ∫ φ_i ∂_a φ_j.
        streamline: (pairs, cells, n, n), the factor of v_a v_b in ∫ v·∇φ_i v·∇φ_j for each of
            ``pairs``.
        lengths: (cells,), τ in a void.
        embedding: (n, dim + 1), from a linear field to its values at the nodes.
        projection: (dim + 1, n), from those values to the nearest linear field.
        rows, columns: the entries that a sum of cell matrices has.
    """

    def __init__(self, domain: Domain, degree: int) -> None:
        self.cells = cells = domain.cells
        self.comm, dim = domain.comm, domain.dim
        self.functions = dolfinx.fem.functionspace(domain.mesh, ("P", degree))
        self.element = self.functions.element.basix_element
        self.dofs: Ints = self.functions.dofmap.list[: len(cells)]
        self.map = self.functions.dofmap.index_map
        self.owned: int = self.map.size_local
        self.size: int = self.owned + self.map.num_ghosts
        self.numbers: Ints = self.map.local_to_global(np.arange(self.size, dtype=np.int32))
        self.lengths = cells.widths / (4 * degree)

        matrices, unit = CellMatrices(domain.mesh, degree), np.eye(dim + 1)
        self.pairs = np.triu_indices(dim)
        self.mass = matrices(unit[0], unit[0])
        self.flow = np.array([matrices(axis, unit[0]) for axis in unit[1:]])
        self.streamline = np.array([matrices(unit[a], unit[b]) for a, b in np.add(self.pairs, 1).T])
        mixed = np.not_equal(*self.pairs)
        self.streamline[mixed] += self.streamline[mixed].swapaxes(2, 3)

        points = self.element.points
        self.embedding = np.column_stack([1 - points.sum(axis=1), points])
        tested = self.embedding.T @ self.mass[0]
        self.projection = np.linalg.solve(tested @ self.embedding, tested)

        codes = self.dofs[:, :, None].astype(np.int64) * self.size + self.dofs[:, None, :]
        entries, self._places = np.unique(codes.ravel(), return_inverse=True)
        self.rows, self.columns = (x.astype(np.int32) for x in np.divmod(entries, self.size))
        self._starts = np.searchsorted(self.rows, np.arange(self.size + 1)).astype(np.int32)
        slots = np.arange(self.dofs.size)
        self._sum = sparse.csr_array(
            (np.ones(len(slots)), (self.dofs.ravel(), slots)), shape=(self.size, len(slots))
        )
        self._vectors: dict[int, Any] = {}

    def entries(self, matrices: Floats, factors: Floats) -> Floats:
        """The entries of the sum of cell matrices, each times its cell's factor."""
        return np.bincount(self._places, (matrices * factors[:, None, None]).ravel())

    def place(self, rows: Ints, columns: Ints) -> Ints:
        """Which entry each of these is."""
        codes = self.rows.astype(np.int64) * self.size + self.columns
        return np.searchsorted(codes, rows.astype(np.int64) * self.size + columns)

    def matrix(self, entries: Floats) -> sparse.csr_array:
        """The local matrix with these entries."""
        return sparse.csr_array((entries, self.columns, self._starts), shape=(self.size,) * 2)

    def load(self, per_cell: Floats) -> Floats:
        """Sum an array of shape (cells, n, columns) over the cells at each local node."""
        return self._sum @ per_cell.reshape(self.dofs.size, -1)

    def spread(self, owned: Floats) -> Floats:
        """Append the ghosts' rows."""
        if self.comm.size == 1:
            return owned
        vector, rows = self._work(owned.shape[1])
        rows[: self.owned] = owned
        vector.scatter_forward()
        return rows.copy()

    def collect(self, local: Floats) -> Floats:
        """The transpose of `spread`: add the ghosts' rows to their owners'."""
        if self.comm.size == 1:
            return local
        vector, rows = self._work(local.shape[1])
        rows[:] = local
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return rows[: self.owned].copy()

    def faces(self) -> tuple[Ints, Floats, Floats]:
        """The boundary faces' nodes, (faces, m); the mass matrix of a face of area 1, (m, m); and
        the embedding of a field that is linear on a face, (m, dim)."""
        cells, dim = self.cells, self.cells.dim
        corners = face_nodes(dim)
        # Sorted by their coordinates on the face, the nodes of all faces correspond.
        own = np.empty((dim + 1, math.comb(self.element.degree + dim - 1, dim - 1)), int)
        for face in range(dim + 1):
            nodes = np.flatnonzero(np.abs(self.embedding[:, face]) < 1e-9)
            own[face] = nodes[np.lexsort(self.embedding[nodes][:, corners[face]].round(9).T)]
        shape = basix.CellType.interval if dim == 2 else basix.CellType.triangle
        points, weights = basix.make_quadrature(shape, 2 * self.element.degree)
        on_last = np.column_stack([points, np.zeros(len(points))])
        values = self.element.tabulate(0, on_last)[0, :, :, 0][:, own[dim]]
        mass = values.T @ (weights[:, None] * values) / weights.sum()
        dofs = self.dofs[cells.surface.cells[:, None], own[cells.surface.faces]]
        return dofs, mass, self.embedding[own[dim], :dim]

    def _work(self, columns: int) -> tuple[Any, Floats]:
        if columns not in self._vectors:
            self._vectors[columns] = dolfinx.la.vector(self.map, columns)
        return self._vectors[columns], self._vectors[columns].array.reshape(self.size, columns)
