"""The link from a prediction to its residual, in units of the data's noise.

A datum H has the variance a² H² + f²: a relative part and a floor. The transform
T(H) = asinh(a H / f) / a makes that variance 1, so the residual is T(H) − T(data). It is the
logarithmic misfit where the signal is strong, and takes zero and negative data in its stride where
it is weak. No weight comes from a noisy value, which would bias the fit low.

The robust misfit is Huber's: beyond a threshold τ a residual r costs τ |r| − τ² / 2 in place of
r² / 2, so that a few places where the model is wrong cannot pull the whole fit.
"""

import numpy as np
from scipy import special

from qpat_fem.base.arrays import Floats, ratio, unbroadcast
from qpat_fem.base.parallel import largest, total
from qpat_fem.base.spaces import Link, Space, Tangent, Vector
from qpat_fem.inverse.measurement import Measurement

MISFITS = ("relative", "robust", "l2")

#: The relative error that the discretised model is taken to have, even for data without noise:
#: what the solver reaches against Monte Carlo, once that one's own noise is taken out.
MODEL_ERROR = 0.002
# Below this share of an image's peak the transport solver's own error sets a floor.
_DARKEST = 1e-8
# An exact zero says that the signal is negligible, not how small its logarithm is. It is taken to
# mean "below this share of what the start predicts".
_NEGLIGIBLE = 0.1
# A datum that is this many floors below zero is a fault: noise does that once in three million.
_IMPOSSIBLE = 5
# Huber's threshold, in standard deviations of the bulk of the residuals or, if that is more, of the
# noise. A fit to Gaussian errors would lose 1% of its efficiency to it.
_HUBER = 2.0
# The share of the squared residuals that must lie beyond the threshold for it to be worth a round.
# Gaussian errors have 1% there.
_OUTLYING = 0.05
# Time series do not show these. The typical pressure is taken to be this share of the peak, and its
# relative noise this share of a sample's, since many samples tell of each site.
_TYPICAL_LEVEL, _AVERAGING = 0.1, 0.3


