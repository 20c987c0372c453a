"""Experiments E to J of Mamonov and Ren: scattering media.

The data are simulated on a mesh twice as fine per axis and averaged over the pixels. Every
reconstruction is told the noise level and that it is of a phantom, and has the default settings.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from common import Row, distance, draw
from phantoms import PHANTOMS, Phantom

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays

PIXELS, ORDINATES, NOISE = 50, 128, 0.05
METHODS = ("nonlinear", "born", "rytov")


def experiment(phantom: Phantom, pixels: int, ordinates: int, *, tagged: bool = False) -> Any:
    """With ``tagged``, each part of the phantom in which the truth is constant is a region."""
    mesh, ranks = box_arrays([2, 2], [pixels, pixels]), MPI.COMM_WORLD.size
    if tagged:
        centres = mesh.points[mesh.cells].mean(axis=1).T
        values = np.array([field(centres) for field in phantom.truth.values()])
        mesh = replace(mesh, cell_labels=np.unique(values, axis=1, return_inverse=True)[1])
    images = len(phantom.sources) * len(phantom.wavelengths or [0])
    domain = qp.Domain.from_arrays(mesh, length_unit="cm", groups=np.gcd(ranks, images))
    return qp.Experiment(
        domain, phantom.sources, wavelengths=phantom.wavelengths, ordinates=ordinates
    )


def measure(phantom: Phantom, pixels: int, ordinates: int) -> list[list[qp.Image]]:
    """The exact images, [source][wavelength]."""
    simulation = experiment(phantom, 2 * pixels, ordinates).simulate(phantom.medium())
    domain = simulation.domain
    return [[qp.to_image(domain, x, [pixels] * 2) for x in row] for row in simulation.pressure]


def noisy(data: list[list[qp.Image]], noise: float) -> list[list[qp.Image]]:
    """Independent multiplicative noise on each pixel."""
    normal = np.random.default_rng(0).standard_normal
    return [
        [x.with_values(x.values * (1 + noise * normal(x.values.shape))) for x in row]
        for row in data
    ]


def recover(
    name: str,
    exact: list[list[qp.Image]],
    noise: float,
    ordinates: int,
    pixels: int | None = None,
    **options: Any,
) -> tuple[Row, dict[str, qp.Image]]:
    """Add noise, reconstruct, and compare with the truth's pixel averages."""
    phantom, like = PHANTOMS[name], exact[0][0]
    setup = experiment(
        phantom, pixels or len(like.values), ordinates, tagged="per_region" in options
    )
    result = qp.reconstruct(
        setup,
        noisy(exact, noise),
        phantom.start,
        unknowns=list(phantom.truth),
        noise=noise,
        **{"texture": 0} | options,
    )
    found, truth, guess = (
        {key: qp.to_image(setup.domain, fields[key], like) for key in phantom.truth}
        for fields in (result.fields, phantom.truth, phantom.guesses())
    )
    errors, guesses = ({key: distance(x[key], truth[key]) for key in x} for x in (found, guess))
    method = options.get("method", "nonlinear") + ", per region" * ("per_region" in options)
    return Row(name, method, noise, errors, guesses, result.seconds, result.iterations), found


def run(name: str, folder: Path, methods: tuple[str, ...] = METHODS) -> Iterator[Row]:
    """One experiment by each method, without noise and with it, and its figure."""
    phantom = PHANTOMS[name]
    exact = measure(phantom, PIXELS, ORDINATES)
    domain = experiment(phantom, PIXELS, ORDINATES).domain
    panels = {
        key: [("truth", qp.to_image(domain, field, exact[0][0]))]
        for key, field in phantom.truth.items()
    }
    for method in methods:
        for noise in (0, NOISE):
            row, found = recover(name, exact, noise, ORDINATES, method=method)
            for key, image in found.items():
                panels[key].append((f"{method}, {noise:.0%} noise", image))
            yield row
    if name.startswith("G") and "nonlinear" in methods:
        yield recover(name, exact, NOISE, ORDINATES, per_region=True)[0]
    shown = noisy(exact, NOISE)[: 1 + 2 * len(methods)]
    data = [(f"source {number}", row[0]) for number, row in enumerate(shown, 1)]
    draw(folder / f"{name}.png", f"Experiment {name}", panels | {"pressure": data})
