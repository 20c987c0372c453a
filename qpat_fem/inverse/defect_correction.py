"""Minimise with a light that is extrapolated by diffusion, and solve for the true one a few times.

Most steps of a fit settle edges and noise, and hardly change the light. So the optimiser works in
rounds. Each starts from the transport equation's own value and gradient, and ends when its steps
gain less than the extrapolation may be wrong by. The last round's doubt is below the tolerance, and
so its minimum is that of the true objective.
"""

from collections.abc import Callable

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.inverse.fits import NonlinearFit
from qpat_fem.inverse.objective import Objective
from qpat_fem.inverse.progress import Progress


def correct_defects(
    objective: Objective, z: Floats, progress: Progress, optimise: Callable[[], None]
) -> None:
    """Overwrite z by the minimiser. ``optimise`` does that for the objective as it stands."""
    fit = objective.fit
    if not (isinstance(fit, NonlinearFit) and fit.can_extrapolate):
        optimise()
        return
    # Far from the minimum the residual is another, and its exact gradient would be wasted.
    bent, best, lowest = progress.iteration > 0, z.copy(), np.inf
    while True:
        point = objective.unknowns.expand(z)
        if bent or not fit.is_solved_at(point):
            fit.predict(point, roughly=not bent)
        fit.anchor(bent=bent)
        objective.forget()
        value = objective.evaluate(z)[0]
        if value > lowest and not progress.is_negligible(value - lowest):
            break
        best[:], lowest = z, value
        optimise()
        objective.evaluate(z)
        if progress.must_end or (progress.converged and bent and progress.is_negligible(fit.doubt)):
            return
        stalled, expected = not progress.converged, max(progress.gain, fit.doubt)
        if not progress.next_round(expected):
            return
        if stalled:
            break
        bent = True
    # The extrapolation has led astray, so the light is solved at every step from here on.
    z[:] = best
    fit.predict(objective.unknowns.expand(z))
    objective.forget()
    optimise()
