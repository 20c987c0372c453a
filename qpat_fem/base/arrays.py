"""Names for the array types in signatures, and what NumPy lacks."""

from typing import Any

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
