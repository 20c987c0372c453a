"""How often the 95% intervals hold the truth, over draws of the noise and of the uncertain inputs.

python demos/interval_coverage.py [CASE ...] [--draws 100]

A square of tissue has a large inclusion, a pale one and a vessel two pixels wide. For each draw the
true factors come from their priors, and the data from a mesh with four times the cells and twice
the ordinates. The fit's mesh follows the inclusions, so that they are regions; the unknowns are
pixels, and know nothing of that. Under mpirun the ranks share the draws.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays

WIDTH, PIXELS, NOISE, ORDINATES = 16.0, 32, 0.03, 24
#: The first and the last pixel along x and y.
BLOCKS = {"large": (6, 13, 17, 24), "pale": (19, 24, 19, 26), "vessel": (14, 15, 7, 8)}
REGIONS = ("tissue", *BLOCKS)
HAEMOGLOBIN, SATURATION = np.array([60, 250, 30, 1500.0]), np.array([0.65, 0.8, 0.5, 0.95])


@dataclass(frozen=True)
class Case:
    """``truth`` has each unknown's value in the regions, and ``judged`` that of what is counted."""

    truth: dict[str, Any]
    judged: dict[str, Any]
    uncertain: dict[str, float]
    lit: tuple[Any, ...]
    wavelengths: tuple[float, ...] | None = None


ABSORPTION = {"absorption": np.array([0.02, 0.06, 0.008, 0.3])}
PAIR = ABSORPTION | {"gruneisen": np.array([0.2, 0.15, 0.3, 0.25])}
CASES = {
    "absorption": Case(ABSORPTION, ABSORPTION, {"scattering": 0.2, "energy": 0.05}, ("all",)),
    "gruneisen": Case(PAIR, PAIR, {"scattering": 0.2}, ("xmin", "xmax")),
    "saturation": Case(
        {"HbO2": HAEMOGLOBIN * SATURATION, "Hb": HAEMOGLOBIN * (1 - SATURATION)},
        {"oxygen_saturation": SATURATION, "total_haemoglobin": HAEMOGLOBIN},
        {"scattering": 0.2, "scattering_exponent": 0.2, "energy": 0.05},
        ("all",),
        (700, 760, 850),
    ),
}


def labels() -> Any:
    values = np.zeros((PIXELS, PIXELS), int)
    for label, (left, right, bottom, top) in enumerate(BLOCKS.values(), 1):
        values[left : right + 1, bottom : top + 1] = label
    return values


def square() -> qp.Domain:
    arrays = replace(
        box_arrays([WIDTH] * 2, [PIXELS] * 2),
        cell_labels=labels().ravel().repeat(2),
        region_names={name: label for label, name in enumerate(REGIONS)},
    )
    return qp.Domain.from_arrays(arrays, length_unit="mm", comm=MPI.COMM_SELF)


def medium(case: Case, fields: dict[str, Any], factors: dict[str, float]) -> qp.Medium:
    blood = {
        x: qp.Chromophore(fields[x], qp.absorption_spectrum(x))
        for x in ("HbO2", "Hb")
        if x in fields
    }
    exponent = 1.2 * factors.get("scattering_exponent", 1)
    return qp.Medium(
        **{name: x for name, x in fields.items() if name not in blood},
        chromophores=blood,
        reduced_scattering=factors.get("scattering", 1.0),
        anisotropy=0.7,
        scattering_spectrum=qp.power_law(exponent, 800) if case.wavelengths else None,
    )


def draw(case: Case, seed: int, **options: Any) -> tuple[qp.Reconstruction, dict[str, float]]:
    """One reconstruction with its intervals, and the true factors."""
    random, domain, count = np.random.default_rng(seed), square(), len(case.wavelengths or [0])

    def factor(name: str, *shape: int) -> Any:
        return np.exp(
            np.sqrt(np.log1p(case.uncertain.get(name, 0) ** 2)) * random.normal(size=shape)
        )

    factors = {name: float(factor(name)) for name in case.uncertain if name != "energy"}
    lights = [qp.DiffuseSource(side, energy=factor("energy", count)) for side in case.lit]
    fields = {name: dict(enumerate(values)) for name, values in case.truth.items()}
    solver = {"wavelengths": case.wavelengths, "tolerance": 1e-6}
    exact = qp.Experiment(domain.refined(), lights, ordinates=2 * ORDINATES, **solver).simulate(
        medium(case, fields, factors), grid=[PIXELS] * 2
    )
    data = [
        [x.with_values(x.values * random.normal(1, NOISE, x.values.shape)) for x in row]
        for row in exact.images["pressure"]
    ]
    lights = [qp.DiffuseSource(side) for side in case.lit]
    start = medium(case, {name: 1.5 * values[0] for name, values in case.truth.items()}, {})
    options = {"basis": "pixels", "uncertain": case.uncertain, "uncertainty": True} | options
    experiment = qp.Experiment(domain, lights, ordinates=ORDINATES, **solver)
    result = qp.reconstruct(
        experiment, data, start, unknowns=list(case.truth), noise=NOISE, **options
    )
    return result, factors


def judge(case: Case, result: qp.Reconstruction, factors: dict[str, float]) -> dict[str, Any]:
    """For each quantity: the truth, what was found, and the interval's ends."""
    rows = {}
    for name, truth in case.judged.items():
        ends = [result.fields[name + end] for end in ("", "_low", "_high")]
        pixels = [qp.to_image(result.domain, x, [PIXELS] * 2).values.ravel() for x in ends]
        rows[f"{name}, pixels"] = np.array([truth[labels().ravel()], *pixels]).T
        for region, value in zip(REGIONS, truth, strict=True):
            rows[f"{name}, {region}"] = np.array([[value, *result.regions[region][name].values()]])
    for name, value in factors.items():
        rows[f"factor on {name}"] = np.array([[value, *result.factors[name].values()]])
    return rows


def summary(rows: Any) -> tuple[float, float, float, float]:
    """The coverage; the relative errors' mean and 95th percentile; the median half-width."""
    truth, found, low, high = rows.T
    errors, covered = found / truth - 1, (low <= truth) & (truth <= high)
    width = np.median((high - low) / 2 / truth)
    return covered.mean(), errors.mean(), np.quantile(np.abs(errors), 0.95), width


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=list(CASES))
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--method", default="nonlinear")
    arguments, world = parser.parse_args(), MPI.COMM_WORLD
    warnings.simplefilter("ignore", qp.AccuracyWarning)
    for name in arguments.cases or CASES:
        begun, case, seeds = time.perf_counter(), CASES[name], range(arguments.draws)
        own = [
            judge(case, *draw(case, seed, method=arguments.method))
            for seed in seeds[world.rank :: world.size]
        ]
        draws = [x for rank in world.allgather(own) for x in rank]
        if world.rank:
            continue
        rows = {key: np.vstack([x[key] for x in draws]) for key in draws[0]}
        for field in case.judged:
            rows[f"{field}, all regions"] = np.vstack([rows[f"{field}, {x}"] for x in REGIONS])
        print(f"\n{name}: {len(draws)} draws in {time.perf_counter() - begun:.0f} s")
        print("| | coverage | mean error | 95th percentile of the errors | median half-width |")
        for key, values in rows.items():
            print(
                "| {} | {:.0%} | {:+.1%} | {:.1%} | {:.1%} |".format(key, *summary(values)),
                flush=True,
            )


if __name__ == "__main__":
    main()
