"""A guest in the user's process: their options, threads and meshes hold, and nothing piles up."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ranks
import threadpoolctl
from petsc4py import PETSc

import qpat_fem as qp

MEDIUM = qp.Medium(absorption=0.02, scattering=1)
LIGHT = [qp.DiffuseSource("xmin")]
SMALL = """
import qpat_fem as qp
from mpi4py import MPI
def domain(groups=1): return qp.Domain.box([4, 4], [2, 2], length_unit="mm", groups=groups)
light, medium = qp.DiffuseSource("xmin"), qp.Medium(absorption=0.02, scattering=1)
"""


def experiment(**options):
    domain = qp.Domain.box([4, 4], [4, 4], length_unit="mm")
    return qp.Experiment(domain, LIGHT, ordinates=8, **options)


def reconstruct(**options):
    data = experiment().simulate(qp.Medium(absorption=lambda x: 0.03 + x[0] / 99, scattering=1))
    return qp.reconstruct(experiment(), data.pressure, MEDIUM, unknowns=["absorption"], **options)


@pytest.fixture
def database():
    options = PETSc.Options()
    before = set(options.getAll())
    yield options
    for key in set(options.getAll()) - before:
        del options[key]


def test_a_tolerance_in_petscs_database_holds(database):
    usual = experiment(tolerance=1e-8).simulate(MEDIUM).iterations
    database["transport_ksp_rtol"] = 1e-2
    assert experiment().simulate(MEDIUM).iterations < usual / 2


@pytest.mark.parametrize("optimiser", ["gauss-newton", "lbfgs"])
def test_taos_limit_and_tolerance_hold(optimiser):
    with pytest.raises(qp.ConvergenceError, match="reached inverse_tao_max_it = 2") as stop:
        reconstruct(optimiser=optimiser, petsc_options={"inverse_tao_max_it": 2})
    assert stop.value.result.iterations == 2
    early = reconstruct(optimiser=optimiser, petsc_options={"inverse_tao_gatol": 1e30})
    assert early.iterations < reconstruct(optimiser=optimiser).iterations


def test_a_misspelt_option_draws_a_warning_and_a_right_one_none(database):
    with pytest.warns(
        qp.AccuracyWarning, match="transport_ksp_rtl. Did you mean transport_ksp_rtol"
    ):
        experiment(petsc_options={"transport_ksp_rtl": 1e-3}).simulate(MEDIUM)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "no solver has read")
        experiment(petsc_options={"transport_ksp_atol": 1e-30}).simulate(MEDIUM)
        reconstruct(petsc_options={"inverse_tao_ls_max_funcs": 20})
    database["inverse_tao_monitr"] = None
    with pytest.warns(qp.AccuracyWarning, match="inverse_tao_monitr"):
        reconstruct()


def test_blas_is_held_to_one_thread_only_while_solving(monkeypatch):
    def threads(*_):
        seen.append(
            {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}
        )

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    seen = []
    with threadpoolctl.threadpool_limits(2, "blas"):
        experiment().simulate(MEDIUM, callback=threads)
        reconstruct(callback=threads)
        threads()
    assert all(counts == {1} for counts in seen[:-1])
    assert 2 in seen[-1]


def test_a_mesh_and_a_function_in_single_precision():
    def fluence(dtype):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, dtype=dtype)
        absorption = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)), dtype=dtype)
        absorption.interpolate(lambda x: 0.1 + x[0] * x[1] / 2)
        lights = [
            qp.Experiment(domain, LIGHT).simulate(qp.Medium(absorption=absorption, scattering=3))
            for domain in (
                qp.Domain(mesh, length_unit="mm"),
                qp.Domain.box([1, 1], [5, 5], length_unit="mm"),
            )
        ]
        return np.array([qp.to_image(x.domain, x.fluence[0][0], [3, 3]).values for x in lights])

    assert fluence(np.float32) == pytest.approx(fluence(np.float64), rel=1e-4)


def test_repeated_work_on_two_ranks_leaves_no_communicators_behind():
    """MPI has some 2,000. What is left of them is counted by using them up."""
    job = """
import gc
def left():
    gc.collect()
    MPI.COMM_SELF.Set_errhandler(MPI.ERRORS_RETURN)
    taken = []
    try:
        while len(taken) < 5000: taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception: pass
    for comm in taken: comm.Free()
    return len(taken)
def work(times):
    for groups in [1, 2] * times:
        experiment = qp.Experiment(domain(groups), [light] * 2, wavelengths=[700, 800], ordinates=4)
        data = experiment.simulate(qp.Medium(absorption=0.03, scattering=1)).pressure
        qp.reconstruct(experiment, data, medium, unknowns=["absorption"], noise=0.01)
    return left()
before, after = work(1), work(4)
assert after >= before, (before, after)
"""
    done = ranks.run(2, "-c", SMALL + job)
    assert done.returncode == 0, done.stderr


def test_an_error_on_one_rank_before_any_solver_is_loaded_ends_the_job():
    job = SMALL + "assert MPI.COMM_WORLD.rank\ndomain()"
    done = ranks.run(2, "-c", job, timeout=60)
    assert done.returncode
    assert "AssertionError" in done.stderr
