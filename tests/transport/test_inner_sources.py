"""Sources inside the tissue, against closed forms."""

import numpy as np
import pytest
from cases import imbalance, rough_domain
from links import check_coefficients
from scipy import integrate, optimize

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays
from qpat_fem.model.fields import cell_values, quadrature


def means(simulation):
    return cell_values(simulation.domain, simulation.fluence[0][0], "fluence")


def around_a_point(radii, albedo):
    """Case's solution for isotropic scattering in infinite space; lengths are mean free paths."""
    k = optimize.brentq(lambda k: albedo * np.arctanh(k) - k, 1e-6, 1 - 1e-12)
    residue = 2 * k**2 * (1 - k**2) / (albedo * (albedo - 1 + k**2))

    def transient(mu):
        g = 1 / ((1 - albedo * mu * np.arctanh(mu)) ** 2 + (np.pi * albedo * mu / 2) ** 2)
        return g / mu**2 * np.exp(-radii / mu)

    rest = integrate.quad_vec(transient, 1e-6, 1 - 1e-12, epsrel=1e-6)[0]
    return (residue * np.exp(-k * radii) + rest) / (4 * np.pi * radii)


def test_a_point_in_an_infinite_medium():
    arrays = box_arrays([13] * 3, [13] * 3)
    arrays.points[:] = np.interp(arrays.points, [0, 3, 10, 13], [0, 1.5, 7.5, 13])
    domain = qp.Domain.from_arrays(arrays, length_unit="mm")
    source = qp.IsotropicSource([0, 0, 0], energy=1 / 8)
    experiment = qp.Experiment(domain, [source], mirrors=["xmin", "ymin", "zmin"], tolerance=1e-6)
    simulation = experiment.simulate(qp.Medium(absorption=0.1, scattering=0.9))
    near = abs(np.linalg.norm(domain.cells.centres, axis=1) - 5) < 2
    points, weights = quadrature(domain, 2)
    radii = np.linalg.norm(points @ domain.cells.vertices[near], axis=2)
    errors = means(simulation)[near] / (around_a_point(radii, 0.9) @ weights) - 1
    print(f"point: {np.abs(errors).max():.2%} at worst, {errors.std():.2%} rms")
    assert np.abs(errors).max() < 0.03


@pytest.mark.parametrize("dim", [2, 3])
def test_a_fibre_between_mirrors_is_a_plane_or_a_line(dim):
    """Without scattering, the share that gets as far as the walls is an integral over angles."""
    domain = qp.Domain.box([2] * (dim - 1) + [1], [8] * (dim - 1) + [2], length_unit="cm")
    source = qp.IsotropicSource([1] * (dim - 1) + [0], [1] * dim, energy=2)
    mirrors = ["xyz"[dim - 1] + end for end in ("min", "max")]
    experiment = qp.Experiment(domain, [source], mirrors=mirrors)
    [energy] = experiment.simulate(qp.Medium(absorption=1, scattering=0)).energy
    angles = (np.arange(400) + 0.5) / 400 * np.pi / 2
    if dim == 2:
        escaped = np.exp(-1 / np.cos(angles)).mean()
    else:
        paths = 1 / np.outer(np.sin(angles), np.cos(angles / 2))
        escaped = np.average(np.exp(-paths).mean(axis=1), weights=np.sin(angles))
    assert energy["input"] == pytest.approx(2)
    assert energy["escaped"] == pytest.approx(2 * escaped, rel=0.005)


@pytest.mark.parametrize("index", [1, 1.4])
def test_a_fibre_s_tip_fills_its_cone(index):
    """In a clear medium, the fluence's integral up to a plane is the distance over the cosine."""
    domain = qp.Domain.box([3, 3, 2], [6, 6, 8], length_unit="mm")
    opening = {"aperture": qp.Aperture(diameter=0.2), "numerical_aperture": 0.7}
    source = qp.BeamSource([1.5, 1.5, 0.5], [0, 0, 1], **opening)
    medium = qp.Medium(absorption=2.0, scattering=0, refractive_index=index)
    simulation = qp.Experiment(domain, [source]).simulate(medium)
    within = abs(domain.cells.centres[:, 2] - 0.75) < 0.25
    cosines = np.linspace(np.sqrt(1 - (0.7 / index) ** 2), 1, 1001)
    absorbed = 2 * means(simulation)[within] @ domain.cells.volumes[within]
    assert absorbed == pytest.approx(1 - np.exp(-1 / cosines).mean(), rel=0.002)


