"""SIMPA's HDF5 files, with their wavelengths and the place of each field in the simulated volume.

A file states no field's place. It follows from the settings and the device, by the rules of
SIMPA 1.0's cropping and reconstruction, and is believed only if it gives the field's shape.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.files.formats.containers import datasets
from qpat_fem.files.formats.raster import Raster
from qpat_fem.files.formats.series import RawSeries

_PRESSURE = "simulations/optical_forward_model_output/initial_pressure"
_SERIES = "simulations/time_series_data"

#: The number of voxels along x, y and z, and the lowest corner in mm.
type _Box = tuple[Floats, Floats]


def read_simpa(file: Any, key: str | None) -> Raster | None:
    """A field of SIMPA, which keeps one dataset per wavelength. None for any other file.

    Volumes have axes (x, y, z). SIMPA drops an axis of one voxel, which is put back here.
    """
    name = (key or _PRESSURE).strip("/")
    if not name.startswith("simulations/") or name not in file:
        return None
    if "time_series_data" in name:
        raise InputError(
            "these are time series, not an image. Give them as signals, or name another key."
        )
    item = file[name]
    members = {name.rpartition("/")[2]: item} if hasattr(item, "shape") else dict(item)
    try:
        ordered = sorted(members, key=float)
    except ValueError:
        if not hasattr(item, "shape"):
            return None
        values, leading, wavelengths = item[()], [], None
    else:
        values, leading = np.stack([members[label][()] for label in ordered]), ["wavelength"]
        wavelengths = np.array(ordered, float)
    shape, reconstructed = values.shape[len(leading) :], "reconstructed_data" in name
    axes = (*leading, *"xyz"[: len(shape)])
    spacing = _setting(file, "voxel_spacing_mm")
    if reconstructed:
        spacing = _setting(file, "reconstruction_model_settings/voxel_spacing_mm") or spacing
    if spacing is None:
        return Raster(values, axes, wavelengths=wavelengths)
    boxes = list(_boxes(file, spacing, reconstructed=reconstructed))
    for counts, origin in boxes:
        if [n for n in counts if n > 1] == [n for n in shape if n > 1]:
            values = values.reshape(*values.shape[: len(leading)], *counts.astype(int))
            return Raster(values, (*leading, *"xyz"), spacing * np.eye(3), origin, 0.1, wavelengths)
    # With neither a volume nor a device on record, nothing can have been cropped.
    corner = None if boxes else np.zeros(len(shape))
    return Raster(values, axes, spacing * np.eye(len(shape)), corner, 0.1, wavelengths)


def _boxes(file: Any, spacing: float, *, reconstructed: bool) -> Iterator[_Box]:
    """The grids on which a field can lie, the likeliest first."""
    sizes = [_setting(file, f"volume_{axis}_dim_mm") for axis in "xyz"]
    device = _device(file)
    whole = []
    if None not in sizes:
        counts = _rounded(np.array(sizes) / spacing)
        whole = [(counts, np.zeros(3))]
    if not reconstructed:
        yield from whole
    if device is not None:
        position, extent = device
        steps = datasets(file["simulation_pipeline"]) if "simulation_pipeline" in file else {}
        if reconstructed and not any("TimeReversal" in str(x[()]) for x in steps.values()):
            yield _beamformed(position, extent, spacing)
        _, ends = _in_voxels((position[:, None] + extent).clip(min=0), spacing)
        first, last = np.trunc(ends).T
        last = np.maximum(last, first + 1)
        yield last - first, first * spacing
        for counts, _ in whole:  # A field of view that reaches beyond the volume.
            yield np.minimum(last, counts + reconstructed) - first, first * spacing
    for counts, origin in whole:  # The volume, or its plane (x, z).
        yield counts, origin
        middle = sizes[1] / 2 if device is None else device[0][1]  # type: ignore[operator]
        yield np.array([counts[0], 1, counts[2]]), np.array([0, middle - spacing / 2, 0])


def _beamformed(position: Floats, extent: Floats, spacing: float) -> _Box:
    """The grid of delay-and-sum and its kin, which sample at points relative to the device."""
    counts, ends = _in_voxels(extent, spacing)
    first = ends[:, 0] + [0.5 * (counts[0] % 2 == 0), 0, 0]
    first[1] *= counts[1] > 1
    return counts, position + (first - 0.5) * spacing


def _in_voxels(view: Floats, spacing: float) -> tuple[Floats, Floats]:
    """A field of view's numbers of voxels, and its ends (3, 2) as SIMPA shifts them to fit."""
    ends = view / spacing
    lengths = np.abs(ends[:, 1] - ends[:, 0])
    counts = _rounded(lengths)
    return counts.clip(min=1), ends - np.sign(ends) * (lengths - counts)[:, None] / 2


