"""How often the 95% intervals hold the truth, in random sections and in uniform phantoms.

mpirun -n 2 python demos/interval_coverage.py [--count 50] [--first 0] [-o DIR]

Each section of sections.py is fitted from its four images and from typical values, with the
scattering and its exponent uncertain and the noise left to be estimated. The fit's mesh follows the
organs and the two large vessels, so that they are regions; the unknowns are pixels, and know
nothing of that. The ranks share the sections. Their images are kept in the folder for another run.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import sections

import qpat_fem as qp

QUANTITIES = ("total_haemoglobin", "oxygen_saturation")
#: Whether the sections are uniform, and the options of their fit.
STUDIES: dict[str, tuple[bool, dict[str, Any]]] = {
    "tissue": (False, {}),
    "tissue, fit_scale": (False, {"fit_scale": True}),
    "uniform": (True, {}),
    "uniform, texture = 0": (True, {"texture": 0}),
}


def stored(seed: int, folder: Path, *, uniform: bool) -> sections.Section:
    """A section from the folder, or a new one."""
    path = folder / f"{'uniform' if uniform else 'tissue'}_{seed}.npz"
    if not path.exists():
        np.savez(path, **vars(sections.section(seed, folder, uniform=uniform)))
    with np.load(path) as file:
        return sections.Section(**{name: file[name][()] for name in file})


def fit(section: sections.Section, folder: Path, **options: Any) -> qp.Reconstruction:
    """From what a user would know."""
    experiment = sections.experiment(
        section.labels, sections.PIXEL, folder, "auto", wavelengths=sections.WAVELENGTHS
    )
    options = {"basis": "pixels", "uncertain": sections.UNCERTAIN, "uncertainty": True} | options
    data = [[sections.image(x) for x in section.images]]
    return qp.reconstruct(experiment, data, sections.start(), unknowns=["HbO2", "Hb"], **options)


def judge(section: sections.Section, result: qp.Reconstruction) -> dict[str, Any]:
    """For each quantity, rows of the truth, what was found, and the ends of the interval."""
    like, regions = sections.image(section.labels), result.domain.regions()
    shares = [
        qp.to_image(result.domain, {x: float(x == name) for x in regions}, like).values
        for name in regions
    ]
    inside = np.isfinite(shares[0])
    # A pixel belongs to the region that fills most of it.
    homes = np.where(inside, np.nan_to_num(shares).argmax(axis=0), -1)
    total = section.oxygenated + section.reduced
    rows = {}
    for name, truth in zip(QUANTITIES, (total, section.oxygenated / total), strict=True):
        ends = [result.fields[name + end].values for end in ("", "_low", "_high")]
        rows[f"{name}, regions"] = [
            [truth[homes == k].mean(), *result.regions[region][name].values()]
            for k, region in enumerate(regions)
        ]
        rows[f"{name}, pixels"] = np.array([truth, *ends])[:, section.labels > 0].T
    if "scattering" in result.factors:
        rows["scattering"] = [[section.scattering, *result.factors["scattering"].values()]]
    if "scale" in result.factors:
        rows["scale"] = [[1.0, *result.factors["scale"].values()]]
    return rows


def table(judged: list[dict[str, Any]]) -> str:
    """Errors and widths are relative, but those of the saturation are in points."""
    lines = ["| | covered | median error | 95th percentile of its size | median half-width |"]
    for name in judged[0]:
        rows = np.vstack([x[name] for x in judged])
        truth, found, low, high = rows[np.isfinite(rows).all(axis=1)].T
        unit = 0.01 if "saturation" in name else 0.01 * truth
        errors = (found - truth) / unit
        sizes = (
            np.median(errors),
            np.quantile(abs(errors), 0.95),
            np.median((high - low) / 2 / unit),
        )
        covered = np.mean((low <= truth) & (truth <= high))
        lines.append("| {} | {:.1%} | {:+.1f} | {:.1f} | {:.1f} |".format(name, covered, *sizes))
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", choices=list(STUDIES))
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/sections"))
    arguments, world = parser.parse_args(), MPI.COMM_WORLD
    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", qp.AccuracyWarning)
    seeds = range(arguments.first, arguments.first + arguments.count)
    for name in arguments.studies or STUDIES:
        uniform, options = STUDIES[name]
        own = []
        for seed in seeds[world.rank :: world.size]:
            section = stored(seed, arguments.output, uniform=uniform)
            own.append(judge(section, fit(section, arguments.output, **options)))
        judged = [x for rank in world.allgather(own) for x in rank]
        if world.rank == 0:
            print(f"\n{name}: {len(judged)} sections\n{table(judged)}", flush=True)


if __name__ == "__main__":
    main()
