"""Gmsh's MSH format in versions 1, 2 and 4, as Gmsh's manual lays it out under "MSH file format".

Gmsh's own package needs a system library, and meshio misplaces node data and refuses many files.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.files.formats.cell_shapes import SHAPES
from qpat_fem.files.formats.gmsh_sections import Numbers, sections
from qpat_fem.files.formats.raw_mesh import Block, RawMesh, unusable_cells
from qpat_fem.files.reading import cut_short
from qpat_fem.geometry.domain import UNLABELLED

#: Gmsh's numbers for the complete elements of order 1, 2, ...
_COMPLETE = {
    "vertex": (15,),
    "line": (1, 8, 26, 27, 28),
    "triangle": (2, 9, 21, 23, 25),
    "quadrilateral": (3, 10, 36, 37, 38),
    "tetrahedron": (4, 11, 29, 30, 31),
    "hexahedron": (5, 12, 92, 93, 94),
    "wedge": (6, 13, 90, 91, 106),
    "pyramid": (7, 14, 118, 119, 120),
}
#: The kind and the number of nodes of those, and of the serendipity elements.
_TYPES = {
    code: (kind, SHAPES[kind].nodes(order))
    for kind, codes in _COMPLETE.items()
    for order, code in enumerate(codes, start=1)
} | {16: ("quadrilateral", 8), 17: ("hexahedron", 20), 18: ("wedge", 15), 19: ("pyramid", 13)}

#: The physical groups of each entity, by its dimension and tag.
type _Groups = dict[tuple[int, int], list[int]]


class _Elements(NamedTuple):
    """Elements of one type. Each has a tag, a group (0 for none), an entity and nodes' tags."""

    code: int
    tags: Ints
    groups: Ints
    entities: Ints
    nodes: Ints


def read_gmsh(path: Path) -> RawMesh:
    """Read a text or binary file with its groups and views. Of a view, the first step is taken."""
    listed = list(sections(path.read_bytes()))
    bodies = dict(reversed(listed))
    if not bodies.keys() & {"MeshFormat", "NOD"}:
        raise InputError("this is no Gmsh mesh: it lacks $MeshFormat. Save it as MSH 4.1 or 2.2.")
    stated, binary, size = bodies.get("MeshFormat", b"1 0 8").split()[:3]
    version = float(stated)
    if int(version) not in (1, 2, 4):
        raise InputError(f"MSH {version:g} is not known here. Save the mesh as MSH 4.1 or 2.2.")

    def numbers(body: bytes) -> Numbers:
        return Numbers(body, binary=binary == b"1", size=int(size))

    nodes = bodies.get("Nodes") or bodies.get("ParametricNodes") or bodies.get("NOD")
    cells = bodies.get("Elements") or bodies.get("ELM")
    if nodes and not cells and listed[-1][0] in ("Nodes", "ParametricNodes", "NOD"):
        raise cut_short("its elements do")
    if not (nodes and cells):
        raise InputError("the file has no nodes or no elements. Mesh the model and save it again.")
    if version < 4:
        tags, points = _nodes_2(numbers(nodes), parametric="ParametricNodes" in bodies)
        elements = list(_elements_2(numbers(cells), version))
    else:
        groups: _Groups = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in bodies:
                groups |= _entities(numbers(bodies[name]), version, parts=name != "Entities")
        tags, points = _nodes_4(numbers(nodes), version)
        elements = list(_elements_4(numbers(cells), version, groups))
    views = _views([(name, numbers(body)) for name, body in listed if name.endswith("Data")])
    on_nodes = {name: _at(tags, *view) for (name, nodal), view in views.items() if nodal}
    on_cells = {name: view for (name, nodal), view in views.items() if not nodal}
    return RawMesh(points, _blocks(elements, tags, on_cells), _names(bodies), on_nodes)


def _blocks(
    elements: list[_Elements], node_tags: Ints, views: dict[str, tuple[Ints, Floats]]
) -> list[Block]:
    """A block for each type of element, in which they keep the file's order."""
    blocks, grouped = [], any(part.groups.any() for part in elements)
    for code in dict.fromkeys(part.code for part in elements):
        alike = [part[1:] for part in elements if part.code == code]
        tags, groups, entities, wanted = map(np.concatenate, zip(*alike, strict=True))
        nodes = _at(wanted, node_tags, np.arange(len(node_tags), dtype=float))
        if np.isnan(nodes).any():
            raise InputError("an element refers to a node that the file lacks. Save it again.")
        fields = {name: _at(tags, *view) for name, view in views.items()}
        fields |= {"gmsh:geometrical": entities} | ({"gmsh:physical": groups} if grouped else {})
        labels = np.where(groups, np.abs(groups), UNLABELLED) if grouped else None
        blocks.append(Block(_type(code)[0], nodes.astype(np.int64), labels, fields))
    return blocks


def _at(wanted: Ints, tags: Ints, values: Floats) -> Floats:
    """The values that belong to the wanted tags, and NaN for tags that have none."""
    order = np.argsort(tags, kind="stable")
    rows = order[np.searchsorted(tags[order], wanted).clip(max=len(tags) - 1)]
    return np.where(tags[rows] == wanted, values[rows], np.nan)


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise unusable_cells(f"that Gmsh numbers {code}")
    return _TYPES[code]


def _names(bodies: dict[str, bytes]) -> dict[tuple[int, str], int]:
    entries = re.findall(rb'(\d) +(\d+) +"(.*)"', bodies.get("PhysicalNames", b""))
    return {(int(dim), name.decode(errors="replace")): int(tag) for dim, tag, name in entries}


