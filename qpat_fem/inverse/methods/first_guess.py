"""Where a nonlinear fit starts: what the data say if the light is taken to stand still.

The pressure is linear in the absorbers and in Υ, but the fit works on their logarithms. So Newton's
method needs many damped steps for what a division gives at once.
"""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.instruments.images.imager import Imager
from qpat_fem.inverse.chain import Jacobian
from qpat_fem.inverse.fit import Fit
from qpat_fem.inverse.likelihoods.likelihood import Likelihood
from qpat_fem.inverse.methods.defect_correction import NonlinearFit

# Another division follows one that has left no more than this share of the squared residuals.
_WORTH_DIVIDING = 0.5
# One division lowers an absorber to this share at most. Noise can ask for less than nothing.
_LEAST_SHARE = 0.2
# Conjugate gradient steps for time series, whose first guess needs the bright objects and no more.
_STEPS = 10
# It takes those whose pressure stands out from the start's by this many times the noise.
_STANDING_OUT = 3


def pressure_over_fluence(fit: NonlinearFit, bounds: tuple[Floats, Floats]) -> Floats:
    """The z from dividing and solving for the light in turn, as Cox and others (2006) did.

    Alone, that converges slowly and fits the noise. So it ends once it gains little, or explains
    the data to within their noise.
    """
    unknowns, before = fit.unknowns, np.inf
    best: Floats = np.zeros(unknowns.size)
    while 1 < fit.mean_square < _WORTH_DIVIDING * before:
        z = unknowns.nearest(_divided(fit.jacobian, fit.likelihood), 0.0).clip(*bounds)
        before = fit.mean_square
        fit.predict(unknowns.expand(z), roughly=True)
        if fit.mean_square < before:
            best, fit.accepted = z, fit.mean_square
    return best


def _divided(jacobian: Jacobian, noise: Likelihood) -> Floats:
    """The x at which the absorbers explain the images under a Jacobian's light.

    At each site that is the least-squares solution for the absorbers' relative changes. Where the
    data are too noisy to tell, a normal prior holds them near the start. Its deviation is 100%, or
    the factor by which the data are brighter than the prediction.
    """
    imager = jacobian.chain.instrument
    assert isinstance(imager, Imager)
    predicted, data, x = jacobian.value.values, noise.data.values, jacobian.point.x.values
    shares = jacobian.chain.pressure.shares(jacobian.fields.value, jacobian.point.factors)
    weights = noise.weights(noise.data.space.vector(np.maximum(data, predicted))) ** 2 * predicted
    known, wanted = (
        imager.on_sites(weights * y).sum(axis=0).clip(min=0) for y in (predicted, data)
    )
    brighter = np.maximum(wanted.sum(axis=0) / (known.sum(axis=0) + 1), 1)[:, None]
    normal = np.einsum("wc,wck,wcl->ckl", known, shares, shares)
    normal += np.eye(x.shape[1]) / brighter[:, :, None] ** 2
    rhs = (
        np.einsum("wc,wck->ck", wanted - known, shares) + (np.exp(-x) - 1).clip(max=1) / brighter**2
    )
    changes = np.linalg.solve(normal, rhs[:, :, None])[:, :, 0]
    return x + np.log((1 + changes).clip(min=_LEAST_SHARE))


def gruneisen(fit: Fit, imager: Imager) -> Floats:
    """The x of Υ alone, whose least-squares value at each site is a ratio of sums."""
    jacobian, predicted = fit.jacobian, fit.jacobian.value.values
    weights = fit.likelihood.weights(jacobian.value) ** 2 * predicted
    both = fit.likelihood.data.values, predicted
    above, below = (imager.on_sites(weights * x).sum(axis=(0, 1)) for x in both)
    ratio = np.divide(above, below, out=np.ones(len(above)), where=below > 0)
    return jacobian.point.x.values + np.log(ratio.clip(min=1e-300))[:, None]


def bright_objects(fit: Fit) -> Floats:
    """For each site, the logarithm of the factor by which the data raise the start's pressure.

    The data are linear in the pressure and not in its logarithm, so a Newton step in x would
    overshoot a vessel by far, and the line search would then hold back all else.
    """
    pressure, comm = fit.pressure, fit.unknowns.comm
    known = fit.information().sum(axis=(0, 1))

    def pull(residual: Vector) -> Floats:
        return (fit.heard_transpose(residual).values * pressure.values).sum(axis=(0, 1, 3))

    def normal(ratios: Floats) -> Floats:
        change = pressure.space.vector(pressure.values * ratios[:, None])
        return pull(fit.heard(change)) + ratios

    ratios, rest = np.zeros(len(known)), -pull(fit.residual.value)
    direction, before = np.zeros(len(known)), np.inf
    for _ in range(_STEPS):
        if not (size := total(comm, rest @ (rest / (known + 1)))) > 0:
            break
        direction = rest / (known + 1) + size / before * direction
        image = normal(direction)
        length, before = size / total(comm, direction @ image), size
        ratios, rest = ratios + length * direction, rest - length * image
    return np.log1p((ratios - _STANDING_OUT / np.sqrt(known + 1)).clip(min=0))
