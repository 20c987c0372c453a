"""The likelihood of images, whose noise grows with the signal.

A datum H has the variance a² H² + f²: a relative part and a floor. The transform
T(H) = asinh(a H / f) / a makes that variance 1, so the residual is T(H) − T(data). It is the
logarithmic misfit where the signal is strong, and takes zero and negative data in its stride where
it is weak. No weight comes from a noisy value, which would bias the fit low.
"""

import numpy as np

from qpat_fem.base.arrays import Floats, ratio, unbroadcast
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import largest, total
from qpat_fem.base.spaces import Tangent, Vector
from qpat_fem.inverse.data.measurement import MODEL_ERROR, Measurement
from qpat_fem.inverse.likelihoods.likelihood import Additive, Likelihood, Summary

# Below this share of an image's peak the transport solver's own error sets a floor.
_DARKEST = 1e-8
# An exact zero says that the signal is negligible, not how small its logarithm is. It is taken to
# mean "below this share of what the start predicts".
_NEGLIGIBLE = 0.1
# A datum that is this many floors below zero is a fault: noise does that once in three million.
_IMPOSSIBLE = 5


class Relative(Likelihood):
    """``start`` is the starting medium's prediction.

    Data that it leaves dark do not count, nor do those below zero by more than the floor explains.
    """

    def __init__(self, measurement: Measurement, start: Vector) -> None:
        comm, data, counts = measurement.comm, measurement.values, measurement.counts
        used = measurement.measured & (start.values > 0)
        used &= data >= -_IMPOSSIBLE * measurement.floors
        if not (count := int(total(comm, used.sum()))):
            raise InputError("the starting medium gives no pressure where there are data.")
        self._used = used
        peaks = np.array([[largest(comm, image) for image in row] for row in data])[:, :, None]

        # The model errs alike everywhere, so a small bin must not outweigh a large one by it.
        usual = total(comm, counts[used].sum()) / count
        of_pixel = np.hypot(measurement.noise, MODEL_ERROR * np.sqrt(usual))
        self._relative = of_pixel / np.sqrt(unbroadcast(counts))
        unresolved = np.hypot(_DARKEST * peaks, _NEGLIGIBLE * start.values * (data == 0))
        self._floor = np.hypot(measurement.floors, self._relative * unresolved)
        deviations = self._deviation(data)
        # T is concave, so noise lowers the mean of T(data) by half its second derivative.
        bias = measurement.noise**2 / counts * data / (2 * deviations)
        self._target = self._transform(data) + bias

        def typical(values: Floats) -> float:
            """The geometric mean over the data that count."""
            return float(np.exp(total(comm, np.log(values[used]).sum()) / count))

        sizes = np.hypot(data, deviations)
        shares = np.nan_to_num(ratio(measurement.stated, data))
        stated = typical(np.hypot(np.hypot(measurement.noise, MODEL_ERROR), shares))
        summary = Summary(count, typical(sizes / peaks), typical(deviations / sizes), stated)
        super().__init__(start.space.vector(data), summary)

    def at(self, prediction: Vector) -> Tangent:
        weights = self.weights(prediction)
        residual = np.where(self._used, self._transform(prediction.values) - self._target, 0)
        return self._tangent(residual, lambda x: weights * x, lambda x: (weights * x,))

    def weights(self, prediction: Vector) -> Floats:
        return self._used / self._deviation(self.inputs[0].values(prediction))

    def levelled(self, volumes: Floats) -> Additive:
        """The plain ∫ (H − data)² of Mamonov and Ren, divided by the mean variance."""
        variances = self._used * self._deviation(self.data.values) ** 2
        mean = total(self.output.rows.comm, np.vdot(volumes, variances)) / self.summary.size
        return Additive(self.data, self._used * np.sqrt(volumes / mean), self.summary)

    def _deviation(self, values: Floats) -> Floats:
        return np.hypot(self._relative * values, self._floor)

    def _transform(self, values: Floats) -> Floats:
        return np.arcsinh(self._relative * values / self._floor) / self._relative
