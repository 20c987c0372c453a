"""Quadrature rules over directions."""

import functools
from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.transport.harmonics import harmonics

#: By dimension, the fewest ordinates that keep within 1% of the Monte Carlo references.
DEFAULT_COUNT = {2: 32, 3: 50}
#: The default for an isotropic source inside. Its first scattering is so compact that the usual
#: ordinates paint spots of 11% at an albedo of 0.9, and these of under 2%.
FOR_INNER_SOURCES = {2: 64, 3: 194}

#: The energy per area that a radiance of 1 in all directions carries through a face, one way.
ISOTROPIC_FLUX = {2: 1 / np.pi, 3: 1 / 4}

# Points and degree of the Lebedev rules whose weights are all positive.
_LEBEDEV = {6: 3, 14: 5, 26: 7, 38: 9, 50: 11, 86: 15, 110: 17, 146: 19, 170: 21, 194: 23}
_LEBEDEV |= {302: 29, 350: 31, 434: 35, 590: 41, 770: 47, 974: 53, 1202: 59}
#: The ordinates of the largest rule.
MOST = max(_LEBEDEV)


@dataclass(frozen=True, eq=False)
class Ordinates:
    """Directions in opposite pairs, so that ``k ^ 1`` is the reverse of ``k``.

    The weights sum to one, as the paper's measure does. The rule is symmetric in every
    coordinate plane. Scattering uses the harmonics up to ``degree``, which is below what the rule
    could resolve: the further ones would double the cost and change the fluence by far less than
    the rule's own error.
    """

    directions: Floats
    weights: Floats
    degree: int

    def __len__(self) -> int:
        return len(self.weights)


def ordinates(dim: int, count: int | None = None) -> Ordinates:
    """The smallest rule with at least ``count`` directions."""
    count = DEFAULT_COUNT[dim] if count is None else count
    if not isinstance(count, int | np.integer) or not 1 <= count <= MOST:
        raise InputError(f"ordinates must be a whole number from 1 to {MOST}: {count!r}.")
    if dim == 2:
        half = 2 * -(-count // 4)
        angles = np.pi * (np.arange(half) + 0.5) / half
        degree = min(half - 1, round(2 * np.sqrt(half)))
        return _paired(np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(half), degree)
    return _lebedev(min(points for points in _LEBEDEV if points >= count))


@functools.cache
def _lebedev(count: int) -> Ordinates:
    from scipy import integrate  # It loads much of SciPy, which a run in 2D does not need.

    points, weights = integrate.lebedev_rule(_LEBEDEV[count])
    degree = max(min(_LEBEDEV[count] // 2, 3), int(np.sqrt(count / 2.3)) - 1)
    if count >= 50:
        weights = _with_exact_flux(points.T, weights / weights.sum(), degree + 1)
    upper = np.array([1e-6, 1e-3, 1]) @ points > 0
    return _paired(points.T[upper], weights[upper], degree)


def _with_exact_flux(directions: Floats, weights: Floats, degree: int) -> Floats:
    """The nearest weights that integrate |v·e| exactly for each axis e, and low harmonics still.

    That integral is the flux of isotropic light through a face. Its error passes almost one to one
    into the fluence, and is larger along the axes, where so many meshes have their sides.
    """
    rows = np.vstack([harmonics(directions, degree)[0].T, np.abs(directions).mean(axis=1)])
    exact = np.zeros(len(rows))
    exact[[0, -1]] = 1, 1 / 2
    scale = np.sqrt(weights)
    return weights + scale * np.linalg.lstsq(rows * scale, exact - rows @ weights, rcond=1e-10)[0]


def _paired(half: Floats, weights: Floats, degree: int) -> Ordinates:
    directions = np.stack([half, -half], axis=1).reshape(-1, half.shape[1])
    return Ordinates(directions, np.repeat(weights, 2) / (2 * weights.sum()), degree)
