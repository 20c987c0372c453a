"""Heavy tails for another likelihood, so that a few places where the model is wrong pull less.

Beyond a threshold τ a residual r costs τ |r| − τ² / 2 in place of r² / 2, as Huber proposed.
"""

import numpy as np
from scipy import special

from qpat_fem.base.arrays import Floats, unbroadcast
from qpat_fem.base.parallel import joined, total
from qpat_fem.base.spaces import Tangent, Vector
from qpat_fem.inverse.likelihoods.likelihood import Likelihood

# The threshold, in standard deviations of the bulk of the residuals or, if that is more, of the
# noise. A fit to Gaussian errors would lose 1% of its efficiency to it.
_HUBER = 2.0
# The share of the squared residuals that must lie beyond the threshold for it to be worth a round.
# Gaussian errors have 1% there.
_OUTLYING = 0.05


class Robust(Likelihood):
    """``counts`` are the pixels of each datum, and the ``threshold`` is that of a single pixel.

    It is infinite until a first fit has shown the bulk of the residuals.
    """

    def __init__(self, normal: Likelihood, counts: Floats, threshold: float = np.inf) -> None:
        super().__init__(normal.data, normal.summary)
        self._normal = normal
        self._counts = counts
        self.mixing = normal.mixing
        self.threshold = threshold
        # Unlike noise, a model's error does not average out in a bin.
        self._limits = np.maximum(threshold * np.sqrt(unbroadcast(counts)), _HUBER)

    def at(self, prediction: Vector) -> Tangent:
        plain = self._normal.at(prediction)
        residual, slopes = self._softened(plain.value.values)
        return self._tangent(
            residual,
            lambda x: slopes * plain.derivative(self.inputs[0].vector(x)).values,
            lambda x: (plain.transpose(plain.value.space.vector(slopes * x))[0].values,),
        )

    def weights(self, prediction: Vector) -> Floats:
        slopes = self._softened(self._normal.at(prediction).value.values)[1]
        return slopes * self._normal.weights(prediction)

    def mean_square(self, prediction: Vector) -> float:
        """The outliers count in full."""
        return self._normal.mean_square(prediction)

    def shared_error(self, prediction: Vector) -> float:
        return self._normal.shared_error(prediction)

    def revised(self, prediction: Vector) -> Likelihood:
        if np.isfinite(self.threshold):
            return self
        comm = self.output.rows.comm
        residual = self._normal.at(prediction).value.values
        used = self._normal.weights(prediction) > 0
        sizes = joined(comm, np.abs(residual[used]) / np.sqrt(self._counts[used]))
        pixels = joined(comm, self._counts[used])
        median = np.quantile(sizes, 0.5, weights=pixels, method="inverted_cdf")
        robust = self.with_threshold(float(_HUBER * median / special.ndtri(0.75)))
        squares = [np.sum(x**2) for x in (robust._softened(residual)[0], residual)]
        softened, plain = total(comm, squares)
        return robust if softened < (1 - _OUTLYING) * plain else self

    def with_threshold(self, threshold: float) -> "Robust":
        return Robust(self._normal, self._counts, threshold)

    def _softened(self, residual: Floats) -> tuple[Floats, Floats | float]:
        """The residual whose half square is Huber's cost, and its derivative by the plain one."""
        if not np.isfinite(self.threshold):
            return residual, 1.0
        within = np.minimum(np.abs(residual), self._limits)
        sizes = np.sqrt(within * (2 * np.abs(residual) - within))
        return np.sign(residual) * sizes, self._limits / np.maximum(sizes, self._limits)
