"""95% intervals of the fields, of their means over the regions, and of the factors."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.inverse.objective import Objective
from qpat_fem.inverse.posterior import Posterior
from qpat_fem.inverse.unknowns import Unknowns
from qpat_fem.model.blood import SATURATION

#: A number's "mean", and the ends of its interval, "low" and "high".
type Interval = dict[str, float]
#: Fields by name, and the logarithms of all factors. A field has its values on the sites. Where
#: regions with one value each share cells, those own values follow.
type Values = tuple[dict[str, Floats], Floats]

_QUANTILE = float(special.ndtri(0.975))
# The step of z over which the fields are differentiated: its square is lost in rounding.
_STEP = 1e-7
# A shift that undoes a bias is only a linear guess at it, and is taken to err by this share.
_DOUBT = 0.5
#: No interval reaches further than this factor, which is as good as unbounded.
UNBOUNDED = 1000.0
_WIDEST = np.log(UNBOUNDED)


@dataclass(frozen=True, eq=False)
class Intervals:
    """``low`` and ``high`` are fields on the sites; ``regions`` go by region and then by field."""

    low: dict[str, Floats]
    high: dict[str, Floats]
    regions: dict[str, dict[str, Interval]]
    factors: dict[str, Interval]


def found_quantities(unknowns: Unknowns, own: Mapping[str, Floats]) -> dict[str, Floats]:
    """The unknown fields as `Values` has them, from the own values on the sites."""
    if (mixing := unknowns.mixing) is None:
        return dict(own)
    return {x: np.append(y, mixing.of_regions(own[x])) for x, y in unknowns.mixed(own).items()}


def known_quantities(unknowns: Unknowns, fields: Mapping[str, Floats]) -> dict[str, Floats]:
    """Known fields on the sites, as `Values` has them."""
    if (mixing := unknowns.mixing) is None:
        return dict(fields)
    own = mixing.own_values(np.column_stack(list(fields.values())), ~unknowns.free)
    pairs = zip(fields, mixing.of_regions(own).T, strict=True)
    return {name: np.append(fields[name], values) for name, values in pairs}


class _Quantities:
    """All that gets an interval, in one array: fields on the sites, their means, factors."""

    def __init__(self, objective: Objective, z: Floats, fields: Callable[[Floats], Values]) -> None:
        self._z, self._fields = z, fields
        basis, self.comm = objective.unknowns.basis, objective.comm
        regions, mixing = basis.body.regions(), objective.unknowns.mixing
        masks = {name: objective.unknowns.labels == number for name, number in regions.items()}
        masks = masks or {"all": np.ones(len(basis.rows), bool)}
        sizes = total(self.comm, [basis.volumes @ mask for mask in masks.values()])
        kept = [(name, x) for name, x in zip(masks, sizes, strict=True) if x > 0]
        self.regions, self.names = [name for name, _ in kept], list(fields(z)[0])
        #: (sites, regions), the weights of the means.
        self.weights = np.column_stack([basis.volumes * masks[name] / x for name, x in kept])
        #: The same for the fields of `Values`. Every rank holds the regions' own values.
        self._means = self.weights
        if mixing is not None:
            own = np.equal.outer(mixing.numbers, [regions[name] for name in self.regions])
            self._means = np.vstack([0 * self.weights, own * (self.comm.rank == 0)])
        self.value = self._at(z)

    def change(self, dz: Floats) -> Floats:
        return (self._at(self._z + _STEP * dz) - self.value) / _STEP

    def squares(self, changes: Iterable[Floats]) -> Floats:
        return sum((self.change(dz) ** 2 for dz in changes), np.zeros_like(self.value))

    def joined(self, on_sites: Floats, factors: Floats) -> Floats:
        means = total(self.comm, on_sites @ self._means)
        return np.concatenate([on_sites.ravel(), means.ravel(), factors])

    def parts(self, joined: Floats) -> tuple[Floats, Floats, Floats]:
        """Of the shapes (fields, sites), (fields, regions) and (factors,)."""
        count, (sites, regions) = len(self.names), self._means.shape
        on_sites, means, factors = np.split(joined, [count * sites, count * (sites + regions)])
        return on_sites.reshape(count, -1), means.reshape(count, -1), factors

    def _at(self, z: Floats) -> Floats:
        fields, f = self._fields(z)
        return self.joined(np.nan_to_num(np.array(list(fields.values()))), f)


def intervals(
    objective: Objective,
    z: Floats,
    fields: Callable[[Floats], Values],
    found: Values,
    light_errors: Sequence[Vector],
    neglected: Vector | None,
    *,
    per_region: bool,
    petsc_options: Mapping[str, Any],
) -> Intervals:
    """At the minimum z.

    Args:
        fields: the unknown and the derived fields and the factors, as smooth functions of z.
        found: the result's, which bounds may have changed.
        light_errors: errors of the fluence, each of which counts as one standard deviation.
        neglected: the part of the residual that a linear method has left out.
    """
    fit, unknowns = objective.fit, objective.unknowns
    posterior, quantities = (
        Posterior(objective, z, per_region=per_region),
        _Quantities(objective, z, fields),
    )
    pulls = [posterior.relaxing] if objective.prior.shrinks else []
    if neglected is not None:
        pulls.append(-unknowns.collect(fit.pull(neglected).flat))
    loads = [unknowns.collect(fit.pull(fit.light_response(x)).flat) for x in light_errors]
    with fit.precisely(), objective.inverse_of(posterior.sparse, petsc_options) as solver:
        posterior.prepare(solver, [*_targets(objective, quantities), *pulls, *loads])
        variance = quantities.squares(posterior.known_part())
        sampled = quantities.squares(posterior.sampled_part())
        usual = quantities.parts(sampled)[0].clip(min=1e-300)
        ratios = posterior.misjudged(
            lambda dz: total(
                objective.comm, (quantities.parts(quantities.change(dz))[0] ** 2 / usual).sum(1)
            )
        )
        quantities.parts(sampled)[0][:] *= ratios[:, None]
        # A misfit above 1 says that the noise is larger than it was stated.
        variance = (variance + sampled) * max(fit.inflation, fit.mean_square)
        variance += quantities.squares(posterior.solve(np.array(loads)) if loads else ())
        variance += quantities.squares(posterior.doubts())
        shifts = [quantities.change(x) for x in posterior.solve(np.array(pulls))] if pulls else []
    posterior.sparse.destroy()
    shift = sum(shifts, np.zeros_like(variance))
    reach = _QUANTILE * np.sqrt(variance + sum((_DOUBT * x) ** 2 for x in shifts))
    return _ends(
        objective, quantities, found, (shift - reach).clip(max=0), (shift + reach).clip(min=0)
    )


def _targets(objective: Objective, quantities: _Quantities) -> list[Floats]:
    """Loads on z like those of the factors and of the regions' means."""
    unknowns = objective.unknowns
    fitted = np.flatnonzero(unknowns.factors.deviations).tolist()
    loads = [unknowns.unit_factor(k).flat for k in fitted]
    for weights in quantities.weights.T:
        loads += [unknowns.joined(np.outer(weights, x), 0.0) for x in np.eye(unknowns.width)]
    return [unknowns.collect(x) for x in loads]


