"""Each part of the statistical model in docs/model.md, on a case that goes wrong without it."""

import functools
import re
from dataclasses import replace

import numpy as np
import pytest
from files.command import qpat, summary, write_case
from inverse.squares import (
    DEPTH,
    START,
    N,
    X,
    Y,
    covered,
    fit,
    holds,
    images,
    medium,
    pixels,
    square,
    vessels,
)
from scipy import ndimage

import qpat_fem as qp
from qpat_fem.geometry.modes import COUNT, Modes

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")

SCATTERING = {"uncertain": {"scattering": 0.25}, "uncertainty": True}
TWO = ("xmin", "xmax")


def width(interval):
    return np.log(interval["high"] / interval["low"])


def test_the_modes_have_the_stated_variance_and_length():
    """Matérn's correlation falls to 1 / e over the length."""
    cells = square().cells
    modes = Modes(square(), cells.centres, cells.volumes)
    shapes = modes.on_sites.apply(np.eye(COUNT))
    assert shapes.T @ shapes / len(shapes) == pytest.approx(np.eye(COUNT), abs=0.2)
    covariance = shapes * modes.variances(3.0) @ shapes.T
    apart = np.linalg.norm(cells.centres[:, None] - cells.centres, axis=2)
    assert covariance.diagonal().mean() == pytest.approx(1, abs=0.06)
    assert covariance[abs(apart - 3) < 0.1].mean() == pytest.approx(np.exp(-1), abs=0.04)


@pytest.mark.parametrize("shape", ["rise", "pale core"])
def test_a_trend_is_texture_unless_the_body_is_a_phantom(shape):
    core = np.exp(-((X - 5) ** 2 + (Y - 5) ** 2) / 18)
    truth = 0.02 * (1 + (0.6 if shape == "rise" else -0.4) * core)
    data = images(medium(absorption=truth))
    result = fit(data, **SCATTERING)
    assert holds(result.factors["scattering"], 1)
    assert covered(result, truth).mean() > 0.9
    assert not holds(fit(data, texture=0, **SCATTERING).factors["scattering"], 1)


def test_organs_with_soft_borders_are_not_taken_for_a_wrong_scattering():
    truth = 0.03 * np.exp(ndimage.gaussian_filter(1.0 * (DEPTH > 1.5), 0.5))
    result = fit(images(medium(absorption=truth)), **SCATTERING)
    assert covered(result, truth).mean() > 0.9


@pytest.mark.parametrize("where", ["organs", "skin"])
def test_an_uncertain_scattering_also_varies_in_tissue(where):
    """The factor is all but fixed by two sources. The rest must widen the intervals."""
    varied = (
        0.3 * np.sign(np.sin(0.63 * X) * np.sin(0.63 * Y))
        if where == "organs"
        else 0.6 * (DEPTH < 0.5)
    )
    truth = medium(absorption=0.05, reduced_scattering=np.exp(varied - varied.mean()))
    result = fit(images(truth, TWO, 0.01), sides=TWO, noise=0.01, **SCATTERING)
    assert covered(result, 0.05).mean() > 0.9
    assert isinstance(result.medium.reduced_scattering, float)


def test_a_variation_with_a_length_is_fitted():
    varied = np.exp(0.25 * np.sin(0.63 * X) * np.sin(0.63 * Y))
    sides = (*TWO, "ymin", "ymax")
    data = images(medium(absorption=0.05, reduced_scattering=varied), sides, 0.01)
    uncertain = {"scattering": {"deviation": 0.25, "length": 4.0}}
    result = fit(data, sides=sides, noise=0.01, uncertain=uncertain)
    assert result.misfit[-1] < 1.5 < 10 < fit(data, sides=sides, noise=0.01).misfit[-1]
    found = qp.to_image(result.domain, result.medium.reduced_scattering, [N, N]).values
    assert np.abs(found / varied - 1).mean() < 0.04
    assert pixels(result, "scattering_factor") == pytest.approx(found, rel=0.02)


@functools.cache
def uncalibrated(**options):
    data = images(medium(absorption=0.02), gains=500)
    return fit(data, fit_scale=True, **SCATTERING, **options)


