"""The SUPG equations A ψ = b with their coefficients: streaming less scattering and reflection."""

import numpy as np
from scipy import sparse

from qpat_fem.base.arrays import Floats
from qpat_fem.transport.scheme import Setting
from qpat_fem.transport.supg.boundary import BoundaryTerms
from qpat_fem.transport.supg.form import stabilisation
from qpat_fem.transport.supg.space import ElementSpace
from qpat_fem.transport.supg.streaming import MatrixPattern, Streaming


class Discretisation:
    """All that the coefficients do not change.

    Attributes:
        tested: (dim + 1, cells, n, n), φ_j against φ_i and against each ∂_a φ_i.
        emission: (dim + 1, modes, ordinates), Y_m(v) and each v_a Y_m(v), which go with them.
    """

    def __init__(self, setting: Setting, degree: int) -> None:
        self.setting, self.space = setting, ElementSpace(setting.domain, degree)
        self.boundary = BoundaryTerms(setting, self.space)
        self.layout = MatrixPattern(setting, self.space, self.boundary)
        self.shape = self.space.owned, len(setting.ordinates)
        self.tested = [self.space.mass, *self.space.flow.swapaxes(2, 3)]
        factors = np.vstack([np.ones(self.shape[1]), setting.ordinates.directions.T])
        self.emission = factors[:, None, :] * setting.scattering.synthesis.T


class Equations:
    """A and its transpose, on arrays of shape (owned nodes, ordinates).

    Attributes:
        strengths: (degrees, cells), σs k_l.
        total, tau: (cells,), σt and τ.
    """

    def __init__(self, grid: Discretisation, absorption: Floats, scattering: Floats) -> None:
        self.grid, space, phase = grid, grid.space, grid.setting.scattering
        self.absorption, self.scattering = absorption, scattering
        self.strengths = scattering * phase.kernel
        self.total = absorption + self.strengths[0]
        self.tau = stabilisation(space.lengths, self.total)
        self.streaming = Streaming(grid.layout, self.total, self.tau)
        self._weights = [np.ones_like(self.tau), *[self.tau] * space.cells.dim]
        # With one phase function everywhere, all degrees share their matrix.
        if np.ptp(phase.kernel, axis=1).any():
            groups = [(phase.degrees == n, x) for n, x in enumerate(self.strengths)]
            self._analysis = phase.analysis
        else:
            groups = [(phase.degrees >= 0, scattering)]
            self._analysis = phase.kernel[phase.degrees, :1] * phase.analysis
        self._scatterers = [
            (slice(modes.argmax(), modes.argmax() + modes.sum()), self._scatterer(strength))
            for modes, strength in groups
        ]

    def multiply(self, radiance: Floats, *, transpose: bool) -> Floats:
        """A ψ, or Aᵀ ψ."""
        grid, space = self.grid, self.grid.space
        local = space.spread(radiance)
        gained = self._scatter_back(local) if transpose else self._scatter(local)
        gained += grid.boundary.reflect(local, transpose=transpose)
        product = self.streaming.multiply(radiance, transpose=transpose)
        product -= space.collect(gained)
        return product

    def direct_load(self, direct: Floats) -> Floats:
        """The local load of the first scattering of U, of shape (modes, cells, nodes)."""
        return self.emission_load(
            self.strengths[self.grid.setting.scattering.degrees, :, None] * direct
        )

    def emission_load(self, emitted: Floats) -> Floats:
        """The local load of a source with these moments, of shape (modes, cells, nodes)."""
        space = self.grid.space
        fields = space.embedding @ np.moveaxis(emitted, 0, 2)
        return np.sum(
            [
                space.load(weight[:, None, None] * matrices @ fields) @ emission
                for matrices, weight, emission in self._terms()
            ],
            axis=0,
        )

    def direct_transpose(self, adjoint: Floats) -> Floats:
        """The transpose of `direct_load`."""
        grid, space = self.grid, self.grid.space
        fields = sum(
            weight[:, None, None] * matrices.swapaxes(1, 2) @ (adjoint @ emission.T)[space.dofs]
            for matrices, weight, emission in self._terms()
        )
        emitted = np.moveaxis(space.embedding.T @ fields, 2, 0)
        return self.strengths[grid.setting.scattering.degrees, :, None] * emitted

    def _terms(self) -> list[tuple[Floats, Floats, Floats]]:
        return list(zip(self.grid.tested, self._weights, self.grid.emission, strict=True))

    def _scatterer(self, strength: Floats) -> sparse.csr_array:
        """From a moment to its emission against each test term; a node's rows are adjacent."""
        space = self.grid.space
        parts = [
            space.matrix(space.entries(x, weight * strength)) for x, weight, _ in self._terms()
        ]
        by_node = np.arange(len(parts) * space.size).reshape(len(parts), -1).T.ravel()
        return sparse.vstack(parts, format="csr")[by_node]

    def _scatter(self, radiance: Floats) -> Floats:
        emission, moments = self.grid.emission, radiance @ self._analysis.T
        tested = np.hstack([matrix @ moments[:, modes] for modes, matrix in self._scatterers])
        return tested.reshape(len(radiance), -1) @ emission.reshape(-1, emission.shape[2])

    def _scatter_back(self, adjoint: Floats) -> Floats:
        emission = self.grid.emission
        tested = adjoint @ emission.reshape(-1, emission.shape[2]).T
        tested = tested.reshape(-1, emission.shape[1])
        moments = np.hstack([matrix.T @ tested[:, modes] for modes, matrix in self._scatterers])
        return moments @ self._analysis
