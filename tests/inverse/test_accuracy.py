"""Reconstructions from data that were not made on their own mesh."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from cases import reference, relative_error
from phantoms import PHANTOMS, blocks
from scattering import measure, noisy, recover

import qpat_fem as qp

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.base.errors.AccuracyWarning")

# The paper's experiments at a reduced size; the noise keeps the information per area.
PIXELS, ORDINATES, NOISE = 20, 12, 0.02


@functools.cache
def exact(name):
    return measure(PHANTOMS[name], PIXELS, ORDINATES)


@pytest.mark.parametrize("name", ["square_isotropic", "square_forward_peaked"])
@pytest.mark.parametrize(("noise", "limit"), [(0, 0.015), (0.05, 0.03)])
def test_absorption_from_monte_carlo_images(name, noise, limit):
    domain, source, truth, fluence = reference(name)
    factors = 1 + noise * np.random.default_rng(0).normal(size=fluence.values.shape)
    pressure = fluence.with_values(truth.absorption.values * fluence.values * factors)
    start = replace(truth, absorption=0.15)
    experiment = qp.Experiment(domain, [source])
    result = qp.reconstruct(experiment, [pressure], start, unknowns=["absorption"], noise=noise)
    error, guess = (
        relative_error(domain, x.absorption, truth.absorption, fluence)
        for x in (result.medium, start)
    )
    print(f"{name}, noise {noise}: error {error:.2%}, guess {guess:.0%}")
    assert error < limit


@pytest.mark.parametrize(
    ("name", "noise", "options", "limits"),
    [
        ("E", 0, {}, [0.005]),
        ("E", NOISE, {}, [0.025]),
        ("E", NOISE, {"optimiser": "lbfgs"}, [0.025]),
        ("E", NOISE, {"prior": "h1"}, [0.025]),
        ("E", 0, {"prior": "none", "misfit": "l2"}, [0.005]),
        ("E", 0, {"method": "born"}, [0.03]),
        ("E", NOISE, {"method": "rytov"}, [0.06]),
        ("F", NOISE, {}, [0.025]),
        ("F", NOISE, {"method": "born"}, [0.06]),
        ("G", NOISE, {}, [0.07, 0.07]),
        ("G", NOISE, {"per_region": True}, [0.03, 0.03]),
        ("H", NOISE, {}, [0.03, 0.04]),
        ("I", NOISE, {"optimiser": "lbfgs"}, [0.03, 0.04]),
        ("J", NOISE, {}, [0.1] * 4),
    ],
)
def test_the_papers_experiments(name, noise, options, limits):
    errors = recover(name, exact(name), noise, ORDINATES, **options)[0].errors
    assert np.less(list(errors.values()), limits).all(), errors


def test_the_prior_leaves_an_arterys_saturation_alone():
    def blood(oxygenated, reduced):
        amounts = {"HbO2": oxygenated, "Hb": reduced}
        absorbers = {n: qp.Chromophore(x, qp.absorption_spectrum(n)) for n, x in amounts.items()}
        return qp.Medium(chromophores=absorbers, scattering=0.8)

    def light(domain):
        sources = [qp.DiffuseSource("all")]
        return qp.Experiment(domain, sources, wavelengths=[700, 760, 800, 850], ordinates=8)

    truth = blood(*(blocks(x, (4, 6, 4, 6, y)) for x, y in [(14, 0.97 * 2300), (5, 0.03 * 2300)]))
    domain = qp.Domain.box([12, 12], [12, 12], length_unit="mm")
    fine = light(domain.refined()).simulate(truth)
    data = noisy([[qp.to_image(fine.domain, x, [12, 12]) for x in fine.pressure[0]]], NOISE)
    result = qp.reconstruct(
        light(domain), data, blood(15, 15), unknowns=["HbO2", "Hb"], noise=NOISE, texture=0
    )
    saturation = qp.to_image(domain, result.fields["oxygen_saturation"], [6, 6]).values
    assert saturation[2, 2] == pytest.approx(0.97, abs=0.02)
    assert np.median(saturation) == pytest.approx(14 / 19, abs=0.01)


@pytest.mark.parametrize("optimiser", ["gauss-newton", "lbfgs"])
def test_iterations_hardly_grow_with_the_mesh(optimiser):
    coarse, fine = (
        recover("E", exact("E"), NOISE, ORDINATES, n, optimiser=optimiser)[0].iterations
        for n in (20, 40)
    )
    print(f"{optimiser}: {coarse} iterations, and {fine} on the finer mesh")
    assert fine <= 1.5 * coarse


@pytest.mark.parametrize(
    "unknowns", [["scattering"], ["gruneisen"], ["gruneisen", "scattering"], ["absorption"]]
)
@pytest.mark.parametrize("method", ["nonlinear", "rytov"])
def test_other_unknowns_in_3d(unknowns, method):
    base = qp.Medium(absorption=0.5, scattering=5, anisotropy=0.3, gruneisen=0.2)
    shapes = {
        "absorption": lambda x: 0.5 * (1 + 0.4 * np.sin(3 * x[0]) * np.cos(3 * x[2])),
        "scattering": lambda x: 5 * (1.15 + 0.3 * np.cos(3 * x[1])),
        "gruneisen": lambda x: 0.2 * (1 + 0.5 * x[2] * x[0]),
    }
    truth = {name: shapes[name] for name in unknowns}
    sources = [qp.DiffuseSource(side) for side in ("xmin", "ymax", "zmin")]
    coarse = qp.Domain.box([1, 1, 1], [4, 4, 4], length_unit="cm")
    fine = qp.Experiment(coarse.refined(), sources, ordinates=14)
    data = fine.simulate(replace(base, **truth)).pressure
    experiment = qp.Experiment(coarse, sources, ordinates=14)
    result = qp.reconstruct(experiment, data, base, unknowns=unknowns, method=method, noise=0.01)
    for name in unknowns:
        found, initial = (
            relative_error(coarse, getattr(medium, name), truth[name], [4, 4, 4])
            for medium in (result.medium, base)
        )
        assert found < initial / 2.5
