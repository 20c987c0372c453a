"""The saturation of blood that flows through a measured phantom, under three skin tones.

python demos/flow_phantom.py flow_phantom.npz [-o DIR]

The numbers are from the figures of Else and others, "The effects of skin tone on photoacoustic
imaging and oximetry" (BohndiekLab/melanin-phantom-simulation-paper on GitHub). A tube of blood lies
in a rod whose outer millimetre has melanin. The data are only the tube's mean spectrum, and the
truth is an oxygen probe's reading. Some of the set-up is not stated, so these assumptions were
fixed before any error was seen:

- The rod is 60 mm long, stands in an inVision, and has the water's index. The tube has no wall.
- The core is the material "intralipid only", and so is the shell without melanin. The blood
  scatters as the core does. The shell has its own mean scattering, with the core's spectrum.
- The scattering is uncertain by 25%. The blood has 2,000 µM of haemoglobin, to the default `level`.
- The spectra are an unknown multiple of the pressure in a slab of 1 mm, with 2% noise. They have
  been corrected for the pulses' energy and for the water.
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import qpat_fem as qp

REGIONS = {"tube": 1, "core": 2, "shell": 3}
CORE, HAEMOGLOBIN, PIXEL = "intralipid only", 2000.0, 0.1


def rod(radii: np.ndarray, folder: Path) -> qp.Domain:
    """A mesh of the three regions, which end at these radii."""
    count = round(2.1 * radii[-1] / PIXEL)
    distances = PIXEL * np.hypot(*(np.indices((count, count)) - (count - 1) / 2))
    if MPI.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "labels.npy", np.uint8((1 + np.searchsorted(radii, distances)) % 4))
    MPI.COMM_WORLD.barrier()
    place = {"spacing": PIXEL, "origin": [-count * PIXEL / 2] * 2, "region_names": REGIONS}
    return qp.read_domain(folder / "labels.npy", length_unit="mm", cell_size=1, length=60, **place)


def start(file: Any, melanin: float) -> qp.Medium:
    """The measured materials, and half-saturated blood in the tube."""
    materials = file["dis_materials"].tolist()
    rows = [materials.index(x) for x in (CORE, f"melanin {melanin:.2f}" if melanin else CORE)]
    absorption, scattering = (
        file[f"dis_{x}_per_cm"][rows] / 10 for x in ("absorption", "scattering")
    )

    def only(region: str, value: float) -> dict[str, float]:
        return dict.fromkeys(REGIONS, 0.0) | {region: value}

    absorbers = {
        name: qp.Chromophore(only(name, 1.0), spectrum.tolist())
        for name, spectrum in zip(("core", "shell"), absorption, strict=True)
    }
    for name in ("HbO2", "Hb"):
        absorbers[name] = qp.Chromophore(
            only("tube", HAEMOGLOBIN / 2), qp.absorption_spectrum(name)
        )
    of_core, of_shell = scattering.mean(axis=1)
    return qp.Medium(
        chromophores=absorbers,
        scattering={"tube": of_core, "core": of_core, "shell": of_shell},
        scattering_spectrum=(scattering[0] / of_core).tolist(),
        anisotropy=0.9,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/flow"))
    arguments = parser.parse_args()
    file = np.load(arguments.file)
    body, wavelengths = rod(file["radii_mm"], arguments.output), file["wavelengths"]
    beams = [qp.read_device("invision", length_unit="mm")]
    experiment = qp.Experiment(body, beams, wavelengths=wavelengths)
    spectra = np.column_stack([qp.absorption_spectrum(x)(wavelengths) for x in ("HbO2", "Hb")])
    rows = []
    for tone, melanin in enumerate(file["melanin_mg_per_ml"]):
        medium, result = start(file, melanin), None
        for measured, true in zip(
            file["vessel_spectra"][tone], file["saturation_band_means"][tone], strict=True
        ):
            result = qp.reconstruct(
                experiment,
                [[qp.RegionMeans({"tube": x}, thickness=1.0) for x in measured]],
                medium,
                unknowns=["HbO2", "Hb"],
                per_region=True,
                known_regions=["core", "shell"],
                fit_scale=True,
                noise=0.02,
                texture=0,
                uncertain={"scattering": 0.25},
                uncertainty=True,
                resume=result,
            )
            unmixed = np.linalg.lstsq(spectra, measured)[0]
            found = result.regions["tube"]["oxygen_saturation"].values()
            shares = 100 * np.array([*found, unmixed[0] / unmixed.sum()])
            rows.append([melanin, true, *shares, result.misfit[-1]])
    if MPI.COMM_WORLD.rank == 0:
        print("| melanin, mg/ml | probe, % | found | interval | linear unmixing | misfit |")
        for row in rows:
            print("| {:g} | {:.1f} | {:.1f} | {:.1f} to {:.1f} | {:.1f} | {:.1f} |".format(*row))
        _, true, found, low, high, linear, _ = np.array(rows).T
        print(
            f"Off by {np.abs(found - true).mean():.1f} points on average, and linear unmixing by "
            f"{np.abs(linear - true).mean():.1f}. {np.sum((low <= true) & (true <= high))} of "
            f"{len(rows)} intervals hold the probe's reading."
        )


if __name__ == "__main__":
    main()
