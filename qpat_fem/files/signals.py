"""Time series and their detectors, from IPASC, PATATO, SIMPA or plain arrays, and back."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.units import centimetres
from qpat_fem.files.formats import containers, tables
from qpat_fem.files.formats.ipasc import read_ipasc, write_ipasc
from qpat_fem.files.formats.patato import read_patato_series
from qpat_fem.files.formats.series import RawSeries, chosen_frame
from qpat_fem.files.formats.simpa import read_simpa_series
from qpat_fem.files.image_layout import within
from qpat_fem.files.reading import PathLike, choose, reading, suffix
from qpat_fem.model.detectors import Detectors, Signals

#: The keywords of Detectors, under which a file of arrays may state them too.
DETECTOR_KEYS = tuple(x.name for x in fields(Detectors))
_ELEMENT = ("element_width", "element_height", "element_diameter", "element_focus")
_LENGTHS = ("positions", "thickness", *_ELEMENT)
_RESPONSES = {"impulse_response", "zero"}, {"centre_frequency", "bandwidth"}
_AXES = ("source", "frame", "wavelength", "detector", "sample")
_NAMES = ("signals", "series")
# The entry that has each source's own positions, where the array turns with the light.
_BY_SOURCE = "positions_by_source"


def read_signals(
    path: PathLike,
    *,
    length_unit: str,
    key: str | None = None,
    axes: Sequence[str] | None = None,
    index: Mapping[str, int] | None = None,
    scale: float = 1.0,
    baseline: int | None = None,
    **detectors: Any,
) -> list[Signals]:
    """Read one frame's time series: a Signals for each wavelength.

    Args:
        path: an IPASC, PATATO or SIMPA file, or arrays from NumPy, MATLAB, HDF5 or CSV.
        length_unit: the domain's.
        key: the name of a plain array.
        axes: its axes in order, of "detector", "sample", "wavelength", "frame" and "source". By
            default they are the last of (source, wavelength, detector, sample).
        index: the entry to take along the others, such as {"frame": 0}.
        scale: a factor on the values.
        baseline: as for Signals. By default it is 0 for a digitiser's counts.
        detectors: keywords of Detectors, in place of what the file says or where it is silent.
    """
    raw = load_series(Path(path), key, axes, index or {})
    with reading(Path(path), "time series"):
        array = make_detectors(stated_detectors(raw, length_unit), detectors)
        return as_signals(raw, array, scale, baseline)


def write_signals(path: PathLike, signals: Sequence[Signals], *, length_unit: str) -> None:
    """Write one Signals for each wavelength as an IPASC file. Call it on one rank.

    That format starts with the pulse, so series that start later are filled up with zeros.
    """
    detectors = signals[0].detectors
    late = detectors.start * detectors.sampling_rate
    if abs(late - round(late)) > 1e-3:
        raise InputError(
            f"an IPASC file starts with the pulse, and start = {detectors.start:g} µs is no whole "
            "number of samples. Record with start = 0."
        )
    padding = [(0, 0), (max(round(late), 0), 0)]
    whole = [
        replace(x, values=np.pad(x.values, padding)[:, max(-round(late), 0) :]) for x in signals
    ]
    write_ipasc(Path(path), whole, length_unit)


def write_arrays(path: Path, signals: Sequence[Sequence[Signals]], length_unit: str) -> None:
    """Write Signals, [source][wavelength], with their detectors as `read_signals` finds them."""
    first = signals[0][0]
    stated = {key: x for key in DETECTOR_KEYS if (x := getattr(first.detectors, key)) is not None}
    if first.wavelength is not None:
        stated["wavelengths"] = [x.wavelength for x in signals[0]]
    positions = np.array([row[0].detectors.positions for row in signals])
    if (positions != positions[0]).any():
        stated[_BY_SOURCE] = positions
    values = np.array([[x.values for x in row] for row in signals])
    np.savez(path, signals=values, length_unit=length_unit, **stated)


def load_series(
    path: Path,
    key: str | None,
    axes: Sequence[str] | None,
    index: Mapping[str, int],
    source: int = 0,
) -> RawSeries:
    """What a file holds. ``source`` is the entry along that axis, unless ``index`` names one."""
    with reading(path, "time series"):
        index = {choose("axis in index", name, _AXES[:3]): at for name, at in index.items()}
        raw, frame = None, index.get("frame")
        if suffix(path) in containers.HDF5_SUFFIXES and key is None:
            with containers.open_hdf5(path) as file:
                raw = (
                    read_ipasc(file, frame)
                    or read_patato_series(file, frame)
                    or read_simpa_series(file)
                )
            if raw is not None and axes is not None:
                raise InputError("this format fixes its axes. Leave axes out.")
        raw = raw or _plain(path, key, axes, {"source": source} | index)
        if raw.wavelengths is not None and len(raw.wavelengths) != len(raw.values):
            raise InputError(f"it states {len(raw.wavelengths)} wavelengths for {len(raw.values)}.")
        if "wavelength" not in index:
            return raw
        one = [within(index["wavelength"], len(raw.values), "wavelength")]
        chosen = {x: getattr(raw, x) for x in ("values", "wavelengths", "energies")}
        return replace(raw, **{name: x[one] for name, x in chosen.items() if x is not None})


def stated_detectors(raw: RawSeries, length_unit: str) -> dict[str, Any]:
    """What a file says of its detectors, in a unit of length."""
    factor = 1.0 if raw.centimetres is None else raw.centimetres / centimetres(length_unit)
    return {key: factor * x if key in _LENGTHS else x for key, x in raw.detectors.items()}


def make_detectors(*layers: Mapping[str, Any]) -> Detectors:
    """From keywords, of which the later ones count.

    A response replaces an earlier one whole, and so does an element of another shape.
    """
    keys: dict[str, Any] = {}
    for layer in layers:
        if stray := layer.keys() - set(DETECTOR_KEYS):
            raise unknown_name("key of the detectors", min(stray), DETECTOR_KEYS)
        if layer.keys() & {"impulse_response", "centre_frequency"}:
            keys = {k: x for k, x in keys.items() if not any(k in kind for kind in _RESPONSES)}
        if layer.get("element_diameter"):
            keys = {k: x for k, x in keys.items() if k not in _ELEMENT}
        elif layer.get("element_width") or layer.get("element_height"):
            keys.pop("element_diameter", None)
        if layer.get("element_height") == 0 and not layer.get("element_diameter"):
            keys.pop("element_focus", None)
        keys |= layer
    if missing := [x for x in ("positions", "sampling_rate", "sound_speed") if x not in keys]:
        raise InputError(f"nothing states the detectors' {' or '.join(missing)}. Add that.")
    return Detectors(**keys)


def as_signals(
    raw: RawSeries, detectors: Detectors, scale: float, baseline: int | None
) -> list[Signals]:
    """One for each wavelength."""
    return [
        Signals(
            scale * values.astype(float),
            detectors,
            baseline=raw.baseline if baseline is None else baseline,
            wavelength=None if raw.wavelengths is None else float(raw.wavelengths[at]),
            pulse_energy=None if raw.energies is None else float(raw.energies[at]),
        )
        for at, values in enumerate(raw.values)
    ]


def read_array(path: Path, key: str | None, name: str) -> NDArray[Any]:
    """An array or a table of numbers. ``name`` is what it is called if the file has several."""
    with reading(path, "an array"):
        if suffix(path) in tables.SUFFIXES:
            values, headings = tables.read_table(path, None)
            axes = [re.split(r"[\W_]", x.strip().lower())[0] for x in headings]
            in_space = name == "positions" and sorted(axes) == list("xyz"[: values.shape[1]])
            return values[:, np.argsort(axes)] if in_space else values
        if suffix(path) not in containers.SUFFIXES:
            known = ", ".join([*containers.SUFFIXES, *tables.SUFFIXES])
            raise InputError(f"{suffix(path) or 'this'} is no format of arrays. Use {known}.")
        with containers.open_arrays(path) as contents:
            return containers.pick(contents, key or (name if name in contents else None))


def read_detector_keys(path: Path) -> RawSeries:
    """The entries of a file of arrays that are named as the keywords of Detectors. No values."""
    with reading(path, "detectors"):
        if suffix(path) not in containers.SUFFIXES:
            return RawSeries(np.zeros(0))
        with containers.open_arrays(path) as contents:
            found = {
                x: np.squeeze(contents[x]())
                for x in (*DETECTOR_KEYS, "wavelengths", "length_unit")
                if x in contents
            }
        plain = {key: x if x.ndim else x.item() for key, x in found.items()}
        unit, wavelengths = plain.pop("length_unit", None), plain.pop("wavelengths", None)
        plain |= {key: int(plain[key]) for key in ("zero", "samples") if key in plain}
        # Simulations from before elements had a height must not take that of the source's device.
        if plain.keys() >= {"element_width", "waves", "zero"}:
            plain.setdefault("element_height", 0.0)
        if "positions" in plain:
            plain["positions"] = np.atleast_2d(plain["positions"])
        stated: Floats | None = None if wavelengths is None else np.atleast_1d(wavelengths)
        return RawSeries(
            np.zeros(0), plain, None if unit is None else centimetres(str(unit)), stated
        )


def _plain(
    path: Path, key: str | None, axes: Sequence[str] | None, index: Mapping[str, int]
) -> RawSeries:
    positions = None
    if suffix(path) in containers.SUFFIXES:
        with containers.open_arrays(path) as contents:
            key = key or next((name for name in _NAMES if name in contents), None)
            positions = containers.pick(contents, _BY_SOURCE) if _BY_SOURCE in contents else None
    values = read_array(path, key, "")
    usual = ["source", "wavelength", "detector", "sample"][-values.ndim :]
    names = usual if axes is None else [choose("axis", name, _AXES) for name in axes]
    if len(set(names)) != values.ndim or not {"detector", "sample"} <= set(names):
        raise InputError(
            f"the array has the shape {values.shape}. Name its axes, among them the detectors and "
            'the samples, as in axes = ["wavelength", "detector", "sample"].'
        )
    missing = [name for name in _AXES if name not in names]
    values = values.reshape(*values.shape, *[1] * len(missing))
    values = values.transpose([[*names, *missing].index(name) for name in _AXES])
    source = within(index["source"], len(values), "source") if len(values) > 1 else 0
    values = values[source, chosen_frame(values.shape[1], index.get("frame"))]
    baseline = 0 if values.dtype.kind == "u" else None
    raw = read_detector_keys(path)
    own = {} if positions is None else {"positions": positions[source]}
    return replace(raw, values=values, baseline=baseline, detectors=raw.detectors | own)
