"""The few numbers of a fit beside its unknown fields, each with a normal prior around 0.

Most belong to uncertain inputs. Such an input is its stated value times

    exp(f + Σ_i f_i z_i(x)),

where f is the logarithm of its factor, and the sum over the body's smooth modes and layers z_i
is its variation from place to place, if it has one. The last rank holds all these numbers.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.parallel import Comm, total
from qpat_fem.base.spaces import Rows, Space, Vector
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.modes import COUNT, LAYERS, Modes, Shapes
from qpat_fem.model.fields import complete_values, scaled, to_function
from qpat_fem.model.medium import Medium, with_fields
from qpat_fem.model.spectra import PowerLaw
from qpat_fem.model.tissue import Optics, Term, Tissue

SCALE, EXPONENT = "scale", "scattering_exponent"
#: Whether each kind of energy has a factor for each source, and for each wavelength.
ENERGIES = {"energy": (True, True), "source_energy": (True, False)}
ENERGIES["wavelength_energy"] = (False, True)
#: The name of the numbers that the fields' prior alone uses.
TEXTURE = "texture"
# The modes of an input's variation. The light smooths over the finer ones, and each costs a solve.
_TERMS = 24


class Spread(NamedTuple):
    """How uncertain something is: its relative deviation, and the length over which it varies.

    Without a length it is one factor. A result has only a ``stated`` variation as a map.
    """

    deviation: float
    length: float | None = None
    stated: bool = True


class Factors:
    """The factors of a fit, and the terms of its smooth fields.

    The scale, the scattering and its exponent are always among the factors, so that one can ask
    whether they would explain a residual. Unless they are uncertain, they stay at 1.

    Args:
        unknowns: the fields that are no known inputs.
        shape: the numbers of sources and wavelengths.
        uncertain: by the input's name.
        textured: how many fields have a texture.

    Attributes:
        names: of the factors, which come first among the numbers.
        terms: the places among the numbers of each input's variation, and of the TEXTURE.
        inputs: the places of all numbers that belong to each uncertain input of the light.
        deviations: of the numbers' priors: 0 holds one still, and inf leaves it free.
        fitted: those numbers that are estimated.
        with_fields: those that are estimated along with the fields.
        on_images: (sources, wavelengths, numbers), 1 where a factor multiplies an image.
        unit: the scale at f = 0.
    """

    def __init__(
        self,
        comm: Comm,
        medium: Medium,
        tissue: Tissue,
        modes: Modes,
        unknowns: Collection[str],
        shape: tuple[int, int],
        uncertain: Mapping[str, Spread],
        *,
        fit_scale: bool = False,
        textured: int = 0,
    ) -> None:
        self._comm = comm
        self._medium = medium
        self._modes = modes
        self._shapes = modes.on_sites
        self.unit = 1.0
        self._spectrum = tissue.terms["scattering"].spectrum
        # A power law is raised to the factor around its reference, any other spectrum its middle.
        self._slope = np.log(self._spectrum.clip(min=1e-300))
        if not isinstance(medium.scattering_spectrum, PowerLaw):
            self._slope -= self._slope.mean()

        factors = {SCALE: np.inf if fit_scale else 0.0}
        factors |= {"scattering": 0.0} if "scattering" not in unknowns else {}
        factors |= {EXPONENT: 0.0} if np.ptp(self._slope) > 0 else {}
        images = {SCALE: np.ones(shape, bool)}
        members = {SCALE: [SCALE]} if fit_scale else {}
        variations: dict[str, Floats] = {}
        for name, spread in uncertain.items():
            _check(name, spread, tissue, unknowns, factors)
            # This makes the factor log-normal with a median of 1.
            deviation = float(np.sqrt(np.log1p(spread.deviation**2)))
            own = _energies(name, shape) if name in ENERGIES and name not in tissue.terms else {}
            factors |= dict.fromkeys(own or [name], deviation)
            images |= own
            if deviation:
                members[name] = list(own or [name])
            if deviation and spread.length is not None:
                variances = np.append(
                    modes.variances(spread.length)[1:_TERMS], np.ones(len(LAYERS))
                )
                variations[name] = deviation * np.sqrt(variances)
        # The prior states the texture's deviations itself.
        variations |= {TEXTURE: np.full(textured * (COUNT - 1), np.inf)} if textured else {}

        self.names = list(factors)
        self.deviations: Floats = np.concatenate([list(factors.values()), *variations.values()])
        ends = np.cumsum([len(factors), *map(len, variations.values())])
        self.terms: dict[str, Ints] = {
            name: np.arange(*ends[k : k + 2]) for k, name in enumerate(variations)
        }
        self.inputs: dict[str, Ints] = {
            name: np.array([*map(self.names.index, own), *self.terms.get(name, ())])
            for name, own in members.items()
        }
        self.fitted: Bools = self.deviations > 0
        self._mapped = [x for x in uncertain if x in self.terms and uncertain[x].stated]
        self.with_fields: Bools = self.fitted.copy()
        for places in self.inputs.values():
            self.with_fields[places] = False
        self.on_images = np.zeros((*shape, len(self)))
        for name, chosen in images.items():
            self.on_images[:, :, self.names.index(name)] = chosen
        self._on_terms = [x for x in factors if x in tissue.terms and x != SCALE]
        own_ids = np.arange(len(self) if comm.rank == comm.size - 1 else 0)
        self.space = Space("logarithm of the factors", Rows(comm, own_ids))

    def __len__(self) -> int:
        return len(self.deviations)

    def at(self, points: Floats) -> "Factors":
        """The same, for tissues on other cells than the sites, which have these centres."""
        moved = copy(self)
        moved._shapes = Shapes(self._modes, points)
        return moved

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
        return {
            name: float(np.exp(f[k]) * self._unit_of(name))
            for k, name in enumerate(self.names)
            if self.fitted[k]
        }

    def coefficients(self, f: Floats) -> dict[str, list[float]]:
        """The terms of each smooth field."""
        return {name: f[places].tolist() for name, places in self.terms.items()}

    def logarithms(
        self, values: Mapping[str, float], coefficients: Mapping[str, Sequence[float]]
    ) -> Floats:
        """The inverse of `values` and `coefficients`. What they lack is 0."""
        f = np.zeros(len(self))
        for k, name in enumerate(self.names):
            if name in values:
                f[k] = np.log(values[name] / self._unit_of(name))
        for name, places in self.terms.items():
            if len(coefficients.get(name, ())) == len(places):
                f[places] = coefficients[name]
        return f * self.fitted

    def maps(self, f: Floats) -> dict[str, Floats]:
        """The local factor of each input whose variation the user has stated."""
        return {
            name: np.exp(self._logarithm(name, f)) * np.ones(len(self._shapes.points))
            for name in self._mapped
        }

    def gains(self, f: Floats) -> Floats:
        """What multiplies each image: shape (sources, wavelengths)."""
        return self.unit * np.exp(self.on_images @ f)

    def applied(self, tissue: Tissue, f: Floats) -> Tissue:
        """A tissue with its terms multiplied."""
        terms = dict(tissue.terms)
        for name in self._on_terms:
            terms[name] = terms[name].times(np.exp(self._logarithm(name, f))[None])
        if EXPONENT in self.names:
            steeper = np.outer(self._slope, np.expm1(self._logarithm(EXPONENT, f)))
            terms["scattering"] = terms["scattering"].times(np.exp(steeper))
        return replace(tissue, terms=terms)

    def varied(self, tissue: Tissue, f: Floats) -> Tissue:
        """A tissue that has the factors in it already, with their variations too."""
        terms = dict(tissue.terms)
        for name in [x for x in self._of_the_tissue() if x in self.terms]:
            own, factor = self._logarithm(name, f), f[self.names.index(name)]
            if name == EXPONENT:
                steeper = np.outer(self._slope, np.exp(own) - np.exp(factor))
                terms["scattering"] = terms["scattering"].times(np.exp(steeper))
            else:
                terms[name] = terms[name].times(np.exp(own - factor)[None])
        return replace(tissue, terms=terms)

    def change(self, applied: Tissue, f: Floats, df: Floats) -> Optics:
        """The derivative of the optics of a tissue to which f has been `applied`."""
        changes = applied.combine({})
        moved = [x for x in self._of_the_tissue() if df[self._places(x)].any()]
        for name, coefficient, slope in self._slopes(applied, f, moved):
            getattr(changes, coefficient)[:] += slope * self._logarithm(name, df)
        return changes

    def load(self, applied: Tissue, f: Floats, load: Mapping[str, Floats]) -> Floats:
        """This rank's part of the transpose of `change`, for the loads on some coefficients."""
        loads = np.zeros(len(f))
        loaded = [x for x in self._of_the_tissue() if _term(applied, x).coefficient in load]
        for name, coefficient, slope in self._slopes(applied, f, loaded):
            on_cells = (slope * load[coefficient]).sum(axis=0)
            loads[self.names.index(name)] = on_cells.sum()
            if name in self.terms:
                on_modes = self._shapes.transpose(on_cells)[1:_TERMS]
                loads[self.terms[name]] = np.append(on_modes, on_cells @ self._shapes.layers)
        return loads

    def corrected(self, f: Floats, body: Domain | None) -> Medium:
        """The medium with the factors in it, and on a ``body`` with the stated variations too.

        A Medium has one exponent, which gets the factor alone.
        """
        medium, values = self._medium, self.values(f)
        key = "reduced_scattering" if medium.scattering is None else "scattering"
        given = {name: x.concentration for name, x in medium.chromophores.items()}
        given |= {"absorption": medium.absorption, "gruneisen": medium.gruneisen}
        given["scattering"] = getattr(medium, key)
        fields = {x: scaled(given[x], values[x]) for x in self._on_terms if x in values}
        if body is not None:
            maps = self.at(body.cells.centres).maps(f)
            for name in [x for x in maps if x != EXPONENT]:
                on_cells = maps[name] * complete_values(body, given[name], name)
                fields[name] = to_function(body, on_cells, name)
        if "scattering" in fields:
            medium = replace(medium, **{key: fields.pop("scattering")})  # type: ignore[arg-type]
        medium = with_fields(medium, fields)
        if EXPONENT not in values:
            return medium
        if isinstance(law := medium.scattering_spectrum, PowerLaw):
            steeper = replace(law, exponent=law.exponent * values[EXPONENT])
            return replace(medium, scattering_spectrum=steeper)
        spectrum = self._spectrum * np.exp((values[EXPONENT] - 1) * self._slope)
        return replace(medium, scattering_spectrum=spectrum.tolist())

    def _unit_of(self, name: str) -> float:
        return self.unit if name == SCALE else 1.0

    def _of_the_tissue(self) -> list[str]:
        return self._on_terms + [EXPONENT] * (EXPONENT in self.names)

    def _places(self, name: str) -> list[int]:
        return [self.names.index(name), *self.terms.get(name, ())]

    def _logarithm(self, name: str, f: Floats) -> Floats:
        """That of an input's local factor: shape (cells,), or (1,) if it is the same everywhere."""
        own = f[self._places(name)]
        if not own[1:].any():
            return own[:1]
        smooth = self._shapes.apply(np.pad(own[:_TERMS], (0, COUNT - _TERMS)))
        return smooth + self._shapes.layers @ own[_TERMS:]

    def _slopes(
        self, applied: Tissue, f: Floats, names: Sequence[str]
    ) -> Iterator[tuple[str, str, Floats]]:
        """Each input, its coefficient, and the derivative of that by the input's logarithm."""
        for name in names:
            term = _term(applied, name)
            slope = term.amounts(term.values)
            if name == EXPONENT:
                slope *= np.outer(self._slope, np.exp(self._logarithm(name, f)))
            yield name, term.coefficient, slope


def _term(tissue: Tissue, name: str) -> Term:
    return tissue.terms["scattering" if name == EXPONENT else name]


def _check(
    name: str,
    spread: Spread,
    tissue: Tissue,
    unknowns: Collection[str],
    present: Collection[str],
) -> None:
    known = [*tissue.terms, EXPONENT, *ENERGIES]
    if name not in known:
        raise unknown_name("input in uncertain", name, [x for x in known if x not in unknowns])
    if name in unknowns:
        raise InputError(
            f"{name} is among the unknowns, and so cannot be uncertain too. Take it out of "
            "unknowns to fit one factor on it, or out of uncertain to fit it everywhere."
        )
    if name in (SCALE, TEXTURE):
        raise InputError(f'a chromophore named "{name}" cannot be uncertain. Rename it.')
    if name == EXPONENT and name not in present:
        raise InputError(
            f"an uncertain {EXPONENT} needs several wavelengths, and a scattering_spectrum that "
            "differs among them."
        )
    if spread.length is not None and name not in (*tissue.terms, EXPONENT):
        raise InputError(
            f"the uncertain {name} is one number, and cannot vary over a length. Give its "
            f"deviation alone, as in {name} = {spread.deviation:g}."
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
