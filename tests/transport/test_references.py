"""Against Monte Carlo images and adding-doubling values: see tests/reference/README.md."""

import numpy as np
import pytest
from cases import imbalance, pixel_error, reference

import qpat_fem as qp


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("square_isotropic", 0.01),
        ("square_forward_peaked", 0.01),
        ("square_collimated", 0.01),
        ("square_fresnel", 0.01),
        ("cube_collimated", 0.02),
    ],
)
def test_fluence_matches_monte_carlo(name, limit):
    domain, source, medium, fluence = reference(name)
    simulation = qp.Experiment(domain, [source], tolerance=1e-8).simulate(medium)
    error = pixel_error(domain, simulation.fluence[0][0], fluence)
    print(f"{name}: error {error:.2%}, imbalance {imbalance(simulation):.0e}")
    assert error < limit
    assert simulation.energy[0]["input"] == pytest.approx(1)
    assert imbalance(simulation) < 1e-6


@pytest.mark.parametrize("scattering", [8, 80, 800])
def test_iterations_do_not_grow_with_scattering(scattering):
    domain, source, medium, _ = reference("square_isotropic")
    medium = qp.Medium(absorption=medium.absorption, scattering=scattering)
    simulation = qp.Experiment(domain, [source], ordinates=128, tolerance=1e-8).simulate(medium)
    print(f"scattering {scattering}: {simulation.iterations} iterations")
    assert simulation.iterations <= 15
    assert imbalance(simulation) < 1e-6


def test_forward_peaked_scattering_converges_fast():
    domain, source, medium, _ = reference("square_forward_peaked")
    experiment = qp.Experiment(domain, [source], ordinates=128, tolerance=1e-6)
    assert experiment.simulate(medium).iterations <= 30


def slab(albedo, thickness, anisotropy, index, ordinates=194):
    """R and T of a slab for collimated and for diffuse light, from a column with mirror sides.

    Reflected and transmitted energy are told apart by the sides on which they leave.
    """
    domain = qp.Domain.box([1, 4, 4], [16, 1, 1], length_unit="cm")
    sources = [
        qp.CollimatedSource("xmin", intensity=1 / 16),
        qp.DiffuseSource("xmin", intensity=4 / 16, refracted=True),
    ]
    sides = ["ymin", "ymax", "zmin", "zmax"]
    experiment = qp.Experiment(domain, sources, ordinates=ordinates, mirrors=sides, tolerance=1e-5)
    medium = qp.Medium(
        absorption=(1 - albedo) * thickness,
        scattering=albedo * thickness,
        anisotropy=anisotropy,
        refractive_index=index,
    )
    transport, tissue = experiment.discretise(medium)
    [(_, light)] = transport.lights(transport.coefficients(tissue), 1e-5, None)
    escaped = light.escaped()
    front, back = (domain.boundary_faces(side) @ escaped for side in ("xmin", "xmax"))
    return np.column_stack([1 - light.input + front, back]).ravel()


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        ((0.9, 2, 0.75, 1), [0.09739, 0.66096, 0.19109, 0.50182]),
        ((0.99, 8, 0.9, 1), [0.20938, 0.66419, 0.34301, 0.51422]),
        ((0.95, 4, 0, 1), [0.51242, 0.18692, 0.57926, 0.14005]),
        ((0.9, 2, 0.75, 1.4), [0.1162, 0.527, 0.180, 0.422]),
    ],
)
def test_slab_matches_adding_doubling(properties, expected):
    found = slab(*properties)
    print(f"slab {properties}: largest difference {np.abs(found - expected).max():.4f}")
    assert found == pytest.approx(expected, abs=0.0003 if properties[3] == 1 else 0.003)