@pytest.mark.parametrize("scheme", ["dg", "supg"])
@pytest.mark.parametrize("dim", [2, 3])
def test_an_even_glow_between_mirrors_is_absorbed_where_it_is_emitted(dim, scheme):
    source = qp.VolumeSource(2.0, intensity=3)
    experiment = qp.Experiment(
        rough_domain(dim, 2), [source], mirrors="all", scheme=scheme, tolerance=1e-8
    )
    simulation = experiment.simulate(qp.Medium(absorption=0.5, scattering=3, anisotropy=0.5))
    assert means(simulation) == pytest.approx(12, rel=1e-6)


def test_a_density_that_is_changed_in_place_counts():
    density, medium = np.ones(8), qp.Medium(absorption=1, scattering=1)
    experiment = qp.Experiment(rough_domain(2, 2), [qp.VolumeSource(density, intensity=1)])
    experiment.simulate(medium)
    density *= 3
    assert experiment.simulate(medium).energy[0]["input"] == pytest.approx(3)


def test_a_small_glowing_region_is_like_a_point():
    domain, medium = qp.Domain.box([2, 2], [20, 20], length_unit="cm"), {"scattering": 8}
    glow = qp.VolumeSource(lambda x: np.abs(x[:2] - 1).max(axis=0) < 0.1)
    simulation = qp.Experiment(domain, [glow, qp.IsotropicSource([1, 1])], tolerance=1e-8).simulate(
        qp.Medium(absorption=0.2, **medium)
    )
    far = np.linalg.norm(domain.cells.centres - 1, axis=1) > 0.6
    of_glow, of_point = (cell_values(domain, x, "fluence")[far] for [x] in simulation.fluence)
    assert of_glow == pytest.approx(of_point, rel=0.02)
    assert imbalance(simulation) < 1e-6


@pytest.mark.parametrize(("dim", "scheme"), [(2, "dg"), (3, "dg"), (2, "supg")])
def test_derivatives(dim, scheme):
    sources = [
        [qp.IsotropicSource([0.5] * dim), qp.VolumeSource(lambda x: x[0])],
        qp.BeamSource([0.3] * dim, [1] * dim, numerical_aperture=0.3),
    ]
    domain = rough_domain(dim, 4 if dim == 2 else 2)
    experiment = qp.Experiment(domain, sources, ordinates=14, scheme=scheme)
    check_coefficients(experiment, ["absorption", "scattering"])


def test_a_halved_slice_has_the_light_of_the_whole():
    body = qp.extrude(qp.Domain.box([4, 4], [4, 4], length_unit="mm"), 6)
    tips = [qp.BeamSource([2, 2, z], [1, 0, -z], numerical_aperture=0.4) for z in (1, -1)]
    sources = [qp.IsotropicSource([1, 2, -2], [1, 2, 2]), tips]
    medium = qp.Medium(absorption=0.1, scattering=2)
    half, whole = (
        qp.Experiment(body, sources).simulate(medium, grid=grid) for grid in (None, [2, 2, 2])
    )
    assert (half.settings["halved"], whole.settings["halved"]) == (True, False)
    assert half.face_exitance == pytest.approx(whole.face_exitance, rel=0.03)
    for one, other in zip(half.energy, whole.energy, strict=True):
        assert one == pytest.approx(other, rel=0.002)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (qp.IsotropicSource([2, 0.5]), r"at \(2, 0.5\) lies outside"),
        (qp.IsotropicSource([0.5, 0.5], [0.5, 1.2]), "wholly or in part"),
        (qp.IsotropicSource([0.5, 0.5], [0.5, 1, 0]), "end must be 2 numbers"),
        (qp.VolumeSource(lambda x: x[0] - 0.5), "must not be negative"),
        (qp.VolumeSource(0.0), "nor zero throughout"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(qp.InputError, match=message):
        qp.Experiment(rough_domain(2, 3), [source]).simulate(qp.Medium(absorption=1, scattering=1))
