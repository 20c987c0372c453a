"""The data's side of the objective: half the sum of squared residuals, as a function of w."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from qpat_fem.base.parallel import anywhere
from qpat_fem.base.spaces import Tangent, Vector
from qpat_fem.inverse.chain import Chain, Jacobian
from qpat_fem.inverse.noise import Noise
from qpat_fem.inverse.unknowns import Point

# The error allowed in a typical datum: of values, over the noise; of the Hessian, relative.
_VALUE_ERROR, _CURVATURE_ERROR = 3e-4, 3e-3
# The same for the posterior, whose weakest directions have a thousandth of the usual curvature.
_SPECTRAL_ERROR = 5e-4
_TIGHTEST = 1e-12
# The gradient's relative error, over the root of the relative gain that is to be resolved.
_GRADIENT_ERROR = 0.3
# The values' error resolves this relative gain. A greater one allows for the root of their
# ratio in addition.
_FINEST_GAIN = 1e-5
# A light that only leads to a better start may err this many times more than the last one.
_ROUGH_SLACK = 300.0
# The share by which diffusion misjudges a change of the light: 2 to 10% for a smooth change of σa,
# and 20% for one from cell to cell.
_DIFFUSION_ERROR = 0.1


class Fit(ABC):
    """What the nonlinear and the linearised fits share: the Gauss-Newton Hessian.

    That Hessian only steers the steps, so a low-order chain with fewer ordinates may supply it.
    The last values and gradients come from the full one, which therefore decides the result.

    Attributes:
        jacobian, residual: the Tangents of the chain and of the noise, at the latest point.
        solved: the chain's Tangent at the latest point at which the light was solved.
        last_residual, mean_square: the latest residual, and the mean of its squares.
        accepted: that of the latest accepted step. While it is large, loose solves are good enough.
        inflation: the variance of all errors, the method's own included, over that of the noise.
        products: how often the Hessian has been applied.
        doubt: by how much the latest value may be off, if its light was extrapolated.
    """

    #: How many times more than a value's the error of a new chain's first light may be.
    _first_slack = 1.0

    def __init__(self, jacobian: Jacobian, noise: Noise) -> None:
        self.unknowns, self.noise = jacobian.chain.unknowns, noise
        self.inflation, self.products, self._curvature_error = 1.0, 0, _CURVATURE_ERROR
        self._start_from(jacobian)
        self.accepted = self.mean_square

    @abstractmethod
    def evaluate(self, point: Point) -> tuple[float, Point]:
        """The value and its gradient."""

    def use(
        self,
        make_chain: Callable[[], Chain],
        low_order: Chain | None = None,
        point: Point | None = None,
    ) -> None:
        """Go on with another chain between the same spaces, made once this one's memory is free.

        Its ``low_order`` chain is made too, unless it is at hand. Its light is solved at a
        ``point``, by default the present one.
        """
        point = point or self.jacobian.point
        del self.jacobian, self.solved, self._low_order, self.low_order_chain
        self._start_from(
            make_chain().at(*point, self._value_tolerance(self._first_slack)), low_order
        )

    def whitened(self, change: Point) -> Vector:
        """The change of the residual."""
        tolerance = self._tolerance(self._curvature_error)
        return self.residual.derivative(self._steering().derivative(*change, tolerance))

    def pull(self, residual: Vector) -> Point:
        """The transpose of `whitened`."""
        [load] = self.residual.transpose(residual)
        return self._steering().transpose(load, self._tolerance(self._curvature_error))

    def normal(self, change: Point) -> Point:
        """The Gauss-Newton Hessian times a change."""
        self.products += 1
        return self.pull(self.whitened(change))

    def factor_response(self, number: int) -> Vector:
        """The change of the pressure with the logarithm of one factor."""
        change, tolerance = self.unknowns.unit_factor(number), self._tolerance(_CURVATURE_ERROR)
        return self._steering().pressure_derivative(*change, tolerance)

    def light_response(self, error: Vector) -> Vector:
        """The change of the residual with that of the fluence alone."""
        jacobian, still = self.jacobian, self.unknowns.point(0.0, 0.0)
        fields = jacobian.fields.derivative(still.x)
        pressure = jacobian.pressure.derivative(fields, still.factors, error)
        return self.residual.derivative(jacobian.data.derivative(pressure, still.factors))

    @contextmanager
    def precisely(self) -> Iterator[None]:
        """Apply the Hessian well enough to find its small eigenvalues."""
        self._curvature_error = _SPECTRAL_ERROR
        try:
            yield
        finally:
            self._curvature_error = _CURVATURE_ERROR

    def _start_from(self, jacobian: Jacobian, low_order: Chain | None = None) -> None:
        self._take(jacobian)
        self.solved, self.doubt = jacobian, 0.0
        self.low_order_chain = low_order or jacobian.chain.low_order()
        self._low_order: Jacobian | None = None

    def _take(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian
        self.residual: Tangent = self.noise.at(jacobian.value)
        self.last_residual = self.residual.value
        self.mean_square = self.noise.mean_square(jacobian.value)

    def _tolerance(self, error: float) -> float:
        """The transport solves' tolerance that gives a typical datum this relative error."""
        return float(max(min(error, _CURVATURE_ERROR) * self.noise.typical_level, _TIGHTEST))

    def _value_tolerance(self, slack: float = 1.0) -> float:
        return self._tolerance(_VALUE_ERROR * self.noise.precision * slack)

    def _steering(self) -> Jacobian:
        exact = self.jacobian
        if self.low_order_chain is None:
            return exact.rough()
        if self._low_order is None or self._low_order.point.x is not exact.point.x:
            tolerance = self._tolerance(_CURVATURE_ERROR)
            self._low_order = self.low_order_chain.at(*exact.point, tolerance, self._low_order)
        return self._low_order


