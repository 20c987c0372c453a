"""Which factor would explain what a fit has left, by a score test on each that was held at 1.

A wrong input seldom stays in the residual: the fields take it up as a trend, and only the prior
objects. Real tissue has trends too, so a factor is blamed only if it accounts for most of them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.forward.factors import SCALE
from qpat_fem.inverse.bases.trends import Trends
from qpat_fem.inverse.low_rank import LowRank
from qpat_fem.inverse.objective import Objective

# Hessian products for each factor, with which the fields follow it.
_PRODUCTS = 6
# A factor is named only if it would move by this much, and lower the objective by this share of
# what the noise contributes. With the right inputs and uniform regions the share is below 0.015.
_NOTICEABLE, _GAIN = 0.05, 0.04
# It must also remove this share of the squared residuals' excess over the noise, if that excess is
# at least _EXCESS, or else this share of the squared trends.
_OF_EXCESS, _EXCESS, _OF_TRENDS = 0.2, 0.25, 0.8
# The fields imitate all but this share of a factor's effect, or less. That bounds its gain cheaply.
_LEAST_DISTINCT = 2e-3
# Trends are mean gradients over blocks, of which there are this many along each axis.
_BLOCKS = 4


class Suspect(NamedTuple):
    """A factor, its estimated value, and by how much the objective would fall."""

    name: str
    value: float
    gain: float


def explanation(objective: Objective, z: Floats, options: Mapping[str, Any]) -> str:
    """Sentences on the factors that would explain a fit's residual or its trends; or nothing."""
    if not (named := suspects(objective, z, options)):
        return ""
    words = (
        f"{'an energy or a gruneisen' if x.name == SCALE else f'a {x.name}'} about {x.value:.2f} "
        "times the stated one"
        for x in named
    )
    keys = ", ".join(f"{'energy' if x.name == SCALE else x.name} = 0.25" for x in named)
    return (
        f" Much of that would be explained by {', or by '.join(words)}. To fit such a factor, set "
        f"uncertain = {{ {keys} }}."
    )


def suspects(objective: Objective, z: Floats, options: Mapping[str, Any]) -> list[Suspect]:
    """By one Newton step in each idle factor, with the fields free to follow. The best is first."""
    unknowns, fit, comm = objective.unknowns, objective.fit, objective.comm
    gradient, of_noise = objective.evaluate(z)[1], fit.inflation * fit.noise.count / 2
    idle = {}
    for k in np.flatnonzero(unknowns.factors.deviations == 0).tolist():
        unit = unknowns.unit_factor(k)
        change, slope = fit.whitened(unit), total(comm, unit.flat @ objective.data_gradient)
        if slope**2 / 2 > _GAIN * of_noise * _LEAST_DISTINCT * (alone := change.dot(change)):
            idle[unknowns.factors.names[k]] = slope, alone, unknowns.collect(fit.pull(change).flat)
    if not idle:
        return []
    sparse, found = objective.linearise(z, newton=False), []
    with objective.inverse_of(sparse, options) as solver:
        inverse, loads = LowRank(objective, solver), np.array([x[2] for x in idle.values()])
        inverse.grow(loads, 0.0, 0, _PRODUCTS * len(idle))
        responses = inverse.solve(loads)
    sparse.destroy()
    excess = fit.mean_square / fit.inflation - 1
    for (name, (slope, alone, load)), response in zip(idle.items(), responses, strict=True):
        slope -= total(comm, response @ gradient)
        curvature = max(alone - total(comm, load @ response), _LEAST_DISTINCT * alone)
        step = float(np.clip(-slope / curvature, -1, 1))
        gain, of_trends = -slope * step / 2 / of_noise, _explained_trends(objective, z, response)
        explains = of_trends > _OF_TRENDS or (excess > _EXCESS and gain > _OF_EXCESS * excess)
        if explains and gain > _GAIN and abs(step) > _NOTICEABLE:
            found.append(Suspect(name, np.exp(step), gain))
    return sorted(found, key=lambda x: -x.gain)


def _explained_trends(objective: Objective, z: Floats, change: Floats) -> float:
    """The squared correlation between the trends of the fields and of a change, edges aside."""
    unknowns, basis = objective.unknowns, objective.unknowns.basis
    jumps = [basis.faces.jumps(unknowns.expand(x).x.values) for x in (z, change)]
    trends = Trends(basis, _BLOCKS, objective.information.smoothness(basis, jumps[0] / 2))
    found, moved = (trends.support * trends.of(x) for x in jumps)
    norms = np.vdot(found, found) * np.vdot(moved, moved)
    return float(np.vdot(found, moved) ** 2 / max(norms, 1e-300))
