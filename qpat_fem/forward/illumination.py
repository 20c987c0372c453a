"""The sources of one image on the light's mesh, with their strengths at each wavelength."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.errors import InputError, point_text
from qpat_fem.base.parallel import anywhere, total
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.model.beams import BeamSource
from qpat_fem.model.sources import DiffuseSource, IsotropicSource, Source, VolumeSource
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport.placement import misplacement
from qpat_fem.transport.ray_effects import Trial
from qpat_fem.transport.rays.aperture import Approach, Arrival
from qpat_fem.transport.rays.bundles import Emission, Rays
from qpat_fem.transport.rays.casting import WholeSurface
from qpat_fem.transport.rays.interior import from_inside, starts_inside
from qpat_fem.transport.rays.launch import launch
from qpat_fem.transport.rays.splitting import MOST_ADDED, Split, split
from qpat_fem.transport.rays.tracing import RayMedium
from qpat_fem.transport.refraction import Refraction
from qpat_fem.transport.scheme import Setting
from qpat_fem.transport.solver import DiscreteSource

#: What becomes of the energy of beams before it enters the tissue.
LOSSES = ("emitted", "missed", "reflected", "dimmed")
# Rays share a spectrum if the surroundings dim it alike to within this, either way.
_ALIKE = 0.01
# A low-order model takes every so many of a beam's rays, which would otherwise be most of its cost.
_LOW_ORDER_STRIDE = 8
# The most segments, at 12 bytes each, for which a diffuse source leaves the ordinates.
_MOST_SEGMENTS = 5e7
# Light that enters a clear part of a scattering body gets the dense rays of a clear one, if they
# take seconds at most, or, at so many to a cell, about as long as the scattered light.
_CHEAP_RAYS, _CHEAP_PER_CELL = 200_000, 10
# A cell is clear if a body made of it would be this many transport mean free paths wide at most.
_CLEAR_DEPTH = 2
# A cell with this many times too few rays errs by about 5% of its unscattered light.
_WORST_SHORTFALL = 16

#: A beam, its rays just inside the tissue, and its energy at each wavelength.
type _Arrived = tuple[Approach, Arrival, Floats]


class Illumination:
    """The rays are launched once, and serve any ordinates.

    For a ``slab`` they need not resolve each tetrahedron, but only the triangle below it.

    Attributes:
        losses: (wavelengths, 4), the LOSSES of all the image's beams together.
        doubts: what to warn of.
    """

    def __init__(
        self,
        mesh: LightMesh,
        sources: Sequence[Source],
        mirrors: Bools,
        tissue: Tissue,
        wavelengths: int,
        *,
        clear: bool,
        slab: bool = False,
    ) -> None:
        self._mesh, self._wavelengths, self._slab = mesh, wavelengths, slab
        self._around = _surroundings(mesh, mirrors, tissue)
        self._clear, self._adapted = clear, False
        self._trials: list[tuple[Trial, bool]] = []
        #: The sources on the surface or inside, all of whose light enters.
        self._entering: list[tuple[Source, DiffuseSource | Floats | Rays]] = []
        #: The beams' rays with their energy at each wavelength, by the stride between them.
        self._beams: dict[int, list[tuple[Rays, Floats]]] = {
            stride: [] for stride in ([1] if slab else [1, _LOW_ORDER_STRIDE])
        }
        self.doubts: list[str] = []
        self.losses = np.zeros((wavelengths, len(LOSSES)))
        beams, domain = [], mesh.domain
        for source in sources:
            if isinstance(source, BeamSource) and not starts_inside(
                domain, source, folded=mesh.folded
            ):
                beams.append(source)
            else:
                self._entering.append((source, self._enter(source, tissue)))
        if beams:
            self._follow(beams, tissue.surroundings)

    def suits(self, tissue: Tissue) -> bool:
        """Whether a tissue with other coefficients would get the same rays."""
        for source, light in self._entering:
            if isinstance(source, VolumeSource):  # A Function may have been changed in place.
                now = self._mesh.average(source.density, "the density")
                if anywhere(self._mesh.domain.comm, now != light):
                    return False
        old, new = self._around, _surroundings(self._mesh, self._around.mirrors, tissue)
        if not anywhere(old.cells.comm, new.reduced_scattering != old.reduced_scattering):
            return True
        if self._adapted or anywhere(old.cells.comm, new.clear != old.clear):
            return False
        return all(x.shows_ray_effects(new) == y for x, y in self._trials)

    def discretised(
        self, setting: Setting, *, low_order: bool
    ) -> list[tuple[DiscreteSource, Floats]]:
        """Each part of the light for these ordinates, with its intensity at each wavelength."""
        beams = self._beams[_LOW_ORDER_STRIDE if low_order else 1]
        parts = [(DiscreteSource(setting, rays), energies) for rays, energies in beams]
        for source, light in self._entering:
            part = DiscreteSource(setting, light)
            parts.append((part, self._intensities(source, part.energy)))
        return parts

    def rays(self) -> list[tuple[Rays, Floats]] | None:
        """The same parts as they are, if all of them are rays."""
        parts = list(self._beams[1])
        for source, light in self._entering:
            if not isinstance(light, Rays):
                return None
            energy = float(total(self._mesh.domain.comm, light.energies.sum()))
            parts.append((light, self._intensities(source, energy)))
        return parts

    def _intensities(self, source: Source, energy: float) -> Floats:
        """At each wavelength, if an intensity of 1 brings this ``energy`` into the light's mesh."""
        if not energy > 0:
            raise InputError(
                f"no light of a {type(source).__name__} enters the tissue. Check that its "
                "direction points inwards, and that its profile lies on its boundary and "
                "not on a mirror."
            )
        return source.intensities(self._wavelengths, energy / self._mesh.share)

    def _enter(self, source: Source, tissue: Tissue) -> DiffuseSource | Floats | Rays:
        """A source's rays or, if ordinates can carry it, its density in each cell or itself."""
        domain, around = self._mesh.domain, self._around
        if isinstance(source, VolumeSource):
            density = self._mesh.average(source.density, "the density")
            if anywhere(domain.comm, density < 0) or not anywhere(domain.comm, density):
                raise InputError("a density must not be negative, nor zero throughout the mesh.")
            return density

        def emission(clear: bool) -> Emission:
            options = {"clear": clear, "folded": self._mesh.folded}
            if isinstance(source, IsotropicSource | BeamSource):
                return from_inside(domain, source, around.refraction.indices, **options)
            indices = around.refraction.on_surface
            return launch(domain, source, indices, mirrors=around.mirrors, **options)

        refracts = anywhere(domain.comm, around.refraction.on_surface != 1)
        # Refraction squeezes diffuse light into a cone, whose edge ordinates would blur.
        if not isinstance(source, DiffuseSource) or (source.refracted and refracts):
            rays = self._split(self._suitable(emission), MOST_ADDED).rays
            self.doubts += misplacement(domain, source, around.mirrors, rays.points)
            return rays
        trial = Trial(domain, source, around)
        self.doubts += misplacement(domain, source, around.mirrors, trial.lit)
        self._trials.append((trial, trial.shows_ray_effects(around)))
        if not self._trials[-1][1]:
            return source
        segments = trial.segments_per_ray(
            around, around.reduced_scattering + tissue.optics()[0].min(0)
        )
        for emitted in (self._suitable(emission), emission(False)):
            spare = int(_MOST_SEGMENTS / segments - emitted.bundles.counts.sum())
            if spare >= 0:
                return self._split(emitted, min(spare, MOST_ADDED)).rays
        self.doubts.append(
            "the diffuse light crosses a clear region, but its paths are too long to trace as "
            "rays. The ordinates may paint it in spots there: compare with more of them."
        )
        return source

    def _suitable(self, emission: Callable[[bool], Emission]) -> Emission:
        """The emission for a clear medium or that for a scattering one."""
        around, usual = self._around, emission(self._clear)
        if self._clear or not anywhere(around.cells.comm, around.clear):
            return usual
        if not anywhere(around.cells.comm, around.clear[usual.rays(usual.bundles)[0].cells]):
            return usual
        dense = emission(True)
        cheap = max(_CHEAP_RAYS, _CHEAP_PER_CELL * self._mesh.domain.cell_count)
        return dense if dense.bundles.counts.sum() <= cheap else usual

    def _split(self, emission: Emission, budget: int) -> Split:
        if self._slab:
            return Split(emission.bundles, emission.rays(emission.bundles)[0])
        found = split(emission, self._around, budget)
        self._adapted |= found.adapted
        if found.shortfall > _WORST_SHORTFALL:
            self.doubts.append(
                "there are too many small cells in the path of the light for its rays, so its "
                "unscattered part is noisy in them. Refine a smaller part of the clear region."
            )
        return found

    def _follow(self, beams: list[BeamSource], outside: Floats) -> None:
        domain, body, astray = self._mesh.domain, self._mesh.body, []
        surface = WholeSurface(domain, folded=self._mesh.folded)
        blocked, arrivals = surface.gathered(self._around.mirrors), []
        indices = surface.values(self._around.refraction.on_surface)
        for beam in beams:
            energies = beam.intensities(self._wavelengths, 1.0)
            approach = Approach(domain, surface, blocked, beam, indices, slab=self._slab)
            found = self._split(self._suitable(approach.emission), MOST_ADDED // len(beams))
            arrival = approach.arrival(found.bundles)
            self.losses[:, :3] += np.outer(energies, [1, arrival.missed, arrival.reflected])
            if arrival.energies.any():
                arrivals.append((approach, arrival, energies))
            else:
                astray.append(beam)
        for approach, part, energies in _dimmed(arrivals, outside):
            self.losses[:, 3] -= energies * part.energies.sum()
            for stride, merged in self._beams.items():
                _merge(merged, approach.admitted(part, stride)[0], energies)
        self.losses[:, 3] += sum(energies * x.energies.sum() for _, x, energies in arrivals)
        self.losses[:, 3] *= outside > 0
        if astray:
            words = (
                f"from {point_text(astray[0].position)} along {point_text(astray[0].direction)} "
                f"misses the body, which spans {point_text(body.low)} to {point_text(body.high)} "
                f"{body.length_unit}. Check the positions, the directions and the mesh's origin."
            )
            if len(astray) == len(beams):
                raise InputError(f"no beam meets the tissue: the one {words}")
            self.doubts.append(
                f"{len(astray)} of {len(beams)} beams light nothing: the one {words}"
            )


def _surroundings(mesh: LightMesh, mirrors: Bools, tissue: Tissue) -> RayMedium:
    reduced = tissue.optics().scattering.min(axis=0) * (1 - tissue.phase.moments(2)[1])
    cells = mesh.domain.cells
    size = total(cells.comm, cells.volumes.sum()) ** (1 / cells.dim)
    clear = reduced * size < _CLEAR_DEPTH
    absorption = total(cells.comm, tissue.optics().absorption.min(axis=0) @ cells.volumes)
    thickness = float(absorption / size ** (cells.dim - 1))
    refraction = Refraction(cells, tissue.refractive_index)
    return RayMedium(cells, mirrors, refraction, reduced, clear, thickness)


def _dimmed(arrivals: list[_Arrived], outside: Floats) -> Iterator[_Arrived]:
    """The beams after their way through surroundings with this absorption at each wavelength.

    Each ray is dimmed by the middle of that range. For the rest, rays of about the same path form a
    group, with the spectrum of their mean path.
    """
    if not arrivals:
        return
    middle = (outside.min() + outside.max()) / 2
    paths, amounts = (
        np.concatenate([getattr(x[1], key) for x in arrivals]) for key in ("paths", "energies")
    )
    width = 4 * _ALIKE / max(float(np.ptp(outside)), 1e-300)
    for group in np.unique(groups := ((paths - paths.min()) / width).astype(int)):
        mean = np.average(paths[groups == group], weights=amounts[groups == group] + 1e-300)
        for approach, arrival, energies in arrivals:
            own = ((arrival.paths - paths.min()) / width).astype(int) == group
            if own.any():
                part = replace(
                    arrival, energies=own * arrival.energies * np.exp(-middle * arrival.paths)
                )
                yield approach, part, energies * np.exp((middle - outside) * mean)


def _merge(beams: list[tuple[Rays, Floats]], rays: Rays, energies: Floats) -> None:
    """Beams with the same spectrum share one set of rays, and so one pass over the cells."""
    for i, (earlier, spectrum) in enumerate(beams):
        if np.allclose(energies / energies[0], spectrum / spectrum[0], rtol=1e-12, atol=0):
            scaled = replace(rays, energies=rays.energies * energies[0] / spectrum[0])
            beams[i] = Rays.joined([earlier, scaled]), spectrum
            return
    beams.append((rays, energies))
