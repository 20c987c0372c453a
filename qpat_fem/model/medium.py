"""The tissue's optical, thermal and acoustic properties, as a user states them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.model.expressions import without_ufl
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.spectra import Spectrum

COEFFICIENTS = ("absorption", "scattering", "gruneisen")
# What result files call their other entries, and what NumPy cannot store under its name.
_TAKEN = {"format", "length_unit", "orientation", "origin", "region", "spacing", "wavelengths"}
_TAKEN |= {"file", "allow_pickle", "slab_thickness", *COEFFICIENTS}


@dataclass(frozen=True, eq=False)
class Chromophore:
    """An absorber: it adds concentration x spectrum to the absorption."""

    concentration: Coefficient
    spectrum: Spectrum

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "concentration", without_ufl(self.concentration, "a concentration")
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Medium:
    """Coefficients per unit of length of the domain. At the wavelength λ,

        σa = absorption + Σ_k concentration_k spectrum_k(λ),
        σs = scattering x scattering_spectrum(λ),
        Υ = gruneisen x gruneisen_spectrum(λ).

    Attributes:
        scattering: σs itself. Give it or ``reduced_scattering``, which is (1 − anisotropy) σs.
        anisotropy: the mean cosine of the Henyey-Greenstein phase function.
        phase_function: in its place, any function of the cosine of the scattering angle. It is
            normalised for you.
        refractive_index: relative to the outside. Where it changes, light is reflected and bent.
        surroundings: the absorption outside, which dims beams on their way: a number or a spectrum.
        sound_speed: in m/s. By default it is that of the surroundings, which the Detectors state.
        sound_attenuation: in dB per cm and MHz, whatever the domain's unit.
    """

    absorption: Coefficient = 0.0
    scattering: Coefficient | None = None
    reduced_scattering: Coefficient | None = None
    anisotropy: Coefficient = 0.0
    phase_function: Callable[[Floats], Floats] | None = None
    gruneisen: Coefficient = 1.0
    refractive_index: Coefficient = 1.0
    chromophores: Mapping[str, Chromophore] = field(default_factory=dict)
    scattering_spectrum: Spectrum | None = None
    gruneisen_spectrum: Spectrum | None = None
    surroundings: Spectrum | float = 0.0
    sound_speed: Coefficient | None = None
    sound_attenuation: Coefficient = 0.0

    def __post_init__(self) -> None:
        optical = *COEFFICIENTS, "reduced_scattering", "anisotropy", "refractive_index"
        for name in (*optical, "sound_speed", "sound_attenuation"):
            object.__setattr__(self, name, without_ufl(getattr(self, name), name))
        if (self.scattering is None) == (self.reduced_scattering is None):
            raise InputError(
                "give exactly one of scattering and reduced_scattering, which is "
                "(1 - anisotropy) x scattering. For a clear medium, give scattering = 0."
            )
        isotropic = isinstance(self.anisotropy, int | float) and self.anisotropy == 0
        if self.phase_function is not None and not isotropic:
            raise InputError("give anisotropy or phase_function, not both.")
        if isinstance(self.refractive_index, Real):
            check_indices(float(self.refractive_index))
        for name, chromophore in self.chromophores.items():
            if name in _TAKEN:
                raise InputError(f"a chromophore cannot be named {name!r}. Rename it.")
            if not isinstance(chromophore, Chromophore):
                raise InputError(f"give {name!r} as Chromophore(concentration, spectrum).")


def check_indices(*indices: float) -> None:
    """Refuse a refractive index that no material has, relative to air or to glass."""
    for index in indices:
        if not 0.2 <= index <= 5:
            raise InputError(f"refractive_index must lie between 0.2 and 5, not {index:.6g}.")


def with_fields(medium: Medium, fields: Mapping[str, Coefficient]) -> Medium:
    """The medium with some coefficients or concentrations replaced, by name."""
    changes: dict[str, Any] = {name: fields[name] for name in COEFFICIENTS if name in fields}
    if "scattering" in changes:
        changes["reduced_scattering"] = None
    chromophores = {
        name: replace(old, concentration=fields.get(name, old.concentration))
        for name, old in medium.chromophores.items()
    }
    return replace(medium, chromophores=chromophores, **changes)
