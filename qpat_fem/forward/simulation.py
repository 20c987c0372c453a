"""The light in a known medium, on the user's mesh and with its balance of energy."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import ConvergenceError
from qpat_fem.base.parallel import collectively, total
from qpat_fem.forward import exitance
from qpat_fem.forward.accuracy import Discretise, Refiner
from qpat_fem.forward.estimate import Estimator
from qpat_fem.forward.gauge import Gauge, on_cells, on_pixels
from qpat_fem.forward.illumination import LOSSES
from qpat_fem.forward.options import SolverOptions
from qpat_fem.forward.slab_transport import SlabTransport
from qpat_fem.forward.transport import Transport
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.model.fields import Function, to_function
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport.krylov import AMPLE

# The cells times the ordinates from which a solve stops as soon as its fluence has settled. A
# smaller one takes under a second to reach all the digits of the default tolerance.
_WORTH_STOPPING = 500_000


@dataclass(frozen=True, eq=False)
class Simulation:
    """The light in a medium.

    Attributes:
        fluence, pressure: Functions, linear in each cell, indexed [source][wavelength].
        energy: "input", "absorbed" and "escaped" for each image, source by source. Where beams
            shine, also what they "emitted", and what of that "missed" or was "reflected".
        iterations: of the Krylov solve that needed most.
        estimated_error: the root-mean-square relative error of the fluence where the light
            matters, in the worst image.
        error_parts: the same by cause: "space", "angle", "coefficients" and "outline".
        images: if a grid was given, the "fluence" and the "pressure" on it, [source][wavelength].
        face_exitance: (sources, wavelengths, faces), the exitance on this rank's boundary faces.
    """

    domain: Domain
    wavelengths: Floats | None
    fluence: list[list[Function]]
    pressure: list[list[Function]]
    energy: list[dict[str, float]]
    iterations: int
    seconds: float
    settings: dict[str, Any]
    estimated_error: float | None = None
    error_parts: dict[str, float] = field(default_factory=dict)
    images: dict[str, list[list[Image]]] = field(default_factory=dict)
    face_exitance: Floats = field(default_factory=lambda: np.zeros((0, 0, 0)), repr=False)

    @cached_property
    def exitance(self) -> list[list[Function]]:
        """The energy per area that leaves the tissue, [source][wavelength]. Ask on all ranks.

        Each Function lives on the mesh of the surface, and is constant on each face.
        """
        return exitance.on_surface(self.domain, self.face_exitance)


class _Solution(NamedTuple):
    """On the light's mesh. The axes start with (sources, wavelengths)."""

    fluence: Floats
    energy: Floats
    iterations: Ints
    escaped: Floats


def simulate(
    discretise: Discretise,
    medium: Medium,
    wavelengths: Floats | None,
    options: SolverOptions,
    grid: Image | None,
    callback: Callable[[int, int], None],
) -> Simulation:
    """Solve, and again on a finer resolution for as long as the ``accuracy`` is not met."""
    begun, resolution = time.perf_counter(), None
    may_fold = grid is None or grid.values.ndim == 2
    refiner = Refiner(options, inverse=False)
    while True:
        transport, tissue = discretise(medium, resolution, may_fold=may_fold)
        gauge = on_cells(transport.mesh) if grid is None else on_pixels(transport.mesh, grid)
        estimator = Estimator(transport, medium, tissue, gauge, options.accuracy)
        small = transport.domain.cell_count * transport.resolution.ordinates < _WORTH_STOPPING
        tolerance = options.tolerance or (float(AMPLE) if small else AMPLE)
        solution = _solve(transport, tissue, tolerance, estimator, callback)
        estimate = estimator.estimate()
        if (resolution := refiner.finer(transport, estimate)) is None:
            break
        del transport, estimator, gauge, solution
    mesh, optics = transport.mesh, tissue.optics()
    efficiency = (optics.gruneisen * optics.absorption)[:, :, None]
    fields = {"fluence": solution.fluence, "pressure": efficiency * solution.fluence}
    projection = mesh.projection(mesh.body)
    on_body = {
        name: _functions(mesh.body, projection.apply(x.reshape(*transport.shape, -1)), name)
        for name, x in fields.items()
    }
    images = {}
    if grid is not None:
        for name, values in fields.items():
            images[name] = [[_image(mesh.domain, gauge, x, grid) for x in row] for row in values]
    balances = zip(solution.energy.reshape(-1, 3), beam_losses(transport), strict=True)
    result = Simulation(
        domain=mesh.body,
        wavelengths=wavelengths,
        fluence=on_body["fluence"],
        pressure=on_body["pressure"],
        energy=[
            dict(zip(("input", "absorbed", "escaped"), balance.tolist(), strict=True)) | losses
            for balance, losses in balances
        ],
        iterations=int(solution.iterations.max()),
        seconds=time.perf_counter() - begun,
        settings=transport.settings | {"tolerance": float(tolerance)},
        estimated_error=estimate.error,
        error_parts=estimate.parts,
        images=images,
        face_exitance=exitance.on_body(mesh, solution.escaped),
    )
    if refiner.failure is not None:
        raise ConvergenceError(refiner.failure, result)
    estimate.warn(options.accuracy, mesh.body.length_unit)
    return result


def _solve(
    transport: Transport,
    tissue: Tissue,
    tolerance: float,
    estimator: Estimator,
    callback: Callable[[int, int], None],
) -> _Solution:
    """Solve batch after batch, keeping of each no more than its fluence."""
    domain, absorption = transport.domain, tissue.optics().absorption
    fluence, iterations = np.zeros(transport.output.shape), np.zeros(transport.shape, int)
    energy, escaped = (np.zeros((*transport.shape, n)) for n in (3, len(domain.cells.surface)))
    with collectively(domain.across):
        for image, light in transport.lights(transport.coefficients(tissue), tolerance, None):
            fluence[image] = np.moveaxis(light.fluence, 2, 0)
            absorbed = (absorption[image[1]] * domain.cells.volumes) @ light.fluence.mean(1)
            escaped[image] = light.escaped().T
            lost = total(domain.comm, [absorbed, escaped[image].sum(axis=1)])
            energy[image] = np.column_stack([light.input, *lost]) / transport.mesh.share
            iterations[image] = light.iterations
            estimator.add(image, light)
            done = np.count_nonzero(energy[..., 0]) * domain.across.size
            callback(min(int(done), iterations.size), iterations.size)
    return _Solution(*(total(domain.across, x) for x in (fluence, energy, iterations, escaped)))


def _image(domain: Domain, gauge: Gauge, field: Floats, like: Image) -> Image:
    own = np.where(gauge.volumes > 0, gauge.means(field), np.nan)
    pixels = np.concatenate(domain.comm.allgather(own))
    return Image(pixels.reshape(like.values.shape), **like.place())


def _functions(domain: Domain, fields: Floats, name: str) -> list[list[Function]]:
    rows = fields.reshape(*fields.shape[:2], -1, domain.cells.nodes)
    return [[to_function(domain, values, name) for values in row] for row in rows]


def beam_losses(transport: Transport | SlabTransport) -> list[dict[str, float]]:
    """The LOSSES by name for each image, source by source; nothing for one without beams."""
    rows = transport.losses.reshape(-1, len(LOSSES)).tolist()
    named = (dict(zip(LOSSES, row if row[-1] else row[:-1], strict=False)) for row in rows)
    return [losses if losses["emitted"] else {} for losses in named]
