"""From a solved Model to the Reconstruction that a user gets, with its warnings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.errors import warn_user
from qpat_fem.base.parallel import total
from qpat_fem.forward.estimate import Estimate
from qpat_fem.forward.options import PETSC_PREFIXES
from qpat_fem.forward.simulation import beam_losses
from qpat_fem.inverse.data.series import Series
from qpat_fem.inverse.model import Model
from qpat_fem.inverse.options import PREFIX
from qpat_fem.inverse.posterior.diagnosis import explanation
from qpat_fem.inverse.posterior.intervals import UNBOUNDED, Intervals, intervals
from qpat_fem.inverse.posterior.quantities import Quantities
from qpat_fem.inverse.result import unexplained
from qpat_fem.inverse.rounds import Solution
from qpat_fem.inverse.sound.hearing import Hearing
from qpat_fem.inverse.sound.parameters import SPEED, TISSUE
from qpat_fem.model.fields import Coefficient, scaled

# From this misfit on, the known inputs are examined for one that would explain it.
_SUSPICIOUS = 1.25
# From this relative residual of the long waves on, the user is told. Simulated mice leave 5 to 10%.
_POORLY_HEARD = 0.35


class Outcome(NamedTuple):
    """A method's fields and data on the sites, its result's other attributes, and any failure."""

    fields: dict[str, Floats]
    data: Floats
    attributes: dict[str, Any]
    failure: str | None = None


def report(model: Model, solution: Solution) -> Outcome:
    """Describe a run that has ended, converged or not."""
    z, progress, adaptation, *_ = solution
    experiment, start, _, options, _, _, factors, _, measurement = model.problem
    fit, transport = model.fit, model.fit.jacobian.chain.transport
    model.objective.evaluate(z)
    estimate = adaptation.estimate(fit.solved, *model.lit(z), keep=options.uncertainty)
    if (failure := adaptation.refiner.failure) is None:
        estimate.warn(experiment.options.accuracy, experiment.domain.length_unit)
    last = model.iterate(z, progress.iteration, progress.misfit)
    f = model.method.decode(z)[1]
    quantities = Quantities(model.method, start, z)
    fields = quantities.with_derived(last.fields, f)
    settings = options.settings(experiment.domain.length_unit) | transport.settings
    settings |= {"noise": measurement.noise, "typical_noise": fit.likelihood.summary.stated}
    settings |= measurement.settings()
    losses = beam_losses(transport)
    attributes = measurement.compared(fit.data.value.values) | {
        "medium": model.medium(z),
        "iterations": last.iteration,
        "last": last,
        "misfit": last.misfit,
        "weights": last.weights,
        "scale": last.scale,
        "undetermined": {},
        "settings": settings | {"hessian_products": fit.products},
        "energy": losses if any(losses) else [],
        "estimated_error": estimate.error,
        "error_parts": estimate.parts,
        "factors": {name: {"mean": x} for name, x in factors.values(f).items()},
    }
    data = measurement.shown(fit.pressure.values)
    black = model.method.black(last.fields)
    if progress.failure is not None:
        failure = f"the reconstruction did not converge in {last.iteration} iterations: "
        failure += f"{progress.failure}.{model.unit_hint}"
    elif complaint := _complaint(model, solution, black):
        warn_user(complaint)
    if options.uncertainty and progress.failure is None:
        found = _intervals(model, solution, quantities, estimate)
        attributes |= {name: getattr(found, name) for name in ("factors", "regions", "narrowing")}
        for name in list(fields):
            low, high = (options.bounds or {}).get(name, (0, np.inf))
            fields[f"{name}_low"] = found.low[name].clip(min=low)
            fields[f"{name}_high"] = found.high[name].clip(max=high)
        for name, sites in black.items():
            fields[f"{name}_high"][sites] = UNBOUNDED * fields[name][sites]
    if isinstance(measurement, Series):
        _add_sound(model, measurement.hearing, fields, attributes)
    fields |= {f"{name}_factor": x for name, x in factors.maps(f).items()}
    petsc.warn_of_unread((PREFIX,), options.petsc_options)
    petsc.warn_of_unread(PETSC_PREFIXES, experiment.options.petsc_options)
    return Outcome(fields, data, attributes, failure)


def _add_sound(
    model: Model, hearing: Hearing, fields: dict[str, Floats], attributes: dict[str, Any]
) -> None:
    """Put what was found of the speed of sound into a result's factors, medium and fields."""
    found = hearing.factors(intervals=model.problem.options.uncertainty)
    attributes["factors"] |= found
    if _POORLY_HEARD < (error := model.fit.likelihood.shared_error(model.fit.data.value)) < 1:
        warn_user(
            f"the long waves of the series differ from the fit's by {error:.0%}, so the level of "
            "the absorption and its trend with depth are poorly known. Check the detectors' "
            "response, their elements and the outline, or leave those waves out with band."
        )
    if TISSUE not in found:
        return
    stated = model.problem.start.sound_speed
    stated = hearing.speeds()[SPEED] if stated is None else stated
    speed: Coefficient = scaled(stated, found[TISSUE]["mean"])
    if (speed_map := hearing.speed_map()) is not None:
        basis, speed = model.problem.basis, speed_map
        local = (basis.complete_values(x, "sound_speed") for x in (speed, stated))
        fields[f"{TISSUE}_factor"] = np.divide(*local)
    attributes["medium"] = replace(attributes["medium"], sound_speed=speed)


def _intervals(
    model: Model, solution: Solution, quantities: Quantities, estimate: Estimate
) -> Intervals:
    z, method = solution.z, model.method
    large = solution.inputs.scales(z)
    neglected = method.neglected(model.fit, method.logarithms(*method.decode(z)))
    options = model.problem.options.petsc_options or {}
    return intervals(model.objective, z, quantities, large, estimate.fields, neglected, options)


def _complaint(model: Model, solution: Solution, black: Mapping[str, Bools]) -> str:
    """A warning's words, if the data hold something that the model does not explain."""
    fit, misfit = model.fit, (solution.progress.misfit or [0.0])[-1]
    count = int(total(model.objective.comm, np.any(list(black.values()), axis=0).sum()))
    # A phantom's fields may have no trends. In tissue only the residual can tell of a wrong input.
    suspicious = count or misfit > _SUSPICIOUS * fit.inflation or model.problem.options.is_phantom
    cause = explanation(model.objective, solution.z) if suspicious else ""
    if count:
        return (
            f"{count} cell(s) or pixel(s) are black: they absorb nearly all the light that reaches "
            "them, and their data are brighter still. Their absorption was stopped there, and is a "
            f"lower bound if the light is right.{cause} To let it go on, give bounds."
        )
    if complaint := unexplained(np.sqrt(misfit), fit.likelihood.summary.stated):
        return complaint + cause
    return cause and f"the residual or the result has a trend that looks like a wrong input.{cause}"
