"""Misfit plus prior in the optimiser's variables, with the Hessian and its preconditioner."""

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

# Variables up to which the preconditioner is factorised, on every rank.
_FACTORISED = {2: 400_000, 3: 40_000}


class Objective:
    """Φ(z).

    The preconditioner is the sparse part of the Gauss-Newton Hessian: the prior, the data's
    dependence on each site's own values, and a mass matrix that stands in for what reaches the data
    through the light. It holds the sites' volumes, so iteration counts do not depend on the mesh,
    and it knows that the data fix the product Υ σa far better than its factors.
    """

    def __init__(self, fit: Fit, prior: Prior, information: Information) -> None:
        self.fit, self.unknowns, self._prior = fit, fit.unknowns, prior
        self._basis = basis = fit.unknowns.basis
        self.comm, width = basis.rows.comm, self.unknowns.width
        indirect = np.pad(information.indirect, (0, int(self.unknowns.fit_scale)))
        self._shift = (basis.volumes * information.relative)[:, None, None] * indirect
        numbers = basis.rows.own_positions()[:, None] * width + np.arange(width)
        square = (numbers.size,) * 2
        self._block_pattern = petsc.Pattern(
            self.comm, square, numbers[:, :, None], numbers[:, None]
        )
        # For each face and field the four entries of its two sites, and then the diagonal.
        ends = basis.faces.pairs.T[:, :, None] * width + np.arange(width)
        places = (np.append(ends[list(x)], numbers) for x in ((0, 1, 0, 1), (0, 1, 1, 0)))
        self._prior_pattern = petsc.Pattern(self.comm, square, *places)
        self._composition = Composition(self.unknowns, linear=isinstance(fit, LinearFit))
        self._likenesses = likenesses = fit.jacobian.chain.instrument.likenesses
        data = [x.data * len(likenesses) + image for image, x in enumerate(likenesses.values())]
        self._local_pattern = petsc.Pattern(
            self.comm,
            (len(basis.rows) * len(likenesses), numbers.size),
            np.concatenate(data)[:, None],
            np.concatenate([numbers[x.sites] for x in likenesses.values()]),
        )
        self._regulariser = PETSc.Mat()
        self._evaluated: tuple[Floats, float, Floats] | None = None

    def evaluate(self, z: Floats) -> tuple[float, Floats]:
        """The value and its gradient. Asking again for the last z costs nothing."""
        if self._evaluated is None or total(self.comm, np.count_nonzero(z != self._evaluated[0])):
            x, faces, mass = self.unknowns.expand(z), self._basis.faces, self._prior.mass
            value, gradient = self.fit.evaluate(x)
            y, chain = self._composition(x.values)
            penalty, slopes = self._prior.penalty(faces.jumps(y))
            value += total(self.comm, penalty.sum() + np.vdot(mass, y**2) / 2)
            of_prior = np.einsum("ck,ckl->cl", faces.transpose(slopes) + mass * y, chain)
            gathered = self.unknowns.collect(gradient.values + of_prior)
            self._evaluated = z.copy(), float(value), gathered
        return self._evaluated[1:]

    def forget(self) -> None:
        """Drop the last value, since the fit has changed."""
        self._evaluated = None

    def linearise(self, z: Floats, *, newton: bool, gain: float = 0.0) -> PETSc.Mat:
        """Fix the Hessian at z, and return its sparse part.

        Far from the solution the error of linearising acts like strong noise, and would throw the
        weakly determined fields far off. So the Hessian is damped by the last step's ``gain``: the
        prior is stiffer, and changing all logarithms by 1 costs about that gain.
        """
        self.evaluate(z)
        petsc.free_dropped(self.comm)
        self._regulariser.destroy()
        self._regulariser = self._damped_prior(z, newton, gain)
        local, shift = self._local_jacobian(), self._block_pattern.matrix(self._shift)
        whole = local.transposeMatMult(local)
        for part in (shift, self._regulariser):
            whole.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        sparse = whole.ptap(self.unknowns.expansion.matrix)
        for matrix in (shift, local, whole):
            matrix.destroy()
        sparse.setOption(PETSc.Mat.Option.SPD, True)
        return sparse

    def hessian(self, dz: Floats, out: Floats) -> None:
        """Apply the Hessian that `linearise` fixed."""
        dx = self.unknowns.expand(dz)
        load = np.ascontiguousarray(self.fit.normal(dx).values)
        vectors = petsc.wrap(self.comm, dx.values), petsc.wrap(self.comm, load)
        self._regulariser.multAdd(*vectors, vectors[1])
        for vector in vectors:
            vector.destroy()
        out[:] = self.unknowns.collect(load)

    def newton_options(self) -> dict[str, Any]:
        """How to solve for a Newton step: roughly, since the next step mends what is left.

        With several fields the first iterations remove most of the residual, but only in the
        well-determined directions, so a few more are always taken.
        """
        several = self.unknowns.width > 1 and total(self.comm, self.unknowns.size) > 50
        solve = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 0.1, "ksp_max_it": 100}
        return solve | {"ksp_min_it": 6 if several else 0} | self.preconditioner_options()

    def preconditioner_options(self) -> dict[str, Any]:
        """How to invert the sparse part. Every group of ranks must get the same bits from it."""
        if total(self.comm, self.unknowns.size) > _FACTORISED[self._basis.dim]:
            inner = {"ksp_type": "cg", "ksp_rtol": 1e-5, "pc_type": "bjacobi", "sub_pc_type": "icc"}
            return {"pc_type": "ksp"} | {f"ksp_{key}": value for key, value in inner.items()}
        direct = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 2,
        }
        if self.comm.size == 1:
            return direct
        return {"pc_type": "redundant"} | {
            f"redundant_{key}": value for key, value in direct.items()
        }

    def _damped_prior(self, z: Floats, newton: bool, gain: float) -> PETSc.Mat:
        y, chain = self._composition(self.unknowns.expand(z).values)
        stiffer = 1 + np.sqrt(2 * gain / self.fit.noise.count)
        curvature = stiffer * self._prior.curvature(self._basis.faces.jumps(y), newton=newton)
        across = np.multiply.outer([1, 1, -1, -1], curvature)
        in_y = self._prior_pattern.matrix(np.append(across, self._prior.mass))
        slopes, volumes = self._block_pattern.matrix(chain), self._basis.volumes
        in_x = in_y.ptap(slopes)
        damping = np.repeat(gain * volumes / total(self.comm, volumes.sum()), self.unknowns.width)
        in_x.setDiagonal(petsc.wrap(self.comm, damping), addv=True)
        for matrix in (in_y, slopes):
            matrix.destroy()
        return in_x

    def _local_jacobian(self) -> PETSc.Mat:
        """The residuals' derivative if the light stood still."""
        jacobian, entries = self.fit.jacobian, []
        shares = jacobian.chain.pressure.shares(jacobian.fields.value)
        for image, likeness in self._likenesses.items():
            parts = (likeness.shares * jacobian.pressure.value.values[image][likeness.sites]).sum(1)
            entries.append(parts[:, None] * shares[image[1], likeness.sites])
        matrix = self._local_pattern.matrix(np.concatenate(entries))
        weights = self.fit.noise.weights(jacobian.value).reshape(len(entries), -1)
        matrix.diagonalScale(L=petsc.wrap(self.comm, np.ascontiguousarray(weights.T)))
        return matrix
