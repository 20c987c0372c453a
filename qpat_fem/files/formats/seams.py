"""Where the parts of a mesh meet. Unless they share their faces, light leaves by the seam."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import point_text, warn_user
from qpat_fem.files.formats.raw_mesh import Block

#: How far rounding may move a node, relative to the largest coordinate. Text files commonly keep
#: six digits, and single precision keeps seven.
ROUNDING = 2e-5
#: But nodes are never one if they are apart by more than this share of an edge at either, so that
#: thin layers and meshes far from the origin keep their cells.
_OF_AN_EDGE = 0.01
#: How many faces around each are searched for one that lies on it. One find is enough to warn.
_NEIGHBOURS = 6


def merge_nodes(points: Floats, cells: Sequence[Block], facets: Sequence[Block]) -> Ints:
    """For each point the first corner of a cell that is in the same place, up to rounding."""
    used, others = (
        np.unique(np.concatenate([np.zeros(0, int), *(block.corners.ravel() for block in blocks)]))
        for blocks in (cells, facets)
    )
    used = np.concatenate([used, np.setdiff1d(others, used)])
    used = used[np.isfinite(points[used]).all(axis=1)]
    _, first, inverse = np.unique(
        points[used] + 0.0, axis=0, return_index=True, return_inverse=True
    )
    merged = np.arange(len(points))
    merged[used] = used[first[inverse.ravel()]]
    places = used[np.sort(first)]
    tree, reach = KDTree(points[places]), ROUNDING * np.abs(points[places]).max()
    close = places[tree.query(points[places], [2], distance_upper_bound=reach)[0][:, 0] < np.inf]
    if not len(close):
        return merged
    radii = np.minimum(reach, _OF_AN_EDGE * _shortest_edges(points, cells, merged)[close])
    near = KDTree(points[close]).query_ball_point(points[close], radii)
    i, j = np.repeat(np.arange(len(close)), [len(x) for x in near]), np.concatenate(near)
    mutual = np.linalg.norm(points[close[i]] - points[close[j]], axis=1) <= radii[j]
    links = coo_array((np.ones(mutual.sum()), (i[mutual], j[mutual])), shape=(len(close),) * 2)
    group = connected_components(links, directed=False)[1]
    leader = np.arange(len(points))
    leader[close] = close[np.unique(group, return_index=True)[1][group]]
    return leader[merged]


def warn_of_walls(faces: Floats, heights: Floats) -> None:
    """Warn if the centre of a boundary face lies on another.

    ``faces`` has the shape (faces, dim, dim). ``heights`` are those of their cells over them.
    """
    centres, count = faces.mean(axis=1), min(_NEIGHBOURS + 1, len(faces))
    spans = faces[:, 1:] - faces[:, :1]
    inverses = np.linalg.pinv(spans)
    sizes = np.minimum(heights, np.linalg.norm(spans, axis=2).min(axis=1))
    reach = np.minimum(ROUNDING * np.abs(faces).max(), _OF_AN_EDGE * sizes)
    for other in KDTree(centres).query(centres, count)[1].T:
        offsets = (centres - faces[other, 0])[:, None]
        local = offsets @ inverses[other]
        gaps = np.linalg.norm(offsets - local @ spans[other], axis=2)[:, 0]
        within = (local.min(axis=2) > -1e-9) & (local.sum(axis=2) < 1 + 1e-9)
        touching = (
            within[:, 0]
            & (gaps <= np.minimum(reach, reach[other]))
            & (other != np.arange(len(faces)))
        )
        if touching.any():
            warn_user(
                f"parts of the mesh touch near {point_text(centres[touching.argmax()])} without "
                "sharing their faces, so no light passes between them. Mesh them together; in "
                "Gmsh, join them with BooleanFragments."
            )
            return


def _shortest_edges(points: Floats, cells: Sequence[Block], merged: Ints) -> Floats:
    shortest = np.full(len(points), np.inf)
    for block in cells:
        corners = merged[block.corners]
        ends = corners[:, block.shape.edges]
        lengths = np.linalg.norm(points[ends[..., 0]] - points[ends[..., 1]], axis=2)
        # The whole cell's, so that no cell is ever flattened.
        least = np.where(lengths > 0, lengths, np.inf).min(axis=1)
        np.minimum.at(shortest, corners, least[:, None])
    return shortest
