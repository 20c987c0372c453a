"""Absorption in a mouse-like cross-section, in 2D, from four noisy images.

mpirun -n 2 python demos/mouse_section.py [-o DIR]

The data come from this package's own solver on a finer mesh. Every cell is unknown, but the mesh
follows the organs' outlines and the scattering is known, which both flatter the error.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

import qpat_fem as qp

MESHES = Path(__file__).parents[1] / "meshes"
ORGANS = {"muscle": 0.02, "liver": 0.07, "kidney": 0.045, "spine": 0.01, "vessel": 0.1}
NOISE = 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/mouse_section"))
    output = parser.parse_args().output
    sources = [qp.DiffuseSource(side) for side in ("left", "right", "bottom", "top")]
    start = qp.Medium(absorption=0.02, reduced_scattering=1.0, anisotropy=0.8, gruneisen=0.2)
    truth = replace(start, absorption=ORGANS)

    fine = qp.read_domain(MESHES / "mouse_section_fine.msh", length_unit="mm")
    pixels, random, data = (
        qp.Image(np.zeros((96, 80)), 0.25, [-12, -10]),
        np.random.default_rng(0),
        [],
    )
    for [pressure] in qp.Experiment(fine, sources).simulate(truth).pressure:
        exact = qp.to_image(fine, pressure, pixels).values
        data.append(pixels.with_values(exact * random.normal(1, NOISE, exact.shape)))

    domain = qp.read_domain(MESHES / "mouse_section.msh", length_unit="mm")
    experiment = qp.Experiment(domain, sources)
    result = qp.reconstruct(experiment, data, start, unknowns=["absorption"], noise=NOISE)
    qp.write_result(result, output, grid=pixels, overwrite=True)
    qp.plot(result, output, truth=truth)
    true, found, guess = (
        qp.to_image(domain, x.absorption, pixels).values for x in (truth, result.medium, start)
    )
    errors = [np.sqrt(np.nansum((x - true) ** 2) / np.nansum(true**2)) for x in (found, guess)]
    if domain.world.rank == 0:
        print("Relative L2 error: {:.1%} (starting guess: {:.1%})".format(*errors))


if __name__ == "__main__":
    main()
