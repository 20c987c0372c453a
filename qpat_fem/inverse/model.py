"""The statistical model of a problem, on the light's present mesh. docs/model.md states it."""

from collections.abc import Sequence

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.forward.factors import SCALE
from qpat_fem.forward.transport import Resolution
from qpat_fem.geometry.overlap import MANY_VOXELS
from qpat_fem.inverse import identifiability
from qpat_fem.inverse.chain import Chain
from qpat_fem.inverse.likelihoods.choice import choose_likelihood
from qpat_fem.inverse.methods.choice import METHODS
from qpat_fem.inverse.priors.choice import choose_prior
from qpat_fem.inverse.priors.information import information
from qpat_fem.inverse.problem import Problem
from qpat_fem.inverse.result import Iterate, unit_hint
from qpat_fem.inverse.solve.objective import Objective
from qpat_fem.model.medium import Medium, with_fields
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport.slices.solver import SINGLE

# The first solve sets the data's weights and scale, before their noise is known.
_FIRST_TOLERANCE = 1e-8


class Model:
    """It solves for the start's light.

    Attributes:
        resolution: of the light.
        brightness: the data over the start's prediction.
        unit_hint: what to add to a failure's message, if that is far from 1.
        weights: of the prior, for each fitted field.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        experiment, _, _, options, basis, tissue, factors, light, measurement = problem
        identifiability.check_data(experiment, tissue, options.unknowns)
        self.method = METHODS[options.method](basis, tissue, factors, options)
        self.discretisation = light()
        chain = self._chain(None)
        origin = chain.unknowns.point(0.0, 0.0)
        tolerance = SINGLE if chain.transport.mesh.flat else _FIRST_TOLERANCE
        jacobian = chain.at(*origin, tolerance)
        lights = identifiability.independent_lights(jacobian.fluence.value)
        for chosen in (self.method.asked, self.method.unknowns):
            identifiability.check_data(experiment, chosen.tissue, chosen.names, lights)
        self.brightness = measurement.brightness(jacobian.value.values)
        self.unit_hint = "" if options.fit_scale else unit_hint(self.brightness)
        if options.fit_scale:
            factors.unit = self.brightness
            jacobian = chain.at(*origin, tolerance, jacobian)
        likelihood = choose_likelihood(measurement, jacobian.value, str(options.misfit))
        self.fit = self.method.fit(jacobian, likelihood)
        known = information(self.fit, measurement)
        linear = self.method.linear
        prior, self.weights = choose_prior(self.fit, measurement, known, options, linear=linear)
        self.objective = Objective(self.fit, prior, known)

    def move_to(self, resolution: Resolution, z: Floats, low_order: Chain | None) -> None:
        """Solve the light at z with another resolution. ``low_order`` is that of the last one."""
        # A large volume keeps the low-order chain of its first mesh, which is far cheaper.
        basis = self.problem.basis
        kept = low_order if basis.dim == 3 and basis.rows.count() > MANY_VOXELS else None
        self.fit.use(lambda: self._chain(resolution), self.method.unknowns.expand(z), kept)
        self.objective.forget()

    def iterate(self, z: Floats, iteration: int, misfit: Sequence[float]) -> Iterate:
        """The state at z, as a user sees it."""
        fields, f = self.method.decode(z)
        factors = self.problem.factors.values(f)
        threshold = self.fit.likelihood.threshold
        return Iterate(
            iteration=iteration,
            fields=fields,
            sites=self.problem.basis.rows.ids,
            scale=factors.pop(SCALE, 1.0),
            weights=self.weights,
            misfit=list(misfit),
            refinements=[marked.tolist() for marked in self.resolution.mesh.refinements],
            threshold=threshold if np.isfinite(threshold) else None,
            ordinates=self.resolution.ordinates,
            factors=factors,
            terms=self.problem.factors.coefficients(f),
        )

    def medium(self, z: Floats, *, varied: bool = True) -> Medium:
        """The start with the fields and factors of z; if ``varied``, with stated variations too."""
        fields, f = self.method.decode(z)
        basis = self.problem.basis
        found = {name: basis.field(values, name) for name, values in fields.items()}
        return with_fields(self.problem.factors.corrected(f, basis.body if varied else None), found)

    def tissue(self, z: Floats) -> Tissue:
        """The same on the sites."""
        fields, f = self.method.decode(z)
        return self.problem.factors.applied(self.method.asked.tissue.with_values(fields), f)

    def lit(self, z: Floats) -> tuple[Medium, Tissue]:
        """What the light is solved for: without any variations, and on its cells with them.

        The linear methods keep the start's light.
        """
        mesh, wavelengths = self.resolution.mesh, self.problem.experiment.wavelengths
        if self.method.linear:
            return self.problem.start, mesh.sample(self.problem.start, wavelengths)
        medium = self.medium(z, varied=False)
        factors = self.problem.factors.at(mesh.domain.cells.centres)
        return medium, factors.varied(mesh.sample(medium, wavelengths), self.method.decode(z)[1])

    def _chain(self, resolution: Resolution | None) -> Chain:
        transport, tissue = self.discretisation.at(resolution)
        self.resolution = transport.resolution
        instrument = self.problem.measurement.instrument
        return Chain.joining(
            self.method.unknowns, transport, self.method.on_light(tissue), instrument
        )
