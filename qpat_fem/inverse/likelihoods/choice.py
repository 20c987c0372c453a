"""The likelihood that the option ``misfit`` and the kind of data call for."""

import numpy as np

from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.inverse.data.measurement import Measurement
from qpat_fem.inverse.data.series import Series
from qpat_fem.inverse.likelihoods.coloured import Coloured
from qpat_fem.inverse.likelihoods.likelihood import Likelihood, Summary
from qpat_fem.inverse.likelihoods.relative import Relative
from qpat_fem.inverse.likelihoods.robust import Robust

# Time series do not show the typical pressure and its noise, which only set tolerances. The first
# is taken to be this share of the peak, and the second this share of a sample's relative noise,
# since many samples tell of each site.
_TYPICAL_LEVEL, _AVERAGING = 0.1, 0.3


def choose_likelihood(measurement: Measurement, start: Vector, misfit: str) -> Likelihood:
    """``start`` is the starting medium's prediction."""
    normal: Likelihood
    if isinstance(measurement, Series):
        normal = _of_series(measurement, start)
    else:
        relative = Relative(measurement, start)
        normal = relative.levelled(measurement.volumes) if misfit == "l2" else relative
    return Robust(normal, measurement.counts) if misfit == "robust" else normal


def _of_series(series: Series, start: Vector) -> Likelihood:
    comm = series.comm
    count, squares = total(comm, [series.measured.sum(), np.sum(series.apply(series.values) ** 2)])
    noise = float(np.sqrt(count / squares))
    summary = Summary(int(count), _TYPICAL_LEVEL, min(noise, 1) * _AVERAGING, noise)
    matrix = series.across_pulses()
    sizes = np.linalg.norm(matrix, axis=0)
    weights = series.measured * sizes.reshape(*series.values.shape[:2], 1)
    return Coloured(
        start.space.vector(series.values),
        series,
        weights,
        matrix / sizes,
        summary,
        series.smooth_error,
    )
