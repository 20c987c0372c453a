"""GMRES around a matrix-free operator and its preconditioner."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import ConvergenceError
from qpat_fem.base.parallel import Comm, largest

PREFIX = "transport_"

#: Vectors in the basis. A well-preconditioned solve takes no more iterations with so few, and saves
#: most of their memory and orthogonalisation.
SHORT_BASIS = 10
# A solve that needs more iterations than this gets a long basis, within some bytes on each rank.
_PATIENCE, _LONG_BASIS, _BASIS_BYTES = 40, 100, 1.5e9


class Krylov:
    """A solver for vectors of one size, which keeps its work space from solve to solve.

    It preconditions from the left: the diffusion correction turns the residual into an estimate of
    the error, which in thick tissue is thousands of times larger.
    """

    def __init__(self, comm: Comm, size: int, options: Mapping[str, Any]) -> None:
        self._comm, self._tolerance = comm, petsc.stated(PREFIX + "ksp_rtol", options)
        self._operator, self._preconditioner = petsc.Shell(), petsc.Shell()
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(petsc.shell_matrix(comm, size, self._operator))
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self._preconditioner)
        ksp.setOptionsPrefix(PREFIX)
        affordable = int(_BASIS_BYTES / (8 * largest(comm, size)))
        self._longer = min(affordable, _LONG_BASIS)
        if affordable <= SHORT_BASIS or petsc.stated(PREFIX + "ksp_gmres_restart", options):
            self._longer = 0
        defaults = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": SHORT_BASIS,
            "ksp_max_it": 2000,
            "ksp_divtol": 1e30,  # A warm start may be far off.
        }
        with petsc.options(PREFIX, defaults, options):
            ksp.setFromOptions()
        if ksp.type not in ("gmres", "fgmres", "lgmres"):
            self._longer = 0

    def solve(
        self,
        operator: petsc.Action,
        preconditioner: petsc.Action,
        rhs: Floats,
        solution: Floats,
        tolerance: float,
        *,
        warm: bool,
    ) -> int:
        """Overwrite ``solution``, which is the start if ``warm``, and count the iterations."""
        ksp = self._ksp
        ksp.setTolerances(rtol=tolerance if self._tolerance is None else self._tolerance)
        ksp.setInitialGuessNonzero(warm)
        self._operator.action, self._preconditioner.action = operator, preconditioner
        vectors = petsc.wrap(self._comm, rhs), petsc.wrap(self._comm, solution)
        try:
            with petsc.own_errors():
                iterations = self._iterate(*vectors)
        finally:
            self._operator.action = self._preconditioner.action = None
        for vector in vectors:
            vector.destroy()
        if ksp.reason < 0:
            reason = petsc.reason_name(PETSc.KSP.ConvergedReason, ksp.reason)
            raise ConvergenceError(
                f"the transport solve stopped after {iterations} iterations ({reason}). Check that "
                "light can leave or be absorbed, and that the coefficients are per the right unit."
            )
        return iterations

    def _iterate(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> int:
        ksp, most, done = self._ksp, self._ksp.max_it, 0
        if self._longer and most > _PATIENCE:
            ksp.max_it = _PATIENCE
            ksp.solve(rhs, solution)
            ksp.max_it, done = most, ksp.its
            if ksp.reason > 0:
                return done
            ksp.setGMRESRestart(self._longer)
            ksp.setInitialGuessNonzero(True)
            self._longer = 0
        ksp.max_it = most - done
        ksp.solve(rhs, solution)
        ksp.max_it = most
        return done + ksp.its
