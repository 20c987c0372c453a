"""Open up the nearly flat cells that Mmg leaves in thin layers and at junctions."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.meshing.simplices import qualities, volume_gradients

# The nodes of cells under this quality are moved. Good tetrahedra have 0.3 to 1.
_POOR = 0.15
# Each round lets a node answer to its neighbours' moves; more than three gain little.
_ROUNDS = 3
# Trial steps, relative to the mean length of the node's edges: short enough to follow a bend.
_STEPS = np.array([0.02, 0.07, 0.2])


def without_slivers(mesh: MeshArrays, bounds: Floats, *, loose: bool = False) -> MeshArrays:
    """Slide the nodes of poor cells along their outlines, which keeps every region's volume.

    Nodes stay within ``bounds`` (2, dim), and those that lie in a side of the bounds stay in it.
    If the inner outlines are ``loose``, nodes may leave them, and only the body keeps its volume.
    """
    assert mesh.cell_labels is not None
    points, cells = mesh.points.copy(), mesh.cells
    labels = np.ones_like(mesh.cell_labels) if loose else mesh.cell_labels
    owners = np.repeat(np.arange(len(cells)), cells.shape[1])
    stars = sparse.csr_array((np.ones(cells.size), (cells.ravel(), owners)))
    free = (points != bounds[0]) & (points != bounds[1])
    for _ in range(_ROUNDS):
        for node in np.unique(cells[qualities(points, cells) < _POOR]):
            star = stars.indices[stars.indptr[node] : stars.indptr[node + 1]]
            own = cells[star] == node
            size = np.linalg.norm(points[cells[star][~own]] - points[node], axis=1).mean()
            gradients = volume_gradients(points, cells[star])[own]
            directions = _directions(gradients, labels[star], free[node])
            steps = (size * _STEPS[:, None, None] * directions).reshape(-1, points.shape[1])
            trials = np.vstack([points[node], (points[node] + steps).clip(*bounds)])
            corners = np.where(own[:, :, None], trials[:, None, None], points[cells[star]])
            corners = corners.reshape(-1, points.shape[1])
            quality = qualities(corners, np.arange(len(corners)).reshape(-1, cells.shape[1]))
            points[node] = trials[quality.reshape(len(trials), -1).min(axis=1).argmax()]
    return replace(mesh, points=points)


def _directions(gradients: Floats, labels: Ints, free: Bools) -> Floats:
    """Unit moves (moves, dim) of a node, along its free axes, that change no region's volume."""
    of_regions = (labels == np.unique(labels)[:, None]) @ gradients / abs(gradients).max()
    constraints = np.vstack([of_regions, np.eye(len(free))[~free]])
    _, strengths, axes = linalg.svd(constraints)
    tangents = axes[np.count_nonzero(strengths > 1e-9) :] * free
    moves = (np.array(list(np.ndindex((3,) * len(tangents)))) - 1) @ tangents
    return moves / np.linalg.norm(moves, axis=1, keepdims=True).clip(min=1)
