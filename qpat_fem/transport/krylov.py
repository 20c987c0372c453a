"""GMRES around a matrix-free operator and its preconditioner."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import ConvergenceError
from qpat_fem.base.parallel import Comm, largest
from qpat_fem.base.workspace import Workspace
from qpat_fem.transport.mixed_precision import BASIS, MixedPrecision, Watch

PREFIX = "transport_"

# A solve that needs more iterations than this gets a long basis, within some bytes on each rank.
_PATIENCE, _LONG_BASIS, _BASIS_BYTES = 40, 100, 1.5e9


class Ample(float):
    """A tolerance that is usually stricter than need be, and stands where the user states none.

    A scheme may use it like any other. Or it may stop as soon as the estimated error of the fluence
    is below the share `in_each_cell` of that cell's own fluence, however dark the cell is.
    """

    #: A fiftieth of the error that the default ordinates leave, and far below any image's noise.
    in_each_cell = 2e-4


#: Its value ends a solve in which some cell is too dark to settle.
AMPLE = Ample(1e-8)


class Krylov:
    """A solver for vectors of one size, which keeps its work space from solve to solve.

    It preconditions from the left: the diffusion correction turns the residual into an estimate of
    the error, which in thick tissue is thousands of times larger.

    If the actions take either precision, mixed precision goes first, in the work space ``mixed``.
    PETSc's KSP takes over where that is slow, and does all the work for a user who has set any of
    its options.
    """

    def __init__(
        self, comm: Comm, size: int, options: Mapping[str, Any], *, mixed: Workspace | None = None
    ) -> None:
        self._comm, self._tolerance = comm, petsc.stated(PREFIX + "ksp_rtol", options)
        chosen = petsc.any_stated(PREFIX, options)
        self._mixed = MixedPrecision(comm, size, mixed) if mixed and not chosen else None
        self._operator, self._preconditioner = petsc.Shell(), petsc.Shell()
        self._size, self._options = size, options
        affordable = int(_BASIS_BYTES / (8 * largest(comm, size)))
        self._longer = min(affordable, _LONG_BASIS)
        if affordable <= BASIS or petsc.stated(PREFIX + "ksp_gmres_restart", options):
            self._longer = 0
        if chosen and self._ksp.type not in ("gmres", "fgmres", "lgmres"):
            self._longer = 0

    @cached_property
    def _ksp(self) -> PETSc.KSP:
        """Most solves never need it."""
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(petsc.shell_matrix(self._comm, self._size, self._operator))
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self._preconditioner)
        ksp.setOptionsPrefix(PREFIX)
        defaults = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": BASIS,
            "ksp_max_it": 2000,
            "ksp_divtol": 1e30,  # A warm start may be far off.
        }
        with petsc.options(PREFIX, defaults, self._options):
            ksp.setFromOptions()
        return ksp

    def solve(
        self,
        operator: petsc.Action,
        preconditioner: petsc.Action,
        rhs: Floats,
        solution: Floats,
        tolerance: float,
        *,
        warm: bool,
        watch: Watch | None = None,
    ) -> int:
        """Overwrite ``solution``, which is the start if ``warm``, and count the iterations.

        A ``watch`` may end the iterations in mixed precision before the tolerance is reached.
        """
        done = 0
        if self._mixed is not None:
            done, converged = self._mixed.solve(
                operator,
                preconditioner,
                rhs.ravel(),
                solution.ravel(),
                tolerance,
                warm=warm,
                watch=watch,
            )
            if converged:
                return done
            self._mixed, warm = None, True
        ksp = self._ksp
        ksp.setTolerances(rtol=tolerance if self._tolerance is None else self._tolerance)
        ksp.setInitialGuessNonzero(warm)
        self._operator.action, self._preconditioner.action = operator, preconditioner
        vectors = petsc.wrap(self._comm, np.asarray(rhs, float)), petsc.wrap(self._comm, solution)
        try:
            with petsc.own_errors():
                iterations = done + self._iterate(*vectors)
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
