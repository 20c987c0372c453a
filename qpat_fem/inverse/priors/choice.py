"""The prior that a reconstruction's options call for, with its weights."""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import anywhere
from qpat_fem.geometry.modes import COUNT
from qpat_fem.inverse.data.measurement import Measurement
from qpat_fem.inverse.fit import Fit
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.priors.composition import Composition
from qpat_fem.inverse.priors.edges import PRIORS
from qpat_fem.inverse.priors.information import Information
from qpat_fem.inverse.priors.own import Wrapped
from qpat_fem.inverse.priors.prior import Prior
from qpat_fem.inverse.priors.tissue import TissuePrior


def choose_prior(
    fit: Fit, measurement: Measurement, known: Information, options: Options, *, linear: bool
) -> tuple[TissuePrior, dict[str, float]]:
    """The prior, and the weight of each field's edges. ``linear`` is whether the method is."""
    unknowns, basis, inflation = fit.unknowns, fit.unknowns.basis, fit.inflation
    edges: Prior
    if isinstance(options.prior, str):
        kind = PRIORS[options.prior]
        typical = known.sharpness * np.sqrt(known.alone * known.jointly)
        automatic = inflation * kind.automatic(basis, typical / inflation)
        automatic *= measurement.flattening[not options.is_phantom]
        # Sharp and exact images give Υ by a division, which a prior could only spoil.
        exact = measurement.noise == 0 and measurement.sharpness == 1
        exact = exact and not anywhere(measurement.comm, measurement.stated)
        needless = options.per_region or (exact and unknowns.names == ("gruneisen",))
        pairs = zip(unknowns.names, automatic * (not needless), strict=True)
        weights = np.array([options.weights.get(name, x) for name, x in pairs], float)
        weights *= options.prior != "none"
        edges = kind(basis, weights, known)
    else:
        weights = np.full(unknowns.width, options.weights.get(unknowns.names[0], 1.0))
        edges = Wrapped(options.prior, basis, inflation * weights[0])

    deviations: Floats = np.zeros(0)
    spectrum: Floats = np.ones(COUNT - 1)
    if (texture := options.texture_in(basis.body.length_unit)) is not None:
        deviations = np.full(unknowns.width, texture.deviation)
        spectrum = basis.modes.variances(texture.length or 0)[1:]
    composed = not linear and isinstance(options.prior, str)
    composition = Composition(
        unknowns, identity=not composed, signed=measurement.signed, textured=texture is not None
    )
    level = options.level_deviation
    prior = TissuePrior(
        unknowns, composition, edges, deviations, spectrum, level, inflation, linear=linear
    )
    return prior, dict(zip(unknowns.names, weights.tolist(), strict=True))
