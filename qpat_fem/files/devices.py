"""Device files: a scanner's beams, described once for all its scans."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from qpat_fem.base.errors import InputError, about, unknown_name
from qpat_fem.files.case.light_keys import Device
from qpat_fem.files.case.parsing import parse_tables
from qpat_fem.files.reading import PathLike, read_text, reading
from qpat_fem.model.beams import Aperture, BeamSource
from qpat_fem.model.sources import vector
from qpat_fem.model.units import centimetres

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
    path = _BUILT_IN[str(device).strip().lower()] if is_built_in(device) else Path(device)
    if not (path.suffix or path.exists()):
        raise unknown_name("device", path.name, _BUILT_IN)
    if not np.isfinite(rotation):
        raise InputError(f"rotation must be an angle in degrees, not {rotation}.")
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
