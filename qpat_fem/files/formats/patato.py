"""PATATO's HDF5 files, with their own geometry and wavelengths."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qpat_fem.base.errors import InputError
from qpat_fem.files.formats.containers import datasets
from qpat_fem.files.formats.raster import Raster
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
    frames, frame = dataset.shape[0], index.get("frame", 0)
    if (frames > 1 and "frame" not in index) or not -frames <= frame < frames:
        raise InputError(
            f"the scan has {frames} frame(s). Choose one, counting from 0: index = {{ frame = 0 }}."
        )
    values, axes = dataset[frame], ("wavelength", "z", "y", "x")
    stated = dataset.attrs.get("wavelengths", file.get("wavelengths"))
    wavelengths = None if stated is None else np.ravel(stated[()]).astype(float)
    older = dataset.attrs.get("RECON_FOV")
    views = [dataset.attrs.get(f"RECONSTRUCTION_FIELD_OF_VIEW_{axis}", older) for axis in "XYZ"]
    counts = np.array(values.shape[:0:-1])
    if any(view is None and count > 1 for view, count in zip(views, counts, strict=True)):
        return Raster(values, axes, wavelengths=wavelengths)
    ends = np.array([_ends(view) for view in views])
    steps = (ends[:, 1] - ends[:, 0]) / np.maximum(counts - 1, 1)
    # A single slice has no thickness of its own; it is taken to be one pixel thick.
    steps[counts == 1] = np.abs(steps[counts > 1]).min()
    first = np.where(counts > 1, ends[:, 0], ends.mean(axis=1))
    return Raster(values, axes, np.diag(steps), first - steps / 2, 100.0, wavelengths)


def _ends(view: Any) -> tuple[float, float]:
    given = np.nan_to_num(np.ravel(0.0 if view is None else view).astype(float))
    return (given[0], given[1]) if len(given) == 2 else (-given[0] / 2, given[0] / 2)
