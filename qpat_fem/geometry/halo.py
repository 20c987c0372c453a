"""The faces that a rank shares with others, and messages across them.

A sweep sends some faces of some directions at each stage, which DOLFINx's scatters cannot do.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Ints
from qpat_fem.base.parallel import Comm


@dataclass(frozen=True, eq=False)
class Halo:
    """Shared faces, in *slots* that both sides order alike, grouped by the other rank.

    Slot s is face ``faces[s]`` of the local cell ``cells[s]``; the slots shared with ``ranks[i]``
    run from ``starts[i]`` to ``starts[i + 1]``.
    """

    comm: Comm
    cells: Ints
    faces: Ints
    ranks: list[int]
    starts: Ints

    def swap(self, outgoing: NDArray[Any]) -> NDArray[Any]:
        """Trade one row per slot with the other side."""
        incoming = np.empty(outgoing.shape, outgoing.dtype)
        self.trade(np.ascontiguousarray(outgoing), self.starts, incoming, self.starts)
        return incoming

    def extend(self, per_cell: NDArray[Any]) -> NDArray[Any]:
        """Append to an array over the local cells the row of the cell behind each slot."""
        if not self.ranks:
            return per_cell
        return np.concatenate([per_cell, self.swap(per_cell[self.cells])])

    def trade(
        self, outgoing: NDArray[Any], sent: Ints, incoming: NDArray[Any], received: Ints
    ) -> None:
        """Send rows ``sent[i]:sent[i + 1]`` to neighbour i, and receive rows likewise."""
        requests = []
        for i, rank in enumerate(self.ranks):
            if received[i + 1] > received[i]:
                requests.append(self.comm.Irecv(incoming[received[i] : received[i + 1]], rank))
            if sent[i + 1] > sent[i]:
                requests.append(self.comm.Isend(outgoing[sent[i] : sent[i + 1]], rank))
        MPI.Request.Waitall(requests)
