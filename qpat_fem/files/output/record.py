"""A result as plain arrays on one rank, and its files: the summary, the fields and the pixels."""

import csv
import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import meshio
import numpy as np
from pydantic import BaseModel, Field, PositiveFloat, PositiveInt, ValidationError

from qpat_fem.base.arrays import Floats, Ints, pair_rows
from qpat_fem.base.errors import InputError
from qpat_fem.base.units import centimetres
from qpat_fem.files.output.names import xml_characters
from qpat_fem.files.output.shared_vtu import CORNERS
from qpat_fem.files.reading import check_ending, read_text, reading
from qpat_fem.geometry.cells import face_nodes, simplex_volumes
from qpat_fem.geometry.image import Grid, PixelField
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.geometry.mixture import Mixture

FORMAT = 1
SUMMARY = "summary.json"
FIELDS = "fields.vtu"
MIXTURE = "mixture.npz"
PIXELS = "pixels.npz"
REGIONS = "regions.csv"
SIGNALS = "signals.npz"
SURFACE = "surface.vtu"
_RESTORE = "Restore the folder, or run the case again."


class _Summary(BaseModel, strict=True):
    """The entries of a summary on which reading and drawing rely."""

    kind: Literal["simulation", "reconstruction", "image"]
    length_unit: str
    sources: PositiveInt
    wavelengths: list[float] | None
    regions: dict[str, int] | dict[str, dict[str, dict[str, float | None]]]
    region_numbers: dict[str, int] = Field(default_factory=dict)
    files: list[str] = Field(default_factory=list)
    length: PositiveFloat = 1.0


class _ReconstructionSummary(BaseModel, strict=True):
    """Those that a reconstruction adds."""

    converged: bool
    misfit: list[float | None]
    units: dict[str, str]


@dataclass(frozen=True, eq=False)
class Record:
    """``fields`` have shape (cells,), or (cells, nodes) where they are linear in each cell.

    A result that was found pixel by pixel has the same fields as ``pixels``, too.
    ``series`` are its time series by name, each (sources, wavelengths, detectors, samples).
    ``surface`` is a simulation's exitance, on the mesh of the boundary faces.
    """

    summary: dict[str, Any]
    mesh: MeshArrays
    fields: dict[str, Floats]
    pixels: dict[str, PixelField] = field(default_factory=dict)
    series: dict[str, Floats] = field(default_factory=dict)
    surface: "Record | None" = None

    def images(self, quantity: str) -> list[list[Floats]]:
        """The "fluence", "pressure" or "data" of each source at each wavelength."""
        return [[self.fields[name] for name in row] for row in self.image_names(quantity)]

    def image_names(self, quantity: str) -> list[list[str]]:
        """The names of those fields."""
        sources, wavelengths = self.summary["sources"], len(self.summary["wavelengths"] or [0])
        return [[image_name(quantity, i, at) for at in range(wavelengths)] for i in range(sources)]


def image_name(quantity: str, source: int, wavelength: int) -> str:
    """The name of one image's field. Names count from 1, as messages and figures do."""
    return f"{quantity}_source{source + 1}_wavelength{wavelength + 1}"


def write_pixels(path: Path, pixels: dict[str, PixelField]) -> None:
    """Write images that share their pixels, as one array with a list of names."""
    first = next(iter(pixels.values()))
    place = {key: value for key, value in first.place().items() if value is not None}
    np.savez(path, names=list(pixels), values=[x.values for x in pixels.values()], **place)


def _read_pixels(path: Path) -> dict[str, PixelField]:
    with reading(path, "a result"), np.load(path, allow_pickle=False) as file:
        place = {key: file[key][()] for key in file if key not in ("names", "values")}
        pairs = zip(file["names"].tolist(), file["values"], strict=True)
        return {name: PixelField(values, **place) for name, values in pairs}


def write_mixture(path: Path, mixture: Mixture) -> None:
    """Write the thin parts of regions that are averaged over the cells."""
    arrays = {name: getattr(mixture, name) for name in ("hosts", "numbers", "voxels", "inside")}
    np.savez_compressed(path, origin=mixture.grid.origin, steps=mixture.grid.steps, **arrays)


def _read_mixture(path: Path, cells: int) -> Mixture:
    """It is checked here, because the compiled code that cuts its voxels checks nothing."""
    with reading(path, "a result"), np.load(path, allow_pickle=False) as file:
        hosts, numbers, voxels, inside = (file[x] for x in ("hosts", "numbers", "voxels", "inside"))
        origin, steps = file["origin"], file["steps"]
        sound = (hosts.shape, origin.shape, steps.shape) == ((cells,), (3,), (3, 3))
        sound &= voxels.ndim == 3 and voxels.dtype == np.uint8 and inside.shape == voxels.shape
        if not (sound and voxels.max() < len(numbers) and np.isin(hosts, numbers).all()):
            raise InputError(f"it does not fit the mesh of {FIELDS}. {_RESTORE}")
        grid = Grid(voxels.shape, tuple(origin.tolist()), tuple(map(tuple, steps.tolist())))
        return Mixture(hosts, numbers, grid, voxels, inside)


def write_surface(path: Path, surface: Record) -> None:
    """Write the boundary faces with their fields."""
    points, faces = surface.mesh.points, surface.mesh.cells
    cells = [("line" if points.shape[1] == 2 else "triangle", faces)]
    data = {name: [values] for name, values in surface.fields.items()}
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    meshio.vtu.write(path, meshio.Mesh(points, cells, cell_data=data))


