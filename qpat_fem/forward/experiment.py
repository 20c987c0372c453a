"""A domain with its sources and the choices of the solver."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.errors import InputError
from qpat_fem.base.options import takes
from qpat_fem.base.parallel import one_thread
from qpat_fem.base.progress_bar import progress_bar
from qpat_fem.forward import symmetry
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.forward.options import PETSC_PREFIXES, SolverOptions
from qpat_fem.forward.simulation import Simulation, simulate
from qpat_fem.forward.slab_transport import SlabTransport
from qpat_fem.forward.transport import Resolution, Transport
from qpat_fem.geometry.domain import Boundary, Domain
from qpat_fem.geometry.image import Image
from qpat_fem.model.fields import bounding_pixels
from qpat_fem.model.medium import Medium
from qpat_fem.model.sources import IsotropicSource, Source
from qpat_fem.model.tissue import Tissue, sample
from qpat_fem.transport.ordinates import FOR_INNER_SOURCES, ordinates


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
        inner = any(isinstance(x, IsotropicSource) for image in self.sources for x in image)
        if inner and self.options.ordinates is None:
            self.options = replace(self.options, ordinates=FOR_INNER_SOURCES[domain.dim])
        ordinates(domain.dim, self.options.ordinates)
        domain.boundary_faces(mirrors)
        #: Sources and wavelengths.
        self.shape = len(self.sources), 1 if self.wavelengths is None else len(self.wavelengths)
        self._latest: Transport | None = None
        #: What the last fit of a slice has left for a further frame.
        self.slab_links: list[SlabTransport] = []

    def simulate(
        self,
        medium: Medium,
        *,
        grid: Image | Sequence[int] | None = None,
        callback: Callable[[int, int], Any] | None = None,
        progress: bool = True,
    ) -> Simulation:
        """Solve for the light.

        Args:
            medium: the tissue's properties.
            grid: an image's pixels, or the numbers of pixels across the body. The result then has
                ``images`` on them, and its error is that of their values and not of the cells'.
            callback: called as ``callback(done, total)`` when images finish.
            progress: whether to show a bar, in a terminal or a notebook.

        Raises:
            ConvergenceError: if ``accuracy`` is out of reach, with the best Simulation as its
                ``result``.
        """
        if grid is not None and not isinstance(grid, Image):
            grid = bounding_pixels(self.domain, grid)

        def report(done: int, images: int) -> None:
            advance(f"{done} of {images} images", done / images)
            if callback is not None:
                callback(done, images)

        shown = progress and self.domain.world.rank == 0
        with one_thread(), progress_bar("Simulating", shown) as advance:
            light = simulate(self.discretise, medium, self.wavelengths, self.options, grid, report)
        petsc.warn_of_unread(PETSC_PREFIXES, self.options.petsc_options)
        return light

    def discretise(
        self,
        medium: Medium,
        resolution: Resolution | None = None,
        *,
        may_fold: bool = True,
    ) -> tuple[Transport, Tissue]:
        """The equation for a medium, and that medium on the light's cells.

        By default the light's mesh is the domain, halved where that is possible. The equation on
        that mesh is kept, until another mesh or a medium with other scattering needs its memory.
        """
        latest, options = self._latest, self.options
        if resolution is None:
            folded = may_fold and self._is_symmetric(medium)
            kept = latest is not None and latest.mesh.folded == folded
            mesh = latest.mesh if latest and kept else LightMesh.of(self.domain, folded=folded)
        else:
            mesh, options = resolution.mesh, replace(options, ordinates=resolution.ordinates)
        tissue = mesh.sample(medium, self.wavelengths)
        fits = (
            latest is not None and latest.mesh is mesh and resolution in (None, latest.resolution)
        )
        if latest is not None and fits and latest.suits(tissue):
            return latest, tissue
        del latest
        self._latest = None
        transport = Transport(mesh, tissue, self.sources, self.mirrors, options)
        if resolution is None:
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
