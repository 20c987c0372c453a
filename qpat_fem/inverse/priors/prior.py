"""What every prior offers. It acts on variables y of the shape (sites, fields)."""

from abc import ABC, abstractmethod
from typing import Protocol

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from qpat_fem.base.arrays import Floats, Ints


class Quadratic(Protocol):
    """A positive semi-definite matrix R over y. Its methods are collective."""

    def times(self, change: Floats) -> Floats:
        """R times a change of y."""

    def sample(self, number: int) -> Floats:
        """A random load on y with the covariance R, which is the same on any number of ranks."""

    def add_to(self, matrix: PETSc.Mat, numbers: Ints, slopes: Floats) -> None:
        """Add sᵀ R s, for the ``slopes`` s = dy/dx of the shape (sites, fields, fields).

        ``numbers`` has the matrix's row for each x, or −1 for one that is left out.
        """


class Prior(ABC):
    """A probability density of y."""

    @abstractmethod
    def evaluate(self, y: Floats) -> tuple[float, Floats]:
        """−ln p up to a constant, summed over the ranks, and this rank's part of its gradient."""

    @abstractmethod
    def curvature(self, y: Floats, scale: float, *, newton: bool) -> Quadratic:
        """``scale`` times a stand-in for its Hessian, which steers the optimiser.

        With ``newton`` it may learn from the previous call.
        """

    def gaussian(self, y: Floats, *, free_edges: bool) -> tuple[Floats, Quadratic]:
        """The gradient at y and the Hessian of the normal density that stands for it around y.

        With ``free_edges``, the height of a clear edge costs nothing.
        """
        return self.evaluate(y)[1], self.curvature(y, 1.0, newton=False)
