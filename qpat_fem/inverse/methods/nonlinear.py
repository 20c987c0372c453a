"""The nonlinear method: the transport equation is solved for the fields that are being fitted."""

from collections.abc import Mapping

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, stored_once
from qpat_fem.forward.factors import Factors
from qpat_fem.instruments.images.imager import Imager
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.chain import Jacobian
from qpat_fem.inverse.fit import Fit
from qpat_fem.inverse.likelihoods.likelihood import Likelihood
from qpat_fem.inverse.methods import first_guess
from qpat_fem.inverse.methods.defect_correction import NonlinearFit, correct_defects
from qpat_fem.inverse.methods.method import Method
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.solve.objective import Objective
from qpat_fem.inverse.solve.optimisers import OPTIMISERS
from qpat_fem.inverse.solve.progress import Progress
from qpat_fem.model.tissue import Tissue

# A site this many absorption lengths wide is black: it takes in 90% of the light that meets it, and
# the rest of the way to infinity would raise its pressure by less than the light's usual error.
_BLACK = 3.0
# The low-order chain hands over once a step gains less than this share. It would else fit its own
# error.
_LOW_ORDER_GAIN = 0.3


class Nonlinear(Method):
    """An absorber without bounds is stopped where its site is black at all wavelengths.

    Beyond that, a datum that is brighter than the model's light would drive it on for ever.
    """

    linear = False

    def __init__(self, basis: Basis, tissue: Tissue, factors: Factors, options: Options) -> None:
        super().__init__(basis, tissue, factors, options)
        self._kinds = np.array([tissue.terms[name].coefficient for name in options.unknowns])
        self._black: dict[str, Floats] = {}
        high = self.limits[1].copy()
        widths = basis.volumes ** (1 / basis.dim)
        for k, name in enumerate(options.unknowns):
            if (
                self._kinds[k] != "absorption"
                or options.per_region
                or name in (options.bounds or {})
            ):
                continue
            spectrum = tissue.terms[name].spectrum
            start = self.asked.start[:, k].clip(min=1e-300)
            # A start that is nearly black is the user's word that such values occur.
            limit = _BLACK * np.maximum(1 / (widths * spectrum[spectrum > 0].min()), start)
            high[:, k] = np.minimum(high[:, k], np.log(limit / start))
            self._black[name] = stored_once(np.where(self.asked.free, limit, np.inf))
        self.limits = self.limits[0], stored_once(high)

    def fit(self, jacobian: Jacobian, likelihood: Likelihood) -> Fit:
        return NonlinearFit(jacobian, likelihood, self._options.tolerance)

    def minimise(self, objective: Objective, z: Floats, progress: Progress, *, last: bool) -> None:
        def optimise() -> None:
            optimiser = OPTIMISERS[self._options.optimiser]
            optimiser(objective, z, self.bounds(), progress, self._options.petsc_options or {})

        correct_defects(objective, z, progress, optimise, last=last)

    def first_guess(self, fit: Fit) -> Floats:
        """Series start with their bright objects, and Υ alone with its closed form."""
        if not isinstance(imager := fit.jacobian.chain.instrument, Imager):
            chosen = self._kinds == ("absorption" if "absorption" in self._kinds else "gruneisen")
            x = np.outer(first_guess.bright_objects(fit), chosen)
        elif self.unknowns.names == ("gruneisen",):
            x = first_guess.gruneisen(fit, imager)
        else:
            return super().first_guess(fit)
        return self.unknowns.nearest(x, 0.0).clip(*self.bounds())

    def approaches(self, fit: Fit) -> bool:
        changes_light = self.unknowns.names != ("gruneisen",)
        return self._divides(fit) or (changes_light and fit.low_order_chain is not None)

    def approach(self, objective: Objective, z: Floats, progress: Progress) -> None:
        """Absorbers that images show start from pressure over fluence; others take loose steps."""
        if isinstance(fit := objective.fit, NonlinearFit) and self._divides(fit):
            progress.misfit.append(fit.mean_square)
            z[:] = first_guess.pressure_over_fluence(fit, self.bounds())
            return
        with progress.loosely(_LOW_ORDER_GAIN):
            self.minimise(objective, z, progress, last=False)

    def black(self, fields: Mapping[str, Floats]) -> dict[str, Bools]:
        return {name: fields[name] >= 0.999 * limit for name, limit in self._black.items()}

    def _divides(self, fit: Fit) -> bool:
        images = isinstance(fit.jacobian.chain.instrument, Imager)
        return images and bool((self._kinds == "absorption").all())
