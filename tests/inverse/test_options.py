"""What real data need: missing and negative pixels, bounds, masks, an unknown scale, resuming."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from cases import relative_error, rough_box

import qpat_fem as qp
from qpat_fem.model.fields import cell_values

SOURCES = [qp.DiffuseSource("xmin"), qp.DiffuseSource("ymax")]
START = qp.Medium(absorption=0.5, scattering=10)
GRID = [24, 24]


def absorption(x):
    return 0.5 + 0.6 * np.exp(-((x[0] - 0.55) ** 2 + (x[1] - 0.4) ** 2) / 0.03)


@functools.cache
def images(**changes):
    domain = qp.Domain.box([1, 1], GRID, length_unit="cm")
    truth = replace(START, **{"absorption": absorption} | changes)
    pressure = qp.Experiment(domain, SOURCES, ordinates=12).simulate(truth).pressure
    return [qp.to_image(domain, x, GRID) for [x] in pressure]


@functools.cache
def experiment():
    mesh = rough_box(2, 14)
    labels = (mesh.points[mesh.cells].mean(axis=1)[:, 1] > 0.85).astype(int)
    mesh = replace(mesh, cell_labels=labels, region_names={"body": 0, "marker": 1})
    return qp.Experiment(qp.Domain.from_arrays(mesh, length_unit="cm"), SOURCES, ordinates=12)


def solve(data=None, start=START, **options):
    options = {"unknowns": ["absorption"], "noise": 0.01} | options
    return qp.reconstruct(experiment(), data or images(), start, **options)


def error(result, pixels=slice(None)):
    found, truth = (
        qp.to_image(result.domain, x, [8, 8]).values[pixels]
        for x in (result.medium.absorption, absorption)
    )
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_missing_zero_and_negative_pixels_do_little_harm():
    random, spoilt = np.random.default_rng(0), []
    for image in images():
        factors = random.choice([1, np.nan, 0, -1], GRID, p=[0.85, 0.1, 0.03, 0.02])
        spoilt.append(image.with_values(image.values * factors))
    assert error(solve(spoilt)) < 0.03


def test_a_region_of_zeros_is_one_without_absorption():
    def hollow(x):
        return np.where(x[0] < 0.25, 0, absorption(x))

    result = solve(images(absorption=hollow))
    assert qp.to_image(result.domain, result.medium.absorption, [8, 8]).values[0].max() < 0.01
    assert error(result, slice(3, None)) < 0.03


def test_a_noise_floor_is_found_from_negative_pixels_and_does_not_bias():
    random = np.random.default_rng(0)
    data = [x.with_values(x.values + 0.04 * random.normal(size=GRID)) for x in images()]
    assert (data[0].values < 0).mean() > 0.01
    result = solve(data)
    assert 0.5 < result.misfit[-1] < 1.5
    assert error(result) < 0.08


def test_the_floor_of_a_clipped_image_is_found_from_its_speckle():
    source, grid = [qp.DiffuseSource("xmin")], [30, 10]
    domain = qp.Domain.box([3, 1], grid, length_unit="cm")
    fine = qp.Experiment(domain.refined(), source, ordinates=12).simulate(START)
    clean = qp.to_image(fine.domain, fine.pressure[0][0], grid)
    noise = 0.01 * clean.values.max() * np.random.default_rng(0).normal(size=grid)
    data, start = (
        [clean.with_values((clean.values + noise).clip(0))],
        replace(START, absorption=0.3),
    )
    setup = qp.Experiment(domain, source, ordinates=12)
    found = qp.reconstruct(
        setup, data, start, unknowns=["absorption"], noise=0.02, texture=0
    ).medium.absorption
    assert qp.to_image(domain, found, grid).values[:5] == pytest.approx(0.5, rel=0.08)


def test_data_that_no_medium_explains_draw_a_warning():
    with pytest.warns(qp.AccuracyWarning, match="misses the data"):
        solve([x.with_values(10 * x.values) for x in images()], method="rytov")


def test_strong_relative_noise_does_not_bias():
    random = np.random.default_rng(0)
    clean = images(absorption=0.5)
    data = [x.with_values(x.values * (1 + 0.25 * random.normal(size=GRID))) for x in clean]
    found = solve(data, replace(START, absorption=0.3), noise=0.25, per_region=True)
    assert np.median(found.fields["absorption"].x.array) == pytest.approx(0.5, rel=0.025)


@pytest.mark.parametrize("as_image", [False, True])
def test_a_mask_hides_bad_data(as_image):
    right = np.arange(24)[:, None] >= 15 + np.zeros(24)
    data = [x.with_values(np.where(right, 7.0, x.values)) for x in images()]
    mask = data[0].with_values(~right) if as_image else lambda x: x[0] < 0.5
    assert error(solve(data, mask=mask), slice(3)) < 0.03


@pytest.mark.parametrize(
    "options", [{}, {"optimiser": "lbfgs"}, {"method": "born"}], ids=["newton", "lbfgs", "born"]
)
def test_bounds_hold(options):
    found = solve(bounds={"absorption": (0.5, 0.8)}, **options).fields["absorption"].x.array
    assert (found.min(), found.max()) == pytest.approx((0.5, 0.8), rel=1e-9)


def test_a_start_that_is_far_off_still_converges():
    for start in (0.02, 3.0):
        assert error(solve(start=replace(START, absorption=start))) < 0.02


@pytest.mark.parametrize("method", ["nonlinear", "rytov"])
def test_a_known_region_pins_an_unknown_scale(method):
    data = [x.with_values(4e5 * x.values) for x in images()]
    result = solve(data, fit_scale=True, known_regions=["marker"], method=method)
    assert result.scale == pytest.approx(4e5, rel=0.02)
    assert error(result) < 0.04


def test_gruneisen_alone_has_a_closed_form():
    def gruneisen(x):
        return 0.2 + 0.1 * x[0]

    data = images(absorption=0.5, gruneisen=gruneisen)
    result = solve(data, unknowns=["gruneisen"], noise=0)
    assert relative_error(result.domain, result.medium.gruneisen, gruneisen, [8, 8]) < 0.01


def test_the_weight_follows_the_noise_unless_it_is_given():
    low, high = (solve(noise=x).weights["absorption"] for x in (0.02, 0.08))
    assert low / high == pytest.approx(4, rel=0.05)
    flat = solve(weight=1e6, noise=0.05)
    assert flat.weights == {"absorption": 1e6}
    assert np.ptp(flat.fields["absorption"].x.array) < 0.01


@pytest.mark.parametrize("method", ["nonlinear", "born"])
def test_a_stopped_run_keeps_its_iterate_and_resumes(method):
    iterates = []
    with pytest.raises(qp.ConvergenceError, match="asked to stop") as stop:
        solve(method=method, callback=lambda x: iterates.append(x) or x.iteration == 2)
    last = stop.value.result
    assert not last.converged
    assert cell_values(last.domain, last.medium.absorption, "") == pytest.approx(
        iterates[-1].fields["absorption"]
    )
    whole, resumed = (solve(method=method, tolerance=1e-7, resume=x) for x in (None, iterates[-1]))
    assert resumed.misfit[:3] == last.misfit
    assert resumed.fields["absorption"].x.array == pytest.approx(
        whole.fields["absorption"].x.array, rel=2e-3
    )


TWINS = {"a": qp.Chromophore(0.1, [1, 2]), "b": qp.Chromophore(0.1, [2, 4])}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unknowns": ["absorbtion"]}, "Did you mean 'absorption'"),
        ({"unknowns": ["absorption", "scattering", "gruneisen"]}, "at most two"),
        ({"method": "newton"}, "unknown method"),
        ({"noise": 5}, "5% is 0.05"),
        ({"bounds": {"absorption": (0.6, 1)}}, "outside its bounds"),
        ({"start": replace(START, absorption=0)}, "must be positive"),
        ({"two_step": True}, "two_step is for"),
        ({"unknowns": ["gruneisen"], "fit_scale": True}, "same factor"),
        ({"data": [1.0]}, "one entry for each of 2"),
        ({"data": [1.0, -1.0]}, "source 2 have no positive value"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(qp.InputError, match=message):
        solve(**options)


@pytest.mark.parametrize(
    ("unknowns", "chromophores", "message"),
    [(["a", "b"], TWINS, "rank-deficient"), (["absorption", "scattering"], {}, "2 independent")],
)
def test_unknowns_that_the_data_cannot_fix_are_refused(unknowns, chromophores, message):
    single = qp.Experiment(experiment().domain, SOURCES[:1], wavelengths=[700, 800])
    start = replace(START, chromophores=chromophores)
    with pytest.raises(qp.InputError, match=message):
        qp.reconstruct(single, [images()], start, unknowns=unknowns)
