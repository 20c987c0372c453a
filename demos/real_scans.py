"""Two measured scans from an inVision, from their raw series. Neither has a truth.

mpirun -n 2 python demos/real_scans.py parts SCAN.hdf5 [-o DIR]
mpirun -n 2 python demos/real_scans.py mouse SCAN.hdf5 [-o DIR]
mpirun -n 2 python demos/real_scans.py phantom SERIES.npz [-o DIR]

The mouse is in the test data of BohndiekLab/patato (© 2023 Thomas Else, MIT licence). "parts" says
what each part of the model adds to a free image of it. "mouse" fits it, and again from a fresh
start with every second detector left out. The phantom is recon_algorithms/fft/cylinder.d of
BohndiekLab/CircularFFTReconPA (© 2025 its authors, MIT licence), as arrays named series, positions,
sampling_rate, impulse_response and zero.
"""

import argparse
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import ndimage

import qpat_fem as qp
from qpat_fem import cli
from qpat_fem.inverse.sound.clutter import without_clutter
from qpat_fem.inverse.sound.initial_pressure import non_negative, of_view, sensor_of
from qpat_fem.inverse.sound.outline import outlined_body

WORLD = MPI.COMM_WORLD
ELEMENTS = {"element_width": 0.635, "element_height": 15.0, "element_focus": 37.0}
#: The phantom's rod and its inclusion as (x, y, radius) in mm, read off its initial pressure.
ROD, INCLUSION = (0.2, 0.2, 14.3), (0.8, -0.4, 5.8)


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def keep(result: qp.Reconstruction, folder: Path) -> None:
    qp.write_result(result, folder, overwrite=True)
    qp.plot(result, folder)
    say(f"{folder}: {result.explained:.1%} of the signal explained in {result.seconds:.0f} s")
    say("  " + "; ".join(f"{name} {x['mean']:.4g}" for name, x in result.factors.items()))


def parts(scan: Path, _: Path) -> None:
    """At 700 nm and from 0.1 to 7 MHz, with 256² pixels of 0.1 mm. Each row adds to the last."""
    like = qp.Image(np.zeros((256, 256)), 0.1, -12.8)

    def row(name: str, keys: dict, *tissue: object, clutter: bool, steps: int = 15) -> qp.Image:
        pulse = qp.read_signals(scan, length_unit="mm", band=(0.1, 7), **keys)[0]
        hearing = of_view(like, "mm", WORLD, *tissue)
        whole = sensor_of(WORLD, *hearing.tuned([pulse], checks=False))
        image, fit = non_negative(without_clutter(whole) if clutter else whole, iterations=steps)
        left = np.nansum((fit["measured"] - fit["fitted"]) ** 2)
        shares = [1 - left / np.nansum(x**2) for x in (whole.whole(whole.values), fit["measured"])]
        speeds = ", ".join(f"{x:.0f}" for x in hearing.speeds().values())
        say(f"| {name} | {shares[0]:.1%} | {shares[1]:.1%} | {speeds} |")
        return image

    say("| model | of all the signal | of that without the clutter | speeds in m/s |")
    row("a slab, point elements, the file's speed", keys := {"thickness": 1.0}, clutter=False)
    row('sound_speed = "auto"', keys := keys | {"sound_speed": "auto"}, clutter=False)
    row("the elements' width", keys := keys | {"element_width": 0.635}, clutter=False)
    row("their height and focus", keys := ELEMENTS | {"sound_speed": "auto"}, clutter=False)
    body = outlined_body([row("clutter", keys, clutter=True)], "mm", WORLD)
    medium = qp.Medium(absorption=0.0, scattering=0.0, sound_speed=1540.0)
    varying = {"tissue_sound_speed": 0.03}
    row("the tissue's speed", keys, body, medium, varying, clutter=True)
    medium = replace(medium, sound_attenuation=0.5)
    row("its attenuation", keys, body, medium, varying, clutter=True)
    row("40 iterations in place of 15", keys, body, medium, varying, clutter=True, steps=40)


