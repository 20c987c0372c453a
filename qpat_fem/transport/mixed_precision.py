"""Restarted GMRES in single precision, whose restarts take the residual in double.

The solution has the full precision, while nearly all sweeps and the whole basis move half the
bytes. PETSc's build has one precision, and so cannot do this.
"""

import numpy as np
from scipy.linalg import blas

from qpat_fem.base.arrays import Floats
from qpat_fem.base.gathers import without_subnormals
from qpat_fem.base.parallel import Comm, total
from qpat_fem.base.petsc import Action

#: Vectors in the basis. A well-preconditioned solve takes no more iterations with so few, and saves
#: most of their memory and orthogonalisation.
BASIS = 10
# The share to which one cycle can lower the residual. Rounding would show not far below it.
_REACH = 2e-5
# The rounding of a sweep in single precision. The preconditioner amplifies it like any residual.
_ROUNDING = 1e-6
# A cycle that leaves more of the residual than this is a job for a longer basis.
_SLOW = 0.2


class MixedPrecision:
    """For vectors of one size. The actions must work in the precision of what they are given."""

    def __init__(self, comm: Comm, size: int) -> None:
        self._comm = comm
        self._basis = np.empty((BASIS + 1, size), np.float32)

    def solve(
        self,
        operator: Action,
        precondition: Action,
        rhs: Floats,
        solution: Floats,
        tolerance: float,
        *,
        warm: bool,
    ) -> tuple[int, bool]:
        """Improve ``solution``, which is zero unless ``warm``.

        ``precondition`` may be given the same array twice. Returns the number of iterations, and
        whether the preconditioned residual has fallen by the tolerance.
        """
        basis, iterations, before = self._basis, 0, np.inf
        # The basis is idle at a restart, and lends two vectors' room to the exact residual.
        residual = basis[2:4].reshape(-1).view(float)
        with without_subnormals():
            basis[0] = rhs
            plain = self._norm(basis[0])
            precondition(basis[0], basis[0])
            size = self._norm(basis[0])
            goal, reach = tolerance * size, max(_REACH, _ROUNDING * size / (plain + 1e-300))
            while True:
                if warm or iterations:
                    operator(solution, residual)
                    np.subtract(rhs, residual, out=residual)
                    precondition(residual, residual)
                    size = self._norm(residual)
                    np.multiply(residual, 1 / (size + 1e-300), out=basis[0], casting="same_kind")
                elif size > 0:
                    basis[0] /= size
                if size <= goal or not size < _SLOW * before:
                    return iterations, bool(size <= goal)
                steps, left = self._cycle(
                    operator, precondition, max(goal / size, min(reach, 0.01))
                )
                for first in range(0, len(solution), 1 << 16):  # Without a whole copy in double.
                    part = slice(first, first + (1 << 16))
                    solution[part] += np.float64(size) * (steps @ basis[: len(steps), part])
                iterations, before = iterations + len(steps), size
                if left * size <= goal and goal / size >= reach:
                    return iterations, True

    def _cycle(self, operator: Action, precondition: Action, goal: float) -> tuple[Floats, float]:
        """The correction's coefficients for the unit residual in the basis, and what it leaves."""
        basis, hessenberg = self._basis, np.zeros((BASIS + 1, BASIS))
        unit = np.eye(BASIS + 1)[0]
        for j in range(BASIS):
            vector, known = basis[j + 1], basis[: j + 1]
            operator(basis[j], vector)
            precondition(vector, vector)
            overlaps = total(self._comm, blas.sgemv(1.0, known.T, vector, trans=1))
            blas.sgemv(-1.0, known.T, overlaps, 1.0, vector, overwrite_y=True)
            hessenberg[: j + 1, j], hessenberg[j + 1, j] = overlaps, self._norm(vector)
            if not np.isfinite(hessenberg).all():
                return np.zeros(1, np.float32), 1.0
            steps = np.linalg.lstsq(hessenberg[:, : j + 1], unit)[0]
            if (left := float(np.linalg.norm(hessenberg[:, : j + 1] @ steps - unit))) <= goal:
                break
            vector *= np.float32(1 / max(hessenberg[j + 1, j], 1e-30))
        return steps.astype(np.float32), left

    def _norm(self, vector: Floats) -> float:
        return float(total(self._comm, float(vector @ vector))) ** 0.5
