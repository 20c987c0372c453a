"""SUPG against its weak form, manufactured solutions, Monte Carlo and DG."""

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from cases import (
    imbalance,
    pixel_error,
    reference,
    rough_domain,
    twisted_domain,
)
from links import check_coefficients, uneven_medium
from supg_cases import experiment_e, manufactured_error, operator

import qpat_fem as qp
from qpat_fem.model.fields import cell_values, to_function

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.base.errors.AccuracyWarning")


def supg(domain, sources, degree=1, **options):
    return qp.Experiment(domain, sources, scheme="supg", degree=degree, **options)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (3, 2)])
def test_the_combined_matrices_equal_the_form_of_each_ordinate(dim, degree):
    domain, random = rough_domain(dim, 2), np.random.default_rng(1)
    total = random.uniform(0, 30, len(domain.cells))
    equations = operator(domain, degree, total, 0).equations
    space = equations.grid.space.functions
    psi, w = dolfinx.fem.Function(space), ufl.TestFunction(space)
    v = dolfinx.fem.Constant(domain.mesh, np.zeros(dim))
    sigma, tau = (to_function(domain, x, "") for x in (total, equations.tau))
    entering = ufl.max_value(-ufl.dot(v, ufl.FacetNormal(domain.mesh)), 0)
    form = dolfinx.fem.form(
        (ufl.dot(v, ufl.grad(psi)) + sigma * psi) * (w + tau * ufl.dot(v, ufl.grad(w))) * ufl.dx
        + entering * psi * w * ufl.ds(degree=2 * degree)
    )
    radiance = random.normal(size=equations.grid.shape)
    product = equations.multiply(radiance, transpose=False)
    for k, v.value in enumerate(equations.grid.setting.ordinates.directions):
        psi.x.array[:] = radiance[:, k]
        assert product[:, k] == pytest.approx(dolfinx.fem.assemble_vector(form).array, abs=1e-12)


@pytest.mark.parametrize(
    ("dim", "degree", "sizes"),
    [(2, 1, [8, 16, 32]), (2, 2, [8, 16, 32]), (3, 1, [6, 12]), (3, 2, [3, 6])],
)
def test_convergence_rates(dim, degree, sizes):
    """Theory promises degree + 1/2. Only degree 2 in 3D stays below degree + 1 at these sizes."""
    errors = [manufactured_error(rough_domain(dim, size), degree) for size in sizes]
    order = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    lowest = 2.5 if (dim, degree) == (3, 2) else degree + 0.8
    assert lowest < order < degree + 1.2


@pytest.mark.parametrize(
    ("name", "degree"),
    [
        ("square_isotropic", 1),
        ("square_forward_peaked", 1),
        ("square_collimated", 1),
        ("square_fresnel", 1),
        ("square_collimated", 2),
    ],
)
def test_fluence_matches_monte_carlo(name, degree):
    domain, source, medium, fluence = reference(name)
    simulation = supg(domain, [source], degree).simulate(medium)
    assert pixel_error(domain, simulation.fluence[0][0], fluence) < 0.01
    assert imbalance(simulation) < 1e-6


@pytest.mark.parametrize("scattering", [8, 80, 8000])
def test_iterations_do_not_grow_with_scattering(scattering):
    experiment = supg(rough_domain(2, 30, size=2), [qp.DiffuseSource("xmin")])
    assert experiment.simulate(qp.Medium(absorption=0.1, scattering=scattering)).iterations <= 15


def test_thick_cells_keep_the_diffusion_limit():
    """Cells are 60 mean free paths wide. Between mirrors the fluence falls as a sinh."""
    domain = qp.Domain.box([1, 0.1], [32, 2], length_unit="cm")
    experiment = supg(domain, [qp.DiffuseSource("xmin", intensity=1)], mirrors=["ymin", "ymax"])
    [[fluence]] = experiment.simulate(qp.Medium(absorption=0.001, scattering=2000)).fluence
    exact = cell_values(domain, lambda x: np.sinh(2 * (1 - x[0])) / np.sinh(2), "")
    assert cell_values(domain, fluence, "") == pytest.approx(exact, abs=0.003)


