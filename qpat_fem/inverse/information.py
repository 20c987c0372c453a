"""How much the data say about each unknown, judged from the noise and the start alone."""

from collections.abc import Callable

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.inverse.bases.priors import Information
from qpat_fem.inverse.fits import Fit
from qpat_fem.inverse.unknowns import Point

# The least relative information that a site is credited with, even where nothing is measured.
_LEAST = 0.01
# A datum that a probe changes by this multiple of itself lies where a coarse mesh's fluence passes
# through zero. A few of those would outweigh all others, and are left out.
_WILDEST = 10.0


def information(fit: Fit, sharpness: float, detail: int) -> Information:
    """Probe each unknown with chequered waves, of which the finest has ``detail`` periods."""
    unknowns, basis, named = fit.unknowns, fit.unknowns.basis, fit.unknowns.width
    relative, low, high = _relative_density(fit), basis.body.low, basis.body.high
    size = np.prod((high - low)[: basis.dim]) ** (1 / basis.dim)

    def gram(waves: int, response: Callable[[Point], Vector]) -> Floats:
        wave = np.cos(2 * np.pi * waves * (basis.centres - low[: basis.dim]) / size).prod(axis=1)
        wave += 1e-3  # On a very coarse mesh all centres may lie on its zeros.
        probes = (np.outer(wave, unit) for unit in np.eye(named))
        responses = np.array([response(unknowns.point(x, 0.0)).values.ravel() for x in probes])
        if not fit.noise.additive:
            signal = np.abs(fit.noise.weights(fit.jacobian.value) * fit.jacobian.value.values)
            responses[:, (np.abs(responses) > _WILDEST * signal.ravel()).any(axis=0)] = 0
        power = total(unknowns.comm, basis.volumes @ (wave**2 * relative))
        return total(unknowns.comm, responses @ responses.T) / power

    def through_light(probe: Point) -> Vector:
        jacobian = fit.jacobian
        local = jacobian.data.derivative(jacobian.pressure_derivative(*probe, None), probe.factors)
        return fit.whitened(probe) - fit.residual.derivative(local)

    whole, indirect = gram(detail, fit.whitened), gram(1, through_light)
    floor = np.eye(named) * (1e-10 * np.trace(whole))
    jointly = 1 / np.diag(np.linalg.inv(whole + floor))
    alone = np.diag(whole + floor)
    return Information(
        alone, jointly, indirect + floor, relative.clip(min=_LEAST), relative, sharpness
    )


def _relative_density(fit: Fit) -> Floats:
    """The squared ratio of signal to noise per volume, over its typical value in the data."""
    basis, faces, jacobian = fit.unknowns.basis, fit.unknowns.basis.faces, fit.jacobian
    pressure, weights = jacobian.pressure.value.values, fit.noise.weights(jacobian.value)
    density = jacobian.chain.instrument.information(pressure, jacobian.value.values, weights)
    density = density.clip(min=0) / basis.volumes  # A blur's kernel may have negative lobes.
    for _ in range(4):  # Even out single missing pixels.
        density -= faces.transpose(faces.jumps(density[:, None]))[:, 0] / (2 * faces.per_site)
    sums = [basis.volumes @ np.sqrt(density), basis.volumes @ density]
    root, amount = total(basis.rows.comm, sums)
    return density * (root / amount) ** 2
