"""The sensors' transposes, and their data on any ranks. As a script, this stores one run's."""

import sys
import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ranks
from instruments.direct_sums import error, ring
from links import check_link, random_vector

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays
from qpat_fem.instruments.acoustics.band import Band
from qpat_fem.instruments.acoustics.elevation import Profiles
from qpat_fem.instruments.acoustics.medium import sound_medium
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.sensors import SoundSensor
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.problem import posed

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")
MEDIUM = qp.Medium(
    absorption=0.05,
    scattering=2.0,
    sound_speed=lambda x: 1560 + 20 * x[0],
    sound_attenuation=lambda x: 12 + 2 * x[1],
)
TALL = {"element_width": 0.4, "element_height": 3.0, "element_focus": 5.0}
#: The number of detectors, their keys, the pixels' dimension and the band.
KINDS = {
    "profiles": (5, TALL, 2, Band(0.3, 2.0)),
    "one detector": (1, TALL, 2, Band(0.3, 2.0)),
    "samples": (5, {"waves": "cylindrical"}, 2, None),
    "slab": (3, {"thickness": 2.0, "element_width": 0.4}, 2, Band(0.0, 1.5)),
    "voxels": (3, {"element_diameter": 2.0, "element_focus": 5.0}, 3, Band(0.3, 2.0)),
}


def pulses_of(array):
    """Five, with baselines of their own. Some have gaps, and one has lost a channel."""
    values = np.random.default_rng(0).normal(size=(5, len(array), 70))
    values[0, 0, 35:41] = values[1, -1] = values[2, :, 38] = np.nan
    degrees = [1, None, 0, 2, None]
    return [qp.Signals(x, array, baseline=k) for x, k in zip(values, degrees, strict=True)]


def sensor_of(kind, change=lambda pulse: pulse, **options):
    count, keys, dim, band = KINDS[kind]
    array = ring(count, 6.0, sampling_rate=10.0, **keys)
    body = qp.Domain.box([2] * dim, [2] * dim, length_unit="mm")
    like = qp.Image(np.zeros([5] * dim), 0.4, thickness=keys.get("thickness"))
    heights, profiles = np.linspace(-2, 2, 9), None
    if array.has_focus:
        profiles = Profiles(heights, np.array([np.exp(-(heights**2)), heights]))
    heard = np.arange(1, like.values.size - 2)
    scene = Scene(array, like, heard, "mm", sound_medium(body, MEDIUM, like), profiles)
    pulses = [change(x) for x in pulses_of(array)]
    sensor = SoundSensor(body.comm, pulses, scene, band, **{"dtype": np.float64} | options)
    sensor.amounts = np.random.default_rng(1).normal(size=(5, scene.profile_count, len(heard)))
    return sensor


def both_ways(sensor):
    """The series of a random pressure and the transpose of a random load, after a dot product."""
    random = np.random.default_rng(2)
    pixels = random.normal(size=(5, len(sensor.scene.heard)))
    whole = random.normal(size=(5, len(sensor.scene.detectors), sensor.values.shape[2]))
    data, back = sensor.apply(pixels), sensor.transpose(whole[:, sensor.own])
    forth = sensor.comm.allreduce(np.vdot(data, whole[:, sensor.own]))
    mismatch = abs(forth / np.vdot(pixels, back) - 1)
    return sensor.whole(data), back, mismatch


@pytest.mark.parametrize("kind", KINDS)
def test_the_transpose_is_exact(kind):
    """In single precision and without kept taps, the map is still the same."""
    double, single = both_ways(sensor_of(kind)), both_ways(sensor_of(kind, dtype="f", room=0))
    print(f"{kind}: the dot products differ by {double[2]:.0e}, and in single {single[2]:.0e}")
    assert double[2] < 1e-11
    assert single[2] < 1e-4
    assert error(single[1], double[1]) < 1e-4


