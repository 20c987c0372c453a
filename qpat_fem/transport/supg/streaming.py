"""The left side of the weak form for all ordinates, as one block-diagonal PETSc matrix.

Each rank numbers each ordinate's nodes downwind. The matrix is then nearly triangular, so its
incomplete factorisation does what a sweep does. Where light crosses many cells undimmed, what the
factorisation drops can grow exponentially on the way, so it gets as much fill as it proves to need.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import largest, offset
from qpat_fem.transport.scheme import Setting
from qpat_fem.transport.supg.boundary import BoundaryTerms
from qpat_fem.transport.supg.space import ElementSpace

PREFIX = "streaming_"

# The factorisations to try in turn, and the error on uniform radiance that is good enough.
_FACTORISATIONS: list[dict[str, Any]] = [
    *({"pc_type": "ilu", "pc_factor_levels": fill} for fill in (0, 1, 2, 4)),
    {"pc_type": "lu"},
]
_LARGEST_ERROR = 3.0


class MatrixPattern:
    """The numbering and the pattern, which all coefficients share."""

    def __init__(self, setting: Setting, space: ElementSpace, boundary: BoundaryTerms) -> None:
        self.space, self.options = space, setting.petsc_options
        self.directions = directions = setting.ordinates.directions
        count, dim = directions.shape
        points = space.functions.tabulate_dof_coordinates()[: space.owned, :dim]
        downwind = np.argsort(directions @ points.T, axis=1, kind="stable")
        #: For each row of the matrix its place in an array of shape (owned nodes, ordinates).
        self.order = (downwind * count + np.arange(count)[:, None]).ravel()
        self.inverse = np.argsort(self.order)
        size = len(self.order)
        numbers = offset(space.comm, size) + self.inverse.reshape(space.owned, count)
        numbers = space.spread(numbers.astype(float)).T.astype(PETSc.IntType)
        places = (numbers.take(nodes, axis=1) for nodes in (space.rows, space.columns))
        self._pattern = petsc.Pattern(space.comm, (size, size), *places)
        #: The factorisation that the last coefficients needed.
        self.factorisation = 0
        self._inflow = boundary.inflow_entries()

    def matrix(self, total: Floats, tau: Floats) -> PETSc.Mat:
        """M(σt) + Σ v_a (C_a + C_a(τ σt)ᵀ) + Σ v_a v_b K_ab(τ) + the inflow term, for each v."""
        space, v = self.space, self.directions
        parts = [space.entries(space.mass, total)]
        for flow in space.flow:
            upwinded = space.entries(flow.swapaxes(1, 2), tau * total)
            parts.append(space.entries(flow, np.ones_like(tau)) + upwinded)
        parts += [space.entries(streamline, tau) for streamline in space.streamline]
        factors = np.column_stack([np.ones(len(v)), v, v[:, space.pairs[0]] * v[:, space.pairs[1]]])
        values = factors @ np.array(parts)
        np.add.at(values, *self._inflow)
        return self._pattern.matrix(values)


class Streaming:
    """The matrix for one set of coefficients, on arrays of shape (owned nodes, ordinates)."""

    def __init__(self, layout: MatrixPattern, total: Floats, tau: Floats) -> None:
        self._layout, comm = layout, layout.space.comm
        self._matrix = layout.matrix(total, tau)
        self._given, self._found = self._matrix.createVecs()
        inner = "sub_" if comm.size > 1 else ""
        chosen = any(key.startswith(PREFIX) and "pc_" in key for key in layout.options)
        for number in range(layout.factorisation, len(_FACTORISATIONS)):
            layout.factorisation = number
            defaults = {"ksp_type": "preonly", "pc_type": "bjacobi"}
            defaults |= {inner + key: value for key, value in _FACTORISATIONS[number].items()}
            self._ksp = ksp = PETSc.KSP().create(comm)
            ksp.setOperators(self._matrix)
            ksp.setOptionsPrefix(PREFIX)
            with petsc.options(PREFIX, defaults, layout.options):
                ksp.setFromOptions()
                ksp.setUp()
                ksp.pc.setUpOnBlocks()
            if chosen or number + 1 == len(_FACTORISATIONS) or self._error() < _LARGEST_ERROR:
                break
            ksp.destroy()

    def multiply(self, radiance: Floats, *, transpose: bool) -> Floats:
        """The product with the matrix."""
        return self._through(
            self._matrix.multTranspose if transpose else self._matrix.mult, radiance
        )

    def solve(self, load: Floats, *, transpose: bool) -> Floats:
        """The product with a fixed approximation of its inverse."""
        return self._through(self._ksp.solveTranspose if transpose else self._ksp.solve, load)

    def _error(self) -> float:
        """How far each rank's factors are from inverting its own block on a radiance of 1."""
        block = self._matrix.getDiagonalBlock()
        sums = block.getRowSum()
        self._given.array_w[:] = sums.array_r
        self._ksp.solve(self._given, self._found)
        errors = np.nan_to_num(np.abs(self._found.array_r - 1), nan=np.inf)
        return largest(self._layout.space.comm, errors)

    def _through(self, action: Callable[..., None], array: Floats) -> Floats:
        array.take(self._layout.order, out=self._given.array_w, mode="clip")
        action(self._given, self._found)
        return self._found.array_r.take(self._layout.inverse).reshape(array.shape)
