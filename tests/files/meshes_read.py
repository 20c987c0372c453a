"""A mesh file as plain arrays, and their measures."""

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import pair_rows
from qpat_fem.files.meshes import MeshFile, read_mesh
from qpat_fem.geometry.cells import face_nodes, simplex_volumes


def read(path, **options):
    return read_mesh(MeshFile(path=path, **options), "mm", MPI.COMM_SELF)


def centres(mesh):
    return mesh.points[mesh.cells].mean(axis=1)


def volumes(mesh):
    """Of each region, by its number."""
    each = simplex_volumes(mesh.points[mesh.cells])
    return {int(n): each[mesh.cell_labels == n].sum() for n in np.unique(mesh.cell_labels)}


def areas(mesh):
    """Of each patch, and of "all" faces with one cell. Faces that do not match add to that."""
    dim = mesh.points.shape[1]
    faces = np.sort(mesh.cells[:, face_nodes(dim)], axis=2).reshape(-1, dim)
    parts = {"all": faces[pair_rows(faces) < 0]}
    if mesh.facets is not None:
        parts |= {int(n): mesh.facets[mesh.facet_labels == n] for n in np.unique(mesh.facet_labels)}
    spans = {name: np.diff(mesh.points[part], axis=1) for name, part in parts.items()}
    return {name: np.sqrt(np.linalg.det(x @ x.mT)).sum() / (dim - 1) for name, x in spans.items()}
