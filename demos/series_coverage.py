"""Random sections from their series: the errors, the speed of sound, and how the intervals hold.

mpirun -n 2 python demos/series_coverage.py [--first SEED] [--count N] [-o DIR]

The sections are those of sections.py, with a speed of sound for each tissue and a loss. In every
second one, an organ is as fast as bone. The series come from the full 2D wave equation on pixels of
0.1 mm, with white noise of 1% of the largest sample. The fit knows the outline, the water's speed,
and typical values. Each rank takes its own sections.
"""

import argparse
import pickle
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import sections
import wave_equation
from scipy import fft, ndimage

import qpat_fem as qp

WATER, TYPICAL_SPEED, LOSS, NOISE = 1500.0, 1540.0, 0.5, 0.01
#: In m/s: of muscle, skin, fat, and the two kinds of blood.
SPEEDS = [1580, 1610, 1470, 1575, 1575]
ANGLES = np.radians(np.linspace(-45, 225, 256))
_TIMES = np.arange(-60, 61) / 40
ARRAY = qp.Detectors(
    0.1 * (np.floor(160 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])) + 0.5),
    sampling_rate=40,
    sound_speed=WATER,
    waves="cylindrical",
    impulse_response=np.sinc(2 * 3.6 * _TIMES) * np.hanning(len(_TIMES)) * 2 * 3.6 / 40,
    zero=60,
)


def scanned(seed: int, folder: Path) -> tuple[sections.Section, Any, float]:
    """A section, its series, and its mean speed of sound. They are kept in the folder."""
    path = folder / f"scan_{seed}.pickle"
    if not path.exists():
        section, random = sections.section(seed, folder), np.random.default_rng([seed, 1])
        speeds = np.append([WATER, *SPEEDS], random.uniform(1540, 1600, 5))
        speeds[6] = 1700 if seed % 2 else speeds[6]
        speeds[1:] *= 1 + 0.01 * random.normal()
        inside = section.tissues > 0
        speed = ndimage.gaussian_filter(speeds[section.tissues], 1.0)
        maps = np.nan_to_num(section.pressures), speed, LOSS * inside
        exact = wave_equation.series(*maps, sections.PIXEL / 2, ARRAY.positions[:, :2], 40, 800)
        gains = ARRAY.response(fft.rfftfreq(1600, 1 / 40))
        exact = fft.irfft(gains * fft.rfft(exact, 1600))[..., :800]
        series = random.normal(exact, NOISE * np.abs(exact).max())
        path.write_bytes(pickle.dumps((section, series, speed[inside].mean())))
    return pickle.loads(path.read_bytes())


def fit(section: sections.Section, series: Any, folder: Path, **options: Any) -> qp.Reconstruction:
    keys = {"wavelengths": sections.WAVELENGTHS}
    experiment = sections.experiment(section.labels > 0, sections.PIXEL, folder, "auto", **keys)
    start = replace(sections.start(), sound_speed=TYPICAL_SPEED, sound_attenuation=LOSS)
    pulses = [qp.Signals(x, replace(ARRAY, thickness=1.0)) for x in series]
    uncertain = sections.UNCERTAIN | {"tissue_sound_speed": 0.03}
    options = {"basis": "pixels", "uncertain": uncertain, "uncertainty": True} | options
    with warnings.catch_warnings(action="ignore", category=qp.AccuracyWarning):
        return qp.reconstruct(
            experiment, [pulses], start, unknowns=["HbO2", "Hb"], progress=False, **options
        )


def judged(section: sections.Section, speed: float, result: qp.Reconstruction) -> list[float]:
    """For each field the worst organ's error, the median pixel's, and the share that is covered."""
    blood = section.oxygenated + section.reduced
    truths = {"oxygen_saturation": section.oxygenated / blood, "total_haemoglobin": blood}
    labels, like = section.labels, sections.image(blood)
    pure = (ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)) & (labels > 0)
    organs = [pure & (labels == k) for k in range(1, labels.max() - 1)]
    figures = []
    for name, truth in truths.items():
        found, low, high = (
            qp.to_image(result.domain, result.fields[name + end], like).values
            for end in ("", "_low", "_high")
        )
        unit = truth if "haemoglobin" in name else np.ones(truth.shape)
        errors = [abs((found - truth)[x].mean()) / unit[x].mean() for x in organs if x.any()]
        figures += [max(errors), np.median(np.abs((found - truth) / unit)[pure])]
        figures.append(np.mean(((low <= truth) & (truth <= high))[pure]))
    figures.append(result.settings["tissue_sound_speed"] / speed - 1)
    return [100 * float(x) for x in figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=10)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/series_coverage"))
    arguments, world = parser.parse_args(), MPI.COMM_WORLD
    arguments.output.mkdir(parents=True, exist_ok=True)
    rows = []
    for seed in range(arguments.first + world.rank, arguments.first + arguments.count, world.size):
        section, series, speed = scanned(seed, arguments.output)
        rows.append(judged(section, speed, fit(section, series, arguments.output)))
        print(f"| {seed} | " + " | ".join(f"{x:.1f}" for x in rows[-1]) + " |", flush=True)
    rows = np.abs(world.allreduce(rows))
    if world.rank == 0:
        print(
            "In % or points: for the saturation and then the haemoglobin, the worst organ's error,"
        )
        print("the median pixel's, and the pixels covered; and last the mean speed's error.")
        for name, figures in (
            ("median", np.median(rows, 0)),
            ("least", rows.min(0)),
            ("most", rows.max(0)),
        ):
            print(f"| {name} | " + " | ".join(f"{x:.1f}" for x in figures) + " |")


if __name__ == "__main__":
    main()
