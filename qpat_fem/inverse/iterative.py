"""Set up and run the nonlinear, Born and Rytov methods."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats, ratio
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import anywhere, total
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.transport import Resolution
from qpat_fem.inverse import born, identifiability
from qpat_fem.inverse.adaptation import Adaptation
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.priors import PRIORS
from qpat_fem.inverse.chain import Chain
from qpat_fem.inverse.fits import Fit, LinearFit, NonlinearFit
from qpat_fem.inverse.information import information
from qpat_fem.inverse.measurement import Measurement
from qpat_fem.inverse.noise import Noise
from qpat_fem.inverse.objective import Objective
from qpat_fem.inverse.optimisers import OPTIMISERS, PREFIX
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.progress import Progress
from qpat_fem.inverse.result import Iterate
from qpat_fem.inverse.unknowns import Unknowns
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue

# The first solve sets the data's weights and scale, before their noise is known.
_FIRST_TOLERANCE = 1e-8


class Inversion:
    """One reconstruction, in rounds between which the light's mesh or the misfit may change.

    ``tissue`` is the ``start`` on the sites of the basis. ``progress`` tells afterwards how the run
    ended.
    """

    def __init__(
        self,
        experiment: Experiment,
        start: Medium,
        basis: Basis,
        tissue: Tissue,
        measurement: Measurement,
        options: Options,
        callback: Callable[[Iterate], Any] | None,
    ) -> None:
        self._experiment, self._start, self._basis = experiment, start, basis
        self._measurement, self._options, self._callback = measurement, options, callback
        names = options.unknowns
        identifiability.check_data(experiment, tissue, names)
        self._asked = self._unknowns = self._choose(tissue, names)
        self._limits = self._asked.limits(options.bounds or {})
        self._unmixing = None
        chromophores = any(name != tissue.terms[name].coefficient for name in names)
        if options.method == "born" and chromophores and experiment.shape[1] > 1:
            self._unmixing = born.Unmixing(self._asked.tissue, names)
            self._unknowns = self._choose(self._unmixing.tissue, self._unmixing.names)
        self.adaptation = Adaptation(experiment, start, basis, linear=options.method != "nonlinear")
        self.fit = self._fit(self._chain(None))
        self._objective = self._regularised()
        limits = {"max_iterations": options.max_iterations}
        if (most := petsc.stated(PREFIX + "tao_max_it", options.petsc_options or {})) is not None:
            limits[PREFIX + "tao_max_it"] = int(most)
        # Without a cycle of references, all memory is free as soon as the run is dropped.
        report = partial(Inversion._report, weakref.proxy(self))
        self.progress = Progress(self.fit, options.tolerance, limits, report)

    def run(self, resume: Iterate | None) -> Iterate:
        """Minimise, from the start or from an earlier iterate, and return the last iterate."""
        z: Floats = np.zeros(self._unknowns.size)
        if resume is not None:
            z, (mesh, ordinates) = self._variables(resume), self._resolution
            self.progress.iteration, self.progress.misfit = resume.iteration, list(resume.misfit)
            for marked in resume.refinements:
                mesh = mesh.refined(np.asarray(marked))
            resolution = Resolution(mesh, resume.ordinates or ordinates)
            self._move_to(resolution, np.inf if resume.threshold is None else resume.threshold)
        while True:
            self._minimise(z, fresh=resume is None)
            last = self._iterate(z)
            if self.progress.must_end:
                return last
            resolution, threshold = self._next_round(last)
            unchanged = resolution == self._resolution and threshold == self.fit.noise.threshold
            if unchanged or not self.progress.next_round():
                return last
            self._move_to(resolution, threshold)

    def _next_round(self, last: Iterate) -> tuple[Resolution, float]:
        """The light's resolution, and Huber's threshold. Outliers are judged once that will do."""
        tissue, noise = self._asked.tissue.with_values(last.fields), self.fit.noise
        resolution = self.adaptation.next(self.fit.jacobian, tissue, last.fields)
        robust = self._options.misfit == "robust" and last.threshold is None
        if resolution == self._resolution and robust:
            return resolution, noise.robust_threshold(self.fit.jacobian.value)
        return resolution, noise.threshold

    def _minimise(self, z: Floats, *, fresh: bool) -> None:
        """Overwrite z by the minimiser on the present mesh."""
        options, unknowns, progress = self._options, self._unknowns, self.progress
        petsc_options = options.petsc_options or {}
        if options.method != "nonlinear":
            born.solve_normal_equations(
                self._objective, z, progress, petsc_options, two_step=options.two_step
            )
            # The misfit is that of what is returned, after unmixing and clipping to the bounds.
            returned = self._variables(self._iterate(z))
            if anywhere(unknowns.comm, np.abs(returned - z) > 1e-9):
                self._objective.evaluate(returned)
                progress.misfit[-1] = self.fit.mean_square
            return
        low, high = map(unknowns.nearest, self._limits)
        if unknowns.names == ("gruneisen",) and not unknowns.fit_scale and fresh:
            z[:] = self._closed_form().clip(low, high)
            if not options.per_region and not any(self.weights.values()):
                progress.record(z, self._objective.evaluate(z)[0], stepped=False)
                progress.converged = True
                return
        OPTIMISERS[options.optimiser](self._objective, z, (low, high), progress, petsc_options)

    def _choose(self, tissue: Tissue, names: Sequence[str]) -> Unknowns:
        options = self._options
        return Unknowns(
            self._basis,
            tissue,
            names,
            per_region=options.per_region,
            known_regions=options.known_regions,
            fit_scale=options.fit_scale,
        )

    def _chain(self, resolution: Resolution | None) -> Chain:
        """Half of the body will do only for unknowns that are the same all along z."""
        planar = self._basis.dim < self._basis.body.dim
        transport, tissue = self._experiment.discretise(self._start, resolution, may_fold=planar)
        self._resolution = transport.resolution
        if self._unmixing is not None:
            tissue = born.in_bands(tissue)
        return Chain.joining(self._unknowns, transport, tissue, self._measurement.instrument)

    def _move_to(self, resolution: Resolution, threshold: float) -> None:
        self.fit.noise.threshold = threshold
        if resolution != self._resolution:
            self.fit.use(lambda: self._chain(resolution))
        self._objective.forget()

    def _fit(self, chain: Chain) -> Fit:
        options, unknowns, measurement = self._options, self._unknowns, self._measurement
        origin = unknowns.expand(np.zeros(unknowns.size))
        jacobian = chain.at(origin, _FIRST_TOLERANCE)
        lights = identifiability.independent_lights(jacobian.fluence.value)
        for chosen in (self._asked, unknowns):
            identifiability.check_data(self._experiment, chosen.tissue, chosen.names, lights)
        sums = [x[measurement.measured].sum() for x in (measurement.values, jacobian.value.values)]
        #: The data over the start's prediction.
        self.brightness = abs(float(ratio(*total(measurement.comm, sums))))
        if options.fit_scale:
            unknowns.start[:, -1] = self.brightness
            jacobian = chain.at(origin, _FIRST_TOLERANCE, jacobian)
        noise = Noise(
            measurement, jacobian.value, str(options.misfit), options.noise, options.noise_floor
        )
        if noise.count == 0:
            raise InputError("the starting medium gives no pressure where there are data.")
        if options.method == "nonlinear":
            return NonlinearFit(jacobian, noise)
        return LinearFit(jacobian, noise, logarithmic=options.method == "rytov")

    def _regularised(self) -> Objective:
        options, unknowns, kind = self._options, self._unknowns, PRIORS[self._options.prior]
        known = information(self.fit, self._measurement.sharpness)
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
        weights = np.pad(list(self.weights.values()), (0, int(unknowns.fit_scale)))
        return Objective(self.fit, kind(self._basis, weights, known), known)

    def _closed_form(self) -> Floats:
        """The pressure is linear in Υ, so each site's least-squares value is a ratio of sums."""
        jacobian, predicted = self.fit.jacobian, self.fit.jacobian.value.values
        weights = self.fit.noise.weights(jacobian.value) ** 2 * predicted
        above, below = (
            jacobian.on_sites(weights * x) for x in (self._measurement.values, predicted)
        )
        ratio = np.divide(above, below, out=np.ones(len(above)), where=below > 0)
        return self._unknowns.nearest(jacobian.x.values + np.log(ratio.clip(min=1e-300))[:, None])

    def _iterate(self, z: Floats) -> Iterate:
        unknowns, asked, progress = self._unknowns, self._asked, self.progress
        x = unknowns.expand(z).values
        is_born = self._options.method == "born"
        values = unknowns.start * (
            born.born_factors(unknowns, x) if is_born else np.exp(x.clip(-30, 30))
        )
        fields = dict(zip(unknowns.names, values.T, strict=False))
        if self._unmixing is not None:
            fields = self._unmixing.unmix(fields)
        low, high = asked.start * np.exp(self._limits)
        return Iterate(
            progress.iteration,
            {name: fields[name].clip(low[:, k], high[:, k]) for k, name in enumerate(asked.names)},
            self._basis.rows.ids,
            float(values[0, -1]) if unknowns.fit_scale else 1.0,
            self.weights,
            list(progress.misfit),
            [marked.tolist() for marked in self._resolution.mesh.refinements],
            threshold if np.isfinite(threshold := self.fit.noise.threshold) else None,
            self._resolution.ordinates,
        )

    def _variables(self, iterate: Iterate) -> Floats:
        """The z of an iterate."""
        if set(iterate.fields) != set(self._options.unknowns):
            raise InputError(
                f"cannot resume a reconstruction of {', '.join(iterate.fields)} with other "
                "unknowns."
            )
        fields: Mapping[str, Floats] = iterate.on(self._basis.rows)
        if self._unmixing is not None:
            fields = self._unmixing.mix(fields)
        x = self._unknowns.logarithms(fields, iterate.scale)
        if self._options.method == "born":
            x = born.born_variables(self._unknowns, np.exp(x))
        return self._unknowns.nearest(x)

    def _report(self, z: Floats) -> bool:
        stop = self._callback is not None and self._callback(self._iterate(z)) is True
        return anywhere(self._basis.body.world, stop)
