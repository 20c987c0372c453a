"""A small positive definite matrix, factorised on every rank and solved for a batch at once.

The substitutions are bound by reading the factor. PETSc and SuperLU read it anew for each source.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.lanes import Size, item, load, sized, store
from qpat_fem.base.parallel import Comm, total


class Cholesky:
    """L D Lᵀ of a matrix whose rows are shared among the ranks."""

    def __init__(self, comm: Comm, matrix: PETSc.Mat) -> None:
        starts, columns, values = matrix.getValuesCSR()
        rows = sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))
        whole = sparse.vstack(comm.allgather(rows), "csr") if comm.size > 1 else rows
        # The matrix is symmetric, so its transpose is its form by columns. Short panels suit the
        # small supernodes of these factors.
        options = {"SymmetricMode": True, "Equil": False}
        both = splu(whole.T, "MMD_AT_PLUS_A", 0, relax=4, panel_size=4, options=options)
        lower = both.L
        columns = np.repeat(np.arange(len(both.perm_c)), np.diff(lower.indptr))
        below = lower.data * (lower.indices != columns)
        self._factor = lower.indptr, lower.indices, below, 1 / both.U.diagonal()
        self._comm, self._places = comm, both.perm_c[slice(*matrix.getOwnershipRange())].copy()

    def solve(self, table: Floats) -> None:
        """Overwrite this rank's rows of the right-hand sides, shape (rows, sources)."""
        whole = np.zeros((len(self._factor[3]), table.shape[1]))
        whole[self._places] = table
        whole = total(self._comm, whole)
        _substitute(*self._factor, whole, sized(table.shape[1]))
        whole.take(self._places, axis=0, out=table, mode="clip")


@kernel
def _substitute(
    starts: Ints, rows: Ints, values: Floats, inverse: Floats, table: Floats, width: Size
) -> None:
    """With the columns of L, whose diagonal is stored as zero, and the ``inverse`` of D."""
    for column in range(len(inverse)):
        known = load(table, column, width)
        for entry in range(starts[column], starts[column + 1]):
            row = item(rows, entry)
            store(table, row, load(table, row, width) - item(values, entry) * known)
    for column in range(len(inverse) - 1, -1, -1):
        unknown = inverse[column] * load(table, column, width)
        for entry in range(starts[column], starts[column + 1]):
            unknown -= item(values, entry) * load(table, item(rows, entry), width)
        store(table, column, unknown)
