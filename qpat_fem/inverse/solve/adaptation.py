"""The light's resolution between the rounds of a fit.

The mesh is refined where recovered pixels shade themselves, and then as the accuracy demands.
"""

from collections.abc import Callable

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import warn_user
from qpat_fem.base.parallel import collectively
from qpat_fem.forward.accuracy import Refiner
from qpat_fem.forward.estimate import Estimate, Estimator
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.forward.slab import ends_for
from qpat_fem.forward.slab_estimate import slab_estimate
from qpat_fem.forward.slab_transport import SlabTransport
from qpat_fem.forward.transport import Resolution
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.pixels import PixelBasis
from qpat_fem.inverse.chain import Jacobian
from qpat_fem.meshing.refinement import ADDED
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport.resolution import decay_rates, shading

# The share above which a cell is divided. It is an error of single pixels that changes sign within
# the cell, so the means over inclusions err by a good deal less.
_SHADING = 0.02
# Cell widths, in lengths over which the fluence falls by e, up to which errors stay near 1%.
_THICKEST = 0.75
# A mesh that has been refined is fitted again only for a cell this far above a limit.
_WORTH_A_ROUND = 1.5
# The light's cells grow to this multiple of the user's at most, or else to a number that any
# laptop holds.
_GROWTH, _AFFORDABLE = 4, 100_000

# A triangle on which a slab's light is solved costs about as much as this many tetrahedra.
_CELLS_TO_A_TRIANGLE = 8


class Adaptation:
    """A ``medium`` and its ``tissue`` are those for which a round's last light was solved."""

    def __init__(self, experiment: Experiment, basis: Basis) -> None:
        self._experiment, self._basis = experiment, basis
        self.refiner = Refiner(experiment.options, inverse=True)

    def next(
        self, jacobian: Jacobian, lit: Callable[[], tuple[Medium, Tissue]], found: Tissue
    ) -> Resolution:
        """The resolution for the next round, after one that ``found`` a tissue on the sites."""
        transport, experiment = jacobian.chain.transport, self._experiment
        if isinstance(transport, SlabTransport):
            both = jacobian.coefficients.value.values
            beyond = ends_for(transport, *both)
            return self.shaded(transport.resolution._replace(beyond=beyond), found)
        if (shaded := self.shaded(transport.resolution, found)) != transport.resolution:
            return shaded
        if experiment.options.accuracy is None:
            return transport.resolution
        medium, tissue = lit()
        if (
            finer := self.refiner.finer(transport, self.estimate(jacobian, medium, tissue))
        ) is None:
            return transport.resolution
        return self.refiner.sufficient(experiment.discretise, medium, finer, self._basis.gauge)

    def shaded(self, resolution: Resolution, found: Tissue) -> Resolution:
        """With the mesh that a tissue on the sites needs, where pixels shade themselves."""
        if not isinstance(self._basis, PixelBasis):
            return resolution
        return resolution._replace(mesh=_adapted(resolution.mesh, self._basis, found))

    def estimate(
        self, jacobian: Jacobian, medium: Medium, tissue: Tissue, *, keep: bool = False
    ) -> Estimate:
        """The error of a round's last light. ``keep`` is as for the Estimator."""
        transport, accuracy = jacobian.chain.transport, self._experiment.options.accuracy
        gauge = self._basis.gauge(transport.mesh)
        if isinstance(transport, SlabTransport):
            return slab_estimate(transport, jacobian.fluence, medium, tissue, gauge, keep=keep)
        estimator = Estimator(transport, medium, tissue, gauge, accuracy, keep=keep)
        with collectively(transport.domain.across):
            for batch, light in jacobian.fluence.lights:
                estimator.add(batch, light)
        return estimator.estimate()


def _adapted(mesh: LightMesh, basis: PixelBasis, tissue: Tissue) -> LightMesh:
    """The mesh that a tissue on the pixels needs. That is ``mesh`` itself if it will do."""
    most, excess = max(_GROWTH * mesh.body.cell_count, _AFFORDABLE), _excess(mesh, basis, tissue)
    most //= _CELLS_TO_A_TRIANGLE if mesh.flat else 1
    if mesh.refinements and excess.max() < _WORTH_A_ROUND:
        return mesh
    while excess.max() > 1:
        per_mark = ADDED[mesh.outline.dim] * mesh.domain.cell_count / mesh.outline.cell_count
        affordable = int((most - mesh.domain.cell_count) / per_mark)
        # A last few cells would not pay for another round.
        if affordable < min(float(np.sum(excess > 1)), 0.01 * len(excess)):
            break
        marked = np.argsort(-excess.round(6), kind="stable")[:affordable]
        mesh = mesh.refined(np.sort(marked[excess[marked] > 1]))
        excess = _excess(mesh, basis, tissue)
    if excess.max() > _WORTH_A_ROUND:
        warn_user(
            f"the light's mesh was refined to {mesh.domain.cell_count:,} cells, but "
            f"{np.count_nonzero(excess > _WORTH_A_ROUND):,} are still too coarse for the absorbers "
            "in them, which may come out too low. Start from a finer mesh to allow more."
        )
    return mesh


def _excess(mesh: LightMesh, basis: PixelBasis, tissue: Tissue) -> Floats:
    """For each cell of the whole outline, how many times it exceeds a limit at some wavelength.

    Cells that are too thick for the light's decay count too. None is divided below a pixel's size.
    """
    outline, optics = mesh.outline, tissue.optics()
    reduced = optics.scattering * (1 - tissue.phase.moments(2)[1])
    fields = np.array([optics.absorption, optics.absorption**2, reduced])
    absorption, squares, reduced = basis.onto(outline).apply(fields)
    widths, dim = outline.cells.widths, mesh.body.dim
    spread = np.sqrt((squares - absorption**2).clip(min=0))
    shares = shading(spread, absorption + reduced, widths, dim)
    thickness = decay_rates(dim, absorption, reduced) * widths
    excess = np.maximum(shares / _SHADING, thickness / _THICKEST).max(axis=0)
    return outline.cells.rows.whole(excess * (widths > np.sqrt(2) * basis.width))
