"""Give each region back the volume that flat facets cut off its curved outline."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from qpat_fem.base.arrays import Floats
from qpat_fem.meshing.simplices import interfaces, qualities, signed_volumes
from qpat_fem.model.mesh_arrays import MeshArrays

# Newton's method needs two or three steps; the others make up for nodes that were held back.
_STEPS = 6
# No cell is left with less than this share of its quality, or made worse than a sliver.
_KEPT_QUALITY = 0.6
# The furthest that a node moves along each axis, in pixels, so that it stays true to the labels.
_FURTHEST = 0.5
# The bend, in radians, that is added everywhere, so that a region with only flat sides can move.
_LEAST_BEND = 1e-3


def with_volumes(mesh: MeshArrays, volumes: Floats, bounds: Floats, spacing: Floats) -> MeshArrays:
    """Move the outlines' nodes as little as gives region ``i`` the volume ``volumes[i]``.

    Nodes move in proportion to the bend around them, so flat sides stay flat. They stay within
    ``bounds`` (2, dim), and those that lie in a side of the bounds stay in it.
    """
    cells, labels = mesh.cells, mesh.cell_labels
    assert labels is not None
    start = _moved(mesh, mesh.points, mesh.points.clip(*bounds), 0.0)
    least = _KEPT_QUALITY * qualities(start, cells)
    free = (mesh.points != bounds[0]) & (mesh.points != bounds[1])
    weights = (_mobility(mesh)[:, None] * free).ravel()
    points = start
    for _ in range(_STEPS):
        lack = volumes - np.bincount(labels, signed_volumes(points, cells), len(volumes))
        jacobian = _jacobian(replace(mesh, points=points), len(volumes))
        normal = ((jacobian * weights) @ jacobian.T).toarray()
        step = weights * (jacobian.T @ np.linalg.lstsq(normal, lack, rcond=1e-10)[0])
        shift = points + step.reshape(points.shape) - start
        wanted = start + shift.clip(-_FURTHEST * spacing, _FURTHEST * spacing)
        points = _moved(mesh, points, wanted.clip(*bounds), least)
    return replace(mesh, points=points)


def _moved(mesh: MeshArrays, points: Floats, wanted: Floats, least: Floats | float) -> Floats:
    """The wanted points, except around cells whose quality would fall under ``least``."""
    wanted = wanted.copy()
    while True:
        nodes = mesh.cells[qualities(wanted, mesh.cells) < least]
        if (wanted[nodes] == points[nodes]).all():
            return wanted
        wanted[nodes] = points[nodes]


def _jacobian(mesh: MeshArrays, regions: int) -> sparse.csr_array:
    """The derivative of the regions' volumes by the nodes' coordinates (regions, nodes × dim)."""
    assert mesh.cell_labels is not None
    points, cells, dim = mesh.points, mesh.cells, mesh.points.shape[1]
    # ∂V/∂x_i = V ∇λ_i, where λ_i is the barycentric coordinate of node i.
    gradients = np.linalg.inv(points[cells[:, 1:]] - points[cells[:, :1]]).transpose(0, 2, 1)
    gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    entries = signed_volumes(points, cells)[:, None, None] * gradients
    rows = np.repeat(mesh.cell_labels, dim * (dim + 1))
    columns = (dim * cells[:, :, None] + np.arange(dim)).ravel()
    return sparse.csr_array((entries.ravel(), (rows, columns)), shape=(regions, points.size))


def _mobility(mesh: MeshArrays) -> Floats:
    """For each node, the sagitta of its facets over their area; 0 off the outlines."""
    assert mesh.cell_labels is not None
    count, dim = mesh.points.shape
    facets, _ = interfaces(mesh.cells, mesh.cell_labels)
    sides = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
    normals = sides[:, 0, ::-1] * [1, -1] if dim == 2 else np.cross(sides[:, 0], sides[:, 1])
    areas = np.linalg.norm(normals, axis=1)
    normals /= areas[:, None]
    nodes = facets.ravel()
    # The second eigenvalue of the mean of n nᵀ is the squared spread of the normals n.
    spread = np.zeros((count, dim, dim))
    np.add.at(spread, nodes, np.repeat(normals[:, :, None] * normals[:, None, :], dim, axis=0))
    uses = np.bincount(nodes, minlength=count)
    bend = np.sqrt(np.linalg.eigvalsh(spread)[:, -2].clip(min=0) / uses.clip(min=1))
    area = np.bincount(nodes, np.repeat(areas, dim), count) / uses.clip(min=1)
    on = uses > 0
    mobility = np.zeros(count)
    # A corner or junction bends by far more than a resolved curve, and has lost no more.
    mobility[on] = (bend[on].clip(max=0.4) + _LEAST_BEND) * area[on] ** (1 / (dim - 1) - 1)
    return mobility
