"""A rank's simplices as plain arrays: shape, neighbours and boundary.

Face i of a cell lies opposite its node i, as in DOLFINx. λ_i is the barycentric coordinate of
node i. Only owned cells appear, so the mesh's ghost mode does not matter.
"""

import math
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import collectively, lasting
from qpat_fem.base.spaces import Rows
from qpat_fem.geometry.halo import Halo


def face_nodes(dim: int) -> Ints:
    """The nodes of each face, shape (dim + 1, dim)."""
    return np.array([[i for i in range(dim + 1) if i != face] for face in range(dim + 1)])


def _cofactors(vertices: Floats) -> tuple[Floats, Floats, Floats]:
    """The matrix E of the edges from node 0, its cofactors C, and its determinant.

    The cells run along the last axis, where NumPy's loops are fast. Row i of C / det E is ∇λ_(i+1).
    """
    corners = np.ascontiguousarray(vertices.transpose(1, 2, 0), float)
    edges = corners[1:] - corners[0]
    cofactors = np.empty_like(edges)
    for i, j in np.ndindex(edges.shape[:2]):
        if len(edges) == 2:
            cofactors[i, j] = (-1) ** (i + j) * edges[1 - i, 1 - j]
        else:
            a, b = edges[i - 2], edges[i - 1]
            cofactors[i, j] = a[j - 2] * b[j - 1] - a[j - 1] * b[j - 2]
    return edges, cofactors, (edges[0] * cofactors[0]).sum(axis=0)


def simplex_volumes(vertices: Floats) -> Floats:
    """Volumes of simplices of shape (cells, dim + 1, dim). Flat ones are refused."""
    dim = vertices.shape[2]
    edges, _, determinants = _cofactors(vertices)
    volumes = np.abs(determinants) / math.factorial(dim)
    flat = ~(volumes > 1e-12 * np.abs(edges).max(axis=(0, 1)) ** dim)
    if flat.any():
        place = ", ".join(f"{x:.6g}" for x in vertices[flat.argmax()].mean(axis=0))
        raise InputError(
            f"the mesh has {flat.sum()} degenerate cell(s) with no volume, the first at "
            f"({place}). Remove or remesh them."
        )
    return volumes


def barycentric_gradients(vertices: Floats) -> Floats:
    """∇λ_i of simplices of shape (cells, dim + 1, dim), in that shape."""
    _, cofactors, determinants = _cofactors(vertices)
    cofactors /= determinants
    gradients = np.empty(vertices.shape)
    gradients[:, 1:] = cofactors.transpose(2, 0, 1)
    gradients[:, 0] = -cofactors.sum(axis=0).T
    return gradients


@dataclass(frozen=True, eq=False)
class Surface:
    """The faces on the outer boundary; every array has one row per face."""

    cells: Ints
    faces: Ints
    corners: Floats  #: (faces, dim, dim), in the order of `face_nodes`
    normals: Floats  #: outward
    areas: Floats
    keys: Ints  #: sorted input numbers of the corners

    def __len__(self) -> int:
        return len(self.cells)


