"""A result folder read back as Functions, on any number of ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.base.parallel import Comm, anywhere, collectively
from qpat_fem.base.units import centimetres
from qpat_fem.files.images import Stack
from qpat_fem.files.output.record import Record, read_record
from qpat_fem.files.reading import PathLike
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.model.fields import Function, to_function


@dataclass(frozen=True, eq=False)
class StoredResult:
    """What a result folder holds.

    Attributes:
        domain: the mesh with its regions. Boundary patches are not stored.
        summary: the contents of summary.json.
        fields: of a reconstruction, each unknown and derived field by name: a Function, or an
            Image if it was found pixel by pixel.
        fluence, pressure: [source][wavelength]. A reconstruction has no fluence, and its pressure
            is the measured one.
    """

    domain: Domain
    summary: dict[str, Any]
    fields: dict[str, Function | Image]
    fluence: list[list[Function]]
    pressure: list[list[Function | Image]]


def read_result(folder: PathLike, *, comm: Comm = MPI.COMM_WORLD) -> StoredResult:
    """Read a folder that the command or `write_result` wrote. Call it on all ranks."""
    with collectively(comm):
        record = read_record(Path(folder))
    summary = record.summary
    domain = Domain.from_arrays(record.mesh, length_unit=summary["length_unit"], comm=comm)

    def field(name: str, label: str) -> Any:
        return record.pixels.get(name) or _function(domain, record, record.fields[name], label)

    def images(quantity: str) -> list[list[Any]]:
        return [[field(name, quantity) for name in row] for row in record.image_names(quantity)]

    if summary["kind"] == "simulation":
        return StoredResult(domain, summary, {}, images("fluence"), images("pressure"))
    fields = {x: field(x, x) for x in summary["units"]}
    return StoredResult(domain, summary, fields, [], images("data"))


def pressure_on(
    domain: Domain, record: Record, sources: int, wavelengths: Sequence[float] | None
) -> list[list[Any]]:
    """A stored simulation's pressure, as data for a reconstruction on ``domain``."""
    summary = record.summary
    if summary["kind"] != "simulation":
        raise InputError("this is a reconstruction. Name a folder that qpat simulate wrote.")
    if summary["sources"] != sources:
        raise InputError(
            f"the simulation has {summary['sources']} source(s), but the case {sources}. "
            "Give both the same sources."
        )
    factor = centimetres(summary["length_unit"]) / centimetres(domain.length_unit)
    mesh = replace(record.mesh, points=record.mesh.points * factor, mixture=None)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    ratio = np.ptp(mesh.points, axis=0).max() / (domain.high - domain.low).max()
    apart = len(low) != domain.dim or (low >= domain.high).any() or (high <= domain.low).any()
    if apart or not 0.15 < ratio < 7:
        raise InputError(
            f"the simulation's mesh spans {low.round(6)} to {high.round(6)} {domain.length_unit}, "
            f"but the case's {domain.low.round(6)} to {domain.high.round(6)}. Use the same body."
        )
    stated = None if summary["wavelengths"] is None else np.array(summary["wavelengths"])
    rows: list[Any] = record.images("pressure")
    if wavelengths is not None:
        rows = [Stack(row, stated).at(wavelengths) for row in rows]
    centres = mesh.points[mesh.cells].mean(axis=1)
    same = len(centres) == domain.cell_count and not anywhere(
        domain.comm,
        1e-9 * domain.cells.widths < np.abs(centres[domain.cells.ids] - domain.cells.centres).T,
    )
    if same:
        message = "the data were simulated on this very mesh, so errors will look too small."
        warn_user(message)
        own = domain
    else:
        own = Domain.from_arrays(mesh, length_unit=domain.length_unit, comm=domain.comm)
    moved = replace(record, mesh=mesh)
    return [
        [_function(own, moved, values / factor**domain.dim, "pressure") for values in row]
        for row in rows
    ]


def _function(domain: Domain, record: Record, whole: Floats, name: str) -> Function:
    values = whole[domain.cells.ids]
    if values.ndim == 2:
        # DOLFINx is free to number a cell's nodes in another order than the file.
        stored = record.mesh.points[record.mesh.cells[domain.cells.ids]]
        gaps = np.abs(domain.cells.vertices[:, :, None] - stored[:, None]).sum(axis=3)
        values = np.take_along_axis(values, gaps.argmin(axis=2), axis=1)
    return to_function(domain, values, name)
