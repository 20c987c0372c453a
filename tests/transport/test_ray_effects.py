"""Diffuse light that crosses a clear region, against closed forms."""

import numpy as np
import pytest

import qpat_fem as qp

pytestmark = pytest.mark.filterwarnings("ignore:the light's estimated error")


def water_on_black(index=1.0):
    """Nothing comes back from beyond x = 5, but the body as a whole scatters."""
    return qp.Medium(
        absorption=lambda x: 100.0 * (x[0] > 5),
        scattering=lambda x: 5.0 * (x[0] > 6),
        refractive_index=index,
    )


def emitter(dim):
    return qp.DiffuseSource("xmin", profile=qp.Spot([0, 5, 5][:dim], 1, "tophat"), intensity=1)


def subtended(x):
    """The share of all directions that the emitter fills; in 3D to second order in its size."""
    if not x[2].any():
        return (np.arctan2(x[1] - 4.5, x[0]) - np.arctan2(x[1] - 5.5, x[0])) / (2 * np.pi)
    squares = x[0] ** 2 + (x[1] - 5) ** 2 + (x[2] - 5) ** 2
    return x[0] / squares**1.5 / 16 * (1 + (9 - 15 * x[0] ** 2 / squares) / (32 * squares))


def error(simulation):
    domain = simulation.domain
    found, exact = (
        qp.to_image(domain, x, [10] * domain.dim).values[3:5, 2:8]
        for x in (simulation.fluence[0][0], subtended)
    )
    return np.sqrt(np.mean((found / exact - 1) ** 2))


@pytest.mark.parametrize(("dim", "limit"), [(2, 0.01), (3, 0.04)])
def test_a_diffuse_emitter_across_water_paints_no_hot_spots(dim, limit):
    domain = qp.Domain.box([10] * dim, [40 if dim == 2 else 10] * dim, length_unit="mm")
    assert error(qp.Experiment(domain, [emitter(dim)]).simulate(water_on_black())) < limit


def test_the_choice_of_rays_follows_the_medium():
    experiment = qp.Experiment(qp.Domain.box([10, 10], [40, 40], length_unit="mm"), [emitter(2)])
    experiment.simulate(qp.Medium(absorption=0.01, scattering=5))
    assert error(experiment.simulate(water_on_black())) < 0.01


def test_diffuse_rays_start_inside_the_surface():
    experiment = qp.Experiment(qp.Domain.box([10, 10], [40, 40], length_unit="mm"), [emitter(2)])
    [energy] = experiment.simulate(water_on_black(1.33)).energy
    assert energy["input"] == pytest.approx(1 / np.pi, rel=2e-3)
