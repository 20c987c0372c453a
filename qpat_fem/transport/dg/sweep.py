"""Sweeps: the inverse of streaming and attenuation, for a block of directions at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.lanes import sized
from qpat_fem.geometry.cells import Cells, face_nodes
from qpat_fem.transport.boundary_conditions import BoundaryConditions
from qpat_fem.transport.dg import cell_solve, kernels
from qpat_fem.transport.dg.order import Order, sweep_order


@dataclass(frozen=True, eq=False)
class Crossings:
    """Faces of local cells, each with one direction that enters through it."""

    directions: Ints
    dofs: Ints  #: (crossings, face nodes), indices into an array (cells x nodes)
    apexes: Ints  #: the dof opposite the face
    rates: Floats  #: v·∇λ of that node

    def __len__(self) -> int:
        return len(self.rates)

    def __getitem__(self, rows: Ints | slice) -> "Crossings":
        return Crossings(
            self.directions[rows], self.dofs[rows], self.apexes[rows], self.rates[rows]
        )

    def within(self, block: slice) -> slice:
        """The rows of a block of directions, if the crossings are sorted by direction."""
        if not len(self):
            return slice(0, 0)
        return slice(*self.directions.searchsorted((block.start, block.stop)))

    def lift(self, psi: Floats, block: slice, values: Floats) -> None:
        """Turn radiance that enters, shape (crossings, face nodes, sources), into a source."""
        rows = self.within(block)
        if rows.stop > rows.start:
            own = self[rows]
            kernels.lift_faces(
                _by_dof(psi),
                own.directions - block.start,
                own.dofs,
                own.apexes,
                own.rates,
                values[rows],
            )

    def read(self, psi: Floats, block: slice, dofs: Ints, flip: int, values: Floats) -> None:
        """Copy ψ at ``dofs`` into ``values``, in the reverse directions if ``flip`` is 1."""
        rows = self.within(block)
        if rows.stop > rows.start:
            directions = (self.directions[rows] - block.start) ^ flip
            kernels.read_faces(_by_dof(psi), directions, dofs[rows], values[rows])


@dataclass(frozen=True, eq=False)
class _Message:
    """What crosses the halo after one stage. Directions count from the block's first."""

    sent: Crossings
    sent_starts: Ints
    received: Crossings  #: with a rate of zero where the values come too late
    received_starts: Ints
    late_rows: Ints
    late_cuts: Ints


class _Tables:
    """The mesh as the kernels of `cell_solve` read it, whatever the directions."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        inside = (cells.neighbours >= 0) & (cells.neighbours < len(cells))
        own = np.arange(len(cells), dtype=np.int32)[:, None]
        #: The first dof of the local cell beyond each face, or else of the cell itself.
        self.neighbours: Ints = np.where(inside, cells.neighbours, own) * np.int32(cells.nodes)
        #: By precision: the `cell_records`, and the σt that they hold.
        self._records: dict[Any, tuple[Floats, Floats | None]] = {}

    @cached_property
    def across(self) -> Ints:
        """(cells, faces, face nodes), the neighbour's dofs."""
        cells = self._cells
        twins = cells.matching[:, np.arange(cells.nodes)[:, None], face_nodes(cells.dim)]
        return np.ascontiguousarray(self.neighbours[:, :, None] + twins)

    def records(self, total: Floats, dtype: Any) -> Floats:
        """The `cell_records` with this σt."""
        if dtype not in self._records:
            records = cell_solve.cell_records(self._cells.gradients, self._cells.matching, dtype)
            self._records[dtype] = records, None
        records, held = self._records[dtype]
        if held is not total:
            records[:, 0, 0], self._records[dtype] = total, (records, total)
        return records


