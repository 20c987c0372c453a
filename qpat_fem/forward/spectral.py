"""Initial guesses from the solutions at earlier wavelengths."""

from collections import deque

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import Comm, anywhere, total
from qpat_fem.transport.scheme import Guess

# The solutions from which the next is predicted, and the bytes on each rank that all may take.
_KEPT, _BYTES = 5, 4e8
# The prediction's weights are held small to this share of the misfit in the coefficients, which
# leaves it linear where the spectra have no more to go by.
_RIDGE = 1e-9
# Beyond this relative change of the coefficients, a start from nothing is as good.
_FURTHEST = 0.5


def alike(comm: Comm, one: Floats, other: Floats, within: float) -> bool:
    """Whether coefficients differ by no more than a share in any cell."""
    return not anywhere(comm, np.abs(one - other) > within * np.maximum(one, other))


class Predictor:
    """Starts for one batch of sources, from its solutions at the wavelengths before.

    The guess is Σ w_i u_i with Σ w_i = 1. The weights make the same sums of the relative changes of
    σa and σs, and of their squares, least, so it is right to second order. ``batches`` of these
    share the memory.
    """

    def __init__(self, comm: Comm, batches: int) -> None:
        self._comm, self._batches = comm, batches
        self._earlier: deque[tuple[Floats, Floats]] = deque(maxlen=_KEPT)

    def add(self, coefficients: Floats, state: Floats, energies: Floats) -> None:
        """Take note of a solution, for σa and σs of the shape (2, cells)."""
        room = int(_BYTES * self._comm.size / total(self._comm, 4 * state.size * self._batches))
        self._earlier = deque(self._earlier, maxlen=min(room, _KEPT))
        if room:
            self._earlier.append((coefficients, (state / energies).astype(np.float32)))

    def guess(self, coefficients: Floats, energies: Floats) -> Guess | None:
        """None if no earlier solution is near."""
        if not self._earlier or not alike(
            self._comm, self._earlier[-1][0], coefficients, _FURTHEST
        ):
            return None
        changes = np.array(
            [(x - coefficients) / (x + coefficients + 1e-300) for x, _ in self._earlier]
        )
        features = np.hstack([changes, changes**2]).reshape(len(changes), -1)
        gram = total(self._comm, features @ features.T)
        gram += np.eye(len(gram)) * (_RIDGE * np.trace(gram) + 1e-300)
        weights = np.linalg.solve(gram / np.trace(gram), np.ones(len(gram)))
        state = np.zeros(self._earlier[0][1].shape)
        for weight, (_, earlier) in zip(weights / weights.sum(), self._earlier, strict=True):
            state += weight * earlier
        return Guess(state * energies)
