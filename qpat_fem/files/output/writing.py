"""From a simulation or a reconstruction on all ranks to a result folder."""

import importlib.metadata
import platform
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.io
from petsc4py import PETSc

from qpat_fem import __version__
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.files.formats.nifti import write_nifti
from qpat_fem.files.output import record
from qpat_fem.files.output.folder import claim, staged
from qpat_fem.files.output.names import file_stems, matlab_names
from qpat_fem.files.output.record import Record, image_name
from qpat_fem.files.reading import PathLike, choose
from qpat_fem.files.signals import write_arrays, write_signals
from qpat_fem.forward.simulation import Simulation
from qpat_fem.inverse.result import Reconstruction
from qpat_fem.model.detectors import Signals
from qpat_fem.model.fields import bounding_pixels, cell_values, nodal_values, to_image
from qpat_fem.model.image import Image, PixelField
from qpat_fem.model.mesh_arrays import MeshArrays
from qpat_fem.model.overlap import slab_grid

type Result = Simulation | Reconstruction
type Pixels = Image | Sequence[int] | None

_UNITS = {
    "absorption": "1/{0}",
    "scattering": "1/{0}",
    "reduced_scattering": "1/{0}",
    "HbO2": "µM",
    "Hb": "µM",
    "total_haemoglobin": "µM",
}


def write_result(
    result: Result,
    folder: PathLike,
    *,
    grid: Pixels = None,
    formats: Iterable[str] = (),
    overwrite: bool = False,
) -> None:
    """Write a result folder as the command does, without the figures. Call it on all ranks.

    Args:
        result: a Simulation or a Reconstruction.
        folder: is made if need be.
        grid: also write images.npz: on an image's pixels, or with these numbers of pixels.
            A result that was simulated or found on pixels has its own by default.
        formats: "nifti" and "mat" write the images in these formats too.
        overwrite: whether an earlier result may be replaced.
    """
    names = [formats] if isinstance(formats, str) else formats
    chosen = [choose("format", name, ("npz", "nifti", "mat")) for name in names]
    if chosen and grid is None and _own_pixels(result) is None:
        raise InputError("formats needs pixels to write. Give grid too.")
    with claim(Path(folder), result.domain.world, overwrite=overwrite, cure="overwrite=True"):
        write_claimed(result, Path(folder), grid, chosen, {})


def write_claimed(
    result: Result,
    folder: Path,
    grid: Pixels,
    formats: list[str],
    extra: Mapping[str, Any],
    signals: Sequence[Sequence[Signals]] = (),
) -> Record | None:
    """Write into a folder that is claimed. Returns the record on the first rank.

    ``signals`` are a simulation's, [source][wavelength].
    """
    domain, whole = result.domain, gather(result)
    grid = _own_pixels(result) if grid is None else grid
    images, like = _images(result, grid) if grid is not None else ({}, None)
    failure = None
    if whole is not None:
        try:
            with staged(folder, replaces_result=True) as stage:
                record.write_fields(stage / record.FIELDS, whole)
                if whole.surface is not None:
                    record.write_surface(stage / record.SURFACE, whole.surface)
                if whole.pixels:
                    record.write_pixels(stage / record.PIXELS, whole.pixels)
                if "region_numbers" in whole.summary:
                    record.write_regions(stage / record.REGIONS, whole.summary)
                if signals:
                    write_arrays(stage / record.SIGNALS, signals, domain.length_unit)
                    whole.series["signals"] = np.array([[x.values for x in row] for row in signals])
                elif whole.series:
                    np.savez(stage / record.SIGNALS, **whole.series)  # type: ignore[arg-type]
                for number, row in enumerate(signals if "ipasc" in formats else (), start=1):
                    name = f"signals_source{number}.hdf5"
                    write_signals(stage / name, row, length_unit=domain.length_unit)
                if like is not None:
                    write_images(stage, images, like, whole.summary, formats)
                whole.summary.update(extra, files=sorted(file.name for file in stage.iterdir()))
                record.write_summary(stage / record.SUMMARY, whole.summary)
        except OSError as error:
            failure = f"{folder}: the result could not be written: {error.strerror or error}."
    if failure := domain.world.bcast(failure):
        raise OSError(failure)
    return whole


