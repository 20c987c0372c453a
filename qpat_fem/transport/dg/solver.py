"""The DG scheme: accelerated solves, their derivative, and its transpose.

Reversing all directions transposes the upwind operator, and scattering and reflection are
symmetric. The adjoint radiance is therefore a forward solution read backwards, and one solver
serves all three. No radiance is stored: one sweep brings it back from the moments.
"""

from collections.abc import Callable

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import anywhere, largest, total
from qpat_fem.transport.dg import kernels
from qpat_fem.transport.dg.acceleration import Acceleration
from qpat_fem.transport.dg.diffusion import Vertices
from qpat_fem.transport.dg.equations import Emitter, Equations
from qpat_fem.transport.krylov import Krylov
from qpat_fem.transport.scheme import Setting

#: Sources in a batch at most, and the bytes on each rank that its vector may take.
WIDEST_BATCH = 8
VECTOR_BYTES = 6e7


class DG:
    """Upwind DG1 on one mesh. Schemes with other ordinates may share their ``vertices``."""

    def __init__(self, setting: Setting, vertices: Vertices | None = None) -> None:
        self.setting = setting
        self.equations = Equations(setting)
        self.vertices = vertices or Vertices(setting.domain, setting.petsc_options)
        affordable = VECTOR_BYTES / (8 * largest(setting.domain.world, self.equations.size))
        self.batch = int(np.clip(affordable, 1, WIDEST_BATCH))
        self._solvers: dict[int, Krylov] = {}

    def operator(self, absorption: Floats, scattering: Floats) -> "Operator":
        """Prepare to solve with these coefficients."""
        return Operator(self, absorption, scattering)

    def krylov(self, sources: int) -> Krylov:
        """The solver for a batch."""
        if sources not in self._solvers:
            size, setting = self.equations.size * sources, self.setting
            self._solvers[sources] = Krylov(setting.domain.comm, size, setting.petsc_options)
        return self._solvers[sources]


class Operator:
    """The DG equations with their coefficients.

    An operator ``like`` this one, with other ordinates, lends its diffusion solver.
    """

    def __init__(
        self, scheme: DG, absorption: Floats, scattering: Floats, like: "Operator | None" = None
    ) -> None:
        self.scheme, self.equations = scheme, scheme.equations
        self.strengths = scattering * scheme.setting.scattering.kernel
        self.total = absorption + self.strengths[0]
        domain = scheme.setting.domain
        extent = float(np.linalg.norm(domain.high - domain.low))
        self._acceleration: Acceleration | None = None
        if anywhere(domain.comm, scattering):
            lent = None if like is None else like._acceleration
            self._acceleration = Acceleration(
                self.equations, scheme.vertices, absorption, self.strengths, extent, lent
            )

    def solve(
        self,
        inflow: Floats | None,
        direct: Floats | None,
        tolerance: float,
        guess: "Radiance | None",
    ) -> "Radiance":
        """Solve for the moments of all the light, uncollided included."""
        sources = next(x for x in (inflow, direct) if x is not None).shape[-1]
        rhs = np.zeros((self.equations.size, sources))
        if direct is not None:
            self.equations.parts(rhs).moments[:] = direct
        if inflow is not None:
            nothing = np.zeros_like(self.equations.parts(rhs).moments[:1])
            self.add_sweep(rhs, nothing, self.entering(inflow))
        start, adjoint = (None, None) if guess is None else (guess.vector, guess.adjoint)
        vector, iterations = self.invert(rhs, tolerance, start)
        return Radiance(self, vector, inflow, iterations, adjoint)

    def entering(self, inflow: Floats | None) -> Emitter | None:
        """The source that stands for an inflow."""
        if inflow is None:
            return None
        return lambda psi, block: self.equations.sweeper.boundary.lift(psi, block, inflow)

    def add_sweep(self, rhs: Floats, emission: Floats, emitter: Emitter | None) -> None:
        """Add to a right-hand side the light of a fixed source before it scatters again."""
        self.equations.transport(self.total, emission, None, emitter, self.equations.parts(rhs))

    def invert(self, rhs: Floats, tolerance: float, guess: Floats | None) -> tuple[Floats, int]:
        """Solve (I − T) x = rhs, which is overwritten.

        All sources share one Krylov space, so each is scaled to count alike in its norm.
        """
        norms = np.sqrt(total(self.equations.cells.comm, np.einsum("is,is->s", rhs, rhs)))
        norms[norms == 0] = 1
        rhs /= norms
        vector = np.zeros_like(rhs) if guess is None else guess / norms
        iterations = self.scheme.krylov(rhs.shape[1]).solve(
            self._apply, self._precondition, rhs, vector, tolerance, warm=guess is not None
        )
        vector *= norms
        return vector, iterations

    def _precondition(self, residual: Floats, corrected: Floats) -> None:
        corrected[:] = residual
        if self._acceleration is not None:
            self._acceleration.correct(corrected)

    def _apply(self, vector: Floats, out: Floats) -> None:
        x = self.equations.parts(vector)
        out[:] = vector
        emission = self.equations.scatter(x.moments, self.strengths, "emission")
        self.equations.transport(self.total, emission, x, None, self.equations.parts(out), -1.0)


