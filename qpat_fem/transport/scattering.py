"""Scattering as a diagonal operator on Fourier modes or spherical harmonics.

With harmonics Y_m that are orthonormal over the ordinates and moments φ_m = ⟨Y_m ψ⟩,

    v·∇ψ + (σa + σs k_0) ψ = σs Σ_m k_l(m) Y_m(v) φ_m,     k_l = g_l − f,

where g_l are the phase function's moments. The delta-M method treats the share f = g_(L+1) of the
scattered light, which degree L cannot resolve, as not deflected. Y_0 = 1 is orthogonal to the
others, so scattering conserves photons exactly.
"""

from copy import copy

import numpy as np
from scipy import linalg

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import Comm, largest
from qpat_fem.model.phase import Phase
from qpat_fem.transport.harmonics import harmonics
from qpat_fem.transport.ordinates import Ordinates

# Degrees from which on all moments are smaller than this are left to the delta-M share.
_NEGLIGIBLE_MOMENT = 1e-3


def delta_m(phase: Phase, most: int, comm: Comm, least: int = 0) -> Floats:
    """The k_l of each cell, up to the degree that the phase function needs within these limits."""
    moments = phase.moments(most + 2)
    sizes = np.array([largest(comm, np.abs(row)) for row in moments])
    degree = min(int(np.flatnonzero(sizes > _NEGLIGIBLE_MOMENT)[-1]), most)
    degree = max(degree, int(sizes[1] > 0), least)
    last, beyond = moments[degree : degree + 2]
    return moments[: degree + 1] - np.where(last > 0, beyond.clip(min=0), 0)


class Scattering:
    """The phase function on a set of ordinates.

    Attributes:
        kernel: (degree + 1, cells), the k_l.
        degrees: (modes,), l(m).
        synthesis: (ordinates, modes), Y_m(v_k).
        analysis: (modes, ordinates), w_k Y_m(v_k), which gives the moments.
    """

    def __init__(self, ordinates: Ordinates, phase: Phase, comm: Comm) -> None:
        self.kernel = delta_m(phase, ordinates.degree, comm)
        self.degree = len(self.kernel) - 1
        self._tabulate(ordinates)

    def __len__(self) -> int:
        return len(self.degrees)

    def modes(self, directions: Floats) -> Floats:
        """Y_m in directions that need not be ordinates, shape (directions, modes)."""
        return harmonics(directions, self.degree)[0] @ self._orthonormalise

    def truncated(self, ordinates: Ordinates) -> "Scattering":
        """The same up to the degree of fewer ordinates. It keeps f, and so the uncollided light."""
        fewer = copy(self)
        fewer.degree = min(self.degree, ordinates.degree)
        fewer.kernel = self.kernel[: fewer.degree + 1]
        fewer._tabulate(ordinates)
        return fewer

    def _tabulate(self, ordinates: Ordinates) -> None:
        raw, self.degrees = harmonics(ordinates.directions, self.degree)
        gram = raw.T @ (ordinates.weights[:, None] * raw)
        self._orthonormalise = linalg.inv(linalg.cholesky(gram))
        self.synthesis = np.ascontiguousarray(raw @ self._orthonormalise)
        self.analysis = np.ascontiguousarray(self.synthesis.T * ordinates.weights)
