"""Data that are not quite what they seem, and requests at the edge of what has an answer."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import qpat_fem as qp

START = qp.Medium(absorption=0.5, scattering=10)
LIGHT = [qp.DiffuseSource("xmin")]


def blob(x):
    return 0.5 + 0.6 * np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / 0.02)


def experiment(width=1, pixels=20, sources=LIGHT):
    domain = qp.Domain.box([width, 1], [width * pixels, pixels], length_unit="mm")
    return qp.Experiment(domain, sources, ordinates=12)


@functools.cache
def exact(width=1):
    fine = experiment(width, 40)
    pressure = fine.simulate(replace(START, absorption=blob)).pressure[0][0]
    return qp.to_image(fine.domain, pressure, [20 * width, 20]).values


def error(image, width=1, **options):
    """Over the first millimetre."""
    result = qp.reconstruct(experiment(width), [image], START, unknowns=["absorption"], **options)
    found, true = (
        qp.to_image(result.domain, x, [20 * width, 20]).values[:20]
        for x in (result.fields["absorption"], blob)
    )
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize("clipped", [False, True])
def test_clutter_outside_the_body_is_not_taken_for_noise(clipped):
    random = np.random.default_rng(0)
    scan = 0.1 * exact().max() * random.normal(size=(30, 30))
    scan[5:25, 5:25] = exact() * random.normal(1, 0.01, (20, 20))
    assert error(qp.Image(scan.clip(0) if clipped else scan, 0.05, -0.25), noise=0.01) < 0.03


def test_an_image_of_eight_bits_has_the_floor_of_its_rounding():
    step = exact(2).max() / 255
    rounded = qp.Image(np.float32(step * np.rint(exact(2) / step)), 0.05)
    assert (rounded.values == 0).mean() > 0.1
    assert error(rounded, 2, noise=0.01) < 0.1


@pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")
def test_data_in_another_unit_fail_with_a_word_of_fit_scale():
    with pytest.raises(qp.ConvergenceError, match=r"e\+06 times .* set fit_scale"):
        error(qp.Image(1e6 * exact(), 0.05), max_iterations=3)


@pytest.mark.parametrize(
    "options", [{}, {"optimiser": "lbfgs"}, {"method": "born"}, {"method": "rytov"}], ids=str
)
def test_a_start_that_is_the_answer_is_kept(options):
    setup = experiment(pixels=8)
    data = setup.simulate(START).pressure
    result = qp.reconstruct(setup, data, START, unknowns=["absorption"], **options)
    assert result.fields["absorption"].x.array == pytest.approx(0.5)


@pytest.mark.parametrize("method", ["born", "rytov"])
def test_the_misfit_is_that_of_the_field_within_its_bounds(method):
    options = {"unknowns": ["absorption"], "noise": 0.01, "bounds": {"absorption": (0.49, 0.51)}}
    with pytest.warns(qp.AccuracyWarning, match="misses the data"):
        linear, nonlinear = (
            qp.reconstruct(experiment(), [qp.Image(exact(), 0.05)], START, method=x, **options)
            for x in (method, "nonlinear")
        )
    assert 0.9 < linear.misfit[-1] / nonlinear.misfit[-1] < 2


def test_sources_that_are_multiples_of_each_other_are_one():
    setup = experiment(pixels=8, sources=[*LIGHT, qp.DiffuseSource("xmin", energy=3)])
    data = setup.simulate(START).pressure
    with pytest.raises(qp.InputError, match="1 distinct source"):
        qp.reconstruct(setup, data, START, unknowns=["absorption", "gruneisen"], noise=0.01)
