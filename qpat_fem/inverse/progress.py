"""An optimisation's history, and the decision to stop."""

from collections.abc import Callable, Mapping

from qpat_fem.base.arrays import Floats
from qpat_fem.inverse.fits import Fit


class Progress:
    """Converged means that ``patience`` steps together gained less than the tolerance.

    The objective counts squared residuals in units of the noise, so the gain is taken relative to
    the value that noise alone would give it, or to the value itself if that is larger.
    ``limits`` are the most iterations, by the name of the option that says so.
    ``report(z)`` hears of every step, and stops the run by returning True.
    """

    def __init__(
        self,
        fit: Fit,
        tolerance: float,
        limits: Mapping[str, int],
        report: Callable[[Floats], bool],
    ) -> None:
        self._fit, self.tolerance = fit, tolerance
        self._limit, self._report = min(limits.items(), key=lambda item: item[1]), report
        self.patience, self.iteration = 1, 0
        self.misfit: list[float] = []
        self.converged = False
        #: Why the run ended without converging.
        self.failure: str | None = None
        self._values: list[float] = []
        self._expected = float("inf")
        #: Why no further step may be taken, converged or not.
        self._halt: str | None = None

    @property
    def running(self) -> bool:
        return not self.converged and self.failure is None

    @property
    def gain(self) -> float:
        """By how much the last step lowered the objective; before any step, what is expected."""
        values = self._values
        if len(values) > 1:
            return max(values[-2] - values[-1], 0)
        return min(values[-1], self._expected) if values else 0.0

    def record(self, z: Floats, value: float, *, stepped: bool) -> None:
        """Take note of a step, or of the point from which an optimiser starts."""
        self._fit.accepted = self._fit.mean_square
        if stepped or not self._values:
            self._values.append(value)
        if stepped or not self.misfit:
            self.misfit.append(self._fit.mean_square)
        if not stepped:
            return
        self.iteration += 1
        recent = self._values[-self.patience - 1 :]
        self.converged = len(recent) > self.patience and self._is_lost(recent[0] - value)
        if self._report(z):
            self._halt = "it was asked to stop"
        elif self.iteration >= self._limit[1]:
            self._halt = "it reached {} = {}".format(*self._limit)
        if not self.converged:
            self.failure = self._halt

    @property
    def must_end(self) -> bool:
        """Whether the run was halted before it converged."""
        return self._halt is not None and not self.converged

    @property
    def may_go_on(self) -> bool:
        """Whether the run has converged, and another round would be allowed."""
        return self.converged and self._halt is None

    def next_round(self, expected: float = float("inf")) -> bool:
        """Go on with a changed objective, unless the run is halted. It may gain all, or so much."""
        self._expected = expected
        self.converged, self.failure, self._values = False, self._halt, []
        return self.running

    def stall(self, promised: float) -> None:
        """No step lowers the objective. That is convergence if little was left to gain."""
        if self.running:
            self.converged = self._is_lost(min(promised / 10, self.gain))
            self.failure = None if self.converged else "no step lowers the objective any more"

    def _is_lost(self, gain: float) -> bool:
        """Whether a gain is too small to go on for, or than the error of an extrapolated light."""
        return self.is_negligible(gain) or gain <= self._fit.doubt

    def is_negligible(self, gain: float) -> bool:
        """By the tolerance."""
        return gain <= self.tolerance * max([*self._values[-1:], self._fit.noise.count / 2])
