"""95% intervals of the fields, of their means over the regions, and of the factors.

The posterior is taken to be normal. Its variance is that for given inputs and texture, plus what
those and the model's error add on the large scales.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.inverse.posterior.fine_scales import FineScales
from qpat_fem.inverse.posterior.large_scales import LargeScales
from qpat_fem.inverse.posterior.quantities import Quantities
from qpat_fem.inverse.solve.objective import Objective
from qpat_fem.model.blood import SATURATION, TOTAL

#: A number's "mean", and the ends of its interval, "low" and "high".
type Interval = dict[str, float]

_QUANTILE = float(special.ndtri(0.975))
# What a linear method has left out is undone to first order alone, which errs by about this share.
_DOUBT = 0.5
# The inputs' principal directions in which the fields follow them on the fine scales too. Each
# costs a product with the Hessian.
_FOLLOWED = 8
#: No interval reaches further than this factor, which is as good as unbounded.
UNBOUNDED = 1000.0
_WIDEST = np.log(UNBOUNDED)


@dataclass(frozen=True, eq=False)
class Intervals:
    """``low`` and ``high`` are fields on the sites; ``regions`` go by region and then by field.

    ``narrowing`` is as in a Reconstruction.
    """

    low: dict[str, Floats]
    high: dict[str, Floats]
    regions: dict[str, dict[str, Interval]]
    factors: dict[str, Interval]
    narrowing: dict[str, float]


def intervals(
    objective: Objective,
    z: Floats,
    quantities: Quantities,
    large: LargeScales,
    light_errors: Sequence[Vector],
    neglected: Vector | None,
    petsc_options: Mapping[str, Any],
) -> Intervals:
    """At the maximum z.

    Args:
        light_errors: errors of the fluence, each of which counts as one standard deviation.
        neglected: the part of the residual that a linear method has left out.
    """
    fit, fine = objective.fit, FineScales(objective, z)
    with fine.prepared(_targets(objective, quantities), petsc_options):
        variance = _given_the_inputs(fine, quantities, objective) * large.white
        narrowing = _narrowing(objective, quantities, large, variance)
        for error in light_errors:
            variance += quantities.squares(fine.explaining(fit.light_response(error)))
        to_mean, changes = _of_large_scales(large, fine)
        variance += sum(map(quantities.squares, changes))
        shift = quantities.change(to_mean + fine.to_the_mean())
        if neglected is not None:
            shift += (undoing := quantities.change(fine.explaining(neglected)))
            variance += (_DOUBT * undoing) ** 2
    reach = _QUANTILE * np.sqrt(variance)
    # An interval always holds the result.
    down, up = (shift - reach).clip(max=0), (shift + reach).clip(min=0)
    low, high, regions, factors = _ends(objective, quantities, variance, down, up)
    return Intervals(low, high, regions, factors, narrowing)


def _targets(objective: Objective, quantities: Quantities) -> list[Floats]:
    """Loads on z like those of the regions' means."""
    unknowns = objective.unknowns
    loads = []
    for weights in quantities.weights.T:
        loads += [unknowns.joined(np.outer(weights, x), 0.0) for x in np.eye(unknowns.width)]
    return [unknowns.collect(x) for x in loads]


def _given_the_inputs(fine: FineScales, quantities: Quantities, objective: Objective) -> Floats:
    """The variances. Each field's sampled part is corrected by one factor."""
    known, sampled = fine.variances(quantities.squares)
    on_sites = quantities.parts(sampled).fields[:, : len(quantities.weights)]
    usual = on_sites.clip(min=1e-300)

    def summed(dz: Floats) -> Floats:
        squares = quantities.parts(quantities.squares(dz)).fields[:, : len(quantities.weights)]
        return total(objective.comm, (squares / usual).sum(axis=1, keepdims=True))

    on_sites *= fine.misjudged(summed)
    return known + sampled