def _nodes_2(section: Numbers, *, parametric: bool) -> tuple[Ints, Floats]:
    count, columns = int(section.line()), (("int", 1), ("double", 3))
    if not parametric:
        tags, points = section.rows(count, *columns)
        return tags.ravel(), points
    rows = []
    for _ in range(count):
        tag, point, entity = section.rows(1, *columns, ("int", 2))
        section.take("double", entity[0, 0] % 3)  # Only curves and surfaces have parameters.
        rows.append((tag[0], point))
    return np.concatenate([tag for tag, _ in rows]), np.vstack([point for _, point in rows])


def _elements_2(section: Numbers, version: float) -> Iterator[_Elements]:
    left = int(section.line())
    while left > 0:
        head = section.peek(("int", 3))
        if section.binary and head[1] > 1:  # A heading (type, count, labels) for several rows.
            code, count, labels = section.take("int", 3)
            tag, first, width = 0, 1, 1 + labels + _type(code)[1]
        else:
            if section.binary:  # The same heading before each row.
                (code, _, labels), key, tag, first = head, slice(0, 3), 3, 4
            elif version < 2:  # Tag, type, group, entity and the number of nodes.
                code, labels, key, tag, first = head[1], 3, slice(1, 2), 0, 2
            else:  # Tag, type and the number of labels.
                (_, code, labels), key, tag, first = head, slice(1, 3), 0, 3
            width = first + labels + _type(code)[1]
            count = section.alike(left, key, ("int", width))
        (rows,) = section.rows(count, ("int", width))
        groups, entities = np.pad(rows[:, first : first + labels], [(0, 0), (0, 2)]).T[:2]
        yield _Elements(int(code), rows[:, tag], groups, entities, rows[:, first + labels :])
        left -= count


def _entities(section: Numbers, version: float, *, parts: bool) -> _Groups:
    if parts:
        expected = section.take("size", 1)[0]
        section.take("int", 2 * section.take("size", 1)[0])  # The ghost entities.
    groups: _Groups = {}
    present: set[int] = set()
    for dim, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            tag, parent_dim = (
                section.take("int", 3)[:2] if parts else (*section.take("int", 1), dim)
            )
            owners = section.counted() if parts else []
            present.update(owners if len(owners) == 1 else ())
            section.take("double", 6 if dim or version < 4.1 else 3)
            physical = section.counted()
            # The cut between two parts of a volume bears the volume's groups, but is no patch.
            groups[dim, int(tag)] = physical if parent_dim == dim else []
            if dim:
                section.counted()
    if parts and len(present) == 1 < expected:
        raise InputError(
            f"the file holds one of the mesh's {expected} partitions. Save them all in one file, "
            "with Mesh.PartitionSplitMeshFiles = 0."
        )
    return groups


def _headings(section: Numbers, version: float) -> Iterator[tuple[int, int, int, int]]:
    """Of each block of nodes or elements: its entity's dimension and tag, a code, and its size."""
    for _ in range(section.take("size", 2 if version < 4.1 else 4)[0]):
        first, second, code = section.take("int", 3).tolist()
        dim, entity = (second, first) if version < 4.1 else (first, second)
        yield dim, entity, code, int(section.take("size", 1)[0])


def _nodes_4(section: Numbers, version: float) -> tuple[Ints, Floats]:
    tags, points = [], []
    for dim, _, parametric, count in _headings(section, version):
        coordinates = ("double", 3 + dim % 3 * parametric)
        if version < 4.1:
            own, places = section.rows(count, ("int", 1), coordinates)
        else:
            own, (places,) = section.take("size", count), section.rows(count, coordinates)
        tags.append(own.ravel())
        points.append(places[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(section: Numbers, version: float, groups: _Groups) -> Iterator[_Elements]:
    for dim, entity, code, count in _headings(section, version):
        (rows,) = section.rows(count, ("int" if version < 4.1 else "size", 1 + _type(code)[1]))
        for group in groups.get((dim, entity)) or [0]:
            labels = np.full(count, group), np.full(count, entity)
            yield _Elements(code, rows[:, 0], *labels, rows[:, 1:])


def _views(listed: list[tuple[str, Numbers]]) -> dict[tuple[str, bool], tuple[Ints, Floats]]:
    """The tags and values of each scalar view, by its name and whether it is on the nodes."""
    steps: dict[tuple[str, bool], int] = {}
    parts: dict[tuple[str, bool], list[tuple[Ints, Floats]]] = {}
    for kind, section in listed:
        if kind not in ("NodeData", "ElementData", "ElementNodeData"):
            continue
        words, _, integers = ([section.line() for _ in range(int(section.line()))] for _ in "123")
        step, components, left = map(int, integers[:3])
        key = ((words or [""])[0].strip('"') or kind, kind == "NodeData")
        if components != 1 or steps.setdefault(key, step) != step:
            continue
        while left > 0:
            count, columns = left, (("int", 1), ("double", 1))
            if kind == "ElementNodeData":
                columns = ("int", 2), ("double", section.peek(("int", 2))[1])
                count = section.alike(left, slice(1, 2), *columns)
            tags, values = section.rows(count, *columns)
            parts.setdefault(key, []).append((tags[:, 0], values.mean(axis=1)))
            left -= count
    return {
        key: (np.concatenate([t for t, _ in own]), np.concatenate([v for _, v in own]))
        for key, own in parts.items()
    }
