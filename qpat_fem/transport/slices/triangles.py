"""A whole section as plain arrays. It is small, so every rank that solves on it holds all of it."""

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints, pair_rows
from qpat_fem.geometry.cells import Cells, barycentric_gradients, face_nodes, simplex_volumes

#: The corners of a triangle's four quarters, as barycentric coordinates: (quarters, corners, 3).
#: Quarter i < 3 is the triangle shrunk towards its node i, and the last is the one in the middle.
QUARTERS = np.array([*((np.eye(3) + corner) / 2 for corner in np.eye(3)), (1 - np.eye(3)) / 2])


class Triangles:
    """Cell c has the dofs 3 c to 3 c + 2. Edge f of a cell lies opposite its node f.

    Args:
        corners: (cells, 3, 2), the coordinates.
        vertices: (cells, 3), numbers that are equal where corners coincide.
        mirrors: (cells, 3), the outer edges that reflect all light.

    Attributes:
        neighbours: (cells, 3), the cell beyond each edge, or -1.
        across: (cells, 3, 2), the dofs beyond each edge's two nodes. Beyond outer edge e they are
            3 cells + 2 e and the next, where a sweep finds the light that enters.
        outer: the cells and the edges on the outline.
        outer_dofs: (outer edges, 2), their own dofs.
        inward, lengths: the unit normals and the lengths of those edges.
    """

    def __init__(self, corners: Floats, vertices: Ints, mirrors: Bools) -> None:
        self.corners, self.mirrors = corners, mirrors
        self.vertices = np.unique(vertices, return_inverse=True)[1].reshape(-1, 3)
        self.areas = simplex_volumes(corners)
        self.gradients = barycentric_gradients(corners)
        dofs = (3 * np.arange(len(corners))[:, None, None] + face_nodes(2)).reshape(-1, 2)
        ends = self.vertices.ravel()[dofs]
        partners = pair_rows(np.sort(ends, axis=1))
        self.neighbours = np.where(partners < 0, -1, partners // 3).reshape(-1, 3)
        across = np.where(ends[partners] == ends, dofs[partners], dofs[partners, ::-1])
        outer = np.flatnonzero(partners < 0)
        across[outer] = self.vertices.size + np.arange(2 * len(outer)).reshape(-1, 2)
        self.across = across.reshape(-1, 3, 2)
        self.outer, self.outer_dofs = np.divmod(outer, 3), dofs[outer]
        steepness = np.linalg.norm(self.gradients[self.outer], axis=1)
        self.inward = self.gradients[self.outer] / steepness[:, None]
        self.lengths = 2 * self.areas[self.outer[0]] * steepness

    @classmethod
    def gathered(cls, cells: Cells, mirrors: Bools) -> "Triangles":
        """All ranks' cells in the order of their ids. ``mirrors`` are among the boundary faces."""
        edges = np.zeros(cells.neighbours.shape, bool)
        edges[cells.surface.cells, cells.surface.faces] = mirrors
        return cls(*(cells.rows.whole(x) for x in (cells.vertices, cells.vertex_ids, edges)))

    def __len__(self) -> int:
        return len(self.areas)

    def quartered(self) -> "Triangles":
        """The mesh in which the cells 4 c to 4 c + 3 are the QUARTERS of cell c."""
        # Each new corner lies halfway between two old ones, which may be the same.
        first, last = QUARTERS.argmax(axis=2), 2 - QUARTERS[:, :, ::-1].argmax(axis=2)
        pairs = np.sort([self.vertices[:, first], self.vertices[:, last]], axis=0)
        vertices = pairs[0] * self.vertices.size + pairs[1]
        mirrors = self.mirrors[:, None] & (np.arange(4)[:, None] < 3) & ~np.eye(4, 3, dtype=bool)
        corners = QUARTERS @ self.corners[:, None]
        return Triangles(corners.reshape(-1, 3, 2), vertices, mirrors.reshape(-1, 3))

    def integrate(self, field: Floats) -> Floats:
        """∫ λ_i times a linear field of the shape (cells, 3, columns)."""
        summed = field[:, :1] + field[:, 1:2] + field[:, 2:]
        return (field + summed) * (self.areas / 12)[:, None, None]

    def represent(self, integrals: Floats) -> Floats:
        """The inverse of `integrate`."""
        summed = integrals[:, :1] + integrals[:, 1:2] + integrals[:, 2:]
        return (integrals - summed / 4) * (12 / self.areas)[:, None, None]
