"""The Fit of the full model, and its minimisation with a light that diffusion extrapolates.

Most steps of a fit settle edges and noise, and hardly change the light. So on a section the
optimiser works in rounds. Each starts from the transport equation's own value and gradient, and
ends when its steps gain less than the extrapolation may be wrong by. The last round's doubt is
below the tolerance, and so its minimum is that of the true objective.
"""

from collections.abc import Callable

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import anywhere
from qpat_fem.inverse.bases.unknowns import Point
from qpat_fem.inverse.chain import Chain, Jacobian
from qpat_fem.inverse.fit import Fit
from qpat_fem.inverse.likelihoods.likelihood import Likelihood
from qpat_fem.inverse.solve.objective import Objective
from qpat_fem.inverse.solve.progress import FINEST_GAIN, Progress

# The gradient's relative error, over the root of the relative gain that is to be resolved.
_GRADIENT_ERROR = 0.3
# A light that only leads to a better start may err this many times more than the last one.
_ROUGH_SLACK = 300.0
# The share by which diffusion misjudges a change of the light: 2 to 10% for a smooth change of σa,
# and 20% for one from cell to cell.
_DIFFUSION_ERROR = 0.1


class NonlinearFit(Fit):
    """The transport equation solved anew for every x, starting from the last solution.

    Or, once it is anchored, solved at one point alone and extrapolated from there by diffusion.

    Attributes:
        tolerance: the relative gain that the optimiser is to resolve.
    """

    _first_slack = _ROUGH_SLACK

    def __init__(self, jacobian: Jacobian, likelihood: Likelihood, tolerance: float) -> None:
        self.tolerance = tolerance
        super().__init__(jacobian, likelihood)

    @property
    def can_extrapolate(self) -> bool:
        """Whether diffusion tells how the light changes, as it does in a slab with its absorbers.

        The data say so little of the scattering that an error of that size would lead it far off.
        """
        return self.solved.chain.transport.mesh.flat and "scattering" not in self.unknowns.names

    def is_solved_at(self, point: Point) -> bool:
        """Whether the last light that was solved for is that of a point."""
        return not anywhere(self.unknowns.comm, point.flat != self.solved.point.flat)

    def predict(self, point: Point, *, roughly: bool = False) -> None:
        """Solve for the light at a point, which ends any extrapolation."""
        # A larger residual or tolerance allows for a larger error, as their root.
        slack = np.sqrt(max(self.accepted, 1) * max(self.tolerance / FINEST_GAIN, 1))
        slack = max(slack, _ROUGH_SLACK * roughly)
        self.solved = self.solved.chain.at(*point, self._value_tolerance(slack), self.solved)
        #: While the light is extrapolated, the gradient of the linear term.
        self._bend: Point | None = None
        self.doubt = 0.0
        self._take(self.solved)

    def anchor(self, *, bent: bool) -> None:
        """From now on, extrapolate the light from the point of the last `predict`.

        The misfit keeps its value there. If it is ``bent`` by a linear term, it also keeps its
        exact gradient, so that a minimum at the anchor is a minimum of the true misfit.
        """
        self._take(self.solved)
        self._bend = self.unknowns.point(0.0, 0.0)
        if bent:
            exact, rough = self._gradient(), self.pull(self.residual.value)
            self._bend = Point(exact.x - rough.x, exact.factors - rough.factors)

    def evaluate(self, point: Point) -> tuple[float, Point]:
        if (bend := self._bend) is None:
            self.predict(point)
            return self.residual.value.dot(self.residual.value) / 2, self._gradient()
        self._take(self.solved.extrapolated(point))
        of_light = self.light_response(self.jacobian.fluence.value - self.solved.fluence.value)
        self.doubt = _DIFFUSION_ERROR**2 * of_light.dot(of_light) / 2
        value = self.residual.value.dot(self.residual.value) / 2
        value += sum(b.dot(x - a) for b, x, a in zip(bend, point, self.solved.point, strict=True))
        gradient = self._gradient()
        return value, Point(gradient.x + bend.x, gradient.factors + bend.factors)

    def _start_from(self, jacobian: Jacobian, low_order: Chain | None = None) -> None:
        super()._start_from(jacobian, low_order)
        self._bend = None

    def _gradient(self) -> Point:
        """Of the misfit. A relative error ε in it misses the minimum by a gain of about ε²."""
        [load] = self.residual.transpose(self.residual.value)
        tolerance = self._tolerance(_GRADIENT_ERROR * np.sqrt(self.tolerance))
        return self.jacobian.transpose(load, tolerance, warm=True)


def correct_defects(
    objective: Objective, z: Floats, progress: Progress, optimise: Callable[[], None], *, last: bool
) -> None:
    """Overwrite z by the minimiser. ``optimise`` does that for the objective as it stands.

    Unless this may be the ``last`` minimisation, one round with diffusion's gradient is enough.
    """
    fit = objective.fit
    if not (isinstance(fit, NonlinearFit) and fit.can_extrapolate):
        optimise()
        return
    # Far from the minimum the residual is another, and its exact gradient would be wasted.
    bent = last and progress.iteration > 0
    best, lowest = z.copy(), np.inf
    while True:
        point = objective.unknowns.expand(z)
        if bent or not fit.is_solved_at(point):
            fit.predict(point, roughly=not bent)
        fit.anchor(bent=bent)
        objective.forget()
        value = objective.evaluate(z)[0]
        if value > lowest and not progress.is_negligible(value - lowest):
            break
        best[:], lowest = z, value
        optimise()
        objective.evaluate(z)
        exact = bent and progress.is_negligible(fit.doubt)
        if progress.must_end or (progress.converged and (exact or not last)):
            return
        stalled, expected = not progress.converged, max(progress.gain, fit.doubt)
        if not progress.next_round(expected):
            return
        if stalled:
            break
        bent = True
    # The extrapolation has led astray, so the light is solved at every step from here on.
    z[:] = best
    fit.predict(objective.unknowns.expand(z))
    objective.forget()
    optimise()
