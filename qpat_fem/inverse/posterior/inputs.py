"""Newton's steps of the uncertain inputs towards the mean of their posterior."""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import warn_user
from qpat_fem.inverse.posterior.large_scales import LargeScales
from qpat_fem.inverse.solve.objective import Objective

# The inputs have settled once no step is this share of its posterior's deviation, or else this
# large. Neither would show beside the interval.
_SETTLED, _STILL = 0.2, 0.002
# The share to which three turns shorten the steps, and that at which the search is given up.
_SWINGING, _LOST = 0.2, 0.02
# The large scales know series only roughly. Where the model of their sound is poor, they may lead
# on and on to a worse fit, and are no longer followed once the misfit has risen by this share.
_WORSE = 0.02
# Steps are stretched if they leave this share of their way, and at most by this factor.
_CREEPING, _MOST_STRETCH = 0.5, 4.0
# So many of the longest steps change a value by a factor of 400.
_JOINT_STEPS = 10
# No step changes a logarithm by more, since the light is no longer linear there; and after a change
# of this size in all, it is linearised anew.
_LONGEST, _STALE = 0.6, 0.4


class Inputs:
    """The search for the factors and terms that the objective leaves alone."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._factors = objective.unknowns.factors
        self._cells = 0
        self._stopped = False
        self.forget()
        #: Why the search was given up.
        self.failure: str | None = None
        #: Whether the last step, if any is needed, was within the posterior's deviations.
        self.are_near = not self._factors.inputs

    def forget(self) -> None:
        """Start the search anew, since the likelihood has changed."""
        self._scales: LargeScales | None = None
        self._moved = 0.0
        self._before: Floats | None = None
        self._share = 1.0
        self._stretch = 1.0
        self._best = np.inf

    def scales(self, z: Floats) -> LargeScales:
        """The posterior's large scales at z, at which the fields have converged."""
        if self._scales is None or self._moved > _STALE:
            self._scales = None
            deviations = np.where(self._factors.with_fields, 0.0, self._factors.deviations)
            self._scales = LargeScales(self._objective, z, deviations)
            self._moved = 0.0
        else:
            self._scales.update(z)
        return self._scales

    def step(self, z: Floats) -> Floats | None:
        """The next change of z, in which the fields follow the inputs; None once those settle."""
        if not self._factors.inputs or self._stopped:
            return None
        scales, fit = self.scales(z), self._objective.fit
        # Misfits on different meshes of the light cannot be compared.
        if (cells := fit.solved.chain.transport.domain.cell_count) != self._cells:
            self._cells, self._best = cells, np.inf
        self._best = min(self._best, fit.mean_square)
        if scales.shared and fit.mean_square > (1 + _WORSE) * self._best:
            warn_user(
                "the uncertain inputs or the scale were stopped, since the large scales ask for "
                "values that fit the series worse. Their intervals and the result's may not hold."
            )
            self.are_near = self._stopped = True
            return None
        mean, covariance = scales.belief()
        deviations = np.sqrt(covariance.diagonal()[scales.inputs])
        wanted = mean[scales.inputs]
        # A step that turns back shows that they are too long. They recover more slowly than they
        # shrink, so that they cannot swing for ever.
        longer = wanted
        if (before := self._before) is not None:
            left = (wanted / deviations**2) @ before / np.sum((before / deviations) ** 2)
            self._share = self._share / 2 if left < 0 else min(1.4 * self._share, 1)
            # Total variation pulls as hard from afar as from nearby, but its normal stand-in does
            # not. So where a step has left most of its way, the secant gives the next one's length.
            if left < 0:
                self._stretch = 1.0
            elif left > _CREEPING and self._share == 1:
                self._stretch = min(self._stretch / max(1 - left, _CREEPING), _MOST_STRETCH)
            longer = wanted + (self._stretch - 1) * left * before
        self._before = None
        size = np.max(np.abs(longer) / np.maximum(deviations, _STILL / _SETTLED))
        self.are_near = bool(size < 1)
        # Steps that keep turning back have reached the error of the rounds' own solutions.
        if size < _SETTLED or (self._share < _SWINGING and self.are_near):
            return None
        if self._share < _LOST:
            self.failure = "the uncertain inputs or the scale do not settle"
            return None
        self._before = wanted
        return self._limited(scales, scales.following(self._share * longer))

    def approach(self, z: Floats, bounds: tuple[Floats, Floats]) -> None:
        """Move z by joint steps of the inputs and the fields' large scales, until those are short.

        A region with one value cannot follow the data under inputs that are far off. Fitted alone,
        it may end in another valley, since a pressure first rises and then falls with absorption.
        """
        for _ in range(_JOINT_STEPS):
            scales = self.scales(z)
            z[:] = (z + self._limited(scales, scales.belief(white=True).mean)).clip(*bounds)
            if self._moved < _STALE:
                break
        self.forget()

    def _limited(self, scales: LargeScales, change: Floats) -> Floats:
        """A change of the large scales, as a step of z."""
        of_fields = np.linalg.norm(change[scales.fields]) / np.sqrt(self._objective.unknowns.width)
        length = max(np.abs(change[scales.inputs]).max(), of_fields, 1e-300)
        self._moved += min(length, _LONGEST)
        # A scarce absorber's logarithm may be asked to change without bound.
        return scales.in_z(change * min(1, _LONGEST / length)).clip(-2 * _LONGEST, 2 * _LONGEST)
