"""Meshes to draw on: an image's pixels, the plane of a slice, and a surface's cuts."""

import itertools
from collections.abc import Mapping

import numpy as np

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.mesh_arrays import MeshArrays

# A larger image is drawn from every second pixel, or third, and so on.
_MOST_PIXELS = 1_200_000


class PixelMesh:
    """An image's pixels as quadrilaterals or hexahedra in VTK's order, where they are ``shown``."""

    def __init__(self, image: Image, shown: Bools) -> None:
        dim = image.values.ndim
        stride = int(np.ceil((image.values.size / _MOST_PIXELS) ** (1 / dim)))
        self._taken = (slice(None, None, stride),) * dim
        self._shown = shown[self._taken]
        square = [[0, 0], [1, 0], [1, 1], [0, 1]]
        corners = square if dim == 2 else [[*xy, z] for z in (0, 1) for xy in square]
        indices, shape = np.argwhere(self._shown)[:, None] + corners, np.add(self._shown.shape, 1)
        numbers = np.ravel_multi_index(tuple(np.moveaxis(indices, 2, 0)), shape)
        used, cells = np.unique(numbers, return_inverse=True)
        places = np.column_stack(np.unravel_index(used, shape)) * stride
        points = image.grid.points(np.minimum(places, image.values.shape))
        self.mesh = MeshArrays(points, cells.reshape(numbers.shape))

    def values(self, image: Image) -> Floats:
        """An image's value in each cell."""
        return image.values[self._taken][self._shown]


def plane_of(
    mesh: MeshArrays, fields: Mapping[str, Floats]
) -> tuple[MeshArrays, dict[str, Floats]]:
    """The triangles that a slice's body has in the plane z = 0, with its fields just above them."""
    heights = mesh.points[mesh.cells, 2]
    above = np.flatnonzero(((heights == 0).sum(axis=1) == 3) & (heights.max(axis=1) > 0))
    nodes = np.argsort(heights[above], axis=1)[:, :3]
    used, cells = np.unique(np.take_along_axis(mesh.cells[above], nodes, 1), return_inverse=True)
    labels = None if mesh.cell_labels is None else mesh.cell_labels[above]
    return MeshArrays(mesh.points[used, :2], cells.reshape(-1, 3), labels), {
        name: x[above] if x.ndim == 1 else np.take_along_axis(x[above], nodes, 1)
        for name, x in fields.items()
    }


def outline(faces: Floats, axes: tuple[int, int], through: Floats) -> Floats:
    """The segments, shape (n, 2, 2), in which boundary faces meet the plane along two axes."""
    if faces.shape[2] == 2:
        return faces
    across = 3 - sum(axes)
    # A little beside the plane, in which a mesh may have nodes.
    heights = faces[:, :, across] - through[across] - 1e-7 * np.ptp(faces[:, :, across])
    i, j = np.array(list(itertools.combinations(range(3), 2))).T
    rows, edges = np.nonzero((heights[:, i] > 0) != (heights[:, j] > 0))
    first, second = heights[rows, i[edges]], heights[rows, j[edges]]
    share = (first / (first - second))[:, None]
    points = (1 - share) * faces[rows, i[edges]] + share * faces[rows, j[edges]]
    return points[:, list(axes)].reshape(-1, 2, 2)
