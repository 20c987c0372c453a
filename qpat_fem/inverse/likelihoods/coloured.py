"""Normal errors that are not independent: r = W (prediction − data), with WᵀW their precision."""

from collections.abc import Callable

from qpat_fem.base.arrays import Floats
from qpat_fem.base.linear_maps import LinearMap
from qpat_fem.base.spaces import Tangent, Vector
from qpat_fem.inverse.likelihoods.likelihood import Likelihood, Summary


class Coloured(Likelihood):
    """``weights`` and ``mixing`` stand in for the ``whitening`` W in a preconditioner.

    ``smooth_error`` gives the `shared_error` for the values of a prediction.
    """

    def __init__(
        self,
        data: Vector,
        whitening: LinearMap,
        weights: Floats,
        mixing: Floats,
        summary: Summary,
        smooth_error: Callable[[Floats], float],
    ) -> None:
        super().__init__(data, summary)
        self._whitening = whitening
        self._weights = weights
        self.mixing = mixing
        self._smooth_error = smooth_error

    def at(self, prediction: Vector) -> Tangent:
        whitening = self._whitening
        residual = whitening.apply((prediction - self.data).values)
        return self._tangent(residual, whitening.apply, lambda x: (whitening.transpose(x),))

    def weights(self, prediction: Vector) -> Floats:
        return self._weights

    def shared_error(self, prediction: Vector) -> float:
        return self._smooth_error(prediction.values)

    def linearised(self, prediction: Vector) -> Likelihood:
        return self
