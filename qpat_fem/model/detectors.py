"""Ultrasound detectors and what they record; or a user's own linear instrument and its data."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import aslinearoperator

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.units import centimetres
from qpat_fem.geometry.image import Image

WAVES = ("spherical", "cylindrical")
# Beyond these, a number is in another unit: no scanner samples or hears there.
_RATES, _SPEEDS = (0.2, 5000.0), (200.0, 10_000.0)
# The relative mismatch of the dot products at which a transpose is wrong, single precision allowed.
_TRANSPOSED = 1e-3


@dataclass(frozen=True, eq=False)
class Detectors:
    """Detectors of pressure in a medium with one speed of sound.

    Attributes:
        positions: (detectors, 2 or 3), in the domain's unit.
        sampling_rate: in MHz.
        sound_speed: in m/s.
        start: the time from the pulse to the first sample, in µs.
        samples: how many to record. By default they go on until the sound has passed.
        waves: "spherical", or "cylindrical" for the 2D wave equation in the plane z = 0.
        thickness: of the slab around z = 0 that is heard. By default a 3D body is heard whole,
            and a slice over the way of sound in five samples, whatever the pixels.
        impulse_response: convolution weights at the sampling rate.
        zero: the entry of those that has no delay.
        centre_frequency, bandwidth: in their place, a Gaussian filter: its centre in MHz, and its
            full width at half maximum as a share of that.
        element_width: each detector's extent towards its nearest neighbour.
    """

    positions: Floats
    _: KW_ONLY
    sampling_rate: float
    sound_speed: float
    start: float = 0.0
    samples: int | None = None
    waves: str = "spherical"
    thickness: float | None = None
    impulse_response: Floats | None = None
    zero: int = 0
    centre_frequency: float | None = None
    bandwidth: float | None = None
    element_width: float = 0.0

    def __post_init__(self) -> None:
        points = np.asarray(self.positions, float)
        if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.size:
            raise InputError(
                f"positions needs a row of 2 or 3 numbers for each detector, not the shape "
                f"{points.shape}."
            )
        if not np.isfinite(points).all():
            raise InputError("the detectors' positions must be finite.")
        object.__setattr__(self, "positions", np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
        _within("sampling_rate", self.sampling_rate, _RATES, "MHz", "40")
        _within("sound_speed", self.sound_speed, _SPEEDS, "m/s", "1489")
        if not abs(self.start) < 1e4 or 0 < abs(self.start) < 1e-3:
            raise InputError(f"start is in µs, and so cannot be {self.start:g}.")
        if self.waves not in WAVES:
            raise unknown_name("kind of waves", self.waves, WAVES)
        if not (0 < (1 if self.thickness is None else self.thickness) < np.inf):
            raise InputError(f"thickness must be positive, not {self.thickness}.")
        if not 0 <= self.element_width < np.inf:
            raise InputError(f"element_width must not be negative, as {self.element_width} is.")
        if self.samples is not None and not (self.samples == int(self.samples) > 0):
            raise InputError(f"samples must be a positive whole number, not {self.samples}.")
        self._check_response()

    def __len__(self) -> int:
        return len(self.positions)

    def speed(self, length_unit: str) -> float:
        """That of sound, in this unit per µs."""
        return self.sound_speed * 1e-4 / centimetres(length_unit)

    def response(self, frequencies: Floats) -> Any:
        """The complex gain at frequencies in MHz."""
        if self.centre_frequency is not None and self.bandwidth is not None:
            return 0.5 ** ((2 * (frequencies / self.centre_frequency - 1) / self.bandwidth) ** 2)
        if self.impulse_response is None:
            return np.ones(len(frequencies))
        step = np.exp(-2j * np.pi * frequencies / self.sampling_rate)
        return np.polynomial.polynomial.polyval(step, self.impulse_response) / step**self.zero

    def _check_response(self) -> None:
        if (self.centre_frequency is None) != (self.bandwidth is None):
            raise InputError("give both centre_frequency and bandwidth, or neither.")
        if self.centre_frequency is not None and self.bandwidth is not None:
            if self.impulse_response is not None:
                raise InputError("give an impulse_response or a centre_frequency, not both.")
            if not 1e-3 < self.centre_frequency / self.sampling_rate < 0.5:
                raise InputError(
                    "centre_frequency is in MHz and lies below half the sampling rate, so it "
                    f"cannot be {self.centre_frequency:g}."
                )
            if not 0 < self.bandwidth <= 4:
                raise InputError(
                    f"bandwidth is a share of the centre frequency, not {self.bandwidth:g}: 55% "
                    "is 0.55."
                )
        if self.impulse_response is not None:
            weights = np.squeeze(np.asarray(self.impulse_response, float))
            weights = np.atleast_1d(weights)
            if weights.ndim != 1 or not np.isfinite(weights).all() or not weights.any():
                raise InputError("an impulse_response is one row of finite numbers, not all 0.")
            if not 0 <= self.zero < len(weights):
                raise InputError(
                    f"zero counts the response's {len(weights)} entries from 0, and so cannot be "
                    f"{self.zero}."
                )
            object.__setattr__(self, "impulse_response", weights)


@dataclass(frozen=True, eq=False)
class Signals:
    """The time series of one pulse.

    Attributes:
        values: (detectors, samples), in the unit of the pressure. NaN is not measured.
        baseline: the degree of an unknown polynomial in each channel: 0 for an offset, 1 for a
            drift. By default there is none.
        wavelength, pulse_energy: in nm and in the file's unit, where a file has stated them.
    """

    values: Floats
    detectors: Detectors
    _: KW_ONLY
    baseline: int | None = None
    wavelength: float | None = None
    pulse_energy: float | None = None

    def __post_init__(self) -> None:
        values, count = _real("signals", self.values), len(self.detectors)
        if values.ndim != 2 or len(values) != count:
            swapped = " Their axes seem swapped." * (values.ndim == 2 and values.shape[1] == count)
            raise InputError(
                f"the signals have the shape {values.shape}, but there are {count} detectors, and "
                f"each needs a row of samples.{swapped}"
            )
        if self.baseline is not None and self.baseline not in range(9):
            raise InputError(f"baseline is a degree from 0 to 8, not {self.baseline}.")
        object.__setattr__(self, "values", values)


@dataclass(frozen=True, eq=False)
class OperatorData:
    """Data of your own instrument.

    Attributes:
        values: of any shape. NaN is not measured.
        operator: a SciPy LinearOperator or a matrix, from the flattened pixels to the flattened
            values. Its transpose is checked.
        pixels: an image with the pixels on which it takes the pressure.
    """

    values: Floats
    operator: Any
    pixels: Image

    def __post_init__(self) -> None:
        values, operator = _real("data", self.values), aslinearoperator(self.operator)
        if operator.shape != (values.size, self.pixels.values.size):
            raise InputError(
                f"the operator has the shape {operator.shape}, but there are {values.size} data "
                f"and {self.pixels.values.size} pixels."
            )
        random = np.random.default_rng(0)
        x, y = (random.standard_normal(count) for count in operator.shape[::-1])
        image = np.asarray(operator.matvec(x), float)
        # With the image in y, the product is far from zero and a relative mismatch means something.
        y = image + y * np.sqrt(np.mean(image**2))
        try:
            forth, back = image @ y, x @ np.asarray(operator.rmatvec(y), float)
        except NotImplementedError:
            raise InputError("the operator needs its transpose too: give it an rmatvec.") from None
        if not abs(forth - back) < _TRANSPOSED * abs(forth):
            raise InputError(
                f"the operator's rmatvec is not the transpose of its matvec: ⟨A x, y⟩ is "
                f"{forth:.6g}, but ⟨x, Aᵀ y⟩ is {back:.6g}. Time reversal is no exact transpose."
            )
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "operator", operator)


def _within(name: str, value: float, limits: tuple[float, float], unit: str, example: str) -> None:
    if not limits[0] <= value <= limits[1]:
        raise InputError(f"{name} is in {unit}, as in {example}, and so cannot be {value:g}.")


def _real(name: str, given: ArrayLike) -> Floats:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or np.isinf(values).any():
        raise InputError(f"the {name} must be real and finite numbers. Mark missing ones with NaN.")
    return values.astype(float)
