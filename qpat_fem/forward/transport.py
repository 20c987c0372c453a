"""The link from the coefficients to the fluence of every image, shared among groups of ranks."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import about, warn_user
from qpat_fem.base.parallel import anywhere, collectively, total
from qpat_fem.base.spaces import Link, Space, Vector
from qpat_fem.forward.illumination import LOSSES, Illumination
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.forward.options import SCHEMES, SolverOptions
from qpat_fem.forward.spectral import Predictor, alike
from qpat_fem.geometry.domain import Boundary
from qpat_fem.model.sources import Source
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport import ordinates as rules
from qpat_fem.transport.boundary_conditions import BoundaryConditions
from qpat_fem.transport.errors import Companion
from qpat_fem.transport.refraction import Refraction
from qpat_fem.transport.resolution import is_clear
from qpat_fem.transport.scattering import Scattering
from qpat_fem.transport.scheme import Guess, Operator, Setting
from qpat_fem.transport.solver import Exposure, Light, energies

# The ordinates and the degree of scattering of a low-order model, by dimension: the fewest whose
# Hessian takes Gauss-Newton no more steps on the paper's experiments.
_LOW_ORDER = {2: (12, 3), 3: (14, 1)}
# Wavelengths whose coefficients differ by no more than this share one diffusion solver, which costs
# them no further iteration.
_SAME_PRECONDITIONER = 0.1

#: Some sources, and the one wavelength at which they are solved together.
type Batch = tuple[slice, int]


class Resolution(NamedTuple):
    """What decides the light's error: its mesh, and the number of its ordinates.

    On a section there is also the distance ``beyond`` the body's ends at which the light vanishes.
    """

    mesh: LightMesh
    ordinates: int
    beyond: float | None = None


class _Prepared(NamedTuple):
    """An operator, whose preconditioner may serve others, and its σa and σs."""

    coefficients: Floats
    operator: Operator


class Transport(Link):
    """The transport equation on one mesh, for one phase function and refractive index.

    Its input holds σa and σs, shape (2, wavelengths, cells). Its output is the fluence, shape
    (sources, wavelengths, cells, nodes). Each group of ranks solves its own share of the images.

    Attributes:
        losses: (sources, wavelengths, 4), the LOSSES of each image's beams.
    """

    def __init__(
        self,
        mesh: LightMesh,
        tissue: Tissue,
        sources: Sequence[Sequence[Source]],
        mirrors: Boundary,
        options: SolverOptions,
    ) -> None:
        self.mesh, self.domain, self._tissue, self._options = mesh, mesh.domain, tissue, options
        domain, wavelengths = mesh.domain, len(tissue.terms["scattering"].spectrum)
        self.shape = len(sources), wavelengths
        self.inputs = (Space("absorption and scattering", domain.cells.rows, (2, wavelengths)),)
        self.output = Space("fluence", domain.cells.rows, self.shape, (domain.cells.nodes,))
        self._mirrors, self._clear = mesh.mirrors(mirrors), is_clear(domain, tissue)
        self._refraction = Refraction(domain.cells, tissue.refractive_index)
        share = np.array_split(np.arange(len(sources) * wavelengths), domain.across.size)
        #: The wavelength and the source of each of this group's images.
        self._images = np.divmod(share[domain.across.rank], len(sources))
        self._illuminations: dict[int, Illumination] = {}
        with collectively(domain.across):
            for number in np.unique(self._images[1]):
                with about(f"source {number + 1}"):
                    self._illuminations[number] = Illumination(
                        mesh,
                        sources[number],
                        self._mirrors,
                        tissue,
                        wavelengths,
                        clear=self._clear,
                    )
        doubts = [
            f"source {n + 1}: {x}" for n, lit in self._illuminations.items() for x in lit.doubts
        ]
        for doubt in sorted({x for group in domain.across.allgather(doubts) for x in group}):
            warn_user(doubt)
        losses = np.zeros((*self.shape, len(LOSSES)))
        for at, number in zip(*self._images, strict=True):
            losses[number, at] = self._illuminations[number].losses[at]
        self.losses: Floats = total(domain.across, losses)
        self._discretise(rules.ordinates(domain.dim, options.ordinates), low_order=False)

    def low_order(self) -> "Transport | None":
        """A much cheaper link between the same spaces, with nearly this one's derivative."""
        count, degree = _LOW_ORDER[self.domain.dim]
        fewer = replace(rules.ordinates(self.domain.dim, count), degree=degree)
        if self._clear or len(self.setting.ordinates) < 2 * len(fewer):
            return None
        low_order = copy(self)
        low_order._discretise(fewer, low_order=True)
        return low_order

    @cached_property
    def companion(self) -> Companion:
        """The scheme with fewer ordinates that estimates this one's error."""
        return Companion(self.setting, self.scheme)

    def suits(self, tissue: Tissue) -> bool:
        """Whether another tissue on the same cells differs in its coefficients alone."""
        old, new = self._tissue.phase, tissue.phase
        return (
            not anywhere(self.domain.comm, tissue.refractive_index != self._tissue.refractive_index)
            and np.array_equal(tissue.surroundings, self._tissue.surroundings)
            and new.function is old.function
            and is_clear(self.domain, tissue) == self._clear
            and not anywhere(self.domain.comm, new.anisotropy != old.anisotropy)
            and not anywhere(
                self.domain.across, [not x.suits(tissue) for x in self._illuminations.values()]
            )
        )

    def coefficients(self, tissue: Tissue) -> Vector:
        """The input that stands for a tissue on the light's cells."""
        return self.inputs[0].vector(np.array(tissue.optics()[:2]))

    def at(
        self, coefficients: Vector, tolerance: float = 1e-12, previous: "Fluence | None" = None
    ) -> "Fluence":
        """Solve. A ``previous`` solution lends its starting guesses, and is spent by that."""
        guesses = None if previous is None else previous.lights
        with collectively(self.domain.across):
            lights = list(self.lights(coefficients, tolerance, guesses))
        return Fluence(self, lights)

    def lights(
        self, coefficients: Vector, tolerance: float, guesses: list[tuple[Batch, Light]] | None
    ) -> Iterator[tuple[Batch, Light]]:
        """Solve this group's batches one by one, using up the ``guesses``."""
        prepared, comm, shared = -1, self.domain.comm, None
        last = {sources.start: wavelength for sources, wavelength in self._batches}
        predictors: dict[tuple[int, int], Predictor] = {}
        for sources, wavelength in self._batches:
            absorption, scattering = both = self.inputs[0].values(coefficients)[:, wavelength]
            if wavelength != prepared:
                petsc.free_dropped(comm)
                if shared is not None and not alike(
                    comm, shared.coefficients, both, _SAME_PRECONDITIONER
                ):
                    shared = None
                operator = self.scheme.operator(absorption, scattering, shared and shared.operator)
                prepared, shared = wavelength, shared or _Prepared(both, operator)
            exposures = [
                Exposure(number - sources.start, source, intensities[wavelength])
                for number in range(sources.start, sources.stop)
                for source, intensities in self._sources[number]
            ]
            attenuation = absorption + scattering * self.setting.scattering.kernel[0]
            predictor = predictors.setdefault(
                (sources.start, sources.stop), Predictor(comm, len(last))
            )
            warm = bool(guesses)
            if guesses:
                earlier = guesses.pop(0)[1].radiance
                guess: Guess | None = Guess(earlier.state, earlier.adjoint)
            else:
                guess = predictor.guess(both, energies(exposures))
            light = Light(self.setting, operator, attenuation, exposures, tolerance, guess)
            if not warm and wavelength < last[sources.start]:
                predictor.add(both, light.radiance.state, light.input)
            yield (sources, wavelength), light

    def _discretise(self, ordinates: rules.Ordinates, *, low_order: bool) -> None:
        domain, tissue, options = self.domain, self._tissue, self._options
        self.setting = Setting(
            domain,
            ordinates,
            Scattering(ordinates, tissue.phase, domain.comm),
            BoundaryConditions(
                domain.cells.surface, ordinates, self._refraction.on_surface, self._mirrors
            ),
            self._refraction,
            dict(options.petsc_options or {}),
        )
        self.resolution = Resolution(self.mesh, len(ordinates))
        self.settings = {
            "scheme": options.scheme,
            "degree": options.degree,
            "ordinates": len(ordinates),
            "scattering_degree": self.setting.scattering.degree,
            "groups": domain.across.size,
            "light_cells": domain.cell_count,
            "halved": self.mesh.folded,
        }
        self.scheme = SCHEMES[options.scheme][1](self.setting, options.degree)
        at, lit = self._images
        self._batches: list[Batch] = [
            (slice(int(part[0]), int(part[-1]) + 1), int(wavelength))
            for wavelength in np.unique(at)
            for own in [lit[at == wavelength]]
            for part in np.array_split(own, -(-len(own) // self.scheme.batch))
        ]
        self._sources = {}
        with collectively(domain.across):
            for number, illumination in self._illuminations.items():
                with about(f"source {number + 1}"):
                    self._sources[number] = illumination.discretised(
                        self.setting, low_order=low_order
                    )


class Fluence:
    """The Tangent of a Transport. Its derivative and its transpose each cost a solve."""

    def __init__(self, link: Transport, lights: list[tuple[Batch, Light]]) -> None:
        self._link, self.lights = link, lights
        self.value = self._assemble(lambda light, _: light.fluence)

    def derivative(self, change: Vector, tolerance: float = 1e-12) -> Vector:
        """The change of the fluence."""
        absorption, scattering = self._link.inputs[0].values(change)
        return self._assemble(
            lambda light, at: light.derivative(absorption[at], scattering[at], tolerance)
        )

    def transpose(
        self, load: Vector, tolerance: float = 1e-12, *, warm: bool = False
    ) -> tuple[Vector]:
        """The load on the coefficients.

        ``warm`` starts from the last warm call's adjoint light, as suits a series of gradients.
        """
        link = self._link
        on_fluence, loads = link.output.values(load), np.zeros(link.inputs[0].shape)
        with collectively(link.domain.across):
            for (sources, at), light in self.lights:
                batch = np.ascontiguousarray(np.moveaxis(on_fluence[sources, at], 0, 2))
                loads[:, at] += light.transpose(batch, tolerance, warm=warm)
        return (link.inputs[0].vector(total(link.domain.across, loads)),)

    def rough(self, *, scattering: bool) -> "Fluence":
        """Unlike a slab's light, it has no cheaper derivative. A `Transport.low_order` has."""
        return self

    def _assemble(self, field_of: Callable[[Light, int], Floats]) -> Vector:
        link = self._link
        fields = np.zeros(link.output.shape)
        with collectively(link.domain.across):
            for (sources, at), light in self.lights:
                fields[sources, at] = np.moveaxis(field_of(light, at), 2, 0)
        return link.output.vector(total(link.domain.across, fields))
