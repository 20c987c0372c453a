"""How much the data say about each unknown, judged from the noise and the start alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.inverse.bases.unknowns import Point
from qpat_fem.inverse.data.measurement import Measurement
from qpat_fem.inverse.fit import Fit

# The least relative information that a site is credited with, even where nothing is measured.
_LEAST = 0.01
# A datum that a probe changes by this multiple of itself lies where a coarse mesh's fluence passes
# through zero. A few of those would outweigh all others, and are left out.
_WILDEST = 10.0


class Information(NamedTuple):
    """The Fisher information per volume in each unknown's logarithm.

    Attributes:
        alone: (fields,), if the other fields were known.
        jointly: (fields,), when they may imitate its changes.
        indirect: (fields, fields), the part that reaches the data through the light, for the
            smoothest changes.
        relative: (sites,), how it varies from place to place with the ratio of signal to noise.
        lit: the same, but without a floor, so that it is 0 where the data say nothing.
        sharpness: the share of it that the images' blur leaves to the smallest objects.
    """

    alone: Floats
    jointly: Floats
    indirect: Floats
    relative: Floats
    lit: Floats
    sharpness: float


def information(fit: Fit, measurement: Measurement) -> Information:
    """Probe each unknown with two chequered waves: for the data's details, and for the light."""
    unknowns, basis, named = fit.unknowns, fit.unknowns.basis, fit.unknowns.width
    low, high = basis.body.low, basis.body.high
    relative = _relative_density(fit)
    size = np.prod((high - low)[: basis.dim]) ** (1 / basis.dim)

    def gram(waves: int, response: Callable[[Point], Vector]) -> Floats:
        wave = np.cos(2 * np.pi * waves * (basis.centres - low[: basis.dim]) / size).prod(axis=1)
        wave += 1e-3  # On a very coarse mesh all centres may lie on its zeros.
        probes = (np.outer(wave, unit) for unit in np.eye(named))
        responses = np.array([response(unknowns.point(x, 0.0)).values.ravel() for x in probes])
        if not measurement.signed:
            signal = np.abs(fit.likelihood.weights(fit.data.value) * fit.data.value.values)
            responses[:, (np.abs(responses) > _WILDEST * signal.ravel()).any(axis=0)] = 0
        power = total(unknowns.comm, basis.volumes @ (wave**2 * relative))
        return total(unknowns.comm, responses @ responses.T) / power

    def through_light(probe: Point) -> Vector:
        return fit.heard(
            fit.pressure_change(probe) - fit.jacobian.pressure_derivative(*probe, None)
        )

    whole = gram(measurement.detail, fit.whitened)
    indirect = gram(1, through_light)
    floor = np.eye(named) * (1e-10 * np.trace(whole))
    jointly = 1 / np.diag(np.linalg.inv(whole + floor))
    alone = np.diag(whole + floor)
    return Information(
        alone, jointly, indirect + floor, relative.clip(min=_LEAST), relative, measurement.sharpness
    )


def _relative_density(fit: Fit) -> Floats:
    """The squared ratio of signal to noise per volume, over its typical value in the data."""
    basis, faces = fit.unknowns.basis, fit.unknowns.basis.faces
    density: Floats = fit.information().sum(axis=(0, 1)) / basis.volumes
    density = faces.smoothed(density[:, None], 4)[:, 0]  # This evens out single missing pixels.
    sums = [basis.volumes @ np.sqrt(density), basis.volumes @ density]
    root, amount = total(basis.rows.comm, sums)
    return density * (root / amount) ** 2
