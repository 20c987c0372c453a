"""PATATO's HDF5 files, with their own geometry and wavelengths."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qpat_fem.base.errors import InputError
from qpat_fem.files.formats.containers import datasets
from qpat_fem.files.formats.raster import Raster
from qpat_fem.files.formats.series import RawSeries, chosen_frame
from qpat_fem.files.reading import choose


def read_patato(file: Any, key: str | None, index: Mapping[str, int]) -> Raster | None:
    """One frame of a PATATO reconstruction. None for any other file.

    Its axes are (frame, wavelength, z, y, x). The field of view is in metres, about the origin or
    between two given ends, and runs from the centre of the first pixel to that of the last.
    """
    prefix = (key or "recons").strip("/")
    if prefix.split("/")[0] != "recons" or "recons" not in file:
        return None
    found = {f"recons/{name}": item for name, item in datasets(file["recons"]).items()}
    names = [name for name in found if f"{name}/".startswith(f"{prefix}/")]
    if len(names) > 1:
        raise InputError(f'choose a reconstruction with key = "...": {", ".join(names)}.')
    dataset = found[names[0] if names else choose("reconstruction", prefix, found)]
    if dataset.ndim != 5:
        return None
    frame = chosen_frame(len(dataset), index.get("frame"))
    values, axes = dataset[frame], ("wavelength", "z", "y", "x")
    stated = dataset.attrs.get("wavelengths", file.get("wavelengths"))
    wavelengths = None if stated is None else np.ravel(stated[()]).astype(float)
    older = dataset.attrs.get("RECON_FOV")
    views = [dataset.attrs.get(f"RECONSTRUCTION_FIELD_OF_VIEW_{axis}", older) for axis in "XYZ"]
    counts = np.array(values.shape[:0:-1])
    if any(view is None and count > 1 for view, count in zip(views, counts, strict=True)):
        return Raster(values, axes, wavelengths=wavelengths, is_a_frame=True)
    ends = np.array([_ends(view) for view in views])
    steps = (ends[:, 1] - ends[:, 0]) / np.maximum(counts - 1, 1)
    # A single slice has no thickness of its own; it is taken to be one pixel thick.
    steps[counts == 1] = np.abs(steps[counts > 1]).min()
    first = np.where(counts > 1, ends[:, 0], ends.mean(axis=1))
    return Raster(
        values, axes, np.diag(steps), first - steps / 2, 100.0, wavelengths, is_a_frame=True
    )


def _ends(view: Any) -> tuple[float, float]:
    given = np.nan_to_num(np.ravel(0.0 if view is None else view).astype(float))
    return (given[0], given[1]) if len(given) == 2 else (-given[0] / 2, given[0] / 2)


def read_patato_series(file: Any, frame: int | None) -> RawSeries | None:
    """One frame of PATATO's raw data, with the axes (frame, wavelength, detector, sample).

    They are a digitiser's counts, and so have an offset. None for any other file.
    """
    if "raw_data" not in file or getattr(file["raw_data"], "ndim", 0) != 4:
        return None
    dataset = file["raw_data"]
    detectors: dict[str, Any] = {}
    frame, facts = chosen_frame(len(dataset), frame), {**file.attrs, **dataset.attrs}
    if "GEOMETRY" in file:
        detectors["positions"] = file["GEOMETRY"][()]
    for key, name, unit in (("sampling_rate", "fs", 1e6), ("sound_speed", "speedofsound", 1)):
        if np.isfinite(value := float(facts.get(name, np.nan))):
            detectors[key] = value / unit
    if "irf" in file and np.isfinite(response := np.ravel(file["irf"][()])).all():
        # Its peak lies at the middle. PATATO deconvolves after a shift by half its length.
        detectors |= {"impulse_response": response, "zero": (len(response) + 1) // 2}
    powers = (np.ravel(file[x][frame]) for x in ("OverallCorrectionFactor", "POWER") if x in file)
    energies = next((x.astype(float) for x in powers if (x > 0).all()), None)
    wavelengths = np.ravel(file["wavelengths"][()]).astype(float) if "wavelengths" in file else None
    return RawSeries(dataset[frame], detectors, 100.0, wavelengths, energies, baseline=0)
