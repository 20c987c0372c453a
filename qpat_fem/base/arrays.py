"""Names for the array types in signatures, and what NumPy lacks."""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
type Ints = NDArray[np.integer[Any]]
type Bools = NDArray[np.bool_]


def pair_rows(keys: Ints) -> Ints:
    """For each row the index of another equal row, or -1."""
    order = np.lexsort(keys.T)
    ordered = keys[order]
    first = np.flatnonzero((ordered[1:] == ordered[:-1]).all(axis=1))
    partner = np.full(len(keys), -1)
    partner[order[first]] = order[first + 1]
    partner[order[first + 1]] = order[first]
    return partner


def ratio(above: Floats, below: Floats) -> Floats:
    """above / below, and NaN where below is not positive."""
    shape = np.broadcast_shapes(np.shape(above), np.shape(below))
    return np.divide(above, below, out=np.full(shape, np.nan), where=below > 0)


def stored_once[Array: NDArray[Any]](values: Array) -> Array:
    """The same values. If all rows are equal, they are a read-only view of a single one."""
    same = (values == values[:1]).all()
    return cast(Array, np.broadcast_to(values[:1].copy(), values.shape)) if same else values


def unbroadcast(values: Floats) -> Floats:
    """A view with the length 1 along each axis that only repeats, so that results stay as small."""
    return values[tuple(slice(None if stride else 1) for stride in values.strides)]
