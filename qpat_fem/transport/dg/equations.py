"""The fixed-point form x = T x + b of the DG equations.

The vector x holds the scattering moments, then the radiance that enters at reflecting faces, then
that at the cuts of the sweep. T scatters the moments, sweeps, and collects all three anew.
Everything is done in the precision of the arrays that come in.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.gathers import without_subnormals
from qpat_fem.base.parallel import largest
from qpat_fem.base.workspace import Workspace
from qpat_fem.transport.dg import kernels
from qpat_fem.transport.dg.interfaces import couplings
from qpat_fem.transport.dg.moments import analyse, synthesise
from qpat_fem.transport.dg.sweep import Sweeper
from qpat_fem.transport.scheme import Setting

#: Bytes on each rank for the radiance of one block of directions, at most.
BLOCK_BYTES = 3e8
_SMALL_BYTES = 2e7

#: Adds to the source of a block of directions, shape (block, cells, nodes, sources).
type Emitter = Callable[[Floats, slice], None]


class Parts(NamedTuple):
    """Views of a vector."""

    moments: Floats  #: (modes, cells, nodes, sources)
    reflected: Floats  #: (reflecting entries, face nodes, sources)
    cut: Floats  #: (cuts, face nodes, sources)


class Emission(NamedTuple):
    """A source for sweeps in the precision ``dtype``: its first moment, or all of them.

    Any ``strengths``, of the shape (degrees, cells), have yet to multiply the moments.
    """

    moments: Floats
    strengths: Floats | None
    dtype: Any

    @classmethod
    def of(cls, moments: Floats) -> "Emission":
        """The source with these moments, in their precision."""
        return cls(moments, None, moments.dtype)


class Equations:
    """Streaming and scattering on one mesh. The radiance exists only a block at a time.

    Equations ``like`` these, with other ordinates, lend their work space and their tables.
    """

    def __init__(self, setting: Setting, like: "Equations | None" = None) -> None:
        self.space: Workspace = like.space if like else Workspace()
        self.cells = cells = setting.domain.cells
        self.scattering, self.conditions = setting.scattering, setting.conditions
        self.weights = setting.ordinates.weights
        self.refraction = refraction = setting.refraction
        directions = setting.ordinates.directions
        self.sweeper: Sweeper = Sweeper(
            cells,
            directions,
            self.conditions,
            refraction.interfaces,
            like.sweeper if like else None,
        )
        self._interfaces = None
        if refraction.varies:
            self._interfaces = couplings(cells, setting.ordinates, refraction, self.sweeper.cuts)
        self.reflecting = self.sweeper.boundary[self.conditions.reflecting]
        self._shapes = [
            (len(self.scattering), len(cells), cells.nodes),
            (len(self.reflecting), cells.dim),
            (len(self.sweeper.cuts), cells.dim),
        ]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes]).tolist()
        #: Entries of a vector, per source.
        self.size: int = self._ends[-1]
        self.most_dofs = largest(cells.comm, len(cells) * cells.nodes)
        self._couplings = {
            np.dtype(x): self.conditions.coupling.astype(x, copy=False) for x in "fd"
        }

    def parts(self, vector: Floats) -> Parts:
        """Split a vector of shape (size, sources), or its flat form."""
        rows, (a, b, _) = vector.reshape(self.size, -1), self._ends
        pieces = zip((rows[:a], rows[a:b], rows[b:]), self._shapes, strict=True)
        return Parts(*(piece.reshape(*shape, rows.shape[1]) for piece, shape in pieces))

    def blocks(self, sources: int, itemsize: int = 8) -> Iterator[slice]:
        """Blocks of directions.

        One pair stays in the cache, which is best when only the fluence scatters. Dense products
        with many modes, and ranks that must not wait for each other, need many directions at once.
        """
        each = sources * self.most_dofs
        # On a large mesh, double precision gets no more room than all directions need in single.
        room = min(max(4 * each * (len(self.weights) + 2), _SMALL_BYTES), BLOCK_BYTES)
        affordable = int(room / (itemsize * each))
        alone = len(self.scattering) == 1 and self.cells.comm.size == 1
        return self.sweeper.blocks(2 if alone else affordable)

    def scatter(self, moments: Floats, strengths: Floats, name: str, dtype: Any = None) -> Floats:
        """Moments times ``strengths[degree, cell]``, in the work space ``name``."""
        out = self.space(name, moments.shape, dtype or moments.dtype)
        flat = len(moments), len(self.cells), -1
        kernels.scale_cells(
            moments.reshape(flat), strengths, self.scattering.degrees, out.reshape(flat)
        )
        return out

    def emission(
        self, moments: Floats, strengths: Floats, name: str, dtype: Any = None
    ) -> Emission:
        """`scatter` as a source. Many modes are not stored, but scaled as the sweeps need them."""
        if len(moments) == 1:
            return Emission.of(self.scatter(moments, strengths, name, dtype))
        return Emission(moments, strengths, dtype or moments.dtype)

    def radiance(
        self,
        block: slice,
        total: Floats,
        emission: Emission,
        lagged: Parts | None,
        emitter: Emitter | None = None,
        cut_values: Floats | None = None,
        name: str = "radiance",
    ) -> Floats:
        """Sweep one block, in the work space ``name``.

        The source is ``emission``, what enters according to ``lagged``, and what the ``emitter``
        adds.
        """
        moments, strengths, dtype = emission
        psi = self.space(name, (block.stop - block.start, *moments.shape[1:]), dtype)
        with without_subnormals():
            synthesise(self.scattering, block, moments, strengths, psi)
            if lagged is not None:
                self.reflecting.lift(psi, block, lagged.reflected)
                self.sweeper.cuts.lift(psi, block, lagged.cut)
            if emitter is not None:
                emitter(psi, block)
            self.sweeper.sweep(psi, block, total, cut_values)
        return psi

    def transport(
        self,
        total: Floats,
        emission: Emission,
        lagged: Parts | None,
        emitter: Emitter | None,
        out: Parts,
        sign: float = 1.0,
        observer: Callable[[Floats, slice], None] | None = None,
    ) -> None:
        """Sweep all directions, and add ``sign`` times the vector that results to ``out``.

        An ``observer`` is shown the radiance of each block.
        """
        leaving, cut_values = np.empty_like(out.reflected), np.empty_like(out.cut)
        cuts, returning = self.sweeper.cuts, np.empty_like(out.cut)
        for block in self.blocks(out.moments.shape[3], out.moments.itemsize):
            psi = self.radiance(block, total, emission, lagged, emitter, cut_values)
            if observer is not None:
                observer(psi, block)
            if self._interfaces is not None:
                cuts.read(psi, block, cuts.dofs, 1, returning)
            analyse(self.scattering, block, sign, psi, out.moments)
            self.reflecting.read(psi, block, self.reflecting.dofs, 1, leaving)
        out.reflected[:] += sign * self.reflect(leaving)
        out.cut[:] += sign * self.refract(cut_values, returning)

    def refract(self, arriving: Floats, leaving: Floats) -> Floats:
        """The radiance that enters at the cuts, from that which meets them from either side."""
        if self._interfaces is None or not len(arriving):
            return arriving
        through, back = self._interfaces
        return (through @ _rows(arriving) + back @ _rows(leaving)).reshape(arriving.shape)

    def reflect(self, leaving: Floats) -> Floats:
        """The radiance that enters at the reflecting faces, from that which leaves."""
        if not len(leaving):
            return leaving
        return (self._couplings[leaving.dtype] @ leaving.reshape(len(leaving), -1)).reshape(
            leaving.shape
        )


def _rows(fields: Floats) -> Floats:
    return fields.reshape(len(fields), -1)
