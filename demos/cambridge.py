"""One absorption for each of the Cambridge phantom slices, from an image in arbitrary units.

mpirun -n 2 python demos/cambridge.py T.5.1_mean.npz [more files] [-o DIR]

The files are by Gröhl, Else, Hacker, Bunce, Sweeney and Bohndiek (© 2023 Janek Gröhl, MIT licence),
in figures_supplements/error_propagation/sims of BohndiekLab/end_to_end_phantom_QPAT on GitHub. Each
is MCX's middle slice of a uniform rod in an inVision. The scattering is taken from the file, and
its absorption is used only to state the error. Its beams were wider than the published ones.
"""

import argparse
from pathlib import Path

import numpy as np

import qpat_fem as qp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/cambridge"))
    arguments = parser.parse_args()
    rod = qp.disk(27.5, length_unit="mm", length=30.0)
    experiment = qp.Experiment(rod, [qp.read_device("invision", length_unit="mm")])
    for path in arguments.files:
        image = qp.read_image(path, rod, key="p0", spacing=0.5, origin=[-15, -15])
        with np.load(path) as file:
            true, scattering = (file[key].item() / 10 for key in ("mua", "mus"))
        result = qp.reconstruct(
            experiment,
            [image],
            qp.Medium(absorption=0.02, scattering=scattering, anisotropy=0.7),
            unknowns=["absorption"],
            per_region=True,
            fit_scale=True,
            noise=0.02,
        )
        qp.write_result(result, arguments.output / path.stem, grid=image, overwrite=True)
        found = np.nanmean(qp.to_image(rod, result.fields["absorption"], image).values)
        if rod.world.rank == 0:
            print(
                f"{path.name}: {found:.5f} /mm for {true:.5f}, {found / true - 1:+.1%}, "
                f"in {result.seconds:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
