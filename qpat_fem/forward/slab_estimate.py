"""The error of a slab's light, from a companion with few ordinates on the same and a finer mesh."""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import collectively, total
from qpat_fem.forward.estimate import Estimate, Estimator
from qpat_fem.forward.gauge import Gauge
from qpat_fem.forward.slab_transport import Beams, Image, SlabFluence, SlabTransport
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue
from qpat_fem.model.variation import Variation
from qpat_fem.transport.errors import ANGULAR_ORDER
from qpat_fem.transport.slices import estimates
from qpat_fem.transport.slices.directions import Directions
from qpat_fem.transport.slices.solver import Equations, Operator, Solution

# Of the companion's solves, whose differences need one digit where the light is a hundredth of its
# peak.
_TOLERANCE = 3e-4
# A frame whose coefficients differ by less than this root-mean-square share from those of an
# earlier one has the same error, to well within what the estimate can tell.
_SAME_ERROR = 0.2

#: By cause: the errors with a sign, and the sizes of those that vary within the cells.
type _Errors = tuple[dict[str, Floats], dict[str, Floats]]


def slab_estimate(
    link: SlabTransport,
    light: SlabFluence,
    medium: Medium,
    tissue: Tissue,
    gauge: Gauge,
    *,
    keep: bool,
) -> Estimate:
    """The arguments are as for an Estimator."""
    optics = link.whole(np.array(tissue.optics()[:2]))
    if link.estimated is not None and not keep:
        changes = (optics - link.estimated[0]) / (optics + link.estimated[0] + 1e-300)
        if 2 * np.sqrt(np.mean(changes**2, axis=2).max()) < _SAME_ERROR:
            return link.estimated[1]
    estimator, domain = Estimator(link, medium, tissue, gauge, None, keep=keep), link.domain
    cells, companion, found = domain.cells, _Companion(link, optics), {}
    chosen = range(link.shape[1]) if keep else _hardest(link, tissue)
    batches = {(s, at): (slice(s, s + 1), at) for at in chosen for s in range(link.shape[0])}
    batches = {image: batch for image, batch in batches.items() if estimator.is_new(batch)}
    excess = None
    if estimator.excess is not None:
        on_edges = np.zeros(cells.neighbours.shape)
        on_edges[cells.surface.cells, cells.surface.faces] = estimator.excess
        excess = cells.rows.whole(on_edges)[link.equations.mesh.outer]
    varying = [
        [Variation(*map(cells.rows.whole, x)) for x in estimator.varying(at) or ()]
        for at in range(link.shape[1])
    ]
    with collectively(domain.world):
        for image in batches.keys() & link.images:
            solution = light.solutions[image]
            found[image] = parts, unresolved = companion.errors(image, solution)
            if varying[image[1]]:
                of_averaging = estimates.error_of_averaging(solution, *varying[image[1]])
                parts["coefficients"], unresolved["coefficients"] = of_averaging
            if excess is not None:
                parts["outline"] = estimates.error_of_steps(solution, excess)
    found = {image: x for own in domain.world.allgather(found) for image, x in own.items()}
    for image in list(batches)[domain.across.rank :: domain.across.size]:
        parts, unresolved = (
            {name: x[cells.ids, ..., None] for name, x in kind.items()} for kind in found[image]
        )
        estimator.record(batches[image], light.value.values[image][..., None], parts, unresolved)
    link.estimated = optics, estimator.estimate()
    return link.estimated[1]


def _hardest(link: SlabTransport, tissue: Tissue) -> list[int]:
    """The wavelength whose light falls most steeply, and that which scatters least.

    The first has the largest error in space, and the second the largest in angle.
    """
    cells = link.domain.cells
    absorption, scattering = (total(cells.comm, x @ cells.volumes) for x in tissue.optics()[:2])
    return [int(np.argmax(absorption * scattering)), int(np.argmin(scattering))]


class _Companion:
    """A fifth of the link's ordinates, with less than half of its degree of scattering."""

    def __init__(self, link: SlabTransport, optics: Floats) -> None:
        full, self._beams = link.equations, link.beams
        degree = max(round(0.4 * full.directions.degree), 1)
        fewer, kernel = (
            Directions.at_least(len(full.directions) // 3, degree),
            full.kernel[: degree + 1],
        )
        self._coarse = Equations(full.mesh, fewer, kernel, full.index, full.numbers)
        quarters, kernel = full.mesh.quartered(), kernel.repeat(4, axis=1)
        self._fine = Equations(quarters, fewer, kernel, full.index, full.numbers)
        self._optics = optics
        self._fine_beams = Beams(link.slab, link.axial, quarters, 4 * link.entries)
        self._fine_beams.prepare(self._optics[1].repeat(4, axis=1) * kernel[0])
        # The error of the link's rule over its difference from the companion's.
        self._ratio = 1 / (max(len(full.directions) / len(fewer), 2) ** ANGULAR_ORDER[3] - 1)

    def errors(self, image: Image, solution: Solution) -> _Errors:
        """Those of the ordinates and of the elements."""
        optics = self._optics[:, image[1]]
        coarse = Solution(Operator(self._coarse, *optics), self._beams.of(image), _TOLERANCE)
        operator = Operator(self._fine, *optics.repeat(4, axis=1))
        fine = Solution(operator, self._fine_beams.of(image), _TOLERANCE)
        space, curvature = estimates.error_in_space(self._coarse.mesh, coarse.fluence, fine.fluence)
        angle = self._ratio * (solution.fluence - coarse.fluence)
        return {"space": space, "angle": angle}, {"space": curvature}
