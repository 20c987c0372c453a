"""The DG scheme: accelerated solves, their derivative, and its transpose.

Reversing all directions transposes the upwind operator, and scattering and reflection are
symmetric. The adjoint radiance is therefore a forward solution read backwards, in units of
n^(d − 1), and one solver serves all three. No radiance is stored: one sweep brings it back from the
moments.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.lanes import sized
from qpat_fem.base.parallel import anywhere, largest, total
from qpat_fem.transport.dg import kernels
from qpat_fem.transport.dg.acceleration import Acceleration
from qpat_fem.transport.dg.diffusion import Vertices
from qpat_fem.transport.dg.equations import Emission, Emitter, Equations
from qpat_fem.transport.krylov import Ample, Krylov
from qpat_fem.transport.mixed_precision import Watch
from qpat_fem.transport.scheme import Guess, Setting, SourceTerms

# Sources in a batch at most, and the bytes on each rank that its vector may take.
_WIDEST_BATCH, _VECTOR_BYTES = 8, 1.3e8
# From this tolerance on, a derivative's source and a transpose's products are single too. Their
# rounding is relative in every cell, where the tolerance is relative to the brightest.
_SINGLE = 2e-6
# In single precision each collision gains or loses about 1e-7 of the light. Up to this many
# collisions of the longest-lived light, that stays within what an `Ample` tolerance allows.
_MOST_COLLISIONS = 2000
# Sources whose peak is within this factor of 1 leave room in single precision for
# their dark parts, and for their products with any coefficients.
_RANGE = 1e15
# Bytes on each rank up to which a radiance in single precision is kept, since Hessian products need
# it many times.
_KEPT_BYTES = 3e7


def batch_width(size: float) -> int:
    """The sources to solve together, if each has a vector of so many entries on a rank."""
    return int(np.clip(_VECTOR_BYTES / (8 * size), 1, _WIDEST_BATCH))


class DG:
    """Upwind DG1 on one mesh. A scheme ``like`` it, with other ordinates, lends what it can."""

    def __init__(self, setting: Setting, like: "DG | None" = None) -> None:
        self.setting = setting
        self.vertices: Vertices = (
            like.vertices if like else Vertices(setting.domain, setting.petsc_options)
        )
        self.equations: Equations = Equations(setting, like.equations if like else None)
        self.batch = batch_width(largest(setting.domain.world, self.equations.size))
        self._solvers: dict[int, Krylov] = {}

    def operator(self, absorption: Floats, scattering: Floats, like: Any = None) -> "Operator":
        """Prepare to solve with these coefficients."""
        return Operator(self, absorption, scattering, like)

    def krylov(self, sources: int) -> Krylov:
        """The solver for a batch."""
        if sources not in self._solvers:
            size, setting = self.equations.size * sources, self.setting
            self._solvers[sources] = Krylov(
                setting.domain.comm, size, setting.petsc_options, mixed=self.equations.space
            )
        return self._solvers[sources]


class Operator:
    """The DG equations with their coefficients.

    An operator ``like`` this one, but for its ordinates or a little in its coefficients, lends
    its diffusion solver.

    Attributes:
        single: whether single precision gives the fluence to about four digits.
    """

    def __init__(
        self, scheme: DG, absorption: Floats, scattering: Floats, like: "Operator | None" = None
    ) -> None:
        self.scheme, self.equations = scheme, scheme.equations
        self.strengths = scattering * scheme.setting.scattering.kernel
        self.total = absorption + self.strengths[0]
        domain = scheme.setting.domain
        extent = float(np.linalg.norm(domain.high - domain.low))
        # Light that diffuses across the body goes a path of about L² σtr / 2, or of L √(3 σtr / σa)
        # / 2 if absorption ends the longer paths.
        reduced = self.total - (self.strengths[1] if len(self.strengths) > 1 else 0)
        stretch = np.minimum(extent * reduced, np.sqrt(3 * reduced / (absorption + 1e-100))) / 2
        collisions = largest(domain.comm, self.strengths[0] * extent * stretch)
        self.single = collisions <= _MOST_COLLISIONS
        self._acceleration: Acceleration | None = None
        if anywhere(domain.comm, scattering):
            lent = None if like is None else like._acceleration
            self._acceleration = Acceleration(
                self.equations, scheme.vertices, absorption, self.strengths, extent, lent
            )

    def solve(
        self,
        terms: SourceTerms,
        direct: Floats | None,
        tolerance: float,
        guess: Guess | None,
    ) -> "Radiance":
        """Solve for the moments of all the light, uncollided included."""
        sources = next(x for x in (*terms, direct) if x is not None).shape[-1]
        peaks = np.zeros(sources)
        for x in (*terms, None if direct is None else direct[0]):
            if x is not None:
                peaks += [np.abs(x[..., s]).max(initial=0) for s in range(sources)]
        peaks = total(self.equations.cells.comm, peaks)
        in_range = peaks.min() > 1 / _RANGE and peaks.max() < _RANGE
        # Without scattering a few sweeps give the full precision, so nothing is to be saved.
        ample = isinstance(tolerance, Ample) and self._acceleration is not None
        rough = (ample or tolerance >= _SINGLE) and in_range
        rhs = np.zeros((self.equations.size, sources), np.float32 if rough else float)
        if direct is not None:
            self.equations.parts(rhs).moments[:] = direct
        del direct, x  # It is as large as the solution.
        if (emitter := self.entering(terms)) is not None:
            nothing = np.zeros_like(self.equations.parts(rhs).moments[:1])
            self.add_sweep(rhs, Emission.of(nothing), emitter)
        start, adjoint = guess or (None, None)
        watch = self._watch(sources) if ample else None
        vector, iterations = self.invert(rhs, tolerance, start, watch)
        precision = np.float32 if rough and self.single else np.float64
        return Radiance(self, vector, terms, iterations, adjoint, precision)

    def entering(self, terms: SourceTerms) -> Emitter | None:
        """The source that stands for source terms."""

        def emit(psi: Floats, block: slice) -> None:
            if terms.inflow is not None:
                self.equations.sweeper.boundary.lift(
                    psi, block, terms.inflow.astype(psi.dtype, copy=False)
                )
            if terms.emission is not None:
                psi += terms.emission[:, None]

        return None if all(x is None for x in terms) else emit

    def add_sweep(self, rhs: Floats, emission: Emission, emitter: Emitter | None) -> None:
        """Add to a right-hand side the light of a fixed source before it scatters again."""
        self.equations.transport(self.total, emission, None, emitter, self.equations.parts(rhs))

    def invert(
        self, rhs: Floats, tolerance: float, guess: Floats | None, watch: Watch | None = None
    ) -> tuple[Floats, int]:
        """Solve (I − T) x = rhs, which is overwritten.

        All sources share one Krylov space, so each is scaled to count alike in its norm.
        """
        width = sized(rhs.shape[1])
        norms = np.sqrt(total(self.equations.cells.comm, kernels.column_squares(rhs, width)))
        norms[norms == 0] = 1
        vector = np.zeros(rhs.shape) if guess is None else np.array(guess, float, order="C")
        for table in (rhs,) if guess is None else (rhs, vector):
            kernels.scale_columns(table, 1 / norms, width)
        iterations = self.scheme.krylov(rhs.shape[1]).solve(
            self._apply,
            self._precondition,
            rhs,
            vector,
            tolerance,
            warm=guess is not None,
            watch=watch,
        )
        kernels.scale_columns(vector, norms, width)
        return vector, iterations

    def _watch(self, sources: int) -> Watch:
        """Stop when the error of the fluence, which leads the vector, is small in every cell."""
        cells, share = self.equations.cells, Ample.in_each_cell

        def settled(fluence: Floats, error: Floats) -> bool:
            excess = (np.abs(error) - share * np.abs(fluence)).reshape(len(cells), cells.nodes, -1)
            return not anywhere(cells.comm, np.einsum("cns->cs", excess) > 0)

        return Watch(share, len(cells) * cells.nodes * sources, settled, self.single)

    def _precondition(self, residual: Floats, corrected: Floats) -> None:
        if corrected is not residual:
            corrected[:] = residual
        if self._acceleration is not None:
            self._acceleration.correct(corrected)

    def _apply(self, vector: Floats, out: Floats) -> None:
        x = self.equations.parts(vector)
        out[:] = vector
        emission = self.equations.emission(x.moments, self.strengths, "emission")
        self.equations.transport(self.total, emission, x, None, self.equations.parts(out), -1.0)


class Radiance:
    """The solution for a batch of sources.

    Attributes:
        precision: that of the sweeps which can bring its radiance back without loss.
    """

    def __init__(
        self,
        operator: Operator,
        vector: Floats,
        terms: SourceTerms,
        iterations: int,
        adjoint: Floats | None,
        precision: Any,
    ) -> None:
        self.precision = precision
        self.operator, self._equations = operator, operator.equations
        self._terms, self._parts = terms, operator.equations.parts(vector)
        self.state, self.adjoint, self.iterations = vector, adjoint, iterations
        self.moments = self._parts.moments
        self._kept: Floats | None = None
        self.fluence = self.moments[0]

    def escaped(self) -> Floats:
        """The energy that leaves through each local boundary face: (faces, sources)."""
        equations, boundary = self._equations, self._equations.sweeper.boundary
        recall = self.sweeps(self.precision, "radiance")
        leaving = np.empty((*boundary.dofs.shape, self.fluence.shape[2]), self.precision)
        for block in equations.blocks(leaving.shape[2], leaving.itemsize):
            boundary.read(recall(block), block, boundary.dofs, 1, leaving)
        return equations.conditions.escaping(leaving)

    def derivative(
        self, absorption: Floats, scattering: Floats, direct: Floats | None, tolerance: float
    ) -> Floats:
        """The change of the fluence."""
        rhs = self.perturbation(absorption, scattering, direct, _precision(tolerance))
        return self._equations.parts(self.operator.invert(rhs, tolerance, None)[0]).moments[0]

    def perturbation(
        self, absorption: Floats, scattering: Floats, direct: Floats | None, dtype: Any
    ) -> Floats:
        """The right-hand side for the change of the solution: its source is δσs k φ − δσt ψ."""
        equations, recall = self._equations, self.recall(dtype)
        strengths = scattering * equations.scattering.kernel
        attenuation = absorption + strengths[0]

        def lose(psi: Floats, block: slice) -> None:
            flat = len(psi), len(attenuation), -1
            kernels.subtract_scaled(recall(block).reshape(flat), attenuation, psi.reshape(flat))

        rhs = np.zeros(self.state.shape, dtype)
        if direct is not None:
            equations.parts(rhs).moments[:] = direct
        emission = equations.emission(self._parts.moments, strengths, "emission", dtype)
        self.operator.add_sweep(rhs, emission, lose)
        return rhs

    def transpose(
        self, load: Floats, tolerance: float, *, direct: bool, warm: bool
    ) -> tuple[Floats, Floats, Floats | None]:
        """The loads on σa, σs and the uncollided moments."""
        operator, equations = self.operator, self._equations
        cells, scattering = equations.cells, equations.scattering
        dtype, equilibrium = _precision(tolerance), equations.refraction.equilibrium
        source = (equilibrium[:, None, None] * cells.represent(load))[None]
        # Single precision has no room for the unit of the load.
        size = largest(cells.comm, np.abs(source)) or 1.0
        source, rhs = (source / size).astype(dtype), np.zeros(self.state.shape, dtype)
        operator.add_sweep(rhs, Emission.of(source), None)
        vector, _ = operator.invert(
            rhs, tolerance, self.adjoint / size if warm and self.adjoint is not None else None
        )
        if warm:
            self.adjoint = size * vector
        adjoint, recall = equations.parts(vector), self.recall(dtype)
        emission = equations.scatter(adjoint.moments, operator.strengths, "emission", dtype)
        emission[:1] += source
        products = np.zeros((2, len(cells), load.shape[2]))
        sizes, parity = (sized(cells.nodes), sized(load.shape[2])), (-1.0) ** scattering.degrees
        for block in equations.blocks(load.shape[2], emission.itemsize):
            psi = equations.radiance(block, operator.total, Emission.of(emission), adjoint)
            weights = equations.weights[block].reshape(-1, 1)
            kernels.add_products(recall(block), psi, 1, weights, products[0], *sizes)
        weights = parity[:, None] * scattering.kernel[scattering.degrees]
        kernels.add_products(self._parts.moments, adjoint.moments, 0, weights, products[1], *sizes)
        lost, gained = products @ np.ones(load.shape[2])
        on_direct, units = None, size / equilibrium
        if direct:
            on_direct = np.empty(emission.shape)
            for mode, sign in enumerate(parity):
                on_direct[mode] = sign * units[:, None, None] * cells.integrate(emission[mode])
        on_scattering = gained - scattering.kernel[0] * lost
        return -units * lost * cells.volumes, units * on_scattering * cells.volumes, on_direct

    def sweeps(self, dtype: Any, name: str) -> Callable[[slice], Floats]:
        """A function that sweeps a block of this solution's radiance again, in a work space."""
        operator, equations = self.operator, self._equations
        parts = equations.parts(self.state.astype(dtype, copy=False))
        emission = equations.emission(parts.moments, operator.strengths, "recalled emission")
        emitter = operator.entering(self._terms)

        def sweep(block: slice) -> Floats:
            return equations.radiance(block, operator.total, emission, parts, emitter, name=name)

        return sweep

    def recall(self, dtype: Any) -> Callable[[slice], Floats]:
        """As `sweeps`, but a small radiance in single precision is swept only once."""
        equations, sources = self._equations, self.fluence.shape[2]
        if dtype is np.float32 and (kept := self._kept) is not None:
            return kept.__getitem__
        sweep, count = self.sweeps(dtype, "recalled"), len(equations.weights)
        if dtype is not np.float32 or 4 * count * equations.most_dofs * sources > _KEPT_BYTES:
            return sweep
        self._kept = np.concatenate([sweep(x).copy() for x in equations.blocks(sources, 4)])
        return self._kept.__getitem__


def _precision(tolerance: float) -> Any:
    return np.float32 if tolerance >= _SINGLE else np.float64
