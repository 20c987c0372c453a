"""One value for each cell of the user's mesh."""

from collections.abc import Callable

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.linear_maps import LinearMap
from qpat_fem.forward.gauge import Gauge
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.overlap import Overlap, overlap, slab_grid
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.faces import Faces
from qpat_fem.model.fields import Coefficient, Function, cell_values, complete_values, to_function


class CellBasis(Basis):
    """The body's cells or, given the ``thickness`` of a slice's images, its section's."""

    def __init__(self, body: Domain, thickness: float | None) -> None:
        self.body, self._section = body, None if thickness is None else body.section
        self._mesh = body if self._section is None else self._section.plane
        self.thickness = None if self._section is None else thickness
        cells = self._mesh.cells
        self.rows, self.dim, self.nodes = cells.rows, cells.dim, cells.nodes
        self.volumes, self.centres = cells.volumes, cells.centres
        self.labels = self._mesh.cell_labels
        own = cells.rows.own_positions()
        beyond, volumes = (cells.halo.extend(x)[cells.neighbours] for x in (own, cells.volumes))
        held = (cells.neighbours >= 0) & (own[:, None] < beyond)
        inner, areas = np.nonzero(held)[0], cells.areas[held]
        distances = cells.dim / cells.nodes * (cells.volumes[inner] + volumes[held]) / areas
        pairs = np.column_stack([own[inner], beyond[held]])
        self.faces = Faces(self.rows, pairs, areas, distances, cells.nodes)

    def values(self, field: Coefficient, name: str) -> Floats:
        return self._averaged(cell_values, field, name)

    def complete_values(self, field: Coefficient, name: str) -> Floats:
        return self._averaged(complete_values, field, name)

    def overlap(self, image: Image) -> tuple[Overlap, float]:
        slab = slab_grid(self.body, image)
        grid = slab if self._section is None else image.grid
        return overlap(self._mesh, grid), grid.volume

    def averaging(self, mesh: LightMesh) -> LinearMap:
        return mesh.inheriting(self._mesh)

    def sampling(self, mesh: LightMesh) -> LinearMap:
        return mesh.projection(self._mesh, self.thickness)

    def gauge(self, mesh: LightMesh) -> Gauge:
        widths = self.averaging(mesh).apply(self._mesh.cells.widths)
        return Gauge(self.sampling(mesh), self.nodes, self.volumes, self.centres, widths)

    def field(self, values: Floats, name: str) -> Function:
        on_body = values if self._section is None else self._section.along_z(values)
        return to_function(self.body, on_body, name)

    def _averaged(self, average: Callable[..., Floats], field: Coefficient, name: str) -> Floats:
        """A triangle takes a function of x at z = 0, and else the mean of the six cells at it."""
        if self._section is None or (callable(field) and not hasattr(field, "function_space")):
            return average(self._mesh, field, name)
        on_body = average(self.body, field, name)
        layers = self.body.cells.rows.whole(on_body).reshape(2, -1, 3, self._mesh.cell_count)
        return layers[:, 0].mean(axis=(0, 1))[self.rows.ids]
