"""What a round of a fit shows of the sound: the light's fall along z, and a better focus.

A free image has found the uncertain speeds and the delay θ before the fit. Where that leaves them
rough, they take Gauss-Newton steps in which the fields follow. With the residual r, its slopes s by
θ, its Jacobian J by the fields and their Hessian H, the objective's curvature in θ is

    sᵀ s − sᵀ J u,      u = H⁻¹ Jᵀ s.
"""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import warn_user
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.forward.along_z import along_z
from qpat_fem.inverse.data.measurement import Measurement
from qpat_fem.inverse.data.series import Series
from qpat_fem.inverse.solve.normal_equations import newton_steps
from qpat_fem.inverse.solve.objective import Objective
from qpat_fem.inverse.sound.parameters import CORRELATED, NUDGE, PARAMETERS, Focus

# The curvature is a small difference of large terms, so u is needed to this relative residual.
_PRECISELY = 3e-3
# Nothing else holds an absorber that has vanished. Changing all logarithms by 1 is taken to cost
# this share of the objective.
_DAMPING = 1e-3
# No step changes the phase of the data by more radians, since they are no longer linear there.
_LONGEST = 0.7
# The numbers have settled once no step is this share of its posterior's deviation, or changes
# the phase by this much.
_SETTLED, _STILL = 0.2, 0.025
# The most steps of the focus. Each costs a round.
_MOST_STEPS = 16


class Tuning:
    """It does nothing for images. ``follows_light`` is whether the fit changes the light."""

    def __init__(
        self, objective: Objective, measurement: Measurement, *, follows_light: bool
    ) -> None:
        self._objective = objective
        self._series = series = measurement if isinstance(measurement, Series) else None
        self._stale = series is not None and series.hears_along_z and follows_light
        self._steps = _MOST_STEPS * (series is not None and series.hearing.is_rough)

    def step(self, z: Floats) -> Floats | None:
        """Change the instrument for the fields of z, and give the change of z that follows.

        That is None if the instrument stays as it is.
        """
        series, step = self._series, None
        if series is not None and self._steps:
            step = self._refocus(series, z)
        if series is not None and self._stale:
            # The light's fall along z changes far less than the light, so once is enough.
            solved = self._objective.fit.solved
            series.follow(along_z(solved.chain.transport, solved.coefficients.value))
            self._stale = False
            step = np.zeros(len(z)) if step is None else step
        return step

    def _refocus(self, series: Series, z: Floats) -> Floats | None:
        objective, hearing = self._objective, series.hearing
        fit, comm, unknowns = objective.fit, objective.comm, objective.unknowns
        parameters = hearing.parameters
        numbers, deviations = (x.copy() for x in hearing.focus)
        free = np.flatnonzero(parameters.deviations[: len(PARAMETERS)])
        value = objective.evaluate(z)[0]
        slopes = [self._slope(series, numbers, k) for k in free.tolist()]
        loads = np.array([unknowns.moving * unknowns.collect(fit.pull(x).flat) for x in slopes])
        sparse = objective.linearise(z, newton=False, gain=_DAMPING * value)
        following = newton_steps(objective, sparse, list(loads), {}, tolerance=_PRECISELY)
        sparse.destroy()

        direct = np.array([[x.dot(y) for y in slopes] for x in slopes])
        curvature = direct - total(comm, loads @ following.T)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        descent = -np.array([x.dot(fit.residual.value) for x in slopes])
        noise = CORRELATED * max(fit.mean_square, 1)
        precisions = parameters.deviations[free] ** -2.0
        covariance = np.linalg.inv(
            (vectors * values.clip(min=0)) @ vectors.T / noise + np.diag(precisions)
        )
        change = covariance @ (descent / noise - precisions * numbers[free])
        deviations[free] = np.sqrt(covariance.diagonal())

        signal = total(comm, np.sum(series.apply(series.values) ** 2))
        phase = np.sqrt(change @ direct @ change / signal)
        settled = phase < _STILL or (np.abs(change) < _SETTLED * deviations[free]).all()
        self._steps = 0 if settled else self._steps - 1
        if not (settled or self._steps):
            warn_user(
                "the speeds of sound or the delay have not settled, and their intervals do not "
                "hold. State the values that were found, and fit again."
            )
        change *= 0 if settled else min(1, _LONGEST / (phase + 1e-300))
        numbers[free] += change
        hearing.focus = Focus(numbers, deviations)
        series.tune(numbers)
        # A scarce absorber's logarithm may be asked to change without bound.
        return None if settled else (-change @ following).clip(-_LONGEST, _LONGEST)

    def _slope(self, series: Series, numbers: Floats, k: int) -> Vector:
        """The derivative of the residual by one number, for the pressure as it stands."""
        fit, nudge = (
            self._objective.fit,
            NUDGE * series.shortest / series.hearing.parameters.levers[k],
        )
        series.tune(numbers + nudge * (np.arange(len(numbers)) == k))
        moved = series.instrument.at(fit.pressure).value
        series.tune(numbers)
        change = moved - series.instrument.at(fit.pressure).value
        return fit.residual.derivative(change.space.vector(change.values / nudge))
