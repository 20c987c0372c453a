"""Uncertain inputs, black cells and intervals. The data come from a finer mesh."""

import csv
import functools
import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import ranks
from files.command import images, qpat, summary, write_case
from links import chain_of
from scipy import stats

import qpat_fem as qp
from qpat_fem.base import random
from qpat_fem.inverse.likelihoods.relative import Relative
from qpat_fem.inverse.posterior import large_scales
from qpat_fem.inverse.solve.adaptation import Adaptation

pytestmark = pytest.mark.filterwarnings("ignore:the light's estimated error")
N = 20
LIGHT = [qp.DiffuseSource("all")]


def square(cells=N):
    return qp.Domain.box([10, 10], [cells] * 2, length_unit="mm")


def vessels(strength=0.3):
    values = np.full((N, N), 0.02)
    values[2:5, 9:12] = values[12:14, 5:7] = strength
    return qp.Medium(absorption=qp.Image(values, 0.5), reduced_scattering=1.0, anisotropy=0.7)


@functools.cache
def measured(strength=0.3):
    light = qp.Experiment(square(2 * N), LIGHT, tolerance=1e-6).simulate(
        vessels(strength), grid=[N, N]
    )
    [[exact]] = light.images["pressure"]
    return exact.with_values(exact.values * np.random.default_rng(0).normal(1, 0.03, (N, N)))


def fit(scattering=1.0, data=None, **options):
    start = replace(vessels(), absorption=0.03, reduced_scattering=scattering)
    usual = {"unknowns": ["absorption"], "basis": "pixels", "noise": 0.03, "texture": 0}
    options = usual | options
    return qp.reconstruct(
        qp.Experiment(square(), LIGHT, ordinates=16), [data or measured()], start, **options
    )


def region_errors(result):
    truth, found = vessels().absorption.values, result.fields["absorption"].values
    return [found[truth == x].mean() / x - 1 for x in np.unique(truth)]


@pytest.mark.parametrize("stated", [0.8, 1.2])
def test_a_wrong_scattering_is_named_and_can_be_fitted(stated):
    with pytest.warns(qp.AccuracyWarning, match=r"a scattering about (1\.[12]|0\.[78]).*uncertain"):
        assert np.abs(region_errors(fit(stated))).max() > 0.06
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fit(stated, uncertain={"scattering": 0.25}, uncertainty=True)
    factor = result.factors["scattering"]
    print(f"stated {stated}: regions {np.round(region_errors(result), 3)}, factor {factor}")
    assert np.abs(region_errors(result)).max() < 0.05
    assert factor["low"] < 1 / stated < factor["high"] < 1.25 * factor["low"]
    assert result.medium.reduced_scattering == pytest.approx(stated * factor["mean"])


def test_the_right_inputs_draw_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit().factors == {}


def test_a_black_pixel_does_not_run_away_unless_bounds_allow_it():
    data = measured(3.0)
    options = {
        "data": data.with_values(1.2 * data.values),
        "prior": "none",
        "basis": "cells",
        "tolerance": 0.01,
    }
    with pytest.warns(qp.AccuracyWarning, match="are black"):
        held = qp.to_image(square(), fit(**options).fields["absorption"], [N, N]).values
    assert held.max() < 3 * 3.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        free = fit(bounds={"absorption": (0, 60)}, **options).fields["absorption"]
    assert qp.to_image(square(), free, [N, N]).values.max() > 1.3 * held.max()


@pytest.mark.parametrize("names", [["absorption"], ["absorption", "scattering"]])
def test_deviations_match_the_dense_posterior(names, monkeypatch):
    """Rytov's problem is linear, and without a prior the data alone count."""
    estimate = Adaptation.estimate  # The dense posterior takes the light for exact.
    monkeypatch.setattr(Adaptation, "estimate", lambda *x, keep: estimate(*x))
    monkeypatch.setattr(large_scales, "_LEAST_ERROR", 1e-6)
    domain, start = square(12), replace(vessels(), absorption=0.1)
    sources = [qp.DiffuseSource(side) for side in ("xmin", "xmax", "ymin", "ymax")]
    experiment = qp.Experiment(domain, sources, ordinates=24)
    data = experiment.simulate(start, grid=[12, 12]).images["pressure"]
    size = 10 / (12 if len(names) == 1 else 6)
    options = {"unknowns": names, "method": "rytov", "basis": "pixels", "pixel_size": size}
    result = qp.reconstruct(
        experiment, data, start, noise=0.03, prior="none", uncertainty=True, **options
    )
    chain, point, measurement = chain_of(
        experiment, start, data[0][0], names, "pixels", pixel_size=size, noise=0.03
    )
    jacobian = chain.at(*point, 1e-8)
    weights = Relative(measurement, jacobian.value).weights(jacobian.value)
    units = np.eye(point.x.values.size).reshape(-1, *point.x.values.shape)
    columns = [jacobian.derivative(point.x.space.vector(x), point.factors, 1e-6) for x in units]
    dense = np.array([(weights * x.values).ravel() for x in columns])
    exact = np.sqrt(np.diag(np.linalg.inv(dense @ dense.T))).reshape(point.x.values.shape)
    for name, deviations in zip(names, exact.T, strict=True):
        reach = (
            np.log(result.fields[f"{name}_high"].values / result.fields[f"{name}_low"].values) / 2
        )
        ratios = reach.ravel() / 1.96 / deviations
        print(f"{name}: {ratios.min():.3f} to {ratios.max():.3f} of the dense deviations")
        assert np.abs(ratios - 1).max() < 0.1


