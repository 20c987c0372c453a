"""Device files: a scanner's beams and detectors, described once for all its scans."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from qpat_fem.base.errors import InputError, about, unknown_name
from qpat_fem.base.units import centimetres
from qpat_fem.files import signals
from qpat_fem.files.case.light_keys import Device
from qpat_fem.files.case.parsing import parse_tables
from qpat_fem.files.case.sound_keys import DetectorsTable
from qpat_fem.files.formats.series import RawSeries
from qpat_fem.files.reading import PathLike, read_text, reading
from qpat_fem.model.beams import Aperture, BeamSource
from qpat_fem.model.sources import vector

_BUILT_IN = {file.stem: file for file in (Path(__file__).parent / "device_files").glob("*.toml")}


def is_built_in(device: PathLike) -> bool:
    """Whether a device is named, and not a file."""
    return isinstance(device, str) and device.strip().lower() in _BUILT_IN


def read_device(
    device: PathLike,
    *,
    length_unit: str,
    rotation: float = 0.0,
    energy: float | Sequence[float] = 1.0,
) -> tuple[BeamSource, ...]:
    """A scanner's beams, which as one entry of an Experiment's sources fire at once.

    Args:
        device: "invision", or the path of a device file.
        length_unit: the domain's.
        rotation: of the scanner about the z axis, in degrees from x towards y.
        energy: what all its beams emit together: one number, or one per wavelength.
    """
    path = _path_of(device, rotation)
    with reading(path, "a device file"):
        table, beams = parse_tables(read_text(path), Device, "beam"), []
        factor = centimetres(table.length_unit) / centimetres(length_unit)
        turn = Rotation.from_euler("z", rotation, degrees=True).as_matrix()
        whole = sum(beam.energy for beam in table.beam)
        for number, beam in enumerate(table.beam, start=1):
            with about(f"beam {number}"):
                dim, opening = len(beam.position), beam.aperture

                def turned(name: str, given: list[float], dim: int = dim) -> list[float]:
                    return (turn[:dim, :dim] @ vector(name, given, dim)).tolist()

                sizes = {key: factor * size for key, size in opening if key != "along"}
                along = opening.along and turned("along", opening.along)
                source = BeamSource(
                    [factor * x for x in turned("position", beam.position)],
                    turned("direction", beam.direction),
                    aperture=Aperture(**sizes, along=along),
                    divergence=beam.divergence,
                    numerical_aperture=beam.numerical_aperture,
                    energy=(np.asarray(energy, float) * beam.energy / whole).tolist(),
                )
                source.frame(dim)
                beams.append(source)
    return tuple(beams)


def device_detectors(device: PathLike, length_unit: str, rotation: float) -> dict[str, Any]:
    """The keywords of Detectors that a scanner's file states."""
    path = _path_of(device, rotation)
    with reading(path, "a device file"):
        table = parse_tables(read_text(path), Device, "beam")
        if table.detectors is None:
            return {}
        if table.detectors.model_fields_set & {"axes", "shift"}:
            raise InputError("axes and shift place a scanner in a case, and belong in that.")
        keys = detector_keys(table.detectors, table.length_unit, path.parent.joinpath)
    raw = RawSeries(np.zeros(0), keys, centimetres(table.length_unit))
    keys = signals.stated_detectors(raw, length_unit)
    if "positions" in keys:
        dim, turn = keys["positions"].shape[1], Rotation.from_euler("z", rotation, degrees=True)
        keys["positions"] = keys["positions"] @ turn.as_matrix()[:dim, :dim].T
    return keys


def detector_keys(
    table: DetectorsTable, length_unit: str, find: Callable[[str], Path]
) -> dict[str, Any]:
    """The keywords of Detectors that a table states, with the files that it names read."""
    keys = {}
    if table.file is not None:
        keys = signals.stated_detectors(signals.read_detector_keys(find(table.file)), length_unit)
    simple = set(signals.DETECTOR_KEYS) - {"positions", "impulse_response"}
    keys |= table.model_dump(include=simple, exclude_none=True)
    if (places := table.positions) is not None and places.arc is not None:
        angles = np.radians(np.linspace(places.arc.first, places.arc.last, places.arc.count))
        keys["positions"] = places.arc.radius * np.column_stack([np.cos(angles), np.sin(angles)])
    elif places is not None and places.line is not None:
        along = (np.arange(places.line.count) - (places.line.count - 1) / 2) * places.line.pitch
        keys["positions"] = np.column_stack([along, 0 * along])
    elif places is not None and places.file is not None:
        keys["positions"] = signals.read_array(find(places.file), places.key, "positions")
    elif places is not None:
        if len({len(row) for row in places.values or ()}) != 1:
            raise InputError("give every position 2 numbers, or every one 3.")
        keys["positions"] = np.array(places.values, float)
    if table.file_unit is not None:
        if "positions" not in keys:
            raise InputError("file_unit is that of positions, and there are none. Leave it out.")
        keys["positions"] = (
            keys["positions"] * centimetres(table.file_unit) / centimetres(length_unit)
        )
    if (response := table.impulse_response) is not None:
        weights, zero = response.values, response.zero
        if response.file is not None:
            path = find(response.file)
            weights = signals.read_array(path, response.key, "impulse_response").tolist()
            zero = signals.read_detector_keys(path).detectors.get("zero") if zero is None else zero
        keys |= {"impulse_response": weights, "zero": zero or 0}
    return keys


def _path_of(device: PathLike, rotation: float) -> Path:
    path = _BUILT_IN[str(device).strip().lower()] if is_built_in(device) else Path(device)
    if not (path.suffix or path.exists()):
        raise unknown_name("device", path.name, _BUILT_IN)
    if not np.isfinite(rotation):
        raise InputError(f"rotation must be an angle in degrees, not {rotation}.")
    return path
