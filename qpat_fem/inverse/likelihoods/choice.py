"""The likelihood that the option ``misfit`` and the kind of data call for."""

import numpy as np

from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.inverse.data.measurement import Measurement
from qpat_fem.inverse.likelihoods.likelihood import Additive, Likelihood, Summary
from qpat_fem.inverse.likelihoods.relative import Relative
from qpat_fem.inverse.likelihoods.robust import Robust

# Time series do not show the typical pressure and its noise, which only set tolerances. The first
# is taken to be this share of the peak, and the second this share of a sample's relative noise,
# since many samples tell of each site.
_TYPICAL_LEVEL, _AVERAGING = 0.1, 0.3


def choose_likelihood(measurement: Measurement, start: Vector, misfit: str) -> Likelihood:
    """``start`` is the starting medium's prediction."""
    normal: Likelihood
    if measurement.signed:
        weights = measurement.measured / measurement.floors
        sums = [measurement.measured.sum(), np.sum((weights * measurement.values) ** 2)]
        count, squares = total(measurement.comm, sums)
        noise = float(np.sqrt(count / squares))
        summary = Summary(int(count), _TYPICAL_LEVEL, min(noise, 1) * _AVERAGING, noise)
        normal = Additive(start.space.vector(measurement.values), weights, summary)
    else:
        relative = Relative(measurement, start)
        normal = relative.levelled(measurement.volumes) if misfit == "l2" else relative
    return Robust(normal, measurement.counts) if misfit == "robust" else normal
