"""The posterior of the fields for given inputs and a given texture, linearised at its maximum.

Its precision is the Gauss-Newton Hessian. The part that reaches the data through the light is
smooth, and is taken in on a small subspace; the rest is sampled with the sparse part alone.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from qpat_fem.base import random
from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.inverse.bases.unknowns import Point
from qpat_fem.inverse.posterior.low_rank import LowRank
from qpat_fem.inverse.solve.objective import Hessian, Objective

# The subspace grows from at most so many targets, until their variances change by this share.
_TARGETS, _SETTLED = 12, 0.03
# Its least and largest dimension, and the bytes on each rank that it may take. With a quarter less
# than the least, single deviations of an unknown scattering came out 17% too small.
_LEAST_RANK, _MOST_RANK, _BYTES = 64, 200, 1.5e9
# Samples outside the subspace: as many as this many values allow, within limits. With n of them a
# deviation errs by 1 / √(2 n).
_SAMPLED_VALUES, _LEAST_SAMPLES, _MOST_SAMPLES, _AT_ONCE = 2e6, 64, 1024, 32
# Samples, and Lanczos steps for each, that measure how far the sparse part misjudges the rest.
_PROBES, _PROBE_STEPS = 2, 6


class FineScales:
    """Its covariance H⁻¹ is in the units of the objective. Use it while it is `prepared`."""

    def __init__(self, objective: Objective, z: Floats) -> None:
        objective.evaluate(z)
        self._objective = objective
        self._unknowns = unknowns = objective.unknowns
        self._gradient, self._curvature = objective.prior.gaussian(
            unknowns.expand(z), free_edges=False
        )
        held = np.zeros(len(unknowns.factors), bool)
        self._hessian = Hessian(objective.fit, self._curvature, held)
        self._size = int(total(unknowns.comm, self._hessian.moving.sum()))

    @contextmanager
    def prepared(self, loads: Sequence[Floats], options: Mapping[str, Any]) -> Iterator[None]:
        """Find the subspace. The variances of these ``loads`` on z come out best."""
        objective, size = self._objective, self._size
        affordable = int(_BYTES / (24 * size / objective.comm.size))
        most = min(size, _MOST_RANK, max(affordable, 2 * _TARGETS))
        if objective.fit.jacobian.chain.instrument.is_costly and self._unknowns.mixing is None:
            # For a mouse's series, three times as many vectors changed the intervals by under 2%.
            most = min(most, _LEAST_RANK)
        # The sparse part does not know that regions share cells, so nothing is left to it then.
        least = min(_LEAST_RANK, most) if self._unknowns.mixing is None else most
        sparse = objective.preconditioner.matrix(
            self._curvature, objective.information.lit, None, texture=False
        )
        with objective.fit.precisely(), objective.preconditioner.inverse(sparse, options) as solver:
            self._inverse = LowRank(objective.comm, self._hessian.parts, solver)
            noise = self._noise(range(-2 if size > _LEAST_RANK else -size, 0))
            self._inverse.grow(
                np.vstack([self._few(np.array(loads)), noise]), _SETTLED, least, most
            )
            yield
        sparse.destroy()

    def variances(self, squares: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Those of some quantities, of which ``squares`` gives the squared changes for one of z.

        They come as the parts on the subspace and outside it. The second trusts the sparse part.
        """
        known = sum(map(squares, self._inverse.roots()))
        sampled = np.zeros_like(known)
        count = int(np.clip(_SAMPLED_VALUES / self._size, _LEAST_SAMPLES, _MOST_SAMPLES))
        for first in range(0, count * (len(self._inverse) < self._size), _AT_ONCE):
            samples = self._inverse.outside(self._noise(range(first, min(first + _AT_ONCE, count))))
            sampled += sum(map(squares, samples)) / count
        return np.asarray(known), sampled

    def misjudged(self, squares: Callable[[Floats], Floats]) -> Floats | float:
        """The ratio of the true variances outside the subspace to the sampled ones."""
        if len(self._inverse) == self._size:
            return 1.0
        samples = self._inverse.outside(self._noise(range(_PROBES)))
        true = sum(squares(self._inverse.reshaped(x, _PROBE_STEPS)) for x in samples)
        return true / np.maximum(sum(map(squares, samples)), 1e-300)

    def to_the_mean(self) -> Floats:
        """The change of z from the maximum to the mean of the normal posterior.

        The data's gradient comes from the same model as the Hessian, or the small difference
        between the two would be divided by the smallest eigenvalues.
        """
        fit = self._objective.fit
        return self._against(fit.pull(fit.residual.value).flat + self._gradient)

    def explaining(self, residual: Vector) -> Floats:
        """The change of z that a fit would make if this were added to its residual."""
        return self._against(self._objective.fit.pull(residual).flat)

    def settling(self, change: Point) -> Floats:
        """The further change of z that a fit would make after this change of w."""
        return self._against(
            self._objective.fit.normal(change).flat + self._curvature.times(change)
        )

    def _against(self, gradient: Floats) -> Floats:
        load = self._hessian.moving * self._unknowns.collect(gradient)
        return self._inverse.solve(-load[None])[0]

    def _few(self, targets: Floats) -> Floats:
        if len(targets) <= _TARGETS:
            return targets
        norms = np.sqrt(total(self._unknowns.comm, (targets**2).sum(axis=1))).clip(min=1e-300)
        return (
            random.normal(np.arange(_TARGETS)[:, None], np.arange(len(targets))) / norms @ targets
        )

    def _noise(self, numbers: range) -> Floats:
        lit = self._objective.information.lit
        loads = self._objective.preconditioner.samples(self._curvature, lit, numbers)
        return loads * self._hessian.moving
