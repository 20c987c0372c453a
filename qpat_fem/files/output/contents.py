"""What a result folder holds of a simulation or a reconstruction."""

import importlib.metadata
import platform
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from qpat_fem import __version__
from qpat_fem.base.arrays import Floats
from qpat_fem.files.output.record import FORMAT, Record, image_name
from qpat_fem.forward.simulation import Simulation
from qpat_fem.geometry.image import PixelField
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.inverse.result import Reconstruction
from qpat_fem.model.fields import cell_values, nodal_values

type Result = Simulation | Reconstruction

_UNITS = {
    "absorption": "1/{0}",
    "scattering": "1/{0}",
    "reduced_scattering": "1/{0}",
    "HbO2": "µM",
    "Hb": "µM",
    "total_haemoglobin": "µM",
}


def gather(result: Result) -> Record | None:
    """The whole result on the first rank, and None on the others."""
    domain = result.domain
    fields: dict[str, Any] = {name: domain.gather(x) for name, x in cell_fields(result)}
    mesh, summary, surface = domain.arrays(), summary_of(result), surface_of(result)
    if mesh is None or domain.world.rank != 0:
        return None
    return Record(summary, mesh, fields, pixels_of(result), series_of(result), surface)


def cell_fields(result: Result) -> Iterator[tuple[str, Floats]]:
    """Each field on the local cells: at their nodes for a simulation, and else their means."""
    domain, linear = result.domain, isinstance(result, Simulation)
    for name, field in _named(result).items():
        yield name, nodal_values(domain, field) if linear else cell_values(domain, field, name)


def pixels_of(result: Result) -> dict[str, PixelField]:
    """The fields that were found pixel by pixel."""
    return {name: x for name, x in _named(result).items() if isinstance(x, PixelField)}


def series_of(result: Result) -> dict[str, Floats]:
    """A reconstruction's measured and fitted series."""
    return {name: _stacked(rows) for name, rows in getattr(result, "signals", {}).items()}


def surface_of(result: Result) -> Record | None:
    """A simulation's exitance on the first rank, in an order that does not depend on the ranks."""
    if not isinstance(result, Simulation):
        return None
    parts = result.domain.comm.gather((result.domain.cells.surface.corners, result.face_exitance))
    if parts is None:
        return None
    corners, values = np.concatenate([x[0] for x in parts]), np.dstack([x[1] for x in parts])
    points, faces = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    faces = np.sort(faces.reshape(corners.shape[:2]), axis=1)
    order = np.lexsort(faces.T)
    fields = {image_name("exitance", *x): values[x][order] for x in np.ndindex(values.shape[:2])}
    summary = {"sources": len(values), "wavelengths": _wavelengths(result)}
    return Record(summary, MeshArrays(points, faces[order]), fields)


def summary_of(result: Result) -> dict[str, Any]:
    """The entries of summary.json. Call it on all ranks."""
    domain, details = (
        result.domain,
        {"kind": "simulation", "converged": True, "energy": result.energy},
    )
    if isinstance(result, Reconstruction):
        details = {
            "kind": "reconstruction",
            "converged": bool(result.converged),
            "misfit": result.misfit,
            "weight": result.weights,
            "scale": result.scale,
            "factors": result.factors,
            "undetermined": result.undetermined,
            "units": {name: unit_of(name, domain.length_unit) for name in result.fields},
        } | ({"energy": result.energy} if result.energy else {})
        details |= {"narrowing": result.narrowing} if result.narrowing else {}
        details |= {} if result.explained is None else {"explained": result.explained}
    regions, means = domain.regions(), getattr(result, "regions", {})
    return {
        "format": FORMAT,
        **details,
        "estimated_error": result.estimated_error,
        "error_parts": result.error_parts,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "length_unit": domain.length_unit,
        "sources": len(result.fluence if isinstance(result, Simulation) else result.data),
        "wavelengths": _wavelengths(result),
        "cells": domain.cell_count,
        "regions": regions,
        **({"regions": means, "region_numbers": regions} if means else {}),
        **({} if domain.section is None else {"length": domain.section.length}),
        "ranks": domain.world.size,
        "settings": result.settings,
        "versions": _versions(),
    }


def _wavelengths(result: Result) -> list[float] | None:
    return None if result.wavelengths is None else result.wavelengths.tolist()


def _named(result: Result) -> dict[str, Any]:
    named: dict[str, Any] = dict(getattr(result, "fields", {}))
    for quantity in ("fluence", "pressure") if isinstance(result, Simulation) else ("data",):
        for source, row in enumerate(getattr(result, quantity)):
            named |= {image_name(quantity, source, at): x for at, x in enumerate(row)}
    return named


def _stacked(rows: list[list[Floats]]) -> Floats:
    """Data as (sources, wavelengths, detectors, samples), filled up with NaN."""
    parts = [x.reshape(-1, x.shape[-1]) for row in rows for x in row]
    shape = np.max([x.shape for x in parts], axis=0)
    filled = [np.pad(x, [(0, n) for n in shape - x.shape], constant_values=np.nan) for x in parts]
    return np.reshape(filled, (len(rows), -1, *shape)).astype(np.float32)


def unit_of(name: str, length_unit: str) -> str:
    """The unit of a reconstructed field; empty if it has none or is the user's own."""
    name = name.removesuffix("_low").removesuffix("_high")
    stem = "absorption" if name.startswith("absorption_") and name != "absorption_factor" else name
    return _UNITS.get(stem, "").format(length_unit)


def _versions() -> dict[str, str]:
    return {
        "qpat_fem": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
    } | {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba")}
