"""The light's error as one number, with its causes and the cells to which it is owed."""

from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import point_text, warn_user
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.forward.gauge import Gauge, weights
from qpat_fem.forward.slab_transport import SlabTransport
from qpat_fem.forward.spectral import alike
from qpat_fem.forward.transport import Batch, Transport
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue
from qpat_fem.model.variation import Variation, variations
from qpat_fem.transport.errors import Errors
from qpat_fem.transport.resolution import excess_area, is_stepped
from qpat_fem.transport.solver import Light

#: The share of an accuracy to which the estimate is brought, since it may be too low by that much.
SAFETY = 0.6
# Above this error a run warns: it is the noise of a good image.
_TOLERATED = 0.03
# Wavelengths whose coefficients differ by no more than this share have the same error, to well
# within what the estimate can tell.
_SAME_ERROR = 0.15
# What each part of the error comes from, and what mends it.
_CAUSES = {
    "space": ("the cells are too coarse for the light", "refine the mesh there"),
    "angle": ("there are too few ordinates", "raise ordinates"),
    "coefficients": ("the medium varies within the cells", "refine the mesh there"),
}


@dataclass(frozen=True, eq=False)
class Estimate:
    """Root-mean-square relative errors of the fluence, where the light matters.

    Attributes:
        error: of the worst image.
        parts: the largest error of any image from each cause.
        mendable: the largest without the outline's part, which no refinement lowers.
        place: the centre of the site that adds most to the worst image's error.
        indicators: what each local cell adds to the squared errors, if an accuracy is asked for.
        fields: if they were kept, the error of the fluence from each cause.
    """

    error: float
    parts: dict[str, float]
    mendable: float
    place: Floats
    indicators: Floats
    fields: list[Vector]

    def warn(self, accuracy: float | None, length_unit: str) -> None:
        """Say where the error is large, and what to do about it."""
        if self.parts["outline"]:
            warn_user(
                "the body's outline is a staircase. If it stands for a curved surface, then too "
                "much light leaves it and the rest is reflected wrongly, however small the steps "
                f"are: the fluence is off by an estimated {self.parts['outline']:.0%}. Mesh a "
                "label image with cell_size."
            )
        if self.mendable > (accuracy or _TOLERATED):
            cause, cure = _CAUSES[max(_CAUSES, key=self.parts.__getitem__)]
            warn_user(
                f"the light's estimated error is {self.mendable:.1%}, most of all near "
                f"{point_text(self.place)} {length_unit}: {cause}. Set accuracy = 0.02 for the "
                f"solver, or {cure}."
            )


