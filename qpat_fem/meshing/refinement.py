"""Local refinement by DOLFINx, with the same outcome on any number of ranks."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np

from qpat_fem.base.arrays import Ints, pair_rows
from qpat_fem.geometry.cells import face_nodes
from qpat_fem.geometry.domain import UNLABELLED, Domain
from qpat_fem.geometry.mesh_arrays import MeshArrays

#: Dividing a cell adds about this many, with those that keep the mesh conforming; by dimension.
ADDED = {2: 5, 3: 14}


def refine(mesh: MeshArrays, marked: Ints) -> tuple[MeshArrays, Ints]:
    """Halve the edges of the marked cells, and as many others as keep the mesh conforming.

    Each rank refines the whole mesh by itself, since DOLFINx breaks ties between equally long
    edges by numbers that depend on the partition.

    Returns:
        The finer mesh, and the parent of each of its cells.
    """
    coarse = Domain.from_arrays(mesh, length_unit="m", comm=MPI.COMM_SELF)
    dim, topology = coarse.dim, coarse.mesh.topology
    topology.create_connectivity(dim, 1)
    chosen = np.flatnonzero(np.isin(coarse.cells.ids, marked)).astype(np.int32)
    edges = dolfinx.mesh.compute_incident_entities(topology, chosen, dim, 1)
    fine, parents, _ = dolfinx.mesh.refine(coarse.mesh, edges)
    parents = parents[fine.topology.original_cell_index]  # They come before DOLFINx reorders.
    points, cells = fine.geometry.x[:, :dim], fine.geometry.dofmaps[0].astype(np.int64)

    # A face on the boundary lies in that face of its parent whose coordinate vanishes on it.
    faces = np.sort(cells[:, face_nodes(dim)], axis=2).reshape(-1, dim)
    outer = np.flatnonzero(pair_rows(faces) < 0)
    homes = parents[outer // (dim + 1)]
    offsets = points[faces[outer]].mean(axis=1) - coarse.cells.centres[homes]
    sides = np.einsum("fnx,fx->fn", coarse.cells.gradients[homes], offsets).argmin(axis=1)
    labels = np.full(coarse.cells.neighbours.shape, UNLABELLED)
    labels[coarse.cells.surface.cells, coarse.cells.surface.faces] = coarse.facet_labels

    finer = replace(
        mesh,
        points=points.copy(),
        cells=cells,
        cell_labels=coarse.cell_labels[parents],
        facets=faces[outer],
        facet_labels=labels[homes, sides],
        fields={},
        mixture=mesh.mixture and mesh.mixture.inherited(coarse.cells.ids[parents]),
    )
    return finer, coarse.cells.ids[parents]
