"""The absorption of five inclusions in each of two measured agar rods.

python demos/agar_phantoms.py agar_phantoms.npz [-o DIR]

The images, their labels and their true absorption are by Wang, Tao and Zhao (WZQ7/EAPNet on
GitHub). The file has them as eapnet_1_image, eapnet_1_labels, eapnet_1_absorption and so on. Label
1 is the background. The set-up is not stated, so these assumptions were fixed before any fit:

- The rod is 20 mm wide and 30 long, stands in an inVision, and has the index of the water.
- Its reduced scattering is 1 /mm, uncertain by 50%, with the anisotropy 0.8.
- Each region is uniform, and the absorption is per mm. That of the background is known.
- The image is an unknown multiple of the pressure in a slab of 1 mm. Pixels that were clipped to
  zero are unmeasured. The noise is estimated.

The inclusions' true absorption is used only to state the errors.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import qpat_fem as qp

WIDTH, LENGTH, INCLUSIONS = 20.0, 30.0, range(2, 7)


def fit(
    pixels: np.ndarray, labels: np.ndarray, background: float, folder: Path
) -> qp.Reconstruction:
    """One value for each inclusion, starting from five times the background's."""
    place = {"spacing": WIDTH / len(labels), "origin": [-WIDTH / 2] * 2}
    if MPI.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "labels.npy", labels)
    MPI.COMM_WORLD.barrier()
    rod = qp.read_domain(
        folder / "labels.npy", length_unit="mm", cell_size="auto", length=LENGTH, **place
    )
    absorption = {1: background} | dict.fromkeys(INCLUSIONS, 5 * background)
    return qp.reconstruct(
        qp.Experiment(rod, [qp.read_device("invision", length_unit="mm")]),
        [qp.Image(np.where(pixels > 0, pixels, np.nan), thickness=1.0, **place)],
        qp.Medium(absorption=absorption, reduced_scattering=1.0, anisotropy=0.8),
        unknowns=["absorption"],
        per_region=True,
        known_regions=[1],
        fit_scale=True,
        texture=0,
        uncertain={"scattering": 0.5},
        uncertainty=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/agar"))
    arguments = parser.parse_args()
    file = np.load(arguments.file)
    for name in ("eapnet_1", "eapnet_2"):
        pixels, labels, truth = (file[f"{name}_{x}"] for x in ("image", "labels", "absorption"))
        result = fit(pixels, labels, float(np.median(truth[labels == 1])), arguments.output)
        qp.write_result(result, arguments.output / name, overwrite=True)
        if MPI.COMM_WORLD.rank:
            continue
        factor = "{mean:.2f} ({low:.2f} to {high:.2f})".format(**result.factors["scattering"])
        print(f"\n{name}: misfit {result.misfit[-1]:.0f}, scattering {factor}")
        print("| inclusion | true, 1/mm | found | interval | error |")
        for label in INCLUSIONS:
            true = np.median(truth[labels == label])
            found, low, high = result.regions[str(label)]["absorption"].values()
            interval = f"{low:.3f} to {high:.3f}"
            print(f"| {label} | {true:.3f} | {found:.3f} | {interval} | {found / true - 1:+.0%} |")


if __name__ == "__main__":
    main()
