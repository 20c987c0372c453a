"""The refractive index of each cell, and the faces inside the tissue across which it changes."""

import numpy as np

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.parallel import anywhere, largest
from qpat_fem.geometry.cells import Cells


class Refraction:
    """Indices are relative to the outside.

    Attributes:
        indices: (cells,).
        beyond: (cells, nodes), the index across each face.
        on_surface: that of each local boundary face's cell.
        interfaces: (cells, nodes), the inner faces that reflect and refract.
        varies: whether any rank has such a face.
        equilibrium: (cells,), n^(dim − 1) over its largest value. The radiance of light in
            equilibrium is in proportion to it.
    """

    def __init__(self, cells: Cells, indices: Floats) -> None:
        inner = cells.neighbours >= 0
        self.indices, self.on_surface = indices, indices[cells.surface.cells]
        self.beyond: Floats = np.where(inner, cells.halo.extend(indices)[cells.neighbours], 1.0)
        self.interfaces: Bools = inner & (self.beyond != indices[:, None])
        self.varies = anywhere(cells.comm, self.interfaces)
        self.equilibrium: Floats = (indices / largest(cells.comm, indices)) ** (cells.dim - 1)
