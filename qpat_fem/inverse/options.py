"""The choices of a reconstruction, declared and checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.options import fraction, not_negative, option, positive, settle
from qpat_fem.base.units import centimetres
from qpat_fem.forward.factors import EXPONENT, Spread
from qpat_fem.inverse.priors.own import OwnPrior
from qpat_fem.inverse.sound.parameters import TISSUE
from qpat_fem.model.fields import Coefficient

#: Of the PETSc options of all inversions.
PREFIX = "inverse_"
#: The options that may change when a run is resumed.
FREE_OPTIONS = {"max_iterations", "tolerance", "petsc_options", "uncertainty"}

# Tissue's texture: the deviation of a logarithm within an organ, and its length in cm. They were
# chosen on random sections, as docs/model.md tells.
_TEXTURE = Spread(0.3, 0.3)
# The deviation of the logarithm of a field's mean: typical values are right to a factor of e.
_LEVEL = 1.0
# A larger relative deviation is more likely a percentage.
_MOST_UNCERTAIN = 3


def _relative(noise: float) -> str | None:
    if noise >= 1:
        return f"is relative, so 5% is 0.05: for {noise:g}%, write {noise / 100:g}"
    return not_negative(noise)


def _spread(name: str, given: Any) -> Spread:
    """From a deviation, or from a table with one and a length."""
    keys = dict(given) if isinstance(given, Mapping) else {"deviation": given}
    for key in keys.keys() - {"deviation", "length"}:
        raise unknown_name(f"key of {name}", key, ("deviation", "length"))
    deviation, length = keys.get("deviation"), keys.get("length")
    if isinstance(deviation, bool) or not (
        isinstance(deviation, Real) and 0 <= float(deviation) <= _MOST_UNCERTAIN
    ):
        raise InputError(
            f"{name} needs a relative standard deviation from 0 to {_MOST_UNCERTAIN}, not "
            f"{deviation!r}: 25% is 0.25."
        )
    if not (length is None or (isinstance(length, Real) and 0 < float(length) < float("inf"))):
        raise InputError(f"the length of {name} must be a positive number, not {length!r}.")
    return Spread(float(deviation), None if length is None else float(length))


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
        choices=("cells", "pixels"),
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
    uncertain: Mapping[str, float | Mapping[str, float]] | None = option(
        "Known inputs on which one factor is fitted, each with its relative standard deviation: "
        '"scattering", "scattering_exponent", "gruneisen", "absorption", a chromophore, and '
        '"energy" for each image, "source_energy" or "wavelength_energy". With signals also '
        '"sound_speed" of the surroundings, "tissue_sound_speed", and a "delay" whose deviation '
        "is in µs. With "
        "{ deviation = 0.25, length = 4.0 } in place of the number, an input of the tissue is also "
        "fitted from place to place.",
        None,
    )
    uncertainty: bool = option("Also find 95% intervals.", False)
    noise: float | None = option(
        "The relative standard deviation of a pixel, or of a cell of other data. For signals it is "
        "relative to the largest sample, and is the least at any frequency. By default it is "
        "estimated from the data, unless any part of the noise is stated. 0 means exact images.",
        None,
        rule=_relative,
    )
    noise_floor: float | None = option(
        "Its absolute part, in the data's unit. By default it is estimated from negative, "
        "clipped or rounded pixels, unless the image states its deviation or the method is "
        "explicit.",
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
        choices=("relative", "robust", "l2"),
    )
    prior: str | OwnPrior = option(
        "Of the edges: total variation, smoothness, or no prior. In Python also [your own]"
        "(model.md#your-own-prior).",
        "tv",
        choices=("tv", "h1", "none"),
        also=OwnPrior,
    )
    texture: float | Mapping[str, float] | None = option(
        "How the unknowns vary smoothly: the deviation of their logarithm and its length, as in "
        "{ deviation = 0.3, length = 3.0 }. Those are tissue's, in mm, and the default unless a "
        "weight is stated. 0 is a phantom of uniform parts.",
        None,
    )
    level: float | None = option(
        "The deviation of the logarithm of each unknown's mean from the start's. It bounds a "
        'fitted scale. By default it is 1, unless the prior is "none" or your own.',
        None,
        rule=positive,
    )
    weight: float | Mapping[str, float] | None = option(
        "Of the prior, for all unknowns or by name. By default it follows from the noise.", None
    )
    optimiser: str = option(
        "The first is the faster.", "gauss-newton", choices=("gauss-newton", "lbfgs")
    )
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
        self.uncertain_in("cm")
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

    @property
    def is_phantom(self) -> bool:
        """Whether the user has said that the body consists of uniform parts."""
        return self.texture is not None and _spread("texture", self.texture).deviation == 0

    @property
    def level_deviation(self) -> float:
        """The ``level``; infinite if nothing is known of it."""
        return self.level or (_LEVEL if self.prior in ("tv", "h1") else float("inf"))

    def texture_in(self, length_unit: str) -> Spread | None:
        """The texture of the unknowns, if they have one."""
        stated = _spread("texture", _TEXTURE.deviation if self.texture is None else self.texture)
        usual = self.prior in ("tv", "h1") and not self.per_region and self.method != "explicit"
        # A user who states the weight has chosen how smooth the result is to be.
        if stated.deviation == 0 or (self.texture is None and (self.weights or not usual)):
            return None
        return Spread(stated.deviation, stated.length or _tissue_length(length_unit))

    def uncertain_in(self, length_unit: str) -> dict[str, Spread]:
        """The uncertain inputs. In tissue, the scattering and the sound's speed also vary."""
        spreads = {k: _spread(f"the uncertain {k}", x) for k, x in (self.uncertain or {}).items()}
        texture = self.texture_in(length_unit)
        length = texture.length if texture else _tissue_length(length_unit)
        for name in ("scattering", EXPONENT, TISSUE):
            if name in spreads and spreads[name].length is None and not self.is_phantom:
                spreads[name] = Spread(spreads[name].deviation, length, stated=False)
        return spreads

    def settings(self, length_unit: str) -> dict[str, Any]:
        """All but the mask, as plain values for a result, with the defaults that apply."""
        texture, level = self.texture_in(length_unit), self.level_deviation
        return self._plain() | {
            "texture": {"deviation": texture.deviation, "length": texture.length} if texture else 0,
            "level": level if level < float("inf") else None,
        }

    def fingerprint(self) -> str:
        """The text by which a checkpoint knows them. It must match that of older releases."""
        stated = self._plain() | {"noise": 0.0 if self.noise is None else self.noise}
        unset = {name for name in ("texture", "level") if stated[name] is None}
        return repr({name: x for name, x in stated.items() if name not in FREE_OPTIONS | unset})

    def _plain(self) -> dict[str, Any]:
        plain = {x.name: getattr(self, x.name) for x in fields(self) if x.name != "mask"}
        return plain | {
            "prior": self.prior if isinstance(self.prior, str) else type(self.prior).__name__,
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
        textured = self.texture is not None and not self.is_phantom
        if textured and (self.per_region or self.prior == "none"):
            other = "per_region" if self.per_region else 'prior = "none"'
            raise InputError(f"{other} leaves no room for a texture. Leave one of the two out.")
        own = not isinstance(self.prior, str)
        if own and isinstance(self.weight, Mapping):
            raise InputError("a prior of your own takes one weight, and not one for each unknown.")
        for name in (x + end for x in self.unknowns for end in ("_low", "_high")):
            if self.uncertainty and name in self.unknowns:
                raise InputError(f"{name!r} would also name the end of an interval. Rename it.")
        if self.method == "explicit":
            used = {name: getattr(self, name) for name in ("bounds", "per_region", "fit_scale")}
            used |= {"known_regions": self.known_regions, "weight": self.weights}
            used |= {"uncertain": self.uncertain, "uncertainty": self.uncertainty}
            used |= {"texture": textured, "level": self.level, "a prior of your own": own}
            for name, value in (used | {'basis = "pixels"': self.basis == "pixels"}).items():
                if value:
                    raise InputError(
                        f"the explicit method cannot use {name}. Leave it out, or use "
                        "method = 'nonlinear'."
                    )


def _tissue_length(length_unit: str) -> float:
    return round((_TEXTURE.length or 0) / centimetres(length_unit), 9)
