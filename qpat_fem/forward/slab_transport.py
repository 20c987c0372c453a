"""The link from the coefficients on a section to the mean fluence in its slab."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.parallel import collectively, total
from qpat_fem.base.spaces import Link, Space, Vector
from qpat_fem.forward.transport import Resolution
from qpat_fem.geometry.domain import Boundary
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport import ordinates as rules
from qpat_fem.transport.rays.bundles import Rays
from qpat_fem.transport.scattering import delta_m
from qpat_fem.transport.slices.directions import Directions
from qpat_fem.transport.slices.estimates import DiffusedDerivative
from qpat_fem.transport.slices.solver import Beam, Equations, Operator, Solution
from qpat_fem.transport.slices.triangles import Triangles
from qpat_fem.transport.slices.uncollided import Uncollided
from qpat_fem.transport.slices.wavenumbers import Wavenumbers

# Rays are traced again once some cell scatters less than this share of what they were traced for.
_MARGIN = 0.7
# Rings of directions are less efficient than Lebedev's rules, and need this many times the
# ordinates for the same error: 80 in place of 50.
_MORE_ORDINATES = 1.5
# So many give two rings to each half of the sphere. With one, a thin rod's light is 5% too weak.
_FEWEST_ORDINATES = 48

#: A source and a wavelength.
type Image = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Slab:
    """What a slab's light starts from on any mesh.

    Attributes:
        thickness, tissue: the slab's, and the start on the body's local cells.
        index: the refractive one.
        beyond: the start's z_e, by which the light reaches beyond the body's ends.
        sensitivity: d ln fluence / d ln z_e.
        axial: the wavenumbers for a z_e.
        beams: for each source, all ranks' rays with their intensity at each wavelength. A ray's
            cell is the id of a triangle of the section.
        losses: as for a Transport.
    """

    thickness: float
    tissue: Tissue
    index: float
    beyond: float
    sensitivity: float
    axial: Callable[[float], Wavenumbers]
    beams: list[list[tuple[Rays, Floats]]]
    losses: Floats


class Beams:
    """The sources' rays on a mesh, whose cell ``entries[t]`` lies in the section's triangle t."""

    def __init__(self, slab: Slab, axial: Wavenumbers, mesh: Triangles, entries: Ints) -> None:
        self._slab, self._axial, self._mesh, self._entries = slab, axial, mesh, entries
        self._scattering: Floats = np.full(len(mesh), np.inf)
        self._traced: dict[int, list[Uncollided]] = {}

    def prepare(self, scattering: Floats) -> None:
        """For σs k_0 of the shape (wavelengths, cells), so that all ranks trace alike."""
        if (scattering < _MARGIN * self._scattering).any():
            self._scattering, self._traced = (
                np.minimum(self._scattering, scattering.min(axis=0)),
                {},
            )

    def of(self, image: Image) -> list[Beam]:
        """The parts of one image's light."""
        slab, parts = self._slab, self._slab.beams[image[0]]
        if image[0] not in self._traced:
            placed = (replace(rays, cells=self._entries[rays.cells]) for rays, _ in parts)
            self._traced[image[0]] = [
                Uncollided(self._mesh, slab.index, self._axial, rays, self._scattering)
                for rays in placed
            ]
        traced = zip(self._traced[image[0]], parts, strict=True)
        return [(rays, float(intensities[image[1]])) for rays, (_, intensities) in traced]


