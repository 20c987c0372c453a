"""A prior that the user has written, on whole arrays, as a Prior on this rank's sites."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qpat_fem.base import petsc, random
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import joined
from qpat_fem.base.spaces import Rows
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.priors.prior import Prior


@dataclass(frozen=True, eq=False)
class Sites:
    """All cells or pixels of the unknowns, in an order that does not depend on the ranks.

    Attributes:
        centres: (sites, dim).
        volumes: (sites,).
        neighbours: (faces, 2), the pairs of sites that share a face.
    """

    centres: Floats
    volumes: Floats
    neighbours: Ints


@runtime_checkable
class OwnPrior(Protocol):
    """A density of x = ln(field / start), which has the shape (sites, unknowns)."""

    def value(self, x: Floats, sites: Sites) -> float:
        """−ln p, up to a constant."""

    def gradient(self, x: Floats, sites: Sites) -> Floats:
        """That of the value, in the shape of x."""

    def curvature_root(self, x: Floats, sites: Sites) -> Any:
        """A sparse matrix L with a column for each entry of x.ravel(), whose LᵀL is the Hessian."""


class Wrapped(Prior):
    """``weight`` multiplies −ln p. Every rank calls the user's methods with the whole x."""

    def __init__(self, own: OwnPrior, basis: Basis, weight: float) -> None:
        self._own = own
        self._rows = rows = basis.rows
        self._weight = weight
        pairs = np.sort(joined(rows.comm, basis.faces.ends(rows.ids)).round().astype(int))
        neighbours = pairs[np.lexsort(pairs.T[::-1])]
        self._sites = Sites(rows.whole(basis.centres), rows.whole(basis.volumes), neighbours)

    def evaluate(self, y: Floats) -> tuple[float, Floats]:
        x = self._rows.whole(y)
        value = np.asarray(self._own.value(x.copy(), self._sites), float)
        gradient = np.asarray(self._own.gradient(x.copy(), self._sites), float)
        if value.shape or gradient.shape != x.shape or not np.isfinite(value + gradient).all():
            raise InputError(
                "the prior's value must be a finite number, and its gradient finite and of x's "
                f"shape {x.shape}. Their shapes are {value.shape} and {gradient.shape}."
            )
        return self._weight * float(value), self._weight * gradient[self._rows.ids]

    def curvature(self, y: Floats, scale: float, *, newton: bool) -> "_Square":
        x = self._rows.whole(y)
        root = sparse.csr_array(self._own.curvature_root(x, self._sites), dtype=float)
        if root.ndim != 2 or root.shape[1] != x.size or not np.isfinite(root.data).all():
            raise InputError(
                f"the prior's curvature_root must be a finite matrix with {x.size} columns, one "
                f"for each entry of x. Its shape is {root.shape}."
            )
        return _Square(self._rows, np.sqrt(scale * self._weight) * root, x.shape)


class _Square(NamedTuple):
    """The Quadratic LᵀL."""

    rows: Rows
    root: sparse.csr_array
    shape: tuple[int, ...]

    def times(self, change: Floats) -> Floats:
        return self._transpose(self.root @ self.rows.whole(change).ravel())

    def sample(self, number: int) -> Floats:
        return self._transpose(random.normal(number, 0, np.arange(self.root.shape[0])))

    def add_to(self, matrix: PETSc.Mat, numbers: Ints, slopes: Floats) -> None:
        comm = self.rows.comm
        numbers, slopes = self.rows.whole(numbers).ravel(), self.rows.whole(slopes)
        sites = np.arange(len(slopes) + 1)
        own = self.root[comm.rank :: comm.size] @ sparse.bsr_array((slopes, sites[:-1], sites))
        square = (own.T @ own).tocoo()
        pattern = petsc.Pattern(comm, matrix.local_size, numbers[square.row], numbers[square.col])
        matrix.assemble()
        matrix.axpy(1.0, added := pattern.matrix(square.data))
        added.destroy()
        pattern.destroy()

    def _transpose(self, load: Floats) -> Floats:
        return (self.root.T @ load).reshape(self.shape)[self.rows.ids]
