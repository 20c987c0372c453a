"""A first mesh that conforms to the outlines: bisect a box, then cut it along the level sets."""

from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays
from qpat_fem.meshing.level_sets import LevelSet
from qpat_fem.meshing.simplices import edges_of, qualities, split_edges
from qpat_fem.meshing.sizes import SizeField

_UNCLAIMED = -1
# A node this near an outline, as a share of the edge, moves onto it rather than leave a sliver
# (the warping of Labelle and Shewchuk's isosurface stuffing, 2007) ...
_WARP = 0.3
# ... unless one of its cells would be left with less than this share of its quality.
_KEPT_QUALITY = 0.3
# No cut is nearer to a node than this share of the edge, so that every cell keeps a volume.
_NEAREST_CUT = 0.01
# Cutting triples the cells, and beyond this the work needs more than a few gigabytes.
_MOST_CELLS = 3_000_000


@dataclass
class _Mesh:
    """``surfaces`` (nodes, surfaces) says in which sides of the box and outlines a node lies."""

    points: Floats
    cells: Ints
    labels: Ints
    surfaces: Bools


def conforming_mesh(
    body: LevelSet, regions: dict[int, LevelSet], last: int, sizes: SizeField
) -> MeshArrays:
    """Labelled cells of any quality, for the regions that `region_level_sets` describes."""
    extent = sizes.lengths.shape * sizes.spacing
    points, cells = _bisected_box(extent, sizes)
    sides = np.hstack([np.isclose(points, 0), np.isclose(points, extent)])
    mesh = _Mesh(points, cells, np.full(len(cells), _UNCLAIMED), sides)
    inside = _cut(mesh, body)
    mesh.cells, mesh.labels = mesh.cells[inside], mesh.labels[inside]
    for label, level_set in regions.items():
        inside = _cut(mesh, level_set)
        mesh.labels[inside & (mesh.labels == _UNCLAIMED)] = label
    mesh.labels[mesh.labels == _UNCLAIMED] = last
    used, cells = np.unique(mesh.cells, return_inverse=True)
    return MeshArrays(mesh.points[used], cells.reshape(mesh.cells.shape), mesh.labels)


def _bisected_box(extent: Floats, sizes: SizeField) -> tuple[Floats, Ints]:
    """Longest-edge bisection (Rivara, 1984), which keeps the cells' shapes."""
    box = box_arrays(extent, np.ceil(2 * extent / extent.min()).astype(int))
    points, cells = box.points, box.cells.copy()
    mirrored = qualities(points, cells) < 0
    cells[mirrored, :2] = cells[mirrored, 1::-1]
    while len(cells) < _MOST_CELLS:
        edges, of_cell = edges_of(cells)
        lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
        middles = points[edges].mean(axis=1)
        # The diagonal of a cube is its longest edge, and its sides then have the wanted length.
        marked = lengths > np.sqrt(len(extent)) * sizes(middles)
        if not marked.any():
            return points, cells
        longest = of_cell[np.arange(len(cells)), lengths[of_cell].argmax(axis=1)]
        while not marked[needed := longest[marked[of_cell].any(axis=1)]].all():
            marked[needed] = True
        chosen = np.flatnonzero(marked)[np.argsort(-lengths[marked], kind="stable")]
        cells, _ = split_edges(cells, edges[chosen], len(points))
        points = np.vstack([points, middles[chosen]])
    raise InputError(
        f"following the outlines would take more than {_MOST_CELLS:,} cells. Choose a larger "
        "cell_size, or clean the labels of fine detail, for instance with a median filter."
    )


def _cut(mesh: _Mesh, level_set: LevelSet) -> Bools:
    """Make the unclaimed cells conform to the zero level. Returns which cells are inside it."""
    signs = np.where(level_set(mesh.points) > 0, 1, -1)
    crossed = (np.ptp(signs[mesh.cells], axis=1) > 0) & (mesh.labels == _UNCLAIMED)
    edges, _ = edges_of(mesh.cells[crossed])
    edges = edges[signs[edges].prod(axis=1) < 0]
    signs[_warp(mesh, edges, _crossings(mesh.points[edges], level_set))] = 0
    edges = edges[signs[edges].prod(axis=1) < 0]
    ends = mesh.points[edges]
    shares = _crossings(ends, level_set).clip(_NEAREST_CUT, 1 - _NEAREST_CUT)
    # Splitting the longest edges first gives the better shapes.
    order = np.argsort(-np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1), kind="stable")
    mesh.cells, parents = split_edges(mesh.cells, edges[order], len(signs))
    mesh.labels = mesh.labels[parents]
    mesh.points = np.vstack([mesh.points, _along(ends, shares)[order]])
    signs = np.append(signs, np.zeros(len(edges), int))
    inherited = np.vstack([mesh.surfaces, mesh.surfaces[edges[order]].all(axis=1)])
    mesh.surfaces = np.column_stack([inherited, signs == 0])
    return signs[mesh.cells].sum(axis=1) > 0


def _warp(mesh: _Mesh, edges: Ints, shares: Floats) -> Ints:
    """Move nodes to nearby crossings, within the surfaces they lie in. Returns those moved."""
    edges = np.where(shares[:, None] < 0.5, edges, edges[:, ::-1])
    shares = np.minimum(shares, 1 - shares)
    stays = (mesh.surfaces[edges[:, 0]] <= mesh.surfaces[edges[:, 1]]).all(axis=1)
    allowed = np.flatnonzero(stays & (shares < _WARP))
    allowed = allowed[np.argsort(shares[allowed], kind="stable")]
    nodes, first = np.unique(edges[allowed, 0], return_index=True)
    best = allowed[first]
    moved, points = np.zeros(len(mesh.points)), mesh.points.copy()
    moved[nodes], points[nodes] = shares[best], _along(mesh.points[edges[best]], shares[best])
    cells = mesh.cells[moved[mesh.cells].any(axis=1)]
    least = _KEPT_QUALITY * qualities(mesh.points, cells)
    # A cell with all its nodes on the outline would be on neither side of it.
    while (spoilt := (qualities(points, cells) < least) | moved[cells].all(axis=1)).any():
        furthest = cells[spoilt, moved[cells[spoilt]].argmax(axis=1)]
        moved[furthest], points[furthest] = 0, mesh.points[furthest]
    mesh.points = points
    return np.flatnonzero(moved)


def _crossings(ends: Floats, level_set: LevelSet) -> Floats:
    """Where the level set changes sign along edges (edges, 2, dim), to 1/2000 of the edge."""
    inside = level_set(ends[:, 0]) > 0
    shares = np.full(len(ends), 0.5)
    for step in 0.5 ** np.arange(2, 12):
        shares += np.where((level_set(_along(ends, shares)) > 0) == inside, step, -step)
    return shares


def _along(ends: Floats, shares: Floats) -> Floats:
    return ends[:, 0] + shares[:, None] * (ends[:, 1] - ends[:, 0])