class Radiance:
    """The solution for a batch of sources."""

    def __init__(
        self,
        operator: Operator,
        vector: Floats,
        inflow: Floats | None,
        iterations: int,
        adjoint: Floats | None,
    ) -> None:
        self.operator, self._equations = operator, operator.equations
        self._inflow, self._parts = inflow, operator.equations.parts(vector)
        self.vector, self.adjoint, self.iterations = vector, adjoint, iterations
        self.moments = self._parts.moments
        self.fluence = self.moments[0]

    def escaped(self) -> Floats:
        """The energy that leaves through each local boundary face: (faces, sources)."""
        equations, recall = self._equations, self.recall()
        boundary = equations.sweeper.boundary
        leaving = np.empty((*boundary.dofs.shape, self.fluence.shape[2]))
        for block in equations.blocks(leaving.shape[2]):
            boundary.read(recall(block), block, boundary.dofs, 1, leaving)
        return equations.walls.escaping(leaving)

    def derivative(
        self, absorption: Floats, scattering: Floats, direct: Floats | None, tolerance: float
    ) -> Floats:
        """The change of the fluence."""
        rhs = self.perturbation(absorption, scattering, direct)
        return self._equations.parts(self.operator.invert(rhs, tolerance, None)[0]).moments[0]

    def perturbation(self, absorption: Floats, scattering: Floats, direct: Floats | None) -> Floats:
        """The right-hand side for the change of the solution: its source is δσs k φ − δσt ψ."""
        equations, recall = self._equations, self.recall()
        strengths = scattering * equations.scattering.kernel
        attenuation = absorption + strengths[0]

        def lose(psi: Floats, block: slice) -> None:
            flat = len(psi), len(attenuation), -1
            kernels.subtract_scaled(recall(block).reshape(flat), attenuation, psi.reshape(flat))

        rhs = np.zeros_like(self.vector)
        if direct is not None:
            equations.parts(rhs).moments[:] = direct
        emission = equations.scatter(self._parts.moments, strengths, "emission")
        self.operator.add_sweep(rhs, emission, lose)
        return rhs

    def transpose(
        self, load: Floats, tolerance: float, *, direct: bool, warm: bool
    ) -> tuple[Floats, Floats, Floats | None]:
        """The loads on σa, σs and the uncollided moments."""
        operator, equations = self.operator, self._equations
        cells, scattering = equations.cells, equations.scattering
        source = cells.represent(load)[None]
        rhs = np.zeros_like(self.vector)
        operator.add_sweep(rhs, source, None)
        vector, _ = operator.invert(rhs, tolerance, self.adjoint if warm else None)
        if warm:
            self.adjoint = vector
        adjoint, recall = equations.parts(vector), self.recall()
        emission = equations.scatter(adjoint.moments, operator.strengths, "emission")
        emission[:1] += source
        lost, gained = np.zeros(len(cells)), np.zeros(len(cells))
        for block in equations.blocks(load.shape[2]):
            psi = equations.radiance(block, operator.total, emission, adjoint)
            kernels.add_products(recall(block), psi, 1, equations.weights[block, None], lost)
        parity = (-1.0) ** scattering.degrees
        weights = parity[:, None] * scattering.kernel[scattering.degrees]
        kernels.add_products(self._parts.moments, adjoint.moments, 0, weights, gained)
        on_direct = None
        if direct:
            on_direct = np.empty_like(emission)
            for mode, sign in enumerate(parity):
                on_direct[mode] = sign * cells.integrate(emission[mode])
        on_scattering = gained - scattering.kernel[0] * lost
        return -lost * cells.volumes, on_scattering * cells.volumes, on_direct

    def recall(self) -> Callable[[slice], Floats]:
        """A function that sweeps a block of this solution's radiance again."""
        operator, equations = self.operator, self._equations
        emission = equations.scatter(self._parts.moments, operator.strengths, "recalled emission")
        emitter = operator.entering(self._inflow)
        return lambda block: equations.radiance(
            block, operator.total, emission, self._parts, emitter, name="recalled radiance"
        )
