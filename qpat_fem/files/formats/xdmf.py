"""XDMF meshes: in blocks as VTK writes them, or with tags and functions in grids as DOLFINx does.

VTK's own readers do not follow DOLFINx's references, and know nothing of its tags.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Ints
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.files.formats.cell_shapes import SHAPES
from qpat_fem.files.formats.containers import open_hdf5
from qpat_fem.files.formats.raw_mesh import (
    Block,
    Fields,
    RawMesh,
    in_space,
    joined,
    unusable_cells,
)
from qpat_fem.files.reading import check_ending, reading

#: The kinds of element by how the name of a topology starts. It may end with the number of nodes.
_NAMES = {"polyvertex": "vertex", "polyline": "line", "edge": "line"} | {
    kind[:3]: kind for kind, shape in SHAPES.items() if shape.dim > 1
}
#: The topologies by their numbers in a mixed one. The first three state their number of nodes.
_MIXED = {
    **dict(enumerate(["polyvertex", "polyline", "polygon", "tri", "quad", "tet", "pyramid"], 1)),
    **{8: "wedge", 9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10"},
    **{39: "pyramid_13", 40: "wedge_15", 41: "wedge_18", 48: "hex_20", 49: "hex_24", 50: "hex_27"},
}


def read_xdmf(path: Path) -> RawMesh:
    """Read all blocks of a file. Of what changes in time, the first step is taken."""
    check_ending(path, "Xdmf")
    file = _File(path)
    grids = [
        (grid, top) for top in file.root.iterfind("Domain/Grid") for grid in _uniform_grids(top)
    ]
    meshes = {
        grid: file.mesh(grid)
        for grid, _ in grids
        if grid.find("Geometry") is not None and grid.find("Topology") is not None
    }
    if not meshes:
        raise InputError("the file holds no mesh: no grid has a Geometry. Write the mesh too.")
    for grid in [grid for grid, _ in grids if grid not in meshes]:
        owner = _owner(grid, list(meshes))
        meshes[owner] = file.extended(meshes[owner], grid)
    bodies = [
        joined([meshes[grid] for grid, own in grids if own is top and grid in meshes])
        for top in dict.fromkeys(top for grid, top in grids if grid in meshes)
    ]
    return joined(_side_by_side(bodies))


class _File:
    """The XML of a file, and the arrays to which it points."""

    def __init__(self, path: Path) -> None:
        self.folder, self.root = path.parent, ElementTree.parse(path).getroot()

    def mesh(self, grid: Element) -> RawMesh:
        """A grid that has its own points."""
        on_cells, on_points = self.fields(grid)
        blocks = self.blocks(self.child(grid, "Topology"), on_cells)
        geometry = self.child(grid, "Geometry")
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self.array(item) for item in geometry.findall("DataItem")]
        if layout in ("X_Y", "X_Y_Z"):
            points = np.column_stack([array.ravel() for array in arrays])
        else:
            points = arrays[0].reshape(-1, 2 if layout == "XY" else 3)
        return RawMesh(points, blocks, {}, on_points)

    def extended(self, mesh: RawMesh, grid: Element) -> RawMesh:
        """A mesh with the functions or tags of a grid that borrows its points."""
        on_cells, on_points = self.fields(grid)
        mesh = replace(mesh, point_fields=on_points | mesh.point_fields)
        if grid.find("Topology") is None:
            cells, *others = mesh.of_dimension(mesh.dim)
            if not others:
                cells.fields.update(on_cells | cells.fields)
            return mesh
        for tags in self.blocks(self.child(grid, "Topology"), on_cells):
            for name, values in tags.fields.items():
                if values.size and values.size == len(tags.nodes):
                    add = _with_cell_tags if tags.shape.dim == mesh.dim else _with_facet_tags
                    mesh = add(mesh, name, replace(tags, labels=values.ravel(), fields={}))
        return mesh

    def fields(self, grid: Element) -> tuple[Fields, Fields]:
        """A grid's attributes on cells, and those on nodes."""
        found: dict[str, Fields] = {"Cell": {}, "Node": {}}
        for attribute in grid.findall("Attribute"):
            centre = attribute.get("Center", "Node")
            if centre in found and attribute.get("ItemType") != "FiniteElementFunction":
                values = self.array(self.child(attribute, "DataItem"))
                found[centre].setdefault(attribute.get("Name", ""), values)
        return found["Cell"], found["Node"]

    def blocks(self, topology: Element, fields: Fields) -> list[Block]:
        """The elements of a topology, each kind in the file's order."""
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        if name.endswith("mesh"):
            raise unusable_cells(f"{name} (a structured grid)")
        nodes = self.array(self.child(topology, "DataItem")).astype(np.int64)
        first = int(topology.get("BaseOffset", 0))
        if name != "mixed":
            stated = nodes.shape[1] if nodes.ndim == 2 else 0
            kind, width = _kind(name, int(topology.get("NodesPerElement", stated)))
            return [Block(kind, nodes.reshape(-1, width) - first, None, fields)]
        flat, position, count = nodes.ravel(), 0, 0
        places: dict[tuple[str, int], list[tuple[int, int]]] = {}
        while position < len(flat):
            code = int(flat[position])
            position += 1 + (code <= 3)
            key = _kind(_MIXED.get(code, str(code)), int(flat[position - 1]) * (code <= 3))
            places.setdefault(key, []).append((count, position))
            position, count = position + key[1], count + 1
        blocks = []
        for (kind, width), pairs in places.items():
            rows, starts = np.array(pairs).T
            own = {k: values.ravel()[rows] for k, values in fields.items() if values.size == count}
            blocks.append(Block(kind, flat[starts[:, None] + np.arange(width)] - first, None, own))
        return blocks

    def child(self, parent: Element, tag: str) -> Element:
        """The first child with a tag, or the element to which that refers."""
        item = parent.findall(tag)[0]
        if (reference := item.get("Reference")) is None:
            return item
        target = (item.text or "").strip() if reference == "XML" else reference
        return self.root.findall(target.replace("/Xdmf", ".", 1))[0]

    def array(self, item: Element) -> NDArray[Any]:
        """The values of a DataItem."""
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        if storage == "HDF":
            name, _, dataset = text.rpartition(":")
            with reading(self.folder / name, "HDF5"), open_hdf5(self.folder / name) as file:
                return file[dataset][()]
        kind = item.get("NumberType", item.get("DataType", "Float"))
        letter = {"Float": "f", "UInt": "u", "UChar": "u"}.get(kind, "i")
        shape = [int(count) for count in item.attrib["Dimensions"].split()]
        if storage != "Binary":
            return np.array(text.split(), float if letter == "f" else np.int64).reshape(shape)
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        size = item.get("Precision", "1" if kind.endswith("Char") else "4")
        source, start = self.folder / Path(text).name, int(item.get("Seek", 0))
        values = np.fromfile(source, order + letter + size, np.prod(shape), offset=start)
        return values.reshape(shape)


