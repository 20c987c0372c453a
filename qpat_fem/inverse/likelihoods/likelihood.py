"""What every likelihood offers, and the simplest one: independent noise of a known size."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.spaces import Link, Space, Tangent, Vector


class Summary(NamedTuple):
    """The data in a few numbers, by which tolerances and warnings go.

    Attributes:
        size: how many data count, on all ranks.
        level: the typical datum over its image's peak. A transport solve's tolerance counts
            relative to the peak.
        precision: the typical relative noise, as the likelihood has it.
        stated: the same, without the floor that was estimated from the darkest pixels.
    """

    size: int
    level: float
    precision: float
    stated: float


class Likelihood(Link, ABC):
    """The link from a prediction to a residual r, such that −ln p(data | prediction) = ½ Σ r².

    So r is the error, whitened. Its derivative may mix the data in any way.

    Attributes:
        threshold: beyond which residuals count less. A checkpoint keeps it.
        mixing: (images, images), if the errors of the images are correlated. It follows the
            `weights`, and the two together stand in for the derivative of r.
    """

    threshold = np.inf
    mixing: Floats | None = None

    def __init__(self, data: Vector, summary: Summary) -> None:
        self.data = data
        self.summary = summary
        self.inputs = (data.space,)
        self.output = Space("residual", data.space.rows, data.space.before)

    @abstractmethod
    def at(self, prediction: Vector) -> Tangent: ...

    @abstractmethod
    def weights(self, prediction: Vector) -> Floats:
        """The derivative of r if it is diagonal, or else a diagonal that can precondition it."""

    def mean_square(self, prediction: Vector) -> float:
        """The misfit that is reported. It is about 1 if only the noise is left."""
        residual = self.at(prediction).value
        return residual.dot(residual) / self.summary.size

    def shared_error(self, prediction: Vector) -> float:
        """The deviation of a smooth, relative error of the model that all images have in common."""
        return 0.0

    def linearised(self, prediction: Vector) -> "Likelihood":
        """The one whose residual is linear, with the slope that this has at a prediction."""
        return Additive(self.data, self.weights(prediction), self.summary)

    def revised(self, prediction: Vector) -> "Likelihood":
        """What a converged fit with this prediction teaches; itself, if that is nothing."""
        return self

    def with_threshold(self, threshold: float) -> "Likelihood":
        """The likelihood as it was `revised` in an earlier run."""
        return self


class Additive(Likelihood):
    """r = w (prediction − data), with w one over the noise, or 0 for data that do not count."""

    def __init__(self, data: Vector, weights: Floats, summary: Summary) -> None:
        super().__init__(data, summary)
        self._weights = weights

    def at(self, prediction: Vector) -> Tangent:
        weights = self._weights
        residual = weights * (prediction - self.data).values
        return self._tangent(residual, lambda x: weights * x, lambda x: (weights * x,))

    def weights(self, prediction: Vector) -> Floats:
        return self._weights
