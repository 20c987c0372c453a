"""Regions that the cells of a mesh do not follow, and that count by their shares of the cells.

Each cell has a *host*: the region within whose outline it was meshed. The voxels of thin parts
take their volume from the hosts of the cells that they meet. A value c_r per region then has the
mean Σ_r c_r V_r / V in a cell of volume V, of which region r fills V_r.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.geometry.cells import barycentric_gradients
from qpat_fem.geometry.clipping import foreign_parts
from qpat_fem.geometry.image import Grid

# A smaller share of a cell is rounding, as where a voxel only touches it.
_ROUNDING = 1e-7


class Shares(NamedTuple):
    """One row for each cell and each region that has a part in it."""

    cells: Ints
    regions: Ints
    moments: Floats  #: (rows, nodes), ∫ λ_i over that part, divided by the cell's volume

    @classmethod
    def of_whole_cells(cls, regions: Ints, nodes: int) -> "Shares":
        """For cells that each lie in one region."""
        return cls(
            np.arange(len(regions)), regions, np.broadcast_to(1 / nodes, (len(regions), nodes))
        )

    @property
    def fractions(self) -> Floats:
        """The part's volume over the cell's."""
        return self.moments.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Mixture:
    """What the cells' labels leave out of a label volume. Every rank holds all of it.

    Attributes:
        hosts: (cells,), the number of each cell's host, in the order of the mesh.
        numbers: the regions' numbers, rising, after a 0 for the outside.
        grid: where the voxels lie.
        voxels: an index into ``numbers`` where a voxel counts for its own region, and 0 where it
            is left to the host.
        inside: the voxels of the body.
    """

    hosts: Ints
    numbers: Ints
    grid: Grid
    voxels: Ints
    inside: Bools

    @cached_property
    def present(self) -> Ints:
        """The numbers of the regions that are hosts or have voxels."""
        return np.union1d(self.hosts, self.numbers[np.unique(self.voxels[self.voxels > 0])])

    def holds(self, points: Floats) -> Bools:
        """Whether points (..., 3) lie in voxels of the body."""
        indices = np.moveaxis(np.floor(self.grid.indices(points)), -1, 0)
        return ndimage.map_coordinates(self.inside, indices, order=0, mode="constant")

    def inherited(self, parents: Ints) -> "Mixture":
        """The same on a finer mesh, whose cells lie in these."""
        return replace(self, hosts=self.hosts[parents])

    def shares(self, vertices: Floats, hosts: Ints) -> Shares:
        """The regions' parts in some cells, from their corners (cells, 4, 3) and their hosts."""
        own, corners = np.searchsorted(self.numbers, hosts), self.grid.indices(vertices)
        cells, regions, moments = foreign_parts(
            corners, barycentric_gradients(corners), self.voxels, own
        )
        # The host fills the rest. Over a whole tetrahedron, each λ_i has the mean 1/4.
        rests = np.full((len(own), 4), 1 / 4)
        np.subtract.at(rests, cells, moments)
        hosted = np.flatnonzero(rests.sum(axis=1) > _ROUNDING)
        kept = moments.sum(axis=1) > _ROUNDING
        cells, regions = np.append(cells[kept], hosted), np.append(regions[kept], own[hosted])
        moments = np.vstack([moments[kept], rests[hosted]])
        moments /= np.bincount(cells, moments.sum(axis=1))[cells, None]
        return Shares(cells, self.numbers[regions], moments)
