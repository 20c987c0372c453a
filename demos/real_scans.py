"""Two measured scans from an inVision, from their raw series. Neither has a truth.

mpirun -n 2 python demos/real_scans.py mouse SCAN.hdf5 [-o DIR]
mpirun -n 2 python demos/real_scans.py phantom SERIES.npz [-o DIR]

The mouse is in the test data of BohndiekLab/patato (© 2023 Thomas Else, MIT licence). The phantom
is recon_algorithms/fft/cylinder.d of BohndiekLab/CircularFFTReconPA (© 2025 its authors, MIT
licence), as arrays named series, positions, sampling_rate, impulse_response and zero. Each is also
fitted with every second detector left out.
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

WORLD = MPI.COMM_WORLD
#: The phantom's rod and its inclusion as (x, y, radius) in mm, read off its initial pressure.
ROD, INCLUSION = (0.2, 0.2, 14.3), (0.8, -0.4, 5.8)


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def halved(pulses: list[qp.Signals]) -> list[qp.Signals]:
    odd = np.arange(len(pulses[0].values))[:, None] % 2 == 1
    return [replace(x, values=np.where(odd, np.nan, x.values)) for x in pulses]


def keep(result: qp.Reconstruction, folder: Path) -> None:
    qp.write_result(result, folder, overwrite=True)
    qp.plot(result, folder)
    say(f"{folder}: {result.explained:.1%} of the signal explained in {result.seconds:.0f} s")
    say("  " + "; ".join(f"{name} {x['mean']:.4g}" for name, x in result.factors.items()))


def moved(result: qp.Reconstruction, other: qp.Reconstruction, name: str) -> float:
    """The median relative change of the pixels."""
    return float(np.nanmedian(np.abs(other.fields[name].values / result.fields[name].values - 1)))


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
    low, high = (result.fields["oxygen_saturation" + end].values for end in ("_low", "_high"))
    say(f"  a pixel's interval of saturation is {100 * np.nanmedian(high - low):.0f} points wide")
    half = replace(case, data=[halved(case.data[0])]).reconstruct(uncertainty=False, resume=result)
    shift = half.fields["oxygen_saturation"].values - result.fields["oxygen_saturation"].values
    say(
        f"Half the detectors move the haemoglobin by {moved(result, half, 'total_haemoglobin'):.0%}"
        f" and the saturation by {100 * np.nanmedian(np.abs(shift)):.1f} points."
    )


def without_surroundings(pulse: qp.Signals, body: qp.Domain) -> qp.Signals:
    """The series less the sound of a free image of all that lies over 1 mm outside the rod."""
    wide = qp.Image(np.zeros((200, 200)), 0.25, -25.0)
    image, fit = qp.initial_pressure(pulse, wide, length_unit="mm")
    outside = np.hypot(*(np.indices((200, 200)) + 0.5) * 0.25 - 25) > ROD[2] + 1
    array = replace(pulse.detectors, samples=pulse.values.shape[1])
    stray = qp.record(body, image.with_values(image.values * outside), array).values
    squares = [np.nansum(x**2) for x in (fit["measured"] - fit["fitted"], fit["measured"])]
    say(f"A free image 50 mm wide explains {1 - squares[0] / squares[1]:.1%} of the signal.")
    return replace(pulse, values=pulse.values - stray)


def phantom(scan: Path, output: Path) -> None:
    keys = {"sound_speed": 1489.0, "thickness": 1.0, "waves": "cylindrical", "baseline": 2}
    [pulse] = qp.read_signals(scan, length_unit="mm", **keys)
    samples = np.arange(pulse.values.shape[1])  # The others are tapered.
    pulse = replace(
        pulse, values=np.where((samples < 700) | (samples > 1530), np.nan, pulse.values)
    )
    x, y = (np.indices((320, 320)) + 0.5) * 0.1 - 16
    labels = sum(np.hypot(x - x0, y - y0) < radius for x0, y0, radius in (ROD, INCLUSION))
    if WORLD.rank == 0:
        np.save(output / "labels.npy", labels)
    WORLD.barrier()
    place = {"spacing": 0.1, "origin": -16.0, "cell_size": "auto", "length": 30.0}
    body = qp.read_domain(output / "labels.npy", length_unit="mm", **place)
    pulse = without_surroundings(pulse, body)
    experiment = qp.Experiment(body, [qp.read_device("invision", length_unit="mm")])
    start = qp.Medium(absorption=0.02, reduced_scattering=0.8, anisotropy=0.7)
    options = {"unknowns": ["absorption"], "fit_scale": True, "noise": 0.03, "tolerance": 1e-3}
    like = qp.Image(np.zeros((160, 160)), 0.2, -16.0)
    regions = [ndimage.binary_erosion(labels == k, iterations=8)[::2, ::2] for k in (1, 2)]
    for name, basis in ("regions", {"per_region": True}), ("pixels", {"basis": "pixels"}):
        result, half = (
            qp.reconstruct(experiment, [data], start, pixel_size=0.2, **options, **basis)
            for data in ([pulse], halved([pulse]))
        )
        keep(result, output / name)
        found, other = (
            qp.to_image(body, x.fields["absorption"], like).values for x in (result, half)
        )
        for part, where in zip(("rod", "inclusion"), regions, strict=True):
            mean, spread = found[where].mean(), found[where].std()
            say(
                f"  {part}: {mean:.4f} /mm, varying by {spread / mean:.0%}; "
                f"{other[where].mean() / mean - 1:+.1%} with half the detectors"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["mouse", "phantom"])
    parser.add_argument("scan", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/real_scans"))
    arguments = parser.parse_args()
    (output := arguments.output / arguments.kind).mkdir(parents=True, exist_ok=True)
    {"mouse": mouse, "phantom": phantom}[arguments.kind](arguments.scan, output)


if __name__ == "__main__":
    main()
