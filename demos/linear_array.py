"""Oxygen saturation of a vessel under a linear array, from the series of three wavelengths.

mpirun -n 2 python demos/linear_array.py [-o DIR]

The array has 128 elements, and a slit of light on either side. The data come from this package's
own solvers, with a finer mesh that follows the vessel, more ordinates and smaller pixels. The
scattering is stated 15% too low, as uncertain. The fit's mesh knows nothing of the vessel.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

import qpat_fem as qp

WAVELENGTHS, NOISE = [700, 760, 850], 0.01
#: In mm: half a wavelength at 5.5 MHz, above which the series hold only noise.
PIXEL = 0.14
WIDTH, DEPTH, LENGTH = 28.0, 14.0, 28.0
#: The vessel's centre and radius in mm; then the haemoglobin in µM and its saturation.
CENTRE, RADIUS, VESSEL, TISSUE = (15.2, 6.0), 0.7, (2300.0, 0.9), (40.0, 0.65)

ARRAY = qp.Detectors(
    np.column_stack([WIDTH / 2 + 0.3 * (np.arange(128) - 63.5), np.full(128, -3.0)]),
    sampling_rate=40,
    sound_speed=1540,
    thickness=1.0,
    centre_frequency=2.5,
    bandwidth=1.2,
    element_width=0.27,
)
SLITS = [
    qp.BeamSource(
        (WIDTH / 2, -6, 6 * side),
        (0, 1, -0.7 * side),
        aperture=qp.Aperture(width=20, along=(1, 0, 0)),
        divergence=25,
    )
    for side in (1, -1)
]


def in_vessel(x: np.ndarray) -> np.ndarray:
    return np.hypot(x[0] - CENTRE[0], x[1] - CENTRE[1]) < RADIUS


def medium(oxygenated: object, reduced: object, scattering: float) -> qp.Medium:
    amounts = {"HbO2": oxygenated, "Hb": reduced}
    return qp.Medium(
        chromophores={n: qp.Chromophore(x, qp.absorption_spectrum(n)) for n, x in amounts.items()},
        reduced_scattering=scattering,
        scattering_spectrum=qp.power_law(1.2, 800),
        anisotropy=0.8,
    )


def measure(folder: Path) -> list[qp.Signals]:
    """The noise is white, and 1% of the largest sample."""
    labels = 1 + in_vessel((np.indices((700, 350)) + 0.5) * 0.04)
    if MPI.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "labels.npy", labels)
    MPI.COMM_WORLD.barrier()
    keys = {"spacing": 0.04, "cell_size": 0.7, "length": LENGTH}
    fine = qp.read_domain(folder / "labels.npy", length_unit="mm", **keys)
    regions = {1: TISSUE, 2: VESSEL}
    truth = medium(
        {label: amount * share for label, (amount, share) in regions.items()},
        {label: amount * (1 - share) for label, (amount, share) in regions.items()},
        1.0,
    )
    experiment = qp.Experiment(fine, [SLITS], wavelengths=WAVELENGTHS, ordinates=86, tolerance=1e-5)
    exact = [qp.record(fine, x, ARRAY) for x in experiment.simulate(truth).pressure[0]]
    random, level = np.random.default_rng(0), NOISE * np.abs(exact[0].values).max()
    return [replace(x, values=random.normal(x.values, level)) for x in exact]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/linear_array"))
    output = parser.parse_args().output
    pulses = measure(output)
    body = qp.extrude(qp.Domain.box([WIDTH, DEPTH], [20, 10], length_unit="mm"), LENGTH)
    experiment = qp.Experiment(body, [SLITS], wavelengths=WAVELENGTHS)
    like = qp.Image(np.zeros((round(WIDTH / PIXEL), round(DEPTH / PIXEL))), PIXEL, thickness=1.0)
    inside = in_vessel((np.indices(like.values.shape) + 0.5) * PIXEL)
    start, options = medium(25.0, 25.0, 0.85), {"unknowns": ["HbO2", "Hb"], "basis": "pixels"}

    def saturation(oxygenated: np.ndarray, reduced: np.ndarray) -> float:
        return 100 * oxygenated[inside].sum() / (oxygenated + reduced)[inside].sum()

    def report(text: str) -> None:
        if body.world.rank == 0:
            print(text, flush=True)

    result = qp.reconstruct(
        experiment,
        [pulses],
        start,
        pixel_size=PIXEL,
        uncertain={"scattering": 0.2},
        uncertainty=True,
        **options,
    )
    qp.write_result(result, output, overwrite=True)
    qp.plot(result, output)
    ends = (result.fields["oxygen_saturation" + end].values[inside] for end in ("_low", "_high"))
    low, high = (100 * x.mean() for x in ends)
    found = saturation(*(result.fields[name].values for name in options["unknowns"]))
    report(f"The vessel's saturation is {100 * VESSEL[1]:.0f}%.")
    report(f"From the series: {found:.1f}, {low:.1f} to {high:.1f}, in {result.seconds:.0f} s")

    images = [qp.initial_pressure(x, like, length_unit="mm")[0] for x in pulses]
    spectra = np.column_stack([qp.absorption_spectrum(x)(WAVELENGTHS) for x in ("HbO2", "Hb")])
    unmixed = np.tensordot(np.linalg.pinv(spectra), [x.values for x in images], 1)
    report(f"Linear unmixing of the initial pressures: {saturation(*unmixed):.1f}")
    with warnings.catch_warnings(action="ignore"):  # No light explains band-limited images.
        floor = 0.03 * images[0].values.max()
        staged = qp.reconstruct(experiment, [images], start, noise_floor=floor, **options)
    found = saturation(*(staged.fields[name].values for name in options["unknowns"]))
    report(f"In two stages, through those images: {found:.1f}")


if __name__ == "__main__":
    main()