@pytest.mark.parametrize("options", [{"method": "born"}, {"method": "rytov"}, {"basis": "cells"}])
def test_every_method_and_basis_has_intervals(options):
    result = fit(data=measured(0.04), uncertain={"energy": 0.01}, uncertainty=True, **options)
    low, found, high = (
        qp.to_image(result.domain, result.fields["absorption" + end], [N, N]).values
        for end in ("_low", "", "_high")
    )
    truth = vessels(0.04).absorption.values
    assert ((low <= found) & (found <= high)).all()
    assert np.mean((low < truth) & (truth < high)) > 0.88
    assert np.median(high / low) < 1.25
    assert (
        result.regions["all"]["absorption"]["low"]
        < truth.mean()
        < result.regions["all"]["absorption"]["high"]
    )


def test_the_command_writes_intervals_that_open_in_the_dark(tmp_path):
    medium = {"chromophores": {"HbO2": 900.0, "Hb": 600.0}, "reduced_scattering": 1.0}
    labels = np.ones((30, 6), "u1")
    labels[15:] = 2
    np.save(tmp_path / "labels.npy", labels)
    mesh = {"file": "labels.npy", "spacing": 0.6, "region_names": {"near": 1, "far": 2}}
    common = {"length_unit": "mm", "wavelengths": [700, 850], "output": {"grid": [30, 6]}}
    fine = write_case(tmp_path / "fine.toml", mesh=mesh | {"refine": 1}, medium=medium, **common)
    qpat("simulate", fine, "-o", tmp_path / "fine", "--no-plots")
    exact = images(tmp_path / "fine")["pressure"][0]
    floor = 2e-3 * exact.max()
    np.save(tmp_path / "p.npy", exact + floor * np.random.default_rng(0).normal(size=exact.shape))
    data = {"file": "p.npy", "spacing": 0.6, "axes": ["wavelength", "x", "y"]}
    keys = {"unknowns": ["HbO2", "Hb"], "basis": "pixels", "noise_floor": floor, "noise": 0.01}
    case = write_case(
        tmp_path / "case.toml",
        mesh=mesh,
        medium=medium | {"chromophores": {"HbO2": 700.0, "Hb": 700.0}},
        source=[{"type": "diffuse", "boundary": "xmin", "data": data}],
        reconstruct=keys | {"uncertainty": True, "texture": 0, "uncertain": {"Energy": 0.02}},
        **common,
    )
    done = qpat("reconstruct", case, "-o", tmp_path / "out")
    assert "Fitted for energy_wavelength2" in done.stdout
    assert list(summary(tmp_path / "out")["narrowing"]) == ["energy"]
    found, stored = images(tmp_path / "out"), summary(tmp_path / "out")
    ratios = found["total_haemoglobin_high"] / found["total_haemoglobin_low"]
    assert ratios[:3].max() < 1.6
    assert 8 < ratios[-5:].min() < ratios.max() < 1e5
    assert (found["oxygen_saturation_low"] <= 0.6).all()
    assert (found["oxygen_saturation_high"][-5:] > 0.85).all()
    far = stored["regions"]["far"]["total_haemoglobin"]
    assert far["low"] < 0.5 * far["mean"]
    assert set(stored["factors"]) == {"energy_wavelength1", "energy_wavelength2"}
    with (tmp_path / "out" / "regions.csv").open(encoding="utf-8") as file:
        rows = {(x["region"], x["quantity"]): x for x in csv.DictReader(file)}
    assert float(rows["far", "total_haemoglobin"]["high"]) == pytest.approx(far["high"], rel=1e-5)
    assert {"uncertainty.png", "profile.png"} <= {x.name for x in (tmp_path / "out").iterdir()}
    again = qp.read_result(tmp_path / "out")
    assert again.domain.regions() == {"near": 1, "far": 2}
    assert "Hb_low" in again.fields


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"uncertain": {"scatering": 0.1}}, "Did you mean 'scattering'"),
        ({"uncertain": {"absorption": 0.1}}, "among the unknowns"),
        ({"uncertain": {"scattering": 25}}, "25% is 0.25"),
        ({"uncertain": {"scattering_exponent": 0.1}}, "needs several wavelengths"),
        ({"uncertain": ["scattering"]}, "a deviation for each name"),
        ({"uncertainty": True, "method": "explicit", "basis": "cells"}, "cannot use uncertainty"),
    ],
)
def test_bad_keys_are_refused(options, message):
    with pytest.raises(qp.InputError, match=message):
        fit(**options)


def test_a_resumed_run_finds_the_same_factor():
    seen, options = [], {"uncertain": {"scattering": 0.25}}
    whole = fit(0.8, callback=seen.append, **options)
    assert fit(0.8, resume=seen[4], **options).factors["scattering"] == pytest.approx(
        whole.factors["scattering"], rel=5e-3
    )


def test_random_numbers_are_normal_and_independent():
    draws = random.normal(np.arange(2)[:, None], 3, np.arange(20_000))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(draws)[0, 1]) < 0.03
    assert abs(np.corrcoef(draws[0, 1:], draws[0, :-1])[0, 1]) < 0.03


def widths():
    result = fit(0.9, uncertain={"scattering": 0.25}, uncertainty=True)
    ends = result.fields["absorption_high"].values / result.fields["absorption_low"].values
    return [*result.factors["scattering"].values(), *np.log(ends).ravel()]


def test_two_ranks_find_the_same_intervals():
    done = ranks.run(2, __file__, timeout=120)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(widths(), rel=0.01)


if __name__ == "__main__":
    found = widths()
    if square().world.rank == 0:
        print(json.dumps(found))
