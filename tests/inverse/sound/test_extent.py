"""How far along z a free image is taken to reach, against direct sums over tall elements."""

from mpi4py import MPI

import numpy as np
import pytest
from instruments.direct_sums import SQUARE, midpoints, ring

import qpat_fem as qp
from qpat_fem.inverse.sound.initial_pressure import of_view

ARRAY = ring(48, 14.0, element_height=8.0, element_focus=13.0, samples=330)


@pytest.mark.parametrize(("width", "expected"), [(0.5, 0.5), (8.0, 8.0)])
def test_the_reach_of_the_pressure_is_found(width, expected):
    x, y, z = np.meshgrid(*[midpoints(28, 7)] * 2, midpoints(80, 20), indexing="ij")
    spots = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.15) for a, b in [(2.5, 1), (-2, -2.2)])
    volume = spots * 0.5 ** (2 * z / width) ** 2
    volume = qp.Image(np.where(volume > 1e-3, volume, 0), 0.25, [-3.5, -3.5, -10])
    signals = qp.record(SQUARE, volume, ARRAY)
    hearing = of_view(qp.Image(np.zeros((28, 28)), 0.25, -3.5), "mm", MPI.COMM_WORLD)
    heights, [shape] = hearing.tuned([signals], checks=False)[1].profiles
    assert np.ptp(heights[shape > 0.499 * shape.max()]) == pytest.approx(expected)
