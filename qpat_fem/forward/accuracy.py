"""Refine the mesh and raise the ordinates until the estimated error meets the accuracy."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.memory import available_memory, gigabytes
from qpat_fem.base.parallel import collectively
from qpat_fem.forward.estimate import SAFETY, Estimate, Estimator
from qpat_fem.forward.gauge import Gauge
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.forward.options import SolverOptions
from qpat_fem.forward.resources import Job
from qpat_fem.forward.transport import Resolution, Transport
from qpat_fem.meshing.refinement import ADDED
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport import ordinates as rules
from qpat_fem.transport.errors import ANGULAR_ORDER

# The cells that hold this share of the indicators are divided in one round, at most and at least.
# More would refine on the word of a coarse estimate, and less would not pay for the round.
_MOST_SHARE, _LEAST_SHARE = 0.75, 0.3
# The ordinates grow by this factor at most in one round.
_MOST_GROWTH = 2.5
# No error falls faster than with this power of the cells' width: that of means in one dimension.
_FASTEST_ORDER = 4
# Thirty rounds could halve a cell a billion times. What is left then is not the mesh's doing.
_MOST_ROUNDS = 30
# Of a solve that serves only to estimate an error: well below that error in the dark depths.
_TOLERANCE = 1e-6


class Discretise(Protocol):
    """The signature of `Experiment.discretise`."""

    def __call__(
        self, medium: Medium, resolution: Resolution | None = None, *, may_fold: bool = True
    ) -> tuple[Transport, Tissue]: ...


class Refiner:
    """The steps towards the accuracy of some options. ``inverse`` jobs need more memory.

    Attributes:
        failure: why the accuracy is out of reach, once that is known.
    """

    def __init__(self, options: SolverOptions, *, inverse: bool) -> None:
        self._options, self._inverse, self._rounds = options, inverse, 0
        self.failure: str | None = None

    def finer(self, transport: Transport, estimate: Estimate) -> Resolution | None:
        """The next resolution; None if this one will do, or if no finer one is to be had."""
        accuracy, (mesh, count, _) = self._options.accuracy, transport.resolution
        if accuracy is None or estimate.mendable <= SAFETY * accuracy or self.failure:
            return None
        dim, cells, goal = mesh.domain.dim, mesh.domain.cell_count, SAFETY * accuracy
        angle, self._rounds = estimate.parts["angle"], self._rounds + 1
        space = np.sqrt(max(estimate.mendable**2 - angle**2, 0))
        # Each part may take what the other leaves of the goal, and at least half of its square.
        for_angle, for_space = (np.sqrt(goal**2 - min(x**2, goal**2 / 2)) for x in (space, angle))
        # While the mesh's error is far the larger, it also spoils the estimate of the ordinates'.
        raised, marked = count, np.zeros(0, int)
        if angle > max(for_angle, space / 2):
            growth = min((angle / for_angle) ** (1 / ANGULAR_ORDER[dim]), _MOST_GROWTH)
            raised = len(rules.ordinates(dim, min(int(count * growth) + 1, rules.MOST)))
        if space > max(for_space, angle / 3) or raised == count:
            share = np.clip(1 - (for_space / max(space, 1e-300)) ** 2, _LEAST_SHARE, _MOST_SHARE)
            marked = _largest(mesh.domain.cells.rows.whole(estimate.indicators), share)
        at_least = max(ADDED[dim], (space / accuracy) ** (dim / _FASTEST_ORDER))
        needed = self._memory(transport, int(cells + len(marked) * at_least), raised)
        if needed > (available := available_memory(mesh.domain.world)):
            limit = f"it needs {gigabytes(needed)} of memory or more, and the limit here is "
            limit += gigabytes(available)
        elif angle > accuracy * (rules.MOST / count) ** _FASTEST_ORDER:
            limit = f"it needs more ordinates than the {rules.MOST} that there are"
        elif self._rounds > _MOST_ROUNDS:
            limit = f"{_MOST_ROUNDS} rounds of refinement have not brought it"
        else:
            return Resolution(mesh.unlayered().refined(marked) if len(marked) else mesh, raised)
        if estimate.mendable > accuracy:
            self.failure = (
                f"accuracy = {accuracy:g} is out of reach: {limit}. With {cells:,} cells and "
                f"{count} ordinates the estimated error is {estimate.mendable:.2g}. Ask for less "
                "accuracy, or use more machines."
            )
        return None

    def sufficient(
        self,
        discretise: Discretise,
        medium: Medium,
        resolution: Resolution,
        gauge: Callable[[LightMesh], Gauge],
    ) -> Resolution:
        """Go on from a resolution, by solving for a medium's light, to the last one."""
        while True:
            transport, tissue = discretise(medium, resolution)
            accuracy = self._options.accuracy
            estimator = Estimator(transport, medium, tissue, gauge(transport.mesh), accuracy)
            with collectively(transport.domain.across):
                for batch, light in transport.lights(
                    transport.coefficients(tissue), _TOLERANCE, None
                ):
                    estimator.add(batch, light)
            if (finer := self.finer(transport, estimator.estimate())) is None:
                return resolution
            resolution = finer
            del transport, estimator

    def _memory(self, transport: Transport, cells: int, ordinates: int) -> int:
        domain = transport.domain
        return Job(
            cells=cells,
            dim=domain.dim,
            sources=transport.shape[0],
            wavelengths=transport.shape[1],
            ordinates=ordinates,
            anisotropic=transport.setting.scattering.degree > 0,
            scheme=self._options.scheme,
            degree=self._options.degree,
            inverse=self._inverse,
            ranks=domain.world.size,
        ).memory(domain.across.size)


def _largest(indicators: Floats, share: float) -> Ints:
    """The fewest cells that hold a share of the sum, as Dörfler marks them."""
    order = np.argsort(-indicators, kind="stable")
    sums = indicators[order].cumsum()
    return np.sort(order[: np.searchsorted(sums, share * sums[-1]) + 1])