def _uniform_grids(grid: Element) -> Iterator[Element]:
    children = grid.findall("Grid")
    if not children:
        yield grid
    in_time = grid.get("CollectionType") == "Temporal"
    for child in children[:1] if in_time else children:
        yield from _uniform_grids(child)


def _owner(grid: Element, meshes: list[Element]) -> Element:
    """The grid from which another includes its points: the one it names, or else the first."""
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    names = re.findall(r"""@Name=['"]([^'"]*)""", pointers)
    return next((mesh for mesh in meshes if mesh.get("Name") in names), meshes[0])


def _kind(name: str, width: int) -> tuple[str, int]:
    """The kind of element and its number of nodes. ``width`` is that number if known, or 0."""
    if name == "polygon":
        name = {3: "triangle", 4: "quadrilateral"}.get(width, name)
    kind = next((kind for start, kind in _NAMES.items() if name.startswith(start)), None)
    if kind is None:
        raise unusable_cells(name)
    return kind, int(re.sub(r"\D", "", name) or max(width, SHAPES[kind].corners))


def _with_cell_tags(mesh: RawMesh, name: str, tags: Block) -> RawMesh:
    """Tags list their cells by the nodes, in an order of their own. They become a field."""
    blocks = []
    for block in mesh.blocks:
        if block.kind == tags.kind and name not in block.fields:
            keys = np.sort(np.vstack([tags.corners, block.corners]), axis=1)
            cells: Ints = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
            values = np.full(len(keys), np.nan)
            values[cells[: len(tags.nodes)]] = tags.labels
            block = replace(block, fields=block.fields | {name: values[cells[len(tags.nodes) :]]})
        blocks.append(block)
    return replace(mesh, blocks=blocks, tag_sets=tuple(dict.fromkeys([*mesh.tag_sets, name])))


def _with_facet_tags(mesh: RawMesh, name: str, tags: Block) -> RawMesh:
    """Add a set of patches. Where an earlier set has the same number, this one's gets a name."""
    dim, given = tags.shape.dim, np.asarray(tags.labels)
    earlier = [block.labels for block in mesh.of_dimension(dim) if block.labels is not None]
    taken = np.concatenate([given[:0], *earlier])
    labels, names = given.astype(np.int64), dict(mesh.names)
    for number in np.intersect1d(taken, given).tolist() if dim == mesh.dim - 1 else ():
        new = names[dim, f"{name}_{number}"] = int(max(taken.max(), labels.max())) + 1
        labels[given == number] = new
        warn_user(
            f"several sets of facet tags use the number {number}. It stands for the patch of the "
            f"first, and that of {name!r} is called '{name}_{number}'."
        )
    return replace(mesh, blocks=[*mesh.blocks, replace(tags, labels=labels)], names=names)


def _side_by_side(bodies: list[RawMesh]) -> list[RawMesh]:
    """Of meshes that no collection joins, those that can be parts of one body."""
    kept = bodies[:1]
    for body in bodies[1:]:
        rivals = [other for other in kept if other.dim == body.dim and _overlap(other, body)]
        if not rivals:
            kept.append(body)
        elif _same_mesh(rivals[0], body):
            rivals[0].point_fields.update(body.point_fields | rivals[0].point_fields)
            for own, other in zip(rivals[0].blocks, body.blocks, strict=False):
                own.fields.update(other.fields | own.fields)
        else:
            warn_user(
                "the file holds several meshes in the same place, and only the first is read. If "
                "they are parts of one body, put their grids in a spatial collection."
            )
    return kept


def _same_mesh(one: RawMesh, other: RawMesh) -> bool:
    cells = one.blocks[0].nodes, other.blocks[0].nodes
    return np.array_equal(one.points, other.points) and np.array_equal(*cells)


def _overlap(one: RawMesh, other: RawMesh) -> bool:
    """Whether the boxes round the cells share more than a side, up to single precision."""
    a, b = (
        in_space(x.points[np.concatenate([y.nodes.ravel() for y in x.blocks])])
        for x in (one, other)
    )
    shared = np.minimum(a.max(axis=0), b.max(axis=0)) - np.maximum(a.min(axis=0), b.min(axis=0))
    return bool((shared[: one.dim] > 1e-6 * np.abs(a).max()).all())