class Sweeper:
    """Sweeps over a mesh. A sweeper ``like`` it, with other directions, lends what it can.

    Attributes:
        boundary: the entries of the BoundaryConditions.
        cuts: inflows that a sweep cannot know in time, because they close a cycle or cross one
            of the ``interfaces``.
    """

    def __init__(
        self,
        cells: Cells,
        directions: Floats,
        conditions: BoundaryConditions,
        interfaces: Bools,
        like: "Sweeper | None" = None,
    ) -> None:
        self.cells, self.directions = cells, directions
        self._tables: _Tables = like._tables if like else _Tables(cells)
        lent = like._order_for(directions) if like else None
        order = lent or sweep_order(cells, directions, interfaces)
        self._order: Order = order
        surface, halo = cells.surface, cells.halo
        self.boundary = self.crossings(
            conditions.directions,
            surface.cells[conditions.faces],
            surface.faces[conditions.faces],
            shared=False,
        )
        slots, ways = np.nonzero(order.late)
        late = np.column_stack([ways, halo.cells[slots], halo.faces[slots]])
        cuts = np.vstack([order.cuts, late])
        by_direction = np.argsort(cuts[:, 0], kind="stable")
        ways, inner, faces = cuts[by_direction].T
        self.cuts = self.crossings(ways, inner, faces, shared=True)
        self._late_cut = np.zeros(order.late.shape, int)
        self._late_cut[order.late] = np.argsort(by_direction)[len(order.cuts) :]
        # A cut on the halo reads its own cell at first; the message then brings the true values.
        twins = cells.matching[inner[:, None], faces[:, None], self.cuts.dofs % cells.nodes]
        self._upwind = self._tables.neighbours[inner, faces, None].astype(int) + twins
        self._messages: dict[tuple[int, int], list[tuple[int, _Message | None]]] = {}

    def blocks(self, size: int) -> Iterator[slice]:
        """Ranges of about ``size`` directions, which keep opposite directions together."""
        pairs = len(self.directions) // 2
        count = -(-pairs // max(size // 2, 1))
        edges = [2 * round(pairs * i / count) for i in range(count + 1)]
        return map(slice, edges[:-1], edges[1:])

    def sweep(self, psi: Floats, block: slice, total: Floats, cut_values: Floats | None) -> None:
        """Replace the source in ``psi``, shape (block, cells, nodes, sources), by the radiance.

        ``cut_values`` receives the radiance that then arrives at the cuts.
        """
        order, records = self._order, self._tables.records(total, psi.dtype)
        late, directions = [], self.directions[block]
        sizes = sized(self.cells.nodes), cell_solve.cells_at_once(psi)
        for stage, message in self._schedule(block):
            span = order.steps[block], order.stages[stage, block], order.stages[stage + 1, block]
            if psi.shape[3] == 1:
                tables = records, self._tables.neighbours
                cell_solve.sweep_single(psi, directions, *span, *tables, *sizes)
            else:
                tables = records, self._tables.across
                cell_solve.sweep_batch(psi, directions, *span, *tables, *sizes, sized(psi.shape[3]))
            if message is not None:
                late.append((message.late_cuts, self._trade(_by_dof(psi), message)))
        if cut_values is not None and len(self.cuts):
            self.cuts.read(psi, block, self._upwind, 0, cut_values)
            for rows, values in late:
                cut_values[rows] = values

    def _order_for(self, directions: Floats) -> Order | None:
        """The schedule of directions that are all among this sweeper's, as in Lebedev's rules."""
        same = (directions[:, None] == self.directions).all(axis=2)
        return self._order.of(same.argmax(axis=1)) if same.any(axis=1).all() else None

    def _trade(self, psi: Floats, message: _Message) -> Floats:
        """Swap face values with the neighbours, lift them, and return those that came late."""
        out, into = message.sent, message.received
        sent, received = (np.empty((*x.dofs.shape, psi.shape[2]), psi.dtype) for x in (out, into))
        kernels.read_faces(psi, out.directions, out.dofs, sent)
        self.cells.halo.trade(sent, message.sent_starts, received, message.received_starts)
        kernels.lift_faces(psi, into.directions, into.dofs, into.apexes, into.rates, received)
        return received[message.late_rows]

    def _schedule(self, block: slice) -> list[tuple[int, _Message | None]]:
        """The stages in which this rank has work or mail for a block."""
        key = block.start, block.stop
        if key not in self._messages:
            order = self._order
            working = np.diff(order.stages[:, block], axis=0).any(axis=1)
            mail = set(np.union1d(order.sent[:, block], order.received[:, block]).tolist())
            self._messages[key] = [
                (stage, self._message(block, stage) if stage in mail else None)
                for stage in range(len(working))
                if working[stage] or stage in mail
            ]
        return self._messages[key]

    def _message(self, block: slice, stage: int) -> _Message:
        halo, sides = self.cells.halo, []
        for stages in (self._order.sent, self._order.received):
            slots, ways = np.nonzero(stages[:, block] == stage)
            faces = self.crossings(
                ways + block.start, halo.cells[slots], halo.faces[slots], shared=True
            )
            faces.directions[:] -= block.start
            sides.append((faces, np.searchsorted(slots, halo.starts)))
        late = np.flatnonzero(self._order.late[:, block][slots, ways])
        faces.rates[late] = 0
        return _Message(*sides[0], *sides[1], late, self._late_cut[:, block][slots, ways][late])

    def crossings(self, ways: Ints, inner: Ints, faces: Ints, *, shared: bool) -> Crossings:
        """With ``shared``, a face's nodes stand in an order on which its two cells agree."""
        cells = self.cells
        nodes = face_nodes(cells.dim).take(faces, axis=0)
        if shared:
            ranking = np.argsort(cells.vertex_ids[inner[:, None], nodes], axis=1)
            nodes = np.take_along_axis(nodes, ranking, axis=1)
        first = inner.astype(int) * cells.nodes
        gradients = cells.gradients.reshape(-1, cells.dim).take(first + faces, axis=0)
        rates = np.einsum("ex,ex->e", self.directions.take(ways, axis=0), gradients)
        return Crossings(np.array(ways, int), first[:, None] + nodes, first + faces, rates)


def _by_dof(psi: Floats) -> Floats:
    return psi.reshape(len(psi), -1, psi.shape[3])