def _of_large_scales(large: LargeScales, fine: FineScales) -> tuple[Floats, Iterator[Floats]]:
    """What the inputs, the texture and the model's error add to the posterior for given ones.

    That is a shift of z, and changes of z whose squares add to the variances.
    """
    a, inputs = large.fields, large.inputs
    mean, covariance = large.belief()
    given = large.belief(~large.all_but(a), white=True)
    rest = large.belief(large.all_but(inputs)).covariance - given.covariance

    def changes() -> Iterator[Floats]:
        values, vectors = np.linalg.eigh(covariance[np.ix_(inputs, inputs)])
        plain = covariance[:, inputs] @ vectors / np.sqrt(values)
        roots = plain @ np.linalg.svd(plain[a])[2].T if len(inputs) else plain
        followed = large.following(roots[inputs])
        for k, root in enumerate(roots.T):
            settling = fine.settling(large.point(followed[:, k])) if k < _FOLLOWED else 0
            yield large.in_z(root) + settling
        variances, axes = np.linalg.eigh(rest[np.ix_(a, a)])
        for root in (axes * np.sqrt(variances.clip(min=0))).T:
            yield large.in_z(np.pad(root, (0, len(mean) - len(a))))

    return large.in_z(mean - given.mean), changes()


def _narrowing(
    objective: Objective, quantities: Quantities, large: LargeScales, variance: Floats
) -> dict[str, float]:
    """For each uncertain input, the share of a typical site's interval that it leaves if known."""
    unknowns, a = objective.unknowns, large.fields
    own = slice(len(quantities.asked.names)), slice(len(quantities.weights))
    relative = quantities.parts(variance / np.maximum(quantities.values**2, 1e-300)).fields[own]
    logarithms = np.log(relative[:, unknowns.free].clip(min=1e-300))
    fine = np.exp(np.divide(*total(objective.comm, [logarithms.sum(), logarithms.size])))
    given = large.belief(~large.all_but(a), white=True).covariance.diagonal()[a].sum()
    free = total(objective.comm, unknowns.basis.volumes @ unknowns.free)
    share = free / unknowns.basis.size**unknowns.basis.dim * unknowns.width

    def width(places: Ints) -> float:
        held = large.inputs[np.isin(large.places, places)]
        added = large.belief(large.all_but(held)).covariance.diagonal()[a].sum() - given
        return float(np.sqrt(fine + max(added, 0) / share))

    now = width(np.zeros(0, int))
    shares = {name: width(places) / now for name, places in unknowns.factors.inputs.items()}
    return dict(sorted(shares.items(), key=lambda item: item[1]))


def _ends(
    objective: Objective, quantities: Quantities, variance: Floats, *changes: Floats
) -> tuple[Any, ...]:
    """The intervals of the fields, the regions and the factors, from linear changes down and up.

    A positive field changes by its logarithm, and the saturation by itself. But the data are linear
    in an absorber that is a small share of the absorption, and its interval may reach zero. So it
    changes by the power 1 − share, as far as its variance is its own and not common to all.
    """
    names, sites, factors = quantities.names, len(quantities.weights), objective.unknowns.factors
    values, f = quantities.parts(quantities.values)
    sizes = values.clip(min=1e-100)
    relative = quantities.parts(variance).fields / sizes**2 + 1e-300
    shares = objective.prior.composition.shares(dict(zip(names, values, strict=True)))
    common = relative[[x in (*shares, TOTAL) for x in names]].min(axis=0, initial=np.inf)
    powers = np.array([1 - shares.get(name, np.ones(values.shape[1])) for name in names])
    powers = (powers * (1 - common / relative).clip(min=0)).clip(1e-6, 1)
    ends = []
    for change in (quantities.parts(x).fields for x in changes):
        logarithms = np.log((1 + powers * change / sizes).clip(min=1e-300)) / powers
        positive = values * np.exp(logarithms.clip(-_WIDEST, _WIDEST))
        ends.append(
            np.where(np.equal(names, SATURATION)[:, None], (values + change).clip(0, 1), positive)
        )
    low, high = (dict(zip(names, end[:, :sites], strict=True)) for end in ends)
    regions = {
        region: {
            name: _interval(*(x[k, r] for x in (values, *ends))) for k, name in enumerate(names)
        }
        for r, region in enumerate(quantities.regions, sites)
    }
    moved = [
        factors.values(f + quantities.parts(x).factors.clip(-_WIDEST, _WIDEST)) for x in changes
    ]
    found = {name: _interval(x, *(y[name] for y in moved)) for name, x in factors.values(f).items()}
    return low, high, regions, found


def _interval(mean: float, low: float, high: float) -> Interval:
    return {"mean": float(mean), "low": float(low), "high": float(high)}
