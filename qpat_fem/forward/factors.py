"""Single numbers that multiply known inputs: a coefficient, a spectrum's exponent, an energy.

The links take their logarithms f. The last rank holds them all.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.parallel import Comm, total
from qpat_fem.base.spaces import Rows, Space, Vector
from qpat_fem.model.fields import scaled
from qpat_fem.model.medium import Medium, with_fields
from qpat_fem.model.spectra import PowerLaw
from qpat_fem.model.tissue import Optics, Tissue

SCALE, EXPONENT = "scale", "scattering_exponent"
#: A time that is added, and so has no logarithm taken.
DELAY = "delay"
#: Whether each kind of energy has a factor for each source, and for each wavelength.
ENERGIES = {"energy": (True, True), "source_energy": (True, False)}
ENERGIES["wavelength_energy"] = (False, True)


class Factors:
    """The factors of a fit.

    The scale, the scattering and its exponent are always among them, so that one can ask whether
    they would explain a residual. Unless they are uncertain, they stay at 1.

    Args:
        unknowns: the fields that are no known inputs.
        shape: the numbers of sources and wavelengths.
        uncertain: relative standard deviations, by the input's name.
        of_instrument: the names of the instrument's own parameters.

    Attributes:
        names: of the factors.
        deviations: of the logarithms' normal priors: 0 holds one still, and inf leaves it free.
        on_images: (sources, wavelengths, factors), 1 where a factor multiplies an image.
        unit: the scale at f = 0.
    """

    def __init__(
        self,
        comm: Comm,
        medium: Medium,
        tissue: Tissue,
        unknowns: Collection[str],
        shape: tuple[int, int],
        uncertain: Mapping[str, float],
        *,
        fit_scale: bool,
        of_instrument: Collection[str] = (),
    ) -> None:
        self._comm, self._medium, self.unit = comm, medium, 1.0
        self.of_instrument = tuple(of_instrument)
        self._spectrum = tissue.terms["scattering"].spectrum
        # A power law is raised to the factor around its reference, any other spectrum its middle.
        self._slope = np.log(self._spectrum.clip(min=1e-300))
        if not isinstance(medium.scattering_spectrum, PowerLaw):
            self._slope -= self._slope.mean()
        found = {SCALE: np.inf if fit_scale else 0.0}
        found |= {"scattering": 0.0} if "scattering" not in unknowns else {}
        found |= {EXPONENT: 0.0} if np.ptp(self._slope) > 0 else {}
        images = {SCALE: np.ones(shape, bool)}
        known = [*tissue.terms, EXPONENT, *ENERGIES, *of_instrument]
        for name, deviation in uncertain.items():
            _check(name, known, unknowns, found)
            # A log-normal factor with a median of 1.
            spread = deviation if name == DELAY else np.sqrt(np.log1p(deviation**2))
            own = _energies(name, shape) if name in ENERGIES and name not in tissue.terms else {}
            found |= dict.fromkeys(own or [name], float(spread))
            images |= own
        self.names, self.deviations = list(found), np.array(list(found.values()))
        nothing = np.zeros(shape, bool)
        self.on_images = np.stack([images.get(x, nothing) for x in found], axis=2).astype(float)
        self._terms = [name for name in found if name in tissue.terms and name != SCALE]
        own_ids = np.arange(len(found) if comm.rank == comm.size - 1 else 0)
        self.space = Space("logarithm of the factors", Rows(comm, own_ids))

    def vector(self, logarithms: Floats) -> Vector:
        """From all of them, on every rank."""
        return self.space.vector(logarithms[self.space.rows.ids])

    def whole(self, vector: Vector) -> Floats:
        """The inverse of `vector`."""
        own = self.space.values(vector)
        return own if self._comm.size == 1 else self._comm.bcast(own, self._comm.size - 1)

    def summed(self, loads: Floats) -> Floats:
        """This rank's values of the sum of all ranks' loads."""
        return total(self._comm, loads)[self.space.rows.ids]

    def values(self, f: Floats) -> dict[str, float]:
        """The fitted factors themselves, by name."""
        values = np.exp(f) * np.where(np.equal(self.names, SCALE), self.unit, 1)
        values = np.where(np.equal(self.names, DELAY), f, values)
        return {self.names[k]: float(values[k]) for k in np.flatnonzero(self.deviations)}

    def logarithms(self, values: Mapping[str, float]) -> Floats:
        """The inverse of `values`. What is not named is 0."""
        f = np.zeros(len(self.names))
        for k in np.flatnonzero(self.deviations):
            if (name := self.names[k]) in values:
                value = values[name] / (self.unit if name == SCALE else 1)
                f[k] = value if name == DELAY else np.log(value)
        return f

    def gains(self, f: Floats) -> Floats:
        """What multiplies each image: shape (sources, wavelengths)."""
        return self.unit * np.exp(self.on_images @ f)

    def applied(self, tissue: Tissue, f: Floats) -> Tissue:
        """A tissue with its spectra multiplied."""
        terms, named = dict(tissue.terms), dict(zip(self.names, np.exp(f), strict=True))
        for name in {*self._terms, "scattering"}:
            spectrum = terms[name].spectrum * named.get(name, 1.0)
            if name == "scattering" and EXPONENT in named:
                spectrum = spectrum * np.exp((named[EXPONENT] - 1) * self._slope)
            terms[name] = replace(terms[name], spectrum=spectrum)
        return replace(tissue, terms=terms)

    def change(self, applied: Tissue, f: Floats, df: Floats) -> Optics:
        """The derivative of the optics of a tissue to which f has been `applied`."""
        changes = applied.combine({})
        for k, name, slope in self._slopes(f):
            if df[k]:
                term = applied.terms[name]
                change = np.outer(term.spectrum * slope * df[k], term.values)
                getattr(changes, term.coefficient)[:] += change
        return changes

    def load(self, applied: Tissue, f: Floats, load: Optics) -> Floats:
        """This rank's part of the transpose of `change`."""
        loads = np.zeros(len(f))
        for k, name, slope in self._slopes(f):
            term = applied.terms[name]
            loads[k] = (term.spectrum * slope) @ getattr(load, term.coefficient) @ term.values
        return loads

    def corrected(self, values: Mapping[str, float]) -> Medium:
        """The medium, with the factors of these values in it."""
        medium, reduced = self._medium, self._medium.scattering is None
        given = {name: x.concentration for name, x in medium.chromophores.items()}
        given |= {"absorption": medium.absorption, "gruneisen": medium.gruneisen}
        fields = {x: scaled(given[x], values[x]) for x in self._terms if x in given and x in values}
        medium = with_fields(medium, fields)
        if "scattering" in values:
            key = "reduced_scattering" if reduced else "scattering"
            medium = replace(medium, **{key: scaled(getattr(medium, key), values["scattering"])})  # type: ignore[arg-type]
        if EXPONENT not in values:
            return medium
        if isinstance(law := medium.scattering_spectrum, PowerLaw):
            steeper = replace(law, exponent=law.exponent * values[EXPONENT])
            return replace(medium, scattering_spectrum=steeper)
        spectrum = self._spectrum * np.exp((values[EXPONENT] - 1) * self._slope)
        return replace(medium, scattering_spectrum=spectrum.tolist())

    def _slopes(self, f: Floats) -> list[tuple[int, str, Floats | float]]:
        """Each factor on a term: its number, that term, and d ln spectrum / df."""
        slopes: list[tuple[int, str, Floats | float]]
        slopes = [(self.names.index(name), name, 1.0) for name in self._terms]
        if EXPONENT in self.names:
            k = self.names.index(EXPONENT)
            slopes.append((k, "scattering", np.exp(f[k]) * self._slope))
        return slopes


