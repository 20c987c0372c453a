"""The acoustic model against closed forms and j-Wave's series, and fits of time series."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import ranks
from links import check_link, random_vector, uneven_medium
from scipy import ndimage, special
from scipy.sparse.linalg import LinearOperator

import qpat_fem as qp
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.problem import posed
from qpat_fem.inverse.sound.outline import proposed_outline

pytestmark = pytest.mark.filterwarnings("ignore:the light's estimated error")
SOUND = {"sampling_rate": 40.0, "sound_speed": 1500.0}
POINTS = np.array([[12, 0, 0], [7, 7, 7], [-3, 11, 5.0]])


def square(cells=12):
    return qp.Domain.box([8, 8], [cells] * 2, length_unit="mm")


def averaged(function, count, pixel, dim, finer=3):
    """An image around the origin of a function of the distance from there."""
    axis = (np.arange(count * finer) + 0.5 - count * finer / 2) * pixel / finer
    values = function(np.sqrt(sum(x**2 for x in np.meshgrid(*[axis] * dim, sparse=True))))
    means = values.reshape(*(count, finer) * dim).mean(axis=tuple(range(1, 2 * dim, 2)))
    return qp.Image(means, pixel, -count * pixel / 2)


def outgoing(function, signals):
    """The exact series of a pressure that depends on the distance from the origin alone."""
    travel = 1.5 * (signals.detectors.start + np.arange(signals.values.shape[1]) / 40)
    radii = np.linalg.norm(signals.detectors.positions, axis=1, keepdims=True)
    return (radii - travel) * function(np.abs(radii - travel)) / (2 * radii)


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def gaussian(r):
    return np.exp(-(r**2) / 0.5)


def test_a_gaussian_ball():
    found = qp.record(
        square(), averaged(gaussian, 80, 0.06, 3, 1), qp.Detectors(POINTS, start=2.0, **SOUND)
    )
    print(f"Gaussian: {error(found.values, outgoing(gaussian, found)):.2%}")
    assert error(found.values, outgoing(gaussian, found)) < 0.01


def test_a_sphere_s_n_wave():
    """Its jumps are no band-limited thing, so they are compared after one filter for both."""
    ball = averaged(lambda r: 1.0 * (r < 1.5), 64, 0.05, 3)
    found = qp.record(square(), ball, qp.Detectors(POINTS, **SOUND))
    exact = outgoing(lambda r: ((1.5 - r) / 0.0375 + 0.5).clip(0, 1), found)
    inner = ndimage.minimum_filter1d(exact != 0, 21)
    smooth = [ndimage.gaussian_filter1d(x, 3) for x in (found.values, exact)]
    filtered, between = error(*smooth), error(found.values[inner], exact[inner])
    print(f"N-wave: {filtered:.2%}, and unfiltered between the jumps {between:.2%}")
    assert filtered < 0.01
    assert between < 0.025


def test_a_gaussian_cylinder():
    array = qp.Detectors(POINTS[:, :2], waves="cylindrical", samples=700, **SOUND)
    found = qp.record(square(), averaged(gaussian, 120, 0.04, 2), array).values
    k = (np.arange(6000) + 0.5) / 400
    spectra = 0.25 * np.exp(-(k**2) / 8) * k * special.j0(np.outer(np.hypot(*POINTS.T[:2]), k))
    exact = spectra @ np.cos(np.outer(k, 1.5 * np.arange(700) / 40)) / 400
    print(f"cylinder: {error(found, exact):.2%}")
    assert error(found, exact) < 0.01


def test_a_line_source_a_few_wavelengths_away():
    """Its pressure is ∫ k J₀(k R) cos(c k t) dk / 2π, and the response multiplies each wave."""
    keys = {"waves": "cylindrical", "centre_frequency": 1.0, "bandwidth": 0.9, "samples": 48}
    array = qp.Detectors([[2, 0], [2, 2], [-1, 5]], sampling_rate=8.0, sound_speed=1500.0, **keys)
    found = qp.record(square(), qp.Image(np.ones((1, 1)), 0.1, -0.05), array).values
    k, radii = (np.arange(4000) + 0.5) / 200, np.hypot(*array.positions.T[:2])
    spectrum = 0.01 * np.sinc(0.05 * k / np.pi) * array.response(0.75 * k / np.pi) * k / (2 * np.pi)
    exact = spectrum * special.j0(np.outer(radii, k)) @ np.cos(np.outer(k, np.arange(48) * 1.5 / 8))
    print(f"line source: {error(found, exact / 200):.2%}")
    assert error(found, exact / 200) < 0.01


def test_a_slab_sounds_like_its_voxels_and_an_element_like_its_points():
    image, line = (
        averaged(gaussian, 40, 0.1, 2),
        np.outer([-1, 0, 1], [0.5, 0, 0]) + np.array([6, 8, 2]),
    )
    array = qp.Detectors(line, samples=500, centre_frequency=2.0, bandwidth=1.0, **SOUND)
    volume = qp.Image(image.values[:, :, None].repeat(30, 2), 0.1, [-2, -2, -1.5])
    slab = qp.record(square(), image, replace(array, thickness=3.0)).values
    assert error(slab, qp.record(square(), volume, array).values) < 0.02
    points = line[1] + np.outer((np.arange(20) - 9.5) / 20, [0.5, 0, 0])
    summed = qp.record(square(), image, replace(array, positions=points)).values.mean(axis=0)
    wide, narrow = (
        qp.record(square(), image, replace(array, element_width=x)).values[1] for x in (0.5, 0)
    )
    assert error(wide, summed) < 0.015 < 0.04 < error(narrow, summed)


def test_the_rod_s_series_from_its_true_pressure_and_back():
    rod = np.load(Path(qp.__file__).parent / "demo" / "rod.npz")
    path = Path(__file__).parents[1] / "reference" / "rod_series.npz"
    [measured] = qp.read_signals(path, length_unit="mm", waves="cylindrical", samples=1000)
    truth, noise = qp.Image(rod["pressure"], 0.2, -15.0), np.load(path)["noise"]
    residual = (qp.record(square(), truth, measured.detectors).values - measured.values).std()
    image, _ = qp.initial_pressure(measured, truth, length_unit="mm")
    print(f"residual {residual / noise:.3f} noise; image {error(image.values, truth.values):.1%}")
    assert residual < 1.2 * noise
    assert image.values.min() >= 0
    assert error(image.values, truth.values) < 0.08
    assert np.mean(proposed_outline([image]) != (rod["labels"] > 0)) < 0.01


def ring(count=48, **options):
    angles = 2 * np.pi * np.arange(count) / count
    points = 4 + 9 * np.column_stack([np.cos(angles), np.sin(angles)])
    return qp.Detectors(points, **{"sampling_rate": 10.0, "sound_speed": 1500.0} | options)


@pytest.mark.parametrize("basis", ["cells", "pixels"])
@pytest.mark.parametrize("waves", ["spherical", "cylindrical"])
def test_the_link(basis, waves):
    array = ring(9, waves=waves, element_width=0.3, centre_frequency=1.0, bandwidth=1.0)
    values = np.random.default_rng(0).normal(size=(9, 130))
    values[2, 60:70] = np.nan
    data, experiment = [qp.Signals(values, array, baseline=1)], qp.Experiment(square(4), LIGHT)
    options = Options(unknowns=["absorption"], basis=basis, pixel_size=0.7)
    link = posed(experiment, data, uneven_medium(), options, raw=True).measurement.instrument
    check_link(link, random_vector(link.inputs[0], 3), linear=True)


LIGHT = [qp.DiffuseSource("all")]
TRUTH = np.full((20, 20), 0.02)
TRUTH[4:9, 10:15], TRUTH[13:15, 5:7] = 0.05, 0.4
MEDIUM = qp.Medium(absorption=qp.Image(TRUTH, 0.4), reduced_scattering=1.0)


def series(array):
    fine = square(40)
    pressure = qp.Experiment(fine, LIGHT, tolerance=1e-6).simulate(MEDIUM).pressure[0][0]
    exact = qp.record(fine, pressure, array, pixel_size=0.1)
    noise = (
        0.005
        * np.abs(exact.values).max()
        * np.random.default_rng(0).normal(size=exact.values.shape)
    )
    return replace(exact, values=exact.values + noise)


def fit(data, **options):
    options = {"unknowns": ["absorption"], "basis": "pixels", "pixel_size": 0.4} | options
    experiment = qp.Experiment(square(), LIGHT, ordinates=16)
    return qp.reconstruct(experiment, [data], replace(MEDIUM, absorption=0.03), **options)


def region_errors(result):
    found = qp.to_image(result.domain, result.fields["absorption"], MEDIUM.absorption).values
    return np.abs([found[x == TRUTH].mean() / x - 1 for x in np.unique(TRUTH)])


@pytest.mark.parametrize("waves", ["spherical", "cylindrical"])
def test_absorption_from_series_with_an_offset_and_a_dead_channel(waves):
    data = series(ring(waves=waves, thickness=0.4))
    values = data.values + np.random.default_rng(1).normal(size=(48, 1)) * data.values.max()
    values[7] = 0.3
    with pytest.warns(qp.AccuracyWarning, match=r"1 channel\(s\) seem dead, and are left out: 7,"):
        result = fit(replace(data, values=values, baseline=0))
    print(waves, region_errors(result), result.misfit[-1], result.iterations)
    assert region_errors(result).max() < 0.08
    assert result.explained > 0.99
    assert np.isnan(result.signals["fitted"][0][0][7]).all()


def test_the_speed_of_sound_and_a_delay_are_found():
    data = series(ring(waves="cylindrical", sound_speed=1515.0, start=0.08))
    stated = replace(data, detectors=replace(data.detectors, sound_speed=1500.0, start=0.0))
    result = fit(stated, uncertain={"sound_speed": 0.02, "delay": 0.2}, uncertainty=True)
    print(result.factors, region_errors(result))
    assert result.factors["sound_speed"]["mean"] == pytest.approx(1.01, abs=2e-3)
    assert result.factors["delay"]["mean"] == pytest.approx(-0.08, abs=0.01)
    assert region_errors(result).max() < 0.08
    truth = result.fields["absorption_low"].values < TRUTH
    assert np.mean(truth & (result.fields["absorption_high"].values > TRUTH)) > 0.88


def test_a_user_s_operator():
    def blur(x):
        return ndimage.gaussian_filter(x.reshape(20, 20), 0.6, mode="constant").ravel()

    exact = (
        qp.Experiment(square(40), LIGHT).simulate(MEDIUM, grid=[20, 20]).images["pressure"][0][0]
    )
    floor, operator = 2e-3 * exact.values.max(), LinearOperator((400, 400), blur, blur, dtype=float)
    values = blur(exact.values) + floor * np.random.default_rng(0).normal(size=400)
    result = fit(qp.OperatorData(values, operator, exact), pixel_size=None, noise_floor=floor)
    assert region_errors(result).max() < 0.08
    with pytest.raises(qp.InputError, match="not the transpose"):
        qp.OperatorData(values, LinearOperator((400, 400), blur, lambda x: x, dtype=float), exact)
    with pytest.raises(qp.InputError, match="shape"):
        qp.OperatorData(values[1:], operator, exact)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ring(sampling_rate=4e7), "in MHz"),
        (lambda: ring(sound_speed=1.5), "in m/s"),
        (lambda: ring(start=1.5e-5), "in µs"),
        (lambda: ring(centre_frequency=2.0, bandwidth=55), "55% is 0.55"),
        (lambda: qp.Signals(np.zeros((200, 48)), ring()), "48 detectors.*swapped"),
        (lambda: fit(qp.Signals(np.ones((48, 10)), ring())), "end before sound"),
        (lambda: fit(qp.Signals(np.ones((48, 200)), ring(start=100.0))), "start too late"),
        (
            lambda: fit(
                qp.Signals(np.ones((48, 200)), replace(ring(), positions=ring().positions / 1e3))
            ),
            "positions in mm",
        ),
        (lambda: fit(qp.Signals(np.ones((48, 200)), ring())), "all channels are constant"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(qp.InputError, match=message):
        make()


def test_absorbing_surroundings_dim_each_ray_by_its_path():
    beam = qp.BeamSource([-10, 4], [1, 0], numerical_aperture=0.3)
    medium = qp.Medium(absorption=0.1, scattering=1.0, surroundings=[0.0, 0.02, 0.3])
    light = qp.Experiment(square(), [beam], wavelengths=[700, 800, 900]).simulate(medium)
    paths = 10 / np.cos(np.arcsin(0.3) * np.linspace(-1, 1, 1001))
    for energy, absorption in zip(light.energy, medium.surroundings, strict=True):
        assert energy["input"] == pytest.approx(np.exp(-absorption * paths).mean(), rel=2e-3)
        assert energy.get("dimmed", 0) + energy["input"] == pytest.approx(1, abs=2e-3)


def found_on_these_ranks():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit(series(ring(waves="cylindrical"))).fields["absorption"].values.ravel().tolist()


def test_two_ranks_find_the_same():
    done = ranks.run(2, __file__, timeout=120)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(found_on_these_ranks(), rel=5e-3)


if __name__ == "__main__":
    found = found_on_these_ranks()
    if square().world.rank == 0:
        print(json.dumps(found))


@pytest.mark.parametrize(("texture", "least", "most"), [(0, 1.05, 1.3), (None, 1.3, 4)])
def test_series_of_an_unknown_scale(texture, least, most):
    """A phantom's evenness tells the scale, and tissue leaves it more open."""
    data = series(ring(waves="cylindrical"))
    data = replace(data, values=1e4 * data.values)
    result = fit(data, fit_scale=True, texture=texture, uncertainty=True)
    print(scale := result.factors["scale"], result.iterations)
    assert scale["low"] < 1e4 < scale["high"]
    assert least < scale["high"] / scale["low"] < most
    assert result.iterations < 60


def test_inputs_that_worsen_the_fit_of_series_are_stopped():
    """The series have lost their long waves, and the response does not say so."""
    data = series(ring(waves="cylindrical"))
    values = data.values - 0.9 * ndimage.gaussian_filter1d(data.values, 8.0, mode="constant")
    with pytest.warns(qp.AccuracyWarning) as caught:
        result = fit(replace(data, values=values), fit_scale=True, texture=0)
    print(result.iterations, result.scale, [str(x.message)[:50] for x in caught])
    assert any("fit the series worse" in str(x.message) for x in caught)
