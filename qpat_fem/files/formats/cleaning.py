"""From a mesh as its file holds it to clean triangles or tetrahedra."""

import re
from dataclasses import replace

import numpy as np

from qpat_fem.base.arrays import Floats, Ints, pair_rows
from qpat_fem.base.errors import InputError
from qpat_fem.files.formats import labels, seams
from qpat_fem.files.formats.higher_order import edge_excess, with_higher_order
from qpat_fem.files.formats.raw_mesh import (
    Fields,
    RawMesh,
    cell_fields,
    in_space,
    scalar_fields,
)
from qpat_fem.files.formats.splitting import split
from qpat_fem.geometry.cells import face_nodes, simplex_volumes
from qpat_fem.geometry.mesh_arrays import MeshArrays

#: Fields that converters add for their own use.
_BOOKKEEPING = re.compile(r"gmsh:|\w+:(ref|index)$|vtk(Ghost|Original)")


def clean(raw: RawMesh, wanted: str | None = None) -> MeshArrays:
    """Keep the cells of the highest dimension, the points they use, and labelled boundary facets.

    ``wanted`` names the cell field with the region numbers. Point fields become cell averages.
    Triangles and tetrahedra keep the file's order, on which checkpoints rely.
    """
    _check(raw)
    dim, points = raw.dim, in_space(raw.points)
    own, lower = raw.of_dimension(dim), raw.of_dimension(dim - 1)
    on_cells, on_points = cell_fields(own), scalar_fields([(len(points), raw.point_fields)])
    on_points = {name: values for name, values in on_points.items() if name not in on_cells}
    merged = seams.merge_nodes(points, own, lower)
    nodes, parents, nodal = split(own, np.column_stack([points, *on_points.values()]), merged)
    merged = np.concatenate([merged, np.arange(len(merged), len(nodal))])
    fields = {name: values[parents] for name, values in on_cells.items()}
    fields |= {name: nodal[nodes, 3 + i].mean(axis=1) for i, name in enumerate(on_points)}

    label_field, cell_labels = _regions(raw, fields, parents, wanted)
    kept, cell_labels, _ = labels.drop_repeats(merged[nodes], cell_labels)
    used, cells = np.unique(merged[nodes[kept]], return_inverse=True)
    region_names, boundary_names = (
        {n: int(k) for (d, n), k in raw.names.items() if d == level} for level in (dim, dim - 1)
    )
    mesh = MeshArrays(
        _in_plane(nodal[used, :3], dim),
        cells.reshape(-1, dim + 1),
        cell_labels,
        region_names=region_names,
        boundary_names=boundary_names,
        fields={name: values[kept].astype(float) for name, values in fields.items()},
    )
    outer = _boundary(mesh)
    if lower:
        numbers = np.full(len(merged), -1)
        numbers[used] = np.arange(len(used))
        facets, elements, _ = split(lower, nodal, merged)
        values = cell_fields(lower).get(label_field or "", labels.from_groups(lower))
        marks = labels.whole_numbers(values[elements], label_field)
        facets, marks = labels.patches(numbers[merged[facets]], marks, outer, boundary_names)
        mesh = replace(mesh, facets=facets, facet_labels=marks)
    if (excess := edge_excess(own, nodal, nodes[kept])) is not None:
        mesh = with_higher_order(mesh, list(on_points), nodal[nodes[kept]], excess)
    return replace(mesh, fields={k: v for k, v in mesh.fields.items() if not _BOOKKEEPING.match(k)})


def _check(raw: RawMesh) -> None:
    if raw.dim < 2:
        raise InputError(
            "the mesh has no triangles or tetrahedra. Gmsh saves only elements in physical "
            "groups once there is one, so add a Physical Surface or Volume."
        )
    if raw.points.shape[1] < raw.dim:
        raise InputError("the tetrahedra's nodes have two coordinates. Give three.")
    raw.check_nodes()
    finite = np.isfinite(raw.points).all(axis=1)
    if not all(finite[block.nodes].all() for block in raw.of_dimension(raw.dim)):
        raise InputError("a node has a coordinate that is not finite. Mend or remove it.")


def _regions(
    raw: RawMesh, fields: Fields, parents: Ints, wanted: str | None
) -> tuple[str | None, Ints]:
    """The label field, if that is where the labels come from, and each simplex's label."""
    blocks = raw.of_dimension(raw.dim)
    if wanted is None and raw.tag_sets:
        tags = labels.from_tag_sets({name: fields[name] for name in raw.tag_sets})
        return None, labels.whole_numbers(tags, None)
    grouped = wanted is None and any(block.labels is not None for block in blocks)
    name = None if grouped else labels.label_field(fields, wanted)
    values = labels.from_groups(blocks)[parents] if name is None else fields[name]
    return name, labels.whole_numbers(values, name)


def _boundary(mesh: MeshArrays) -> Ints:
    """The sorted nodes of the faces that only one cell has. Refuses flat cells."""
    dim = mesh.points.shape[1]
    volumes = simplex_volumes(mesh.points[mesh.cells])
    faces = np.sort(mesh.cells[:, face_nodes(dim)], axis=2).reshape(-1, dim)
    outer = np.flatnonzero(pair_rows(faces) < 0)
    corners = mesh.points[faces[outer]]
    spans = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.abs(np.linalg.det(spans @ spans.mT))) / (dim - 1)
    seams.warn_of_walls(corners, dim * volumes[outer // (dim + 1)] / areas)
    return faces[outer]


def _in_plane(points: Floats, dim: int) -> Floats:
    spans = np.ptp(points, axis=0)
    if dim == 2 and spans[2:].sum() > 1e-6 * spans.max():
        raise InputError(
            "the triangles do not lie in a plane z = constant. If they bound a body, fill it with "
            "tetrahedra (in Gmsh, with a Physical Volume); a 2D mesh must lie in x and y."
        )
    return np.ascontiguousarray(points[:, :dim])