def _check(
    name: str, known: list[str], unknowns: Collection[str], present: Collection[str]
) -> None:
    if name not in known:
        raise unknown_name("input in uncertain", name, [x for x in known if x not in unknowns])
    if name in unknowns:
        raise InputError(
            f"{name} is among the unknowns, and so cannot be uncertain too. Take it out of "
            "unknowns to fit one factor on it, or out of uncertain to fit it everywhere."
        )
    if name == SCALE:
        raise InputError('a chromophore named "scale" cannot be uncertain. Rename it.')
    if name == EXPONENT and name not in present:
        raise InputError(
            f"an uncertain {EXPONENT} needs several wavelengths, and a scattering_spectrum that "
            "differs among them."
        )


def _energies(name: str, shape: tuple[int, int]) -> dict[str, Floats]:
    """The images of each factor of one kind, by that factor's name."""
    counts = [n if separate else 1 for n, separate in zip(shape, ENERGIES[name], strict=True)]
    found = {}
    for source, at in np.ndindex(*counts):
        words = f"_source{source + 1}" * (counts[0] > 1) + f"_wavelength{at + 1}" * (counts[1] > 1)
        chosen = np.zeros(counts, bool)
        chosen[source, at] = True
        found[name + words] = np.broadcast_to(chosen, shape)
    return found
