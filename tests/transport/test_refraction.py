"""A refractive index that changes inside the tissue, and the light that leaves it."""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import dolfinx
import generate
import numpy as np
import pytest
import ufl
from cases import imbalance, pixel_error, rough_domain
from links import check_coefficients
from monte_carlo import reflectance

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays
from qpat_fem.model.fields import cell_values

REFERENCES = Path(__file__).parents[1] / "reference"


def patchy(domain):
    """Three indices, with crooked interfaces that reach the surface."""
    centres = domain.cells.rows.whole(domain.cells.centres)
    return 1.33 + 0.3 * (centres[:, 0] > 0.5) - 0.2 * (centres[:, 1] > 0.6) * (centres[:, 0] < 0.5)


def integral(function):
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(function * ufl.dx))


def test_two_indices_against_monte_carlo():
    data = np.load(REFERENCES / "square_two_indices.npz")
    names = "absorption", "scattering", "refractive_index"
    medium = qp.Medium(anisotropy=0.6, **{x: qp.Image(data[x], 0.05) for x in names})
    domain = qp.Domain.box([2, 2], [40, 40], length_unit="cm")
    simulation = qp.Experiment(domain, [qp.DiffuseSource("xmin")]).simulate(medium)
    error = pixel_error(domain, simulation.fluence[0][0], qp.Image(data["fluence"], 0.05))
    print(f"two indices: {error:.2%} in {simulation.iterations} iterations")
    assert error < 0.012
    assert imbalance(simulation) < 1e-6


def test_a_slab_between_glass_against_adding_doubling():
    """From iadpython 0.5.3: albedo 0.9, thickness 2, anisotropy 0.75, index 1.33 between 1.6."""
    domain = qp.Domain.box([1.2, 4, 4], [12, 1, 1], length_unit="cm")
    glass = abs(domain.cells.rows.whole(domain.cells.centres)[:, 0] - 0.6) > 0.5
    medium = qp.Medium(
        absorption=0.2 * ~glass,
        scattering=1.8 * ~glass,
        anisotropy=0.75,
        refractive_index=np.where(glass, 1.6, 1.33),
    )
    sources = [
        qp.CollimatedSource("xmin", intensity=1 / 16),
        qp.DiffuseSource("xmin", intensity=4 / 16, refracted=True),
    ]
    sides = ["ymin", "ymax", "zmin", "zmax"]
    experiment = qp.Experiment(domain, sources, ordinates=302, mirrors=sides, tolerance=1e-4)
    simulation, found = experiment.simulate(medium), []
    for energy, [leaving] in zip(simulation.energy, simulation.face_exitance, strict=True):
        front, back = (8 * leaving @ domain.boundary_faces(x) for x in ("xmin", "xmax"))
        found += [1 - energy["input"] + front, back]
    print(f"glass: {np.round(found, 4)} in {simulation.iterations} iterations")
    assert found == pytest.approx([0.1543, 0.5090, 0.2212, 0.4032], abs=0.004)


@pytest.mark.parametrize("dim", [2, 3])
def test_light_in_equilibrium_follows_the_index(dim):
    domain = rough_domain(dim, 4 if dim == 2 else 2)
    indices = patchy(domain)
    source = qp.VolumeSource(indices ** (dim - 1), intensity=1)
    medium = qp.Medium(absorption=1, scattering=2, anisotropy=0.5, refractive_index=indices)
    [[fluence]] = (
        qp.Experiment(domain, [source], mirrors="all", tolerance=1e-8).simulate(medium).fluence
    )
    expected = indices[domain.cells.ids] ** (dim - 1)
    assert cell_values(domain, fluence, "fluence") == pytest.approx(expected, rel=1e-6)


def test_rays_obey_snell_and_fresnel():
    """A beam crosses clear water into an absorber, which takes it in along the bent path."""
    domain = qp.Domain.box([2, 8], [4, 8], length_unit="mm")
    dense = domain.cells.rows.whole(domain.cells.centres)[:, 0] > 1
    medium = qp.Medium(absorption=8.0 * dense, scattering=0, refractive_index=1 + 0.6 * dense)
    source = qp.BeamSource([-1, 0.5], [1, 1], aperture=qp.Aperture(width=0.5))
    simulation = qp.Experiment(domain, [source]).simulate(medium)
    reflected, cosine = reflectance.py_func(np.sqrt(0.5), 1, 1.6)
    fluence = cell_values(domain, simulation.fluence[0][0], "fluence") * domain.cells.volumes
    absorbed = 8 * fluence @ (abs(domain.cells.centres[:, 0] - 1.25) < 0.25)
    assert absorbed == pytest.approx((1 - reflected) * (1 - np.exp(-4 / cosine)), rel=1e-4)
    assert imbalance(simulation) < 1e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_energy_and_derivatives(dim):
    domain = rough_domain(dim, 4 if dim == 2 else 2)
    sources = [qp.DiffuseSource("xmin"), qp.CollimatedSource("all", [1, 0.6, -0.2][:dim])]
    experiment = qp.Experiment(domain, sources, ordinates=14, tolerance=1e-8)
    check_coefficients(experiment, ["absorption", "scattering"], refractive_index=patchy(domain))
    medium = qp.Medium(absorption=0.3, scattering=5, refractive_index=patchy(domain))
    assert imbalance(experiment.simulate(medium)) < 1e-6