def _rounded(lengths: Floats) -> Floats:
    return np.floor(lengths + 0.5)


def _setting(file: Any, name: str) -> float | None:
    """A number among the settings. SIMPA puts the name of the class between the levels."""
    for joint in ("/Settings/", "/"):
        if (path := joint.join(["settings", *name.split("/")])) in file:
            value = np.squeeze(file[path][()])
            return float(value) if value.dtype.kind in "iuf" else None
    return None


def _device(file: Any) -> tuple[Floats, Floats] | None:
    """The position, and the field of view (3, 2) from there: the detectors', if there are any."""
    found = datasets(file["digital_device"]) if "digital_device" in file else {}
    owners = [x.partition("field_of_view_extent_mm")[0] for x in found if "field_of_view_ex" in x]
    if not owners:
        return None
    owner = min(owners, key=lambda path: ("detection_geometry" not in path, len(path)))

    def vector(name: str) -> Floats:
        # A list is kept as a group with one dataset per entry.
        return np.hstack([x[()] for path, x in found.items() if path.startswith(owner + name)])

    return vector("device_position_mm"), vector("field_of_view_extent_mm").reshape(3, 2)


def read_simpa_series(file: Any) -> RawSeries | None:
    """SIMPA's time series, with its device's elements in the volume. None for any other file."""
    if _SERIES not in file:
        return None
    ordered = sorted(file[_SERIES], key=float)
    values = np.stack([file[_SERIES][name][()] for name in ordered])
    found = datasets(file["digital_device"]) if "digital_device" in file else {}
    detectors: dict[str, Any] = {}
    if owner := next((x.removesuffix("pitch_mm") for x in found if x.endswith("/pitch_mm")), None):

        def value(name: str) -> Any:
            parts = [x[()] for path, x in found.items() if f"{path}/".startswith(f"{owner}{name}/")]
            return np.hstack(parts).astype(float).squeeze() if parts else None

        detectors["positions"] = _elements(value) + value("device_position_mm")
        detectors["sampling_rate"] = float(value("sampling_frequency_MHz"))
    if step := _setting(file, "dt_acoustic_sim"):
        detectors["sampling_rate"] = 1e-6 / step
    if speed := _setting(file, "reconstruction_model_settings/sos") or _setting(file, "sos"):
        detectors["sound_speed"] = speed
    return RawSeries(values, detectors, 0.1, np.array(ordered, float))


def _elements(value: Callable[[str], Any]) -> Floats:
    """The places of a linear, curved or planar array's elements, from the device's position."""

    def centred(name: str) -> Floats:
        return (np.arange(value(name)) - (value(name) - 1) / 2) * value("pitch_mm")

    if value("number_detector_elements_x") is not None:
        x, y = np.meshgrid(*(centred(f"number_detector_elements_{axis}") for axis in "xy"))
        return np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])
    along = centred("number_detector_elements")
    if (radius := value("radius_mm")) is None:
        return np.outer(along, [1, 0, 0])
    angles = along / radius - value("angular_origin_offset")
    return radius * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