class Cells:
    """The owned cells of a mesh.

    Attributes:
        vertices: (cells, nodes, dim).
        vertex_ids: (cells, nodes), the input's numbers, the same on any number of ranks.
        ids: (cells,), the input's numbers.
        facets: (cells, nodes), DOLFINx's local number of each face.
        gradients: (cells, nodes, dim), of each λ_i.
        neighbours: (cells, nodes), the cell across each face: a local cell, ``len(cells) + slot``
            for a face of the halo, or -1 on the boundary.
        matching: (cells, nodes, nodes). Entry [c, f, i] is the node of the neighbour across f that
            coincides with node i; entry [c, f, f] is the neighbour's number for that face.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.comm: MPI.Intracomm = lasting(mesh.comm)
        self.dim: int = mesh.topology.dim
        self.nodes = self.dim + 1
        owned = mesh.topology.index_map(self.dim).size_local
        self.local_vertices: Ints = mesh.geometry.dofmaps[0][:owned]
        points = np.array(mesh.geometry.x[:, : self.dim], float)
        self.vertices: Floats = points.take(self.local_vertices, axis=0)
        self.vertex_ids: Ints = np.asarray(mesh.geometry.input_global_indices)[self.local_vertices]
        self.ids: Ints = np.array(mesh.topology.original_cell_index[:owned])
        self.rows = Rows(self.comm, self.ids)
        with collectively(self.comm):
            if owned == 0:
                raise InputError("a rank has no cells. Use fewer ranks or a finer mesh.")
            self.volumes = simplex_volumes(self.vertices)
        self.gradients = barycentric_gradients(self.vertices)
        self.centres: Floats = np.einsum("cix->cx", self.vertices) / self.nodes
        #: The edge of a cube whose simplices would have each cell's volume.
        self.widths: Floats = (self.volumes * math.factorial(self.dim)) ** (1 / self.dim)
        steepness = np.sqrt(np.einsum("cix,cix->ci", self.gradients, self.gradients))
        #: (cells, nodes), of each face.
        self.areas: Floats = self.dim * self.volumes[:, None] * steepness
        mesh.topology.create_connectivity(self.dim, self.dim - 1)
        facets = mesh.topology.connectivity(self.dim, self.dim - 1).array
        self.facets: Ints = facets.reshape(-1, self.nodes)[:owned]
        self.neighbours, self.halo = self._connect(mesh.topology.index_map(self.dim - 1))
        self.matching = self._match_nodes()
        self.surface = self._surface()

    def __len__(self) -> int:
        return len(self.vertices)

    def integrate(self, nodal: Floats) -> Floats:
        """The integrals of λ_i times a linear field of shape (cells, nodes, ...)."""
        scale = self.volumes / (self.nodes * (self.nodes + 1))
        return _mix(nodal, 1.0, scale)

    def represent(self, integrals: Floats) -> Floats:
        """The linear field with these integrals against each λ_i: the inverse of `integrate`."""
        return _mix(integrals, -1 / (self.nodes + 1), self.nodes * (self.nodes + 1) / self.volumes)

    def jumps(self, nodal: Floats) -> Floats:
        """The root mean square jump on each cell's faces, of fields (cells, nodes, columns)."""
        return _jumps(self.halo.extend(np.ascontiguousarray(nodal)), self.neighbours, self.matching)

    def _connect(self, facet_map: dolfinx.common.IndexMap) -> tuple[Ints, Halo]:
        """Each cell adds 1, its rank and its number to its facets, and so learns of the other.

        The three share one integer, in which they start at the bits 54, 32 and 0.
        """
        own = np.repeat((1 << 54) + (self.comm.rank << 32) + np.arange(len(self)), self.nodes)
        sums = dolfinx.la.vector(facet_map, 1, dtype=np.int64)
        np.add.at(sums.array, self.facets.ravel(), own)
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        sums.scatter_forward()
        rest = sums.array.take(self.facets.ravel()) - own
        others, ranks, cells = rest >> 54, rest >> 32 & (1 << 22) - 1, rest & (1 << 32) - 1
        with collectively(self.comm):
            if others.max() > 1:
                place = ", ".join(f"{x:.6g}" for x in self.centres[others.argmax() // self.nodes])
                raise InputError(
                    f"more than two cells share a face near ({place}). Remove the repeated cells."
                )
        neighbours = np.where(others > 0, cells, -1)
        shared = np.flatnonzero((others > 0) & (ranks != self.comm.rank))
        numbers = facet_map.local_to_global(self.facets.ravel()[shared])
        shared = shared[np.lexsort((numbers, ranks[shared]))]
        neighbours[shared] = len(self) + np.arange(len(shared))
        beyond, counts = np.unique(ranks[shared], return_counts=True)
        starts = np.concatenate([[0], np.cumsum(counts)])
        halo = Halo(self.comm, shared // self.nodes, shared % self.nodes, beyond.tolist(), starts)
        return neighbours.reshape(-1, self.nodes).astype(np.int32), halo

    def _match_nodes(self) -> Ints:
        ids = np.ascontiguousarray(self.halo.extend(self.vertex_ids).T)
        matching = np.zeros((self.nodes, self.nodes, len(self)), np.int8)
        for face, (others, matches) in enumerate(zip(self.neighbours.T, matching, strict=True)):
            for node, theirs in enumerate(ids[1:].take(others, axis=1), start=1):
                matches += (ids[:, : len(self)] == theirs) * np.int8(node)
            matches[face] = sum(range(self.nodes)) - matches.sum(axis=0, dtype=np.int8)
            matches[:, others < 0] = np.arange(self.nodes)[:, None]
        return np.ascontiguousarray(matching.transpose(2, 0, 1))

    def _surface(self) -> Surface:
        cells, faces = np.nonzero(self.neighbours < 0)
        inward = self.gradients[cells, faces]
        corners = cells[:, None], face_nodes(self.dim)[faces]
        return Surface(
            cells=np.ascontiguousarray(cells),
            faces=np.ascontiguousarray(faces),
            corners=self.vertices[corners],
            normals=-inward / np.linalg.norm(inward, axis=1, keepdims=True),
            areas=self.areas[cells, faces],
            keys=np.sort(self.vertex_ids[corners], axis=1),
        )


def _mix(nodal: Floats, share: float, scales: Floats) -> Floats:
    """(nodal + share x its sum over each cell's nodes) x that cell's scale."""
    rows = np.ascontiguousarray(nodal, float).reshape(*nodal.shape[:2], -1)
    return _mix_rows(rows, share, scales).reshape(nodal.shape)


@kernel
def _mix_rows(rows: Floats, share: float, scales: Floats) -> Floats:
    mixed = np.empty_like(rows)
    for cell in range(rows.shape[0]):
        for column in range(rows.shape[2]):
            summed = 0.0
            for node in range(rows.shape[1]):
                summed += rows[cell, node, column]
            for node in range(rows.shape[1]):
                mixed[cell, node, column] = (rows[cell, node, column] + share * summed) * scales[
                    cell
                ]
    return mixed


@kernel
def _jumps(nodal: Floats, neighbours: Ints, matching: Ints) -> Floats:
    count, n = neighbours.shape
    squares = np.zeros((count, nodal.shape[2]))
    for cell in range(count):
        for face in range(n):
            other = neighbours[cell, face]
            for column in range(nodal.shape[2] if other >= 0 else 0):
                summed, squared = 0.0, 0.0
                for i in range(n):
                    if i != face:
                        jump = (
                            nodal[other, matching[cell, face, i], column] - nodal[cell, i, column]
                        )
                        summed, squared = summed + jump, squared + jump * jump
                squares[cell, column] += (summed * summed + squared) / (n * n * (n - 1))
    return np.sqrt(squares)