def gather(result: Result) -> Record | None:
    """The whole result on the first rank, and None on the others."""
    domain = result.domain
    named: dict[str, Any] = {}
    details: dict[str, Any]
    stacks: dict[str, Any]
    if isinstance(result, Simulation):
        stacks = {"fluence": result.fluence, "pressure": result.pressure}
        details = {"kind": "simulation", "converged": True, "energy": result.energy}
    else:
        stacks, named = {"data": result.data}, dict(result.fields)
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
        details |= {} if result.explained is None else {"explained": result.explained}
    for quantity, stack in stacks.items():
        for source, row in enumerate(stack):
            named |= {image_name(quantity, source, at): x for at, x in enumerate(row)}
    linear = isinstance(result, Simulation)
    fields = {
        name: domain.gather(nodal_values(domain, x) if linear else cell_values(domain, x, name))
        for name, x in named.items()
    }
    mesh, regions, means = domain.arrays(), domain.regions(), getattr(result, "regions", {})
    leaving = result.leaving if isinstance(result, Simulation) else None
    faces = domain.comm.gather((domain.cells.surface.corners, leaving))
    if mesh is None or domain.world.rank != 0:
        return None
    summary = {
        "format": record.FORMAT,
        **details,
        "estimated_error": result.estimated_error,
        "error_parts": result.error_parts,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "length_unit": domain.length_unit,
        "sources": len(next(iter(stacks.values()))),
        "wavelengths": None if result.wavelengths is None else result.wavelengths.tolist(),
        "cells": domain.cell_count,
        "regions": regions,
        **({"regions": means, "region_numbers": regions} if means else {}),
        **({} if domain.section is None else {"length": domain.section.length}),
        "ranks": domain.world.size,
        "settings": result.settings,
        "versions": _versions(),
    }
    pixels = {name: x for name, x in named.items() if isinstance(x, PixelField)}
    series = {name: _stacked(rows) for name, rows in getattr(result, "signals", {}).items()}
    surface = None if leaving is None or faces is None else _surface(summary, faces)
    arrays = {name: np.asarray(x) for name, x in fields.items()}
    return Record(summary, mesh, arrays, pixels, series, surface)


def _surface(summary: dict[str, Any], parts: list[tuple[Floats, Any]]) -> Record:
    """From each rank's corners and exitance, in an order that does not depend on the ranks."""
    corners, values = (
        np.concatenate(x, axis) for x, axis in zip(zip(*parts, strict=True), (0, 2), strict=True)
    )
    points, faces = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    faces = np.sort(faces.reshape(corners.shape[:2]), axis=1)
    order = np.lexsort(faces.T)
    fields = {image_name("exitance", *x): values[x][order] for x in np.ndindex(values.shape[:2])}
    return Record(summary, MeshArrays(points, faces[order]), fields)


def _stacked(rows: list[list[Floats]]) -> Floats:
    """Data as (sources, wavelengths, detectors, samples), filled up with NaN."""
    parts = [x.reshape(-1, x.shape[-1]) for row in rows for x in row]
    shape = np.max([x.shape for x in parts], axis=0)
    filled = [np.pad(x, [(0, n) for n in shape - x.shape], constant_values=np.nan) for x in parts]
    return np.reshape(filled, (len(rows), -1, *shape)).astype(np.float32)


def unit_of(name: str, length_unit: str) -> str:
    """The unit of a reconstructed field; empty if it has none or is the user's own."""
    name = name.removesuffix("_low").removesuffix("_high")
    stem = "absorption" if name.startswith("absorption_") else name
    return _UNITS.get(stem, "").format(length_unit)


def _own_pixels(result: Result) -> Image | None:
    if isinstance(result, Simulation):
        return result.images["fluence"][0][0] if result.images else None
    return next((field for field in result.fields.values() if isinstance(field, Image)), None)


def _versions() -> dict[str, str]:
    return {
        "qpat_fem": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
    } | {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba")}


def _images(result: Result, grid: Image | Sequence[int]) -> tuple[dict[str, Floats], Image]:
    like = grid if isinstance(grid, Image) else bounding_pixels(result.domain, grid)
    if like.values.ndim < result.domain.dim:
        like = Image(like.values, **like.place(thickness=like.slab))

    def pixels(item: Any) -> Floats:
        if isinstance(item, list):
            return np.array([pixels(part) for part in item])
        return to_image(result.domain, item, like).values

    if isinstance(result, Simulation):
        own = _own_pixels(result)
        if own is not None and slab_grid(result.domain, own) == slab_grid(result.domain, like):
            stacks = result.images.items()
            return {k: np.array([[x.values for x in row] for row in v]) for k, v in stacks}, like
        return {"fluence": pixels(result.fluence), "pressure": pixels(result.pressure)}, like
    return {name: pixels(function) for name, function in result.fields.items()}, like


def write_images(
    folder: Path,
    images: dict[str, Any],
    like: Image,
    summary: Mapping[str, Any],
    formats: list[str],
) -> None:
    """Write images.npz, and the same in further formats."""
    unit = summary["length_unit"]
    contents: dict[str, Any] = {
        **images,
        "format": record.FORMAT,
        "length_unit": unit,
        "origin": like.origin,
        "spacing": like.spacing,
        "orientation": like.orientation,
    }
    if like.thickness is not None:
        contents["slab_thickness"] = like.thickness
    if summary["wavelengths"] is not None:
        contents["wavelengths"] = summary["wavelengths"]
    np.savez(folder / "images.npz", **contents)
    if "mat" in formats:
        variables = {new: contents[name] for name, new in matlab_names(contents).items()}
        scipy.io.savemat(folder / "images.mat", variables, do_compression=True)
    stems = file_stems(images)
    for name, values in images.items() if "nifti" in formats else ():
        name = stems[name]
        if values.ndim == like.values.ndim:
            write_nifti(folder / f"{name}.nii.gz", values, like, unit)
            continue
        for source, stack in enumerate(values, start=1):
            part = stack if len(stack) > 1 else stack[0]
            write_nifti(folder / f"{name}_source{source}.nii.gz", part, like, unit)
