"""Misfit plus prior in the optimiser's variables, with the Hessian and its preconditioner."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.inverse.bases.priors import Information, Prior
from qpat_fem.inverse.composition import Composition
from qpat_fem.inverse.fits import Fit, LinearFit
from qpat_fem.inverse.sparse_part import DataPart, Penalty, SparsePart

PREFIX = "inverse_"

# The precision that holds a factor still, per datum: a hundred times what exact data could have.
_HOLDING = 2.5e7


class Objective:
    """Φ(z).

    Attributes:
        precisions: of the normal priors on the logarithms of all factors.
        data_gradient: over w, of the misfit and those priors, at the last z.
    """

    def __init__(self, fit: Fit, prior: Prior, information: Information) -> None:
        self.fit, self.unknowns, self.prior, self.information = (
            fit,
            fit.unknowns,
            prior,
            information,
        )
        self._basis, self.comm = fit.unknowns.basis, fit.unknowns.comm
        self.composition = Composition(
            self.unknowns, linear=isinstance(fit, LinearFit), additive=fit.noise.additive
        )
        self.sparse_part = SparsePart(fit)
        deviations = self.unknowns.factors.deviations
        self.precisions = fit.inflation / np.where(deviations > 0, deviations, np.inf) ** 2
        self._held: Floats = np.zeros(len(deviations))
        self._holding = 0.0
        self.data_gradient: Floats = np.zeros(0)
        self._penalty: Penalty | None = None
        self._evaluated: tuple[Floats, float, Floats] | None = None

    def evaluate(self, z: Floats) -> tuple[float, Floats]:
        """The value and its gradient. Asking again for the last z costs nothing."""
        if self._evaluated is None or total(self.comm, np.count_nonzero(z != self._evaluated[0])):
            unknowns, faces, mass = self.unknowns, self._basis.faces, self.prior.mass
            point = unknowns.expand(z)
            value, gradient = self.fit.evaluate(point)
            (y, chain), f = self.composition(point.x.values), unknowns.factors.whole(point.factors)
            penalty, slopes = self.prior.penalty(faces.jumps(y))
            value += total(self.comm, penalty + np.vdot(mass, y**2) / 2)
            value += self.precisions @ f**2 / 2 + self._holding * np.sum((f - self._held) ** 2) / 2
            of_prior = np.einsum("ck,ckl->cl", faces.transpose(slopes) + mass * y, chain)
            del slopes, chain
            self.data_gradient = gradient.flat + unknowns.joined(0 * y, self.precisions * f)
            gathered = unknowns.collect(
                self.data_gradient + unknowns.joined(of_prior, self._holding * (f - self._held))
            )
            self._evaluated = z.copy(), float(value), gathered
        return self._evaluated[1:]

    def forget(self) -> None:
        """Drop the last value, since the fit has changed."""
        self._evaluated = None

    def hold_factors(self, z: Floats) -> None:
        """Keep the factors at their values in z from now on."""
        self._held = self.unknowns.factors.whole(self.unknowns.expand(z).factors)
        self._holding, self._evaluated = _HOLDING * self.fit.noise.count, None

    def linearise(
        self, z: Floats, *, newton: bool, gain: float = 0.0, into: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """Fix the Hessian at z, and return its sparse part: a new one, or that ``into``.

        Far from the solution the error of linearising acts like strong noise, and would throw the
        weakly determined fields far off. So the Hessian is damped by the last step's ``gain``: the
        prior is stiffer, and changing all logarithms by 1 costs about that gain.
        """
        self.evaluate(z)
        basis, unknowns, self._penalty = self._basis, self.unknowns, None
        y, chain = self.composition(unknowns.expand(z).x.values)
        stiffer = 1 + np.sqrt(2 * gain / self.fit.noise.count)
        curvature = stiffer * self.prior.curvature(y, newton=newton)
        damping = np.outer(gain * basis.volumes / basis.size**basis.dim, np.ones(unknowns.width))
        diagonal = unknowns.joined(damping, self.precisions + self._holding + gain)
        penalty = Penalty(chain, curvature, self.prior.mass, diagonal)
        return self.fix(penalty, self.sparse_part.of_data(), self.information.relative, into)

    def fix(
        self, penalty: Penalty, data: DataPart, relative: Floats, into: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """Let the Hessian have this penalty, and return its sparse part."""
        petsc.free_dropped(self.comm)
        self._penalty = penalty
        indirect = (self._basis.volumes * relative)[:, None, None] * self.information.indirect
        return self.sparse_part.assemble(data, penalty, indirect, into)

    def hessian(self, dz: Floats, out: Floats) -> None:
        """Apply the Hessian that was last fixed."""
        np.add(*self.hessian_parts(dz), out=out)

    def hessian_parts(self, dz: Floats) -> tuple[Floats, Floats]:
        """The same, as the parts of the data and of the prior."""
        change = self.unknowns.expand(dz)
        assert self._penalty is not None
        of_data = self.fit.normal(change).flat
        of_prior = self._penalty.times(self._basis.faces, change)
        return self.unknowns.collect(of_data), self.unknowns.collect(of_prior)

    def newton_options(self) -> dict[str, Any]:
        """How to solve for a Newton step: roughly, since the next step mends what is left.

        With fields of several kinds, or with factors, the first iterations remove most of the
        residual, but only in the well-determined directions, so a few more are always taken.
        """
        terms = [self.unknowns.tissue.terms[name] for name in self.unknowns.names]
        several = len({x.coefficient for x in terms}) > 1 or self.unknowns.factors.deviations.any()
        several = several and total(self.comm, self.unknowns.size) > 50
        solve = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 0.1, "ksp_max_it": 100}
        return (
            solve
            | {"ksp_min_it": 6 if several else 0}
            | self.sparse_part.solver_options(roughly=True)
        )

    @contextmanager
    def inverse_of(self, sparse: PETSc.Mat, options: Mapping[str, Any]) -> Iterator[PETSc.KSP]:
        """A solver for a sparse part."""
        ksp, prefix = PETSc.KSP().create(self.comm), PREFIX + "sparse_"
        ksp.setOperators(sparse)
        ksp.setOptionsPrefix(prefix)
        defaults = self.sparse_part.solver_options() | {"ksp_type": "preonly"}
        with petsc.options(prefix, defaults, options):
            ksp.setFromOptions()
            ksp.setUp()
            yield ksp
        ksp.destroy()
