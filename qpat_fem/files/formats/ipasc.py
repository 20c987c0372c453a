"""The HDF5 format of the International Photoacoustic Standardisation Consortium, as PACFISH has it.

Its series have the axes (detector, sample, wavelength, frame) and start with the pulse. All its
quantities are in SI units.
"""

import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.units import centimetres
from qpat_fem.files.formats.series import RawSeries, chosen_frame
from qpat_fem.model.detectors import Signals

SERIES = "binary_time_series_data"


def read_ipasc(file: Any, frame: int | None) -> RawSeries | None:
    """One frame, with the stated gains taken out. None for any other file."""
    if SERIES not in file:
        return None
    dataset, facts = file[SERIES], file.get("meta_data", {})
    kind = facts["dimensionality"][()] if "dimensionality" in facts else b"time"
    if kind not in (b"time", "time", b"None") or not 2 <= dataset.ndim <= 4:
        raise InputError("this IPASC file holds no time series, but data that are reconstructed.")
    frames = dataset.shape[3] if dataset.ndim == 4 else 1
    frame = chosen_frame(frames, frame)
    values = np.atleast_3d(dataset[..., frame] if dataset.ndim == 4 else dataset[()])
    baseline = 0 if values.dtype.kind == "u" else None
    values = np.moveaxis(values, 2, 0).astype(float)
    count, channels, samples = values.shape
    gains = {"overall_gain": (1, 1), "element_dependent_gain": (channels, 1)}
    for name, shape in (gains | {"time_gain_compensation": (1, samples)}).items():
        if (gain := _numbers(facts, name)) is not None:
            if gain.size != np.prod(shape):
                raise InputError(f"its {name} has {gain.size} values, not {np.prod(shape)}.")
            values /= np.where(gain > 0, gain, np.nan).reshape(shape)
    wavelengths = _numbers(facts, "acquisition_wavelengths", "acquisition_optical_wavelengths")
    if wavelengths is not None:  # Metres by the standard, but many writers put nanometres.
        wavelengths = (wavelengths.ravel() * (1e9 if wavelengths.max() < 1 else 1)).round(3)
    energies = _numbers(facts, "pulse_energy", "pulse_laser_energy")
    if energies is not None and (energies > 0).all():
        energies = _of_frame(energies, count, frames, frame)
    else:
        energies = None
    return RawSeries(values, _detectors(file, facts), 100.0, wavelengths, energies, baseline)


def write_ipasc(path: Path, pulses: Sequence[Signals], length_unit: str) -> None:
    """Write one frame. The series must start with the pulse."""
    import h5py

    detectors, metres = pulses[0].detectors, centimetres(length_unit) / 100
    values = np.stack([x.values for x in pulses], axis=2)[..., None].astype(np.float32)
    device, points = str(uuid.uuid4()), detectors.positions * metres
    facts: dict[str, Any] = {
        "uuid": str(uuid.uuid4()),
        "encoding": "UTF-8",
        "compression": "raw",
        "data_type": "float",
        "dimensionality": "time",
        "sizes": values.shape,
        "ad_sampling_rate": 1e6 * detectors.sampling_rate,
        "speed_of_sound": detectors.surroundings,
        "photoacoustic_imaging_device_reference": device,
    }
    if None not in (wavelengths := [x.wavelength for x in pulses]):
        facts["acquisition_wavelengths"] = 1e-9 * np.array(wavelengths)
    if None not in (energies := [x.pulse_energy for x in pulses]):
        facts["pulse_energy"] = np.array(energies, float)
    general = {"unique_identifier": device, "num_detectors": len(points), "num_illuminators": 0}
    general["field_of_view"] = np.column_stack([points.min(axis=0), points.max(axis=0)]).ravel()
    with h5py.File(path, "w") as file:
        file[SERIES] = values
        for name, value in facts.items():
            file[f"meta_data/{name}"] = value
        for name, value in general.items():
            file[f"meta_data_device/general/{name}"] = value
        file.create_group("meta_data_device/illuminators")
        for number, point in enumerate(points):
            element = file.create_group(f"meta_data_device/detectors/{number:010d}")
            element["detector_position"], element["detector_geometry_type"] = point, "CUBOID"
            element["detector_geometry"] = np.array([detectors.element_width * metres, 0, 0])


def _detectors(file: Any, facts: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    elements = file.get("meta_data_device/detectors", {})
    ordered = [elements[name] for name in sorted(elements, key=lambda name: (len(name), name))]
    if ordered:
        found["positions"] = np.array(
            [np.ravel(x["detector_position"][()]) for x in ordered], float
        )
        shape, sizes = (
            ordered[0].get("detector_geometry_type"),
            _numbers(ordered[0], "detector_geometry"),
        )
        if shape is not None and sizes is not None and shape[()] in (b"CUBOID", b"CIRCULAR"):
            found["element_width"] = sizes.flat[0] * (1 if shape[()] == b"CUBOID" else np.sqrt(3))
    if (rate := _numbers(facts, "ad_sampling_rate")) is not None:
        found["sampling_rate"] = rate.item() / 1e6
    if (speed := _numbers(facts, "speed_of_sound", "assumed_global_speed_of_sound")) is not None:
        found["sound_speed"] = float(speed.mean())
    return found


def _of_frame(energies: Floats, wavelengths: int, frames: int, frame: int) -> Floats:
    """From one energy for all pulses, for each wavelength, each frame, or each pulse in turn."""
    if energies.shape == (wavelengths, frames):
        return energies[:, frame]
    if energies.size in (1, wavelengths):
        return energies.ravel() * np.ones(wavelengths)
    if energies.size in (frames, frames * wavelengths):
        return energies.reshape(frames, -1)[frame] * np.ones(wavelengths)
    raise InputError(f"it has {energies.size} pulse energies for {wavelengths} x {frames} pulses.")


def _numbers(group: Any, *names: str) -> Floats | None:
    """The first of these entries that holds numbers. PACFISH writes "None" for none."""
    for name in names:
        item = group.get(name)
        if item is not None and not hasattr(item, "shape") and len(item):  # A list, entry by entry.
            return np.array([item[key][()] for key in sorted(item, key=int)], float)
        if item is not None and hasattr(item, "shape") and item.dtype.kind in "iuf" and item.size:
            return np.array(item[()], float)
    return None
