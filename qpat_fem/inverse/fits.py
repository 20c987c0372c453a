"""The data's side of the objective: half the sum of squared residuals, as a function of x."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from qpat_fem.base.spaces import Tangent, Vector
from qpat_fem.inverse.chain import Chain, Jacobian
from qpat_fem.inverse.noise import Noise

# The error allowed in a typical datum: of values, over the noise; of the Hessian, relative.
_VALUE_ERROR, _CURVATURE_ERROR = 3e-4, 3e-3
_TIGHTEST = 1e-12


class Fit(ABC):
    """What the nonlinear and the linearised fits share: the Gauss-Newton Hessian.

    That Hessian only steers the steps, so a rough chain with fewer ordinates may supply it.
    Values and gradients always come from the full one, which therefore decides the result.

    Attributes:
        jacobian, residual: the Tangents of the chain and of the noise, at the latest point.
        mean_square: of the latest residual.
        accepted: that of the latest accepted step. While it is large, rough solves are good enough.
        inflation: the variance of all errors, the method's own included, over that of the noise.
        products: how often the Hessian has been applied.
    """

    def __init__(self, jacobian: Jacobian, noise: Noise) -> None:
        self.unknowns, self.noise = jacobian.chain.unknowns, noise
        self.inflation, self.products = 1.0, 0
        self._start_from(jacobian)
        self.accepted = self.mean_square

    @abstractmethod
    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        """The value and its gradient."""

    def use(self, make_chain: Callable[[], Chain]) -> None:
        """Go on with another chain between the same spaces, made once this one's memory is free."""
        x = self.jacobian.x
        del self.jacobian, self._rough, self._rough_chain
        self._start_from(make_chain().at(x, self._value_tolerance()))

    def whitened(self, dx: Vector) -> Vector:
        """The change of the residual."""
        tolerance = self._tolerance(_CURVATURE_ERROR)
        return self.residual.derivative(self._steering().derivative(dx, tolerance))

    def normal(self, dx: Vector) -> Vector:
        """The Gauss-Newton Hessian times dx."""
        self.products += 1
        [load] = self.residual.transpose(self.whitened(dx))
        return self._steering().transpose(load, self._tolerance(_CURVATURE_ERROR))[0]

    def _start_from(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian
        self.residual: Tangent = self.noise.at(jacobian.value)
        self.mean_square = self.noise.mean_square(jacobian.value)
        self._rough_chain = jacobian.chain.rough()
        self._rough: Jacobian | None = None

    def _tolerance(self, error: float) -> float:
        """The transport solves' tolerance that gives a typical datum this relative error."""
        return float(max(min(error, _CURVATURE_ERROR) * self.noise.dimness, _TIGHTEST))

    def _value_tolerance(self) -> float:
        return self._tolerance(_VALUE_ERROR * self.noise.precision)

    def _steering(self) -> Jacobian:
        exact = self.jacobian
        if self._rough_chain is None:
            return exact
        if self._rough is None or self._rough.x is not exact.x:
            tolerance = self._tolerance(_CURVATURE_ERROR)
            self._rough = self._rough_chain.at(exact.x, tolerance, self._rough)
        return self._rough


class NonlinearFit(Fit):
    """The transport equation solved anew for every x, starting from the last solution."""

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        error = _VALUE_ERROR * self.noise.precision * np.sqrt(max(self.accepted, 1))
        tolerance = self._tolerance(error)
        self.jacobian = self.jacobian.chain.at(x, tolerance, self.jacobian)
        self.residual = self.noise.at(self.jacobian.value)
        [load] = self.residual.transpose(self.residual.value)
        [gradient] = self.jacobian.transpose(load, 10 * tolerance, warm=True)
        self.mean_square = self.noise.mean_square(self.jacobian.value)
        return self.residual.value.dot(self.residual.value) / 2, gradient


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

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        tolerance, whiten = self._value_tolerance(), self.residual.derivative
        offset = self.residual.value
        if not self._logarithmic:
            offset = whiten(self.jacobian.value - self.noise.data)
        residual = offset + whiten(self.jacobian.derivative(x, tolerance))
        [load] = self.residual.transpose(residual)
        squares = residual.dot(residual)
        self.mean_square = squares / self.noise.count
        return squares / 2, self.jacobian.transpose(load, tolerance)[0]
