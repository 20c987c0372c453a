"""A domain with its sources and the choices of the solver."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.errors import InputError
from qpat_fem.base.options import takes
from qpat_fem.base.parallel import one_thread
from qpat_fem.forward import symmetry
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.forward.options import PETSC_PREFIXES, SolverOptions
from qpat_fem.forward.simulation import Simulation, simulate
from qpat_fem.forward.transport import Transport
from qpat_fem.model.domain import Boundary, Domain
from qpat_fem.model.medium import Medium
from qpat_fem.model.sources import Source
from qpat_fem.model.tissue import Tissue, sample
from qpat_fem.transport.ordinates import ordinates


class Experiment:
    """A domain, its illuminations and how to solve for the light."""

    @takes(SolverOptions)
    def __init__(
        self,
        domain: Domain,
        sources: Sequence[Source | Sequence[Source]],
        *,
        wavelengths: Sequence[float] | None = None,
        mirrors: Boundary = (),
        **options: Any,
    ) -> None:
        """Describe an experiment. Nothing is solved yet.

        Args:
            domain: the tissue.
            sources: one per image and wavelength. A list in place of a source fires them at once.
            wavelengths: in nm.
            mirrors: patches that reflect all light, for planes of symmetry.
            **options
        """
        self.domain, self.mirrors = domain, mirrors
        self.sources = _grouped(sources)
        self.wavelengths = None if wavelengths is None else np.array(wavelengths, float, ndmin=1)
        if self.wavelengths is not None and not (
            self.wavelengths.size and all(self.wavelengths > 0)
        ):
            raise InputError(f"wavelengths must be positive numbers in nm, not {wavelengths}.")
        self.options = SolverOptions(**options)
        ordinates(domain.dim, self.options.ordinates)
        domain.boundary_faces(mirrors)
        #: Sources and wavelengths.
        self.shape = len(self.sources), 1 if self.wavelengths is None else len(self.wavelengths)
        self._latest: Transport | None = None

    def simulate(
        self, medium: Medium, *, callback: Callable[[int, int], Any] | None = None
    ) -> Simulation:
        """Solve for the light. ``callback(done, total)`` hears of the images as they finish."""
        with one_thread():
            light = simulate(
                self.discretise, medium, self.wavelengths, self.options.tolerance, callback
            )
        petsc.warn_of_unread(PETSC_PREFIXES, self.options.petsc_options)
        return light

    def discretise(
        self, medium: Medium, *, may_fold: bool = True, mesh: LightMesh | None = None
    ) -> tuple[Transport, Tissue]:
        """The equation for a medium, and that medium on the light's cells.

        By default the light's mesh is the domain, halved where that is possible. The equation on
        that mesh is kept, until another mesh or a medium with other scattering needs its memory.
        """
        latest, keep = self._latest, mesh is None
        if mesh is None:
            folded = may_fold and self._is_symmetric(medium)
            kept = latest is not None and latest.mesh.folded == folded
            mesh = latest.mesh if latest and kept else LightMesh.of(self.domain, folded=folded)
        tissue = mesh.sample(medium, self.wavelengths)
        if latest is not None and latest.mesh is mesh and latest.suits(tissue):
            return latest, tissue
        del latest
        self._latest = None
        transport = Transport(mesh, tissue, self.sources, self.mirrors, self.options)
        if keep:
            self._latest = transport
        return transport, tissue

    def _is_symmetric(self, medium: Medium) -> bool:
        body = self.domain
        return (
            body.section is not None
            and symmetry.symmetric_light(body, self.sources, self.mirrors)
            and symmetry.symmetric_medium(body, sample(medium, body, self.wavelengths))
        )


def _grouped(sources: Sequence[Source | Sequence[Source]]) -> tuple[tuple[Source, ...], ...]:
    if not isinstance(sources, Sequence) or not sources:
        raise InputError("sources must be a list with at least one source.")
    groups = tuple(tuple(x) if isinstance(x, Sequence) else (x,) for x in sources)
    for group in groups:
        if not group or not all(isinstance(part, Source) for part in group):
            raise InputError(f"each entry of sources must be a source or a list of them: {group}.")
    return groups
