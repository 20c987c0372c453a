"""NIRFAST's meshes: text files with one stem, of which .node and .elem must be there."""

import re
from pathlib import Path

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.files.formats.raw_mesh import Block, Fields, RawMesh
from qpat_fem.files.formats.tables import read_table
from qpat_fem.files.reading import PathLike, read_text, reading, suffix

SUFFIXES = (".node", ".elem")
#: The columns of a .param file, by the type of mesh that its first line names.
_COLUMNS = {
    "stnd": ["mua", "kappa", "ri"],
    "stnd_spn": ["mua", "mus", "g", "ri"],
    "fluor": ["muax", "kappax", "ri", "muam", "kappam", "muaf", "eta", "tau"],
}


def read_nirfast(path: Path, named: PathLike | None, first_index: int | None) -> RawMesh:
    """Read the mesh to which either file belongs, with its .region and .param if they are there.

    ``named`` is the file of the elements, if it has another stem. It may lie beside the nodes'.
    """
    elements = _beside(path, ".elem") if named is None else Path(named)
    elements = elements if elements.exists() else path.parent / elements.name
    if not elements.exists() and _beside(path, ".ele").exists():
        raise InputError(
            "with a .ele file beside it, this is TetGen's or Triangle's format, not NIRFAST's. "
            "Export the mesh as .vtk."
        )
    with reading(elements, "NIRFAST's elements"):
        cells = _numbers(elements)
        if cells.shape[1] not in (3, 4) or (cells % 1).any():
            raise InputError("each line must hold the numbers of three or four nodes.")
    dim = cells.shape[1] - 1
    with reading(nodes := _beside(path, ".node"), "NIRFAST's nodes"):
        rows = _numbers(nodes)
        if not dim < rows.shape[1] <= 4 or not np.isin(rows[:, 0], (0, 1)).all():
            raise InputError(
                "each line must hold a flag, 1 on the boundary and 0 inside, and then x, y and z."
            )
    first = int(cells.min() > 0) if first_index is None else first_index
    kind = "triangle" if dim == 2 else "tetrahedron"
    mesh = RawMesh(rows[:, 1:], [Block(kind, cells.astype(np.int64) - first)])
    mesh.check_nodes()
    if (regions := _beside(path, ".region")).exists():
        with reading(regions, "NIRFAST's regions"):
            corners = mesh.blocks[0].nodes
            mesh.blocks[0] = Block(kind, corners, _labels(_numbers(regions), corners, len(rows)))
    if (parameters := _beside(path, ".param")).exists():
        with reading(parameters, "NIRFAST's parameters"):
            mesh.point_fields.update(_parameters(parameters, len(rows)))
    return mesh


def _beside(path: Path, ending: str) -> Path:
    if suffix(path) == ending:
        return path
    capitals = path.with_suffix(ending.upper())
    return capitals if capitals.exists() else path.with_suffix(ending)


def _numbers(path: Path) -> Floats:
    values = read_table(path, numbering=False).values
    if not np.isfinite(values).all():
        row = 1 + np.isfinite(values).all(axis=1).argmin()
        raise InputError(f"row {row} of the numbers lacks a value. Fill it in.")
    return values


def _labels(regions: Floats, cells: Ints, nodes: int) -> Ints:
    """NIRFAST labels nodes. A cell gets the label of most of its own, or in a tie the highest."""
    # Converters may label the cells. But a line too few or too many must not pass for that.
    counts = (nodes, len(cells)) if abs(len(cells) - nodes) > 1 else (nodes,)
    if len(regions) not in counts or regions.shape[1] > 1 or (regions % 1).any():
        raise InputError(f"it must hold one whole number for each of the {nodes} nodes.")
    labels = regions.ravel().astype(np.int64)
    if len(labels) != nodes:
        return labels
    around = np.sort(labels[cells], axis=1)[:, ::-1]
    votes = (around[:, :, None] == around[:, None]).sum(axis=2)
    return around[np.arange(len(cells)), votes.argmax(axis=1)]


def _parameters(path: Path, nodes: int) -> Fields:
    """The columns by NIRFAST's names, and "musp", the reduced scattering that kappa implies."""
    values = _numbers(path)
    words = re.findall(r"(?m)^[ \t\"]*([A-Za-z][\w-]*)[ \t\",;]*$", read_text(path))
    # The oldest files name no type. A spectral one goes on to name its columns.
    kind = words[0].lower() if words else "fluor" if values.shape[1] == 8 else "stnd"
    names = words[1:] if kind == "spec" else _COLUMNS.get(kind)
    if names is None:
        raise InputError(
            f"the type {kind} is not known here. Use {', '.join(_COLUMNS)} or spec, or move the "
            "file away to read the mesh without it."
        )
    if values.shape != (nodes, len(names)):
        raise InputError(
            f"it has {len(values)} rows of {values.shape[1]} numbers. Give one row for each of "
            f"the {nodes} nodes, with {', '.join(names)}."
        )
    fields = dict(zip(names, values.T, strict=True))
    if kind == "stnd":
        with np.errstate(divide="ignore"):
            fields["musp"] = 1 / (3 * fields["kappa"]) - fields["mua"]
    return fields
