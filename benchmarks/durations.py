"""The time that `qpat check` expects of a fit, against the time that it takes."""

import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from harness import Rows, measure

_SIDES = ("xmin", "xmax", "ymin", "ymax")
_BOTH = 'unknowns = ["absorption", "scattering"]'
_ONE = 'unknowns = ["absorption"]'
#: By name: the dimension, the cells and the pixels across, the sources, the anisotropy, and keys.
_BOXES = {
    "a square": (2, 50, 50, 4, 0.0, _ONE),
    "a square, two coefficients": (2, 40, 40, 4, 0.0, _BOTH),
    "a square, forward-peaked, with intervals": (2, 30, 30, 2, 0.9, _ONE + "\nuncertainty = true"),
    "a square, by Rytov's method": (2, 60, 60, 4, 0.0, _BOTH + '\nmethod = "rytov"'),
    "a square of many pixels": (2, 30, 400, 1, 0.8, _ONE + '\nbasis = "pixels"'),
    "a cube": (3, 12, 12, 2, 0.8, _ONE),
    "a cube of voxels": (3, 10, 48, 1, 0.8, _ONE + '\nbasis = "pixels"'),
}
#: Seconds that a process takes to load the libraries and to write, which the timed fits do not.
_START = 2.0


def box(folder: str, name: str) -> dict[str, float]:
    """A bright ball in 2 cm of tissue, under diffuse light. The data have 3% noise."""
    import qpat_fem as qp

    warnings.simplefilter("ignore")
    dim, cells, pixels, count, anisotropy, keys = _BOXES[name]
    fine = qp.Domain.box([2] * dim, [cells + 3] * dim, length_unit="cm")
    truth = qp.Medium(
        absorption=lambda x: 0.2 + 0.4 * (((x[:dim] - 0.8) ** 2).sum(axis=0) < 0.1),
        reduced_scattering=8,
        anisotropy=anisotropy,
    )
    experiment = qp.Experiment(fine, [qp.DiffuseSource(x) for x in _SIDES[:count]], tolerance=1e-4)
    shape = "rectangle" if dim == 2 else "box"
    text = f"""format = 1
length_unit = "cm"
mesh = {{ shape = "{shape}", size = {[2] * dim}, cells = {[cells] * dim} }}
medium = {{ absorption = 0.25, reduced_scattering = 8, anisotropy = {anisotropy} }}
"""
    images = experiment.simulate(truth, grid=[pixels] * dim).images["pressure"]
    for side, [image] in zip(_SIDES, images, strict=False):
        noise = np.random.default_rng(0).normal(1, 0.03, image.values.shape)
        np.save(Path(folder, f"{side}.npy"), image.values * noise)
        text += f'[[source]]\ntype = "diffuse"\nboundary = "{side}"\n'
        text += f'data = {{ file = "{side}.npy", spacing = {2 / pixels} }}\n'
    (path := Path(folder, "box.toml")).write_text(f"{text}[reconstruct]\nnoise = 0.03\n{keys}\n")
    return timed(str(path))


def rod(folder: str, series: bool) -> dict[str, float]:
    """The demo's, from its series, or with intervals for an uncertain scattering."""
    from rod import write_case

    return timed(str(write_case(folder, series, 0, None if series else 2.4, not series)))


def timed(path: str) -> dict[str, float]:
    import qpat_fem as qp

    warnings.simplefilter("ignore")
    case = qp.read_case(path)
    number, unit = re.findall(r"estimated time +about ([\d.]+) (\w+)", case.check())[0]
    times = []
    while len(times) < 2 and sum(times) < 40:  # The first run may have to compile.
        begun = time.perf_counter()
        qp.read_case(path).reconstruct()
        times.append(time.perf_counter() - begun)
    expected = float(number) * {"s": 1, "min": 60, "h": 3600}[unit]
    return {"expected": expected, "seconds": _START + min(times)}


def durations(folder: Path) -> Rows:
    """Fails where the estimate is off by more than a factor of 3 either way."""
    (folder := folder / "durations").mkdir(exist_ok=True)
    measure("slices.write_cases", folder=str(folder))
    jobs: dict[str, tuple[str, dict[str, Any]]] = {
        "the mouse at 800 nm": ("timed", {"path": str(folder / "one.toml")}),
        "the mouse at eleven wavelengths": ("timed", {"path": str(folder / "eleven.toml")}),
        "the rod with intervals": ("rod", {"folder": str(folder), "series": False}),
        "the rod from its series": ("rod", {"folder": str(folder), "series": True}),
    } | {name: ("box", {"folder": str(folder), "name": name}) for name in _BOXES}
    fits = True
    for name, (job, arguments) in jobs.items():
        found = measure(f"durations.{job}", **arguments)
        yield f"time of {name}", "{seconds:.0f} s, expected {expected:.0f}".format(**found)
        fits &= 1 / 3 < found["expected"] / found["seconds"] < 3
    if not fits:
        raise SystemExit("the estimate of qpat_fem/inverse/duration.py no longer fits")
