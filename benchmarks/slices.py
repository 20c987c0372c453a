"""Whole fits of slices beside the release: the mouse section, and the series of a small rod."""

import json
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from harness import Rows, launcher, measure
from scaling import HERE, RELEASE, processors, released

MOUSE = HERE / "tests" / "reference" / "mouse_section.npz"
FOUR, ELEVEN = [700, 760, 800, 850], list(range(700, 901, 20))
_PLACE = {"spacing": 0.2, "origin": [-12.8, -12.8]}
_CASE = """format = 1
length_unit = "mm"
{top}
[mesh]
file = "outline.npy"
spacing = 0.2
origin = [-12.8, -12.8]
cell_size = "auto"
length = 30.0

[medium]
reduced_scattering = 0.9
anisotropy = 0.8
{medium}

[[source]]
device = "invision"

[source.data]
file = "{name}.npy"
axes = {axes}
spacing = 0.2
origin = [-12.8, -12.8]
thickness = 1.0

[reconstruct]
unknowns = {unknowns}
basis = "pixels"
noise = 0.04

[output]
grid = "data"
"""


def write_cases(folder: str) -> dict[str, Any]:
    """The Monte Carlo images; and for more wavelengths and frames, this solver's own with 4% noise.

    Those come from a mesh of half the cell size. In the second frame there is 10% more blood.
    """
    import qpat_fem as qp

    warnings.simplefilter("ignore")
    mouse, random = np.load(MOUSE), np.random.default_rng(0)
    np.save(outline := Path(folder, "outline.npy"), np.uint8(mouse["labels"] > 0))
    body = qp.read_domain(outline, length_unit="mm", cell_size=0.7, length=30, **_PLACE)

    def simulated(wavelengths: list[int], blood: float = 1.0) -> np.ndarray:
        amounts = {name: qp.Image(blood * mouse[name], **_PLACE) for name in ("HbO2", "Hb")}
        medium = qp.Medium(
            chromophores={
                k: qp.Chromophore(x, qp.absorption_spectrum(k)) for k, x in amounts.items()
            },
            reduced_scattering=qp.Image(mouse["reduced_scattering"][2], **_PLACE),
            scattering_spectrum=qp.power_law(1.2, 800),
            anisotropy=0.8,
        )
        beams = [qp.read_device("invision", length_unit="mm")]
        experiment = qp.Experiment(body, beams, wavelengths=wavelengths, tolerance=1e-5)
        like = [[qp.Image(np.ones((128, 128)), thickness=1.0, **_PLACE)] * len(wavelengths)]
        model = qp.ForwardModel(experiment, like, medium, unknowns=["gruneisen"], basis="pixels")
        images = np.zeros((len(wavelengths), 128 * 128))
        images[:, model.sites[model._measured[0, 0]]] = model(model.start).reshape(len(images), -1)
        return (images * random.normal(1, 0.04, images.shape)).reshape(-1, 128, 128)

    def write(name: str, images: np.ndarray, wavelengths: list[int] | None) -> None:
        np.save(Path(folder, f"{name}.npy"), images)
        keys = {"top": "", "medium": "absorption = 0.017", "unknowns": '["absorption"]'}
        if wavelengths is not None:
            keys["top"] = f"wavelengths = {wavelengths}" + "\nframes = [0, 1]" * (images.ndim == 4)
            keys["medium"] = "scattering_spectrum = { exponent = 1.2, reference = 800 }\n"
            keys["medium"] += "chromophores = { HbO2 = 60.0, Hb = 30.0 }"
            keys["unknowns"] = '["HbO2", "Hb"]'
        axes = json.dumps(["frame", "wavelength", "x", "y"][-images.ndim :])
        Path(folder, f"{name}.toml").write_text(_CASE.format(name=name, axes=axes, **keys))

    write("one", mouse["pressure"][2], None)
    write("four", mouse["pressure"], FOUR)
    write("frames", frames := np.array([simulated(FOUR), simulated(FOUR, 1.1)]), FOUR)
    write("first", frames[0], FOUR)
    write("eleven", simulated(ELEVEN), ELEVEN)
    return {}