class Noise(Link):
    """The residual of a prediction.

    Args:
        start: the starting medium's prediction.
        kind: one of MISFITS.
        noise, floor: of a pixel. Without a floor, the images' negative values tell it.

    Attributes:
        used: the data that count. Left out are those that the starting medium leaves dark, and
            those below zero by more than the floor explains.
        count: how many they are, on all ranks.
        typical_level: the typical datum over its image's peak. A transport solve's tolerance counts
            relative to the peak.
        precision: the typical relative noise, as the misfit has it.
        stated: the same as the user and the images state it, without an estimated floor.
        threshold: Huber's, for a datum of one pixel. It is infinite until someone sets it.
    """

    def __init__(
        self, measurement: Measurement, start: Vector, kind: str, noise: float, floor: float | None
    ) -> None:
        space, comm, data = measurement.instrument.output, measurement.comm, measurement.values
        self.inputs, self.output = (space,), Space("residual", space.rows, space.before)
        self.data, self.threshold = space.vector(data), np.inf
        self._comm, self._counts, self._plain = comm, measurement.counts, kind == "l2"
        self.additive = measurement.additive
        if self.additive:
            self._add(measurement)
            return
        expected, absolute = space.values(start), _absolute_noise(measurement, floor)
        self.used = measurement.measured & (expected > 0) & (data >= -_IMPOSSIBLE * absolute)
        self.count = int(total(comm, self.used.sum()))
        peaks = np.array([[largest(comm, image) for image in row] for row in data])[:, :, None]

        # The model errs alike everywhere, so a small bin must not outweigh a large one by it.
        usual = max(total(comm, self._counts[self.used].sum()) / max(self.count, 1), 1)
        of_pixel = np.hypot(noise, MODEL_ERROR * np.sqrt(usual))
        self._relative = of_pixel / np.sqrt(unbroadcast(self._counts))
        unresolved = np.hypot(_DARKEST * peaks, _NEGLIGIBLE * expected * (data == 0))
        self._floor = np.hypot(absolute, self._relative * unresolved)
        if self._plain:
            self._level(measurement.volumes)
        deviations = self._deviation(data)
        # T is concave, so noise lowers the mean of T(data) by half its second derivative.
        bias = 0 if self._plain else noise**2 / self._counts * data / (2 * deviations)
        self._target = self._transform(data) + bias

        sizes = np.hypot(data, deviations)
        self.typical_level, self.precision = (
            self._typical(sizes / peaks),
            self._typical(deviations / sizes),
        )
        shares = np.nan_to_num(ratio(measurement.deviations, data))
        self.stated = self._typical(np.hypot(np.hypot(noise, MODEL_ERROR), shares))

    def at(self, prediction: Vector) -> Tangent:
        weights = self.weights(prediction)
        residual = self._softened(self._plain_residual(prediction), self.threshold)
        return self._tangent(residual, lambda x: weights * x, lambda x: (weights * x,))

    def weights(self, prediction: Vector) -> Floats:
        """The residual's derivative: but for outliers, one over the prediction's noise."""
        weights = self.used / self._deviation(self.inputs[0].values(prediction))
        if np.isfinite(self.threshold):
            sizes = np.abs(self._softened(self._plain_residual(prediction), self.threshold))
            limits = self._limits(self.threshold)
            weights *= limits / np.maximum(sizes, limits)
        return weights

    def mean_square(self, prediction: Vector) -> float:
        """Of the residual, with its outliers counted in full."""
        return float(total(self._comm, np.sum(self._plain_residual(prediction) ** 2))) / self.count

    def robust_threshold(self, prediction: Vector) -> float:
        """Huber's threshold for a fit that ended at this prediction; infinite if none is due."""
        residual, counts = self._plain_residual(prediction), self._counts[self.used]
        own = np.abs(residual[self.used]) / np.sqrt(counts), counts
        sizes, pixels = (np.concatenate(self._comm.allgather(x)) for x in own)
        median = np.quantile(sizes, 0.5, weights=pixels, method="inverted_cdf")
        threshold = float(_HUBER * median / special.ndtri(0.75))
        squares = [np.sum(x**2) for x in (self._softened(residual, threshold), residual)]
        softened, plain = total(self._comm, squares)
        return threshold if softened < (1 - _OUTLYING) * plain else np.inf

    def _add(self, measurement: Measurement) -> None:
        """Set up for data with a sign, whose noise does not grow with them."""
        data, self._plain = measurement.values, True
        self.used, self._floor = measurement.measured, measurement.deviations
        self._relative, self._target = np.zeros(1), data / self._floor
        self.count = int(total(self._comm, self.used.sum()))
        self.stated = float(total(self._comm, np.sum(self._target**2)) / self.count) ** -0.5
        self.typical_level, self.precision = _TYPICAL_LEVEL, min(self.stated, 1) * _AVERAGING

    def _level(self, volumes: Floats) -> None:
        """Weigh each datum by its volume alone, with the mean variance as the unit."""
        variances = self.used * self._deviation(self.data.values) ** 2
        mean = total(self._comm, np.vdot(volumes, variances)) / max(self.count, 1)
        self._relative, self._floor = 0 * variances, np.sqrt(mean / np.where(self.used, volumes, 1))

    def _typical(self, values: Floats) -> float:
        """The geometric mean over the data that count."""
        return float(
            np.exp(total(self._comm, np.log(values[self.used]).sum()) / max(self.count, 1))
        )

    def _limits(self, threshold: float) -> Floats:
        """Each datum's threshold. Unlike noise, a model's error does not average out in a bin."""
        return np.maximum(threshold * np.sqrt(unbroadcast(self._counts)), _HUBER)

    def _softened(self, residual: Floats, threshold: float) -> Floats:
        """The residual whose half square is Huber's cost."""
        if not np.isfinite(threshold):
            return residual
        within = np.minimum(np.abs(residual), self._limits(threshold))
        return np.sign(residual) * np.sqrt(within * (2 * np.abs(residual) - within))

    def _plain_residual(self, prediction: Vector) -> Floats:
        residual = self._transform(self.inputs[0].values(prediction)) - self._target
        return np.where(self.used, residual, 0)

    def _deviation(self, values: Floats) -> Floats:
        return np.hypot(self._relative * values, self._floor)

    def _transform(self, values: Floats) -> Floats:
        if self._plain:
            return values / self._floor
        return np.arcsinh(self._relative * values / self._floor) / self._relative


def _absolute_noise(measurement: Measurement, floor: float | None) -> Floats:
    """Each datum's standard deviation where there is no signal."""
    if floor is not None:
        return np.hypot(floor / np.sqrt(measurement.counts), measurement.deviations)
    estimated = _estimated_floors(measurement)[:, :, None] / np.sqrt(measurement.counts)
    # Neighbours are rounded alike, so that error is taken at its worst and not averaged.
    rounding = measurement.steps[:, :, None] / 2
    return np.sqrt(estimated**2 + rounding**2 + measurement.deviations**2)


def _estimated_floors(measurement: Measurement) -> Floats:
    """Each image's floor, from its negative values.

    They are the tail of the noise, and the thinner the tail, the more their spread falls short of
    its own. Additive noise also makes at least as many small positive values as negative ones, so
    the floor is held down to the level of as many of the darkest: outliers cannot raise it.
    """
    floors = np.zeros(measurement.values.shape[:2])
    for image in np.ndindex(floors.shape):
        spread, share = measurement.negative[image]
        if share > 0:
            scaled = measurement.values[image] * np.sqrt(measurement.counts[image])
            positive = np.concatenate(measurement.comm.allgather(scaled[scaled > 0]))
            floors[image] = min(spread * (1.5 - min(share, 0.5)), 3 * np.quantile(positive, share))
    return floors
