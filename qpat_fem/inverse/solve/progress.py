"""An optimisation's history, and the decision to stop."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from qpat_fem.base.arrays import Floats

#: The relative gain that the error of a light's solution lets a line search resolve.
FINEST_GAIN = 1e-5


class Standing(NamedTuple):
    """The objective's value, the misfit in it, and by how much that value may be off."""

    value: float
    misfit: float
    doubt: float


class Progress:
    """Converged means that ``patience`` steps together gained less than the tolerance.

    The objective counts squared residuals in units of the noise, so the gain is taken relative to
    the value that the noise of ``count`` data alone would give it, or to the value itself if that
    is larger. ``limits`` are the most iterations, by the name of the option that says so.
    ``report(z, iteration, misfit)`` hears of every step, and stops the run by returning True.
    """

    def __init__(
        self,
        count: int,
        tolerance: float,
        limits: Mapping[str, int],
        report: Callable[[Floats, int, list[float]], bool],
    ) -> None:
        self._count = count
        self._tolerance = tolerance
        self._limit = min(limits.items(), key=lambda item: item[1])
        self._report = report
        self.patience = 1
        self.iteration = 0
        self.misfit: list[float] = []
        self.converged = False
        #: Why the run ended without converging.
        self.failure: str | None = None
        self._values: list[float] = []
        self._doubt = 0.0
        self._expected = float("inf")
        #: Why no further step may be taken, converged or not.
        self._halt: str | None = None

    @property
    def running(self) -> bool:
        return not self.converged and self.failure is None

    @property
    def must_end(self) -> bool:
        """Whether the run was halted before it converged."""
        return self._halt is not None and not self.converged

    @property
    def gain(self) -> float:
        """By how much the last step lowered the objective; before any step, what is expected."""
        values = self._values
        if len(values) > 1:
            return max(values[-2] - values[-1], 0)
        return min(values[-1], self._expected) if values else 0.0

    @contextmanager
    def loosely(self, tolerance: float) -> Iterator[None]:
        """Be content with a larger tolerance for a while."""
        usual = self._tolerance
        self._tolerance = max(usual, tolerance)
        yield
        self._tolerance = usual

    def record(self, z: Floats, standing: Standing, *, stepped: bool) -> None:
        """Take note of a step, or of the point from which an optimiser starts."""
        self._doubt = standing.doubt
        if stepped or not self._values:
            self._values.append(standing.value)
        if stepped or not self.misfit:
            self.misfit.append(standing.misfit)
        if not stepped:
            return
        self.iteration += 1
        recent = self._values[-self.patience - 1 :]
        self.converged = len(recent) > self.patience and self._is_lost(recent[0] - standing.value)
        if self._report(z, self.iteration, self.misfit):
            self._halt = "it was asked to stop"
        elif self.iteration >= self._limit[1]:
            self._halt = "it reached {} = {}".format(*self._limit)
        if not self.converged:
            self.failure = self._halt

    def next_round(self, expected: float = float("inf")) -> bool:
        """Go on with a changed objective, unless the run is halted. It may gain all, or so much."""
        self._expected = expected
        self._values = []
        self.converged = False
        self.failure = self._halt
        return self.running

    def stall(self, promised: float) -> None:
        """No step lowers the objective. That is convergence if little was left to gain."""
        if self.running:
            with self.loosely(FINEST_GAIN):
                self.converged = self._is_lost(min(promised / 10, self.gain))
            self.failure = None if self.converged else "no step lowers the objective any more"

    def give_up(self, reason: str) -> None:
        """End the run as not converged."""
        self.converged = False
        self.failure = reason

    def is_negligible(self, gain: float) -> bool:
        """By the tolerance."""
        return gain <= self._tolerance * max([*self._values[-1:], self._count / 2])

    def _is_lost(self, gain: float) -> bool:
        """Whether a gain is too small to go on for, or than the error of an extrapolated light."""
        return self.is_negligible(gain) or gain <= self._doubt
