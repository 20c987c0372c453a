"""Speeds of sound that are found from series of the full wave equation, and the warning."""

import warnings
from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import wave_equation
from instruments.direct_sums import SQUARE, error, midpoints, on_centres, ring
from scipy import ndimage

import qpat_fem as qp
from qpat_fem.inverse.sound.initial_pressure import of_view

LIKE = qp.Image(np.zeros((40, 40)), 0.25, -5)
X, Y = np.meshgrid(*[midpoints(88, 11)] * 2, indexing="ij")
INSIDE = ((4.5 - np.hypot(X, Y)) / 0.125 + 0.5).clip(0, 1)
VESSELS = [(0.3, 0.2), (-2, 1), (1.5, -2.2), (2.6, 1.9), (-1.1, -3), (-0.4, 3.1)]
PRESSURE = 0.2 * ndimage.gaussian_filter(INSIDE, 1.5) + sum(
    np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 0.1) for x, y in VESSELS
)


def noisy(values):
    return values + 0.01 * values.max() * np.random.default_rng(0).normal(size=values.shape)


@cache
def scan(tissue):
    """Of a disc of 9 mm at this speed, in water of 1480 m/s."""
    array = ring(48, 9.0, waves="cylindrical", sampling_rate=25.0, sound_speed=1480.0)
    array = on_centres(array, 0.125)
    speed, points = 1480 + (tissue - 1480) * INSIDE, array.positions[:, :2]
    [values] = wave_equation.series(PRESSURE[None], speed, 0 * speed, 0.125, points, 25, 270)
    return qp.Signals(noisy(values), array)


def stating(signals, speed):
    return replace(signals, detectors=replace(signals.detectors, sound_speed=speed))


def speeds(signals, *tissue):
    hearing = of_view(LIKE, "mm", MPI.COMM_WORLD, *tissue)
    hearing.tuned([signals])
    return hearing.speeds(), hearing.factors(intervals=True)


def test_auto_finds_the_water_s_speed_and_the_image():
    found = speeds(stating(scan(1480), "auto"))[0]["sound_speed"]
    print(f"auto: {found:.1f} for 1480 m/s")
    assert found == pytest.approx(1480, rel=0.002)
    image = qp.initial_pressure(stating(scan(1480), "auto"), LIKE, length_unit="mm")[0]
    assert error(image.values, PRESSURE[4:-4, 4:-4].reshape(40, 2, 40, 2).mean(axis=(1, 3))) < 0.15


@pytest.mark.parametrize("off", [0.97, 1.03])
def test_the_water_s_speed_is_found_from_3_percent_off(off):
    found, factors = speeds(stating(scan(1480), 1480 * off), None, None, {"sound_speed": 0.03})
    print(f"water from {off}: {found}, {factors}")
    assert found["sound_speed"] == pytest.approx(1480, rel=0.002)
    assert factors["sound_speed"]["mean"] == pytest.approx(1 / off, rel=0.002)


@pytest.mark.parametrize("off", [0.97, 1.03])
def test_the_tissue_s_speed_is_found_from_3_percent_off(off):
    body = qp.disk(9, length_unit="mm", cell_size=0.6)
    medium = qp.Medium(scattering=0.0, sound_speed=1560 * off)
    found, factors = speeds(scan(1560), body, medium, {"tissue_sound_speed": 0.03})
    print(f"tissue from {off}: {found}, {factors}")
    assert found["sound_speed"] == 1480
    assert found["tissue_sound_speed"] == pytest.approx(1560, rel=0.005)
    assert factors["tissue_sound_speed"]["low"] < 1 / off < factors["tissue_sound_speed"]["high"]


def line_scan():
    """From one side, where only the image's sharpness tells the speed."""
    points = np.column_stack([midpoints(48, 18), np.full(48, -8)])
    array = qp.Detectors(points, sampling_rate=25.0, sound_speed=1480.0, waves="cylindrical")
    signals = qp.record(SQUARE, qp.Image(PRESSURE, 0.125, -5.5), array)
    return replace(signals, values=noisy(signals.values))


def test_auto_from_one_side():
    found = speeds(stating(line_scan(), "auto"))[0]["sound_speed"]
    print(f"auto from one side: {found:.1f} for 1480 m/s")
    assert found == pytest.approx(1480, rel=0.015)


@pytest.mark.parametrize("off", [0.97, 1.03])
def test_a_wrong_speed_draws_a_warning_that_names_a_better_one(off):
    with pytest.warns(qp.AccuracyWarning, match="out of focus") as caught:
        speeds(stating(scan(1480), round(1480 * off)))
    better = float(str(caught[0].message).split("about ")[1].split(".")[0])
    assert better == pytest.approx(1480, rel=0.01)


@pytest.mark.parametrize("kind", ["ring", "line", "tissue"])
def test_the_right_speed_draws_none(kind):
    signals, tissue = line_scan() if kind == "line" else scan(1480), ()
    if kind == "tissue":
        medium = qp.Medium(scattering=0.0, sound_speed=1560.0)
        signals, tissue = scan(1560), (qp.disk(9, length_unit="mm", cell_size=0.6), medium)
    with warnings.catch_warnings(action="error"):
        assert speeds(signals, *tissue)[0]["sound_speed"] == 1480


@pytest.mark.parametrize(
    ("speed", "uncertain", "message"),
    [
        ("auto", {"sound_speed": 0.01}, "cannot be uncertain as well"),
        (1480, {"delay": {"deviation": 0.1, "length": 2.0}}, "delay is one number"),
        (1480, {"tissue_sound_speed": 0.03}, "within a body"),
        (1480, {"speed": 0.03}, "sound_speed"),
    ],
    ids=str,
)
def test_bad_uncertainties_are_refused(speed, uncertain, message):
    with pytest.raises(qp.InputError, match=message):
        speeds(stating(scan(1480), speed), None, None, uncertain)


def test_pulses_on_different_channels_are_focused():
    whole, odd = stating(scan(1480), "auto"), np.arange(48)[:, None] % 2 == 1
    pulses = [replace(whole, values=np.where(x, np.nan, whole.values)) for x in (odd, ~odd)]
    hearing = of_view(LIKE, "mm", MPI.COMM_WORLD)
    hearing.tuned(pulses)
    assert hearing.speeds()["sound_speed"] == pytest.approx(1480, rel=0.003)


@pytest.mark.parametrize("stated", [(1480, "auto"), ("auto", 1480)], ids=str)
def test_auto_for_one_array_of_two_is_refused(stated):
    hearing = of_view(LIKE, "mm", MPI.COMM_WORLD)
    hearing.tuned([stating(scan(1480), stated[0])])
    with pytest.raises(qp.InputError, match="all arrays share one speed"):
        hearing.tuned([stating(scan(1480), stated[1])])
