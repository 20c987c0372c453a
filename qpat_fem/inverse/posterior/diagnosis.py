"""Which input that was taken as known would explain what a fit has left.

Each such factor in turn gets a prior, and its posterior comes from the large scales as usual. So a
trend of the fields speaks against an input only as far as their prior rules that trend out.
"""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.forward.factors import EXPONENT, SCALE
from qpat_fem.inverse.posterior.large_scales import LargeScales
from qpat_fem.inverse.solve.objective import Objective

# The deviation of that prior, which is what tissue's scattering is usually known to.
_SUSPECTED = 0.25
# A factor is named if it would move by this much, and by so many of its own deviations.
_NOTICEABLE, _SIGNIFICANT = 0.05, 3.0
# The modes that are enough to tell. Each costs a solve for each unknown.
_MODES = 12


def explanation(objective: Objective, z: Floats) -> str:
    """Sentences on the factors that would explain a fit's residual or its trends; or nothing."""
    factors = objective.unknowns.factors
    deviations = np.where(factors.with_fields, 0.0, factors.deviations)
    idle = np.flatnonzero(factors.deviations == 0)
    idle = idle[np.isin(np.array(factors.names)[idle], (SCALE, "scattering", EXPONENT))]
    if not len(idle):
        return ""
    deviations[idle] = _SUSPECTED
    scales = LargeScales(objective, z, deviations, _MODES)
    suspects = scales.inputs[np.isin(scales.places, idle)]
    found = []
    for place, variable in zip(idle, suspects, strict=True):
        mean, covariance = scales.belief(scales.all_but(suspects[suspects != variable]))
        score = abs(mean[variable]) / np.sqrt(covariance[variable, variable])
        if score > _SIGNIFICANT and abs(mean[variable]) > _NOTICEABLE:
            found.append((score, factors.names[place], np.exp(mean[variable])))
    if not found:
        return ""
    found.sort(reverse=True)
    words = (
        f"{'an energy or a gruneisen' if name == SCALE else f'a {name}'} about {value:.2f} times "
        "the stated one"
        for _, name, value in found
    )
    keys = ", ".join(f"{'energy' if name == SCALE else name} = 0.25" for _, name, _ in found)
    return (
        f" Much of that would be explained by {', or by '.join(words)}. To fit such a factor, set "
        f"uncertain = {{ {keys} }}."
    )