def test_one_uncalibrated_image_leaves_the_level_open_and_says_so():
    result = uncalibrated()
    assert holds(result.factors["scale"], 500)
    assert covered(result, 0.02).all()
    assert width(result.factors["scale"]) > 1
    assert list(result.narrowing) == ["scale", "scattering"]
    assert result.narrowing["scale"] < 0.3
    assert result.iterations < 25


def test_a_known_level_bounds_the_scale():
    result = uncalibrated(level=0.05)
    assert pixels(result).mean() == pytest.approx(START.absorption, rel=0.05)
    assert width(result.regions["all"]["absorption"]) == pytest.approx(4 * 0.05, rel=0.15)


def test_no_mean_is_known_better_than_the_light_and_least_in_the_dark():
    """Noise alone would leave a twentieth of a percent."""
    truth = medium(absorption=0.2)
    data = images(truth, ["xmin"], 0.003, gains=1 + 0.005 * X)
    result = fit(data, truth, ["xmin"], noise=0.003, uncertainty=True, texture=0)
    assert covered(result, 0.2)[: N // 2].mean() > 0.9


def test_the_size_of_a_smooth_error_is_inferred():
    """It is too small to raise the misfit above 1."""
    sides = (*TWO, "ymin", "ymax")
    gains = np.reshape([1.1, 1.04, 1.01, 0.95], (4, 1, 1)) + 0.05 * np.array(
        [np.cos(0.3 * Y), -np.cos(0.3 * X), np.cos(0.6 * X), np.cos(0.6 * Y)]
    )
    data = images(medium(absorption=0.02), sides, 0.08, gains[:, None])
    result = fit(data, sides=sides, noise=0.1, uncertainty=True)
    assert result.misfit[-1] < 1
    clean = fit(
        images(medium(absorption=0.02), sides, 0.08), sides=sides, noise=0.1, uncertainty=True
    )
    wide, narrow = (width(x.regions["all"]["absorption"]) for x in (result, clean))
    assert wide > 1.25 * narrow


def test_a_misfit_far_above_one_widens_the_intervals_as_a_correlated_error():
    """White noise of that size would average out over the pixels."""
    data = images(medium(absorption=0.02), noise=0.1)
    result = fit(data, per_region=True, noise=0.01, uncertainty=True)
    assert result.misfit[-1] > 50
    assert width(result.regions["all"]["absorption"]) > 3 * 4 * 0.1 / N


def test_correlated_noise_is_told_from_the_redundant_data():
    sides = ("all", *TWO)
    blotches = ndimage.gaussian_filter(
        np.random.default_rng(1).normal(size=(3, 1, N, N)), [0, 0, 0.8, 0.8]
    )
    data = images(medium(absorption=0.02), sides, 0.0, 1 + 0.03 * blotches / blotches.std())
    assert covered(fit(data, sides=sides, uncertainty=True), 0.02).mean() > 0.93


def test_the_intervals_allow_for_a_coarse_light():
    truth = medium(absorption=0.03)
    data = images(truth, ["xmin"], 0.003)
    result = fit(data, truth, ["xmin"], {"ordinates": 6}, noise=0.003, uncertainty=True)
    assert covered(result, 0.03).mean() > 0.9


def test_the_intervals_of_a_linear_method_allow_for_its_error():
    truth = vessels(0.15)
    result = fit(
        images(medium(absorption=truth)), medium(absorption=0.02), method="born", uncertainty=True
    )
    assert covered(result, truth)[truth > 0.1].all()
    assert (pixels(result) <= pixels(result, "absorption_high")).all()


def test_a_scarce_absorbers_interval_reaches_zero_and_not_infinity():
    def blood(oxygenated, reduced):
        amounts = {"HbO2": oxygenated, "Hb": reduced}
        parts = {x: qp.Chromophore(y, qp.absorption_spectrum(x)) for x, y in amounts.items()}
        return replace(START, absorption=0.0, chromophores=parts)

    solver = {"wavelengths": [700, 850]}
    data = images(blood(100.0, 0.5), **solver)
    result = fit(data, blood(60.0, 30.0), solver=solver, unknowns=["HbO2", "Hb"], uncertainty=True)
    assert np.median(pixels(result, "Hb_low")) < 0.05
    assert pixels(result, "Hb_high").max() < 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"texture": 30}, "25% is 0.25"),
        ({"texture": {"deviation": 0.3, "lenght": 3}}, "Did you mean 'length'"),
        ({"texture": {"length": 3}}, "needs a relative standard deviation"),
        ({"texture": {"deviation": 0.3, "length": 0}}, "length of texture must be a positive"),
        ({"texture": 0.3, "per_region": True}, "per_region leaves no room for a texture"),
        ({"texture": 0.3, "prior": "none"}, "leaves no room for a texture"),
        ({"level": 0}, "level must be positive"),
        ({"level": 1, "method": "explicit", "basis": "cells"}, "cannot use level"),
        ({"uncertain": {"energy": {"deviation": 0.1, "length": 3}}}, "energy is one number"),
    ],
)
def test_bad_keys_are_refused(options, message):
    with pytest.raises(qp.InputError, match=message):
        fit([[qp.Image(np.ones((N, N)), 0.5)]], **options)


