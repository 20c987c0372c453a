"""An image as a file holds it, before its axes are put in order."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Raster:
    """Values with whatever the file says about them.

    Attributes:
        axes: the name of each axis of ``values``.
        steps: column i is the step from a pixel to the next along the i-th of x, y[, z].
        origin: the corner of the first pixel. None beside ``steps`` if the user must give it.
        centimetres: how many centimetres the unit of ``steps`` and ``origin`` is.
        wavelengths: in nm, along the axis "wavelength".
        thickness: of the slab that a 2D image shows, in the same unit as ``steps``.
        usual_unit: the format's unit, to be assumed if neither the file nor the user states one.
        is_a_frame: whether the reader has chosen it among the file's frames.
    """

    values: NDArray[Any]
    axes: tuple[str, ...] | None = None
    steps: Floats | None = None
    origin: Floats | None = None
    centimetres: float | None = None
    wavelengths: Floats | None = None
    thickness: float | None = None
    usual_unit: str | None = None
    is_a_frame: bool = False
