"""How a coefficient depends on the wavelength."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import resources

import numpy as np
from numpy.typing import ArrayLike

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.units import centimetres

#: A function of the wavelengths in nm, or one value for each of the experiment's wavelengths.
type Spectrum = Callable[[Floats], Floats] | Sequence[float]

# From decadic extinction per mol/L to absorption per µmol/L.
_PER_MICROMOLAR = np.log(10) * 1e-6

# Each measured absorber's file, column, factor and unit of length.
_MEASURED = {
    "HbO2": ("haemoglobin.csv", 1, _PER_MICROMOLAR, "cm"),
    "Hb": ("haemoglobin.csv", 2, _PER_MICROMOLAR, "cm"),
    "water": ("water.csv", 1, 1.0, "cm"),
    "fat": ("fat.csv", 1, 1.0, "m"),
}


class Table:
    """A spectrum that is interpolated linearly between tabulated values, and never beyond them.

    Calling it with wavelengths in nm gives its values there, in its own unit.

    Args:
        wavelengths: in nm, each once, in any order.
        values: one for each wavelength.
        per: "mm", "cm" or "m" if the values are per that length; they are then converted to the
            domain's unit. By default they are used as they stand.
    """

    def __init__(self, wavelengths: ArrayLike, values: ArrayLike, per: str | None = None) -> None:
        if per is not None:
            centimetres(per)
        places, heights = _numbers(wavelengths, "wavelengths"), _numbers(values, "values")
        if places.ndim != 1 or places.shape != heights.shape or not places.size:
            raise InputError(
                "a table needs a list of wavelengths and one value for each, not the shapes "
                f"{places.shape} and {heights.shape}."
            )
        order = np.argsort(places)
        self.wavelengths, self.values, self.per = places[order], heights[order], per
        if self.wavelengths[0] <= 0:
            raise InputError(f"a table's wavelengths must be positive, not {places.min():g} nm.")
        repeated = self.wavelengths[1:][np.diff(self.wavelengths) == 0]
        if len(repeated):
            raise InputError(f"a table lists {repeated[0]:g} nm twice. Keep one of the rows.")
        self.wavelengths.flags.writeable = self.values.flags.writeable = False

    def __call__(self, wavelengths: ArrayLike) -> Floats:
        wanted, (low, high) = np.asarray(wavelengths, float), self.wavelengths[[0, -1]]
        # The slack forgives the rounding of wavelengths that were stored in metres.
        outside = ~((wanted >= low * (1 - 1e-7)) & (wanted <= high * (1 + 1e-7)))
        if outside.any():
            raise InputError(
                f"{wanted[outside][0]:g} nm lies outside the table, which covers {low:g} to "
                f"{high:g} nm. Give wavelengths in nm within it, or a table that reaches further."
            )
        return np.interp(wanted, self.wavelengths, self.values)


def absorption_spectrum(name: str) -> Table:
    """The absorption of a constituent of tissue, for a concentration of 1.

    Args:
        name: "HbO2" or "Hb", whose concentration is in µM; "water", "fat" or "melanin"
            (melanosomes), whose concentration is a volume fraction. Letter case does not count.
    """
    names = {known.lower(): known for known in (*_MEASURED, "melanin")}
    if str(name).lower() not in names:
        raise unknown_name("spectrum", name, names.values())
    return _built_in(names[name.lower()])


def power_law(exponent: float, reference: float) -> Callable[[Floats], Floats]:
    """The spectrum (λ / reference)^−exponent, as of scattering. ``reference`` is in nm."""
    if not (np.isfinite(exponent) and 0 < reference < np.inf):
        raise InputError(
            "a power law needs a finite exponent and a positive reference wavelength in nm, not "
            f"{exponent} and {reference}."
        )
    return PowerLaw(exponent, reference)


@dataclass(frozen=True)
class PowerLaw:
    """What `power_law` returns."""

    exponent: float
    reference: float

    def __call__(self, wavelengths: ArrayLike) -> Floats:
        return (np.asarray(wavelengths, float) / self.reference) ** -self.exponent


def spectrum_values(
    spectrum: Spectrum | None, wavelengths: Floats | None, length_unit: str, name: str
) -> Floats:
    """A spectrum at each wavelength. No spectrum means 1; no wavelengths mean a single one."""
    count = 1 if wavelengths is None else len(wavelengths)
    if spectrum is None:
        return np.ones(count)
    if isinstance(spectrum, str):
        raise InputError(f"give the spectrum of {name} as absorption_spectrum({spectrum!r}).")
    if not callable(spectrum):
        values = np.atleast_1d(np.asarray(spectrum, float))
    elif wavelengths is None:
        raise InputError(f"{name} has a spectrum, so the experiment needs wavelengths.")
    else:
        try:
            values = np.asarray(spectrum(wavelengths), float)
        except InputError as error:
            raise InputError(f"the spectrum of {name}: {error}") from None
        if values.ndim == 0:
            values = np.full(count, values)
    if values.shape != (count,):
        raise InputError(f"the spectrum of {name} has {values.size} values, not {count}.")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"the spectrum of {name} must be finite and not negative: {values}.")
    if isinstance(spectrum, Table) and spectrum.per is not None:
        return values * centimetres(length_unit) / centimetres(spectrum.per)
    return values


@functools.cache
def _built_in(name: str) -> Table:
    if name == "melanin":
        # S. L. Jacques's fit for the melanosomes of skin: https://omlc.org/spectra/melanin/mua.html
        wavelengths = np.arange(300.0, 1101.0)
        return Table(wavelengths, 1.70e12 * wavelengths**-3.48, "cm")
    file, column, factor, per = _MEASURED[name]
    text = resources.files("qpat_fem.model").joinpath("tables", file).read_text("utf-8")
    rows = np.loadtxt(text.splitlines(), delimiter=",")
    return Table(rows[:, 0], factor * rows[:, column], per)


def _numbers(given: ArrayLike, what: str) -> Floats:
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"a table's {what} must be a list of numbers.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"a table's {what} must be finite. Leave out the rows that are not.")
    return numbers
