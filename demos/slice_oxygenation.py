"""Oxygen saturation of an artery and a vein in one slice, on a mesh that knows of neither.

mpirun -n 2 python demos/slice_oxygenation.py [-o DIR]

A rod of tissue lies in an inVision, which images it at four wavelengths. The data come from this
package's own solver, on a mesh with many more cells that follows the vessels, and with more
ordinates. The scattering and the Grüneisen coefficient are known.
"""

import argparse
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np

import qpat_fem as qp

WAVELENGTHS = [700, 760, 800, 850]
DIAMETER, LENGTH, PIXEL, NOISE = 20.0, 24.0, 0.2, 0.03
GROUPS = int(np.gcd(MPI.COMM_WORLD.size, len(WAVELENGTHS)))
#: By label: the name, the disc (x, y, radius), the haemoglobin in µM, and its saturation.
REGIONS = {
    1: ("tissue", (0.0, 0.0, DIAMETER / 2), 40.0, 0.65),
    2: ("artery", (-3.1, 4.3, 0.6), 2300.0, 0.97),
    3: ("vein", (2.7, -2.2, 0.9), 2300.0, 0.70),
}


def labels(pixel: float) -> qp.Image:
    centres = np.arange(-11 + pixel / 2, 11, pixel)
    x, y = np.meshgrid(centres, centres, indexing="ij")
    values = np.zeros(x.shape)
    for label, (_, (x0, y0, radius), *_) in REGIONS.items():
        values[np.hypot(x - x0, y - y0) < radius] = label
    return qp.Image(values, pixel, -11.0, thickness=1.0)


def medium(oxygenated: object, reduced: object) -> qp.Medium:
    amounts = {"HbO2": oxygenated, "Hb": reduced}
    return qp.Medium(
        chromophores={n: qp.Chromophore(x, qp.absorption_spectrum(n)) for n, x in amounts.items()},
        reduced_scattering=1.0,
        scattering_spectrum=qp.power_law(1.2, 800),
        anisotropy=0.8,
        refractive_index=1.05,
    )


def measure(beams: tuple[qp.BeamSource, ...]) -> tuple[list[qp.Image], int]:
    """The noisy images, and the cells of the mesh that made them."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "labels.npy"), labels(0.04).values)
        keys = {
            "spacing": 0.04,
            "origin": -11.0,
            "cell_size": 0.4,
            "length": LENGTH,
            "groups": GROUPS,
        }
        fine = qp.read_domain(path, length_unit="mm", **keys)
    truth = medium(
        {label: total * share for label, (*_, total, share) in REGIONS.items()},
        {label: total * (1 - share) for label, (*_, total, share) in REGIONS.items()},
    )
    experiment = qp.Experiment(fine, [beams], wavelengths=WAVELENGTHS, ordinates=86, tolerance=1e-6)
    random, images = np.random.default_rng(0), []
    simulation = experiment.simulate(truth)
    for pressure in simulation.pressure[0]:
        exact = qp.to_image(fine, pressure, labels(PIXEL))
        images.append(exact.with_values(exact.values * random.normal(1, NOISE, exact.values.shape)))
    return images, simulation.settings["light_cells"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/slice_oxygenation"))
    output = parser.parse_args().output
    beams = qp.read_device("invision", length_unit="mm")
    images, cells = measure(beams)
    rod = qp.disk(DIAMETER, length_unit="mm", length=LENGTH, groups=GROUPS)
    result = qp.reconstruct(
        qp.Experiment(rod, [beams], wavelengths=WAVELENGTHS),
        [images],
        medium(30.0, 30.0),
        unknowns=["HbO2", "Hb"],
        basis="pixels",
        noise=NOISE,
    )
    qp.write_result(result, output, overwrite=True)
    qp.plot(result, output)
    if rod.world.rank:
        return
    print(f"Light on {result.settings['light_cells']:,} cells, and on {cells:,} for the data.")
    print(f"{result.iterations} iterations in {result.seconds:.0f} s.")
    spectra = np.column_stack([qp.absorption_spectrum(x)(WAVELENGTHS) for x in ("HbO2", "Hb")])
    unmixed = np.tensordot(np.linalg.pinv(spectra), [image.values for image in images], 1)
    found = [result.fields[name].values for name in ("oxygen_saturation", "total_haemoglobin")]
    print("| | saturation, % | found | linear unmixing | haemoglobin, µM | found |")
    for label, (name, _, total, share) in REGIONS.items():
        saturation, amount, linear = (
            x[labels(PIXEL).values == label] for x in (*found, unmixed[0] / unmixed.sum(axis=0))
        )
        shares = (f"{100 * x:.1f}" for x in (share, np.nanmean(saturation), np.nanmean(linear)))
        print(f"| {name} | {' | '.join(shares)} | {total:.0f} | {np.nanmean(amount):.0f} |")


if __name__ == "__main__":
    main()
