"""Whole jobs through the public interface, which an earlier release can run as well."""

import sys
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from harness import fastest, peak
from scipy.spatial import Delaunay

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays
from qpat_fem.model.fields import cell_values

warnings.simplefilter("ignore")


def _unstructured(pixels: int) -> MeshArrays:
    """The Delaunay mesh of a cube's lattice, whose points are moved at random."""
    points = box_arrays([24] * 3, [pixels] * 3).points
    free = (points > 1e-9) & (points < 24 - 1e-9)
    points = points + free * np.random.default_rng(0).uniform(-8, 8, points.shape) / pixels
    return MeshArrays(points, Delaunay(points).simplices)


def _beam(mesh: int | MeshArrays, medium: qp.Medium, **options: Any) -> Any:
    arrays = box_arrays([24] * 3, [mesh] * 3) if isinstance(mesh, int) else mesh
    domain = qp.Domain.from_arrays(arrays, length_unit="mm")
    source = qp.CollimatedSource("zmin", profile=qp.Spot((12, 12, 0), 6))
    return qp.Experiment(domain, [source], **options).simulate(medium)


def beam(
    pixels: int,
    out: str | None = None,
    index: float = 1.4,
    unstructured: bool = False,
    **options: Any,
) -> dict[str, float]:
    """A cube under one beam, with its set-up: seconds, and kB a cell beyond the libraries.

    ``out`` receives the mean fluence of every cell.
    """
    medium = qp.Medium(absorption=0.02, scattering=10, anisotropy=0.9, refractive_index=index)
    mesh, kept = _unstructured(pixels) if unstructured else pixels, []

    def run() -> None:
        kept.clear()
        kept.append(_beam(mesh, medium, **options))

    _beam(3, medium, **options)
    loaded = peak()
    first = fastest(run, 1)
    domain = kept[0].domain
    memory = MPI.COMM_WORLD.allreduce(peak() - loaded) * 1e3 / domain.cell_count
    if out is not None:
        np.save(out, domain.gather(cell_values(domain, kept[0].fluence[0][0], "fluence")))
    return {"seconds": min(first, fastest(run, 2)), "memory": memory, "cells": domain.cell_count}


def square(pixels: int) -> dict[str, float]:
    """Four sources in 2D, in the groups that the command would choose."""

    def run(pixels: int) -> None:
        domain = qp.Domain.box([2, 2], [pixels] * 2, length_unit="cm")
        domain = qp.in_groups(domain, 4, inverse=False)
        sources = [qp.DiffuseSource(side) for side in ("xmin", "xmax", "ymin", "ymax")]
        qp.Experiment(domain, sources).simulate(qp.Medium(absorption=0.2, scattering=8))

    run(4)
    return {"seconds": fastest(lambda: run(pixels), 2)}


def first_use() -> dict[str, float]:
    """Two small solves, in 3D and in 2D. With an empty cache they compile their kernels."""

    def run() -> None:
        _beam(12, qp.Medium(absorption=0.02, scattering=10, anisotropy=0.9, refractive_index=1.4))
        square(20)

    return {"seconds": fastest(run, 1)}


def spectrum(count: int, pixels: int) -> dict[str, float]:
    """Blood, fat and water from 700 nm on, in steps of 5."""
    amounts = {"HbO2": lambda x: 40 + x[0], "Hb": lambda x: 30 - x[1] / 2, "water": 0.7, "fat": 0.2}
    medium = qp.Medium(
        chromophores={k: qp.Chromophore(x, qp.absorption_spectrum(k)) for k, x in amounts.items()},
        reduced_scattering=1,
        anisotropy=0.9,
        scattering_spectrum=qp.power_law(1.2, 800),
        refractive_index=1.4,
    )
    _beam(3, medium, wavelengths=[700, 705])
    wavelengths = 700 + 5 * np.arange(count)
    return {"seconds": fastest(lambda: _beam(pixels, medium, wavelengths=wavelengths), 1)}


def paper(name: str) -> dict[str, Any]:
    """One of the paper's experiments without noise, from the demos beside the package."""
    sys.path.insert(0, str(Path(qp.__file__).parents[1] / "demos" / "paper"))
    from phantoms import PHANTOMS
    from scattering import measure, recover

    recover(name, measure(PHANTOMS[name], 4, 24), 0.05, 24)
    exact, kept = measure(PHANTOMS[name], 50, 128), []
    seconds = fastest(lambda: kept.append(recover(name, exact, 0.0, 128)[0]), 1)
    return {"seconds": seconds, "errors": list(kept[0].errors.values())}


def write_mesh(out: str, pixels: int) -> dict[str, float]:
    import dolfinx

    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0] * 3, [24] * 3], [pixels] * 3)
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, out, "w") as file:
        file.write_mesh(mesh)
    return {}


def through_files(mesh: str, out: str) -> dict[str, float]:
    """Read, solve and write: the largest rank's peak in MB, beyond the libraries."""
    medium = qp.Medium(absorption=0.02, scattering=10, anisotropy=0.9, refractive_index=1.4)

    def run(domain: qp.Domain) -> None:
        experiment = qp.Experiment(domain, [qp.CollimatedSource("zmin")], tolerance=0.01)
        qp.write_result(experiment.simulate(medium), out, overwrite=True)

    run(qp.Domain.box([24] * 3, [3] * 3, length_unit="mm"))
    loaded = peak()
    run(qp.read_domain(mesh, length_unit="mm"))
    return {"memory": MPI.COMM_WORLD.allreduce(peak() - loaded, MPI.MAX)}
