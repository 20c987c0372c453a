"""The sweep against its weak form, and the scheme against manufactured solutions."""

from mpi4py import MPI  # noqa: F401

import basix
import dolfinx
import numpy as np
import pytest
from cases import imbalance, rough_domain, twisted_domain
from scipy.sparse.linalg import spsolve

import qpat_fem as qp
from qpat_fem.model.fields import cell_values, nodal_values, to_function
from qpat_fem.transport.dg.equations import Emission
from qpat_fem.transport.dg.form import streaming_form


def build(domain, medium, **options):
    experiment = qp.Experiment(domain, [qp.DiffuseSource("all")], **options)
    return experiment.discretise(medium)[0]


@pytest.mark.parametrize("mesh", ["triangles", "tetrahedra", "twisted"])
def test_sweep_inverts_the_assembled_form(mesh):
    domain = {
        "triangles": lambda: rough_domain(2, 6),
        "tetrahedra": lambda: rough_domain(3, 3),
        "twisted": twisted_domain,
    }[mesh]()
    cells, random = domain.cells, np.random.default_rng(1)
    sweeper = build(domain, qp.Medium(scattering=1), ordinates=14).scheme.equations.sweeper
    assert (len(sweeper.cuts) > 0) == (mesh == "twisted")
    total = random.uniform(0, 9, len(cells)) * (random.random(len(cells)) > 0.2)
    block = slice(0, len(sweeper.directions))
    source = random.normal(size=(block.stop, len(cells), cells.nodes, 1))
    lagged = np.zeros((len(sweeper.cuts), cells.dim, 1))
    for _ in range(30 if len(lagged) else 1):
        psi = source.copy()
        sweeper.cuts.lift(psi, block, lagged)
        sweeper.sweep(psi, block, total, lagged)

    radiance = to_function(domain, psi[0, :, :, 0], "radiance")
    direction = dolfinx.fem.Constant(domain.mesh, np.zeros(cells.dim))
    weak = streaming_form(radiance.function_space, direction, to_function(domain, total, "total"))
    form = dolfinx.fem.form(weak)
    for k, direction.value in enumerate(sweeper.directions):
        load = to_function(domain, cells.integrate(source[k, :, :, 0]), "load").x.array
        radiance.x.array[:] = spsolve(dolfinx.fem.assemble_matrix(form).to_scipy(), load)
        assert np.abs(nodal_values(domain, radiance) - psi[k, :, :, 0]).max() < 1e-11


def manufactured_error(domain):
    """The fluence's L² error for ψ = f(x) (1 + v_x / 2), with f = exp(a·x) and σs = 3, g = 0.3."""
    cells, dim = domain.cells, domain.dim
    absorption, scattering, anisotropy, a = 0.5, 3.0, 0.3, np.array([1.0, -2.0, 1.5])[:dim]
    model = build(domain, qp.Medium(scattering=scattering, anisotropy=anisotropy), ordinates=14)
    operator = model.scheme.operator(
        np.full(len(cells), absorption), np.full(len(cells), scattering)
    )
    equations, v = operator.equations, model.setting.ordinates.directions
    angular = 1 + v[:, 0] / 2
    factors = (v @ a + absorption + scattering) * angular - scattering * (
        1 + anisotropy * v[:, 0] / 2
    )

    points, weights = basix.make_quadrature(domain.mesh.basix_cell(), 6)
    shapes, weights = np.column_stack([1 - points.sum(1), points]), weights / weights.sum()
    exact = np.exp(shapes @ cells.vertices @ a)
    projected = cells.represent(cells.volumes[:, None] * (exact * weights) @ shapes)
    boundary = equations.sweeper.boundary
    inflow = np.exp(cells.vertices @ a).ravel()[boundary.dofs] * angular[boundary.directions, None]

    def emit(psi, block):
        psi += factors[block, None, None, None] * projected[:, :, None]
        boundary.lift(psi, block, inflow[:, :, None])

    rhs = np.zeros((equations.size, 1))
    operator.add_sweep(rhs, Emission.of(np.zeros((1, len(cells), cells.nodes, 1))), emit)
    fluence = equations.parts(operator.invert(rhs, 1e-10, None)[0]).moments[0, :, :, 0]
    return np.sqrt(cells.volumes @ (fluence @ shapes.T - exact) ** 2 @ weights)


@pytest.mark.parametrize(("dim", "sizes"), [(2, [8, 16, 32]), (3, [3, 6, 12])])
def test_second_order_on_unstructured_meshes(dim, sizes):
    errors = [manufactured_error(rough_domain(dim, size)) for size in sizes]
    order = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    print(f"{dim}D: order {order:.2f}")
    assert 1.8 < order < 2.2


def void(x):
    return np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.25, 1e-9, 1.0)


@pytest.mark.filterwarnings("ignore::qpat_fem.base.errors.AccuracyWarning")
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "properties",
    [
        {"absorption": 1, "scattering": 0},
        {"absorption": 0, "scattering": 0},
        {"absorption": 0, "scattering": 50, "anisotropy": 0.8},
        {"absorption": void, "scattering": lambda x: 100 * void(x)},
        {"absorption": 0.2, "scattering": 20, "anisotropy": lambda x: 1.4 * x[0] - 0.5},
        {"absorption": 0.2, "scattering": 20, "anisotropy": 0.5, "refractive_index": 1.4},
        {"absorption": 0.2, "scattering": 0, "refractive_index": 0.8},
    ],
    ids=["clear", "empty", "white", "void", "anisotropies", "fresnel", "thinner outside"],
)
def test_energy_is_conserved_in_extreme_media(dim, properties):
    sources = [qp.DiffuseSource("xmin"), qp.CollimatedSource("all", [1, 0.4, -0.3][:dim])]
    experiment = qp.Experiment(rough_domain(dim, 12 if dim == 2 else 4), sources, tolerance=1e-8)
    simulation = experiment.simulate(qp.Medium(**properties))
    assert imbalance(simulation) < 1e-6
    assert simulation.iterations < 40


@pytest.mark.parametrize("index", [1.0, 1.4])
def test_isotropic_light_is_an_equilibrium_on_a_curved_mesh_with_cycles(index):
    """Without absorption, a radiance of 1 all around gives n² inside."""
    domain = twisted_domain()
    source = qp.DiffuseSource("all", intensity=1, refracted=True)
    medium = qp.Medium(scattering=3, anisotropy=0.6, refractive_index=index)
    simulation = qp.Experiment(domain, [source], ordinates=194, tolerance=1e-8).simulate(medium)
    assert cell_values(domain, simulation.fluence[0][0], "") == pytest.approx(index**2, rel=0.03)
    assert imbalance(simulation) < 1e-6


def test_a_solve_that_does_not_converge_raises():
    options = {"transport_ksp_max_it": 2}
    experiment = qp.Experiment(
        rough_domain(2, 8), [qp.DiffuseSource("xmin")], petsc_options=options
    )
    with pytest.raises(qp.ConvergenceError, match="after 2 iterations"):
        experiment.simulate(qp.Medium(absorption=0.1, scattering=20))
