"""Set up and run the nonlinear, Born and Rytov methods."""

import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import anywhere, largest
from qpat_fem.forward.discretisation import Discretisation
from qpat_fem.forward.estimate import Estimate
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.factors import SCALE, Factors
from qpat_fem.forward.transport import Resolution
from qpat_fem.geometry.overlap import MANY_VOXELS
from qpat_fem.instruments.images.imager import Imager
from qpat_fem.inverse import born, first_guess, identifiability
from qpat_fem.inverse.adaptation import Adaptation
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.priors import PRIORS
from qpat_fem.inverse.chain import Chain
from qpat_fem.inverse.defect_correction import correct_defects
from qpat_fem.inverse.fits import Fit, LinearFit, NonlinearFit
from qpat_fem.inverse.information import information
from qpat_fem.inverse.intervals import (
    Intervals,
    Values,
    found_quantities,
    intervals,
    known_quantities,
)
from qpat_fem.inverse.measurement import Measurement
from qpat_fem.inverse.noise import Noise
from qpat_fem.inverse.objective import PREFIX, Objective
from qpat_fem.inverse.optimisers import OPTIMISERS
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.posterior import Posterior
from qpat_fem.inverse.progress import Progress
from qpat_fem.inverse.result import Iterate
from qpat_fem.inverse.variables import Variables
from qpat_fem.model.blood import with_derived
from qpat_fem.model.medium import Medium, with_fields
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport.slices.solver import SINGLE

# The first solve sets the data's weights and scale, before their noise is known.
_FIRST_TOLERANCE = 1e-8
# The low-order chain hands over once a step gains less than this share. It would else fit its own
# error.
_LOW_ORDER_GAIN = 0.3
# The factors are relaxed this often at most; and not for less than this change, which no result
# would show, or a multiple of it once they have been.
_RELAXATIONS, _STILL = 3, 0.01
# The fields follow them by at most this multiple of their change, as a start for the next round.
# Where an absorber has all but vanished, the linear step in its logarithm has no bound.
_FOLLOWING = 5


