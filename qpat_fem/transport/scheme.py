"""The interface that a spatial discretisation offers.

A scheme solves, for a batch of sources at once, for the light ψ that the ordinates carry:

    v·∇ψ + (σa + σs k_0) ψ = σs Σ_m k_l(m) Y_m(v) (⟨Y_m ψ⟩ + U_m) + q,
    ψ = inflow + reflected ψ   where v enters.

U_m are the moments of the uncollided light, and the fluence is ⟨ψ⟩ + U_0. Coefficients have one
value per local cell. Fields are linear in each cell: shape (cells, nodes, sources), with the modes
in front for moments. A *load* is the gradient of some number with respect to such an array.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from qpat_fem.base.arrays import Floats
from qpat_fem.geometry.domain import Domain
from qpat_fem.transport.boundary_conditions import BoundaryConditions
from qpat_fem.transport.ordinates import Ordinates
from qpat_fem.transport.refraction import Refraction
from qpat_fem.transport.scattering import Scattering


@dataclass(frozen=True, eq=False)
class Setting:
    """All that stays fixed while the absorption and the scattering change."""

    domain: Domain
    ordinates: Ordinates
    scattering: Scattering
    conditions: BoundaryConditions
    refraction: Refraction
    petsc_options: Mapping[str, Any]


class SourceTerms(NamedTuple):
    """The sources that the ordinates carry. Each is None on all ranks or on none."""

    inflow: Floats | None = None  #: (boundary entries, face nodes, sources)
    emission: Floats | None = None  #: q, constant in each cell: (cells, sources)


class Guess(NamedTuple):
    """Starts for a solve and for its warm transposes, as a Radiance has them."""

    state: Floats
    adjoint: Floats | None = None


class Radiance(Protocol):
    """A solution, with the derivative of its fluence and that derivative's exact transpose."""

    fluence: Floats
    iterations: int
    #: The scheme's own unknowns, with the sources along the last axis if there are several.
    state: Floats
    adjoint: Floats | None

    def escaped(self) -> Floats:
        """The energy of ψ that leaves through each local boundary face: (faces, sources)."""

    def derivative(
        self, absorption: Floats, scattering: Floats, direct: Floats | None, tolerance: float
    ) -> Floats:
        """The change of the fluence for changes of σa, σs and U."""

    def transpose(
        self, load: Floats, tolerance: float, *, direct: bool, warm: bool
    ) -> tuple[Floats, Floats, Floats | None]:
        """The loads on σa, on σs and, if ``direct``, on U, from a load on the fluence.

        With ``warm`` the load resembles the last warm one, whose solution is then a good start.
        """


class Operator(Protocol):
    """The equation with its coefficients."""

    def solve(
        self, terms: SourceTerms, direct: Floats | None, tolerance: float, guess: Guess | None
    ) -> Radiance:
        """Solve for source terms and for U = ``direct``.

        That is None on all ranks or on none, and may be overwritten.
        """


class Scheme(Protocol):
    """A discretisation, built from a Setting."""

    #: How many sources to solve at once, at most; the same on every rank.
    batch: int

    def operator(self, absorption: Floats, scattering: Floats, like: Any = None) -> Operator:
        """Prepare to solve with these coefficients.

        An Operator with coefficients ``like`` them may lend its preconditioner.
        """