def _read_surface(path: Path, summary: dict[str, Any]) -> Record:
    with reading(path, "a result"):
        check_ending(path, "VTKFile")
        stored = meshio.vtu.read(path)
        faces = stored.cells[0].data
        mesh = MeshArrays(stored.points[:, : faces.shape[1]], faces)
        surface = Record(summary, mesh, {name: x[0] for name, x in stored.cell_data.items()})
        if not all(x.shape == mesh.points[faces].shape[:1] for x, *_ in surface.images("exitance")):
            raise InputError(f"its faces are damaged. {_RESTORE}")
        return surface


def write_regions(path: Path, summary: dict[str, Any]) -> None:
    """Write the regions' means and their intervals as a table."""
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(["region", "quantity", "unit", "mean", "low", "high"])
        for region, fields in summary["regions"].items():
            for name, interval in fields.items():
                numbers = (f"{interval[key]:.6g}" for key in ("mean", "low", "high"))
                table.writerow([region, name, summary["units"][name], *numbers])


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""
    text = json.dumps(summary, default=lambda value: np.asarray(value).tolist())
    plain = json.loads(text, parse_constant=lambda _: None)
    path.write_text(json.dumps(plain, indent=2) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    """A result folder's summary."""
    if not (folder / SUMMARY).exists():
        raise InputError(
            f"{folder}: no result is here, for there is no {SUMMARY}. Name the folder that "
            "qpat simulate or qpat reconstruct wrote."
        )
    with reading(folder / SUMMARY, "a summary"):
        summary = json.loads(read_text(folder / SUMMARY))
        if summary["format"] != FORMAT:
            raise InputError(f"format {summary['format']} is not known here. Update qpat_fem.")
        try:
            _Summary.model_validate(summary)
            if summary["kind"] == "reconstruction":
                _ReconstructionSummary.model_validate(summary)
        except ValidationError as error:
            fault = error.errors()[0]
            state = "missing" if fault["type"] == "missing" else "not what was written"
            raise InputError(f"{fault['loc'][0]} is {state}. {_RESTORE}") from None
        centimetres(summary["length_unit"])
        return summary


def read_record(folder: Path) -> Record:
    """All of a result folder but its images, on the calling rank."""
    summary, series = read_summary(folder), {}
    if summary["kind"] == "image":
        raise InputError(
            f"{folder}: this is a folder of qpat image. Read its images.npz as an image."
        )
    if SIGNALS in summary.get("files", ()):
        with reading(folder / SIGNALS, "a result"), np.load(folder / SIGNALS) as file:
            series = {
                name: file[name] for name in ("signals", "measured", "fitted") if name in file
            }
    pixels = _read_pixels(folder / PIXELS) if PIXELS in summary.get("files", ()) else {}
    numbers = summary.get("region_numbers", summary["regions"])
    with reading(folder / FIELDS, "a result"):
        mesh, fields = _read_fields(folder / FIELDS, summary.get("units", {}))
        record = Record(summary, replace(mesh, region_names=numbers), fields, pixels, series)
        simulated = summary["kind"] == "simulation"
        needed = [] if simulated else list(summary["units"])
        if summary["sources"] > len(fields):
            raise InputError(f"it has too few fields for the sources of {SUMMARY}. {_RESTORE}")
        for quantity in ("fluence", "pressure") if simulated else ("data",):
            needed += [name for row in record.image_names(quantity) for name in row]
        if missing := [name for name in needed if name not in fields]:
            raise InputError(f"it lacks the field {missing[0]!r} of {SUMMARY}. {_RESTORE}")
        if summary.get("cells", len(mesh.cells)) != len(mesh.cells):
            raise InputError(f"it has not the {summary['cells']} cells of {SUMMARY}. {_RESTORE}")
    if MIXTURE in summary.get("files", ()):
        mixture = _read_mixture(folder / MIXTURE, len(mesh.cells))
        record = replace(record, mesh=replace(record.mesh, smoothed=True, mixture=mixture))
    if SURFACE in summary.get("files", ()):
        return replace(record, surface=_read_surface(folder / SURFACE, summary))
    return record


def _read_fields(path: Path, names: Iterable[str]) -> tuple[MeshArrays, dict[str, Floats]]:
    """The mesh and its fields, checked here because DOLFINx and VTK abort on a broken mesh."""
    check_ending(path, "VTKFile")
    stored = meshio.vtu.read(path)
    spelt = {xml_characters(name): name for name in names}
    data = {name: blocks[0] for name, blocks in stored.cell_data.items()}
    if [block.type for block in stored.cells] not in (["triangle"], ["tetra"]):
        raise InputError(f"its cells are not all triangles or all tetrahedra. {_RESTORE}")
    cells = stored.cells[0].data.astype(np.int64)
    points = np.asarray(stored.points[:, : cells.shape[1] - 1], float)
    shapes = {values.shape for values in data.values()} - {cells.shape[:1], cells.shape}
    if shapes or "region" not in data or not _is_a_mesh(points, cells):
        raise InputError(f"its mesh is damaged. {_RESTORE}")
    mesh = MeshArrays(points, cells, data.pop("region"))
    corners = {name: values for name, values in data.items() if values.ndim == 2}
    return mesh, {
        spelt.get(name, name): corners.get(name + CORNERS, values)
        for name, values in data.items()
        if name not in corners
    }


def _is_a_mesh(points: Floats, cells: Ints) -> bool:
    """Whether all points are used, all cells have a volume, and no face has more than two cells."""
    dim = points.shape[1]
    if not (np.isfinite(points).all() and np.array_equal(np.unique(cells), range(len(points)))):
        return False
    try:
        simplex_volumes(points[cells])
    except InputError:
        return False
    partners = pair_rows(np.sort(cells[:, face_nodes(dim)], axis=2).reshape(-1, dim))
    paired = np.flatnonzero(partners >= 0)
    repeated = pair_rows(np.sort(cells, axis=1)) >= 0
    return bool((partners[partners[paired]] == paired).all() and not repeated.any())
