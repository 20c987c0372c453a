"""The optimiser's variables as fields and factors, and back, for each method."""

from collections.abc import Mapping

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, stored_once
from qpat_fem.forward.factors import Factors
from qpat_fem.inverse import born
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.unknowns import WIDEST, Point, Unknowns
from qpat_fem.model.tissue import Tissue

# No logarithm counts for more than this, which is far beyond the bounds and far from overflow.
_LARGEST = 30
# A site this many absorption lengths wide is black: it takes in 90% of the light that meets it, and
# the rest of the way to infinity would raise its pressure by less than the light's usual error.
_BLACK = 3.0


class Variables:
    """``tissue`` is the start on the sites.

    Attributes:
        asked: the unknowns that the user has named.
        unknowns: those that are fitted: the same, or for Born's unmixing each wavelength's
            absorption.
        limits: the lowest and the highest x of those that are asked for.
    """

    def __init__(self, basis: Basis, tissue: Tissue, factors: Factors, options: Options) -> None:
        names, self._is_born = options.unknowns, options.method == "born"
        sites = {"per_region": options.per_region, "known_regions": options.known_regions}
        self.asked = self.unknowns = Unknowns(basis, tissue, names, factors, **sites)  # type: ignore[arg-type]
        self.limits = self.asked.limits(options.bounds or {})
        self._black = self._stop_at_black(options)
        self.limits = stored_once(self.limits[0]), stored_once(self.limits[1])
        absorbers = [name for name, x in tissue.terms.items() if x.coefficient == "absorption"]
        spectral = len(tissue.terms["scattering"].spectrum) > 1
        spectral &= any(name in absorbers and name != "absorption" for name in names)
        self._unmixing = None
        # Free absorptions at each wavelength would leave nothing for a known absorber's factor.
        if self._is_born and spectral and not set(absorbers) & set(factors.names):
            bands = self._unmixing = born.Unmixing(self.asked.tissue, names)
            self.unknowns = Unknowns(basis, bands.tissue, bands.names, factors, **sites)  # type: ignore[arg-type]

    def black(self, fields: Mapping[str, Floats]) -> dict[str, Bools]:
        """For each absorber, the sites at which it has been stopped for being black."""
        return {name: fields[name] >= 0.999 * limit for name, limit in self._black.items()}

    def on_light(self, tissue: Tissue) -> Tissue:
        """A tissue on the light's cells, with the terms that are fitted."""
        return tissue if self._unmixing is None else born.in_bands(tissue)

    def bounds(self) -> tuple[Floats, Floats]:
        """The lowest and the highest z."""
        widest = np.log(WIDEST)
        return self.unknowns.nearest(self.limits[0], -widest), self.unknowns.nearest(
            self.limits[1], widest
        )

    def smooth(self, z: Floats) -> tuple[dict[str, Floats], Floats]:
        """The own values that are asked for, without bounds, and the factors' logarithms."""
        unknowns, point = self.unknowns, self.unknowns.expand(z)
        x, f = point.x.values, unknowns.factors.whole(point.factors)
        ratios = np.exp(x.clip(-_LARGEST, _LARGEST))
        if self._is_born:
            ratios, factors = born.born_ratios(unknowns, x, f)
            f = np.log(factors.clip(min=born.SMALLEST_RATIO))
        fields = dict(zip(unknowns.names, (unknowns.start * ratios).T, strict=True))
        if self._unmixing is not None:
            fields = self.asked.separated(self._unmixing.unmix(unknowns.mixed(fields)))
        return fields, f

    def decode(self, z: Floats) -> tuple[dict[str, Floats], dict[str, float]]:
        """The fields within their bounds, and the fitted factors."""
        (fields, f), asked = self.smooth(z), self.asked
        low, high = asked.start * np.exp(self.limits)
        if self._is_born:
            low = np.maximum(low, born.SMALLEST_RATIO * asked.start)
        bounded = {x: fields[x].clip(low[:, k], high[:, k]) for k, x in enumerate(asked.names)}
        return asked.mixed(bounded), asked.factors.values(f)

    def logarithms(self, fields: Mapping[str, Floats], factors: Mapping[str, float]) -> Point:
        """The chain's input for what `decode` gives."""
        fields = fields if self._unmixing is None else self._unmixing.mix(fields)
        unknowns = self.unknowns
        return unknowns.point(unknowns.logarithms(fields), unknowns.factors.logarithms(factors))

    def encode(self, fields: Mapping[str, Floats], factors: Mapping[str, float]) -> Floats:
        """The inverse of `decode`."""
        unknowns, point = self.unknowns, self.logarithms(fields, factors)
        x, f = point.x.values, unknowns.factors.whole(point.factors)
        if self._is_born:
            x, f = born.born_variables(unknowns, np.exp(x), np.exp(f))
        return unknowns.nearest(x, f)

    def _stop_at_black(self, options: Options) -> dict[str, Floats]:
        """Lower the limits of absorbers without bounds to where a site is black at all wavelengths.

        Beyond that, a datum that is brighter than the model's light would drive them on for ever.
        """
        asked, limits = self.asked, {}
        if options.method != "nonlinear" or options.per_region:
            return {}
        widths = asked.basis.volumes ** (1 / asked.basis.dim)
        for k, name in enumerate(asked.names):
            term, start = asked.tissue.terms[name], asked.start[:, k].clip(min=1e-300)
            if term.coefficient == "absorption" and name not in (options.bounds or {}):
                weakest = term.spectrum[term.spectrum > 0].min()
                # A start that is nearly black is the user's word that such values occur.
                limit = np.maximum(_BLACK / (widths * weakest), _BLACK * start)
                self.limits[1][:, k] = np.minimum(self.limits[1][:, k], np.log(limit / start))
                limits[name] = stored_once(np.where(asked.free, limit, np.inf))
        return limits
