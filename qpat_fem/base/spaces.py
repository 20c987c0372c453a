"""Distributed arrays that know which rows they hold, and differentiable maps between them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.parallel import Comm, joined, offset, total


@dataclass(frozen=True, eq=False)
class Rows:
    """How the cells of a mesh, or any other items, are shared among ranks.

    An item has two numbers. Its *id* is the same on any number of ranks: a cell's place in the
    mesh file, for instance. Its *position* counts through the ranks in turn, as PETSc does.

    Attributes:
        ids: of this rank's items. Those of all ranks together are 0, 1, 2, ...
    """

    comm: Comm
    ids: Ints

    def __len__(self) -> int:
        return len(self.ids)

    def count(self) -> int:
        """The items on all ranks."""
        return int(total(self.comm, len(self)))

    def own_positions(self) -> Ints:
        """The positions of this rank's items."""
        return offset(self.comm, len(self)) + np.arange(len(self))

    def positions(self, ids: Ints) -> Ints:
        """The positions of any items."""
        return self._positions[ids]

    def whole(self, own: NDArray[Any]) -> NDArray[Any]:
        """All ranks' rows in the order of their ids, on every rank. ``[ids]`` is the way back."""
        return joined(self.comm, own)[self._positions]

    def gather(self, own: NDArray[Any]) -> NDArray[Any] | None:
        """Like `whole`, but on the first rank alone."""
        parts = self.comm.gather((self.ids, own))
        if parts is None:
            return None
        order = np.argsort(np.concatenate([ids for ids, _ in parts]))
        return np.concatenate([rows for _, rows in parts])[order]

    @cached_property
    def _positions(self) -> Ints:
        return np.argsort(np.concatenate(self.comm.allgather(self.ids)))


@dataclass(frozen=True, eq=False)
class Space:
    """Arrays of the shape (*before, rows, *after) on each rank. A space equals only itself."""

    name: str
    rows: Rows
    before: tuple[int, ...] = ()
    after: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.before, len(self.rows), *self.after

    def vector(self, values: Floats) -> "Vector":
        """The vector of which this rank holds these values."""
        if values.shape != self.shape:
            raise ValueError(f"the {self.name} has the shape {self.shape}, not {values.shape}")
        return Vector(self, values)

    def values(self, vector: "Vector") -> Floats:
        """This rank's values of a vector, which must be one of this space."""
        if not isinstance(vector, Vector) or vector.space is not self:
            other = vector.space.name if isinstance(vector, Vector) else type(vector).__name__
            raise TypeError(f"a vector of this {self.name} is needed, not of another: {other}")
        return vector.values


@dataclass(frozen=True, eq=False)
class Vector:
    """This rank's part of an element of a space."""

    space: Space
    values: Floats

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.space, self.values + self.space.values(other))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.space, self.values - self.space.values(other))

    def dot(self, other: "Vector") -> float:
        """The sum of the products, over all ranks."""
        return float(total(self.space.rows.comm, np.vdot(self.values, self.space.values(other))))


class Tangent(Protocol):
    """A link at one point. A *load* is the gradient of some number with respect to a vector."""

    @property
    def value(self) -> Vector:
        """The link's output."""

    @property
    def derivative(self) -> Callable[..., Vector]:
        """The change of the output, from a change of each input."""

    @property
    def transpose(self) -> Callable[..., tuple[Vector, ...]]:
        """The load on each input, from a load on the output."""


class Link:
    """One differentiable step on the way from the unknowns to the residual.

    A subclass has ``at(*inputs)``, which returns its Tangent there.
    """

    inputs: tuple[Space, ...]
    output: Space

    def _tangent(
        self,
        value: Floats,
        derivative: Callable[..., Floats],
        transpose: Callable[[Floats], tuple[Floats, ...]],
    ) -> Tangent:
        """A Tangent from functions of this rank's values."""

        def forwards(*changes: Vector) -> Vector:
            pairs = zip(self.inputs, changes, strict=True)
            return self.output.vector(derivative(*(space.values(x) for space, x in pairs)))

        def backwards(load: Vector) -> tuple[Vector, ...]:
            pairs = zip(self.inputs, transpose(self.output.values(load)), strict=True)
            return tuple(space.vector(x) for space, x in pairs)

        return _Tangent(self.output.vector(value), forwards, backwards)


@dataclass(frozen=True, eq=False)
class _Tangent:
    value: Vector
    derivative: Callable[..., Vector]
    transpose: Callable[..., tuple[Vector, ...]]
