"""A graded mesh of a disk."""

import numbers

import numpy as np
from scipy.spatial import Delaunay

from qpat_fem.base.errors import InputError
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.meshing.sizes import check_cell_size, graded_size

# With fewer sides, a polygon's normals are more than 15° from the circle's.
_FEWEST_SIDES = 12


def mesh_disk(radius: float, cell_size: float) -> MeshArrays:
    """Triangles on rings around the origin, all labelled 1, with the area of the disk.

    Args:
        radius: the circle's. The outermost nodes lie slightly beyond it.
        cell_size: the edge length at the rim. Edges grow inwards to 1.7 times that.
    """
    if not isinstance(radius, numbers.Real) or not 0 < radius < np.inf:
        raise InputError(f"radius must be a positive length, not {radius!r}.")
    check_cell_size(cell_size, np.pi * radius**2, dim=2)
    size = min(cell_size / radius, 2 * np.pi / _FEWEST_SIDES)
    # Rings of the unit disk lie about the height of an equilateral triangle apart.
    depths = np.linspace(0, 1, 1001)
    rows = np.cumsum(depths[1] / (3**0.5 / 2 * graded_size(depths, size)))
    rings = []
    for depth in np.interp(np.linspace(rows[0], rows[-1], round(rows[-1]) + 1), rows, depths)[:-1]:
        count = round(2 * np.pi * (1 - depth) / float(graded_size(depth, size)))
        angles = 2 * np.pi * (np.arange(count) + len(rings) % 2 / 2) / count
        rings.append((1 - depth) * np.column_stack([np.cos(angles), np.sin(angles)]))
    points = np.vstack([*rings, [0, 0]])
    cells = Delaunay(points).simplices.astype(np.int64)
    side = 2 * np.pi / len(rings[0])
    points *= radius * np.sqrt(side / np.sin(side))
    return MeshArrays(points, cells, np.ones(len(cells), np.int64))
