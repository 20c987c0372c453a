"""The minimiser of an objective without bounds, from its regularised normal equations."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.parallel import offset, total
from qpat_fem.inverse.bases.unknowns import Unknowns
from qpat_fem.inverse.options import PREFIX
from qpat_fem.inverse.solve.objective import Objective
from qpat_fem.inverse.solve.progress import Progress

_PREFIX = PREFIX + "normal_"


def solve_normal_equations(
    objective: Objective,
    z: Floats,
    progress: Progress,
    options: Mapping[str, Any],
    *,
    two_step: bool,
) -> None:
    """Overwrite z by the minimiser of the linearised objective.

    Each pass solves the normal equations for the remaining residual. For total variation the
    prior's part of the matrix changes from pass to pass.
    """
    value, gradient = objective.evaluate(z)
    progress.record(z, objective.accept(z), stepped=False)
    while progress.running:
        [step] = newton_steps(
            objective, objective.linearise(z, newton=True), [-gradient], options, two_step=two_step
        )
        for length in 0.4 ** np.arange(8):
            if objective.evaluate(z + length * step)[0] < value:
                z += length * step
                value, gradient = objective.evaluate(z)
                progress.record(z, objective.accept(z), stepped=True)
                break
        else:
            progress.stall(-total(objective.comm, gradient @ step) / 2)


def newton_steps(
    objective: Objective,
    sparse: PETSc.Mat,
    loads: Sequence[Floats],
    options: Mapping[str, Any],
    *,
    two_step: bool = False,
    tolerance: float | None = None,
) -> Floats:
    """The inverse of the Hessian that `linearise` has fixed, times each of some loads on z."""
    comm, size = objective.comm, len(loads[0])
    steps = np.zeros((len(loads), size))
    krylov = objective.newton_options() | ({} if tolerance is None else {"ksp_rtol": tolerance})
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(_PREFIX)
    with (
        petsc.acting(comm, size, objective.hessian) as normal,
        petsc.options(_PREFIX, _two_step_options(krylov) if two_step else krylov, options),
    ):
        ksp.setOperators(normal, sparse)
        ksp.setFromOptions()
        if two_step:
            later = _scattering_variables(objective.unknowns)
            numbers = (offset(comm, size) + np.arange(size)).astype(PETSc.IntType)
            parts = [PETSc.IS().createGeneral(numbers[x], comm) for x in (~later, later)]
            ksp.pc.setFieldSplitIS(*zip(("local", "scattering"), parts, strict=True))
        for load, step in zip(loads, steps, strict=True):
            ksp.solve(petsc.wrap(comm, load), petsc.wrap(comm, step))
    ksp.destroy()
    return steps


def _two_step_options(krylov: Mapping[str, Any]) -> dict[str, Any]:
    """Solve the Schur complement for the scattering, then the well-determined block."""
    inner = {
        "local": dict(krylov) | {"ksp_rtol": 1e-4},
        "scattering": dict(krylov) | {"ksp_type": "fcg"},
    }
    return {
        "ksp_type": "preonly",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "full",
        "pc_fieldsplit_diag_use_amat": None,
        "pc_fieldsplit_off_diag_use_amat": None,
    } | {f"fieldsplit_{part}_{key}": x for part, own in inner.items() for key, x in own.items()}


def _scattering_variables(unknowns: Unknowns) -> Bools:
    marks = np.equal(unknowns.names, "scattering").astype(float)
    return unknowns.collect(unknowns.joined(marks, 0.0)) > 0
