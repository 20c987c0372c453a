"""The linearised methods. They solve for the light of the start alone, and for its derivative.

With p the start's pressure and δp its first-order change, Born's pressure is p + δp, and Rytov's
is p exp(δp / p). The instrument takes either as it would take any other.
"""

from collections.abc import Callable

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import anywhere
from qpat_fem.base.spaces import Vector
from qpat_fem.inverse.bases.unknowns import WIDEST, Point
from qpat_fem.inverse.chain import Chain, Jacobian
from qpat_fem.inverse.fit import Fit
from qpat_fem.inverse.likelihoods.likelihood import Likelihood
from qpat_fem.inverse.methods.method import Method
from qpat_fem.inverse.solve.normal_equations import solve_normal_equations
from qpat_fem.inverse.solve.objective import Objective
from qpat_fem.inverse.solve.optimisers import lbfgs
from qpat_fem.inverse.solve.progress import Progress


class BornFit(Fit):
    """Its equations are divided by the noise of the start's pressure, and so stay linear."""

    def __init__(self, jacobian: Jacobian, likelihood: Likelihood) -> None:
        super().__init__(jacobian, likelihood)
        # Linearising errs by about half the squared contrast. Taken for signal, that error would
        # wreck the weakly determined fields, so the prior must treat it as noise.
        precision = likelihood.summary.precision
        squared_contrast = np.clip((self.mean_square - 1) * precision**2, 0, 1)
        self.inflation += float(squared_contrast / 2 / precision) ** 2
        self.likelihood = self._suited(likelihood)
        self._compare(jacobian.data)

    def evaluate(self, point: Point) -> tuple[float, Point]:
        tolerance = self._value_tolerance()
        self._expand(self.jacobian.pressure_derivative(*point, tolerance).values)
        self._compare(self.jacobian.chain.instrument.at(self.pressure))
        load = self._on_change(self.heard_transpose(self.residual.value))
        gradient = self.jacobian.pressure_transpose(load, tolerance, warm=False)
        return self.residual.value.dot(self.residual.value) / 2, gradient

    def use(
        self, make_chain: Callable[[], Chain], point: Point, low_order: Chain | None = None
    ) -> None:
        """The light stays that of the start, whatever the ``point``."""
        super().use(make_chain, self.unknowns.point(0.0, 0.0), low_order)

    def neglected(self, full: Point) -> Vector:
        """The full model's residual at a point of its own, less this one's latest."""
        prediction = self.jacobian.chain.at(*full, self._value_tolerance()).value
        return self.likelihood.at(prediction).value - self.residual.value

    def _suited(self, likelihood: Likelihood) -> Likelihood:
        return likelihood.linearised(self.data.value)

    def _expand(self, change: Floats) -> None:
        """Set the pressure, from the first-order change of the start's."""
        self.pressure = self.pressure.space.vector(self.jacobian.pressure.value.values + change)

    def _on_change(self, load: Vector) -> Vector:
        """The load on that change, from one on the pressure."""
        return load


class RytovFit(BornFit):
    """On a site whose mean changes by the share ρ, the pressure is exp(ρ) (p + δp − ρ p).

    The last two terms keep the change of its slope within a cell. Where the noise is relative, the
    residual is ln(p / data) + ρ, and so linear.
    """

    def pressure_change(self, change: Point) -> Vector:
        first = super().pressure_change(change).values
        own = self._growth * first + self._bend * first.mean(axis=3, keepdims=True)
        return self.pressure.space.vector(own)

    def pressure_transpose(self, load: Vector) -> Point:
        return super().pressure_transpose(self._on_change(load))

    def _suited(self, likelihood: Likelihood) -> Likelihood:
        return likelihood

    def _take(self, jacobian: Jacobian) -> None:
        super()._take(jacobian)
        self._expand(np.zeros(self.pressure.space.shape))

    def _expand(self, change: Floats) -> None:
        start = self.jacobian.pressure.value.values
        means = start.mean(axis=3, keepdims=True)
        inverses = np.divide(1, means, out=np.zeros(means.shape), where=means > 0)
        shares = change.mean(axis=3, keepdims=True) * inverses
        self._growth = np.exp(shares.clip(max=np.log(WIDEST)))
        rest = self._growth * (change - shares * start)
        self._bend = rest * inverses
        self.pressure = self.sensitive = self.pressure.space.vector(self._growth * start + rest)

    def _on_change(self, load: Vector) -> Vector:
        means = (self._bend * load.values).mean(axis=3, keepdims=True)
        return load.space.vector(self._growth * load.values + means)


class Rytov(Method):
    """It is right to first order for any Υ. Its result is clipped to the bounds afterwards."""

    linear = True

    def fit(self, jacobian: Jacobian, likelihood: Likelihood) -> Fit:
        return RytovFit(jacobian, likelihood)

    def minimise(self, objective: Objective, z: Floats, progress: Progress, *, last: bool) -> None:
        options = self._options.petsc_options or {}
        if self._options.optimiser == "lbfgs" and not self._options.two_step:
            lbfgs(
                objective, z, (np.full(len(z), -np.inf), np.full(len(z), np.inf)), progress, options
            )
        else:
            solve_normal_equations(objective, z, progress, options, two_step=self._options.two_step)
        # The misfit is that of what is returned, after unmixing and clipping to the bounds.
        returned = self.encode(*self.decode(z))
        if anywhere(objective.comm, np.abs(returned - z) > 1e-9):
            objective.evaluate(returned)
            progress.misfit[-1] = objective.fit.mean_square

    def neglected(self, fit: Fit, full: Point) -> Vector | None:
        assert isinstance(fit, BornFit)
        return fit.neglected(full)
