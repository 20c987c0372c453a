"""Quadrilaterals, pyramids, wedges and hexahedra, cut into simplices that meet face to face.

How a quadrilateral is cut depends on its own four nodes alone, so the cells on its two sides agree.
The cut starts at the lowest-numbered node. A cell is then the cone from its own lowest-numbered
node over the triangles that do not touch it, or, where that would give slivers, from its centre.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError, point_text
from qpat_fem.files.formats.raw_mesh import Block

#: A cut is passed over if its smallest part has less than this share of a fair size. Slivers
#: slow the solver, while each other cut costs a node and doubles the cell's parts.
_SLIVER = 0.2


class Simplices(NamedTuple):
    """``parents`` says from which element each is cut. ``nodal`` has gained the new nodes' rows."""

    nodes: Ints
    parents: Ints
    nodal: Floats


def split(blocks: Sequence[Block], nodal: Floats, merged: Ints) -> Simplices:
    """The simplices of blocks of one dimension, in the elements' order.

    Args:
        blocks: only their corners count.
        nodal: a row per node: its three coordinates, then any other values.
        merged: for each node, the one that stands for all in the same place.
    """
    nodes, parents, start = [], [], 0
    own: Ints
    for block in blocks:
        if block.shape.simplices == 1:
            parts, own = block.corners, np.arange(len(block.nodes))
        elif block.shape.dim == 2:
            parts, own = _cut_quadrilaterals(block.corners, nodal[:, :3], merged)
        else:
            parts, own, nodal = _cut_solids(block, nodal, merged)
        nodes.append(parts)
        parents.append(start + own)
        start += len(block.nodes)
    return Simplices(np.concatenate(nodes), np.concatenate(parents), nodal)


def _triangles(polygons: Ints, points: Floats, merged: Ints) -> Ints:
    """Each polygon's one or two triangles, in its orientation: shape (polygons, 1 or 2, 3)."""
    if polygons.shape[1] == 3:
        return polygons[:, None]
    turn = (merged[polygons].argmin(axis=1)[:, None] + np.arange(4)) % 4
    ring = np.take_along_axis(polygons, turn, axis=1)
    x = points[merged[ring]]
    normal = np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])
    # In proportion to the area of the triangle at each corner, and negative at a reflex one.
    ears = np.einsum("qcx,qx->qc", np.cross(np.roll(x, -1, 1) - x, np.roll(x, 1, 1) - x), normal)
    other = ears[:, 1::2].min(axis=1) < _SLIVER * ears[:, ::2].min(axis=1)
    ring[other] = np.roll(ring[other], 1, axis=1)
    return ring[:, [[0, 1, 2], [0, 2, 3]]]


def _cut_quadrilaterals(corners: Ints, points: Floats, merged: Ints) -> tuple[Ints, Ints]:
    halves = _triangles(corners, points, merged)
    x = points[merged[halves]]
    normals = np.cross(x[:, :, 1] - x[:, :, 0], x[:, :, 2] - x[:, :, 0])
    _refuse_tangled("quadrilateral", points, corners[(normals[:, 0] * normals[:, 1]).sum(1) < 0])
    kept = _distinct(merged[halves])
    return halves[kept], np.nonzero(kept)[0]


def _cut_solids(block: Block, nodal: Floats, merged: Ints) -> tuple[Ints, Ints, Floats]:
    corners, shape, points = block.corners, block.shape, nodal[:, :3]
    skin = np.hstack([_triangles(corners[:, face], points, merged) for face in shape.faces])
    apex = corners[np.arange(len(corners)), merged[corners].argmin(axis=1)]
    kept = (merged[skin] != merged[apex, None, None]).all(axis=2)
    fair = _shares(points[skin], points[apex]) > _SLIVER / shape.simplices
    centred = (kept.sum(axis=1) != shape.simplices) | (kept & ~fair).any(axis=1)
    centred |= ~_distinct(merged[corners])
    centres = nodal[corners[centred]].mean(axis=1)
    apex[centred] = len(nodal) + np.arange(len(centres))
    kept[centred] = _distinct(merged[skin[centred]])
    inverted = kept[centred] & ~(_shares(points[skin[centred]], centres[:, :3]) > 0)
    _refuse_tangled(block.kind, points, corners[centred][inverted.any(axis=1)])
    parents = np.nonzero(kept)[0]
    return np.column_stack([apex[parents], skin[kept]]), parents, np.vstack([nodal, centres])


def _shares(skin: Floats, apex: Floats) -> Floats:
    """The signed share of a cell's volume in the cone over each triangle; NaN if it has none."""
    volumes = np.linalg.det(skin - apex[:, None, None])
    with np.errstate(divide="ignore", invalid="ignore"):
        return volumes / volumes.sum(axis=1, keepdims=True)


def _distinct(nodes: Ints) -> NDArray[np.bool]:
    """Whether no node stands twice along the last axis, as in an element that is collapsed."""
    return np.diff(np.sort(nodes, axis=-1), axis=-1).all(axis=-1)


def _refuse_tangled(kind: str, points: Floats, tangled: Ints) -> None:
    if len(tangled):
        raise InputError(
            f"{len(tangled)} {kind} cell(s) are flat or tangled, the first at "
            f"{point_text(points[tangled[0]].mean(axis=0))}. List the corners in order round each "
            "face, as VTK and Gmsh do, or remesh there."
        )
