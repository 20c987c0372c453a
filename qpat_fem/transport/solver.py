"""All the light of a batch of images: uncollided rays, and a scheme for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.model.sources import DiffuseSource
from qpat_fem.transport.inflow import diffuse_inflow
from qpat_fem.transport.rays.bundles import Rays
from qpat_fem.transport.rays.uncollided import TracedRays
from qpat_fem.transport.scheme import Guess, Operator, Radiance, Setting, SourceTerms


class DiscreteSource:
    """A source on the mesh, at an intensity of 1.

    It is an ``inflow`` on the ordinates, an ``emission`` in each cell, or ``rays``.
    """

    def __init__(self, setting: Setting, light: DiffuseSource | Floats | Rays) -> None:
        self.diffuse: DiffuseSource | None = None
        self.inflow: Floats | None = None
        self.emission: Floats | None = None
        self.rays: TracedRays | None = None
        energy: Floats | float
        if isinstance(light, Rays):
            self.rays, energy = TracedRays(setting, light), float(light.energies.sum())
        elif isinstance(light, DiffuseSource):
            self.diffuse, self.inflow = light, diffuse_inflow(setting, light)
            energy = setting.conditions.flux @ self.inflow.mean(axis=1)
        else:
            self.emission, energy = light, light @ setting.domain.cells.volumes
        self.energy = float(total(setting.domain.comm, energy))


@dataclass(frozen=True)
class Exposure:
    """A source that shines in one image of a batch."""

    column: int
    source: DiscreteSource
    intensity: float


def energies(exposures: Sequence[Exposure]) -> Floats:
    """What enters the tissue in each image of a batch."""
    return np.bincount(
        [x.column for x in exposures], [x.intensity * x.source.energy for x in exposures]
    )


class Light:
    """The solution for a batch of images. Fields have the shape (cells, nodes, images)."""

    def __init__(
        self,
        setting: Setting,
        operator: Operator,
        attenuation: Floats,
        exposures: Sequence[Exposure],
        tolerance: float,
        guess: Guess | None,
    ) -> None:
        self._setting, self._exposures = setting, exposures
        self._images = exposures[-1].column + 1
        self._beams = [
            (x.column, x.intensity, x.source.rays.attenuated(attenuation))
            for x in exposures
            if x.source.rays is not None
        ]
        self.input = energies(exposures)
        self.radiance: Radiance = operator.solve(
            self.source_terms(), self.direct(), tolerance, guess
        )
        self.fluence, self.iterations = self.radiance.fluence, self.radiance.iterations

    def escaped(self) -> Floats:
        """The energy that leaves through each local boundary face: (faces, images)."""
        escaped = self.radiance.escaped()
        for column, intensity, beam in self._beams:
            escaped[:, column] += intensity * beam.escaped()
        return escaped

    def derivative(self, absorption: Floats, scattering: Floats, tolerance: float) -> Floats:
        """The change of the fluence for changes of σa and σs."""
        direct = self.direct(absorption + scattering * self._setting.scattering.kernel[0])
        return self.radiance.derivative(absorption, scattering, direct, tolerance)

    def transpose(self, load: Floats, tolerance: float, *, warm: bool) -> tuple[Floats, Floats]:
        """The loads on σa and σs from a load on the fluence."""
        on_absorption, on_scattering, on_direct = self.radiance.transpose(
            load, tolerance, direct=bool(self._beams), warm=warm
        )
        for column, intensity, beam in self._beams:
            assert on_direct is not None
            on_attenuation = intensity * beam.transpose(on_direct[..., column])
            on_absorption += on_attenuation
            on_scattering += on_attenuation * self._setting.scattering.kernel[0]
        return on_absorption, on_scattering

    def source_terms(self, other: Setting | None = None) -> SourceTerms:
        """For these ordinates, or for those of another setting."""
        inflow, emission = None, None
        for x in self._exposures:
            if x.source.emission is not None:
                if emission is None:
                    emission = np.zeros((len(x.source.emission), self._images))
                emission[:, x.column] += x.intensity * x.source.emission
            if x.source.diffuse is not None and x.source.inflow is not None:
                own = x.source.inflow if other is None else diffuse_inflow(other, x.source.diffuse)
                if inflow is None:
                    inflow = np.zeros((*own.shape, self._images))
                inflow[:, :, x.column] += x.intensity * own
        return SourceTerms(inflow, emission)

    def direct(self, change: Floats | None = None, modes: int | None = None) -> Floats | None:
        """The moments of the uncollided light, or their derivative for a ``change`` of σt.

        ``modes`` limits them to the first few.
        """
        if not self._beams:
            return None
        cells, modes = self._setting.domain.cells, modes or len(self._setting.scattering)
        direct = np.zeros((self._images, modes, len(cells), cells.nodes))
        for column, intensity, beam in self._beams:
            beam.add_moments(intensity, change, direct[column])
        return np.moveaxis(direct, 0, 3)
