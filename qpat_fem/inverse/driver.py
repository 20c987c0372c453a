"""The one entry to all reconstructions."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.errors import ConvergenceError, warn_user
from qpat_fem.base.options import takes
from qpat_fem.base.parallel import one_thread, total
from qpat_fem.base.progress_bar import progress_bar
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.factors import SCALE, Factors
from qpat_fem.forward.options import PETSC_PREFIXES
from qpat_fem.forward.simulation import beam_losses
from qpat_fem.geometry.image import Image
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.checkpoint import FREE_OPTIONS, Checkpoints
from qpat_fem.inverse.diagnosis import explanation
from qpat_fem.inverse.fits import LinearFit
from qpat_fem.inverse.intervals import UNBOUNDED
from qpat_fem.inverse.iterative import Inversion
from qpat_fem.inverse.measurement import arranged
from qpat_fem.inverse.objective import PREFIX
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.problem import Datum, posed
from qpat_fem.inverse.result import Iterate, Reconstruction, unexplained, unit_hint
from qpat_fem.inverse.series import Series
from qpat_fem.model.blood import with_derived
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.medium import Medium, with_fields
from qpat_fem.model.tissue import Tissue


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
            pixel by pixel; a Function or another field by its averages. Or its Signals, or
            OperatorData. NaN is unmeasured.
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
    begun, domain, chosen = time.perf_counter(), experiment.domain, Options(**options)
    table = arranged(data, experiment.shape)
    items = [item for row in table for item in row]
    if chosen.misfit is None:
        # A real slice's beams and outline are only roughly known, and the rim shows it.
        slices = any(isinstance(x, Image) and x.values.ndim < domain.dim for x in items)
        robust = slices and chosen.method == "nonlinear"
        chosen = replace(chosen, misfit="robust" if robust else "relative")
    basis, tissue, factors, measurement = posed(experiment, table, start, chosen, determined=True)
    if chosen.method == "explicit":
        outcome = _explicit(experiment, start, basis, tissue, table, chosen)
    else:
        saved: Checkpoints | None = None

        def report(iterate: Iterate) -> Any:
            advance(str(iterate), None)
            if saved is not None:
                saved.offer(iterate)
            return callback is not None and callback(iterate)

        follows = isinstance(resume, Reconstruction)
        if isinstance(resume, Reconstruction):
            resume = resume.last and replace(resume.last, iteration=0, misfit=[], threshold=None)
        shown = progress and domain.world.rank == 0
        with petsc.own_errors(), progress_bar("Reconstructing", shown) as advance:
            inversion = Inversion(
                experiment,
                start,
                basis,
                tissue,
                factors,
                measurement,
                chosen,
                report,
                follows=follows,
            )
            if checkpoint is not None:
                saved = _checkpoints(Path(checkpoint), inversion, chosen)
                resume = saved.load() if saved.exists() else resume
            outcome = _iterative(experiment, inversion, factors, chosen, resume)
        if saved is not None and outcome.failure is None:
            saved.remove()
        elif saved is not None:
            saved.flush()
    if isinstance(measurement, Series):
        outcome.attributes.update(_series(inversion, measurement))
    if chosen.method != "explicit":
        inversion.hand_on()
    result = Reconstruction(
        domain=domain,
        wavelengths=experiment.wavelengths,
        fields={name: basis.field(values, name) for name, values in outcome.fields.items()},
        data=[[basis.field(x, "pressure") for x in row] for row in measurement.shown],
        converged=outcome.failure is None,
        seconds=time.perf_counter() - begun,
        **outcome.attributes,
    )
    if outcome.failure is not None:
        raise ConvergenceError(outcome.failure, result)
    return result


def _checkpoints(path: Path, inversion: Inversion, options: Options) -> Checkpoints:
    """The start's misfit and brightness change with the data, the light and the medium."""
    stated = {name: x for name, x in options.settings().items() if name not in FREE_OPTIONS}
    signature = inversion.brightness, inversion.fit.mean_square
    domain = inversion.fit.unknowns.basis.body
    return Checkpoints(path, domain, repr(stated), "remove it to start again", signature)


def _series(inversion: Inversion, measurement: Series) -> dict[str, Any]:
    """The attributes of a result on the series. Their pressure is known only from the fit."""
    fit, scanner = inversion.fit, measurement.instrument
    inversion.objective.evaluate(inversion.z)
    fitted = fit.jacobian.value.values
    if isinstance(fit, LinearFit):
        fitted = measurement.values + fit.last_residual.values * measurement.deviations
    measurement.shown = fit.jacobian.pressure.value.values.mean(axis=3)
    sums = [np.sum(x**2) for x in (measurement.values - fitted, measurement.values)]
    return {
        "signals": {"measured": scanner.whole(measurement.values), "fitted": scanner.whole(fitted)},
        "explained": float(1 - np.divide(*total(measurement.comm, sums))),
    }