def _ends(
    objective: Objective, quantities: _Quantities, found: Values, *changes: Floats
) -> Intervals:
    """From the linear changes down and up.

    A positive field changes by its logarithm. But an absorber that is a small share of the
    absorption enters the data linearly, and its interval may reach zero; so each changes by the
    power 1 − share. The light, too, is linear in a coefficient and not in its logarithm, so that
    is stretched by the next term of −ln(1 − t).
    """
    factors, names = objective.unknowns.factors, quantities.names
    linear, f = np.nan_to_num(np.array(list(found[0].values()))), found[1]
    shares = objective.composition.shares(found[0])
    powers = np.array([1 - shares.get(name, np.ones(linear.shape[1])) for name in names])
    powers = quantities.joined(powers, 0 * f).clip(1e-6, 1)
    values = quantities.joined(linear, 0 * f + 1)
    fraction = np.outer(np.equal(names, SATURATION), np.ones(linear.shape[1]))
    fraction = quantities.joined(fraction, 0 * f) > 0.5
    ends = []
    for change in changes:
        logarithm = (
            np.log((1 + powers * change / values.clip(min=1e-300)).clip(min=1e-300)) / powers
        )
        logarithm *= 1 + (1 - powers) * np.abs(logarithm) / 2
        positive = values * np.exp(logarithm.clip(-_WIDEST, _WIDEST))
        ends.append(quantities.parts(np.where(fraction, (values + change).clip(0, 1), positive)))
    means, fitted = quantities.parts(values)[1], factors.values(f)
    sites = len(quantities.weights)
    low, high = (dict(zip(names, end[0][:, :sites], strict=True)) for end in ends)
    regions = {
        region: {
            name: _interval(means[k, r], ends[0][1][k, r], ends[1][1][k, r])
            for k, name in enumerate(names)
        }
        for r, region in enumerate(quantities.regions)
    }
    below, above = (
        factors.values(f + quantities.parts(x)[2].clip(-_WIDEST, _WIDEST)) for x in changes
    )
    return Intervals(
        low, high, regions, {x: _interval(fitted[x], below[x], above[x]) for x in fitted}
    )


def _interval(mean: float, low: float, high: float) -> Interval:
    return {"mean": float(mean), "low": float(low), "high": float(high)}
