"""The mouse section from its series: what the model of sound explains, and both haemoglobins.

python demos/mouse_series.py [-o DIR]

The series are those of the 3D wave equation. First they are held against this package's light and
sound for the true tissue. Then they are fitted from what a user knows: the outline, the scanner,
the water's speed, and typical values. The fit from the images runs beside that for its time.
"""

import argparse
import resource
from dataclasses import replace
from pathlib import Path

import mouse_intervals
import numpy as np
from mouse_intervals import MOUSE, PLACE
from sections import UNCERTAIN, WAVELENGTHS, start

import qpat_fem as qp

KEYS = ["sampling_rate", "sound_speed", "start", "element_width", "element_height", "element_focus"]
ARRAY = qp.Detectors(
    MOUSE["positions"],
    impulse_response=MOUSE["impulse_response"],
    zero=int(MOUSE["zero"]),
    samples=MOUSE["series"].shape[2],
    **{key: float(MOUSE[key]) for key in KEYS},
)
BEAMS = [qp.read_device("invision", length_unit="mm")]


def explained(body: qp.Domain, series: np.ndarray, medium: qp.Medium, top: float) -> float:
    """The share of the energy below ``top`` MHz. No scale is fitted, and the noise counts."""
    data = [qp.Signals(np.squeeze(series), replace(ARRAY, band=(0, top)))]
    keys = {"unknowns": ["absorption"], "basis": "pixels", "pixel_size": 0.2}
    model = qp.ForwardModel(qp.Experiment(body, BEAMS), data, medium, **keys)
    return float(1 - np.sum((model(model.start) - model.data) ** 2) / np.sum(model.data**2))


def forward(body: qp.Domain) -> None:
    """At 800 nm, from the true absorption and scattering on their own pixels."""
    names = "absorption", "reduced_scattering"
    true = qp.Medium(**{x: qp.Image(MOUSE[x][2], **PLACE) for x in names}, anisotropy=0.8)
    lossy, speeds = (
        replace(true, sound_attenuation=0.5),
        qp.Image(MOUSE["sound_speed_map"], **PLACE),
    )
    cases = {
        "series_uniform, in water": (MOUSE["series_uniform"], true),
        "series, in water": (MOUSE["series"][2], true),
        "series, at 1565 m/s": (MOUSE["series"][2], replace(lossy, sound_speed=1565.0)),
        "series, with the true map": (MOUSE["series"][2], replace(lossy, sound_speed=speeds)),
    }
    print("| explained | of all | below 3.8 MHz | below 2 MHz | below 1 MHz |")
    for name, case in cases.items():
        shares = [explained(body, *case, top) for top in (ARRAY.sampling_rate / 2, 3.8, 2, 1)]
        print(f"| {name} | " + " | ".join(f"{x:.1%}" for x in shares) + " |", flush=True)


def fit(body: qp.Domain) -> qp.Reconstruction:
    """With its fields on the pixels of the truth."""
    result = qp.reconstruct(
        qp.Experiment(body, BEAMS, wavelengths=WAVELENGTHS),
        [[qp.Signals(x, ARRAY) for x in MOUSE["series"]]],
        replace(start(), sound_speed=1540.0, sound_attenuation=0.5),
        unknowns=["HbO2", "Hb"],
        basis="pixels",
        uncertain=UNCERTAIN | {"tissue_sound_speed": 0.03},
        uncertainty=True,
        progress=False,
    )
    like = qp.Image(np.zeros(MOUSE["labels"].shape), **PLACE)
    return replace(result, fields={k: qp.to_image(body, x, like) for k, x in result.fields.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/mouse_series"))
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    np.save(outline := folder / "outline.npy", np.uint8(MOUSE["labels"] > 0))
    body = qp.read_domain(outline, length_unit="mm", cell_size="auto", length=30, **PLACE)
    mouse_intervals.fit(body, one=True)  # This loads the kernels.
    from_images, result = mouse_intervals.fit(body, uncertainty=True), fit(body)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{result.seconds:.1f} s and {gigabytes:.1f} GB; from images {from_images.seconds:.1f} s")
    true = MOUSE["sound_speed_map"][MOUSE["labels"] > 0].mean()
    print(f"The tissue's mean speed is {result.settings['tissue_sound_speed']:.1f} for {true:.1f}.")
    print(f"{result.explained:.1%} is explained.\n{mouse_intervals.describe(result)}", flush=True)
    mouse_intervals.draw(result, folder / "haemoglobin.png")
    forward(body)


if __name__ == "__main__":
    main()
