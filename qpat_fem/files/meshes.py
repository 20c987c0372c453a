"""From a mesh file to a Domain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import Comm, collectively
from qpat_fem.base.units import centimetres
from qpat_fem.files import images
from qpat_fem.files.formats import containers, nirfast, node_arrays, vtk
from qpat_fem.files.formats.cleaning import clean
from qpat_fem.files.formats.gmsh import read_gmsh
from qpat_fem.files.formats.netgen import read_netgen
from qpat_fem.files.formats.raw_mesh import RawMesh
from qpat_fem.files.formats.xdmf import read_xdmf
from qpat_fem.files.image_layout import ImageLayout
from qpat_fem.files.reading import PathLike, reading, suffix
from qpat_fem.files.shared_meshes import SharedXdmf
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays
from qpat_fem.meshing.extrusion import extrude
from qpat_fem.meshing.shapes import outline_arrays

#: Hears of a mesh's number of cells and its dimension as soon as they are known, and may refuse.
type Admission = Callable[[int, int], None]

_READERS = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".vol": read_netgen}


@dataclass(frozen=True, kw_only=True)
class MeshFile:
    """A mesh file and what a user says about it. The fields are those of `read_domain`."""

    path: Path
    nodes: str | None = None
    elements: PathLike | None = None
    first_index: int | None = None
    labels: str | None = None
    region_names: Mapping[str, int] = field(default_factory=dict)
    boundary_names: Mapping[str, int] = field(default_factory=dict)
    cell_size: float | str | None = None
    follow_thin_parts: bool = False
    length: float | None = None
    #: Its ``file_unit`` holds for every format, the rest for a label image.
    layout: ImageLayout = field(default_factory=ImageLayout)


def read_domain(
    path: PathLike,
    *,
    length_unit: str,
    file_unit: str | None = None,
    nodes: str | None = None,
    elements: PathLike | None = None,
    first_index: int | None = None,
    labels: str | None = None,
    region_names: Mapping[str, int] | None = None,
    boundary_names: Mapping[str, int] | None = None,
    cell_size: float | str | None = None,
    follow_thin_parts: bool = False,
    length: float | None = None,
    comm: Comm = MPI.COMM_WORLD,
    groups: int = 1,
    **image: Any,
) -> Domain:
    """Read a mesh from Gmsh, XDMF, VTK, Netgen, NIRFAST, arrays, or a label image.

    Other cells than straight triangles and tetrahedra are cut into those.
    The file's cell and point fields are in ``domain.fields``, ready for use as coefficients.

    Args:
        path: the file.
        length_unit: "mm", "cm" or "m". Coefficients will be per this unit.
        file_unit: the unit of the file's coordinates, if it is another.
        nodes, elements: the names of these arrays in a MATLAB, NumPy or HDF5 file, if they are
            unusual. Where ``path`` holds only the nodes, ``elements`` is the other file.
        first_index: 0 or 1, the number of the first node. By default it is found out.
        labels: the cell field that holds the region numbers, if its name is unusual.
        region_names, boundary_names: names for the file's numbers.
        cell_size: mesh a label image's smooth outlines, with edges of this length at the surface,
            or "auto". Without it, each pixel is cut up. Parts of a volume that are far thinner
            may be averaged over the cells, with a warning.
        follow_thin_parts: average nothing, and follow every outline however many cells that takes.
        length: take a 2D mesh as the plane z = 0 of a body this long, as `extrude` does.
        comm, groups: the ranks, and in how many groups they each hold the whole mesh.
        image: for a label image, ``key``, ``axes``, ``index``, ``spacing`` and ``origin`` as in
            `read_image`. Its pixels that are 0 or NaN lie outside the tissue.
    """
    file = MeshFile(
        path=Path(path),
        nodes=nodes,
        elements=elements,
        first_index=first_index,
        labels=labels,
        region_names=region_names or {},
        boundary_names=boundary_names or {},
        cell_size=cell_size,
        follow_thin_parts=follow_thin_parts,
        length=length,
        layout=ImageLayout(file_unit=file_unit, **image),
    )
    if (shared := read_shared(file, length_unit, comm, lambda *_: groups)) is not None:
        return shared if length is None else extrude(shared, length)
    arrays = read_mesh(file, length_unit, comm)
    with about(path):
        domain = Domain.from_arrays(arrays, length_unit=length_unit, comm=comm, groups=groups)
        return domain if length is None else extrude(domain, length)


def read_shared(
    file: MeshFile, length_unit: str, comm: Comm, groups: Callable[[int, int], int]
) -> Domain | None:
    """A large mesh of which each rank reads its share; None if the file must be read whole.

    ``groups`` is an Admission that returns their number. ``length`` is not applied yet.
    """
    factor = centimetres(file.layout.file_unit or length_unit) / centimetres(length_unit)
    with SharedXdmf(file.path, comm) as xdmf, about(file.path):
        if not xdmf.cells or _describes_an_image(file):
            return None
        domain = xdmf.domain(length_unit, factor, groups(xdmf.cells, xdmf.dim), file.labels)
        if domain is not None:
            regions, patches = (
                np.array([*x.values()], int) for x in (domain.regions(), domain.patches())
            )
            domain.region_names = _named({}, file.region_names, regions)
            domain.boundary_names = _named(domain.boundary_names, file.boundary_names, patches)
        return domain


def read_mesh(
    file: MeshFile, length_unit: str, comm: Comm, admit: Admission = lambda *_: None
) -> MeshArrays:
    """The whole mesh in ``length_unit`` on every rank. ``length`` is not applied yet."""
    # One rank runs the mesher, so that all have the same mesh whatever their processors.
    alone = file.cell_size is not None
    with collectively(comm):
        arrays = None if alone and comm.rank else _read_whole(file, length_unit, admit)
    return comm.bcast(arrays) if alone else arrays  # type: ignore[return-value]


def _read_whole(file: MeshFile, length_unit: str, admit: Admission) -> MeshArrays:
    factor = centimetres(file.layout.file_unit or length_unit) / centimetres(length_unit)
    with reading(file.path, "a mesh"):
        raw = _read_raw(file)
        if raw is None:
            layout = file.layout
            if suffix(file.path) == ".vti":
                layout = replace(layout, key=layout.key or file.labels)
            image = images.read_stack(file.path, layout, length_unit, None).images[0]
            if file.cell_size is None:
                arrays = _mesh_pixels(image, admit)
            else:
                arrays = outline_arrays(
                    image,
                    file.cell_size,
                    length_unit,
                    is_slice=file.length is not None,
                    region_names=file.region_names,
                    follow_thin_parts=file.follow_thin_parts,
                )
        else:
            if _describes_an_image(file):
                raise InputError(
                    "key, axes, index, spacing, origin and cell_size describe a label image, but "
                    "this is a mesh. Remove them; file_unit states the unit of its coordinates."
                )
            fewest = sum(len(x.nodes) * x.shape.simplices for x in raw.of_dimension(raw.dim))
            if any(block.shape.simplices > 1 for block in raw.of_dimension(raw.dim)):
                admit(fewest, raw.dim)  # Cutting them up takes memory itself.
            arrays = clean(replace(raw, points=np.asarray(raw.points, float) * factor), file.labels)
            admit(len(arrays.cells), arrays.points.shape[1])
        regions = arrays.cell_labels if arrays.mixture is None else arrays.mixture.present
        return replace(
            arrays,
            region_names=_named(arrays.region_names, file.region_names, regions),
            boundary_names=_named(arrays.boundary_names, file.boundary_names, arrays.facet_labels),
        )


def _describes_an_image(file: MeshFile) -> bool:
    layout = replace(file.layout, file_unit=None)
    given = any(value is not None for value in (layout.spacing, layout.origin, file.cell_size))
    return given or layout != ImageLayout()


def _read_raw(file: MeshFile) -> RawMesh | None:
    """The nodes and elements, or None if the file is an image."""
    kind = suffix(file.path)
    if kind in _READERS:
        return _READERS[kind](file.path)
    if kind in vtk.SUFFIXES and not (kind in images.SUFFIXES and _describes_an_image(file)):
        return vtk.read_vtk(file.path, file.labels)
    if kind in nirfast.SUFFIXES:
        return nirfast.read_nirfast(file.path, file.elements, file.first_index)
    if kind not in images.SUFFIXES:
        known = ", ".join([*_READERS, *vtk.SUFFIXES, *nirfast.SUFFIXES])
        raise InputError(
            f"{kind or 'this'} is no mesh format. Use {known}, arrays of nodes and "
            "elements in .mat or .npz, or a label image."
        )
    if file.elements is not None and suffix(Path(file.elements)) in images.SUFFIXES:
        columns = (node_arrays.read_columns(Path(path)) for path in (file.path, file.elements))
        return node_arrays.from_arrays(next(columns), next(columns), file.first_index)
    if kind not in containers.SUFFIXES or kind == ".npy" or file.layout.key is not None:
        return None
    with containers.open_arrays(file.path) as contents:
        found = node_arrays.find_arrays(contents)
        nodes, elements = file.nodes or found[0], file.elements or found[1]
        if nodes is not None and elements is not None:
            return node_arrays.read_node_arrays(contents, nodes, str(elements), file.first_index)
        if file.layout.spacing is None:
            raise InputError(
                f"the file holds {', '.join(list(contents)[:20])}. Name the mesh's arrays with "
                "nodes and elements, or give a label image's key and spacing."
            )
    return None


def _mesh_pixels(image: Image, admit: Admission) -> MeshArrays:
    """Cut each pixel that is neither 0 nor NaN into simplices, labelled with its value."""
    labels, dim = np.nan_to_num(image.values), image.values.ndim
    if (labels % 1).any() or (labels < 0).any() or not labels.any():
        raise InputError(
            "a label image must hold whole numbers: 0 outside the tissue, and a region's number, "
            "or just 1, inside."
        )
    per_pixel = 2 if dim == 2 else 6
    admit(per_pixel * int(np.count_nonzero(labels)), dim)
    spans = [
        np.flatnonzero(np.moveaxis(labels, i, 0).any(axis=(1, 2)[: dim - 1])) for i in range(dim)
    ]
    cropped = labels[tuple(slice(span[0], span[-1] + 1) for span in spans)].astype(np.int64)
    box = box_arrays(cropped.shape, cropped.shape)
    cell_labels = np.repeat(cropped.ravel(), per_pixel)
    used, cells = np.unique(box.cells[cell_labels > 0], return_inverse=True)
    indices = box.points[used] + [span[0] for span in spans]
    points = image.origin + indices @ np.array(image.grid.steps).T
    inside = cell_labels[cell_labels > 0]
    return MeshArrays(points, cells.reshape(-1, dim + 1), inside, pixelated=True)


def _named(own: Mapping[str, int], given: Mapping[str, int], labels: Any) -> dict[str, int]:
    present = [] if labels is None else np.unique(labels[labels >= 0]).tolist()
    for name, number in given.items():
        if number not in present:
            known = ", ".join(map(str, present)) or "none"
            raise InputError(
                f"{name} = {number} names a label that the mesh lacks. It has: {known}."
            )
    return {name: number for name, number in own.items() if number not in given.values()} | dict(
        given
    )
