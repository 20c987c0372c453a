"""The frequencies that count, and the pixels that follow them."""

from dataclasses import replace

import numpy as np
import pytest
from instruments.direct_sums import SQUARE, blob, error, ring, times_of

import qpat_fem as qp
from qpat_fem.instruments.acoustics.band import counted
from qpat_fem.instruments.acoustics.grid import heard_pixels

GAUSSIAN = {"centre_frequency": 2.0, "bandwidth": 0.5}
#: That response falls to 3% at this distance from its centre, in MHz.
REACH = 0.5 * np.sqrt(np.log(0.03) / np.log(0.5))


@pytest.mark.parametrize(
    ("keys", "pixel", "band"),
    [
        ({}, 0.25, (0, 3)),
        ({}, 0.01, (0, 10)),
        (GAUSSIAN, 0.1, (2 - REACH, 2 + REACH)),
        (GAUSSIAN, 0.3, (2 - REACH, 2.5)),
        (GAUSSIAN | {"band": [0.1, 5]}, 0.3, (0.1, 5)),
        ({"band": [1, np.inf]}, 0.3, (1, 10)),
    ],
    ids=str,
)
def test_the_band_is_stated_or_what_the_response_passes_and_the_pixels_carry(keys, pixel, band):
    like = qp.Image(np.zeros((2, 2)), pixel)
    assert counted(ring(4, 6.0, **keys), like, "mm") == pytest.approx(band, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "size"),
    [
        ({}, 0.4),
        (GAUSSIAN, 0.3),
        (GAUSSIAN | {"sampling_rate": 80.0}, 0.3),
        (GAUSSIAN | {"band": [0, 1.5]}, 0.5),
        ({"band": [0, 5]}, 0.15),
    ],
    ids=str,
)
def test_the_default_pixels_are_half_of_the_shortest_wave(keys, size):
    """Without a response or a band they are sound's way in five samples, to one digit."""
    assert heard_pixels(SQUARE, ring(4, 6.0, **keys), None).spacing == pytest.approx(size)


def imaged(signals, pixel=0.2):
    like = qp.Image(np.zeros((12, 12)), pixel, -6 * pixel)
    return qp.initial_pressure(signals, like, length_unit="mm")[0].values


@pytest.mark.parametrize(("frequency", "counts"), [(0.2, False), (1.5, True), (3.4, False)])
def test_a_disturbance_changes_the_image_only_within_the_band(frequency, counts):
    array = ring(16, 6.0, waves="cylindrical", band=(1.0, 2.2))
    clean = qp.record(SQUARE, blob([0.2, 0], 0.2, 0.1), array)
    times = times_of(clean) - 4
    burst = clean.values.max() * np.exp(-(times**2) / 0.8) * np.cos(2 * np.pi * frequency * times)
    change = error(imaged(replace(clean, values=clean.values + burst)), imaged(clean))
    assert change > 0.5 if counts else change < 0.03


@pytest.mark.parametrize(
    ("band", "message"),
    [
        ([3, 1], "band needs the lowest and the highest"),
        ([-1, 1], "band needs"),
        ([1, 2, 3], "band needs"),
        ([0, np.nan], "band needs"),
        ("low", "band needs"),
        ([1e5, 3e6], "band is in MHz"),
        ([0, 3e6], "band is in MHz"),
        ([1.0, 1.01], "too short to tell anything from 1 to 1.01 MHz"),
    ],
    ids=str,
)
def test_a_bad_band_is_refused(band, message):
    with pytest.raises(qp.InputError, match=message):
        imaged(qp.record(SQUARE, blob([0, 0], 0.2, 0.1), ring(4, 6.0, band=band)))


def test_pixels_that_carry_nothing_of_the_response_are_refused():
    signals = qp.record(SQUARE, blob([0, 0], 0.2, 0.1), ring(4, 9.0, **GAUSSIAN))
    with pytest.raises(qp.InputError, match=r"carry up to 0\.75 MHz.*pixel_size"):
        imaged(signals, 1.0)
