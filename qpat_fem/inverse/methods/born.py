"""Born's method in the variables of Mamonov and Ren, each divided by its background.

They are Υ / Υ0 − 1 for the Grüneisen coefficient, and (Υ / Υ0) δσ / σ0 for the others. A factor on
an input is 1 + f. Chromophores are found as one absorption per wavelength, and unmixed afterwards.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.forward.factors import SCALE, Factors
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.unknowns import Point
from qpat_fem.inverse.chain import Jacobian
from qpat_fem.inverse.fit import Fit
from qpat_fem.inverse.likelihoods.likelihood import Likelihood
from qpat_fem.inverse.methods.linear import BornFit, Rytov
from qpat_fem.inverse.options import Options
from qpat_fem.model.tissue import Term, Tissue

# What a field keeps of its start, at least, where the linear model would make it negative.
_SMALLEST_RATIO = 1e-3


class Born(Rytov):
    """It is solved as Rytov's method is."""

    def __init__(self, basis: Basis, tissue: Tissue, factors: Factors, options: Options) -> None:
        super().__init__(basis, tissue, factors, options)
        self.limits = np.maximum(self.limits[0], np.log(_SMALLEST_RATIO)), self.limits[1]
        self._unmixing = None
        if _unmixes(tissue, options):
            self._unmixing = bands = Unmixing(self.asked.tissue, options.unknowns)
            self.unknowns = self._unknowns(basis, bands.tissue, bands.names, factors)
        #: The factors on inputs, unlike the terms of smooth fields.
        self._linear = np.arange(len(factors)) < len(factors.names)

    @staticmethod
    def fitted_names(tissue: Tissue, options: Options) -> Sequence[str]:
        unmixes = _unmixes(tissue, options)
        return Unmixing(tissue, options.unknowns).names if unmixes else options.unknowns

    def fit(self, jacobian: Jacobian, likelihood: Likelihood) -> Fit:
        return BornFit(jacobian, likelihood)

    def on_light(self, tissue: Tissue) -> Tissue:
        return tissue if self._unmixing is None else in_bands(tissue)

    def smooth(self, z: Floats) -> tuple[dict[str, Floats], Floats]:
        point = self.unknowns.expand(z)
        x, f = point.x.values, self.unknowns.factors.whole(point.factors)
        own = self.unknowns.named(self.unknowns.start * (1 + x / self._efficiency(x, f)))
        if self._unmixing is not None:
            own = self.asked.separated(self._unmixing.unmix(self.unknowns.mixed(own)))
        return own, np.where(self._linear, np.log((1 + f).clip(min=_SMALLEST_RATIO)), f)

    def logarithms(self, fields: Mapping[str, Floats], f: Floats) -> Point:
        fitted = fields if self._unmixing is None else self._unmixing.mix(fields)
        return super().logarithms(fitted, f)

    def encode(self, fields: Mapping[str, Floats], f: Floats) -> Floats:
        changes = np.expm1(self.logarithms(fields, f).x.values)
        f = np.where(self._linear, np.expm1(f), f)
        return self.unknowns.nearest(changes * self._efficiency(changes, f), f)

    def _efficiency(self, x: Floats, f: Floats) -> Floats:
        """Υ / Υ0, with the scale in it, for the variables that carry this factor; else 1."""
        outside = [name == "gruneisen" for name in self.unknowns.names]
        scale = f[self.unknowns.factors.names.index(SCALE)]
        ratio = 1 + scale + x[:, outside].sum(axis=1, keepdims=True)
        return np.where(outside, 1, ratio.clip(min=_SMALLEST_RATIO))


def _unmixes(tissue: Tissue, options: Options) -> bool:
    """Whether to fit one absorption for each wavelength, and not the chromophores themselves.

    Those would have no use for what the user says of an absorber: its weight, its prior, or a
    factor on a known one.
    """
    absorbers = {name for name, x in tissue.terms.items() if x.coefficient == "absorption"}
    spectral = len(tissue.terms["scattering"].spectrum) > 1
    spectral &= bool(absorbers & set(options.unknowns) - {"absorption"})
    named = absorbers & {*(options.uncertain or {}), *options.weights}
    return spectral and not named and isinstance(options.prior, str)


def in_bands(tissue: Tissue) -> Tissue:
    """The same tissue, with one absorber for each wavelength in place of its own."""
    absorption = tissue.optics().absorption
    bands = {
        f"absorption {at + 1}": Term("absorption", np.eye(len(absorption))[at], values)
        for at, values in enumerate(absorption)
    }
    others = {name: x for name, x in tissue.terms.items() if x.coefficient != "absorption"}
    return replace(tissue, terms=others | bands)


class Unmixing:
    """The paper's multi-spectral Born method: one absorption per wavelength, unmixed afterwards.

    Attributes:
        tissue, names: what to reconstruct in place of the absorbers.
    """

    def __init__(self, tissue: Tissue, names: Sequence[str]) -> None:
        self._original, self._wanted = tissue, names
        self._absorbers = [name for name in names if tissue.terms[name].coefficient == "absorption"]
        self._start = tissue.optics().absorption
        self.tissue = in_bands(tissue)
        self._bands = [name for name in self.tissue.terms if name not in tissue.terms]
        others = [name for name in names if name not in self._absorbers]
        self.names = [*self._bands, *others]

    def unmix(self, fields: Mapping[str, Floats]) -> dict[str, Floats]:
        """Least squares at each site for the absorbers that explain the change of absorption."""
        terms = [self._original.terms[name] for name in self._absorbers]
        change = np.array([fields[band] for band in self._bands]) - self._start
        amounts = np.linalg.lstsq(np.column_stack([x.spectrum for x in terms]), change)[0]
        found = dict(fields) | {
            name: term.values + amount
            for name, term, amount in zip(self._absorbers, terms, amounts, strict=True)
        }
        return {name: found[name] for name in self._wanted}

    def mix(self, fields: Mapping[str, Floats]) -> dict[str, Floats]:
        """The way back: the absorption at each wavelength."""
        absorption = self._original.optics(fields).absorption
        return dict(fields) | dict(zip(self._bands, absorption, strict=True))
