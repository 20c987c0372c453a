"""The posterior of the uncertain inputs, from the large scales of the data and of the fields.

A wrong input changes the light, and so multiplies each image by a smooth function. Only the smooth
part of the data can tell of that, and only the smooth part of the fields can imitate it. So both
are reduced to the body's modes. What is left is small, dense and linear:

    residual's moments = r + G (a, θ) + white noise + the model's error.

Here a are the changes of the fields' modes, and θ those of the inputs. The prior of a and of the
texture is that of the fields. The model's error is a smooth random factor on each image, whose
relative deviation is η in the bright parts and grows by η for each factor of e by which the light
falls. The redundant data tell η. This error weighs the inputs' evidence and widens the
intervals, but the fields themselves are fitted as if all errors were white. A model of sound adds
such a factor that is the same at all wavelengths.

In the exact posterior of θ, the fine scales have two more terms: the prior's pull towards inputs
that lower every contrast, and the volume factor that offsets this pull. They cancel only if the
tissue is as rough as the prior says, so both are left out.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.parallel import total
from qpat_fem.geometry.modes import COUNT
from qpat_fem.inverse.bases.unknowns import Point
from qpat_fem.inverse.posterior.moments import FieldModes, Moments
from qpat_fem.inverse.solve.objective import Objective

# The least η. The light of a default mesh differs by about this much from Monte Carlo's.
_LEAST_ERROR = 0.01
# Before the data are seen, ln η exceeds its least value by about this much; and no η exceeds this.
_ERROR_SPREAD, _MOST_ERROR = 1.0, 0.5
# The deviation of the logarithm of a scale or a field without a prior.
# It only keeps the matrix regular.
_FREE = 10.0


class Belief(NamedTuple):
    """The normal posterior of (a, the texture's terms, θ), as changes from the present values."""

    mean: Floats
    covariance: Floats


class LargeScales:
    """It is linearised at one z, and also serves near there.

    Args:
        deviations: of the factors and terms that count as θ, and 0 for the others.
        count: of the modes.

    Attributes:
        places: of θ among the factors and terms.
        inputs: its places among the variables of a Belief. Those of a are the ``fields``.
        white, error, shared: the variance of the white noise, η, and the deviation of the error
            that all images share, as of the latest `update`.
    """

    def __init__(
        self, objective: Objective, z: Floats, deviations: Floats, count: int = COUNT
    ) -> None:
        objective.evaluate(z)
        self._objective = objective
        self._unknowns = unknowns = objective.unknowns
        curvature = objective.prior.gaussian(unknowns.expand(z), free_edges=True)[1]
        # Where an absorber has vanished, a smooth change of y changes its logarithm without bound.
        # The vague prior on that logarithm would then hold all modes still, so here it acts on y.
        least = np.linalg.svd(curvature.slopes, compute_uv=False)[:, -1:]
        curvature = curvature._replace(mass=curvature.mass * least.clip(max=1) ** 2)
        self._modes = FieldModes(unknowns, curvature.slopes, count)
        self._scaling = curvature.scaling
        self.places = np.flatnonzero(deviations)
        self._deviations = deviations[self.places]
        self._others = np.append(curvature.texture.places[: count - 1], self.places)
        size = len(self._modes) + len(self._others)
        self.fields = np.arange(len(self._modes))
        self.inputs = np.arange(size - len(self.places), size)

        units = np.eye(size)
        self._prior = np.zeros((size, size))
        for k in range(size if self._scaling.any() else size - len(self.places)):
            self._prior[k] = self._restricted(curvature.times(self.point(units[k])))
        self._prior = (self._prior + self._prior.T) / 2
        seen = np.append(self.fields, self.inputs)
        self._moments = Moments(objective.fit, self._modes)
        self._jacobian = np.zeros((len(self._moments.errors), size))
        with objective.fit.precisely():
            for k in seen.tolist():
                change = objective.fit.pressure_change(self.point(units[k]))
                self._jacobian[:, k] = self._moments.of_pressure(change)
        self.update(z)

    def update(self, z: Floats) -> None:
        """Take the residual and the prior's gradient at z, and find η for them."""
        fit, point = self._objective.fit, self._unknowns.expand(z)
        self._objective.evaluate(z)
        self._residual = self._moments.of_residual(fit.residual.value)
        gradient, curvature = self._objective.prior.gaussian(point, free_edges=True)
        self._modes = self._modes.with_slopes(curvature.slopes)
        self._gradient = self._restricted(gradient)
        f = self._unknowns.factors.whole(point.factors)
        self._pull = f[self.places] / self._deviations**2

        # The noise is judged by the residual that would be left if the inputs were right.
        self.white = self._misfit = fit.inflation
        left, self.shared = fit.residual.value, fit.likelihood.shared_error(fit.data.value)
        if len(self.places):
            point = self.point(self.belief(white=True).mean)
            change = fit.data.derivative(fit.pressure_change(point))
            left += fit.residual.derivative(change)
            self.shared = min(self.shared, fit.likelihood.shared_error(fit.data.value + change))
        count = fit.likelihood.summary.size
        self._misfit = max(
            fit.inflation, min(left.dot(left), fit.residual.value.dot(fit.residual.value)) / count
        )
        self.white = max(self._misfit, self._moments.noise_power(left))
        # A misfit above 1 is error that the stated noise does not account for. It is not known to
        # be white, and so counts as smooth error of the same size as well.
        excess = (self._misfit - fit.inflation) * count / self._moments.signal
        self.error = self._likeliest_error(min(np.sqrt(_LEAST_ERROR**2 + excess), _MOST_ERROR))

    def belief(self, free: Bools | None = None, *, white: bool = False) -> Belief:
        """If only the ``free`` variables change. With ``white``, if the model has no error."""
        precision, load = self._system(0.0 if white else self.error)
        chosen = np.arange(len(load)) if free is None else np.flatnonzero(free)
        covariance = np.zeros(precision.shape)
        covariance[np.ix_(chosen, chosen)] = _inverse(precision[np.ix_(chosen, chosen)])[0]
        return Belief(-covariance @ load, covariance)

    def all_but(self, held: Ints) -> Bools:
        """The variables that are free if some are ``held``."""
        return ~np.isin(np.arange(len(self._gradient)), held)

    def following(self, changes: Floats) -> Floats:
        """Changes of θ, as columns, completed by how a fit of the fields would follow them."""
        coupling = self._system(0.0)[0][:, self.inputs]
        whole = -self.belief(self.all_but(self.inputs), white=True).covariance @ coupling @ changes
        whole[self.inputs] = changes
        return whole

    def point(self, change: Floats) -> Point:
        """The change of w that a change of the variables is.

        Where the prior acts on the absorption times the scale, a change of the scale keeps that.
        """
        f = np.zeros(len(self._unknowns.factors))
        f[self._others] = change[len(self._modes) :]
        x = self._modes.apply(change[: len(self._modes)])
        return self._unknowns.point(x - np.outer(self._unknowns.free, f @ self._scaling), f)

    def in_z(self, change: Floats) -> Floats:
        """The same as a change of z."""
        x, f = self.point(change)
        return self._unknowns.nearest(x.values, self._unknowns.factors.whole(f))

    def _likeliest_error(self, least: float) -> float:
        """The η that the redundant data ask for.

        The fields count as free here. With their prior, any strong trend would pass for an error.
        """
        seen = np.append(self.fields, self.inputs)
        deviations = np.append(np.full(len(self.fields), _FREE), self._deviations.clip(max=_FREE))
        jacobian = self._jacobian[:, seen] * deviations
        pull = np.append(np.zeros(len(self.fields)), self._pull) * deviations

        def improbability(rise: float) -> float:
            """−2 ln p(η, moments), up to a constant."""
            weights, spread = self._weights(least * np.exp(rise))
            weighted = jacobian.T @ weights
            inverse, volume = _inverse(weighted @ jacobian + np.eye(len(seen)))
            change = -inverse @ (weighted @ self._residual + pull)
            left = self._residual + jacobian @ change
            misfit = left @ weights @ left + change @ (change + 2 * pull)
            return float(misfit + volume + spread + (rise / _ERROR_SPREAD) ** 2)

        bounds = 0, np.log(_MOST_ERROR / least) + 1e-9
        found = optimize.minimize_scalar(improbability, bounds=bounds, options={"xatol": 0.02})
        return float(least * np.exp(found.x))

    def _restricted(self, load: Floats) -> Floats:
        """The transpose of `point`, for a flat load."""
        on_x, on_f = np.split(load, [self._unknowns.start.size])
        on_f = self._unknowns.factors.whole(self._unknowns.factors.space.vector(on_f))
        on_x = on_x.reshape(self._unknowns.start.shape)
        on_f = on_f - self._scaling @ total(self._unknowns.comm, self._unknowns.free @ on_x)
        return np.append(self._modes.transpose(on_x), on_f[self._others])

    def _weights(self, error: float) -> tuple[Floats, float]:
        """For one η, the inverse of the moments' covariance, and its determinant's logarithm."""
        variances = self.white + error**2 * self._moments.errors
        if error and self.shared:
            return _inverse(np.diag(variances) + self.shared**2 * self._moments.common)
        return np.diag(1 / variances), float(np.log(variances).sum())

    def _system(self, error: float) -> tuple[Floats, Floats]:
        """For one η: the precision and the gradient.

        The fields' prior was weighed against the stated noise, and so weakens as the misfit rises.
        """
        weighted = self._jacobian.T @ self._weights(error)[0]
        precision = weighted @ self._jacobian + self._prior / self._misfit
        precision[self.inputs, self.inputs] += np.minimum(self._deviations, _FREE) ** -2.0
        load = weighted @ self._residual + self._gradient / self._misfit
        load[self.inputs] += self._pull
        return precision, load


def _inverse(matrix: Floats) -> tuple[Floats, float]:
    """Of a positive matrix that may be singular to rounding, with its determinant's logarithm."""
    scales = np.sqrt(np.diag(matrix))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    values = values.clip(min=1e-13)
    vectors /= scales[:, None]
    return (vectors / values) @ vectors.T, float(np.log(values).sum() + 2 * np.log(scales).sum())
