"""A whole mesh in plain arrays on one rank: how meshes are made, refined and stored."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.geometry.mixture import Mixture

# Children as indices into a simplex's nodes followed by its edge midpoints, the edges in the
# order of `itertools.combinations`. The four inner tetrahedra share the diagonal 02-13.
_CHILDREN = {
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    4: [
        *([0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]),
        *([4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9]),
    ],
}


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """Triangles or tetrahedra with their labels. Indices start at 0, and every point is used.

    Attributes:
        points: (points, dim).
        cells: (cells, dim + 1).
        cell_labels: (cells,), each cell's region number.
        facets: (facets, dim), the labelled boundary facets.
        facet_labels: (facets,).
        region_names, boundary_names: the number that each name stands for.
        fields: named values, one per cell.
        smoothed: whether the outline is a smooth one that crosses the pixels of the user's images.
        pixelated: whether the cells are those of a label image's pixels, cut up.
        mixture: the regions of a label volume that are averaged over the cells, if there are any.
    """

    points: Floats
    cells: Ints
    cell_labels: Ints | None = None
    facets: Ints | None = None
    facet_labels: Ints | None = None
    region_names: dict[str, int] = field(default_factory=dict)
    boundary_names: dict[str, int] = field(default_factory=dict)
    fields: dict[str, Floats] = field(default_factory=dict)
    smoothed: bool = False
    pixelated: bool = False
    mixture: Mixture | None = None

    def refined(self) -> "MeshArrays":
        """The mesh with every edge halved. Children inherit labels and fields.

        DOLFINx would cut and number them otherwise, and checkpoints rely on this order.
        """
        count, dim = self.points.shape
        cells = self.cells if dim == 2 else _shortest_diagonal_first(self.points, self.cells)
        edges = np.unique(_edge_codes(cells, count))
        middles = (self.points[edges // count] + self.points[edges % count]) / 2

        def split(simplices: Ints) -> Ints:
            nodes = np.hstack(
                [simplices, count + np.searchsorted(edges, _edge_codes(simplices, count))]
            )
            return nodes[:, _CHILDREN[simplices.shape[1]]].reshape(-1, simplices.shape[1])

        def inherit(labels: Ints | None, children: int) -> Ints | None:
            return None if labels is None else np.repeat(labels, children)

        return replace(
            self,
            points=np.vstack([self.points, middles]),
            cells=split(cells),
            cell_labels=inherit(self.cell_labels, 2**dim),
            facets=None if self.facets is None else split(self.facets),
            facet_labels=inherit(self.facet_labels, 2 ** (dim - 1)),
            fields={name: np.repeat(values, 2**dim) for name, values in self.fields.items()},
            mixture=self.mixture and self.mixture.inherited(np.arange(len(cells)).repeat(2**dim)),
        )

    def stacked(self, levels: Floats, *, both_sides: bool) -> "MeshArrays":
        """Triangles drawn out to layers of tetrahedra between heights that rise from 0.

        Cell i stands over triangle ``i % len(cells)``. With ``both_sides``, the mirror images in
        the plane z = 0 follow in the same order.
        """
        count, layers = len(self.points), len(levels) - 1
        heights = np.concatenate([levels, -levels[1:]]) if both_sides else levels
        points = np.column_stack([np.tile(self.points, (len(heights), 1)), heights.repeat(count)])

        def prisms(bases: Ints) -> Ints:
            # Each side is cut from its lower-numbered top node, so that neighbours agree.
            nodes = bases.shape[1]
            ring = np.hstack([np.sort(bases, axis=1), np.sort(bases, axis=1) + count])
            layer = np.vstack([ring[:, first : first + nodes + 1] for first in range(nodes)])
            upper = np.vstack([layer + k * count for k in range(layers)])
            lower = np.where(upper < count, upper, upper + layers * count)
            return np.vstack([upper, lower]) if both_sides else upper

        def inherit(values: Any, parts: int) -> Any:
            return None if values is None else np.tile(values, parts * layers * (1 + both_sides))

        return replace(
            self,
            points=points,
            cells=prisms(self.cells),
            cell_labels=inherit(self.cell_labels, 3),
            facets=None if self.facets is None else prisms(self.facets),
            facet_labels=inherit(self.facet_labels, 2),
            fields={name: inherit(values, 3) for name, values in self.fields.items()},
        )


def box_arrays(size: ArrayLike, pixels: ArrayLike) -> MeshArrays:
    """A rectangle or box from the origin, each pixel cut into two triangles or six tetrahedra.

    Neighbouring pixels are mirror images, so the mesh favours no diagonal.
    """
    lengths, counts = np.asarray(size, float), np.asarray(pixels)
    if lengths.shape not in ((2,), (3,)) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError(f"size must be two or three positive lengths, not {size!r}.")
    if counts.shape != lengths.shape or counts.dtype.kind not in "iu" or (counts < 1).any():
        raise InputError(f"cells must be {len(lengths)} positive whole numbers, not {pixels!r}.")
    dim = len(lengths)
    points = np.indices(tuple(counts + 1)).reshape(dim, -1).T * (lengths / counts)
    corners = np.indices(tuple(counts)).reshape(dim, -1).T[:, None, None, :]
    walks = np.array(
        [
            np.vstack([np.zeros(dim, int), np.eye(dim, dtype=int)[list(axes)].cumsum(axis=0)])
            for axes in itertools.permutations(range(dim))
        ]
    )
    nodes = (corners + (walks ^ (corners % 2))).reshape(-1, dim)
    return MeshArrays(points, np.ravel_multi_index(tuple(nodes.T), counts + 1).reshape(-1, dim + 1))


def bisect(centres: Floats, parts: int) -> Ints:
    """For each point, its number among equal ``parts``, from cuts across the longest axis."""
    owner = np.zeros(len(centres), np.int32)
    if parts > 1:
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        half = parts // 2
        low, high = np.split(order, [len(order) * half // parts])
        owner[low] = bisect(centres[low], half)
        owner[high] = half + bisect(centres[high], parts - half)
    return owner


def _edge_codes(simplices: Ints, count: int) -> Ints:
    pairs = list(itertools.combinations(range(simplices.shape[1]), 2))
    ends = np.sort(simplices[:, pairs], axis=2).astype(np.int64)
    return ends[..., 0] * count + ends[..., 1]


def _shortest_diagonal_first(points: Floats, cells: Ints) -> Ints:
    """Renumber each tetrahedron's nodes so that 02-13 is its shortest inner diagonal."""
    options = cells[:, [[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]]]
    diagonals = np.einsum("conx,n->cox", points[options], [1, -1, 1, -1])
    return options[np.arange(len(cells)), np.linalg.norm(diagonals, axis=2).argmin(axis=1)]
