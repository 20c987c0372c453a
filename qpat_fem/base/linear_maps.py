"""Linear maps along the last axis of arrays that the ranks share."""

from typing import Any, Protocol

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.parallel import Comm, anywhere, offset


class LinearMap(Protocol):
    """A linear map along the last axis of distributed arrays."""

    def apply(self, x: Floats) -> Floats: ...

    def transpose(self, load: Floats) -> Floats: ...


class Identity:
    """The LinearMap that changes nothing."""

    def apply(self, x: Floats) -> Floats:
        return x

    def transpose(self, load: Floats) -> Floats:
        return load


class Product:
    """One LinearMap after another."""

    def __init__(self, second: LinearMap, first: LinearMap) -> None:
        self._first, self._second = first, second

    def apply(self, x: Floats) -> Floats:
        return self._second.apply(self._first.apply(x))

    def transpose(self, load: Floats) -> Floats:
        return self._first.transpose(self._second.transpose(load))


class Embedding:
    """The LinearMap that fills the ``chosen`` entries of a flat array, and leaves the rest 0."""

    def __init__(self, chosen: Bools) -> None:
        self._chosen = chosen

    def apply(self, x: Floats) -> Floats:
        whole = np.zeros(len(self._chosen))
        whole[self._chosen] = x
        return whole

    def transpose(self, load: Floats) -> Floats:
        return load[self._chosen]


class Ghosts:
    """The LinearMap that appends to a rank's ``size`` entries the ``wanted`` ones of others.

    Attributes:
        positions: of the appended entries, among those of all ranks.
    """

    def __init__(self, comm: Comm, size: int, wanted: Ints) -> None:
        self._first, self._size = offset(comm, size), size
        self.positions: Ints = np.unique(
            wanted[(wanted < self._first) | (wanted >= self._first + size)]
        )
        self._vector = None
        if anywhere(comm, len(self.positions)):
            ghosts = self.positions.astype(PETSc.IntType)
            self._vector = PETSc.Vec().createGhost(ghosts, (size, None), comm=comm)

    def __len__(self) -> int:
        return self._size + len(self.positions)

    def local(self, wanted: Ints) -> Ints:
        """Where entries that were asked for stand in what `apply` gives."""
        places = (wanted - self._first).astype(np.int32)
        away = (places < 0) | (places >= self._size)
        places[away] = self._size + np.searchsorted(self.positions, wanted[away])
        return places

    def apply(self, x: Floats) -> Floats:
        return self._updated(x, len(self), PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def transpose(self, load: Floats) -> Floats:
        return self._updated(load, self._size, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    def _updated(self, x: Floats, size: int, *modes: Any) -> Floats:
        if self._vector is None:
            return x
        result = np.empty((*x.shape[:-1], size))
        for index in np.ndindex(x.shape[:-1]):
            with self._vector.localForm() as local:
                local.array_w[: x.shape[-1]] = x[index]
            self._vector.ghostUpdate(*modes)
            with self._vector.localForm() as local:
                result[index] = local.array_r[:size]
        return result


class Sparse:
    """A LinearMap from entries at global places, which stay on the rank that gives them.

    ``shape`` counts this rank's rows and columns. Repeated places add up.
    """

    def __init__(
        self, comm: Comm, shape: tuple[int, int], rows: Ints, columns: Ints, values: Any
    ) -> None:
        self._rows, self._columns = Ghosts(comm, shape[0], rows), Ghosts(comm, shape[1], columns)
        entries = np.broadcast_arrays(
            np.asarray(values, float), self._rows.local(rows), self._columns.local(columns)
        )
        amounts, *places = (x.ravel() for x in entries)
        self._matrix = sparse.csr_array((amounts, places), (len(self._rows), len(self._columns)))

    def apply(self, x: Floats) -> Floats:
        return self._rows.transpose(_times(self._matrix, self._columns.apply(x)))

    def transpose(self, load: Floats) -> Floats:
        return self._columns.transpose(_times(self._matrix.T, self._rows.apply(load)))

    def to_means(self) -> Floats:
        """Divide each row by its sum, so that it takes a mean. Returns those sums."""
        sums = self._rows.transpose(self._matrix.sum(axis=1))
        divisors = self._rows.apply(np.where(sums != 0, sums, 1.0))
        self._matrix.data /= divisors.repeat(np.diff(self._matrix.indptr))
        return sums


def _times(matrix: Any, x: Floats) -> Floats:
    if x.size == x.shape[-1] > 0:
        return (matrix @ x.ravel()).reshape(*x.shape[:-1], -1)
    result = np.empty((*x.shape[:-1], matrix.shape[0]))
    for index in np.ndindex(x.shape[:-1]):
        result[index] = matrix @ x[index]
    return result
