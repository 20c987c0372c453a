"""The Hessian H as its sparse part S, corrected on a small subspace.

The band Lanczos method builds vectors Q with Qᵀ S Q = I from some right-hand sides. On their span
H is known, and elsewhere S stands for it: H⁻¹ ≈ S⁻¹ + Q ((Qᵀ H Q)⁻¹ − I) Qᵀ.
"""

from collections import deque
from collections.abc import Callable, Iterable

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import Comm, total

# A vector of which less than this share is new adds nothing but the error of the solves.
_NEW = 1e-4


class LowRank:
    """``parts`` multiplies by the data's and the prior's part of H, and ``solver`` inverts S.

    Vectors are this rank's parts of z, as rows.
    """

    def __init__(
        self, comm: Comm, parts: Callable[[Floats], tuple[Floats, Floats]], solver: PETSc.KSP
    ) -> None:
        self._comm = comm
        self._parts = parts
        self._solver = solver
        self._sparse = solver.getOperators()[0]
        size = self._sparse.local_size[0]
        self._in, self._out = self._sparse.createVecs()
        self._basis, self._loads = np.zeros((0, size)), np.zeros((0, size))
        #: Qᵀ H Q, as the parts of the data and of the prior.
        self._projected, self._queue = np.zeros((2, 0, 0)), deque[Floats]()

    def __len__(self) -> int:
        return self._projected.shape[1]

    def grow(self, targets: Floats, tolerance: float, least: int, most: int) -> None:
        """Add vectors until gᵀ H⁻¹ g changes by less than ``tolerance`` for each target g."""
        self._basis, self._loads = np.zeros((2, most, targets.shape[1]))
        self._queue.extend(targets)
        before = np.zeros(len(targets))
        while self._queue and len(self) < most:
            for _ in range(len(self._queue)):
                if len(self) < most:
                    self._add(self._queue.popleft())
            now = np.sum(total(self._comm, targets @ self.roots().T) ** 2, axis=1)
            if len(self) >= least and (now - before <= tolerance * now).all():
                break
            before = now
        self._basis, self._loads = self._basis[: len(self)], self._loads[: len(self)]

    def roots(self) -> Floats:
        """Vectors whose outer products sum to H⁻¹ on the subspace."""
        values, modes = self._modes()
        return modes / np.sqrt(values)[:, None]

    def outside(self, loads: Floats) -> Floats:
        """The part of S⁻¹ ``loads`` that is S-orthogonal to the subspace."""
        return self._sparse_solve(loads) - total(self._comm, loads @ self._basis.T) @ self._basis

    def solve(self, loads: Floats) -> Floats:
        """H⁻¹ ``loads``."""
        roots = self.roots()
        return self.outside(loads) + total(self._comm, loads @ roots.T) @ roots

    def reshaped(self, sample: Floats, steps: int) -> Floats:
        """A sample of N(0, S⁻¹) from `outside` as one of N(0, H⁻¹): (S⁻¹ H)^(−1/2) times it."""
        load, own = self._times_sparse(sample), LowRank(self._comm, self._parts, self._solver)
        own._basis, own._loads = np.zeros((2, steps, len(sample)))
        own._queue.append(load)
        while own._queue and len(own) < steps:
            queued = own._queue.popleft()
            own._add(queued - total(self._comm, self._basis @ queued) @ self._loads)
        values, modes = own._modes()
        return total(self._comm, modes @ load) / np.sqrt(values) @ modes

    def _modes(self) -> tuple[Floats, Floats]:
        """Eigenvalues and vectors of S⁻¹ H on the subspace.

        The errors of the solves must not make the data's part negative, and undo the prior.
        """
        values, vectors = np.linalg.eigh(self._projected[0])
        whole = (vectors * values.clip(min=0)) @ vectors.T + self._projected[1]
        values, vectors = np.linalg.eigh(whole)
        return values.clip(min=1e-14), vectors.T @ self._basis[: len(self)]

    def _add(self, load: Floats) -> None:
        count, vector = len(self), self._sparse_solve(load[None])[0]
        basis, loads, whole = self._basis[:count], self._loads[:count], self._dot(load, vector)
        for _ in range(2):
            vector -= total(self._comm, loads @ vector) @ basis
        load = self._times_sparse(vector)
        if not (new := self._dot(load, vector)) > _NEW**2 * whole:
            return
        self._basis[count], self._loads[count] = vector / np.sqrt(new), load / np.sqrt(new)
        images = np.array(self._parts(self._basis[count]))
        self._projected = np.pad(self._projected, [(0, 0), (0, 1), (0, 1)])
        columns = total(self._comm, images @ self._basis[: count + 1].T)
        self._projected[:, count] = self._projected[:, :, count] = columns
        self._queue.append(images.sum(axis=0))

    def _dot(self, first: Floats, second: Floats) -> float:
        return float(total(self._comm, first @ second))

    def _times_sparse(self, vector: Floats) -> Floats:
        self._in.array_w[:] = vector
        self._sparse.mult(self._in, self._out)
        return self._out.array_r.copy()

    def _sparse_solve(self, loads: Iterable[Floats]) -> Floats:
        """All of them in one call, which a factorisation serves much faster."""
        columns = np.array(loads)
        sizes = self._in.getSizes(), (None, len(columns))
        given = PETSc.Mat().createDense(sizes, comm=self._comm)
        given.getDenseArray()[:] = columns.T
        given.assemble()
        found = given.duplicate()
        self._solver.matSolve(given, found)
        solutions = np.array(found.getDenseArray().T)
        given.destroy()
        found.destroy()
        return solutions