def _command(folder: Path, package: Path, *arguments: str, ranks: int = 1) -> tuple[float, float]:
    """The seconds of a whole process, and the GB of its largest rank."""
    begun = time.perf_counter()
    process = subprocess.Popen(
        [*launcher(ranks), "-m", "qpat_fem", *arguments, "-o", "out", "--overwrite"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(package), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"qpat {' '.join(arguments)} failed in {folder}")
    return time.perf_counter() - begun, usage.ru_maxrss * 1.024e-6


def _fit(folder: Path, package: Path, name: str, ranks: int = 1) -> tuple[float, float]:
    """This version takes seconds, and gets the best of three runs."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    arguments = "reconstruct", f"{name}.toml", "--no-plots"
    return min(
        _command(folder, package, *arguments, ranks=ranks) for _ in range(1 + 2 * (package == HERE))
    )


def _errors(folder: Path) -> str:
    """The medians over the pixels that hold one tissue."""
    mouse, found = np.load(MOUSE), np.load(folder / "out" / "images.npz")
    pure = mouse["pure"] & (mouse["labels"] > 0)
    if "absorption" in found:
        ratios = found["absorption"][pure] / mouse["absorption"][2][pure]
        return f"{np.nanmedian(np.abs(ratios - 1)):.1%}"
    blood = (mouse["HbO2"] + mouse["Hb"])[pure]
    total = np.nanmedian(np.abs(found["total_haemoglobin"][pure] / blood - 1))
    points = np.nanmedian(np.abs(found["oxygen_saturation"][pure] - mouse["HbO2"][pure] / blood))
    return f"{total:.1%} and {100 * points:.2f} points"


def _against(now: float, then: float) -> str:
    return f"{now:.3g} s against {then:.3g}: **{then / now:.1f} times**"


def _mouse(folder: Path, tree: Path) -> Rows:
    _fit(folder, tree, "one")  # Compiles the release's kernels.
    for name, title in [("one", "at 800 nm"), ("four", "at four wavelengths")]:
        now, memory = _fit(folder, HERE, name)
        errors = _errors(folder)
        then = _fit(folder, tree, name)[0]
        found = f"{_against(now, then)}; {memory:.2f} GB; off by {errors} against {_errors(folder)}"
        yield f"the mouse {title}", found
    two, memory = _fit(folder, HERE, "four", 2)
    yield (
        "the same on two ranks",
        f"{two:.3g} s: {now / two:.2f} times one rank; {memory:.2f} GB each",
    )
    first, eleven, both = (_fit(folder, HERE, name)[0] for name in ("first", "eleven", "frames"))
    yield "eleven wavelengths against four", f"{eleven / first:.2f} times the time"
    fits = [json.loads(x.read_text())["seconds"] for x in sorted(folder.glob("out/*/summary.json"))]
    yield (
        "a further frame",
        f"{both - first:.2g} s, {both / first - 1:.2f} of the first with its start-up; the fit "
        f"alone takes {fits[1] / fits[0]:.2f} of the first's",
    )


def small_rod(folder: str) -> dict[str, Any]:
    """32 detectors hear a rod of 10 mm under the inVision's beams. The scattering is uncertain."""
    import qpat_fem as qp

    warnings.simplefilter("ignore")
    angles = np.radians(np.linspace(-45, 225, 32))
    positions = 20 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    response = {"centre_frequency": 2, "bandwidth": 1.2}
    detectors = qp.Detectors(positions, sampling_rate=20, sound_speed=1500, thickness=1, **response)
    beams, optics = (
        [qp.read_device("invision", length_unit="mm")],
        {"scattering": 3, "anisotropy": 0.7},
    )
    if not (path := Path(folder, "small_rod.npy")).exists():
        fine = qp.disk(10, length_unit="mm", length=16, cell_size=0.5)
        truth = qp.Medium(
            absorption=lambda x: 0.02 + 0.06 * (np.hypot(x[0] - 1, x[1]) < 1.7), **optics
        )
        [[pressure]] = qp.Experiment(fine, beams).simulate(truth).pressure
        series = qp.record(fine, pressure, detectors).values
        np.save(path, np.random.default_rng(0).normal(series, 0.02 * np.abs(series).max()))
    body = qp.disk(10, length_unit="mm", length=16, cell_size=2.7)
    times = []
    for _ in range(3):  # The first run loads the kernels.
        result = qp.reconstruct(
            qp.Experiment(body, beams),
            [qp.Signals(np.load(path), detectors)],
            qp.Medium(absorption=0.02, **optics),
            unknowns=["absorption"],
            basis="pixels",
            uncertain={"scattering": 0.25},
        )
        times.append(result.seconds)
    inner = qp.to_image(body, result.fields["absorption"], qp.Image(np.ones((1, 1)), 2.0, [0, -1]))
    return {"seconds": min(times), "cells": body.cell_count, "inclusion": inner.values.item()}


def _rod_and_demo(folder: Path, tree: Path) -> Rows:
    now, then = (measure("slices.small_rod", package=x, folder=str(folder)) for x in (HERE, tree))
    yield (
        f"a small rod's series, {now['cells']:,} cells",
        f"{_against(now['seconds'], then['seconds'])}; the inclusion is {now['inclusion']:.4f} "
        f"against {then['inclusion']:.4f}, for a true 0.08",
    )
    times = []
    for package in (HERE, tree):
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
        ):
            times.append(_command(folder, package, "demo")[0])
    yield "`qpat demo` with its figures, compiling included", _against(*times)


def slices(folder: Path) -> Rows:
    if (tree := released(folder)) is None:
        yield f"slices beside release {RELEASE}", "not run: this is no clone with that commit"
        return
    (folder := folder.resolve() / "slices").mkdir(exist_ok=True)
    measure("slices.write_cases", folder=str(folder))
    for words, variables in processors(folder.parent).items():
        with mock.patch.dict(os.environ, variables):
            for rows in (_rod_and_demo, _mouse):
                yield from ((name + words, found) for name, found in rows(folder, tree))
