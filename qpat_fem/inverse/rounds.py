"""Solve a Model, in rounds.

Each round fits the fields. Between rounds the light's mesh may be refined, the likelihood revised,
the sound tuned, and the uncertain inputs moved. The run ends when none of them changes.
"""

from collections.abc import Callable
from typing import NamedTuple

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import anywhere
from qpat_fem.forward.factors import SCALE
from qpat_fem.inverse.model import Model
from qpat_fem.inverse.options import PREFIX
from qpat_fem.inverse.posterior.inputs import Inputs
from qpat_fem.inverse.result import Iterate
from qpat_fem.inverse.solve.adaptation import Adaptation
from qpat_fem.inverse.solve.progress import Progress
from qpat_fem.inverse.solve.tuning import Tuning


class Solution(NamedTuple):
    """The last z, and the state of the searches that led there."""

    z: Floats
    progress: Progress
    adaptation: Adaptation
    inputs: Inputs
    tuning: Tuning


def solve(model: Model, resume: Iterate | None, report: Callable[[Iterate], bool]) -> Solution:
    """From the start or from an earlier iterate. ``report`` may stop the run after any step."""
    problem, fit, objective = model.problem, model.fit, model.objective
    progress = _progress(model, report)
    z = model.method.first_guess(fit) if resume is None else _resumed(model, resume, progress)
    adaptation = Adaptation(problem.experiment, problem.basis)
    tuning = Tuning(objective, problem.measurement, follows_light=not model.method.linear)
    solution = Solution(z, progress, adaptation, Inputs(objective), tuning)
    together = problem.options.per_region and problem.factors.inputs and not model.method.linear
    if resume is None and together:
        solution.inputs.approach(z, model.method.bounds())
    elif resume is None and model.method.approaches(fit):
        _approach(model, solution)
    while progress.running:
        model.method.minimise(objective, z, progress, last=solution.inputs.are_near)
        if not progress.must_end:
            _revise(model, solution)
    return solution


def _progress(model: Model, report: Callable[[Iterate], bool]) -> Progress:
    options = model.problem.options
    limits = {"max_iterations": options.max_iterations}
    if (most := petsc.stated(PREFIX + "tao_max_it", options.petsc_options or {})) is not None:
        limits[PREFIX + "tao_max_it"] = int(most)

    def stops(z: Floats, iteration: int, misfit: list[float]) -> bool:
        return anywhere(model.problem.basis.body.world, report(model.iterate(z, iteration, misfit)))

    return Progress(model.fit.likelihood.summary.size, options.tolerance, limits, stops)


def _resumed(model: Model, earlier: Iterate, progress: Progress) -> Floats:
    """The z of an iterate. The model gets its light's mesh and its likelihood."""
    if set(earlier.fields) != set(model.problem.options.unknowns):
        names = ", ".join(earlier.fields)
        raise InputError(f"cannot resume a reconstruction of {names} with other unknowns.")
    f = model.problem.factors.logarithms(earlier.factors | {SCALE: earlier.scale}, earlier.terms)
    z = model.method.encode(earlier.on(model.problem.basis.rows), f)
    progress.iteration = earlier.iteration
    progress.misfit = list(earlier.misfit)
    if earlier.threshold is not None:
        model.fit.likelihood = model.fit.likelihood.with_threshold(earlier.threshold)
    resolution = model.discretisation.refined(model.resolution, earlier.refinements)
    resolution = resolution._replace(ordinates=max(earlier.ordinates or 0, resolution.ordinates))
    if resolution != model.resolution:
        model.move_to(resolution, z, model.fit.low_order_chain)
    return z


def _approach(model: Model, solution: Solution) -> None:
    """Come near the minimum with any low-order chain, and refine the mesh there."""
    z, progress, adaptation, *_ = solution
    fit, unknowns = model.fit, model.method.unknowns
    chains = [fit.jacobian.chain]
    if (low_order := fit.low_order_chain) is not None:
        fit.use(lambda: low_order, fit.jacobian.point)
    model.method.approach(model.objective, z, progress)
    model.objective.forget()
    resolution = model.resolution
    if not progress.must_end:
        resolution = adaptation.shaded(resolution, model.tissue(z))
        progress.next_round()
    if resolution != model.resolution:
        chains.clear()  # The finer chain needs this one's memory.
        model.move_to(resolution, z, low_order)
    elif low_order is not None:
        fit.use(chains.pop, unknowns.expand(z), low_order)


def _revise(model: Model, solution: Solution) -> None:
    """Change what a round has shown to be wrong, and if there is any such thing, start another."""
    z, progress, adaptation, inputs, tuning = solution
    fit = model.fit
    resolution = adaptation.next(fit.solved, lambda: model.lit(z), model.tissue(z))
    # A coarse mesh's errors would pass for outliers, so those are judged only on the last one.
    likelihood = fit.likelihood
    # So would a wrong model of the sound, and the inputs would make up for it. It comes first.
    step = tuning.step(z)
    if resolution == model.resolution and step is None:
        likelihood = likelihood.revised(fit.data.value)
    rough = not inputs.are_near and fit.doubt > 0
    if step is None:
        step = inputs.step(z)
    if inputs.failure is not None:
        progress.give_up(inputs.failure)
        return
    changed = resolution != model.resolution or likelihood is not fit.likelihood
    changed |= rough or step is not None
    if not (changed and progress.next_round()):
        return
    if likelihood is not fit.likelihood:
        fit.likelihood = likelihood
        inputs.forget()
    model.objective.forget()
    if step is not None:
        z += step
        if not model.method.linear:
            z.clip(*model.method.bounds(), out=z)
    if resolution != model.resolution:
        model.move_to(resolution, z, fit.low_order_chain)
