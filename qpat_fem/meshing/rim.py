"""A thin layer of triangles along the outline, where entering light first scatters."""

from dataclasses import replace

import numpy as np

from qpat_fem.base.arrays import pair_rows
from qpat_fem.geometry.cells import face_nodes
from qpat_fem.geometry.mesh_arrays import MeshArrays

# The layer's share of the outermost cells' depth. A beam's fluence peaks about half a transport
# mean free path below the surface, and one linear cell cannot hold both its rise and its fall.
_DEPTH = 0.4


def with_rim(mesh: MeshArrays) -> MeshArrays:
    """Cut every edge that leads inwards from the outline. The regions keep their shapes."""
    edges = np.sort(mesh.cells[:, face_nodes(2)], axis=2).reshape(-1, 2)
    outer = np.isin(np.arange(len(mesh.points)), edges[pair_rows(edges) < 0])
    count, on_outline = len(mesh.points), outer[mesh.cells]
    cut = on_outline.any(axis=1) & ~on_outline.all(axis=1)
    # Each such triangle is turned so that its first node is the one unlike the other two.
    odd = (on_outline[cut] == (on_outline[cut].sum(axis=1) == 1)[:, None]).argmax(axis=1)
    apex, left, right = np.take_along_axis(mesh.cells[cut], (odd[:, None] + range(3)) % 3, 1).T
    codes = [np.where(outer[apex], apex * count + x, x * count + apex) for x in (left, right)]
    distinct, numbers = np.unique(codes, return_inverse=True)
    near, far = (mesh.points[x] for x in np.divmod(distinct, count))
    points = np.vstack([mesh.points, near + _DEPTH * (far - near)])
    a, b = count + numbers.reshape(2, -1)
    # The quadrilateral left, right, b, a is split along its shorter diagonal.
    lengths = [np.linalg.norm(points[i] - points[j], axis=1) for i, j in ((left, b), (right, a))]
    halves = np.where(
        lengths[0] <= lengths[1] * (1 + 1e-9),
        [[left, right, b], [left, b, a]],
        [[left, right, a], [right, b, a]],
    )
    cells = np.vstack([mesh.cells[~cut], np.column_stack([apex, a, b]), halves[0].T, halves[1].T])
    parents = np.concatenate([np.flatnonzero(~cut), np.tile(np.flatnonzero(cut), 3)])
    labels = None if mesh.cell_labels is None else mesh.cell_labels[parents]
    return replace(mesh, points=points, cells=cells, cell_labels=labels)
