"""Give each region back the volume that flat facets cut off its curved outline."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.meshing.simplices import interfaces, qualities, signed_volumes, volume_gradients

# Newton's method needs two or three steps; the others make up for nodes that were held back.
_STEPS = 6
# No cell is left with less than this share of its quality.
_KEPT_QUALITY = 0.5
# The furthest that a node moves along each axis, in pixels, so that it stays true to the labels.
_FURTHEST = 0.75
# The turn, in radians, that is added everywhere, so that a region with only flat sides can move.
_LEAST_CURVATURE = 1e-3
# Rounds of averaging the curvature over neighbours. Uneven facets would else roughen the outline.
_AVERAGINGS = 4
# Light is refracted at the surface, so inner outlines should do most of the moving.
_SURFACE_MOBILITY = 0.1


def with_volumes(mesh: MeshArrays, volumes: Floats, bounds: Floats, spacing: Floats) -> MeshArrays:
    """Move the outlines' nodes as little as gives region ``i`` the volume ``volumes[i]``.

    Nodes move in proportion to the curvature around them, so flat sides stay flat. They stay within
    ``bounds`` (2, dim), and those that lie in a side of the bounds stay in it.
    """
    cells, labels = mesh.cells, mesh.cell_labels
    assert labels is not None
    least = _KEPT_QUALITY * qualities(mesh.points, cells)
    start = _moved(mesh, mesh.points, mesh.points.clip(*bounds), least)
    free = (mesh.points != bounds[0]) & (mesh.points != bounds[1])
    weights = _mobility(mesh, free)[:, None] * free
    points = start
    for _ in range(_STEPS):
        lack = volumes - np.bincount(labels, signed_volumes(points, cells), len(volumes))
        if (abs(lack) <= 1e-6 * volumes).all():
            break
        jacobian = _jacobian(replace(mesh, points=points), len(volumes))
        normal = ((jacobian * weights.ravel()) @ jacobian.T).toarray()
        step = jacobian.T @ np.linalg.lstsq(normal, lack, rcond=1e-12)[0]
        wanted = points + weights * step.reshape(points.shape)
        allowed = wanted.clip(start - _FURTHEST * spacing, start + _FURTHEST * spacing)
        points = _moved(mesh, points, allowed.clip(*bounds), least)
        weights[points != wanted] /= 10
    return replace(mesh, points=points)


def _moved(mesh: MeshArrays, points: Floats, wanted: Floats, least: Floats) -> Floats:
    """The wanted points, held back around cells whose quality would fall under ``least``."""
    held, suspects = np.zeros((len(points), 1)), np.arange(len(mesh.cells))
    while True:
        moved = np.where(held < 1, wanted + held * (points - wanted), points)
        cells = mesh.cells[suspects]
        nodes = cells[qualities(moved, cells) < least[suspects]]
        if (held[nodes] >= 1).all():
            return moved
        held[nodes] += 0.25
        suspects = np.flatnonzero(np.isin(mesh.cells, nodes).any(axis=1))


def _jacobian(mesh: MeshArrays, regions: int) -> sparse.csr_array:
    """The derivative of the regions' volumes by the nodes' coordinates (regions, nodes × dim)."""
    assert mesh.cell_labels is not None
    points, cells, dim = mesh.points, mesh.cells, mesh.points.shape[1]
    entries = volume_gradients(points, cells)
    rows = np.repeat(mesh.cell_labels, dim * (dim + 1))
    columns = (dim * cells[:, :, None] + np.arange(dim)).ravel()
    return sparse.csr_array((entries.ravel(), (rows, columns)), shape=(regions, points.size))


def _mobility(mesh: MeshArrays, free: Bools) -> Floats:
    """For each node, the sagitta of the facets around it over their area; 0 off the outlines."""
    assert mesh.cell_labels is not None
    count, dim = mesh.points.shape
    facets, beside = interfaces(mesh.cells, mesh.cell_labels)
    movable = free[facets].any(axis=1).all(axis=1)
    facets, beside = facets[movable], beside[movable]
    sides = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
    normals = sides[:, 0, ::-1] * [1, -1] if dim == 2 else np.cross(sides[:, 0], sides[:, 1])
    areas = np.linalg.norm(normals, axis=1)
    normals /= areas[:, None]
    # Where outlines meet, each has its own copy of the node: their angle is not a bend.
    keys = np.column_stack([facets.ravel(), np.repeat(beside, dim, axis=0)])
    keys, copies = np.unique(keys, axis=0, return_inverse=True)
    copies = copies.reshape(facets.shape)

    def mean_around(values: Floats) -> Floats:
        sums = np.zeros((len(keys), values.shape[1]))
        np.add.at(sums, copies, values[:, None])
        return sums / np.bincount(copies.ravel())[:, None]

    # The second eigenvalue of the mean of n nᵀ is the squared spread of the normals n.
    spread = mean_around((normals[:, :, None] * normals[:, None]).reshape(-1, dim**2))
    curvature = np.sqrt(np.linalg.eigvalsh(spread.reshape(-1, dim, dim))[:, -2:-1].clip(min=0))
    sagitta = (curvature + _LEAST_CURVATURE) * mean_around(areas[:, None] ** (1 / (dim - 1)))
    smooth: Floats = sagitta
    for _ in range(_AVERAGINGS):
        smooth = mean_around(smooth[copies].mean(axis=1))
    # Averaging must not spread a corner's curvature over the flat sides next to it.
    smooth = np.minimum(smooth, 3 * sagitta).ravel()
    area = np.bincount(copies.ravel(), np.repeat(areas, dim))
    mobility = np.full(count, np.inf)
    np.minimum.at(mobility, keys[:, 0], np.where(keys[:, 1], 1, _SURFACE_MOBILITY) * smooth / area)
    return np.nan_to_num(mobility, posinf=0)
