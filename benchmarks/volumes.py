"""Whole volumes: a cube of tissue with three vessels, lit on one side, with 5% noise."""

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from harness import fastest, peak
from scipy import ndimage

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays
from qpat_fem.meshing.refinement import refine
from qpat_fem.model.spectra import spectrum_values

warnings.simplefilter("ignore")

WIDTH, NOISE, WAVELENGTHS = 25.6, 0.05, [700, 760, 800, 850]
#: A point on each vessel's axis, its direction, and its radius in mm.
VESSELS = [
    ((7, 0, 4), (0.2, 1, 0.1), 0.5),
    ((0, 15, 7), (1, 0.1, 0.15), 0.8),
    ((19, 0, 14), (-0.3, 1, 0), 0.7),
]
#: In the tissue and in the vessels.
ABSORPTION = {"absorption": (0.01, 0.2)}
BLOOD = {"HbO2": (30.0, 900.0), "Hb": (15.0, 200.0)}
LIGHT = [qp.CollimatedSource("zmin")]


def clearance(x: Any) -> np.ndarray:
    """The distance from the nearest vessel's wall, negative inside."""
    nearest = np.inf
    for point, direction, radius in VESSELS:
        offsets = [x[i] - point[i] for i in range(3)]
        along = sum(a * b for a, b in zip(offsets, direction, strict=True)) / np.linalg.norm(
            direction
        )
        nearest = np.minimum(
            nearest, np.sqrt(np.abs(sum(a**2 for a in offsets) - along**2)) - radius
        )
    return nearest


def in_vessels(voxels: int) -> np.ndarray:
    return clearance(np.ix_(*[(np.arange(voxels) + 0.5) * WIDTH / voxels] * 3)) < 0


def medium(fields: dict[str, Any]) -> qp.Medium:
    blood = {x: qp.Chromophore(fields[x], qp.absorption_spectrum(x)) for x in BLOOD if x in fields}
    return qp.Medium(
        absorption=fields.get("absorption", 0.0),
        chromophores=blood,
        reduced_scattering=1.0,
        anisotropy=0.8,
        refractive_index=1.05,
    )


def light(out: str, blood: bool) -> dict[str, float]:
    """Save the fluence on 128³ voxels, from a mesh that is refined along the vessels."""
    arrays = box_arrays([WIDTH] * 3, [16] * 3)
    for reach in (0.9, 0.3):
        distances = clearance(arrays.points[arrays.cells].mean(axis=1).T)
        arrays = refine(arrays, np.flatnonzero(np.abs(distances) < reach))[0]
    fine = qp.Domain.from_arrays(arrays, length_unit="mm")
    values = BLOOD if blood else ABSORPTION
    truth = medium(
        {k: lambda x, v=v: np.where(clearance(x) < 0, v[1], v[0]) for k, v in values.items()}
    )
    experiment = qp.Experiment(
        fine, LIGHT, wavelengths=WAVELENGTHS if blood else None, tolerance=1e-5
    )
    images = [qp.to_image(fine, x, [128] * 3).values for x in experiment.simulate(truth).fluence[0]]
    if MPI.COMM_WORLD.rank == 0:
        np.save(out, np.float32(images))
    return {"cells": fine.cell_count}


def scan(fluence: str, out: str, voxels: int, blood: bool) -> dict[str, float]:
    """Save the noisy images, with the true absorption of each voxel."""
    inside, random = in_vessels(voxels), np.random.default_rng(0)
    for at, fine in enumerate(np.load(fluence)):
        ends = np.array(ABSORPTION["absorption"])
        if blood:
            spectra = {
                x: spectrum_values(qp.absorption_spectrum(x), np.array(WAVELENGTHS), "mm", x)[at]
                for x in BLOOD
            }
            ends = sum(np.multiply(BLOOD[x], spectra[x]) for x in BLOOD)
        on_voxels = ndimage.zoom(fine, voxels / len(fine), order=1, mode="nearest", grid_mode=True)
        pressure = on_voxels * ends[1 * inside] * random.normal(1, NOISE, inside.shape)
        np.save(f"{out}{at}.npy", pressure)
    return {}


def fit(out: str, blood: bool, cells: int = 12, **options: Any) -> dict[str, Any]:
    """From reading the images to writing the result."""
    values, wavelengths, kept = BLOOD if blood else ABSORPTION, WAVELENGTHS if blood else None, []

    def run() -> None:
        body = qp.Domain.box([WIDTH] * 3, [cells] * 3, length_unit="mm")
        paths = [f"{out}{at}.npy" for at in range(len(wavelengths or [0]))]
        spacing = WIDTH / len(np.load(paths[0], mmap_mode="r"))
        kept.append(
            qp.reconstruct(
                qp.Experiment(body, LIGHT, wavelengths=wavelengths),
                [[qp.read_image(path, body, spacing=spacing) for path in paths]],
                medium({name: 1.5 * x[0] for name, x in values.items()}),
                unknowns=list(values),
                basis="pixels",
                noise=NOISE,
                **options,
            )
        )
        qp.write_result(kept[0], Path(out + "result"), overwrite=True)

    seconds, memory = fastest(run, 1), MPI.COMM_WORLD.allreduce(peak())
    [result] = kept
    inside = in_vessels(len(result.data[0][0].values))
    errors = {
        name: [result.fields[name].values[inside == k].mean() / ends[k] - 1 for k in (0, 1)]
        for name, ends in values.items()
    }
    counts = {
        "cells": result.settings["light_cells"],
        "products": result.settings["hessian_products"],
    }
    return {
        "seconds": seconds,
        "memory": memory,
        "errors": errors,
        "steps": result.iterations,
    } | counts
