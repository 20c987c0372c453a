"""Fourier modes on the circle and spherical harmonics on the sphere."""

import math

import numpy as np
from numpy.polynomial import legendre

from qpat_fem.base.arrays import Floats, Ints


def harmonics(directions: Floats, degree: int) -> tuple[Floats, Ints]:
    """Real harmonics with mean square 1, shape (directions, modes), and each one's degree.

    Those of degree 1 are √dim times the direction's components, in order.
    """
    dim, degrees = directions.shape[1], [0]
    columns: list[Floats] = [np.ones(len(directions))]
    # The power m of v_x + i v_y is sin^m θ exp(i m φ).
    waves = [np.full(len(directions), np.sqrt(2) + 0j)]
    for _ in range(degree):
        waves.append(waves[-1] * (directions[:, 0] + 1j * directions[:, 1]))
    for n in range(1, degree + 1):
        for m in range(n, 0, -1) if dim == 3 else [n]:
            polar = _polar_part(n, m, directions[:, 2]) if dim == 3 else 1.0
            columns += [polar * waves[m].real, polar * waves[m].imag]
        if dim == 3:
            columns.append(_polar_part(n, 0, directions[:, 2]))
        degrees += [n] * (len(columns) - len(degrees))
    return np.array(columns).T, np.array(degrees)


def _polar_part(n: int, m: int, cosines: Floats) -> Floats:
    """√((2 n + 1) (n − m)! / (n + m)!) times the m-th derivative of the Legendre polynomial P_n."""
    scale = math.sqrt((2 * n + 1) / math.perm(n + m, 2 * m))
    return legendre.legval(cosines, legendre.legder([0] * n + [scale], m))
