"""A medium as arrays over the local cells, checked once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats, stored_once, unbroadcast
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.base.parallel import anywhere, largest
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.model.fields import Coefficient, complete_values, point_values, quadrature
from qpat_fem.model.medium import COEFFICIENTS, Medium, check_indices
from qpat_fem.model.phase import Phase
from qpat_fem.model.regions import ByHost, region_values
from qpat_fem.model.spectra import spectrum_values

# Up to so many refractive indices are taken as materials. More are rounded to a step that changes
# the radiance by about 1% either way, and keeps the surfaces between them few.
_INDEX_LEVELS, _INDEX_STEP = 16, 0.02


class Optics(NamedTuple):
    """The three coefficients, or changes of them, each of shape (wavelengths, cells)."""

    absorption: Floats
    scattering: Floats
    gruneisen: Floats


@dataclass(frozen=True, eq=False)
class Term:
    """One field's share of a coefficient: spectrum (wavelengths,) times values (cells,).

    An input that varies from place to place multiplies that by ``local``, which has the shape
    (wavelengths or 1, cells).
    """

    coefficient: str
    spectrum: Floats
    values: Floats
    local: Floats | None = None

    def amounts(self, values: Floats) -> Floats:
        """What these values of the field add to the coefficient: shape (wavelengths, cells)."""
        amounts = np.outer(self.spectrum, values)
        return amounts if self.local is None else amounts * self.local

    def times(self, factors: Floats) -> "Term":
        """The term multiplied by factors of the shape (wavelengths or 1, cells or 1)."""
        if factors.shape[1] == 1:
            return replace(self, spectrum=self.spectrum * factors[:, 0])
        return replace(self, local=factors if self.local is None else self.local * factors)


@dataclass(frozen=True, eq=False)
class Tissue:
    """``terms`` holds "absorption", "scattering", "gruneisen" and each chromophore.

    ``refractive_index`` has a value for each cell, and ``surroundings`` is the absorption outside
    at each wavelength.
    """

    terms: Mapping[str, Term]
    phase: Phase
    refractive_index: Floats
    surroundings: Floats

    def optics(self, replaced: Mapping[str, Floats] | None = None) -> Optics:
        """The coefficients at every wavelength, with the values of some terms replaced."""
        return self.combine({n: t.values for n, t in self.terms.items()} | dict(replaced or {}))

    def with_values(self, values: Mapping[str, Floats]) -> "Tissue":
        """The tissue with the values of some terms replaced."""
        terms = {name: replace(self.terms[name], values=field) for name, field in values.items()}
        return replace(self, terms={**self.terms, **terms})

    def combine(self, values: Mapping[str, Floats]) -> Optics:
        """The coefficients that the named terms alone add up to."""
        shape = len(self.terms["scattering"].spectrum), len(self.phase.anisotropy)
        sums = {name: np.zeros(shape) for name in COEFFICIENTS}
        for name, field in values.items():
            sums[self.terms[name].coefficient] += self.terms[name].amounts(field)
        return Optics(**sums)

    def coefficient(self, name: str, values: Mapping[str, Floats] | None = None) -> Floats:
        """One of the `optics`, or of what `combine` makes of ``values``, at less cost.

        A uniform one may come with a single column.
        """
        values = {n: t.values for n, t in self.terms.items()} if values is None else values
        own = [(self.terms[n], x) for n, x in values.items() if self.terms[n].coefficient == name]
        parts = (term.amounts(unbroadcast(field)) for term, field in own)
        return sum(parts, next(parts, np.zeros((1, 1))))

    def split(self, load: Mapping[str, Floats], names: Sequence[str]) -> Floats:
        """The transpose of `combine`, for loads on some coefficients: shape (names, cells)."""
        loads = np.zeros((len(names), len(self.phase.anisotropy)))
        for row, name in zip(loads, names, strict=True):
            term = self.terms[name]
            if (own := load.get(term.coefficient)) is not None:
                row[:] = term.spectrum @ (own if term.local is None else own * term.local)
        return loads


def sample(
    medium: Medium,
    domain: Domain,
    wavelengths: Floats | None,
    average: Callable[[Coefficient, str], Floats] | None = None,
) -> Tissue:
    """Average a medium over the cells, and refuse values that have no meaning.

    ``average(field, name)`` takes the place of the cells' own averages.
    """
    average = average or partial(complete_values, domain)

    def term(name: str, coefficient: str, field: Coefficient, spectrum: object) -> Term:
        values = average(field, name)
        lowest = -largest(domain.comm, -values)
        if lowest < 0:
            raise InputError(f"{name} must not be negative, but reaches {lowest:.6g}.")
        weights = spectrum_values(spectrum, wavelengths, domain.length_unit, name)  # type: ignore[arg-type]
        return Term(coefficient, weights, values)

    anisotropy = average(medium.anisotropy, "anisotropy")
    if largest(domain.comm, np.abs(anisotropy)) >= 1:
        raise InputError("anisotropy must lie strictly between -1 and 1.")
    phase = Phase(domain.dim, anisotropy, medium.phase_function)
    name = "scattering" if medium.reduced_scattering is None else "reduced_scattering"
    scattering = term(name, "scattering", getattr(medium, name), medium.scattering_spectrum)
    if medium.reduced_scattering is not None:
        values = scattering.values / (1 - phase.moments(2)[1])
        scattering = replace(scattering, values=stored_once(values))
    terms = {
        "absorption": term("absorption", "absorption", medium.absorption, None),
        "scattering": scattering,
        "gruneisen": term("gruneisen", "gruneisen", medium.gruneisen, medium.gruneisen_spectrum),
    }
    for name, absorber in medium.chromophores.items():
        terms[name] = term(name, "absorption", absorber.concentration, absorber.spectrum)
    outside: Any = medium.surroundings
    if isinstance(outside, Real):
        outside = [outside] * len(scattering.spectrum)
    outside = spectrum_values(outside, wavelengths, domain.length_unit, "surroundings")
    return Tissue(terms, phase, _indices(medium.refractive_index, domain, average), outside)


def _indices(
    field: Coefficient, domain: Domain, average: Callable[[Coefficient, str], Floats]
) -> Floats:
    """Each cell's refractive index, from a few levels: every change is a surface that reflects."""
    if isinstance(field, Mapping) and domain.mixture is not None:
        field = _by_host(field, domain)
    values = average(field, "refractive_index")
    check_indices(-largest(domain.comm, -values), largest(domain.comm, values))
    if isinstance(field, Real | Mapping):
        return values
    if isinstance(field, Image):
        levels = np.unique(field.values[field.values > 0]).round(6)
    else:
        own = np.unique(values.round(6))[: _INDEX_LEVELS + 1]
        levels = np.unique(np.concatenate(domain.comm.allgather(own)))
    if len(levels) <= _INDEX_LEVELS:
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values.round(9))]
        spread = np.abs(nearest - values)
        if callable(field) and not hasattr(field, "function_space"):
            spread = np.ptp(point_values(domain, field, quadrature(domain)[0], "the index"), axis=1)
        if largest(domain.comm, spread) > 1e-5:
            warn_user(
                "refractive_index changes within some cells, so their faces reflect in place of "
                "the true surface. Use a mesh that follows it, and give the index by region."
            )
        return nearest
    warn_user(
        f"refractive_index varies within cells or has many values, so it is rounded to steps of "
        f"{_INDEX_STEP}, each of which reflects like a surface. Give it by region if you can."
    )
    return (np.round(values.round(9) / _INDEX_STEP) * _INDEX_STEP).round(6)


def _by_host(indices: Mapping[Any, float], domain: Domain) -> ByHost:
    """Indices by region that stay unmixed, since a mean would make each cell's faces reflect."""
    complete_values(domain, indices, "refractive_index")
    shares = domain.shares
    own = region_values(domain, indices, shares.regions)
    lost = shares.regions[own != region_values(domain, indices, domain.hosts[shares.cells])]
    if names := [
        x for x, number in domain.regions().items() if anywhere(domain.comm, lost == number)
    ]:
        warn_user(
            f"the averaged parts of region {', '.join(names)} take the refractive_index of the "
            "region around them, so they neither reflect nor bend the light. If that matters, "
            "choose a cell_size under twice their thickness."
        )
    return ByHost(indices)
