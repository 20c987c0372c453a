"""The smooth trends of fields: their mean gradients over blocks of the body, edges aside."""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.inverse.bases.basis import Basis

# A block is at least this many sites wide, so that it has a gradient that is not all noise.
_LEAST_SITES = 3


class Trends:
    """Over up to ``count`` blocks along each axis. ``weights`` (faces, 1) are small at edges.

    Attributes:
        blocks: each face's.
        sites: the width of a block, in sites.
    """

    def __init__(self, basis: Basis, count: int, weights: Floats) -> None:
        count = int(np.clip(basis.size / basis.width / _LEAST_SITES + 1e-6, 1, count))
        faces, low, high = basis.faces, basis.body.low[: basis.dim], basis.body.high[: basis.dim]
        # Off the blocks' borders, where rounding would pick the side.
        places = count * (faces.means(basis.centres) - low) / (high - low) + 1e-6
        indices = tuple(places.astype(int).clip(0, count - 1).T)
        self.blocks = np.ravel_multi_index(indices, (count,) * basis.dim)
        self.sites, self._comm = basis.size / basis.width / count, basis.rows.comm
        steps = faces.jumps(basis.centres) * count / basis.size
        self._steps, self._count = weights * steps, count**basis.dim
        #: (blocks, 1, dim), how much each mean gradient has to go by.
        self.support = self._sums(steps[:, None] * self._steps[:, None])

    def of(self, jumps: Floats) -> Floats:
        """By how much each field changes across each block: shape (blocks, fields, dim)."""
        return self._sums(jumps[:, :, None] * self._steps[:, None]) / self.support.clip(min=1e-300)

    def _sums(self, values: Floats) -> Floats:
        columns = values.reshape(len(values), values.shape[1] * values.shape[2]).T
        sums = np.array([np.bincount(self.blocks, x, self._count) for x in columns], float)
        return total(self._comm, sums.T).reshape(self._count, *values.shape[1:])