def mouse(scan: Path, output: Path) -> None:
    path = output / "mouse.toml"
    if WORLD.rank == 0:
        shutil.copyfile(Path(__file__).with_name("mouse_scan.toml"), path)
        shutil.copyfile(scan, output / "scan.hdf5")
    WORLD.barrier()
    with suppress(SystemExit):
        cli.main(["image", str(path), "-o", str(output / "image"), "--overwrite"])
    case = qp.read_case(path)
    result = case.reconstruct()
    keep(result, output / "all")
    for name, x in result.regions[next(iter(result.regions))].items():
        say("  mean {}: {mean:.3g}, {low:.3g} to {high:.3g}".format(name, **x))
    odd = np.arange(len(case.data[0][0].values))[:, None] % 2 == 1
    halved = [replace(x, values=np.where(odd, np.nan, x.values)) for x in case.data[0]]
    half = replace(case, data=[halved]).reconstruct(uncertainty=False)
    keep(half, output / "half")
    blood, saturation = (
        np.array([x.fields[name].values for x in (result, half)])
        for name in ("total_haemoglobin", "oxygen_saturation")
    )
    say(
        "With half the detectors, the median pixel's haemoglobin moves by "
        f"{np.nanmedian(np.abs(blood[1] / blood[0] - 1)):.0%} and its saturation by "
        f"{100 * np.nanmedian(np.abs(saturation[1] - saturation[0])):.1f} points. The medians are "
        f"{np.nanmedian(blood, axis=(1, 2)).round(1)} µM and "
        f"{np.nanmedian(100 * saturation, axis=(1, 2)).round(1)}%."
    )


def phantom(scan: Path, output: Path) -> None:
    """Two regions give the scale, which pixels alone leave open. Then the pixels start afresh."""
    keys = ELEMENTS | {"sound_speed": 1489.0, "baseline": 2, "band": (0.1, 3.6)}
    [pulse] = qp.read_signals(scan, length_unit="mm", **keys)
    samples = np.arange(pulse.values.shape[1])  # The others are tapered.
    values = np.where((samples < 700) | (samples > 1530), np.nan, pulse.values)
    x, y = (np.indices((320, 320)) + 0.5) * 0.1 - 16
    labels = sum(np.hypot(x - x0, y - y0) < radius for x0, y0, radius in (ROD, INCLUSION))
    if WORLD.rank == 0:
        np.save(output / "labels.npy", labels)
    WORLD.barrier()
    place = {"spacing": 0.1, "origin": -16.0, "cell_size": "auto", "length": 30.0}
    body = qp.read_domain(output / "labels.npy", length_unit="mm", **place)
    experiment = qp.Experiment(body, [qp.read_device("invision", length_unit="mm")])
    start = qp.Medium(
        absorption=0.02, reduced_scattering=0.8, anisotropy=0.7, sound_attenuation=0.5
    )
    options = {"unknowns": ["absorption"], "pixel_size": 0.2, "texture": 0}
    options["uncertain"] = {"tissue_sound_speed": 0.03}
    like, scale = qp.Image(np.zeros((160, 160)), 0.2, -16.0), 1.0
    bases = {"regions": {"per_region": True, "fit_scale": True}, "pixels": {"basis": "pixels"}}
    for name, basis in bases.items():
        data = [replace(pulse, values=values / scale)]
        result = qp.reconstruct(experiment, data, start, **options, **basis)
        keep(result, output / name)
        found, scale = qp.to_image(body, result.fields["absorption"], like).values, result.scale
        for label, part in enumerate(("rod", "inclusion"), 1):
            own = found[ndimage.binary_erosion(labels == label, iterations=8)[::2, ::2]]
            say(f"  {part}: {own.mean():.4f} /mm, varying by {own.std() / own.mean():.0%}")


def main() -> None:
    kinds = {x.__name__: x for x in (parts, mouse, phantom)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=kinds)
    parser.add_argument("scan", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/real_scans"))
    arguments = parser.parse_args()
    (output := arguments.output / arguments.kind).mkdir(parents=True, exist_ok=True)
    kinds[arguments.kind](arguments.scan, output)


if __name__ == "__main__":
    main()
