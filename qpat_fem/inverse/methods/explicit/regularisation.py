"""A smooth field from noisy linear data, as rough as their noise allows."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from qpat_fem.base.arrays import Floats

# The trial weights of the penalty, which span everything from no smoothing to a constant.
_WEIGHTS = np.logspace(-10, 12, 89)
# The lengths over which noise may be correlated, as parts of the domain's width.
_LENGTHS = (0.02, 0.06, 0.18, 0.5)
# This part of a smooth noise's variance counts as white, for what the splines cannot represent.
_NUGGET = 1e-2
# The relative variations of the solution that are tried in smooth noise. The first is expected
# where the noise hides it.
_VARIATIONS = 0.05 * 2.0 ** np.arange(6)
# What each doubling of the variation must gain in −2 ln of the likelihood. Smooth noise that is not
# quite a Matérn field gains up to 10 by posing as one; a variation beyond the noise gains hundreds.
_EVIDENCE = 30
# The likelihood takes errors for independent. Where they are not, it asks for too small a λ.
_CAUTION = 10


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """Equations K c = y, each divided by its noise as if that were white.

    Attributes:
        shared: each row's variance if the stated noise were the same throughout its pool.
        places: the pools' centres, in units of the domain's width.
    """

    matrix: Floats
    data: Floats
    shared: Floats
    places: Floats


def fit_white(blocks: list[LinearSystem], roughness: Floats, *, cautious: bool) -> Floats:
    """The c that minimises |K c − y|² + λ c·R c, at the λ under which the data are likeliest.

    The noise is taken as white and of any size. The constant, which R does not see, is free.
    """
    matrix = np.concatenate([rows.matrix for rows in blocks])
    data = np.concatenate([rows.data for rows in blocks])
    normal = matrix.T @ matrix
    # In this basis both quadratic forms are diagonal, and they add up to the identity.
    seen, basis = scipy.linalg.eigh(normal, normal + roughness * normal.trace() / roughness.trace())
    seen, loads = seen.clip(0, 1), basis.T @ (matrix.T @ data)
    penalties = np.outer(_WEIGHTS, 1 - seen)
    amounts = loads / (seen + penalties)
    least = ((amounts @ basis.T @ matrix.T - data) ** 2).sum(1) + (penalties * amounts**2).sum(1)
    volumes = np.log(seen + penalties).sum(axis=1) - (len(seen) - 1) * np.log(_WEIGHTS)
    weight = _WEIGHTS[np.argmin((len(data) - 1) * np.log(least + 1e-300) + volumes)]
    return basis @ (loads / (seen + weight * (_CAUTION if cautious else 1) * (1 - seen)))


def fit_smooth(
    blocks: list[LinearSystem], roughness: Floats, white: float, smooth: float
) -> Floats:
    """The coefficients if the noise has ``white`` and ``smooth`` shares of the stated variance.

    The smooth part is a Matérn field of order 3/2, with the likeliest correlation length. The data
    can hardly tell it from a change of the solution, so λ is set by how much that may vary.
    """
    ones = np.concatenate([rows.matrix.sum(axis=1) for rows in blocks])
    level = ones @ np.concatenate([rows.data for rows in blocks]) / (ones @ ones)
    variance = np.sum(1 / np.linalg.eigvalsh(roughness)[1:]) / len(roughness)
    trials = []
    for length in _LENGTHS:
        whitened, volume = [], 0.0
        for rows in blocks:
            apart = cdist(rows.places, rows.places) / length
            covariance = (1 + apart) * np.exp(-apart) + _NUGGET * np.eye(len(apart))
            covariance *= smooth * np.sqrt(np.outer(rows.shared, rows.shared))
            factor = np.linalg.cholesky(covariance + (white + 1e-6) * np.eye(len(apart)))
            both = np.column_stack([rows.matrix, rows.data])
            whitened.append(scipy.linalg.solve_triangular(factor, both, lower=True))
            volume += 2 * np.log(factor.diagonal()).sum()
        matrix, data = np.hsplit(np.concatenate(whitened), [-1])
        seen = matrix.T @ matrix
        for doublings, variation in enumerate(_VARIATIONS):
            weight = variance / (variation * level) ** 2
            normal = seen + weight * roughness
            solution = np.linalg.solve(normal, matrix.T @ data)[:, 0]
            cost = np.sum((matrix @ solution - data[:, 0]) ** 2) + _EVIDENCE * doublings
            cost += weight * solution @ roughness @ solution - (len(normal) - 1) * np.log(weight)
            trials.append((cost + volume + np.linalg.slogdet(normal)[1], solution))
    return min(trials, key=lambda trial: trial[0])[1]
