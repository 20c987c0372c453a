"""Which track continues which, for sums along rays that cross ranks and branch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.geometry.halo import Halo


@dataclass(frozen=True, eq=False)
class HandOver:
    """From one generation of a rank's tracks to the next, which only neighbours take part in.

    Attributes:
        parents: within the generation, of the new tracks that stay on this rank, and then of those
            that go to each neighbour in turn.
        sent, received: as for `Halo.trade`. What arrives follows what has stayed.
    """

    halo: Halo
    parents: Ints
    sent: Ints
    received: Ints

    def carry(self, values: NDArray[Any]) -> NDArray[Any]:
        """From a row for each of the ``parents`` to one for each track of the next generation."""
        staying = len(values) - self.sent[-1]
        arrived = np.empty((self.received[-1], *values.shape[1:]), values.dtype)
        self.halo.trade(np.ascontiguousarray(values[staying:]), self.sent, arrived, self.received)
        return np.concatenate([values[:staying], arrived])

    def carry_back(self, values: Floats) -> Floats:
        """The transpose of `carry`."""
        staying, returned = len(values) - self.received[-1], np.empty(self.sent[-1])
        self.halo.trade(np.ascontiguousarray(values[staying:]), self.received, returned, self.sent)
        return np.concatenate([values[:staying], returned])


class Lineage:
    """A rank's tracks stand generation by generation, in these numbers."""

    def __init__(self, counts: list[int], steps: list[HandOver]) -> None:
        ends = np.cumsum([0, *counts]).tolist()
        generations = list(map(slice, ends, ends[1:]))
        self._steps = list(zip(generations, generations[1:], steps, strict=False))
        #: How many tracks come straight from the source.
        self.firsts = counts[0]

    def before(self, values: Floats) -> Floats:
        """For each track, the sum over those that lead to it."""
        sums = np.zeros(len(values))
        for old, new, step in self._steps:
            sums[new] = step.carry((sums[old] + values[old])[step.parents])
        return sums

    def after(self, values: Floats) -> Floats:
        """For each track, the sum over all that it leads to: the transpose of `before`."""
        sums = np.zeros(len(values))
        for old, new, step in reversed(self._steps):
            later = step.carry_back(sums[new] + values[new])
            sums[old] = np.bincount(step.parents, later, old.stop - old.start)
        return sums
