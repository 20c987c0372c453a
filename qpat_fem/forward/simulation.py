"""The light in a known medium, on the user's mesh and with its balance of energy."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import collectively, total
from qpat_fem.forward.illumination import LOSSES
from qpat_fem.forward.transport import Transport
from qpat_fem.model.domain import Domain
from qpat_fem.model.fields import Function, to_function
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport.resolution import warn_if_coarse


@dataclass(frozen=True, eq=False)
class Simulation:
    """The light in a medium.

    Attributes:
        fluence, pressure: Functions, linear in each cell, indexed [source][wavelength].
        energy: "input", "absorbed" and "escaped" for each image, source by source. Where beams
            shine, also what they "emitted", and what of that "missed" or was "reflected".
        iterations: of the Krylov solve that needed most.
    """

    domain: Domain
    wavelengths: Floats | None
    fluence: list[list[Function]]
    pressure: list[list[Function]]
    energy: list[dict[str, float]]
    iterations: int
    seconds: float
    settings: dict[str, Any]


def simulate(
    discretise: Callable[[Medium], tuple[Transport, Tissue]],
    medium: Medium,
    wavelengths: Floats | None,
    tolerance: float,
    callback: Callable[[int, int], Any] | None,
) -> Simulation:
    """Solve batch after batch, keeping of each no more than its fluence."""
    begun = time.perf_counter()
    transport, tissue = discretise(medium)
    mesh, domain, optics = transport.mesh, transport.domain, tissue.optics()
    fluence, iterations = np.zeros(transport.output.shape), np.zeros(transport.shape, int)
    energy = np.zeros((*transport.shape, 3))
    with collectively(domain.across):
        for image, light in transport.lights(transport.coefficients(tissue), tolerance, None):
            fluence[image] = np.moveaxis(light.fluence, 2, 0)
            absorbed = (optics.absorption[image[1]] * domain.cells.volumes) @ light.fluence.mean(1)
            lost = total(domain.comm, [absorbed, light.escaped().sum(axis=0)])
            energy[image] = np.column_stack([light.input, *lost]) / mesh.share
            iterations[image] = light.iterations
            if callback is not None:
                done = np.count_nonzero(energy[..., 0]) * domain.across.size
                callback(min(int(done), iterations.size), iterations.size)
    fluence, energy, iterations = (total(domain.across, x) for x in (fluence, energy, iterations))
    warn_if_coarse(domain, optics.absorption, optics.scattering, tissue.phase, fluence)
    projection = mesh.projection(mesh.body)

    def functions(fields: Floats, name: str) -> list[list[Function]]:
        on_body = projection.apply(fields.reshape(*transport.shape, -1))
        rows = on_body.reshape(*transport.shape, -1, domain.cells.nodes)
        return [[to_function(mesh.body, field, name) for field in row] for row in rows]

    efficiency = (optics.gruneisen * optics.absorption)[:, :, None]
    return Simulation(
        domain=mesh.body,
        wavelengths=wavelengths,
        fluence=functions(fluence, "fluence"),
        pressure=functions(efficiency * fluence, "pressure"),
        energy=[
            dict(zip(("input", "absorbed", "escaped"), balance.tolist(), strict=True)) | losses
            for balance, losses in zip(energy.reshape(-1, 3), beam_losses(transport), strict=True)
        ],
        iterations=int(iterations.max()),
        seconds=time.perf_counter() - begun,
        settings=transport.settings | {"tolerance": tolerance},
    )


def beam_losses(transport: Transport) -> list[dict[str, float]]:
    """The LOSSES by name for each image, source by source; nothing for one without beams."""
    rows = transport.losses.reshape(-1, len(LOSSES)).tolist()
    return [dict(zip(LOSSES, row, strict=True)) if row[0] else {} for row in rows]
