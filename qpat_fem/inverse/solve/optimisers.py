"""Bound-constrained minimisation with TAO: limited-memory BFGS, and Gauss-Newton-Krylov."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.inverse.options import PREFIX
from qpat_fem.inverse.solve.objective import Objective
from qpat_fem.inverse.solve.progress import Progress

# Iterations of L-BFGS between renewals of its initial Hessian.
_CYCLE = 12

type Limits = tuple[Floats, Floats]


def lbfgs(
    objective: Objective, z: Floats, limits: Limits, progress: Progress, options: Mapping[str, Any]
) -> None:
    """Overwrite z. The initial Hessian is the objective's sparse part, renewed now and then."""
    defaults = {"tao_type": "blmvm", "tao_blmvm_mat_lmvm_hist_size": _CYCLE}
    defaults["tao_blmvm_mat_lmvm_scale_type"] = "none"
    progress.patience = _CYCLE // 2
    while progress.running:
        before = progress.iteration
        sparse = objective.linearise(z, newton=False)
        progress.record(z, objective.accept(z), stepped=False)
        with (
            objective.preconditioner.inverse(sparse, options) as ksp,
            _tao(objective, z, limits, progress, defaults, options, _CYCLE) as tao,
        ):
            tao.setLMVMH0(sparse)
            initial = tao.getLMVMH0KSP()
            initial.setType("preonly")
            initial.setPC(ksp.pc)
            tao.solve()
            if progress.iteration == before:
                progress.stall(_decrement(tao, ksp))


def gauss_newton(
    objective: Objective, z: Floats, limits: Limits, progress: Progress, options: Mapping[str, Any]
) -> None:
    """Overwrite z. Each step is a few preconditioned conjugate gradient iterations."""
    inner = objective.newton_options()
    defaults: dict[str, Any] = {"tao_type": "bnls", "tao_bnk_init_type": "constant"}
    # A line search alone guards the steps: TAO's radius has no scale that suits all problems.
    defaults |= dict.fromkeys(("tao_trust0", "tao_bnk_min_radius", "tao_bnk_max_radius"), 1e30)
    defaults |= {f"tao_bnk_{key}": value for key, value in inner.items()}
    sparse = objective.linearise(z, newton=False)
    progress.record(z, objective.accept(z), stepped=False)

    def renew(_: PETSc.TAO, at: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        objective.linearise(at.array_r, newton=True, gain=progress.gain, into=sparse)

    with (
        petsc.acting(objective.comm, len(z), objective.hessian) as hessian,
        _tao(objective, z, limits, progress, defaults, options) as tao,
    ):
        tao.setHessian(renew, hessian, sparse)
        tao.solve()
        if progress.running:
            with objective.preconditioner.inverse(sparse, options) as ksp:
                progress.stall(_decrement(tao, ksp))


OPTIMISERS: dict[str, Callable[..., None]] = {"gauss-newton": gauss_newton, "lbfgs": lbfgs}


@contextmanager
def _tao(
    objective: Objective,
    z: Floats,
    limits: Limits,
    progress: Progress,
    defaults: Mapping[str, Any],
    options: Mapping[str, Any],
    cycle: float = float("inf"),
) -> Iterator[PETSc.TAO]:
    """A solver that takes a ``cycle`` of steps on z in place, unless ``progress`` stops it."""

    def evaluate(_: PETSc.TAO, at: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, gradient.array_w[:] = objective.evaluate(at.array_r)
        return value

    def judge(tao: PETSc.TAO) -> None:
        reasons = PETSc.TAO.ConvergedReason
        satisfied = tao.reason > 0 and own_tolerance
        if tao.reason == reasons.CONTINUE_ITERATING or satisfied:
            reached = tao.solution.array_r
            progress.record(reached, objective.accept(reached), stepped=tao.its > 0)
            if satisfied:
                progress.converged, progress.failure = True, None
            elif not progress.running or tao.its >= cycle:
                tao.setConvergedReason(reasons.CONVERGED_USER)

    # TAO's own test runs first. It counts as convergence only with a tolerance that the user chose.
    tolerances = [petsc.stated(f"{PREFIX}tao_{x}", options) for x in ("gatol", "grtol", "gttol")]
    own_tolerance = any(tolerances)
    tao = PETSc.TAO().create(objective.comm)
    tao.setOptionsPrefix(PREFIX)
    with petsc.options(PREFIX, defaults, options):
        tao.setSolution(petsc.wrap(objective.comm, z))
        tao.setObjectiveGradient(evaluate)
        tao.setVariableBounds([petsc.wrap(objective.comm, limit) for limit in limits])
        tao.setFromOptions()
        tao.setMaximumIterations(2**30)  # The steps of all cycles and rounds count together.
        tao.setConvergenceTest(judge)
        try:
            yield tao
        finally:
            tao.destroy()


def _decrement(tao: PETSc.TAO, ksp: PETSc.KSP) -> float:
    """What a preconditioned step along the projected gradient promises to gain."""
    gradient = tao.getGradient()[0]
    step = gradient.duplicate()
    ksp.solve(gradient, step)
    return gradient.dot(step) / 2
