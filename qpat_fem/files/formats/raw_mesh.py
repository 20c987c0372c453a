"""A mesh as a file holds it, and its way to clean triangles or tetrahedra."""

import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats, Ints, pair_rows
from qpat_fem.base.errors import AccuracyWarning, InputError
from qpat_fem.files.reading import choose
from qpat_fem.model.cells import face_nodes, simplex_volumes
from qpat_fem.model.domain import UNLABELLED
from qpat_fem.model.mesh_arrays import MeshArrays

SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_SHAPES = {
    "vertex": (0, "points"),
    "line": (1, "lines"),
    "triangle": (2, "triangles"),
    "quad": (2, "quadrilaterals"),
    "pixel": (2, "quadrilaterals"),
    "polygon": (2, "polygons"),
    "tetra": (3, "tetrahedra"),
    "hexahedron": (3, "hexahedra"),
    "voxel": (3, "hexahedra"),
    "wedge": (3, "wedges"),
    "pyramid": (3, "pyramids"),
    "polyhedron": (3, "polyhedra"),
    "curve": (1, "lines"),
}
# What other programs call the cell field that holds the region numbers.
_LABEL_FIELDS = re.compile(
    r"gmsh:physical|\w+:(ref|index)|name_to_read|cellentityids"
    r"|(cell_?)?(region|label|tag|marker|material|subdomain|tissue)s?(_?ids?)?"
)


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one kind, named as in meshio. One in several groups stands in each."""

    kind: str
    nodes: Ints
    labels: Ints | None = None
    fields: dict[str, NDArray[Any]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class RawMesh:
    """``names`` maps (dimension, name) to a label."""

    points: Floats
    blocks: list[Block]
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    point_fields: dict[str, NDArray[Any]] = field(default_factory=dict)


def clean(raw: RawMesh, labels: str | None = None) -> MeshArrays:
    """Keep the cells of the highest dimension, the points they use, and labelled boundary facets.

    ``labels`` names the cell field with the region numbers. Point fields become cell averages.
    """
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = _dimension(blocks)
    points = np.asarray(raw.points, float)
    own, lower = ([b for b in blocks if b.kind == SIMPLICES[d]] for d in (dim, dim - 1))
    nodes = np.concatenate([block.nodes for block in own]).astype(np.int64)
    if nodes.min() < 0 or nodes.max() >= len(points):
        raise InputError(f"an element refers to a node beyond the {len(points)} that there are.")
    if not np.isfinite(points[nodes]).all():
        raise InputError("a node has a coordinate that is not finite. Mend or remove it.")
    fields = _cell_fields(own) | {
        name: np.ravel(values)[nodes].mean(axis=1)
        for name, values in raw.point_fields.items()
        if np.size(values) == len(points) and name not in _cell_fields(own)
    }
    label_field = _label_field(own, fields, labels)
    merged = _merge_coincident(points, np.unique(nodes))
    names = [
        {n: int(k) for (d, n), k in raw.names.items() if d == level} for level in (dim, dim - 1)
    ]
    cell_labels = _labels(own, None if label_field is None else fields[label_field], labels)
    kept, cell_labels, _ = _drop_repeats(merged[nodes], cell_labels)
    used, cells = np.unique(merged[nodes[kept]], return_inverse=True)
    cells, points = cells.reshape(-1, dim + 1), _in_plane(points[used], dim)
    simplex_volumes(points[cells])
    renumbered = np.full(len(merged), -1)
    renumbered[used] = np.arange(len(used))
    facets, facet_labels = _patches(lower, label_field, renumbered[merged], cells, names[1])
    return MeshArrays(
        points,
        cells,
        cell_labels,
        facets,
        facet_labels,
        names[0],
        names[1],
        {name: values[kept].astype(float) for name, values in fields.items() if ":" not in name},
    )


def _shape(kind: str) -> tuple[int, str]:
    words = kind.lower()
    return next((shape for word, shape in _SHAPES.items() if word in words), (3, f"{kind} cells"))


def _dimension(blocks: list[Block]) -> int:
    dim = max((_shape(block.kind)[0] for block in blocks), default=0)
    if dim < 2:
        raise InputError(
            "the mesh has no triangles or tetrahedra. Gmsh saves only elements in physical "
            "groups once there is one, so add a Physical Surface or Volume."
        )
    for block in blocks:
        own, name = _shape(block.kind)
        if own == dim and name in ("triangles", "tetrahedra") and block.kind != SIMPLICES[dim]:
            raise InputError(
                f"the mesh has curved {name} of second or higher order ({block.kind}). "
                "Mesh it with elements of order 1."
            )
        if own == dim and block.kind != SIMPLICES[dim]:
            cure = "triangles" if dim == 2 else "tetrahedra"
            raise InputError(
                f"the mesh has {name} ({block.kind} cells). Mesh it with {cure} only, or split "
                "the cells with ParaView's Tetrahedralize filter."
            )
    return dim


def _in_plane(points: Floats, dim: int) -> Floats:
    if points.shape[1] < dim:
        raise InputError("the tetrahedra's nodes have two coordinates. Give three.")
    spans = np.ptp(points, axis=0)
    if dim == 2 and spans[2:].sum() > 1e-6 * spans.max():
        raise InputError(
            "the triangles do not lie in a plane z = constant. If they bound a body, fill it with "
            "tetrahedra (in Gmsh, with a Physical Volume); a 2D mesh must lie in x and y."
        )
    return np.ascontiguousarray(points[:, :dim])


def _merge_coincident(points: Floats, used: Ints) -> Ints:
    """For each point the first one in the same place. Unmerged, light would leave by the seam."""
    _, first, inverse = np.unique(
        points[used] + 0.0, axis=0, return_index=True, return_inverse=True
    )
    merged = np.arange(len(points))
    merged[used] = used[first[inverse.ravel()]]
    return merged


def _cell_fields(blocks: list[Block]) -> dict[str, NDArray[Any]]:
    """The scalar fields, NaN in blocks that lack them."""
    names = {
        name: None
        for block in blocks
        for name, values in block.fields.items()
        if np.size(values) == len(block.nodes) and values.dtype.kind in "biuf"
    }
    return {
        name: np.concatenate(
            [
                np.ravel(b.fields[name]) if name in b.fields else np.full(len(b.nodes), np.nan)
                for b in blocks
            ]
        )
        for name in names
    }


def _label_field(blocks: list[Block], fields: dict[str, Any], wanted: str | None) -> str | None:
    if wanted is not None:
        return choose("field for the labels", wanted, fields)
    if any(block.labels is not None for block in blocks):
        return None
    known = [name for name in fields if _LABEL_FIELDS.fullmatch(name.lower())]
    known = [name for name in known if (fields[name] % 1 == 0).all()]
    whole = [name for name, values in fields.items() if values.dtype.kind in "iu"]
    whole = [name for name in whole if not name.startswith(("gmsh:", "vtk"))]
    return known[0] if known else whole[0] if len(whole) == 1 else None


def _labels(blocks: list[Block], values: NDArray[Any] | None, name: str | None) -> Ints:
    if values is None:
        parts = [
            np.full(len(b.nodes), UNLABELLED) if b.labels is None else b.labels for b in blocks
        ]
        values = np.concatenate(parts)
    values = np.nan_to_num(values.astype(float), nan=UNLABELLED)
    if (values % 1).any():
        raise InputError(f"{name or 'the labels'} must hold whole numbers to mark regions.")
    return values.astype(np.int64)


def _drop_repeats(nodes: Ints, labels: Ints) -> tuple[Ints, Ints, list[int]]:
    """Each element's first row, its label, and the labels that lost an element to another.

    An element in several groups goes to the smallest, so that a part stands out from the whole.
    """
    keys = np.sort(nodes, axis=1)
    if (pair_rows(keys) < 0).all():
        return np.arange(len(nodes)), labels, []
    _, first, element = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    _, group, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    order = np.lexsort((labels, sizes[group], labels == UNLABELLED))
    winners = labels[order[np.unique(element.ravel()[order], return_index=True)[1]]]
    losers = np.unique(labels[(winners[element.ravel()] != labels) & (labels != UNLABELLED)])
    return np.sort(first), winners[np.argsort(first)], losers.tolist()


def _patches(
    blocks: list[Block], label_field: str | None, numbers: Ints, cells: Ints, names: dict[str, int]
) -> tuple[Ints | None, Ints | None]:
    """The labelled facets that bound the cells. Updates ``names`` where patches overlap."""
    if not blocks:
        return None, None
    dim = cells.shape[1] - 1
    facets = np.sort(numbers[np.concatenate([block.nodes for block in blocks])], axis=1)
    labels = _labels(blocks, _cell_fields(blocks).get(label_field or ""), label_field)
    faces = np.sort(cells[:, face_nodes(dim)], axis=2).reshape(-1, dim)
    outer = faces[pair_rows(faces) < 0]
    distinct, which = np.unique(facets, axis=0, return_inverse=True)
    real = pair_rows(np.vstack([distinct, outer]))[which.ravel()] >= 0
    facets, labels = facets[real], labels[real]
    kept, labels, losers = _drop_repeats(facets, labels)
    for loser in losers:
        # What is left of the patch must not answer to its name: it would light only a part.
        name = next((name for name, number in names.items() if number == loser), str(loser))
        rest = max([*labels, *losers, *names.values()]) + 1
        labels = np.where(labels == loser, rest, labels)
        names.pop(name, None)
        names[f"{name}_rest"] = rest
        warnings.warn(
            f"the boundary patch {name!r} overlaps smaller ones. What they leave of it is called "
            f"'{name}_rest'; list the parts to light all of it.",
            AccuracyWarning,
            stacklevel=2,
        )
    return facets[kept], labels
