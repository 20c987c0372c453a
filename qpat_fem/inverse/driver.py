"""The one entry to all reconstructions."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import AccuracyWarning, ConvergenceError
from qpat_fem.base.options import takes
from qpat_fem.base.parallel import one_thread
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.options import PETSC_PREFIXES
from qpat_fem.forward.simulation import beam_losses
from qpat_fem.inverse import identifiability
from qpat_fem.inverse.bases.choice import choose_basis
from qpat_fem.inverse.iterative import Inversion
from qpat_fem.inverse.measurement import Measurement, arranged
from qpat_fem.inverse.optimisers import PREFIX
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.result import Iterate, Reconstruction, unexplained, unit_hint
from qpat_fem.model.blood import derived_fields
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.image import Image
from qpat_fem.model.medium import Medium, with_fields
from qpat_fem.model.tissue import sample


@takes(Options)
@one_thread()
def reconstruct(
    experiment: Experiment,
    data: Sequence[Coefficient | Sequence[Coefficient]],
    start: Medium,
    *,
    callback: Callable[[Iterate], Any] | None = None,
    resume: Iterate | None = None,
    **options: Any,
) -> Reconstruction:
    """Recover coefficients from pressure images.

    Args:
        experiment: the domain and the light.
        data: for each source its pressure, or a list with one per wavelength. An Image is fitted
            pixel by pixel; a Function or another field by its averages. NaN is unmeasured.
        start: the known fields, and for the unknown ones the guess, which the prior leans to.
        callback: called on every rank with each Iterate. Returning True stops the run.
        resume: an Iterate of an earlier run to go on from.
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
    basis = choose_basis(domain, items, chosen.on_pixels, chosen.pixel_size)
    tissue = sample(start, domain, experiment.wavelengths, basis.complete_values)
    identifiability.check_names(tissue, chosen.unknowns)
    identifiability.check_spectra(tissue, chosen.unknowns)
    if basis.dim < domain.dim:
        on_cells = sample(start, domain, experiment.wavelengths)
        identifiability.warn_if_flattened(domain, on_cells, chosen.unknowns)
    measurement = Measurement(basis, table, chosen.mask)
    shown = [[basis.field(x, "pressure") for x in row] for row in measurement.shown]
    settings, failure, hint = chosen.settings(), None, ""
    estimate, unreached = None, None
    undetermined: dict[str, int] = {}
    losses: list[dict[str, float]] = []
    if chosen.method == "explicit":
        from qpat_fem.inverse.explicit import check_data, reconstruct_explicitly

        check_data(domain, table)
        fields, undetermined = reconstruct_explicitly(
            experiment,
            start,
            tissue,
            table,
            tuple(chosen.unknowns),
            noise=chosen.noise,
            floor=chosen.noise_floor or 0.0,
            mask=chosen.mask,
            marching=chosen.marching,
        )
        last = Iterate(0, fields, basis.rows.ids, 1.0, {}, [])
    else:
        with petsc.own_errors():
            inversion = Inversion(experiment, start, basis, tissue, measurement, chosen, callback)
            hint = "" if chosen.fit_scale else unit_hint(inversion.brightness)
            try:
                last, failure = inversion.run(resume), inversion.progress.failure
            except ConvergenceError as error:
                raise ConvergenceError(f"{error}{hint}") from None
        petsc.warn_of_unread((PREFIX,), chosen.petsc_options)
        petsc.warn_of_unread(PETSC_PREFIXES, experiment.options.petsc_options)
        estimate = inversion.adaptation.estimate(inversion.fit.jacobian, last.fields)
        if (unreached := inversion.adaptation.refiner.failure) is None:
            estimate.warn(experiment.options.accuracy, domain.length_unit)
        fit, transport = inversion.fit, inversion.fit.jacobian.chain.transport
        losses = beam_losses(transport)
        settings |= transport.settings
        settings |= {"hessian_products": fit.products, "typical_noise": fit.noise.stated}

    def results(fields: Mapping[str, Floats]) -> dict[str, Any]:
        return {name: basis.field(values, name) for name, values in fields.items()}

    found = results(last.fields)
    blood = {name: last.fields.get(name, tissue.terms[name].values) for name in start.chromophores}
    result = Reconstruction(
        domain=domain,
        wavelengths=experiment.wavelengths,
        medium=with_fields(start, found),
        fields=found | results(derived_fields(start, blood) if blood.keys() & found else {}),
        data=shown,
        converged=failure is None and unreached is None,
        iterations=last.iteration,
        seconds=time.perf_counter() - begun,
        misfit=last.misfit,
        weights=last.weights,
        scale=last.scale,
        undetermined=undetermined,
        settings=settings,
        energy=losses if any(losses) else [],
        estimated_error=None if estimate is None else estimate.error,
        error_parts={} if estimate is None else estimate.parts,
    )
    if failure is not None:
        message = f"the reconstruction did not converge in {last.iteration} iterations: {failure}."
        raise ConvergenceError(message + hint, result)
    if unreached is not None:
        raise ConvergenceError(unreached, result)
    if complaint := unexplained(result):
        warnings.warn(complaint, AccuracyWarning, stacklevel=3)
    return result