class Estimator:
    """Takes the batches of a Transport as they are solved, or errors that were found otherwise.

    Args:
        tissue: the medium on the light's cells.
        accuracy: images that miss it add to the indicators, at the cost of an adjoint solve.
        keep: whether to keep the errors as fields.
    """

    def __init__(
        self,
        transport: Transport | SlabTransport,
        medium: Medium,
        tissue: Tissue,
        gauge: Gauge,
        accuracy: float | None,
        *,
        keep: bool = False,
    ) -> None:
        self._across = transport.domain.across
        # All groups must make the companion together, also those that have no image.
        self._companion = transport.companion if isinstance(transport, Transport) else None
        self._gauge, self._accuracy = gauge, accuracy
        mesh, cells = transport.mesh, transport.domain.cells
        self._cells, self._optics = cells, tissue.optics()
        self._variations = variations(medium, tissue, mesh.domain, mesh.inherits)
        #: For each local boundary face of a staircase, the share of its area that is too much.
        self.excess: Floats | None = None
        if is_stepped(mesh.unrefined):
            self.excess = excess_area(mesh.unrefined, cells.surface.corners.mean(axis=1))
        # An error of unknown sign cancels within a site that holds many cells. And one that varies
        # within a cell shows only on sites that are smaller than it.
        self._uncancelled = np.minimum(cells.widths / gauge.widths, 1)[:, None]
        self._visible = np.sqrt((1 - (gauge.widths / cells.widths) ** 2).clip(min=0))[:, None]
        self._indicators, self._space = np.zeros(len(cells)), transport.output
        causes = ["space", "angle"] + ["coefficients"] * (self._variations is not None)
        causes += ["outline"] * (self.excess is not None)
        self._fields = {name: np.zeros(self._space.shape) for name in causes if keep}
        #: For each range of sources, the coefficients at which its error has been estimated.
        self._estimated: dict[tuple[int, int], list[Floats]] = {}
        self._images: list[tuple[float, float, dict[str, float], Floats]] = []

    def add(self, batch: Batch, light: Light) -> None:
        """Estimate the errors of a batch."""
        assert self._companion is not None
        if not self.is_new(batch):
            return
        at, companion = batch[1], self._companion
        absorption, scattering = self._optics.absorption[at], self._optics.scattering[at]
        errors = Errors(companion, light, absorption, scattering, self.varying(at), self.excess)
        loads = self.record(batch, light.fluence, errors.parts, errors.unresolved, errors.misplaced)
        if total(self._cells.comm, np.count_nonzero(loads)):
            self._indicators += errors.contributions(loads).sum(axis=1)

    def is_new(self, batch: Batch) -> bool:
        """Whether a batch needs an estimate, or is like one that has been asked about before."""
        both = np.array([x[batch[1]] for x in self._optics[:2]])
        done = self._estimated.setdefault((batch[0].start, batch[0].stop), [])
        if not self._fields and any(alike(self._cells.comm, x, both, _SAME_ERROR) for x in done):
            return False
        done.append(both)
        return True

    def varying(self, wavelength: int) -> tuple[Variation, Variation] | None:
        """How σa and σs vary within the cells, if they do."""
        if self._variations is None:
            return None
        absorption, scattering = (Variation(*(x[wavelength] for x in v)) for v in self._variations)
        return absorption, scattering

    def record(
        self,
        batch: Batch,
        fluence: Floats,
        parts: dict[str, Floats],
        unresolved: dict[str, Floats],
        misplaced: Floats | float = 0.0,
    ) -> Floats:
        """Take note of what `Errors` describes. Returns the load by which to refine the mesh."""
        for name, fields in self._fields.items():
            fields[batch] = np.moveaxis(parts[name], 2, 0)
        unsigned = {name: self._visible * x for name, x in unresolved.items()}
        unsigned["space"] = np.hypot(unsigned["space"], self._uncancelled * misplaced)
        on_sites, loads = self._means(self._optics.absorption[batch[1]]), np.zeros(fluence.shape)
        for k in range(loads.shape[2]):
            signed = {name: x[:, :, k] for name, x in parts.items()}
            sizes = {name: x[:, k] for name, x in unsigned.items()}
            loads[:, :, k] = self._measure(fluence[:, :, k], on_sites, signed, sizes)
        return loads

    def estimate(self) -> Estimate:
        """Of all groups' images."""
        images = [x for group in self._across.allgather(self._images) for x in group]
        errors, mendable, parts, places = zip(*images, strict=True)
        return Estimate(
            max(errors),
            {name: max(x.get(name, 0.0) for x in parts) for name in (*_CAUSES, "outline")},
            max(mendable),
            places[np.argmax(mendable)],
            total(self._across, self._indicators),
            [self._space.vector(total(self._across, x)) for x in self._fields.values()],
        )

    def _means(self, per_cell: Floats) -> Floats:
        return self._gauge.means(np.repeat(per_cell, self._cells.nodes))

    def _measure(
        self,
        fluence: Floats,
        absorption: Floats,
        signed: dict[str, Floats],
        unsigned: dict[str, Floats],
    ) -> Floats:
        """Take note of one image's error, and return its gradient if the mesh is to lower it.

        The parts add as squares: they are too rough to be trusted where they cancel.
        """
        gauge, comm, computed = self._gauge, self._cells.comm, self._gauge.means(fluence)
        errors = {name: gauge.means(x) for name, x in signed.items()}
        sizes = np.maximum(np.abs(computed), np.abs(computed + sum(errors.values())))
        rows = weights(comm, gauge.volumes, sizes, absorption.clip(min=0))
        local = {name: self._means(x) for name, x in unsigned.items()}
        squares = {name: x**2 + local.get(name, 0) ** 2 for name, x in errors.items()}
        means = {name: total(comm, rows @ x) for name, x in squares.items()}
        whole = np.sum(list(means.values()), axis=0)
        mendable = whole - means.get("outline", 0)
        shares = rows[mendable.argmax()] * sum(squares.get(name, 0) for name in _CAUSES)
        own = [(shares.max(), gauge.centres[shares.argmax()])] if len(shares) else []
        place = max((x for rank in comm.allgather(own) for x in rank), key=lambda x: x[0])[1]
        parts = {name: float(np.sqrt(x.max())) for name, x in means.items()}
        self._images.append((float(whole.max() ** 0.5), float(mendable.max() ** 0.5), parts, place))
        if self._accuracy is None or mendable.max() < (SAFETY * self._accuracy) ** 2:
            return np.zeros(fluence.shape)
        weight = (mendable / mendable.max()) @ rows
        for name, values in local.items():
            self._indicators += gauge.transpose(weight * values).sum(axis=1) * unsigned[name]
        return gauge.transpose(weight * (errors["space"] + errors.get("coefficients", 0)))
