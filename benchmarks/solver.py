"""Measurements of qpat_fem alone: the sweep, whole solves, and the optimisers."""

import warnings
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from harness import fastest, peak

import qpat_fem as qp
from qpat_fem.forward.estimate import Estimator
from qpat_fem.transport.dg.equations import Emission

warnings.simplefilter("ignore")


def experiment(dim: int, pixels: int, sources: int, groups: int = 1, **options: Any) -> Any:
    """A square or cube of 2 cm, lit on its sides in turn."""
    domain = qp.Domain.box([2] * dim, [pixels] * dim, length_unit="cm", groups=groups)
    sides = [axis + end for axis in "xyz"[:dim] for end in ("min", "max")] * sources
    return qp.Experiment(domain, [qp.DiffuseSource(side) for side in sides[:sources]], **options)


def medium(anisotropy: float, absorption: Any = 0.2) -> qp.Medium:
    return qp.Medium(absorption=absorption, reduced_scattering=8, anisotropy=anisotropy)


def sweep(dim: int, pixels: int, sources: int, ordinates: int) -> dict[str, float]:
    """Nanoseconds per node, ordinate and source: of the sweep, and with its source and moments."""
    setup = experiment(dim, pixels, sources, ordinates=ordinates)
    cells = setup.domain.cells
    equations = setup.discretise(medium(0))[0].scheme.equations
    total, emission = np.full(len(cells), 8.2), np.ones((1, *cells.neighbours.shape, sources))
    out = equations.parts(np.zeros((equations.size, sources)))

    def alone() -> None:
        for block in equations.blocks(sources):
            psi = equations.space("radiance", (block.stop - block.start, *emission.shape[1:]))
            equations.sweeper.sweep(psi, block, ones, None)

    ones, unknowns = np.ones(len(cells)), emission.size * len(equations.weights)
    whole = fastest(lambda: equations.transport(total, Emission.of(emission), None, None, out), 15)
    equations.space("radiance", (2, *emission.shape[1:])).fill(0)
    return {"sweep": 1e9 * fastest(alone, 15) / unknowns, "whole": 1e9 * whole / unknowns}


def bandwidth() -> dict[str, float]:
    """GB/s of one core that reads one large array and writes another."""
    source, target = np.ones(50_000_000), np.ones(50_000_000)
    return {"rate": 2e-9 * source.nbytes / fastest(lambda: np.copyto(target, source), 5)}


def estimate_cost(dim: int, pixels: int, sources: int, beam: bool) -> dict[str, float]:
    """Seconds of a simulation with its set-up, and those of it that the error's estimate takes."""
    spent = [0.0]

    def timed(method: Any) -> Any:
        def call(*arguments: Any) -> None:
            spent[0] += fastest(lambda: method(*arguments), 1)

        return call

    def run(pixels: int) -> None:
        spent[0], setup = 0.0, experiment(dim, pixels, sources)
        if beam:
            setup = qp.Experiment(setup.domain, [qp.CollimatedSource("xmin")])
        setup.simulate(replace(medium(0.9), refractive_index=1.4))

    for name in ("__init__", "add"):
        setattr(Estimator, name, timed(getattr(Estimator, name)))
    run(pixels)  # Large meshes have kernels of their own to compile.
    return {"whole": fastest(lambda: run(pixels), 1), "estimate": spent[0]}


def solve(
    dim: int, pixels: int, anisotropy: float, sources: int = 1, repeats: int = 3, **options: Any
) -> dict[str, float]:
    """Seconds with the set-up and without, and the memory beyond the loaded libraries."""
    experiment(dim, 4, sources, **options).simulate(medium(anisotropy))
    loaded, kept = peak(), []

    def first() -> None:
        kept.append(experiment(dim, pixels, sources, **options))
        kept.append(kept[0].simulate(medium(anisotropy)).iterations)

    cold, memory = fastest(first, 1), MPI.COMM_WORLD.allreduce(peak() - loaded)
    again = fastest(lambda: kept[0].simulate(medium(anisotropy)), repeats) if repeats else cold
    return {"first": cold, "seconds": again, "iterations": kept[1], "memory": memory}


def optimisers(unknowns: list[str]) -> dict[str, list[float]]:
    """Seconds and iterations of each optimiser, on smooth fields with 2% noise."""
    fields = {
        "absorption": lambda x: 0.2 + 0.1 * np.sin(3 * x[0]),
        "scattering": lambda x: 8 + 2 * np.sin(3 * x[1]),
        "gruneisen": lambda x: 1 + 0.3 * np.cos(2 * x[0] + x[1]),
    }
    start, fine = qp.Medium(absorption=0.2, scattering=8), experiment(2, 60, 4)
    pressure = fine.simulate(replace(start, **{name: fields[name] for name in unknowns})).pressure
    noise = 1 + 0.02 * np.random.default_rng(0).standard_normal((4, 30, 30))
    exact = [qp.to_image(fine.domain, x, [30, 30]) for [x] in pressure]
    data = [x.with_values(x.values * factors) for x, factors in zip(exact, noise, strict=True)]
    report = {}
    for name in ("gauss-newton", "lbfgs", "gauss-newton"):  # The first run loads the kernels.
        options = {"unknowns": unknowns, "noise": 0.02, "optimiser": name}
        result = qp.reconstruct(experiment(2, 30, 4), data, start, **options)
        report[name] = [result.seconds, result.iterations]
    return report
