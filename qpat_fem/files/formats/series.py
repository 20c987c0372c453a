"""Time series as a file has them, with whatever it says of their detectors."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError


@dataclass(frozen=True, eq=False)
class RawSeries:
    """Of one frame.

    Attributes:
        values: (wavelengths, detectors, samples).
        detectors: keywords of Detectors.
        centimetres: the length that their lengths count in, if the file tells.
        energies: of the pulse at each wavelength.
        baseline: as for Signals.
    """

    values: NDArray[Any]
    detectors: dict[str, Any] = field(default_factory=dict)
    centimetres: float | None = None
    wavelengths: Floats | None = None
    energies: Floats | None = None
    baseline: int | None = None


def chosen_frame(frames: int, frame: int | None) -> int:
    """The frame to read, of so many."""
    if (frames > 1 and frame is None) or not -frames <= (frame or 0) < frames:
        raise InputError(
            f"the scan has {frames} frame(s). Choose one, counting from 0: index = {{ frame = 0 }}."
        )
    return (frame or 0) % frames
