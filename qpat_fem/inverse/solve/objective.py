"""Misfit plus prior in the optimiser's variables, with its Hessian."""

from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.parallel import anywhere, total
from qpat_fem.inverse.fit import Fit
from qpat_fem.inverse.priors.information import Information
from qpat_fem.inverse.priors.tissue import Curvature, TissuePrior
from qpat_fem.inverse.solve.preconditioner import Preconditioner
from qpat_fem.inverse.solve.progress import Standing


class Hessian:
    """The Gauss-Newton Hessian at a fit's latest point, with a Curvature for the prior.

    Of the factors and terms only the ``moving`` ones count. For the others it is the identity.
    """

    def __init__(self, fit: Fit, curvature: Curvature, moving: Bools) -> None:
        self._fit = fit
        self._curvature = curvature
        #: Whether each entry of z moves.
        self.moving = fit.unknowns.collect(fit.unknowns.joined(1.0, 1.0 * moving)) > 0

    def times(self, dz: Floats, out: Floats) -> None:
        """Write its product with a change of z."""
        np.add(*self.parts(dz), out=out)

    def parts(self, dz: Floats) -> tuple[Floats, Floats]:
        """That product, as the parts of the data and of the prior."""
        unknowns = self._fit.unknowns
        change = unknowns.expand(self.moving * dz)
        of_data = unknowns.collect(self._fit.normal(change).flat)
        of_prior = unknowns.collect(self._curvature.times(change))
        return self.moving * of_data, np.where(self.moving, of_prior, dz)


class _Evaluation(NamedTuple):
    z: Floats
    value: float
    gradient: Floats


class Objective:
    """Φ(z), for the values that the uncertain inputs have in z. Its gradient leaves those alone."""

    def __init__(self, fit: Fit, prior: TissuePrior, information: Information) -> None:
        self.fit = fit
        self.prior = prior
        self.information = information
        self.unknowns = fit.unknowns
        self.comm = fit.unknowns.comm
        self.preconditioner = Preconditioner(fit, information)
        self._hessian: Hessian | None = None
        self._last: _Evaluation | None = None

    def evaluate(self, z: Floats) -> tuple[float, Floats]:
        """The value and its gradient. Asking again for the last z costs nothing."""
        if self._last is None or anywhere(self.comm, z != self._last.z):
            unknowns = self.unknowns
            point = unknowns.expand(z)
            misfit, of_data = self.fit.evaluate(point)
            penalty, gradient = self.prior.evaluate(point)
            gradient += of_data.flat
            gradient[point.x.values.size :] *= unknowns.factors.with_fields[
                point.factors.space.rows.ids
            ]
            self._last = _Evaluation(z.copy(), misfit + penalty, unknowns.collect(gradient))
        return self._last.value, self._last.gradient

    def accept(self, z: Floats) -> Standing:
        """Take note that the optimiser has reached z."""
        value = self.evaluate(z)[0]
        self.fit.accepted = self.fit.mean_square
        return Standing(value, self.fit.mean_square, self.fit.doubt)

    def forget(self) -> None:
        """Drop the last value, since the fit has changed."""
        self._last = None

    def linearise(
        self, z: Floats, *, newton: bool, gain: float = 0.0, into: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """Fix the Hessian at z, and return its sparse part: a new one, or that ``into``.

        Far from the solution the error of linearising acts like strong noise, and would throw the
        weakly determined fields far off. So the Hessian is damped by the last step's ``gain``: the
        prior is stiffer, and changing all logarithms by 1 costs about that gain.
        """
        self.evaluate(z)
        self._hessian = None  # A volume has no memory for two.
        stiffer = 1 + np.sqrt(2 * gain / self.fit.likelihood.summary.size)
        curvature = self.prior.curvature(self.unknowns.expand(z), stiffer, gain, newton=newton)
        self._hessian = Hessian(self.fit, curvature, self.unknowns.factors.with_fields)
        return self.preconditioner.matrix(curvature, self.information.relative, into, texture=True)

    def hessian(self, dz: Floats, out: Floats) -> None:
        """Apply the Hessian that was last fixed."""
        assert self._hessian is not None
        self._hessian.times(dz, out)

    def newton_options(self) -> dict[str, Any]:
        """How to solve for a Newton step: roughly, since the next step mends what is left.

        With fields of several kinds, the first iterations remove most of the residual, but only in
        the well-determined directions. So a few more are always taken.
        """
        unknowns = self.unknowns
        kinds = {unknowns.tissue.terms[name].coefficient for name in unknowns.names}
        several = len(kinds) > 1 and total(self.comm, unknowns.size) > 50
        solve = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 0.1, "ksp_max_it": 100}
        return solve | {"ksp_min_it": 6 * several} | self.preconditioner.options(roughly=True)