def test_the_command_takes_the_keys_and_says_what_to_measure(tmp_path):
    [[image]] = images(medium(absorption=0.02), gains=500)
    np.save(tmp_path / "p.npy", image.values)
    keys = {"unknowns": ["absorption"], "basis": "pixels", "fit_scale": True, "uncertainty": True}
    keys |= {"texture": {"deviation": 0.2, "length": 4.0}, "level": 0.7}
    case = write_case(
        tmp_path / "case.toml",
        length_unit="mm",
        mesh={"shape": "rectangle", "size": [10, 10], "cells": [10, 10]},
        medium={"absorption": 0.03, "reduced_scattering": 1.0, "anisotropy": 0.5},
        source=[{"type": "diffuse", "boundary": "all", "data": {"file": "p.npy", "spacing": 0.5}}],
        reconstruct=keys | {"uncertain": {"scattering": {"deviation": 0.2, "length": 5.0}}},
        output=None,
    )
    assert re.search(r"noise 3\.\d% as estimated", qpat("check", case, "--no-plots").stdout)
    said = qpat("reconstruct", case, "-o", tmp_path / "out").stdout
    assert "Knowing the scale would narrow the intervals most" in said
    settings = summary(tmp_path / "out")["settings"]
    assert (settings["texture"], settings["level"]) == (keys["texture"], 0.7)
    factors = qp.read_result(tmp_path / "out").fields["scattering_factor"].values
    assert 0.7 < factors.min() < factors.max() < 1.4


def test_the_lights_error_is_estimated_for_the_variation_that_was_fitted():
    varied = np.exp(0.4 * np.sin(0.63 * X) * np.sin(0.63 * Y))
    data = images(medium(absorption=0.05, reduced_scattering=varied), TWO, 0.01)
    assert fit(data, sides=TWO, noise=0.01, uncertain={"scattering": 0.25}).estimated_error < 0.01


def test_outliers_do_not_pull_an_input_once_they_are_known():
    sides, gains = ("all", *TWO), np.ones((3, 1, N, N))
    gains[0, 0, 3:8, 3:8] = 3
    data = images(medium(absorption=0.02), sides, gains=gains)
    options = {"sides": sides, "misfit": "robust", "uncertain": {"energy": 0.05}}
    first = fit(data, **options)
    again = fit(data, resume=first.last, **options)
    energies = [[x.factors[f"energy_source{k}"]["mean"] for k in (1, 2)] for x in (first, again)]
    assert np.divide(*energies[0]) == pytest.approx(np.divide(*energies[1]), abs=0.01)


def test_one_region_and_a_scale_are_found_from_a_start_far_off():
    """In turns they take 16 steps here, and on a real slice they can end in another valley."""
    data = images(medium(absorption=0.25, reduced_scattering=2.0), noise=0.01, gains=500)
    start = medium(absorption=0.02, reduced_scattering=2.0)
    result = fit(data, start, per_region=True, fit_scale=True, noise=0.01)
    assert pixels(result) == pytest.approx(0.25, rel=0.02)
    assert result.iterations < 8
