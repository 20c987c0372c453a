"""Restarted GMRES in single precision, which takes the residual in double before rounding shows.

The solution has the full precision, while nearly all sweeps and the whole basis move half the
bytes. PETSc's build has one precision, and so cannot do this.
"""

import numpy as np
from scipy.linalg import blas

from qpat_fem.base.arrays import Floats
from qpat_fem.base.gathers import without_subnormals
from qpat_fem.base.parallel import Comm, largest, total
from qpat_fem.base.petsc import Action
from qpat_fem.base.workspace import Workspace

#: Vectors in the basis. A well-preconditioned solve takes no more iterations with so few, and saves
#: most of their memory and orthogonalisation.
BASIS = 10
# Long vectors get fewer still, down to this many, to keep within some bytes on each rank.
_LEAST, _BYTES = 4, 1e8
# The share to which single precision can lower a residual. Rounding would show not far below it.
_REACH = 2e-5
# The rounding of a sweep in single precision. The preconditioner amplifies it like any residual.
_ROUNDING = 1e-6
# If BASIS iterations leave more of the residual than this, the job needs a longer basis.
_SLOW = 0.2
# Entries that are updated at a time, so that no whole copy is made in double.
_PIECE = 1 << 14


def basis_length(size: float) -> int:
    """The iterations between restarts, for vectors with so many entries on a rank."""
    return int(np.clip(_BYTES / (4 * size), _LEAST, BASIS))


class MixedPrecision:
    """For vectors of one size. The actions must work in the precision of what they are given."""

    def __init__(self, comm: Comm, size: int, space: Workspace) -> None:
        self._comm, self._space = comm, space
        self._shape = basis_length(largest(comm, size)) + 1, size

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
        basis, iterations, expected = self._space("basis", self._shape, np.float32), 0, np.inf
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
                if size <= goal or not size < expected:
                    return iterations, bool(size <= goal)
                share = max(goal / size, min(reach, 0.01))
                steps, left = self._lower(operator, precondition, basis, solution, size, share)
                iterations, expected = iterations + steps, _SLOW * size
                if left > share or (left * size <= goal and goal / size >= reach):
                    return iterations, left <= share

    def _lower(
        self,
        operator: Action,
        precondition: Action,
        basis: Floats,
        solution: Floats,
        size: float,
        share: float,
    ) -> tuple[int, float]:
        """Bring the residual ``size * basis[0]`` down to a share, unless that is slow.

        Returns the iterations and the share that is left. Each restart takes the residual from the
        basis, which costs no sweep.
        """
        iterations, left, checked = 0, 1.0, (0, 1.0)
        while True:
            steps, rest = self._cycle(operator, precondition, basis, share / left)
            if not np.isfinite(remaining := float(np.linalg.norm(rest))):
                return iterations, np.inf
            both = np.array([np.append(steps, 0), rest / (remaining + 1e-300)], np.float32)
            for first in range(0, len(solution), _PIECE):
                part = slice(first, first + _PIECE)
                correction, basis[0, part] = both @ basis[: len(rest), part]
                solution[part] += np.float64(size * left) * correction
            iterations, left = iterations + len(steps), left * remaining
            if left <= share:
                return iterations, left
            length = self._norm(basis[0])  # Rounding has left the basis not quite orthogonal.
            basis[0] /= length
            left *= length
            if iterations >= checked[0] + BASIS:
                if not left < _SLOW * checked[1]:
                    return iterations, left
                checked = iterations, left

    def _cycle(
        self, operator: Action, precondition: Action, basis: Floats, goal: float
    ) -> tuple[Floats, Floats]:
        """In the basis, the correction for the unit residual ``basis[0]``, and what it leaves."""
        hessenberg, unit = np.zeros((len(basis), len(basis) - 1)), np.eye(len(basis))[0]
        normal = unit.copy()  # Orthogonal to the columns so far, as the least residual is.
        for j in range(len(basis) - 1):
            vector, known = basis[j + 1], basis[: j + 1]
            operator(basis[j], vector)
            precondition(vector, vector)
            overlaps = total(self._comm, blas.sgemv(1.0, known.T, vector, trans=1))
            blas.sgemv(-1.0, known.T, overlaps, 1.0, vector, overwrite_y=True)
            hessenberg[: j + 1, j], hessenberg[j + 1, j] = overlaps, self._norm(vector)
            if not np.isfinite(hessenberg).all():
                return np.zeros(0), np.full(1, np.inf)
            length = max(hessenberg[j + 1, j], 1e-30)
            vector *= np.float32(1 / length)
            normal[j + 1] = -(normal @ hessenberg[:, j]) / length
            if np.linalg.norm(normal) * goal >= 1:
                break
        columns, unit = hessenberg[: j + 2, : j + 1], unit[: j + 2]
        steps = np.linalg.lstsq(columns, unit)[0]
        return steps, unit - columns @ steps

    def _norm(self, vector: Floats) -> float:
        return float(total(self._comm, float(vector @ vector))) ** 0.5
