"""Sound from outside the view, and noise that is not white."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from instruments.direct_sums import SQUARE, error, midpoints, ring
from scipy import ndimage

import qpat_fem as qp
from qpat_fem.inverse.sound.clutter import without_clutter
from qpat_fem.inverse.sound.initial_pressure import of_view, sensor_of
from qpat_fem.inverse.sound.noise import Whitening

LIKE = qp.Image(np.zeros((32, 32)), 0.25, -4)
X, Y = np.meshgrid(*[midpoints(192, 24)] * 2, indexing="ij")
ARRAY = ring(96, 12.0, waves="cylindrical", samples=320)


def series(*spots):
    pressure = sum(size * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 0.4) for x, y, size in spots)
    return qp.record(SQUARE, qp.Image(pressure, 0.125, -12), ARRAY)


def sensor(signals):
    hearing = of_view(LIKE, "mm", MPI.COMM_WORLD)
    return sensor_of(MPI.COMM_WORLD, *hearing.tuned([signals], checks=False))


INSIDE = series((0.5, -1, 1), (-2, 2, 0.5))


def test_the_sound_of_sources_outside_is_taken_off():
    cluttered = sensor(series((0.5, -1, 1), (-2, 2, 0.5), (9, 2, 3), (-4, -8, 3)))
    before, after = (
        error(x.values, sensor(INSIDE).values) for x in (cluttered, without_clutter(cluttered))
    )
    print(f"clutter over signal: {before:.2f}, and then {after:.2f}")
    assert before > 2
    assert after < 0.15 * before


def test_series_without_clutter_stay_as_they_are():
    noise = 0.01 * INSIDE.values.max() * np.random.default_rng(0).normal(size=INSIDE.values.shape)
    plain = sensor(replace(INSIDE, values=INSIDE.values + noise))
    assert np.array_equal(without_clutter(plain).values, plain.values)


def test_slow_noise_that_neighbours_share_is_made_white():
    def noise(seed):
        white, slow = np.random.default_rng(seed).normal(size=(2, *INSIDE.values.shape))
        slow = ndimage.gaussian_filter(slow, (3, 15), mode="wrap")
        return 0.01 * INSIDE.values.max() * (white + 10 * slow / slow.std())

    heard = sensor(replace(INSIDE, values=INSIDE.values + noise(0)))
    fresh = heard.treated(noise(1)[None][:, :, heard.samples])
    whitened = Whitening(heard, [0.0]).apply(fresh)[0]

    def correlation(values):
        return np.corrcoef(values[1:].ravel(), values[:-1].ravel())[0, 1]

    print(f"deviation {whitened.std():.2f}; correlation {correlation(whitened):.2f}")
    assert correlation(fresh[0]) > 0.9
    assert abs(correlation(whitened)) < 0.2
    # The running means spread a steep spectrum, and so overrate the noise beside its peak.
    assert 0.25 < whitened.std() < 1.2
