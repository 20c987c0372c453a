"""The sparse part of the Gauss-Newton Hessian, in the optimiser's variables.

It is the prior, the data's dependence on each site's own values and on the factors, and a mass
matrix that stands in for what reaches the data through the light. It holds the sites' volumes, so
iteration counts do not depend on the mesh, and it knows that the data fix the product Υ σa far
better than its factors.
"""

from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Rows
from qpat_fem.inverse.fits import Fit

# Variables up to which the matrix is factorised, on every rank.
_FACTORISED = {2: 400_000, 3: 40_000}


class Penalty(NamedTuple):
    """A quadratic one: Σ stiffness [y]² + Σ mass y² + Σ diagonal w², for y = slopes x.

    Attributes:
        slopes: (sites, fields, fields).
        stiffness, mass: (faces, fields) and (sites, fields).
        diagonal: over this rank's w, which is x followed by the factors.
    """

    slopes: Floats
    stiffness: Floats
    mass: Floats
    diagonal: Floats


class SparsePart:
    """Assembles the matrix for one fit, on patterns that stay the same."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._unknowns = fit, fit.unknowns
        unknowns, instrument = fit.unknowns, fit.jacobian.chain.instrument
        basis, width, factors = unknowns.basis, unknowns.width, unknowns.factors
        self.comm = comm = basis.rows.comm
        numbers = basis.rows.own_positions()[:, None] * width + np.arange(width)
        first = basis.rows.count() * width
        everything = np.append(numbers, first + factors.space.rows.ids)
        square = (len(everything),) * 2
        self._blocks = petsc.Pattern(comm, square, numbers[:, :, None], numbers[:, None])
        self._diagonal = petsc.Pattern(comm, square, everything, everything)
        # For each face and field the four entries of its two sites, and then the diagonal.
        ends = basis.faces.pairs.T[:, :, None] * width + np.arange(width)
        places = (np.append(ends[list(x)], numbers) for x in ((0, 1, 0, 1), (0, 1, 1, 0)))
        self._faces = petsc.Pattern(comm, square, *places)

        self._likenesses, images = instrument.likenesses, len(instrument.likenesses)
        rows, columns = [], []
        #: For each image, the fitted factors that may change it.
        self._factors = {}
        for number, (image, likeness) in enumerate(self._likenesses.items()):
            concerned = (factors.on_images[image] > 0) | ~factors.on_images.any(axis=(0, 1))
            self._factors[image] = np.flatnonzero(concerned & (factors.deviations > 0))
            shared = np.tile(first + self._factors[image], (len(likeness.sites), 1))
            columns.append(np.hstack([numbers[likeness.sites], shared]).ravel())
            rows.append((likeness.data * images + number).repeat(width + shared.shape[1]))
        #: The rows of `data_root`.
        self.rows = Rows(comm, (basis.rows.ids[:, None] * images + np.arange(images)).ravel())
        shape = len(self.rows), len(everything)
        self._local = petsc.Pattern(comm, shape, np.concatenate(rows), np.concatenate(columns))

    def data_root(self) -> tuple[PETSc.Mat, Floats]:
        """The likeness of the residual's derivative by w, as if x did not change the light.

        Also the squared norms of the columns that it lacks, those of the instrument's parameters.
        """
        fit, jacobian, factors = self._fit, self._fit.jacobian, self._unknowns.factors
        shares = jacobian.chain.pressure.shares(jacobian.fields.value, jacobian.point.factors)
        pressure, lacking = jacobian.pressure.value.values, np.zeros(len(factors.names))
        changes = {}
        for k in np.flatnonzero(factors.deviations).tolist():
            change = None if factors.on_images[:, :, k].any() else fit.factor_response(k)
            changes[k] = pressure if change is None else change.values
            if factors.names[k] in factors.of_instrument:
                whitened = fit.whitened(self._unknowns.unit_factor(k))
                lacking[k] = whitened.dot(whitened)
        entries = []
        for image, likeness in self._likenesses.items():
            own, *others = (
                (likeness.shares * x[image][likeness.sites]).sum(axis=1)
                for x in (pressure, *(changes[k] for k in self._factors[image].tolist()))
            )
            entries.append(
                np.column_stack([own[:, None] * shares[image[1], likeness.sites], *others])
            )
        matrix = self._local.matrix(np.concatenate([x.ravel() for x in entries]))
        weights = jacobian.chain.instrument.likeness_weights(fit.noise.weights(jacobian.value))
        by_row = np.ascontiguousarray(weights.reshape(len(entries), -1).T)
        matrix.diagonalScale(L=petsc.wrap(self.comm, by_row))
        return matrix, lacking

    def regulariser(self, penalty: Penalty) -> PETSc.Mat:
        """The penalty's matrix, over w."""
        across = np.multiply.outer([1, 1, -1, -1], penalty.stiffness)
        in_y = self._faces.matrix(np.append(across, penalty.mass))
        slopes, diagonal = (
            self._blocks.matrix(penalty.slopes),
            self._diagonal.matrix(penalty.diagonal),
        )
        in_w = in_y.ptap(slopes)
        in_w.axpy(1.0, diagonal, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        for matrix in (in_y, slopes, diagonal):
            matrix.destroy()
        return in_w

    def whole(
        self, root: PETSc.Mat, lacking: Floats, indirect: Floats, regulariser: PETSc.Mat
    ) -> PETSc.Mat:
        """The sum, over z. ``indirect`` has the shape (sites, fields, fields)."""
        own = self._unknowns.joined(np.zeros(indirect.shape[:2]), lacking)
        shift, diagonal = self._blocks.matrix(indirect), self._diagonal.matrix(own)
        in_w = root.transposeMatMult(root)
        for part in (shift, diagonal, regulariser):
            in_w.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        sparse = in_w.ptap(self._unknowns.expansion.matrix)
        for matrix in (shift, diagonal, in_w):
            matrix.destroy()
        sparse.setOption(PETSc.Mat.Option.SPD, True)
        return sparse

    def solver_options(self) -> dict[str, Any]:
        """How to invert the matrix. Every group of ranks must get the same bits from it."""
        if total(self.comm, self._unknowns.size) > _FACTORISED[self._unknowns.basis.dim]:
            inner = {"ksp_type": "cg", "ksp_rtol": 1e-5, "pc_type": "bjacobi", "sub_pc_type": "icc"}
            return {"pc_type": "ksp"} | {f"ksp_{key}": value for key, value in inner.items()}
        # Minimum fill orders best, unless a factor makes a row dense, which only QAMD sets aside.
        ordering = 6 if self._unknowns.factors.deviations.any() else 2
        direct = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": ordering,
        }
        if self.comm.size == 1:
            return direct
        return {"pc_type": "redundant"} | {
            f"redundant_{key}": value for key, value in direct.items()
        }
