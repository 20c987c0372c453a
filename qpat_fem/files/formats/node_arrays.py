"""Meshes kept as an array of nodes and one of elements, as iso2mesh, MMC and ValoMC keep them."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats, Ints, pair_rows
from qpat_fem.base.errors import InputError
from qpat_fem.files.formats import containers, tables
from qpat_fem.files.formats.raw_mesh import Block, RawMesh
from qpat_fem.files.reading import read_text, reading, suffix

_NODES = ("node", "nodes", "points", "vertices", "coordinates", "vtx", "r", "p")
_ELEMENTS = ("elem", "elements", "elems", "element", "cells", "tetrahedra", "triangles", "h", "t")
_LABELS = ("elemprop", "labels", "label", "regions", "region")
# The kind of element by the dimension and the number of columns. One more column is a label.
_KINDS = {
    2: {3: "triangle", 6: "triangle", 8: "quadrilateral"},
    3: {4: "tetrahedron", 6: "wedge", 8: "hexahedron", 10: "tetrahedron"},
}


def find_arrays(contents: containers.Contents) -> tuple[str | None, str | None]:
    """The names under which a file keeps its nodes and its elements, if they are usual ones."""
    return _find(contents, _NODES), _find(contents, _ELEMENTS)


def read_node_arrays(
    contents: containers.Contents, nodes: str, elements: str, first_index: int | None
) -> RawMesh:
    """The mesh in a file of arrays. Other arrays with a value per element or node are fields."""
    mesh = from_arrays(
        containers.pick(contents, nodes), containers.pick(contents, elements), first_index
    )
    (block,) = mesh.blocks
    for path, load in contents.items():
        values, name = load(), path.rpartition("/")[2]
        if values.dtype.kind in "biuf" and np.squeeze(values).ndim == 1:
            if values.size == len(block.nodes):
                block.fields[name] = values.ravel()
            elif values.size == len(mesh.points):
                mesh.point_fields[name] = values.ravel()
    labels = _find(block.fields, _LABELS)
    if labels is not None and block.labels is None:
        mesh.blocks[0] = Block(block.kind, block.nodes, block.fields[labels], block.fields)
    return mesh


def read_columns(path: Path) -> NDArray[Any]:
    """Nodes or elements from a file of their own: one array, a table, or MMC's numbered rows."""
    with reading(path, "an array"):
        if suffix(path) not in tables.SUFFIXES:
            with containers.open_arrays(path) as contents:
                return containers.pick(contents, None)
        head, *rows = [line.split() for line in read_text(path).splitlines() if line.strip()]
        if len(head) == 2 and head[1] == str(len(rows)):
            return np.array(rows, float)[:, 1:]
        whole = tables.read_table(path, numbering=False).values
        counting = whole[0, -1] >= whole.shape[1] - 2 and (np.diff(whole[0, 1:]) == 1).all()
        if counting and not _starts_with_a_cell(whole):
            return tables.read_table(path).values
        return whole


def _starts_with_a_cell(rows: Floats) -> bool:
    """Whether a first row 0, 1, 2, 3 is a tetrahedron, and not the heading that pandas writes.

    It is if it borders on the others, and only on faces that they leave open.
    """
    if rows.shape[1] < 4 or (rows[0, :4] != range(4)).any() or (rows % 1 != 0).any():
        return False
    shared = np.array([(rows[1:, :4] == node).any(axis=1) for node in range(4)])
    neighbours = [np.delete(shared, node, axis=0).all(axis=0).sum() for node in range(4)]
    return bool(shared[0].any() and max(neighbours) == 1 and not shared.all(axis=0).any())


def from_arrays(nodes: NDArray[Any], elements: NDArray[Any], first_index: int | None) -> RawMesh:
    """Rows or columns of coordinates and of node numbers, the latter perhaps with a label."""
    if nodes.ndim != 2 or elements.ndim != 2 or min(*nodes.shape) < 2 or not elements.size:
        raise InputError(
            f"the nodes have shape {nodes.shape} and the elements {elements.shape}. Give one "
            "row of coordinates per node, and one row of node numbers per element."
        )
    nodes = nodes.T if nodes.shape[1] > 4 else nodes
    elements = elements.T if elements.shape[1] > 11 else elements
    if not (np.isfinite(elements) & (elements % 1 == 0)).all():
        raise InputError("the elements must hold whole numbers. Are nodes and elements swapped?")
    points, elements = nodes[:, :3].astype(float), elements.astype(np.int64)
    width = elements.shape[1]
    flat = np.ptp(points[:, 2:], axis=0).sum() <= 1e-6 * np.ptp(points[:, :2], axis=0).max()
    # A node's third column is its label, not its height, where the elements are triangles.
    kinds = _KINDS[2 if flat or width == 3 else 3]
    if flat and width in (4, 5) and _are_quadrilaterals(elements, len(points)):
        kinds = {4: "quadrilateral"}
    count = width if width in kinds else width - 1
    if count not in kinds:
        raise InputError(
            f"the elements have {width} columns. Give 3 for triangles, 4 for quadrilaterals or "
            "tetrahedra or 8 for hexahedra, and at most one more for a label."
        )
    cells = elements[:, :count]
    first = _first_index(points, cells) if first_index is None else first_index
    labels = elements[:, count] if width > count else None
    return RawMesh(points, [Block(kinds[count], cells - first, labels)])


def _find(contents: Any, usual: tuple[str, ...]) -> str | None:
    names = {path.rpartition("/")[2].lower(): path for path in reversed(contents)}
    return next((names[name] for name in usual if name in names), None)


def _are_quadrilaterals(elements: Ints, nodes: int) -> bool:
    """Whether a fourth column is a node: then nodes 0 and 2 span a diagonal, which none shares."""
    fourth = elements[:, 3:4]
    if fourth.max() > nodes or (fourth == elements[:, :3]).any():
        return False
    edges = np.sort(elements[:, [[0, 2], [0, 1], [1, 2]]], axis=2).reshape(-1, 2)
    return bool((pair_rows(edges)[::3] < 0).all() and len(np.unique(fourth)) > len(elements) / 4)


def _first_index(points: Floats, cells: Ints) -> int:
    """Whether nodes count from 0 or 1. With unused nodes, the wrong choice tangles the mesh."""
    if cells.min() <= 0 or cells.max() >= len(points):
        return int(cells.min() > 0)
    lengths = [np.square(np.diff(points[cells - first], axis=1)).sum() for first in (0, 1)]
    if max(lengths) < 1.2 * min(lengths):
        raise InputError(
            "it is not clear whether the nodes count from 0 or from 1. Say it with first_index."
        )
    return int(np.argmin(lengths))
