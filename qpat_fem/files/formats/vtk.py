"""VTK's meshes and images, through PyVista, which is imported only when one is read."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from qpat_fem.base.errors import InputError
from qpat_fem.files.formats import containers
from qpat_fem.files.formats.cell_shapes import SHAPES
from qpat_fem.files.formats.labels import label_field
from qpat_fem.files.formats.raster import Raster
from qpat_fem.files.formats.raw_mesh import (
    Block,
    Fields,
    RawMesh,
    joined,
    scalar_fields,
    unusable_cells,
)
from qpat_fem.files.reading import check_ending, choose, reading, suffix

#: Files that only list others. Those are read one by one, so that a fault names its file.
_LISTS = (".pvtu", ".vtm", ".pvd")
SUFFIXES = (".vtu", ".vtk", ".vti", ".vtp", ".vtr", ".vts", ".vtkhdf", *_LISTS)

#: VTK's numbers for the linear, quadratic and Lagrange cells of each shape.
_CODES = {
    "vertex": (0, 1, 2),
    "line": (3, 4, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 30, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 33, 72),
    "wedge": (13, 26, 31, 32, 73),
    "pyramid": (14, 27, 37),
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes}
_POLYGON, _PIXEL, _VOXEL = 7, 8, 11
#: Bits of vtkGhostType: a copy of another piece's cell, and a blanked one.
_DUPLICATE, _HIDDEN = 1, 32


def read_vtk(path: Path, labels: str | None) -> RawMesh:
    """All pieces and blocks of a file as one mesh. Of a series in time, the first step is taken.

    In an image, the pixels whose field ``labels`` (or a usual one) is 0 or NaN are left out.
    """
    grids = list(_grids(path))
    skipped = _HIDDEN | (_DUPLICATE if suffix(path) in _LISTS else 0)
    if not grids:
        raise InputError("the file lists no mesh. Export it again.")
    return joined([_mesh(grid, labels, skipped) for grid in grids])


def read_vti(path: Path, key: str | None) -> Raster:
    """An array of an image. Point data are pixels around the points; cell data fill the cells."""
    (grid,) = _grids(path)
    arrays = _arrays(grid.point_data) | _arrays(grid.cell_data)
    counts = np.array(grid.dimensions)

    def volume(name: str) -> Any:
        shape = np.maximum(counts - 1, 1) if name in grid.cell_data else counts
        if arrays[name].size != shape.prod():
            raise InputError(f"{name} has several components. Save the one that is wanted.")
        return arrays[name].reshape(shape, order="F")

    names = [name for name in arrays if not name.startswith("vtk")]
    if key is None and len(names) != 1:
        raise InputError(
            f'the file holds {len(names)} arrays. Choose with key = "...": {", ".join(names)}.'
        )
    name = names[0] if key is None else choose("array", key, names)
    steps = np.asarray(grid.direction_matrix) * grid.spacing
    centred = (counts == 1) | (name not in grid.cell_data)
    origin = grid.origin + steps @ (np.array(grid.extent[::2]) - centred / 2)
    return Raster(containers.numeric(volume(name)), ("x", "y", "z"), steps, origin)


def _grids(path: Path) -> Iterator[Any]:
    if suffix(path) not in _LISTS:
        yield from _leaves(_load(path))
        return
    check_ending(path, "VTKFile")
    entries = [x for x in ElementTree.parse(path).iter() if x.get("Source") or x.get("file")]
    for entry in entries:
        if entry.get("timestep") == entries[0].get("timestep"):
            part = path.parent / (entry.get("Source") or entry.attrib["file"])
            with reading(part, "a part of a mesh"):
                grids = list(_grids(part))
            yield from grids


def _leaves(dataset: Any) -> Iterator[Any]:
    if hasattr(dataset, "n_cells"):
        yield dataset
    elif dataset is not None:
        for block in dataset:
            yield from _leaves(block)


def _load(path: Path) -> Any:
    import pyvista

    check_ending(path, "VTKFile")
    with _complaints_raised():
        return pyvista.get_reader(path, force_ext=suffix(path)).read()


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """VTK prints its complaints and returns what it has read so far. Raise the first instead."""
    import pyvista

    level = logging.root.manager.disable
    logging.disable()
    try:
        with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as heard:
            yield
    except RuntimeError:
        if not heard.events:
            raise
    finally:
        logging.disable(level)
    if heard.events:
        raise ValueError(re.sub(r"\s*\(0x\w+\)", "", heard.events[0].alert))


def _arrays(data: Any) -> Fields:
    """Copies of the numeric arrays. VTK's own GetArray gives None for one of text."""
    names = [name for name in data if data.VTKObject.GetArray(name) is not None]
    return {name: np.array(data[name]) for name in names}


def _mesh(grid: Any, labels: str | None, skipped: int) -> RawMesh:
    kept = np.ones(grid.n_cells, bool)
    if hasattr(grid, "spacing"):
        grid, kept = _tissue(grid, labels)
    grid = grid if hasattr(grid, "celltypes") else grid.cast_to_unstructured_grid()
    if not grid.n_cells:
        return RawMesh(np.zeros((0, 3)), [])
    fields, codes = _arrays(grid.cell_data), np.asarray(grid.celltypes)
    cells = grid.GetCells()
    offsets, nodes = np.array(cells.GetOffsetsArray()), np.array(cells.GetConnectivityArray())
    widths = np.diff(offsets)
    if "vtkGhostType" in fields:
        kept &= fields["vtkGhostType"].astype(int) & skipped == 0
    blocks = []
    for key in np.unique((256 * widths + codes)[kept]).tolist():
        width, code = divmod(key, 256)
        rows = np.flatnonzero(kept & (codes == code) & (widths == width))
        columns = np.arange(width)
        if code in (_PIXEL, _VOXEL):  # Their corners stand row by row, not in a ring.
            columns ^= (columns >> 1) & 1
        own = {name: values[rows] for name, values in fields.items()}
        blocks.append(Block(_kind(code, width), nodes[offsets[rows, None] + columns], None, own))
    return RawMesh(np.array(grid.points), blocks, {}, _arrays(grid.point_data))


def _tissue(image: Any, labels: str | None) -> tuple[Any, Any]:
    """An image whose labels are on its cells, and which of these have one."""
    on_cells = scalar_fields([(image.n_cells, _arrays(image.cell_data))])
    fields = scalar_fields([(image.n_points, _arrays(image.point_data))]) | on_cells
    name = label_field(fields, labels)
    if name is None:
        return image, np.ones(image.n_cells, bool)
    if name not in on_cells:
        image = image.points_to_cells()
    return image, np.nan_to_num(fields[name]) != 0


def _kind(code: int, width: int) -> str:
    import pyvista

    kind = {3: "triangle", 4: "quadrilateral"}.get(width) if code == _POLYGON else _KINDS.get(code)
    if kind is None:
        raise unusable_cells(pyvista.CellType(code).name.lower().replace("_", " "))
    if SHAPES[kind].dim and width < SHAPES[kind].corners:
        raise InputError(f"a {kind} has only {width} node(s). Export the mesh again.")
    return kind
