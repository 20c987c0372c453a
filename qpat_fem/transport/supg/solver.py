"""The SUPG scheme: accelerated solves, their derivative, and its transpose.

GMRES works on the whole radiance, which continuous elements keep small. Its streaming solves can
therefore be inexact, and reflection needs no unknowns of its own.
"""

from collections.abc import Callable

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import anywhere
from qpat_fem.transport.krylov import Krylov
from qpat_fem.transport.scheme import Guess, Setting, SourceTerms
from qpat_fem.transport.supg.acceleration import Acceleration, Diffusion
from qpat_fem.transport.supg.equations import Discretisation, Equations
from qpat_fem.transport.supg.sensitivity import sensitivities


class SUPG:
    """Continuous elements of degree 1 or 2 on one mesh."""

    #: Sources share the matrices and their factors, but are solved one by one.
    batch = 1

    def __init__(self, setting: Setting, degree: int) -> None:
        if setting.refraction.varies:
            raise InputError(
                'scheme = "supg" needs one refractive index, since its radiance is continuous. '
                'Use "dg".'
            )
        self.grid = grid = Discretisation(setting, degree)
        self.diffusion = Diffusion(grid)
        size = grid.shape[0] * grid.shape[1]
        self.krylov = Krylov(setting.domain.comm, size, setting.petsc_options)

    def operator(self, absorption: Floats, scattering: Floats, like: object = None) -> "Operator":
        """Prepare to solve with these coefficients."""
        return Operator(self, absorption, scattering)


class Operator:
    """The SUPG equations with their coefficients and their preconditioner."""

    def __init__(self, scheme: SUPG, absorption: Floats, scattering: Floats) -> None:
        self.grid, self._krylov = scheme.grid, scheme.krylov
        self.equations = Equations(self.grid, absorption, scattering)
        self._precondition: Callable[..., Floats] = self.equations.streaming.solve
        if anywhere(self.grid.space.comm, scattering):
            self._precondition = Acceleration(self.equations, scheme.diffusion).apply

    def solve(
        self,
        terms: SourceTerms,
        direct: Floats | None,
        tolerance: float,
        guess: Guess | None,
    ) -> "Radiance":
        """Solve for the light of one source."""
        load = np.zeros((self.grid.space.size, self.grid.shape[1]))
        emission = None if terms.emission is None else terms.emission[:, 0]
        if terms.inflow is not None:
            load += self.grid.boundary.load(terms.inflow[..., 0])
        if emission is not None:
            moments = np.zeros(
                (len(self.grid.setting.scattering), *self.grid.space.cells.areas.shape)
            )
            moments[0] = emission[:, None]
            load += self.equations.emission_load(moments)
        if direct is not None:
            direct = direct[..., 0]
            load += self.equations.direct_load(direct)
        start, adjoint = guess or (None, None)
        values, iterations = self.invert(load, tolerance, start)
        return Radiance(self, values, direct, emission, iterations, adjoint)

    def invert(
        self, load: Floats, tolerance: float, guess: Floats | None, *, transpose: bool = False
    ) -> tuple[Floats, int]:
        """Solve A ψ = load, or Aᵀ ψ = load. All arrays have the shape (local nodes, ordinates)."""
        space, shape = self.grid.space, self.grid.shape

        def multiply(vector: Floats, out: Floats) -> None:
            out[:] = self.equations.multiply(vector.reshape(shape), transpose=transpose).ravel()

        def precondition(vector: Floats, out: Floats) -> None:
            out[:] = self._precondition(vector.reshape(shape), transpose=transpose).ravel()

        solution = np.zeros(shape) if guess is None else guess[: space.owned].copy()
        iterations = self._krylov.solve(
            multiply, precondition, space.collect(load), solution, tolerance, warm=guess is not None
        )
        return space.spread(solution), iterations


class Radiance:
    """The solution for one source. ``state`` has the shape (local nodes, ordinates)."""

    def __init__(
        self,
        operator: Operator,
        values: Floats,
        direct: Floats | None,
        emission: Floats | None,
        iterations: int,
        adjoint: Floats | None,
    ) -> None:
        self._operator, self._equations = operator, operator.equations
        self._sources = direct, emission
        self._space, self._weights = operator.grid.space, operator.grid.setting.ordinates.weights
        self.state, self.adjoint, self.iterations = values, adjoint, iterations
        self.fluence = self._fluence(values, direct)

    def escaped(self) -> Floats:
        """The energy that leaves through each local boundary face: (faces, 1)."""
        return self._operator.grid.boundary.escaped(self.state)

    def derivative(
        self, absorption: Floats, scattering: Floats, direct: Floats | None, tolerance: float
    ) -> Floats:
        """The change of the fluence for changes of σa, σs and the uncollided moments."""
        loads = np.empty((*self._space.dofs.shape, len(self._weights)))
        for part, per_absorption, per_scattering in sensitivities(
            self._equations, self.state, *self._sources
        ):
            loads[part] = absorption[part, None, None] * per_absorption
            loads[part] += scattering[part, None, None] * per_scattering
        load = self._space.load(loads)
        if direct is not None:
            direct = direct[..., 0]
            load += self._equations.direct_load(direct)
        return self._fluence(self._operator.invert(load, tolerance, None)[0], direct)

    def transpose(
        self, load: Floats, tolerance: float, *, direct: bool, warm: bool
    ) -> tuple[Floats, Floats, Floats | None]:
        """The loads on σa, σs and the uncollided moments."""
        space = self._space
        source = space.load(load[..., 0] @ space.projection) * self._weights
        guess = self.adjoint if warm else None
        adjoint, _ = self._operator.invert(source, tolerance, guess, transpose=True)
        if warm:
            self.adjoint = adjoint
        on_coefficients = np.empty((2, len(space.dofs)))
        for part, *per_unit in sensitivities(self._equations, self.state, *self._sources):
            local = adjoint[space.dofs[part]]
            on_coefficients[:, part] = [np.einsum("cik,cik->c", x, local) for x in per_unit]
        on_direct = None
        if direct:
            on_direct = self._equations.direct_transpose(adjoint)[..., None]
            on_direct[0] += load
        return on_coefficients[0], on_coefficients[1], on_direct

    def _fluence(self, values: Floats, direct: Floats | None) -> Floats:
        linear = (values @ self._weights)[self._space.dofs] @ self._space.projection.T
        return (linear if direct is None else linear + direct[0])[:, :, None]
