"""The one entry to all reconstructions: pose the problem, solve it, and report."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.errors import ConvergenceError
from qpat_fem.base.options import takes
from qpat_fem.base.parallel import one_thread
from qpat_fem.base.progress_bar import progress_bar
from qpat_fem.forward.experiment import Experiment
from qpat_fem.inverse.data.measurement import Datum, arranged
from qpat_fem.inverse.model import Model
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.problem import Problem, posed
from qpat_fem.inverse.report import Outcome, report
from qpat_fem.inverse.result import Iterate, Reconstruction
from qpat_fem.inverse.rounds import solve
from qpat_fem.inverse.solve.checkpoint import Checkpoints, saved_pixel_size
from qpat_fem.model.blood import with_derived
from qpat_fem.model.medium import Medium, with_fields


@takes(Options)
@one_thread()
def reconstruct(
    experiment: Experiment,
    data: Sequence[Datum | Sequence[Datum]],
    start: Medium,
    *,
    callback: Callable[[Iterate], Any] | None = None,
    resume: Iterate | Reconstruction | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Reconstruction:
    """Recover coefficients from pressure images or from time series.

    Args:
        experiment: the domain and the light.
        data: for each source its pressure, or a list with one per wavelength. An Image is fitted
            pixel by pixel; a Function or another field by its averages. Or its RegionMeans,
            its Signals, or OperatorData. NaN is unmeasured.
        start: the known fields, and for the unknown ones the guess, which the prior leans to.
        callback: called on every rank with each Iterate. Returning True stops the run.
        resume: an Iterate of an earlier run to go on from; or the Reconstruction of an earlier
            frame, whose fields and light's mesh are then the first guess.
        checkpoint: a file in which the run saves its state, and from which it goes on if that
            exists. It is removed once the run has converged.
        progress: whether to show a bar, in a terminal or a notebook.
        **options

    Raises:
        InputError: if the data cannot determine the unknowns, or an argument is wrong.
        ConvergenceError: with the last iterate's Reconstruction as its ``result``.
    """
    begun = time.perf_counter()
    follows = isinstance(resume, Reconstruction)
    stated = used = Options(**options)
    if checkpoint is not None and stated.on_pixels and stated.pixel_size is None:
        items = [item for row in arranged(data, experiment.shape) for item in row]
        size = saved_pixel_size(Path(checkpoint), experiment.domain, items)
        used = replace(stated, pixel_size=size)
    problem = posed(experiment, data, start, used, determined=True, follows=follows)
    if problem.options.method == "explicit":
        outcome = _explicitly(problem)
    else:
        shown = progress and experiment.domain.world.rank == 0
        with petsc.own_errors(), progress_bar("Reconstructing", shown) as advance:

            def hear(iterate: Iterate) -> bool:
                advance(str(iterate), None)
                answer = callback is not None and callback(iterate)
                return isinstance(answer, bool | np.bool_) and bool(answer)

            outcome = _iteratively(problem, hear, resume, checkpoint, stated.pixel_size)
    basis = problem.basis
    result = Reconstruction(
        domain=experiment.domain,
        wavelengths=experiment.wavelengths,
        fields={name: basis.field(values, name) for name, values in outcome.fields.items()},
        data=[[basis.field(x, "pressure") for x in row] for row in outcome.data],
        converged=outcome.failure is None,
        seconds=time.perf_counter() - begun,
        **outcome.attributes,
    )
    if outcome.failure is not None:
        raise ConvergenceError(outcome.failure, result)
    return result


def _iteratively(
    problem: Problem,
    hear: Callable[[Iterate], bool],
    resume: Iterate | Reconstruction | None,
    checkpoint: str | os.PathLike[str] | None,
    stated_size: float | None,
) -> Outcome:
    model = Model(problem)
    if isinstance(resume, Reconstruction):
        resume = resume.last and replace(resume.last, iteration=0, misfit=[], threshold=None)
    saved = None
    if checkpoint is not None:
        # The start's brightness and misfit change with the data, the light and the medium.
        signature = model.brightness, model.fit.mean_square
        text = replace(problem.options, pixel_size=stated_size).fingerprint()
        hint, size = "remove it to start again", problem.options.pixel_size
        saved = Checkpoints(Path(checkpoint), problem.basis.body, text, hint, signature, size)
        resume = saved.load() if saved.exists() else resume

    def keep(iterate: Iterate) -> bool:
        if saved is not None:
            saved.offer(iterate)
        return hear(iterate)

    try:
        solution = solve(model, resume, keep)
    except ConvergenceError as error:
        raise ConvergenceError(f"{error}{model.unit_hint}") from None
    outcome = report(model, solution)
    if saved is not None and outcome.failure is None:
        saved.remove()
    elif saved is not None:
        saved.flush()
    model.discretisation.hand_on(model.fit.solved.chain.transport, model.fit.solved.fluence)
    return outcome


def _explicitly(problem: Problem) -> Outcome:
    from qpat_fem.inverse.methods.explicit import check_data, reconstruct_explicitly

    experiment, start, table, options, basis, tissue, _, _, measurement = problem
    check_data(experiment.domain, table)
    fields, undetermined = reconstruct_explicitly(
        experiment,
        start,
        tissue,
        table,
        tuple(options.unknowns),
        noise=measurement.noise,
        floor=options.noise_floor or 0.0,
        mask=options.mask,
        marching=options.marching,
    )
    medium = with_fields(start, {name: basis.field(x, name) for name, x in fields.items()})
    settings = options.settings(experiment.domain.length_unit) | {"noise": measurement.noise}
    attributes = {"medium": medium, "undetermined": undetermined, "settings": settings}
    attributes |= {"iterations": 0, "misfit": [], "weights": {}, "scale": 1.0}
    known = {name: term.values for name, term in tissue.terms.items()}
    return Outcome(with_derived(start, fields, known), measurement.shown(np.zeros(0)), attributes)
