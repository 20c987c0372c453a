"""Whether memory stays level over many runs, and how the estimate that refuses jobs compares."""

import warnings
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
import psutil
from harness import peak

import qpat_fem as qp
from qpat_fem.forward.resources import Job

warnings.simplefilter("ignore")


def growth(kind: str, repeats: int) -> dict[str, float]:
    """All ranks' memory in MB, after a tenth of the runs and after all. Each has a new mesh."""
    medium, held = qp.Medium(absorption=0.02, scattering=1), []
    for run in range(1, repeats + 1):
        domain = qp.Domain.box([4, 4], [6, 6], length_unit="mm")
        experiment = qp.Experiment(domain, [qp.CollimatedSource("xmin")], ordinates=8)
        light = experiment.simulate(qp.Medium(absorption=0.03, scattering=1))
        if kind != "solves":
            optimiser = "lbfgs" if run % 5 == 0 else "gauss-newton"
            options = {"unknowns": ["absorption"], "noise": 0.02, "optimiser": optimiser}
            qp.reconstruct(experiment, light.pressure, medium, **options)
        if run in (repeats // 10, repeats):
            held.append(MPI.COMM_WORLD.allreduce(psutil.Process().memory_info().rss / 1e6))
    return {"early": held[0], "late": held[1]}


def against_estimate(dim: int, cells: int, sources: int, pixels: int | None) -> dict[str, float]:
    """The peak and its estimate, in MB. With ``pixels`` there is a step of a fit: 0 on cells."""
    domain = qp.Domain.box([20] * dim, [cells] * dim, length_unit="mm")
    sides = ["xmin", "ymax", "xmax", "ymin"][:sources]
    experiment = qp.Experiment(domain, [qp.CollimatedSource(x) for x in sides], tolerance=1e-4)
    medium = qp.Medium(absorption=0.01, reduced_scattering=1, anisotropy=0.9)
    pressures = experiment.simulate(medium).pressure
    if pixels is not None:
        images = [qp.to_image(domain, x, [pixels or cells] * dim) for [x] in pressures]
        data = [x.with_values(1.2 * x.values) for x in images]
        options: dict[str, Any] = {"basis": "pixels" if pixels else "cells", "max_iterations": 1}
        with suppress(qp.ConvergenceError):
            qp.reconstruct(experiment, data, medium, unknowns=["absorption"], noise=0.05, **options)
    needed = Job(
        cells=domain.cell_count,
        dim=dim,
        sources=sources,
        inverse=pixels is not None,
        pixels=(pixels or 0) ** dim,
        ranks=domain.world.size,
    ).memory()
    return {"peak": MPI.COMM_WORLD.allreduce(peak()), "estimate": float(np.round(needed / 1e6))}