class SlabTransport(Link):
    """It takes the place of a Transport, on a LightMesh of the section.

    The section is too small to be worth dividing. So each rank solves its share of the images on
    the whole of it, whatever the groups of ranks are.

    Attributes:
        images: this rank's.
        handed_on: an earlier frame's last light, from which the next solve starts.
        estimated: the σa and σs for which the light's error was last estimated, and that Estimate.
        entries: for each triangle of the user's section, one of the light's that lies in it.
    """

    def __init__(
        self, resolution: Resolution, tissue: Tissue, slab: Slab, mirrors: Boundary
    ) -> None:
        self.resolution, (mesh, ordinates, beyond) = resolution, resolution
        self.axial = slab.axial(beyond or slab.beyond)
        self.mesh, self.domain, self.slab, self.losses = mesh, mesh.domain, slab, slab.losses
        domain, rows, rule = mesh.domain, mesh.domain.cells.rows, rules.ordinates(3, ordinates)
        self.shape: tuple[int, int] = slab.losses.shape[:2]
        self.inputs = (Space("absorption and scattering", rows, (2, self.shape[1])),)
        self.output = Space("fluence", rows, self.shape, (3,))
        share = np.array_split(np.arange(np.prod(self.shape)), domain.world.size)[domain.world.rank]
        self.images: list[Image] = [divmod(int(x), self.shape[0])[::-1] for x in share]
        # Even without any anisotropy the currents are kept, for the diffusion of changes.
        kernel = rows.whole(delta_m(tissue.phase, rule.degree, domain.comm, least=1).T).T
        count = max(int(_MORE_ORDINATES * len(rule)), _FEWEST_ORDINATES)
        directions = Directions.at_least(count, len(kernel) - 1)
        triangles = Triangles.gathered(domain.cells, mesh.mirrors(mirrors))
        self.equations = Equations(triangles, directions, kernel, slab.index, self.axial.numbers)
        parents = np.arange(len(triangles)) if mesh.parents is None else mesh.parents
        self.entries = np.unique(parents, return_index=True)[1]
        self.beams = Beams(slab, self.axial, triangles, self.entries)
        self._first: tuple[float, Floats, dict[Image, Solution]] | None = None
        self.handed_on: dict[Image, Solution] = {}
        self.estimated: tuple[Floats, Any] | None = None
        self.settings = {
            "scheme": "dg",
            "degree": 1,
            "ordinates": 2 * len(directions),
            "scattering_degree": directions.degree,
            "groups": domain.across.size,
            "light_cells": domain.cell_count,
            "halved": True,
            "wavenumbers": len(self.axial.numbers),
        }

    def low_order(self) -> None:
        """There is no need for one, since a solution has its `SlabFluence.rough` derivative."""

    def at(
        self, coefficients: Vector, tolerance: float = 1e-12, previous: "SlabFluence | None" = None
    ) -> "SlabFluence":
        """Solve. A ``previous`` solution lends its starting guesses, and is spent by that.

        The first solution is never spent, since each further frame asks for it again.
        """
        absorption, scattering = both = self.whole(self.inputs[0].values(coefficients))
        first = self._first
        if first and first[0] <= tolerance and np.array_equal(first[1], both):
            return SlabFluence(self, first[2])
        self.beams.prepare(scattering * self.equations.kernel[0])
        earlier, self.handed_on = self.handed_on if previous is None else previous.solutions, {}
        if first and earlier is first[2]:
            earlier = {}
        operators: dict[int, Operator] = {}
        solutions: dict[Image, Solution] = {}
        with collectively(self.domain.world):
            for image in self.images:
                start, at = earlier.pop(image, None), image[1]
                if at not in operators:
                    spent = start.operator if start else None
                    operators[at] = Operator(self.equations, absorption[at], scattering[at], spent)
                solutions[image] = Solution(operators[at], self.beams.of(image), tolerance, start)
        if first is None and self.mesh.parents is None:
            self._first = tolerance, both, solutions
        return SlabFluence(self, solutions)

    def whole(self, own: Floats) -> Floats:
        """From the shape (a, b, local cells, ...) to the same with all cells."""
        rows = self.domain.cells.rows
        return np.ascontiguousarray(np.moveaxis(rows.whole(np.moveaxis(own, 2, 0)), 0, 2))

    def fluence(self, field_of: Callable[[Image], Floats]) -> Vector:
        """The output that has, for each image, the whole field that the image's rank gives."""
        fields = np.zeros((*self.shape, self.domain.cell_count, 3))
        with collectively(self.domain.world):
            for image in self.images:
                fields[image] = field_of(image)
        return self.output.vector(total(self.domain.world, fields)[:, :, self.domain.cells.ids])

    def pulled(
        self, load: Vector, transpose: Callable[[Image, Floats], tuple[Floats, Floats]]
    ) -> tuple[Vector]:
        """The load on the coefficients, from that which each image's load on the fluence gives."""
        on_fluence = self.whole(self.output.values(load))
        loads = np.zeros((2, self.shape[1], self.domain.cell_count))
        with collectively(self.domain.world):
            for image in self.images:
                loads[:, image[1]] += transpose(image, on_fluence[image])
        return (
            self.inputs[0].vector(total(self.domain.world, loads)[:, :, self.domain.cells.ids]),
        )


class SlabFluence:
    """The Tangent of a SlabTransport, with the methods of a Fluence."""

    def __init__(self, link: SlabTransport, solutions: dict[Image, Solution]) -> None:
        self._link, self.solutions = link, solutions
        self.value = link.fluence(lambda image: solutions[image].fluence)
        self._rough: dict[bool, RoughFluence] = {}

    def derivative(self, change: Vector, tolerance: float = 1e-12) -> Vector:
        """The change of the fluence."""
        link = self._link
        absorption, scattering = link.whole(link.inputs[0].values(change))
        return link.fluence(
            lambda x: self.solutions[x].derivative(absorption[x[1]], scattering[x[1]], tolerance)
        )

    def transpose(
        self, load: Vector, tolerance: float = 1e-12, *, warm: bool = False
    ) -> tuple[Vector]:
        """The load on the coefficients."""
        return self._link.pulled(
            load, lambda image, own: self.solutions[image].transpose(own, tolerance, warm=warm)
        )

    def rough(self, *, scattering: bool) -> "RoughFluence":
        """The same value with a DiffusedDerivative. ``scattering`` is whether that is fitted."""
        if scattering not in self._rough:
            with collectively(self._link.domain.world):
                own = {
                    i: DiffusedDerivative(x, fitted=scattering) for i, x in self.solutions.items()
                }
            self._rough[scattering] = RoughFluence(self._link, own, self.value)
        return self._rough[scattering]


@dataclass(frozen=True, eq=False)
class RoughFluence:
    """Its solves are direct, so it needs neither a tolerance nor a start."""

    _link: SlabTransport
    _images: dict[Image, DiffusedDerivative]
    value: Vector

    def moved(self, change: Vector) -> "RoughFluence":
        """The Tangent of this linear model, after a change of the coefficients."""
        return replace(self, value=self.value + self.derivative(change))

    def derivative(self, change: Vector, tolerance: float = 0.0) -> Vector:
        both = self._link.whole(self._link.inputs[0].values(change))
        return self._link.fluence(lambda x: self._images[x].derivative(*both[:, x[1]]))

    def transpose(
        self, load: Vector, tolerance: float = 0.0, *, warm: bool = False
    ) -> tuple[Vector]:
        return self._link.pulled(load, lambda image, own: self._images[image].transpose(own))
