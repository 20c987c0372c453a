"""The sparse part of the Gauss-Newton Hessian, in the optimiser's variables.

It is the prior, the data's dependence on each site's own values and on the factors, and a mass
matrix that stands in for what reaches the data through the light. It holds the sites' volumes, so
iteration counts do not depend on the mesh, and it knows that the data fix the product Υ σa far
better than its factors.
"""

from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.parallel import anywhere, offset, total
from qpat_fem.base.spaces import Rows
from qpat_fem.inverse.bases.faces import Faces
from qpat_fem.inverse.fits import Fit
from qpat_fem.inverse.unknowns import Point

# Variables up to which the matrix is factorised, on every rank.
_FACTORISED = {2: 400_000, 3: 40_000}
# The relative residual to which a larger one is solved: for a posterior, and within a Newton step.
_PRECISELY, _ROUGHLY = 1e-5, 0.03
# Faces whose entries are formed at once.
_AT_ONCE = 1 << 16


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

    def times(self, faces: Faces, change: Point) -> Floats:
        """Its matrix times a change of w, flat."""
        y = np.einsum("ckl,cl->ck", self.slopes, change.x.values)
        across = faces.jumps(y)
        across *= self.stiffness
        load = self.diagonal * change.flat
        load[: y.size] += np.einsum(
            "ck,ckl->cl", faces.transpose(across) + self.mass * y, self.slopes
        ).ravel()
        return load


class DataPart(NamedTuple):
    """A sparse approximation of the data's Jacobian with respect to w, at fixed fluence.

    Attributes:
        entries: for each image, shape (its sparse entries, fields + factors that change it).
        weights: (images, sites), which turn data into residuals.
        lacking: the squared norms of the columns that it lacks, of the instrument's parameters.
    """

    entries: list[Floats]
    weights: Floats
    lacking: Floats