class _Outcome(NamedTuple):
    """A method's fields on the sites, further attributes of its result, and why it fell short."""

    fields: dict[str, Floats]
    attributes: dict[str, Any]
    failure: str | None = None


def _explicit(
    experiment: Experiment,
    start: Medium,
    basis: Basis,
    tissue: Tissue,
    table: list[list[Coefficient]],
    options: Options,
) -> _Outcome:
    from qpat_fem.inverse.explicit import check_data, reconstruct_explicitly

    check_data(experiment.domain, table)
    fields, undetermined = reconstruct_explicitly(
        experiment,
        start,
        tissue,
        table,
        tuple(options.unknowns),
        noise=options.noise,
        floor=options.noise_floor or 0.0,
        mask=options.mask,
        marching=options.marching,
    )
    medium = with_fields(start, {name: basis.field(x, name) for name, x in fields.items()})
    attributes = {"medium": medium, "undetermined": undetermined, "settings": options.settings()}
    attributes |= {"iterations": 0, "misfit": [], "weights": {}, "scale": 1.0}
    known = {name: term.values for name, term in tissue.terms.items()}
    return _Outcome(with_derived(start, fields, known), attributes)


def _iterative(
    experiment: Experiment,
    inversion: Inversion,
    factors: Factors,
    options: Options,
    resume: Iterate | None,
) -> _Outcome:
    hint = "" if options.fit_scale else unit_hint(inversion.brightness)
    try:
        last, failure = inversion.run(resume), inversion.progress.failure
    except ConvergenceError as error:
        raise ConvergenceError(f"{error}{hint}") from None
    petsc.warn_of_unread((PREFIX,), options.petsc_options)
    petsc.warn_of_unread(PETSC_PREFIXES, experiment.options.petsc_options)
    fit, transport = inversion.fit, inversion.fit.jacobian.chain.transport
    estimate, losses = inversion.estimate(last), beam_losses(transport)
    if (unreached := inversion.adaptation.refiner.failure) is None:
        estimate.warn(experiment.options.accuracy, experiment.domain.length_unit)
    f = factors.logarithms(last.factors | {SCALE: last.scale})
    fields = inversion.fields(last.fields, f)
    counts = {"hessian_products": fit.products, "typical_noise": fit.noise.stated}
    attributes = {
        "medium": inversion.medium(last),
        "iterations": last.iteration,
        "last": last,
        "misfit": last.misfit,
        "weights": last.weights,
        "scale": last.scale,
        "undetermined": {},
        "settings": options.settings() | transport.settings | counts,
        "energy": losses if any(losses) else [],
        "estimated_error": estimate.error,
        "error_parts": estimate.parts,
        "factors": {name: {"mean": x} for name, x in factors.values(f).items()},
    }
    if failure is not None:
        message = f"the reconstruction did not converge in {last.iteration} iterations: {failure}."
        return _Outcome(fields, attributes, message + hint)
    black = inversion.variables.black(last.fields)
    if complaint := _complaint(inversion, black, options):
        warn_user(complaint)
    if options.uncertainty:
        found = inversion.intervals(last, estimate)
        attributes |= {"factors": found.factors, "regions": found.regions}
        for name in list(fields):
            low, high = (options.bounds or {}).get(name, (0, np.inf))
            fields[f"{name}_low"] = found.low[name].clip(min=low)
            fields[f"{name}_high"] = found.high[name].clip(max=high)
            if name in black:
                fields[f"{name}_high"][black[name]] = UNBOUNDED * fields[name][black[name]]
    return _Outcome(fields, attributes, unreached)


def _complaint(inversion: Inversion, black: Mapping[str, Bools], options: Options) -> str:
    """A warning's words, if the data hold something that the model does not explain."""
    fit, comm = inversion.fit, inversion.objective.comm
    excess = np.sqrt(inversion.progress.misfit[-1]) if inversion.progress.misfit else 0.0
    count = int(total(comm, np.any(list(black.values()), axis=0).sum()))
    cause = explanation(inversion.objective, inversion.z, options.petsc_options or {})
    if count:
        return (
            f"{count} cell(s) or pixel(s) are black: they absorb nearly all the light that reaches "
            "them, and their data are brighter still. Their absorption was stopped there, and is a "
            f"lower bound if the light is right.{cause} To let it go on, give bounds."
        )
    if complaint := unexplained(excess, fit.noise.stated):
        return complaint + cause
    return cause and f"the residual or the result has a trend that looks like a wrong input.{cause}"
