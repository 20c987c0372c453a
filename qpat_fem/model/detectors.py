"""Ultrasound detectors and what they record; or a user's own linear instrument and its data."""

from collections.abc import Sequence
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
#: In place of a speed of sound: find it from the series.
AUTO = "auto"
# In m/s: the speed from which that search starts, which is water's at 27 °C.
_USUAL_SPEED = 1500.0
# The relative mismatch of the dot products at which a transpose is wrong, single precision allowed.
_TRANSPOSED = 1e-3


@dataclass(frozen=True, eq=False)
class Detectors:
    """An array of elements that hear the pressure.

    Attributes:
        positions: (detectors, 2 or 3), in the domain's unit.
        sampling_rate: in MHz.
        sound_speed: that of the surroundings in m/s, or "auto" to find it from the series.
        start: the time from the pulse to the first sample, in µs.
        samples: how many to record. By default they go on until the sound has passed.
        waves: "spherical", or "cylindrical" for the 2D wave equation in the plane z = 0.
        thickness: of a slab around z = 0, which is then all that is heard, and by elements without
            a height. By default a 3D body is heard whole. So is a slice, if the elements have a
            height; if not, it is heard over the way of sound in five samples.
        impulse_response: convolution weights at the sampling rate.
        zero: the entry of those that has no delay.
        centre_frequency, bandwidth: in their place, a Gaussian filter: its centre in MHz, and its
            full width at half maximum as a share of that.
        element_width: each detector's extent towards its nearest neighbour.
        element_height: its extent at right angles to that, which for a slice is along z.
        element_diameter: in place of those two, that of a round element, for a volume.
        element_focus: the radius of curvature of the height or the round face; flat by default.
        band: the lowest and the highest frequency that count in a fit, in MHz. By default they are
            all that the response passes and the pixels carry.
    """

    positions: Floats
    _: KW_ONLY
    sampling_rate: float
    sound_speed: float | str
    start: float = 0.0
    samples: int | None = None
    waves: str = "spherical"
    thickness: float | None = None
    impulse_response: Floats | None = None
    zero: int = 0
    centre_frequency: float | None = None
    bandwidth: float | None = None
    element_width: float = 0.0
    element_height: float = 0.0
    element_diameter: float = 0.0
    element_focus: float | None = None
    band: Sequence[float] | None = None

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
        if isinstance(self.sound_speed, str) and self.sound_speed != AUTO:
            raise InputError(f'sound_speed is a number in m/s or "auto", not {self.sound_speed!r}.')
        _within("sound_speed", self.surroundings, _SPEEDS, "m/s", "1489")
        if not abs(self.start) < 1e4 or 0 < abs(self.start) < 1e-3:
            raise InputError(f"start is in µs, and so cannot be {self.start:g}.")
        if self.waves not in WAVES:
            raise unknown_name("kind of waves", self.waves, WAVES)
        if not (0 < (1 if self.thickness is None else self.thickness) < np.inf):
            raise InputError(f"thickness must be positive, not {self.thickness}.")
        if self.samples is not None and not (self.samples == int(self.samples) > 0):
            raise InputError(f"samples must be a positive whole number, not {self.samples}.")
        self._check_elements()
        self._check_response()
        self._check_band()

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def surroundings(self) -> float:
        """Their speed of sound in m/s. While that is still to be found, it is water's."""
        return _USUAL_SPEED if isinstance(self.sound_speed, str) else self.sound_speed

    @property
    def has_focus(self) -> bool:
        """Whether the elements' height counts, so that they hear more than a slab or a plane."""
        return self.element_height > 0 and self.thickness is None and self.waves == "spherical"

    def speed(self, length_unit: str) -> float:
        """That of sound in the surroundings, in this unit per µs."""
        return self.surroundings * 1e-4 / centimetres(length_unit)

    def response(self, frequencies: Floats) -> Any:
        """The complex gain at frequencies in MHz."""
        if self.centre_frequency is not None and self.bandwidth is not None:
            return 0.5 ** ((2 * (frequencies / self.centre_frequency - 1) / self.bandwidth) ** 2)
        if self.impulse_response is None:
            return np.ones(len(frequencies))
        step = np.exp(-2j * np.pi * frequencies / self.sampling_rate)
        return np.polynomial.polynomial.polyval(step, self.impulse_response) / step**self.zero

    def _check_elements(self) -> None:
        for name in ("element_width", "element_height", "element_diameter"):
            if not 0 <= getattr(self, name) < np.inf:
                raise InputError(f"{name} must not be negative, as {getattr(self, name)} is.")
        if self.element_diameter and (self.element_width or self.element_height):
            raise InputError(
                "an element is round or rectangular. Give element_diameter, or element_width and "
                "element_height."
            )
        size = self.element_height or self.element_diameter
        if self.element_focus is not None and not size:
            raise InputError("element_focus needs an element_height or an element_diameter.")
        if self.element_focus is not None and not size / 2 < self.element_focus < np.inf:
            raise InputError(
                f"element_focus is a radius of curvature, and must exceed half the element's "
                f"{size:g}. It cannot be {self.element_focus:g}. For a flat element leave it out."
            )

    def _check_band(self) -> None:
        if self.band is None:
            return
        ends = np.ravel(self.band)
        if not (ends.dtype.kind in "iuf" and len(ends) == 2 and 0 <= ends[0] < ends[1]):
            raise InputError(
                f"band needs the lowest and the highest frequency in MHz, not {self.band!r}."
            )
        if ends[0] >= self.sampling_rate / 2 or 1e3 * self.sampling_rate < ends[1] < np.inf:
            raise InputError(
                f"band is in MHz, and series at {self.sampling_rate:g} MHz hold nothing above "
                f"{self.sampling_rate / 2:g}. It cannot be {ends.tolist()}."
            )
        object.__setattr__(self, "band", (float(ends[0]), float(ends[1])))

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
