"""The data's side of the objective: half the sum of the squared residuals, as a function of w."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qpat_fem.base.arrays import Floats
from qpat_fem.base.spaces import Tangent, Vector
from qpat_fem.inverse.bases.unknowns import Point
from qpat_fem.inverse.chain import Chain, Jacobian
from qpat_fem.inverse.likelihoods.likelihood import Likelihood

# The error allowed in a typical datum: of values, over the noise; of the Hessian, relative.
_VALUE_ERROR, _CURVATURE_ERROR = 3e-4, 3e-3
# The same for the posterior, whose weakest directions have a thousandth of the usual curvature.
_SPECTRAL_ERROR = 5e-4
_TIGHTEST = 1e-12


class Fit(ABC):
    """What the fits of all methods share: the Jacobian of the Gauss-Newton Hessian.

    That Hessian only steers the steps, so a low-order chain with fewer ordinates may supply it.
    The last values and gradients come from the full one, which therefore decides the result.

    Attributes:
        jacobian: the chain's Tangent at the point around which the light is linearised.
        solved: the same at the latest point at which the light was solved.
        pressure: that of the latest point.
        sensitive: its change with the logarithm of Υ.
        data, residual: the Tangents of the instrument and of the likelihood there.
        mean_square: the misfit there.
        accepted: that of the latest accepted step. While it is large, loose solves are good enough.
        inflation: the variance of all errors, the method's own included, over that of the noise.
        products: how often the Hessian has been applied.
        doubt: by how much the latest value may be off, if its light was extrapolated.
    """

    #: How many times more than a value's the error of a new chain's first light may be.
    _first_slack = 1.0

    def __init__(self, jacobian: Jacobian, likelihood: Likelihood) -> None:
        self.unknowns = jacobian.chain.unknowns
        self.likelihood = likelihood
        self.inflation = 1.0
        self.products = 0
        self._precise = False
        self._start_from(jacobian)
        self.accepted = self.mean_square

    @abstractmethod
    def evaluate(self, point: Point) -> tuple[float, Point]:
        """The value and its gradient."""

    def use(
        self, make_chain: Callable[[], Chain], point: Point, low_order: Chain | None = None
    ) -> None:
        """Go on with another chain between the same spaces, made once this one's memory is free.

        Its light is solved at a ``point``. Its ``low_order`` chain is made unless it is at hand.
        """
        del self.jacobian, self.solved, self._low_order, self.low_order_chain
        tolerance = self._value_tolerance(self._first_slack)
        self._start_from(make_chain().at(*point, tolerance), low_order)

    def pressure_change(self, change: Point) -> Vector:
        """The change of the pressure."""
        return self._steering().pressure_derivative(*change, self._curvature_tolerance())

    def pressure_transpose(self, load: Vector) -> Point:
        """The transpose of `pressure_change`."""
        return self._steering().pressure_transpose(load, self._curvature_tolerance(), warm=False)

    def heard(self, pressure: Vector) -> Vector:
        """The change of the residual with that of the pressure alone."""
        return self.residual.derivative(self.data.derivative(pressure))

    def heard_transpose(self, residual: Vector) -> Vector:
        """The transpose of `heard`."""
        return self.data.transpose(*self.residual.transpose(residual))[0]

    def whitened(self, change: Point) -> Vector:
        """The change of the residual."""
        return self.heard(self.pressure_change(change))

    def pull(self, residual: Vector) -> Point:
        """The transpose of `whitened`."""
        return self.pressure_transpose(self.heard_transpose(residual))

    def normal(self, change: Point) -> Point:
        """The Gauss-Newton Hessian times a change."""
        self.products += 1
        return self.pull(self.whitened(change))

    def light_response(self, error: Vector) -> Vector:
        """The change of the residual with that of the fluence alone."""
        still = self.unknowns.point(0.0, 0.0)
        fields = self.jacobian.fields.derivative(still.x)
        return self.heard(self.jacobian.pressure.derivative(fields, still.factors, error))

    def information(self) -> Floats:
        """The squared ratio of signal to noise at each site: (sources, wavelengths, sites)."""
        weights = self.likelihood.weights(self.data.value)
        instrument = self.jacobian.chain.instrument
        return instrument.information(self.pressure.values, self.data.value.values, weights)

    @contextmanager
    def precisely(self) -> Iterator[None]:
        """Apply the Hessian well enough to find its small eigenvalues, and the scattering's."""
        self._precise = True
        yield
        self._precise = False

    def _start_from(self, jacobian: Jacobian, low_order: Chain | None = None) -> None:
        self._take(jacobian)
        self.solved = jacobian
        self.doubt = 0.0
        self.low_order_chain = low_order or jacobian.chain.low_order()
        self._low_order: Jacobian | None = None

    def _take(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian
        self.pressure: Vector = jacobian.pressure.value
        self.sensitive = self.pressure
        self._compare(jacobian.data)

    def _compare(self, data: Tangent) -> None:
        self.data = data
        self.residual = self.likelihood.at(data.value)
        self.mean_square = self.likelihood.mean_square(data.value)

    def _tolerance(self, error: float) -> float:
        """The transport solves' tolerance that gives a typical datum this relative error."""
        return max(min(error, _CURVATURE_ERROR) * self.likelihood.summary.level, _TIGHTEST)

    def _curvature_tolerance(self) -> float:
        return self._tolerance(_SPECTRAL_ERROR if self._precise else _CURVATURE_ERROR)

    def _value_tolerance(self, slack: float = 1.0) -> float:
        return self._tolerance(_VALUE_ERROR * self.likelihood.summary.precision * slack)

    def _steering(self) -> Jacobian:
        exact = self.jacobian
        if self.low_order_chain is None:
            scattering = self._precise or "scattering" in self.unknowns.names
            return exact.with_light(self.solved.fluence.rough(scattering=scattering))
        if self._low_order is None or self._low_order.point.x is not exact.point.x:
            tolerance = self._tolerance(_CURVATURE_ERROR)
            self._low_order = self.low_order_chain.at(*exact.point, tolerance, self._low_order)
        return self._low_order