@pytest.mark.parametrize("scattering", [0, 1])
def test_light_that_crosses_many_clear_cells_matches_dg(scattering):
    """Here a factorisation without fill amplifies errors a millionfold."""
    domain, sources = qp.Domain.box([1, 1], [120, 120], length_unit="cm"), [qp.DiffuseSource("all")]
    medium = qp.Medium(absorption=0.1, scattering=scattering)
    found = supg(domain, sources, ordinates=12).simulate(medium)
    [[wanted]] = qp.Experiment(domain, sources, ordinates=12).simulate(medium).fluence
    assert found.iterations < 30
    assert imbalance(found) < 1e-6
    assert found.fluence[0][0].x.array == pytest.approx(wanted.x.array, rel=0.01)


def void(x):
    return np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3, 0.0, 1.0)


@pytest.mark.parametrize(("dim", "degree", "pixels"), [(2, 1, 12), (2, 2, 6), (3, 1, 4), (3, 2, 2)])
def test_energy_is_conserved_in_extreme_media(dim, degree, pixels):
    sources = [qp.DiffuseSource("xmin"), qp.CollimatedSource("all", [1, 0.4, -0.3][:dim])]
    experiment = supg(rough_domain(dim, pixels), sources, degree, ordinates=14, mirrors="ymax")
    for properties in [
        {"absorption": 1, "scattering": 0},
        {"absorption": 0, "scattering": 0},
        {"absorption": 0, "scattering": 50, "anisotropy": 0.8},
        {"absorption": void, "scattering": lambda x: 100 * void(x)},
        {"absorption": 0.2, "scattering": 20, "anisotropy": lambda x: 1.4 * x[0] - 0.5},
        {"absorption": 0.2, "scattering": 20, "anisotropy": 0.5, "refractive_index": 1.4},
    ]:
        simulation = experiment.simulate(qp.Medium(**properties))
        assert imbalance(simulation) < 1e-6, properties
        assert simulation.iterations < 40, properties


@pytest.mark.parametrize("degree", [1, 2])
def test_isotropic_light_is_an_equilibrium_on_a_curved_mesh(degree):
    domain = twisted_domain()
    experiment = supg(domain, [qp.DiffuseSource("all", intensity=1)], degree)
    [[fluence]] = experiment.simulate(qp.Medium(scattering=3, anisotropy=0.6)).fluence
    assert cell_values(domain, fluence, "") == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_derivative_and_transpose_with_beams_and_reflection(dim, degree):
    sources = [qp.DiffuseSource("xmin"), qp.CollimatedSource("all", [1, 0.6, -0.2][:dim])]
    domain = rough_domain(dim, 5 if dim == 2 else 2)
    experiment = supg(domain, sources, degree, ordinates=14, mirrors="ymin")
    check_coefficients(experiment, ["absorption", "scattering"], refractive_index=1.37)


def test_a_guess_saves_the_iterations():
    transport, tissue = supg(rough_domain(2, 6), [qp.DiffuseSource("xmin")]).discretise(
        uneven_medium()
    )
    first = transport.at(transport.coefficients(tissue))
    again = transport.at(transport.coefficients(tissue), 1e-8, first)
    assert again.value.values == pytest.approx(first.value.values)
    assert [light.iterations for _, light in again.lights] == [0]


@pytest.mark.parametrize(("method", "noise"), [("nonlinear", 0), ("nonlinear", 0.05), ("born", 0)])
def test_experiment_e_from_dg_data(method, noise):
    error, at_start = experiment_e(25, noise, method, scheme="supg")
    assert error < 0.03 < at_start / 4


def test_options_reach_each_solver():
    def iterations(**options):
        experiment = supg(rough_domain(2, 12), [qp.DiffuseSource("xmin")], petsc_options=options)
        return experiment.simulate(qp.Medium(absorption=0.1, scattering=20)).iterations

    usual = iterations()
    assert iterations(streaming_pc_type="jacobi") > usual
    assert iterations(diffusion_pc_type="jacobi") > usual
    with pytest.raises(qp.ConvergenceError, match="after 2 iterations"):
        iterations(transport_ksp_max_it=2)