class Inversion:
    """One reconstruction, in rounds between which the light's mesh or the misfit may change.

    ``tissue`` is the ``start`` on the sites of the basis. ``progress`` tells afterwards how the run
    ended. ``follows`` is as for a Discretisation.
    """

    def __init__(
        self,
        experiment: Experiment,
        start: Medium,
        basis: Basis,
        tissue: Tissue,
        factors: Factors,
        measurement: Measurement,
        options: Options,
        callback: Callable[[Iterate], Any],
        *,
        follows: bool = False,
    ) -> None:
        self._experiment, self._start, self._basis = experiment, start, basis
        self._measurement, self._options, self._callback = measurement, options, callback
        identifiability.check_data(experiment, tissue, options.unknowns)
        self.variables = Variables(basis, tissue, factors, options)
        self._unknowns, self._factors = self.variables.unknowns, factors
        self.adaptation = Adaptation(experiment, basis)
        self._discretisation = Discretisation(experiment, start, basis.thickness, follows=follows)
        self.fit = self._fit(self._chain(None))
        self.objective = self._regularised()
        self._relaxations = 0
        self.z: Floats = np.zeros(self._unknowns.size)
        limits = {"max_iterations": options.max_iterations}
        if (most := petsc.stated(PREFIX + "tao_max_it", options.petsc_options or {})) is not None:
            limits[PREFIX + "tao_max_it"] = int(most)
        # Without a cycle of references, all memory is free as soon as the run is dropped.
        report = partial(Inversion._report, weakref.proxy(self))
        self.progress = Progress(self.fit, options.tolerance, limits, report)

    def run(self, resume: Iterate | None) -> Iterate:
        """Minimise, from the start or from an earlier iterate, and return the last iterate."""
        if resume is not None:
            self._resume(resume)
        elif isinstance(self.fit, NonlinearFit) and self._unknowns.names != ("gruneisen",):
            if self._measurement.additive:
                self._take_bright_objects()
            if not self._approach():
                return self._iterate(self.z)
        elif isinstance(self.fit, NonlinearFit) and self._measurement.additive:
            self._take_bright_objects()
        while True:
            self._minimise(fresh=resume is None)
            last = self._iterate(self.z)
            if self.progress.must_end:
                return last
            resolution, threshold = self._next_round(last)
            unchanged = resolution == self._resolution and threshold == self.fit.noise.threshold
            if unchanged and not self._relax_factors():
                return last
            if not self.progress.next_round():
                return last
            self._move_to(resolution, threshold)

    def medium(self, last: Iterate) -> Medium:
        """The start, with what an iterate has found."""
        found = {name: self._basis.field(values, name) for name, values in last.fields.items()}
        return with_fields(self._factors.corrected(last.factors), found)

    def fields(self, found: Mapping[str, Floats], f: Floats) -> dict[str, Floats]:
        """Unknown fields on the sites, followed by those that derive from them."""
        return self._with_derived(found, self._known(), f)

    def estimate(self, last: Iterate) -> Estimate:
        """The error of the last light."""
        medium = self._lit_medium(last)
        return self.adaptation.estimate(self.fit.solved, medium, keep=self._options.uncertainty)

    def hand_on(self) -> None:
        """Leave the light to a further frame, once nothing else is to be asked of this run."""
        self._discretisation.hand_on(self.fit.solved.chain.transport, self.fit.solved.fluence)

    def intervals(self, last: Iterate, estimate: Estimate) -> Intervals:
        """Around the last iterate."""
        variables, named, neglected = self.variables, last.factors | {SCALE: last.scale}, None
        if isinstance(self.fit, LinearFit):
            logarithms = variables.logarithms(last.fields, named)
            neglected = self.fit.neglected(self._unknowns.expand(self.z), logarithms)
        asked, known = variables.asked, known_quantities(variables.asked, self._known())

        def quantities(own: Mapping[str, Floats], f: Floats) -> Values:
            return self._with_derived(found_quantities(asked, own), known, f), f

        return intervals(
            self.objective,
            self.z,
            lambda z: quantities(*variables.smooth(z)),
            quantities(asked.separated(last.fields), self._factors.logarithms(named)),
            estimate.fields,
            neglected,
            per_region=self._options.per_region,
            petsc_options=self._options.petsc_options or {},
        )

    def _known(self) -> dict[str, Floats]:
        return {name: x.values for name, x in self.variables.asked.tissue.terms.items()}

    def _with_derived(
        self, found: Mapping[str, Floats], known: Mapping[str, Floats], f: Floats
    ) -> dict[str, Floats]:
        factors = self._factors.values(f)
        scaled = {name: x * factors.get(name, 1.0) for name, x in known.items()}
        return with_derived(self._start, found, scaled)

    def _lit_medium(self, last: Iterate) -> Medium:
        """The linear methods keep the start's light."""
        return self._start if isinstance(self.fit, LinearFit) else self.medium(last)

    def _approach(self) -> bool:
        """Come near the minimum cheaply, and refine the mesh there. Returns whether to go on.

        Absorbers that images show start from pressure over fluence, and other unknowns take loose
        steps. Both use the low-order chain, if there is one.
        """
        fit, progress, full = self.fit, self.progress, self.fit.jacobian.chain
        assert isinstance(fit, NonlinearFit)
        low_order, divides = fit.low_order_chain, first_guess.can_divide(fit)
        if low_order is None and not divides:
            return True
        progress.misfit += [fit.mean_square] * divides
        if low_order is not None:
            fit.use(lambda: low_order)
        if divides:
            self.z = first_guess.pressure_over_fluence(fit, self.variables.bounds())
        else:
            tolerance = progress.tolerance
            progress.tolerance = max(tolerance, _LOW_ORDER_GAIN)
            self._minimise(fresh=True)
            progress.tolerance = tolerance
        resolution, halted = self._resolution, progress.must_end
        if not halted:
            resolution = self.adaptation.shaded(resolution, self._found(self._iterate(self.z)))
        self.objective.forget()
        point = self._unknowns.expand(self.z)
        if resolution != self._resolution:
            kept = self._kept_low_order(low_order)
            del full, low_order
            fit.use(lambda: self._chain(resolution), kept, point)
        elif low_order is not None:
            fit.use(lambda: full, low_order, point)
        return not halted and progress.next_round()

    def _kept_low_order(self, low_order: Chain | None) -> Chain | None:
        """A large volume keeps the low-order chain of its first mesh, which is far cheaper."""
        return (
            low_order if self._basis.dim == 3 and self._basis.rows.count() > MANY_VOXELS else None
        )

    def _found(self, last: Iterate) -> Tissue:
        tissue = self.variables.asked.tissue.with_values(last.fields)
        return self._factors.applied(tissue, self._factors.logarithms(last.factors))

    def _take_bright_objects(self) -> None:
        """Start the absorbers, or else the Grüneisen coefficient, where the data are bright."""
        unknowns = self._unknowns
        kinds = np.array([unknowns.tissue.terms[name].coefficient for name in unknowns.names])
        chosen = kinds == ("absorption" if "absorption" in kinds else "gruneisen")
        x = np.outer(first_guess.bright_objects(self.fit), chosen)
        self.z = unknowns.nearest(x, 0.0).clip(*self.variables.bounds())

    def _resume(self, earlier: Iterate) -> None:
        if set(earlier.fields) != set(self._options.unknowns):
            raise InputError(
                f"cannot resume a reconstruction of {', '.join(earlier.fields)} with other "
                "unknowns."
            )
        named = earlier.factors | {SCALE: earlier.scale}
        self.z = self.variables.encode(earlier.on(self._basis.rows), named)
        self.progress.iteration, self.progress.misfit = earlier.iteration, list(earlier.misfit)
        resolution = self._discretisation.refined(self._resolution, earlier.refinements)
        resolution = resolution._replace(
            ordinates=max(earlier.ordinates or 0, resolution.ordinates)
        )
        self._move_to(resolution, np.inf if earlier.threshold is None else earlier.threshold)

    def _next_round(self, last: Iterate) -> tuple[Resolution, float]:
        """The light's resolution, and Huber's threshold. Outliers are judged once that will do."""
        noise, found = self.fit.noise, self._found(last)
        resolution = self.adaptation.next(self.fit.solved, lambda: self._lit_medium(last), found)
        robust = self._options.misfit == "robust" and last.threshold is None
        if resolution == self._resolution and robust:
            return resolution, noise.robust_threshold(self.fit.jacobian.value)
        return resolution, noise.threshold

    def _relax_factors(self) -> bool:
        """Move the uncertain factors to where the uniform tissue alone would have them.

        Total variation also favours the factors that lower every contrast and trend, which says
        nothing about them. Returns whether they have moved, and are now held for another round.
        """
        options, objective, unknowns = self._options, self.objective, self._unknowns
        due = any((options.uncertain or {}).values()) and objective.prior.shrinks
        if not (due and self.progress.may_go_on and self._relaxations < _RELAXATIONS):
            return False
        posterior = Posterior(objective, self.z, per_region=options.per_region)
        with (
            self.fit.precisely(),
            objective.inverse_of(posterior.sparse, options.petsc_options or {}) as solver,
        ):
            step = posterior.relaxed(solver)
        posterior.sparse.destroy()
        moved = largest(unknowns.comm, np.abs(unknowns.expand(step).factors.values))
        if moved < _STILL * (1 + 3 * self._relaxations):
            return False
        step = step.clip(-_FOLLOWING * moved, _FOLLOWING * moved) / max(moved, 1)
        self.z = (self.z + step).clip(*self.variables.bounds())
        self._relaxations += 1
        objective.hold_factors(self.z)
        return True

    def _minimise(self, *, fresh: bool) -> None:
        """Overwrite z by the minimiser on the present mesh."""
        options, unknowns, progress, z = self._options, self._unknowns, self.progress, self.z
        petsc_options = options.petsc_options or {}
        if options.method != "nonlinear":
            born.solve_normal_equations(
                self.objective, z, progress, petsc_options, two_step=options.two_step
            )
            # The misfit is that of what is returned, after unmixing and clipping to the bounds.
            returned = self.variables.encode(*self.variables.decode(z))
            if anywhere(unknowns.comm, np.abs(returned - z) > 1e-9):
                self.objective.evaluate(returned)
                progress.misfit[-1] = self.fit.mean_square
            return
        low, high = self.variables.bounds()
        instrument = self._measurement.instrument
        alone = unknowns.names == ("gruneisen",) and not self._factors.deviations.any()
        if alone and fresh and isinstance(instrument, Imager):
            z[:] = unknowns.nearest(first_guess.gruneisen(self.fit, instrument), 0.0).clip(
                low, high
            )
            if not options.per_region and not any(self.weights.values()):
                progress.record(z, self.objective.evaluate(z)[0], stepped=False)
                progress.converged = True
                return

        def optimise() -> None:
            OPTIMISERS[options.optimiser](self.objective, z, (low, high), progress, petsc_options)

        correct_defects(self.objective, z, progress, optimise)

    def _chain(self, resolution: Resolution | None) -> Chain:
        transport, tissue = self._discretisation.at(resolution)
        self._resolution, tissue = transport.resolution, self.variables.on_light(tissue)
        return Chain.joining(self._unknowns, transport, tissue, self._measurement.instrument)

    def _move_to(self, resolution: Resolution, threshold: float) -> None:
        self.fit.noise.threshold = threshold
        if resolution != self._resolution:
            kept = self._kept_low_order(self.fit.low_order_chain)
            # The linear methods keep the start's light.
            point = None if isinstance(self.fit, LinearFit) else self._unknowns.expand(self.z)
            self.fit.use(lambda: self._chain(resolution), kept, point)
        self.objective.forget()

    def _fit(self, chain: Chain) -> Fit:
        options, unknowns, measurement = self._options, self._unknowns, self._measurement
        origin = unknowns.point(0.0, 0.0)
        tolerance = SINGLE if chain.transport.mesh.flat else _FIRST_TOLERANCE
        jacobian = chain.at(*origin, tolerance)
        lights = identifiability.independent_lights(jacobian.fluence.value)
        for chosen in (self.variables.asked, unknowns):
            identifiability.check_data(self._experiment, chosen.tissue, chosen.names, lights)
        #: The data over the start's prediction.
        self.brightness = measurement.brightness(jacobian.value.values)
        if options.fit_scale:
            self._factors.unit = self.brightness
            jacobian = chain.at(*origin, tolerance, jacobian)
        noise = Noise(
            measurement, jacobian.value, str(options.misfit), options.noise, options.noise_floor
        )
        if noise.count == 0:
            raise InputError("the starting medium gives no pressure where there are data.")
        if options.method == "nonlinear":
            return NonlinearFit(jacobian, noise, options.tolerance)
        return LinearFit(jacobian, noise, logarithmic=options.method == "rytov")

    def _regularised(self) -> Objective:
        options, unknowns, kind = self._options, self._unknowns, PRIORS[self._options.prior]
        known = information(self.fit, self._measurement.sharpness, self._measurement.detail)
        inflation = self.fit.inflation
        typical = known.sharpness * np.sqrt(known.alone * known.jointly)
        automatic = inflation * kind.automatic(self._basis, typical / inflation)
        exact = unknowns.names == ("gruneisen",) and options.noise == 0
        exact &= not anywhere(self._measurement.comm, self._measurement.deviations)
        if options.prior == "none" or options.per_region or exact:
            automatic[:] = 0
        given = {} if options.prior == "none" else options.weights
        self.weights = {
            name: float(given.get(name, x))
            for name, x in zip(unknowns.names, automatic, strict=True)
        }
        prior = kind(self._basis, np.array(list(self.weights.values())), known)
        return Objective(self.fit, prior, known)

    def _iterate(self, z: Floats) -> Iterate:
        fields, factors = self.variables.decode(z)
        return Iterate(
            self.progress.iteration,
            fields,
            self._basis.rows.ids,
            factors.pop(SCALE, 1.0),
            self.weights,
            list(self.progress.misfit),
            [marked.tolist() for marked in self._resolution.mesh.refinements],
            threshold if np.isfinite(threshold := self.fit.noise.threshold) else None,
            self._resolution.ordinates,
            factors,
        )

    def _report(self, z: Floats) -> bool:
        stop = self._callback(self._iterate(z)) is True
        return anywhere(self._basis.body.world, stop)