class NonlinearFit(Fit):
    """The transport equation solved anew for every x, starting from the last solution.

    Or, once it is anchored, solved at one point alone and extrapolated from there by diffusion.

    Attributes:
        tolerance: the relative gain that the optimiser is to resolve.
    """

    _first_slack = _ROUGH_SLACK

    def __init__(self, jacobian: Jacobian, noise: Noise, tolerance: float) -> None:
        self.tolerance = tolerance
        super().__init__(jacobian, noise)

    @property
    def can_extrapolate(self) -> bool:
        """Whether diffusion tells how the light changes, as it does in a slab with its absorbers.

        The data say so little of the scattering that an error of that size would lead it far off.
        """
        return self.solved.chain.transport.mesh.flat and not self.unknowns.change_scattering

    def is_solved_at(self, point: Point) -> bool:
        """Whether the last light that was solved for is that of a point."""
        return not anywhere(self.unknowns.comm, point.flat != self.solved.point.flat)

    def predict(self, point: Point, *, roughly: bool = False) -> None:
        """Solve for the light at a point, which ends any extrapolation."""
        slack = np.sqrt(max(self.accepted, 1) * max(self.tolerance / _FINEST_GAIN, 1))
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
            [load] = self.residual.transpose(self.residual.value)
            exact, rough = self._gradient(), self._steering().transpose(load)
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


class LinearFit(Fit):
    """The first-order model around the start, with each equation divided by its noise.

    Born: data / predicted − 1 = (J x) / predicted. Rytov has the logarithm on the left.
    """

    def __init__(self, jacobian: Jacobian, noise: Noise, *, logarithmic: bool) -> None:
        super().__init__(jacobian, noise)
        self._logarithmic = logarithmic
        # Linearising errs by about half the squared contrast. Taken for signal, that error would
        # wreck the weakly determined fields, so the prior must treat it as noise.
        squared_contrast = np.clip((self.mean_square - 1) * noise.precision**2, 0, 1)
        self.inflation += float(squared_contrast / 2 / noise.precision) ** 2

    def evaluate(self, point: Point) -> tuple[float, Point]:
        tolerance, whiten = self._value_tolerance(), self.residual.derivative
        offset = self.residual.value
        if not self._logarithmic:
            offset = whiten(self.jacobian.value - self.noise.data)
        residual = offset + whiten(self.jacobian.derivative(*point, tolerance))
        [load] = self.residual.transpose(residual)
        squares = residual.dot(residual)
        self.last_residual, self.mean_square = residual, squares / self.noise.count
        return squares / 2, self.jacobian.transpose(load, tolerance)

    def neglected(self, variables: Point, logarithms: Point) -> Vector:
        """The full model's residual at a result, less the linear one's at its ``variables``."""
        tolerance, jacobian = self._value_tolerance(), self.jacobian
        full = jacobian.chain.at(*logarithms, tolerance).value
        change = self.residual.derivative(jacobian.derivative(*variables, tolerance))
        if self._logarithmic:
            return self.noise.at(full).value - self.residual.value - change
        return self.residual.derivative(full - jacobian.value) - change
