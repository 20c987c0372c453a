"""The diffusion equation of each wavenumber, with continuous linear elements:

    −∇·D∇φ + (σa + D k²) φ = q,     D = 1 / (3 σtr),     D ∂φ/∂n + α φ = 0 on the outline.

It takes the smooth part out of a transport solve's error, and gives a rough derivative of the light
at a hundredth of the exact one's cost.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.transport.slices.triangles import Triangles
from qpat_fem.transport.slices.wavenumbers import COUNT


class Elements:
    """What all diffusion operators on a mesh share. ``leakage`` is α on each outer edge."""

    def __init__(self, mesh: Triangles, numbers: Floats, leakage: Floats) -> None:
        self.mesh, self.numbers, self.leakage = mesh, numbers, leakage
        self.vertices = vertices = _by_minimum_degree(mesh.vertices)
        count = int(vertices.max()) + 1
        codes = vertices[:, :, None] * count + vertices[:, None]
        entries, places = np.unique(codes, return_inverse=True)
        cells = np.arange(len(mesh)).repeat(9)

        def assembly(blocks: Floats) -> sparse.csr_array:
            """From a factor on each cell's block to the entries of the matrix."""
            return sparse.csr_array((blocks.ravel(), (places.ravel(), cells)))

        areas = mesh.areas[:, None, None]
        self._stiffness = assembly(areas * mesh.gradients @ mesh.gradients.transpose(0, 2, 1))
        self._mass = assembly(areas * (1 + np.eye(3)) / 12)
        ends = vertices.ravel()[mesh.outer_dofs]
        on_edges = np.searchsorted(entries, ends[:, :, None] * count + ends[:, None])
        blocks = (leakage * mesh.lengths)[:, None, None] * (1 + np.eye(2)) / 6
        self._outline = np.bincount(on_edges.ravel(), blocks.ravel(), len(entries))
        # The wavenumbers follow each other down the diagonal of one matrix.
        rows, columns = (
            (x + count * np.arange(COUNT)[:, None]).ravel() for x in np.divmod(entries, count)
        )
        starts = np.searchsorted(rows, np.arange(COUNT * count + 1))
        self._pattern = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType)
        #: From the dofs of the triangles to the vertices.
        self.summation = sparse.csr_array(
            (np.ones(vertices.size), (vertices.ravel(), np.arange(vertices.size)))
        )

    def matrix(self, diffusivity: Floats, absorption: Floats, into: PETSc.Mat | None) -> PETSc.Mat:
        """For D and σa in each cell: a new matrix, or one from before to write ``into``."""
        shared = self._stiffness @ diffusivity + self._mass @ absorption + self._outline
        values = (shared + np.outer(self.numbers**2, self._mass @ diffusivity)).ravel()
        if into is None:
            size = len(self._pattern[0]) - 1
            return PETSc.Mat().createAIJ(size, csr=(*self._pattern, values), comm=MPI.COMM_SELF)
        into.setValuesCSR(*self._pattern, values)
        into.assemble()
        return into


def _by_minimum_degree(vertices: Ints) -> Ints:
    """The triangles' vertices in SuperLU's order, which keeps the factors sparse."""
    places = vertices.repeat(3, axis=1).ravel(), np.tile(vertices, 3).ravel()
    masses = sparse.csc_array((np.tile((1 + np.eye(3)).ravel(), len(vertices)), places))
    return (
        splu(masses, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c[vertices].astype(int)
    )


class Diffusion:
    """The factorised operator. A ``spent`` one hands over its ordering and its memory."""

    def __init__(
        self, elements: Elements, diffusivity: Floats, absorption: Floats, spent: "Diffusion | None"
    ) -> None:
        self._elements, self.diffusivity = elements, diffusivity
        self._matrix: PETSc.Mat = elements.matrix(diffusivity, absorption, spent and spent._matrix)
        self._factors: PETSc.PC = spent._factors if spent else PETSc.PC().create(MPI.COMM_SELF)
        if spent is None:
            self._factors.setType("cholesky")
            self._factors.setFactorOrdering("natural")
            self._factors.setOperators(self._matrix)
        self._factors.setUp()
        self._tables = np.empty((2, COUNT, elements.summation.shape[0]))
        self._vectors = [petsc.wrap(MPI.COMM_SELF, x) for x in self._tables]

    def solve(self, loads: Floats) -> Floats:
        """The field for the loads ∫ q λ_i, both of the shape (cells, 3, wavenumbers)."""
        elements = self._elements
        self._tables[0] = (elements.summation @ loads.reshape(-1, COUNT)).T
        self._factors.apply(*self._vectors)
        return np.ascontiguousarray(self._tables[1].T).take(elements.vertices, axis=0)