@pytest.mark.parametrize("kind", ["profiles", "samples"])
def test_each_pulse_s_own_baseline_does_not_change_the_data(kind):
    def drifting(more):
        def change(pulse):
            degree = more + (-1 if pulse.baseline is None else pulse.baseline)
            drift = np.linspace(0.5, 3, 70) ** degree * (degree >= 0)
            return replace(pulse, values=pulse.values + np.outer(np.arange(1, 6), drift))

        return sensor_of(kind, change).values

    plain = sensor_of(kind).values
    assert error(drifting(0), plain) < 1e-10
    # One degree more is data, but for an offset below the band.
    assert all(error(drifting(1)[k], plain[k]) > 1e-3 for k in (0, 2, 3))


def test_the_data_of_a_pressure_s_series_are_its_prediction_despite_gaps_and_baselines():
    array = ring(
        5, 6.0, sampling_rate=10.0, samples=70, centre_frequency=0.8, bandwidth=1.0, **TALL
    )
    body = qp.Domain.box([2, 2], [2, 2], length_unit="mm")
    image = qp.Image(np.random.default_rng(3).uniform(size=(5, 5)), 0.4)
    series = qp.record(body, image, array, medium=MEDIUM).values
    pulses = [
        replace(x, values=0 * x.values + series + (x.baseline is not None))
        for x in pulses_of(array)
    ]
    scene = Scene(array, image, np.arange(25), "mm", sound_medium(body, MEDIUM, image))
    sensor = SoundSensor(body.comm, pulses, scene, Band(0.3, 2.0))
    predicted = sensor.apply(np.tile(image.values.ravel(), (5, 1)))
    assert error(predicted, sensor.values) < 0.02


def scanner_sums(count):
    """Of the link of a slice that tall elements hear at two wavelengths, through its medium."""
    body = qp.extrude(qp.Domain.box([2, 2], [2, 2], length_unit="mm"), 8.0)
    beam = qp.BeamSource([-3, 1, 0], [1, 0, 0], aperture=qp.Aperture(diameter=1.5))
    experiment = qp.Experiment(body, [beam], wavelengths=[700, 800], ordinates=6)
    pulses = pulses_of(ring(count, 6.0, sampling_rate=10.0, band=(0.3, 1.8), **TALL))
    options = Options(unknowns=["absorption"], basis="pixels", pixel_size=0.4)
    problem = posed(experiment, [[pulses[0], pulses[2]]], MEDIUM, options, raw=True)
    assert problem.measurement.hears_along_z
    link = problem.measurement.instrument
    pressure = random_vector(link.inputs[0], 3)
    check_link(link, pressure, linear=True)
    return np.array(link.whole(link.at(pressure).value.values))


def fit_of_one_detector():
    arrays = replace(box_arrays([2, 2], [2, 2]), cell_labels=np.ones(8, int))
    body = qp.Domain.from_arrays(arrays, length_unit="mm")
    experiment = qp.Experiment(body, [qp.DiffuseSource("all")], ordinates=8)
    [[pressure]] = experiment.simulate(replace(MEDIUM, absorption=0.08)).pressure
    array = ring(1, 6.0, sampling_rate=10.0, centre_frequency=0.5, bandwidth=1.5, **TALL)
    data = [qp.record(body, pressure, array, medium=MEDIUM)]
    options = {"per_region": True, "uncertain": {"delay": 0.01}, "pixel_size": 0.25}
    result = qp.reconstruct(experiment, data, MEDIUM, unknowns=["absorption"], **options)
    return qp.to_image(body, result.fields["absorption"], [1, 1]).values


def everything():
    found = {f"scanner of {count}": scanner_sums(count) for count in (1, 3)}
    for kind in KINDS:
        series, back, mismatch = both_ways(sensor_of(kind))
        assert mismatch < 1e-11
        found |= {f"{kind}, series": series, f"{kind}, transpose": back}
    return found | {"fit": fit_of_one_detector()}


def test_two_ranks_give_the_same_even_with_one_detector(tmp_path):
    done = ranks.run(2, __file__, tmp_path / "found.npz", timeout=120)
    assert done.returncode == 0, done.stderr
    found, serial = np.load(tmp_path / "found.npz"), everything()
    assert serial["fit"] == pytest.approx(0.08, rel=0.05)
    for name, values in serial.items():
        tolerance = (1e-3 if name == "fit" else 1e-5) * np.nanmax(np.abs(values))
        np.testing.assert_allclose(found[name], values, atol=tolerance, rtol=0, err_msg=name)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = everything()
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[1], **results)