@pytest.mark.parametrize(
    "index", [lambda x: np.where(x[0] < 0.53, 1.33, 1.5), qp.Image([[1.33], [1.5]], [0.53, 1])]
)
def test_a_surface_that_cuts_cells_draws_a_warning(index):
    experiment = qp.Experiment(
        qp.Domain.box([1, 1], [4, 4], length_unit="cm"), [qp.DiffuseSource("xmin")]
    )
    with pytest.warns(qp.AccuracyWarning, match="changes within some cells"):
        experiment.simulate(qp.Medium(absorption=1, scattering=5, refractive_index=index))


def test_a_smooth_index_is_rounded_and_supg_refuses_any():
    medium = qp.Medium(absorption=1, scattering=5, refractive_index=lambda x: 1.3 + 0.1 * x[0])
    light = rough_domain(2, 6), [qp.DiffuseSource("xmin")]
    with pytest.warns(qp.AccuracyWarning, match="rounded to steps"):
        assert imbalance(qp.Experiment(*light, tolerance=1e-8).simulate(medium)) < 1e-6
    with pytest.warns(qp.AccuracyWarning), pytest.raises(qp.InputError, match="one refractive"):
        qp.Experiment(*light, scheme="supg").simulate(medium)


@pytest.mark.parametrize("accuracy", [None, 0.005])
def test_the_exitance_adds_up_to_what_escapes(accuracy):
    experiment = qp.Experiment(
        rough_domain(2, 4), [qp.IsotropicSource([0.2, 0.5])], accuracy=accuracy
    )
    simulation = experiment.simulate(qp.Medium(absorption=1, scattering=9, refractive_index=1.3))
    [[exitance]] = simulation.exitance
    assert (simulation.settings["light_cells"] > 32) == bool(accuracy)
    assert integral(exitance) == pytest.approx(simulation.energy[0]["escaped"])
    brightest = exitance.function_space.tabulate_dof_coordinates()[exitance.x.array.argmax()]
    assert brightest[:2] == pytest.approx([0, 0.5], abs=0.2)


def test_the_radial_reflectance_of_layered_skin():
    edges = generate.ACROSS, generate.ACROSS, generate.DEPTHS
    arrays = box_arrays(*[[len(x) - 1 for x in edges]] * 2)
    arrays.points[:] = np.transpose(
        [x[i] for x, i in zip(edges, arrays.points.T.astype(int), strict=True)]
    )
    domain = qp.Domain.from_arrays(arrays, length_unit="mm")
    absorption, scattering, index = generate.skin_layers(
        arrays.points[arrays.cells, 2].mean(axis=1)
    )
    medium = qp.Medium(
        absorption=absorption, scattering=scattering, anisotropy=0.8, refractive_index=index
    )
    source = qp.CollimatedSource("zmin", profile=qp.Spot([0, 0, 0], 0.2, "tophat"))
    experiment = qp.Experiment(
        domain, [source], mirrors=["xmin", "ymin"], ordinates=302, tolerance=1e-4
    )
    [[leaving]] = experiment.simulate(medium).face_exitance
    surface, top = domain.cells.surface, domain.boundary_faces("zmin")
    places = surface.corners[top, :, :2].mean(axis=1).T
    found = np.histogram2d(*places, edges[:2], weights=(leaving * surface.areas)[top])[0]
    exact = np.load(REFERENCES / "coarse_meshes.npz")["skin"]
    rings = np.digitize(np.hypot(*generate.centres(edges[:2])), [0.25, 0.5, 1, 1.5, 2, 3, 4, 5])
    errors = np.divide(*(np.bincount(rings.ravel(), x.ravel()) for x in (found, exact))) - 1
    print("skin, by ring:", " ".join(f"{x:+.1%}" for x in errors))
    assert np.abs(errors[1:]).max() < 0.015
    assert abs(errors[0]) < 0.035  # Under the beam, where light that scattered once counts.
