"""The sources of one image on the light's mesh, with their strengths at each wavelength."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.errors import InputError, point_text
from qpat_fem.base.parallel import total
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.model.beams import BeamSource
from qpat_fem.model.sources import DiffuseSource, Source
from qpat_fem.transport.rays.aperture import arrive
from qpat_fem.transport.rays.casting import WholeSurface
from qpat_fem.transport.rays.launch import Rays, admit, launch
from qpat_fem.transport.scheme import Setting
from qpat_fem.transport.solver import Lamp

#: What becomes of the energy of beams before it enters the tissue.
LOSSES = ("emitted", "missed", "reflected")
# A rough model takes every so many of a beam's rays, which would otherwise be most of its cost.
_ROUGH_STRIDE = 8


class Illumination:
    """The rays are launched once, and serve any ordinates.

    Attributes:
        losses: (wavelengths, 3), the LOSSES of all the image's beams together.
        doubts: what to warn of.
    """

    def __init__(
        self,
        mesh: LightMesh,
        sources: Sequence[Source],
        mirrors: Bools,
        index: float,
        wavelengths: int,
        *,
        clear: bool,
    ) -> None:
        self._mesh, self._wavelengths = mesh, wavelengths
        self._on_surface: list[tuple[Source, DiffuseSource | Rays]] = []
        #: The beams' rays with their energy at each wavelength, by the stride between them.
        self._beams: dict[int, list[tuple[Rays, Floats]]] = {1: [], _ROUGH_STRIDE: []}
        self.doubts: list[str] = []
        self.losses = np.zeros((wavelengths, len(LOSSES)))
        for source in sources:
            # Refraction squeezes diffuse light into a cone, whose edge ordinates would blur.
            if isinstance(source, DiffuseSource) and not (source.refracted and index != 1):
                self._on_surface.append((source, source))
            elif not isinstance(source, BeamSource):
                rays = launch(
                    mesh.domain, source, index, clear=clear, mirrors=mirrors, folded=mesh.folded
                )
                self._on_surface.append((source, rays))
        if beams := [source for source in sources if isinstance(source, BeamSource)]:
            self._follow(beams, mirrors, index, clear)

    def lamps(self, setting: Setting, *, rough: bool) -> list[tuple[Lamp, Floats]]:
        """Each part of the light for these ordinates, with its intensity at each wavelength."""
        beams = self._beams[_ROUGH_STRIDE if rough else 1]
        lamps = [(Lamp(setting, rays), energies) for rays, energies in beams]
        for source, light in self._on_surface:
            lamp = Lamp(setting, light)
            if not lamp.energy > 0:
                raise InputError(
                    f"no light of a {type(source).__name__} enters the tissue. Check that its "
                    "direction points inwards, and that its profile lies on its boundary and "
                    "not on a mirror."
                )
            energy = lamp.energy / self._mesh.share
            lamps.append((lamp, source.intensities(self._wavelengths, energy)))
        return lamps

    def _follow(self, beams: list[BeamSource], mirrors: Bools, index: float, clear: bool) -> None:
        domain, body, astray = self._mesh.domain, self._mesh.body, []
        surface = WholeSurface(domain, folded=self._mesh.folded)
        blocked = total(domain.comm, np.append(mirrors, False)[surface.rows].astype(int)) > 0
        for beam in beams:
            energies = beam.intensities(self._wavelengths, 1.0)
            arrival = arrive(surface, blocked, beam, index, clear=clear)
            self.losses += np.outer(energies, [1, arrival.missed, arrival.reflected])
            if arrival.energies.any():
                for stride, merged in self._beams.items():
                    _merge(merged, admit(domain, surface, arrival, stride), energies)
            else:
                astray.append(beam)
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


def _merge(beams: list[tuple[Rays, Floats]], rays: Rays, energies: Floats) -> None:
    """Beams with the same spectrum share one set of rays, and so one pass over the cells."""
    for i, (earlier, spectrum) in enumerate(beams):
        if np.allclose(energies / energies[0], spectrum / spectrum[0], rtol=1e-12, atol=0):
            scaled = replace(rays, energies=rays.energies * energies[0] / spectrum[0])
            columns = zip(vars(earlier).values(), vars(scaled).values(), strict=True)
            beams[i] = Rays(*map(np.concatenate, columns)), spectrum
            return
    beams.append((rays, energies))
