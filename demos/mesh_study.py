"""The fluence's error against the cells and the time, for DG and SUPG.

python demos/mesh_study.py [-o DIR]

A square of tissue has a smooth absorber, and is lit diffusely from one side. All runs have the same
ordinates, so the errors are those of space alone. They are of 16² pixels' means, against DG on a
mesh that is three times as fine as the finest.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qpat_fem as qp

SCHEMES = {"DG": ("dg", 1), "SUPG, degree 1": ("supg", 1), "SUPG, degree 2": ("supg", 2)}
MEDIUM = qp.Medium(
    absorption=lambda x: 0.1 + 0.5 * np.exp(-8 * ((x[0] - 0.8) ** 2 + (x[1] - 1.1) ** 2)),
    scattering=20,
    anisotropy=0.6,
)


def solve(across: int, scheme: str = "dg", degree: int = 1) -> qp.Simulation:
    domain = qp.Domain.box([2, 2], [across] * 2, length_unit="cm")
    options = {"scheme": scheme, "degree": degree, "ordinates": 16}
    return qp.Experiment(domain, [qp.DiffuseSource("xmin")], **options).simulate(
        MEDIUM, grid=[16, 16]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/mesh_study"))
    output, sizes = parser.parse_args().output, (8, 16, 32, 64)
    exact = solve(3 * sizes[-1]).images["fluence"][0][0].values
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    by_cells, by_time = figure.subplots(1, 2, sharey=True)
    for name, scheme in SCHEMES.items():
        solve(sizes[-1] // 4, *scheme)  # Loads the kernels and the forms.
        runs = [solve(across, *scheme) for across in sizes]
        errors = [
            np.sqrt(np.mean((x.images["fluence"][0][0].values / exact - 1) ** 2)) for x in runs
        ]
        by_cells.loglog([x.domain.cell_count for x in runs], errors, "o-", label=name)
        by_time.loglog([x.seconds for x in runs], errors, "o-")
        if runs[0].domain.world.rank == 0:
            print(
                f"{name}: " + ", ".join(f"{x:.3%}" for x in errors) + f"; {runs[-1].seconds:.1f} s"
            )
    by_cells.set(xlabel="triangles", ylabel="relative error of the fluence")
    by_time.set(xlabel="seconds, with set-up and the error's estimate")
    by_cells.legend()
    if runs[0].domain.world.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "mesh_study.png", dpi=100)


if __name__ == "__main__":
    main()
