"""The demo's rod through its case file: from its image or its series, with variations."""

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from harness import fastest, peak
from scipy import ndimage

import qpat_fem as qp

warnings.simplefilter("ignore")

DEMO = Path(qp.__file__).parent / "demo"
SERIES = Path(__file__).resolve().parents[1] / "tests" / "reference" / "rod_series.npz"


def _case(series: bool, blur: float, scattering: float | None) -> str:
    text = (DEMO / "rod.toml").read_text().split("[output]")[0]
    if series:
        image = next(line for line in text.splitlines() if line.startswith("data ="))
        text = text.replace(image, f'signals = {{ file = "{SERIES}" }}')
        text = text.replace("noise = 0.03", "pixel_size = 0.2")
        return text + '[detectors]\nwaves = "cylindrical"\nthickness = 1.0\n'
    if blur:
        text = text.replace("thickness = 1.0", f"thickness = 1.0, blur = {blur}")
    if scattering is not None:
        text = text.replace("scattering = 3.0", f"scattering = {scattering}")
        text += "uncertain = { scattering = 0.25 }\n"
    return text


def write_case(
    folder: str, series: bool, blur: float, scattering: float | None, intervals: bool
) -> Path:
    """With its arrays. A stated ``scattering`` is uncertain."""
    rod, path = np.load(DEMO / "rod.npz"), Path(folder) / "rod.toml"
    if MPI.COMM_WORLD.rank == 0:
        deviation = blur / rod["spacing"] / np.sqrt(8 * np.log(2))
        pressure = ndimage.gaussian_filter(rod["pressure"], deviation, mode="constant")
        noise = np.random.default_rng(0).normal(1, 0.03, pressure.shape)
        np.save(path.with_name("slice.npy"), pressure * noise)
        np.save(path.with_name("outline.npy"), np.uint8(rod["labels"] > 0))
        path.write_text(_case(series, blur, scattering) + intervals * "uncertainty = true\n")
    return path


def fit(
    folder: str,
    series: bool = False,
    blur: float = 0,
    scattering: float | None = None,
    intervals: bool = False,
) -> dict[str, Any]:
    """The regions' errors."""
    path = write_case(folder, series, blur, scattering, intervals)
    rod, kept = np.load(DEMO / "rod.npz"), []
    truth, labels = qp.Image(rod["absorption"], rod["spacing"], rod["origin"]), rod["labels"]
    seconds = fastest(lambda: kept.append(qp.read_case(path).reconstruct()), 1)
    memory, [result] = MPI.COMM_WORLD.allreduce(peak()), kept
    found = qp.to_image(result.domain, result.fields["absorption"], truth).values
    regions = [labels == label for label in range(1, 6)]
    return {
        "seconds": seconds,
        "memory": memory,
        "errors": [np.nanmean(found[x]) / truth.values[x].mean() - 1 for x in regions],
        "factor": result.factors.get("scattering", {}),
    }
