"""Sweeps: the inverse of streaming and attenuation, for a block of directions at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.lanes import sized
from qpat_fem.model.cells import Cells, face_nodes
from qpat_fem.transport.boundary_conditions import BoundaryConditions
from qpat_fem.transport.dg import cell_solve, kernels
from qpat_fem.transport.dg.order import sweep_order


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


class Sweeper:
    """Sweeps over a mesh.

    Attributes:
        boundary: the entries of the BoundaryConditions.
        cuts: inflows that a sweep cannot know in time, because they close a cycle or cross one
            of the ``interfaces``.
    """

    def __init__(
        self, cells: Cells, directions: Floats, conditions: BoundaryConditions, interfaces: Bools
    ) -> None:
        self.cells, self.directions = cells, directions
        self._order = order = sweep_order(cells, directions, interfaces)
        surface, halo = cells.surface, cells.halo
        inside = (cells.neighbours >= 0) & (cells.neighbours < len(cells))
        self._neighbours = np.where(
            inside, cells.neighbours, np.arange(len(cells), dtype=np.int32)[:, None]
        )
        twins = np.take_along_axis(cells.matching, face_nodes(cells.dim)[None], axis=2)
        self._across = self._neighbours[:, :, None] * cells.nodes + twins
        self._twins = np.zeros(len(cells), np.int32)
        for place, column in enumerate((twins * inside[:, :, None]).reshape(len(cells), -1).T):
            self._twins |= column.astype(np.int32) << 2 * place
        #: By precision: the `cell_records`, and the σt that they hold.
        self._records: dict[Any, tuple[Floats, Floats | None]] = {}
        self.boundary = self._crossings(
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
        self.cuts = self._crossings(ways, inner, faces, shared=True)
        self._late_cut = np.zeros(order.late.shape, int)
        self._late_cut[order.late] = np.argsort(by_direction)[len(order.cuts) :]
        # A cut on the halo reads its own cell at first; the message then brings the true values.
        position = self.cuts.dofs % cells.nodes
        position -= position > faces[:, None]
        self._upwind = self._across[inner[:, None], faces[:, None], position].astype(int)
        self._messages: dict[tuple[int, int], list[tuple[int, _Message | None]]] = {}

    def blocks(self, size: int) -> Iterator[slice]:
        """Ranges of about ``size`` directions, which keep opposite directions together."""
        pairs = len(self.directions) // 2
        edges = 2 * np.linspace(0, pairs, -(-pairs // max(size // 2, 1)) + 1).round().astype(int)
        return map(slice, edges[:-1].tolist(), edges[1:].tolist())

    def sweep(self, psi: Floats, block: slice, total: Floats, cut_values: Floats | None) -> None:
        """Replace the source in ``psi``, shape (block, cells, nodes, sources), by the radiance.

        ``cut_values`` receives the radiance that then arrives at the cuts.
        """
        order, records = self._order, self._records_with(total, psi.dtype)
        late, nodes, directions = [], sized(self.cells.nodes), self.directions[block]
        for stage, message in self._schedule(block):
            span = order.steps[block], order.stages[stage, block], order.stages[stage + 1, block]
            if psi.shape[3] == 1:
                upcoming = None if order.upcoming is None else order.upcoming[block]
                cell_solve.sweep_single(
                    psi, directions, *span, upcoming, records, self._neighbours, nodes
                )
            else:
                sizes = nodes, cell_solve.cells_at_once(psi), sized(psi.shape[3])
                cell_solve.sweep_batch(psi, directions, *span, records, self._across, *sizes)
            if message is not None:
                late.append((message.late_cuts, self._trade(_by_dof(psi), message)))
        if cut_values is not None and len(self.cuts):
            self.cuts.read(psi, block, self._upwind, 0, cut_values)
            for rows, values in late:
                cut_values[rows] = values

    def _records_with(self, total: Floats, dtype: Any) -> Floats:
        if dtype not in self._records:
            records = cell_solve.cell_records(self.cells.gradients, self._twins, dtype)
            self._records[dtype] = records, None
        records, held = self._records[dtype]
        if held is not total:
            records[:, 0], self._records[dtype] = total, (records, total)
        return records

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
            faces = self._crossings(
                ways + block.start, halo.cells[slots], halo.faces[slots], shared=True
            )
            faces.directions[:] -= block.start
            sides.append((faces, np.searchsorted(slots, halo.starts)))
        late = np.flatnonzero(self._order.late[:, block][slots, ways])
        faces.rates[late] = 0
        return _Message(*sides[0], *sides[1], late, self._late_cut[:, block][slots, ways][late])

    def _crossings(self, ways: Ints, inner: Ints, faces: Ints, *, shared: bool) -> Crossings:
        """With ``shared``, a face's nodes stand in an order on which its two cells agree."""
        cells = self.cells
        nodes = face_nodes(cells.dim)[faces]
        if shared:
            ranking = np.argsort(cells.vertex_ids[inner[:, None], nodes], axis=1)
            nodes = np.take_along_axis(nodes, ranking, axis=1)
        rates = np.einsum("ex,ex->e", self.directions[ways], cells.gradients[inner, faces])
        first = inner.astype(int) * cells.nodes
        return Crossings(np.array(ways, int), first[:, None] + nodes, first + faces, rates)


def _by_dof(psi: Floats) -> Floats:
    return psi.reshape(len(psi), -1, psi.shape[3])
