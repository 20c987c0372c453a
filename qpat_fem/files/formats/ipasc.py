"""The HDF5 format of the International Photoacoustic Standardisation Consortium, as PACFISH has it.

Its series have the axes (detector, sample, wavelength, frame) and start with the pulse. All its
quantities are in SI units.

The format has no entry for an element's focus, nor does it say which side of a cuboid is its
height. So the writer adds such keys of Detectors as attributes, which other readers pass over. Of a
file without them, only the elements' width is taken.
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
from qpat_fem.model.detectors import AUTO, Detectors, Signals

SERIES = "binary_time_series_data"
_ELEMENTS = "meta_data_device/detectors"
_SIZES = "element_height", "element_diameter", "element_focus"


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
        "photoacoustic_imaging_device_reference": device,
    }
    if detectors.sound_speed != AUTO:
        facts["speed_of_sound"] = detectors.sound_speed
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
        file.create_group(_ELEMENTS).attrs.update(_beyond_the_format(detectors, metres))
        shape, sizes = "CUBOID", [detectors.element_width, detectors.element_height, 0.0]
        if detectors.element_diameter:
            shape, sizes = "CIRCULAR", [detectors.element_diameter / 2]
        for number, point in enumerate(points):
            element = file.create_group(f"{_ELEMENTS}/{number:010d}")
            element["detector_position"], element["detector_geometry_type"] = point, shape
            element["detector_geometry"] = metres * np.array(sizes)


def _beyond_the_format(detectors: Detectors, metres: float) -> dict[str, Any]:
    keys = {name: size * metres for name in _SIZES if (size := getattr(detectors, name))}
    if detectors.band is not None:
        keys["band"] = 1e6 * np.array(detectors.band)
    if detectors.sound_speed == AUTO:
        keys["sound_speed"] = AUTO
    return keys


def _detectors(file: Any, facts: Any) -> dict[str, Any]:
    elements = file.get(_ELEMENTS, {})
    added = getattr(elements, "attrs", {})
    found: dict[str, Any] = {name: float(added[name]) for name in _SIZES if name in added}
    if "band" in added:
        found["band"] = added["band"] / 1e6
    if "sound_speed" in added:
        found["sound_speed"] = added["sound_speed"]
    ordered = [elements[name] for name in sorted(elements, key=lambda name: (len(name), name))]
    if ordered:
        found["positions"] = np.array(
            [np.ravel(x["detector_position"][()]) for x in ordered], float
        )
        shape, sizes = (
            ordered[0].get("detector_geometry_type"),
            _numbers(ordered[0], "detector_geometry"),
        )
        kind = None if shape is None else shape[()]
        if sizes is not None and kind == b"CUBOID":
            found["element_width"] = sizes.flat[0]
            # Elements that are lines stay so, whatever height the source's device gives them.
            if sizes.size == 3 and sizes.flat[0] and not sizes.ravel()[1:].any():
                found["element_height"] = 0.0
        elif sizes is not None and kind == b"CIRCULAR" and "element_diameter" not in found:
            found["element_width"] = sizes.flat[0] * np.sqrt(3)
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
