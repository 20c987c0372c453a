"""Both haemoglobins of the Monte Carlo mouse section with their intervals, from what a user knows.

python demos/mouse_intervals.py [-o DIR]

That is the outline, the scanner, and typical values. The scattering and its exponent are uncertain,
and the noise is estimated. The section is fitted from calibrated images, then with an unknown
scale, and last from one such image alone. Only pixels that hold one tissue are judged.
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from sections import UNCERTAIN, WAVELENGTHS, start

import qpat_fem as qp

MOUSE = np.load(Path(__file__).parents[1] / "tests" / "reference" / "mouse_section.npz")
PLACE = {"spacing": 0.2, "origin": [-12.8, -12.8]}
PURE = MOUSE["pure"] & (MOUSE["labels"] > 0)
BLOOD = np.where(MOUSE["labels"] > 0, MOUSE["HbO2"] + MOUSE["Hb"], np.nan)
TRUTH = {"total_haemoglobin": BLOOD, "oxygen_saturation": MOUSE["HbO2"] / BLOOD}
TRUTH["absorption"] = MOUSE["absorption"][2]


def fit(body: qp.Domain, *, one: bool = False, **options: Any) -> qp.Reconstruction:
    """From the four images, or from the ``one`` at 800 nm."""
    beams = [qp.read_device("invision", length_unit="mm")]
    images = [qp.Image(x, thickness=1.0, **PLACE) for x in MOUSE["pressure"]]
    options |= {"basis": "pixels", "progress": False}
    if one:
        medium = qp.Medium(absorption=0.017, reduced_scattering=0.9, anisotropy=0.8)
        options |= {"unknowns": ["absorption"], "uncertain": {"scattering": 0.25}}
        return qp.reconstruct(qp.Experiment(body, beams), [images[2]], medium, **options)
    options |= {"unknowns": ["HbO2", "Hb"], "uncertain": UNCERTAIN}
    experiment = qp.Experiment(body, beams, wavelengths=WAVELENGTHS)
    return qp.reconstruct(experiment, [images], start(), **options)


def describe(result: qp.Reconstruction) -> str:
    """Errors and widths are in %, and those of the saturation in points."""
    lines = ["| | " + " | ".join(MOUSE["names"]) + " | pixels covered | median half-width |"]
    for name in sorted(TRUTH.keys() & result.fields.keys()):
        truth = TRUTH[name]
        found, low, high = (result.fields[name + end].values for end in ("", "_low", "_high"))
        unit = 0.01 * (np.ones(truth.shape) if "saturation" in name else truth)
        parts = [PURE & (MOUSE["labels"] == k) for k in range(1, len(MOUSE["names"]) + 1)]
        errors = [f"{(found - truth)[x].mean() / unit[x].mean():+.1f}" for x in parts]
        covered = np.mean(((low <= truth) & (truth <= high))[PURE])
        width = np.median((high - low)[PURE] / 2 / unit[PURE])
        lines.append(f"| {name} | {' | '.join(errors)} | {covered:.0%} | {width:.1f} |")
    for name, factor in result.factors.items():
        lines.append("{}: {mean:.2f} ({low:.2f} to {high:.2f})".format(name, **factor))
    return "\n".join([*lines, f"left of the width if an input were known: {result.narrowing}"])


def draw(result: qp.Reconstruction, path: Path) -> None:
    figure = Figure(figsize=(13, 6), layout="constrained")
    scales = {"total_haemoglobin": (0, 400, "µM"), "oxygen_saturation": (0.3, 1, "")}
    for row, (name, (low, high, unit)) in zip(figure.subplots(2, 4), scales.items(), strict=True):
        found = [result.fields[name + end].values for end in ("", "_low", "_high")]
        titles = "true", "found", "low end", "high end"
        for axes, title, values in zip(row, titles, [TRUTH[name], *found], strict=True):
            extent = -12.8, 12.8, -12.8, 12.8
            shown = axes.imshow(values.T, origin="lower", extent=extent, vmin=low, vmax=high)
            axes.set(title=title, xlabel="x (mm)", ylabel="y (mm)")
        figure.colorbar(shown, ax=row, label=f"{name.replace('_', ' ')} {unit}")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/mouse_intervals"))
    folder, speaks = parser.parse_args().output, MPI.COMM_WORLD.rank == 0
    if speaks:
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "outline.npy", np.uint8(MOUSE["labels"] > 0))
    MPI.COMM_WORLD.barrier()
    body = qp.read_domain(
        folder / "outline.npy", length_unit="mm", cell_size="auto", length=30, **PLACE
    )
    fit(body, one=True)  # This loads the kernels, which would else count in the first time.
    for options in ({}, {"fit_scale": True}, {"fit_scale": True, "one": True}):
        plain, result = (fit(body, uncertainty=x, **options) for x in (False, True))
        if speaks:
            print(f"\n{options}: {plain.seconds:.1f} s, and {result.seconds:.1f} with intervals")
            print(describe(result), flush=True)
        if speaks and not options:
            draw(result, folder / "haemoglobin.png")


if __name__ == "__main__":
    main()
