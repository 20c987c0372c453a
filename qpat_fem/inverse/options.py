"""The choices of a reconstruction, declared and checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.options import fraction, not_negative, option, positive, settle
from qpat_fem.inverse.bases.choice import BASES
from qpat_fem.inverse.bases.priors import PRIORS
from qpat_fem.inverse.noise import MISFITS
from qpat_fem.inverse.objective import PREFIX
from qpat_fem.inverse.optimisers import OPTIMISERS
from qpat_fem.model.fields import Coefficient

# A larger relative deviation is more likely a percentage.
_MOST_UNCERTAIN = 3


def _relative(noise: float) -> str | None:
    if noise >= 1:
        return f"is relative, so 5% is 0.05: for {noise:g}%, write {noise / 100:g}"
    return not_negative(noise)


@dataclass(frozen=True, kw_only=True)
class Options:
    """Keywords of `reconstruct`, and the keys of [reconstruct]."""

    unknowns: Sequence[str] = option(
        'Of "absorption", "scattering", "gruneisen" and the chromophores\' names.'
    )
    method: str = option(
        "The last is for media that do not scatter.",
        "nonlinear",
        choices=("nonlinear", "born", "rytov", "explicit"),
    )
    basis: str = option(
        "One value for each cell of the mesh, or for each pixel of the data. With pixels the mesh "
        "may be coarse, and is refined for the light where absorbers shade themselves.",
        "cells",
        choices=BASES,
    )
    pixel_size: float | None = option(
        "Of the unknowns, where the data are no images or have other pixels. Signals are "
        "heard from such pixels, whatever the basis.",
        None,
        rule=positive,
    )
    per_region: bool = option(
        "One value for each tagged region, as the mesh has it, whatever the basis.", False
    )
    known_regions: Sequence[str | int] = option(
        "Regions in which the unknowns keep their starting values.", ()
    )
    bounds: Mapping[str, Sequence[float]] | None = option(
        "The lowest and the highest value, by name. The highest may be infinite.", None
    )
    fit_scale: bool = option("The data are an unknown multiple of the pressure.", False)
    uncertain: Mapping[str, float] | None = option(
        "Known inputs on which one factor is fitted, each with its relative standard deviation: "
        '"scattering", "scattering_exponent", "gruneisen", "absorption", a chromophore, and '
        '"energy" for each image, "source_energy" or "wavelength_energy". With signals also '
        '"sound_speed", and a "delay" whose deviation is in µs.',
        None,
    )
    uncertainty: bool = option("Also find 95% intervals.", False)
    noise: float = option(
        "The relative standard deviation of a pixel, or of a cell of other data. For signals it is "
        "relative to the largest sample.",
        0.0,
        rule=_relative,
    )
    noise_floor: float | None = option(
        "Its absolute part, in the data's unit. By default it is estimated from negative, "
        "clipped or rounded pixels, unless the image states its deviation or the method is "
        "explicit; for signals, from the quiet samples.",
        None,
        rule=not_negative,
    )
    mask: Coefficient | None = option(
        "1 where the data count and 0 elsewhere. In an image, any value but 0 and NaN counts as 1.",
        None,
    )
    misfit: str | None = option(
        "Weighted by the noise; the same, but with less weight on outliers; or the plain one of "
        "Mamonov and Ren. By default the first, but the second for the nonlinear method on 2D "
        "images of a 3D body.",
        None,
        choices=MISFITS,
    )
    prior: str = option("Total variation, smoothness, or no prior.", "tv", choices=PRIORS)
    weight: float | Mapping[str, float] | None = option(
        "Of the prior, for all unknowns or by name. By default it follows from the noise.", None
    )
    optimiser: str = option("The first is the faster.", "gauss-newton", choices=OPTIMISERS)
    two_step: bool = option(
        "Solve Born's or Rytov's system by Schur elimination, scattering first.", False
    )
    marching: str = option(
        "For explicit layer peeling.", "semi-implicit", choices=("semi-implicit", "euler")
    )
    max_iterations: int = option("After which the run counts as failed.", 1000, rule=positive)
    tolerance: float = option(
        "The objective's relative gain below which the run has converged.", 1e-4, rule=fraction
    )
    petsc_options: Mapping[str, Any] | None = option(
        'For PETSc, each with the prefix "inverse_", as in "inverse_tao_monitor".', None
    )

    def __post_init__(self) -> None:
        settle(self)
        for name in ("unknowns", "known_regions"):
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        for name in self.weights:
            if name not in self.unknowns:
                raise unknown_name("unknown in weight", name, self.unknowns)
        if not all(x >= 0 for x in self.weights.values()):
            raise InputError("weight must not be negative.")
        for key in self.petsc_options or ():
            if not key.startswith(PREFIX):
                raise InputError(f"the option {key!r} must start with {PREFIX!r}.")
        if not isinstance(self.uncertain or {}, Mapping):
            raise InputError("uncertain needs a deviation for each name, as in scattering = 0.25.")
        for name, deviation in (self.uncertain or {}).items():
            if not (isinstance(deviation, Real) and 0 <= deviation <= _MOST_UNCERTAIN):
                raise InputError(
                    f"the uncertain {name} needs a relative standard deviation from 0 to "
                    f"{_MOST_UNCERTAIN}, not {deviation!r}: 25% is 0.25."
                )
        self._check_combinations()

    @property
    def weights(self) -> Mapping[str, float]:
        """The prior's weights that the user has set."""
        if self.weight is None or isinstance(self.weight, Mapping):
            return self.weight or {}
        return dict.fromkeys(self.unknowns, self.weight)

    @property
    def on_pixels(self) -> bool:
        """Whether the sites are pixels. Those would give a region a stepped outline."""
        return self.basis == "pixels" and not self.per_region

    def settings(self) -> dict[str, Any]:
        """All but the mask, as plain values for a result."""
        plain = {x.name: getattr(self, x.name) for x in fields(self) if x.name != "mask"}
        return plain | {
            "bounds": {name: list(pair) for name, pair in (self.bounds or {}).items()},
            "uncertain": dict(self.uncertain or {}),
            "known_regions": list(self.known_regions),
            "petsc_options": dict(self.petsc_options or {}),
        }

    def _check_combinations(self) -> None:
        pair = "scattering" in self.unknowns and len(self.unknowns) > 1
        if self.two_step and not (self.method in ("born", "rytov") and pair):
            raise InputError(
                "two_step is for the methods 'born' and 'rytov', with scattering and at least "
                "one more unknown."
            )
        if self.fit_scale and "gruneisen" in self.unknowns and not self.known_regions:
            raise InputError(
                "an unknown scale and an unknown gruneisen are the same factor. Name a region "
                "in known_regions, or drop one of the two."
            )
        if self.misfit == "robust" and self.method != "nonlinear":
            raise InputError("the robust misfit is for method = 'nonlinear'.")
        if self.method == "explicit":
            used = {name: getattr(self, name) for name in ("bounds", "per_region", "fit_scale")}
            used |= {"known_regions": self.known_regions, "weight": self.weights}
            used |= {"uncertain": self.uncertain, "uncertainty": self.uncertainty}
            for name, value in (used | {'basis = "pixels"': self.basis == "pixels"}).items():
                if value:
                    raise InputError(
                        f"the explicit method cannot use {name}. Leave it out, or use "
                        "method = 'nonlinear'."
                    )
