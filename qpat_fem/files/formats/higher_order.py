"""What the nodes on the edges of higher-order elements add to a mesh of straight simplices.

On a simplex with barycentric coordinates λ, a quadratic is  Σ λᵢ vᵢ + Σ 4 λᵢ λⱼ bᵢⱼ.  Here vᵢ are
its values at the corners, and bᵢⱼ is its excess over their mean at the middle of the edge ij. This
holds for the coordinates as for any field on the nodes.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import point_text, warn_user
from qpat_fem.files.formats.raw_mesh import Block
from qpat_fem.geometry.mesh_arrays import MeshArrays

#: An edge is straight if its middle is off by less than this share of its length. That changes a
#: cell's volume by about as little, and is more than the rounding in a file.
_STRAIGHT = 1e-3
#: So many elements are plenty to tell in which order a block lists its edges.
_SAMPLE = 1000
_SPACE_DIAGONALS = ((0, 6), (1, 7), (2, 4), (3, 5))


def edge_excess(blocks: Sequence[Block], nodal: Floats, simplices: Ints) -> Floats | None:
    """b for the simplices that are cut from the blocks, or None if all are of first order.

    ``nodal`` has a row per node, which starts with its coordinates. The result has the shape
    (simplices, edges, columns of ``nodal``).
    """
    found = [item for block in blocks for item in _excess_in(block, nodal)]
    if not found:
        return None

    def code(ends: Ints) -> Ints:
        return ends.min(axis=-1) * len(nodal) + ends.max(axis=-1)

    known, first = np.unique(code(np.vstack([ends for ends, _ in found])), return_index=True)
    excess = np.vstack([values for _, values in found])[first]
    wanted = code(simplices[:, _edges(simplices.shape[1])])
    rows = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return np.where((known[rows] == wanted)[..., None], excess[rows], 0.0)


def with_higher_order(
    mesh: MeshArrays, names: Sequence[str], at_corners: Floats, excess: Floats
) -> MeshArrays:
    """The mesh with the named point fields, and with every edge halved if some are curved.

    ``at_corners`` has the shape (cells, corners, 3 + names), and ``excess`` is `edge_excess`.
    """
    dim = mesh.points.shape[1]
    i, j = _edges(dim + 1).T
    lengths = np.linalg.norm(at_corners[:, i, :3] - at_corners[:, j, :3], axis=2)
    parents: Ints = np.arange(len(mesh.cells))
    weights: Floats = np.broadcast_to(np.eye(dim + 1), (len(parents), dim + 1, dim + 1))
    if (np.linalg.norm(excess[..., :3], axis=2) > _STRAIGHT * lengths).any():
        mesh, parents, weights = _bent(mesh, excess[..., :dim]) or (mesh, parents, weights)
    # The mean of λᵢ λⱼ over a simplex, from the values of λ at its corners.
    sums = weights.sum(axis=1)
    products = (weights[..., i] * weights[..., j]).sum(axis=1) + sums[:, i] * sums[:, j]
    products /= (dim + 1) * (dim + 2)
    values, excess = at_corners[parents, :, 3:], excess[parents, :, 3:]
    means = np.einsum("cn,cnf->cf", sums / (dim + 1), values)
    means += 4 * np.einsum("ce,cef->cf", products, excess)
    # A quadratic overshoots at a jump, and could make a coefficient negative.
    at_nodes = np.hstack([values, (values[:, i] + values[:, j]) / 2 + excess])
    means = means.clip(at_nodes.min(axis=1), at_nodes.max(axis=1))
    return replace(mesh, fields=mesh.fields | dict(zip(names, means.T, strict=True)))


def _bent(mesh: MeshArrays, excess: Floats) -> tuple[MeshArrays, Ints, Floats] | None:
    """The halved mesh with its nodes on the curves, each cell's parent, and λ at its corners."""
    dim = mesh.points.shape[1]
    fine, parents = mesh.refined(), np.arange(len(mesh.cells)).repeat(2**dim)
    coarse, straight = mesh.points[mesh.cells[parents]], fine.points[fine.cells]
    local = (straight - coarse[:, :1]) @ np.linalg.inv(coarse[:, 1:] - coarse[:, :1])
    weights = np.round(2 * np.dstack([1 - local.sum(axis=2), local])) / 2
    i, j = _edges(dim + 1).T
    points = fine.points.copy()
    points[fine.cells] = straight + 4 * (weights[..., i] * weights[..., j]) @ excess[parents]
    before, after = (np.linalg.det(np.diff(x, axis=1)) for x in (straight, points[fine.cells]))
    if (inverted := after / before < _STRAIGHT).any():
        warn_user(
            f"the cells near {point_text(straight[inverted.argmax()].mean(axis=0))} are too curved "
            "to be followed, so all edges are taken as straight. Mesh more finely there."
        )
        return None
    return replace(fine, points=points), parents, weights


def _excess_in(block: Block, nodal: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Pairs of corners with their b: each element's edges, and the diagonals that may cut it."""
    shape, corners = block.shape, block.corners
    order, edges = shape.order(block.nodes.shape[1]), shape.edges
    if order == 1:
        return
    from scipy.optimize import linear_sum_assignment  # It is slow to load, and seldom needed.

    on_edges = block.nodes[:, shape.corners :][:, : len(edges) * (order - 1)]
    inner, ends = nodal[on_edges.reshape(len(corners), len(edges), -1)], nodal[corners[:, edges]]
    middles = ends.mean(axis=2)
    # Every program lists the edges in an order of its own, which their places give away.
    some = slice(None, None, 1 + len(corners) // _SAMPLE)
    gaps = inner[some, None, :, :, :3].mean(axis=3) - middles[some, :, None, :3]
    inner = inner[:, linear_sum_assignment(np.square(gaps).sum(axis=(0, 3)))[1]]
    # Lagrange's weights at the middle are symmetric, so the edges' directions do not matter.
    places = np.linspace(-1, 1, order + 1)
    weights = np.linalg.inv(np.vander(places, increasing=True))[0, 1:-1]
    excess = np.einsum("n,cenf->cef", weights, inner - middles[:, :, None])
    for k, edge in enumerate(edges):
        yield corners[:, edge], excess[:, k]
    # At the centre of a face or a hexahedron, the serendipity element blends its edges like this.
    for face in (face for face in shape.faces if len(face) == 4):
        sides = [k for k, edge in enumerate(edges) if set(edge) <= set(face)]
        for diagonal in (face[::2], face[1::2]):
            yield corners[:, diagonal], excess[:, sides].sum(axis=1) / 2
    for diagonal in _SPACE_DIAGONALS if block.kind == "hexahedron" else ():
        yield corners[:, diagonal], excess.sum(axis=1) / 4


def _edges(corners: int) -> Ints:
    return np.array(list(itertools.combinations(range(corners), 2)))
