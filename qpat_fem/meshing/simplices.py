"""Measures and connectivity of triangles and tetrahedra, and the splitting of their edges."""

import itertools
import math

import numpy as np

from qpat_fem.base.arrays import Floats, Ints


def signed_volumes(points: Floats, cells: Ints) -> Floats:
    """Each cell's area or volume, negative if its nodes are in left-handed order."""
    sides = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.linalg.det(sides) / math.factorial(points.shape[1])


def volume_gradients(points: Floats, cells: Ints) -> Floats:
    """∂V/∂x_i = V ∇λ_i for each cell's nodes (cells, dim + 1, dim), where λ is barycentric."""
    gradients = np.linalg.inv(points[cells[:, 1:]] - points[cells[:, :1]]).transpose(0, 2, 1)
    gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    return signed_volumes(points, cells)[:, None, None] * gradients


def qualities(points: Floats, cells: Ints) -> Floats:
    """Signed volume over that of the regular simplex with the same mean squared edge."""
    dim = points.shape[1]
    ends = points[cells[:, _pairs(cells)]]
    squares = ((ends[:, :, 0] - ends[:, :, 1]) ** 2).sum(axis=2).mean(axis=1)
    regular = math.sqrt((dim + 1) / 2**dim) / math.factorial(dim) * squares ** (dim / 2)
    return signed_volumes(points, cells) / regular


def edges_of(cells: Ints) -> tuple[Ints, Ints]:
    """The edges (edges, 2), sorted, and their indices for each cell (cells, edges of a cell)."""
    codes = _codes(cells[:, _pairs(cells)])
    unique, indices = np.unique(codes, return_inverse=True)
    return np.column_stack(np.divmod(unique, 2**32)), indices.reshape(codes.shape)


def interfaces(cells: Ints, labels: Ints) -> tuple[Ints, Ints]:
    """The facets between regions or on the surface (facets, dim), and the labels beside them.

    The labels (facets, 2) are in rising order, with 0 for the outside.
    """
    nodes = cells.shape[1]
    facets = np.sort(cells, axis=1)[:, list(itertools.combinations(range(nodes), nodes - 1))]
    facets = facets.reshape(-1, nodes - 1)
    order = np.lexsort(facets.T)
    facets, own = facets[order], np.repeat(labels, nodes)[order]
    twins = np.flatnonzero((facets[1:] == facets[:-1]).all(axis=1))
    other = np.zeros_like(own)
    other[twins], other[twins + 1] = own[twins + 1], own[twins]
    kept = other < own
    return facets[kept], np.column_stack([other[kept], own[kept]])


def split_edges(cells: Ints, edges: Ints, first_node: int) -> tuple[Ints, Ints]:
    """Put node ``first_node + i`` on ``edges[i]``. Returns the new cells and the parent of each.

    Every cell splits its edges in the order given, so neighbours agree on the facet they share.
    """
    count, pairs = len(edges), _pairs(cells)
    order = np.append(np.argsort(_codes(edges)), count)
    known = np.append(np.sort(_codes(edges)), np.iinfo(np.int64).max)
    parents = np.arange(len(cells))
    done = []
    while len(cells):
        codes = _codes(cells[:, pairs])
        places = np.searchsorted(known, codes)
        ranks = np.where(known[places] == codes, order[places], count)
        rank = ranks.min(axis=1)
        cut = rank < count
        done.append((cells[~cut], parents[~cut]))
        halves = np.stack([cells[cut], cells[cut]])
        for half, end in zip(halves, pairs[ranks[cut].argmin(axis=1)].T, strict=True):
            half[np.arange(len(half)), end] = first_node + rank[cut]
        cells, parents = np.vstack(list(halves)), np.tile(parents[cut], 2)
    return np.vstack([part[0] for part in done]), np.concatenate([part[1] for part in done])


def _pairs(cells: Ints) -> Ints:
    return np.array(list(itertools.combinations(range(cells.shape[1]), 2)))


def _codes(ends: Ints) -> Ints:
    first, second = ends[..., 0].astype(np.int64), ends[..., 1].astype(np.int64)
    return np.minimum(first, second) * 2**32 + np.maximum(first, second)