class SparsePart:
    """Assembles the matrix for one fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._unknowns, self.comm = fit, fit.unknowns, fit.unknowns.comm
        unknowns, factors = fit.unknowns, fit.unknowns.factors
        self._approximations = fit.jacobian.chain.instrument.approximations
        #: The position in z of each site's fields, and of each factor.
        self._numbers = unknowns.columns[: unknowns.start.size].reshape(unknowns.start.shape)
        self._of_factors = np.concatenate(
            self.comm.allgather(unknowns.columns[unknowns.start.size :])
        )
        #: For each image, the fitted factors that may change it.
        self._factors = {
            image: np.flatnonzero(
                ((factors.on_images[image] > 0) | ~factors.on_images.any(axis=(0, 1)))
                & (factors.deviations > 0)
            )
            for image in self._approximations
        }
        own = unknowns.basis.rows.own_positions()
        shared = [(x.data != own[x.sites]).any() for x in self._approximations.values()]
        #: Whether each datum's approximation depends on its own site alone.
        self._is_local = not (anywhere(self.comm, shared) or factors.deviations.any())

    @cached_property
    def rows(self) -> Rows:
        """Those of the `jacobian`."""
        images, sites = len(self._approximations), self._unknowns.basis.rows
        return Rows(self.comm, (sites.ids[:, None] * images + np.arange(images)).ravel())

    def of_data(self) -> DataPart:
        """At the fit's latest point."""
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
        for image, approximation in self._approximations.items():
            own, *others = (
                (approximation.shares * x[image][approximation.sites]).sum(axis=1)
                for x in (pressure, *(changes[k] for k in self._factors[image].tolist()))
            )
            entries.append(
                np.column_stack([own[:, None] * shares[image[1], approximation.sites], *others])
            )
        weights = jacobian.chain.instrument.approximation_weights(fit.noise.weights(jacobian.value))
        return DataPart(entries, weights.reshape(len(entries), -1), lacking)

    def jacobian(self, data: DataPart) -> PETSc.Mat:
        """The matrix from z to the residuals, whose square is the data's part."""
        matrix = self._jacobian_pattern.matrix(np.concatenate([x.ravel() for x in data.entries]))
        matrix.diagonalScale(L=petsc.wrap(self.comm, np.ascontiguousarray(data.weights.T)))
        return matrix

    def assemble(
        self, data: DataPart, penalty: Penalty, indirect: Floats, into: PETSc.Mat | None
    ) -> PETSc.Mat:
        """The sum, over z: a new matrix, or one from before to write ``into``.

        ``indirect`` has the shape (sites, fields, fields), and is spent.
        """
        unknowns, faces, slopes = self._unknowns, self._unknowns.basis.faces, penalty.slopes
        blocks, numbers, fields = indirect, self._numbers, np.arange(unknowns.width)
        blocks += np.einsum("ckl,ck,ckm->clm", slopes, penalty.mass, slopes)
        blocks[:, fields, fields] += penalty.diagonal[: numbers.size].reshape(numbers.shape)
        pairs = zip(self._approximations.values(), data.entries, data.weights, strict=True)
        for approximation, entries, weights in pairs if self._is_local else ():
            row = weights * [np.bincount(approximation.sites, x, len(numbers)) for x in entries.T]
            blocks += np.einsum("kc,lc->ckl", row, row)
        if (matrix := into) is None:
            sizes = ((unknowns.size, None),) * 2
            matrix = PETSc.Mat().createAIJ(sizes, nnz=self._row_lengths(), comm=self.comm)
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        else:
            matrix.zeroEntries()
        _add(matrix, numbers, blocks)
        own = penalty.diagonal[numbers.size :] + data.lacking[unknowns.factors.space.rows.ids]
        _add(matrix, unknowns.columns[numbers.size :, None], own)
        numbers = faces.ghosts.apply(numbers.T.astype(float)).T.astype(PETSc.IntType)
        slopes = np.ascontiguousarray(
            np.moveaxis(faces.ghosts.apply(np.moveaxis(slopes, 0, 2)), 2, 0)
        )
        for first in range(0, len(faces.sides), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            sides, stiffness = faces.sides[part], penalty.stiffness[part]
            _add(matrix, numbers[sides].reshape(len(sides), -1), _across(sides, stiffness, slopes))
        matrix.assemble()
        if not self._is_local:
            square = (rows := self.jacobian(data)).transposeMatMult(rows)
            kinds = PETSc.Mat.Structure
            pattern = (
                kinds.DIFFERENT_NONZERO_PATTERN if into is None else kinds.SUBSET_NONZERO_PATTERN
            )
            matrix.axpy(1.0, square, pattern)
            rows.destroy()
            square.destroy()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    @cached_property
    def _jacobian_pattern(self) -> petsc.Pattern:
        rows, columns, images = [], [], len(self._approximations)
        for number, (image, approximation) in enumerate(self._approximations.items()):
            shared = np.tile(self._of_factors[self._factors[image]], (len(approximation.sites), 1))
            columns.append(np.hstack([self._numbers[approximation.sites], shared]))
            rows.append((approximation.data * images + number).repeat(columns[-1].shape[1]))
        places = np.concatenate(rows), np.concatenate([x.ravel() for x in columns])
        return petsc.Pattern(self.comm, (len(self.rows), self._unknowns.size), *places)

    def _row_lengths(self) -> tuple[Ints, Ints]:
        """Room for each of this rank's rows: in its own columns, and in those of other ranks."""
        unknowns, faces, sites = self._unknowns, self._unknowns.basis.faces, len(self._numbers)
        crossing = faces.sides[faces.sides.max(axis=1, initial=0) >= sites].ravel()
        away = faces.ghosts.transpose(np.bincount(crossing, minlength=len(faces.ghosts)) * 1.0)
        others = np.zeros(unknowns.size)
        places = self._numbers - offset(self.comm, unknowns.size)
        own = (self._numbers >= 0) & (places >= 0) & (places < unknowns.size)
        others[places[own]] = unknowns.width * np.broadcast_to(away[:, None], own.shape)[own]
        inner = np.full(unknowns.size, min(unknowns.width * (faces.per_site + 1), unknowns.size))
        beyond = total(self.comm, unknowns.size) - unknowns.size
        return inner.astype(PETSc.IntType), others.clip(max=beyond).astype(PETSc.IntType)

    def solver_options(self, *, roughly: bool = False) -> dict[str, Any]:
        """How to invert the matrix. Every group of ranks must get the same bits from it."""
        if total(self.comm, self._unknowns.size) > _FACTORISED[self._unknowns.basis.dim]:
            inner: dict[str, Any] = {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"}
            inner["ksp_rtol"] = _ROUGHLY if roughly else _PRECISELY
            return {"pc_type": "ksp"} | {f"ksp_{key}": value for key, value in inner.items()}
        # Minimum fill orders best, unless a factor makes a row dense, which only QAMD sets aside.
        ordering = 6 if self._unknowns.factors.deviations.any() else 2
        direct = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": ordering,
        }
        # Where a Hessian product costs less than a factorisation's worth of them, and the data
        # dominate the diagonal, incomplete factors take hardly more products.
        if roughly and self._is_local and self._fit.solved.chain.transport.mesh.flat:
            direct = {"pc_type": "icc", "pc_factor_levels": 2}
        if self.comm.size == 1:
            return direct
        return {"pc_type": "redundant"} | {
            f"redundant_{key}": value for key, value in direct.items()
        }


def _add(matrix: PETSc.Mat, numbers: Ints, blocks: Floats) -> None:
    """Add square blocks, each at its row of ``numbers``. Negative ones are left out."""
    if len(numbers):
        numbers = np.ascontiguousarray(numbers, PETSc.IntType)
        matrix.setValuesRCV(numbers, numbers, blocks.reshape(len(numbers), -1), addv=True)


@kernel
def _across(sides: Ints, stiffness: Floats, slopes: Floats) -> Floats:
    """Each face's Σ stiffness [y]² as a matrix over the fields of both its sites."""
    width = stiffness.shape[1]
    blocks, row = np.zeros((len(sides), 2 * width, 2 * width)), np.empty(2 * width)
    for face in range(len(sides)):
        for k in range(width):
            for i in range(width):
                row[i], row[width + i] = slopes[sides[face, 0], k, i], -slopes[sides[face, 1], k, i]
            for i in range(2 * width):
                for j in range(2 * width):
                    blocks[face, i, j] += stiffness[face, k] * row[i] * row[j]
    return blocks
