"""A case's detectors and its measured series."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, about
from qpat_fem.files import signals as files
from qpat_fem.files.case.keys import CaseFile, ImageCase
from qpat_fem.files.case.light_keys import SourceTable
from qpat_fem.files.case.quantities import Folder
from qpat_fem.files.case.sound_keys import DetectorsTable, SignalsTable
from qpat_fem.files.devices import detector_keys, device_detectors, is_built_in
from qpat_fem.files.images import Stack
from qpat_fem.model.detectors import Detectors, Signals


def detectors_of(
    case: CaseFile | ImageCase,
    source: SourceTable,
    folder: Folder,
    of_file: dict[str, Any],
    *,
    simulated: bool = False,
) -> Detectors:
    """What the case says, or else the signals' file, or else the source's device.

    The file of a ``simulated`` scan describes its array whole, and in the mesh's coordinates.
    """
    table, unit, of_device = case.detectors or DetectorsTable(), case.length_unit, {}
    with about("detectors"):
        if source.device is not None and not simulated:
            device = source.device if is_built_in(source.device) else folder(source.device)
            of_device = device_detectors(device, unit, source.rotation)
        own = detector_keys(table, unit, folder)
        if "positions" in of_file | own:  # Then it may be another array altogether.
            same = (
                np.shape(of_device.get("positions", ()))[:1]
                == np.shape((of_file | own)["positions"])[:1]
            )
            of_device = {} if "positions" in own or not same else of_device
        found = files.make_detectors(of_device, of_file, own)
        if simulated and "positions" not in own:
            return found
        return replace(found, positions=_placed(found.positions, table))


def read_series(
    case: CaseFile | ImageCase, folder: Folder, *, simulated: bool = False
) -> tuple[list[list[Signals]], Any]:
    """Each source's signals, and the wavelengths: the case's, else the files'."""
    data, wavelengths = [], case.wavelengths
    for number, source in enumerate(case.source):
        if source.signals is None:
            raise InputError(
                f"source {number + 1}: the key signals is missing. Add signals = {{ file = ... }}."
            )
        with about(f"source {number + 1}.signals"):
            pulses = [
                x
                for table in source.signals
                for x in _pulses(case, source, table, folder, number, simulated)
            ]
            stated = [x.wavelength for x in pulses]
            if wavelengths is None and None not in stated:
                wavelengths = stated  # type: ignore[assignment]
            if wavelengths is None and len(pulses) > 1:
                raise InputError(
                    f"there are {len(pulses)} pulses. Say at which wavelengths, with "
                    "wavelengths = [...] at the top of the case file."
                )
            known = None if None in stated else np.array(stated)
            stack: Any = Stack(pulses, known)  # type: ignore[arg-type]
            data.append(pulses if wavelengths is None else stack.at(wavelengths))
    return data, wavelengths


def with_pulse_energies(source: SourceTable, pulses: Sequence[Any]) -> SourceTable:
    """A source that states no strength takes that which its signals' file does."""
    energies = [getattr(x, "pulse_energy", None) for x in pulses]
    if not energies or None in energies or source.energy or source.intensity or source.together:
        return source
    return source.model_copy(update={"energy": energies})


def _pulses(
    case: CaseFile | ImageCase,
    source: SourceTable,
    table: SignalsTable,
    folder: Folder,
    number: int,
    simulated: bool,
) -> list[Signals]:
    path = folder(table.file)
    raw = files.load_series(path, table.key, table.axes, table.index, number)
    if table.wavelengths is not None:
        if len(table.wavelengths) != len(raw.values):
            raise InputError(
                f"{len(table.wavelengths)} wavelengths are stated for {len(raw.values)}."
            )
        raw = replace(raw, wavelengths=np.array(table.wavelengths))
    stated = files.stated_detectors(raw, case.length_unit)
    detectors = detectors_of(case, source, folder, stated, simulated=simulated)
    with about(path):
        pulses = files.as_signals(raw, detectors, table.scale, table.baseline)
    used = np.ones(raw.values.shape[1:], bool)
    if table.samples is not None:
        if not 0 <= table.samples[0] < min(table.samples[1], used.shape[1]):
            raise InputError(
                f"samples needs the first and the last of the {used.shape[1]}, from 0."
            )
        used[:, : table.samples[0]] = used[:, table.samples[1] + 1 :] = False
    if not all(0 <= x < len(used) for x in table.skip):
        raise InputError(
            f"skip counts the {len(used)} channels from 0, so it cannot be {table.skip}."
        )
    used[table.skip] = False
    if table.mask is not None:
        mask = np.squeeze(np.nan_to_num(files.read_array(folder(table.mask), None, "mask")) != 0)
        if mask.shape not in (used.shape, used.shape[:1], used.shape[1:]):
            raise InputError(f"the mask has the shape {mask.shape}, but the signals {used.shape}.")
        used &= mask[:, None] if mask.shape == used.shape[:1] else mask
    return [replace(x, values=np.where(used, x.values, np.nan)) for x in pulses]


def _placed(positions: Floats, table: DetectorsTable) -> Floats:
    """In the mesh's coordinates."""
    if table.axes is not None:
        words = table.axes if len(table.axes) > 1 else re.findall(r"-?\w", table.axes[0])
        names = [x.strip().lower().removeprefix("-") for x in words]
        if sorted(names) != ["x", "y", "z"]:
            raise InputError('axes names x, y and z once each, as in "xzy" or ["x", "z", "-y"].')
        signs = [-1 if x.strip().startswith("-") else 1 for x in words]
        positions = (positions * signs)[:, np.argsort(names)]
    return positions + np.pad(table.shift or [0, 0], (0, 1))[:3]
