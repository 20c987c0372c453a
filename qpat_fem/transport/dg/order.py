"""The order in which each direction visits the cells, and where its cycles are cut.

Across ranks a sweep goes in stages: every direction solves what it can, neighbours trade the new
face values, and so on. The result is the sweep of one rank, so iteration counts do not grow.

Of the cells that are ready, those in the most upwind *tile* go first. The sweep then stays within a
few pages of memory at a time. On large meshes that is much faster than a wave front across the
whole body.

The reverse of a direction visits the cells backwards and has the same cuts, so only one of each
pair is sorted.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.errors import InputError
from qpat_fem.base.lanes import item, put, sized
from qpat_fem.base.parallel import anywhere, total
from qpat_fem.geometry.cells import Cells
from qpat_fem.transport.boundary_conditions import GRAZING
from qpat_fem.transport.dg.cell_solve import CACHED, FACE_BITS, STEP_BITS, WIDTH

# The cells of a tile, whose geometry and radiance fit in the first cache.
_TILE = 384
# The cells whose cosines are formed at a time, so that those stay in the cache.
_PIECE = 2048
# The tiles of each mesh, which serve all rules of ordinates.
_tiles: WeakKeyDictionary[Cells, Ints] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Order:
    """A schedule for all directions.

    Attributes:
        steps: (directions, cells), as `cell_solve.sweep_batch` reads them.
        stages: (stages + 1, directions), where each stage starts in ``steps``.
        cuts: (cuts, 3), the direction, cell and face of each local inflow that is cut.
        sent, received: (halo slots, directions), the stage after which a face's values cross to
            the other rank or come from it; -1 if they do not.
        late: (halo slots, directions), inflows from another rank that are cut.
    """

    steps: Ints
    stages: Ints
    cuts: Ints
    sent: Ints
    received: Ints
    late: Bools

    def of(self, ways: Ints) -> "Order":
        """The schedule for some of the directions, which are then numbered as in ``ways``."""
        numbers = np.full(len(self.steps), -1)
        numbers[ways] = np.arange(len(ways))
        cuts = self.cuts[numbers[self.cuts[:, 0]] >= 0]
        cuts[:, 0] = numbers[cuts[:, 0]]
        stages, sent, received = (x.take(ways, 1) for x in (self.stages, self.sent, self.received))
        return Order(self.steps[ways], stages, cuts, sent, received, self.late.take(ways, 1))


def sweep_order(cells: Cells, directions: Floats, interfaces: Bools) -> Order:
    """Sort the cells from upwind to downwind for each direction, cutting at all ``interfaces``."""
    if anywhere(cells.comm, len(cells) >> 31 - STEP_BITS):
        raise InputError(
            f"a rank can sweep {2 ** (31 - STEP_BITS):,} cells at most. Use more ranks."
        )
    if not np.array_equal(directions[::2], -directions[1::2]):
        pairs = np.stack([directions, -directions], axis=1).reshape(-1, cells.dim)
        return sweep_order(cells, pairs, interfaces).of(np.arange(0, len(pairs), 2))
    normals = cells.gradients * (cells.dim * cells.volumes[:, None] / cells.areas)[:, :, None]
    tiles, ranks = _tiled(cells, directions)
    inside = (cells.neighbours >= 0) & (cells.neighbours < len(cells)) & ~interfaces
    neighbours = np.where(inside, cells.neighbours, np.arange(len(cells), dtype=np.int32)[:, None])
    backs = np.ascontiguousarray(np.diagonal(cells.matching, axis1=1, axis2=2))
    graph = neighbours, tiles, sized(cells.nodes)
    upwind = _upwind_faces(directions, normals, neighbours, backs)
    steps, cuts = _sort_locally(upwind, backs, graph, ranks)
    inner, faces = np.nonzero(interfaces & (cells.neighbours < len(cells)))
    rows, ways = np.nonzero(normals[inner, faces] @ directions.T > GRAZING)
    cuts = np.vstack([cuts, np.column_stack([ways, inner[rows], faces[rows]])])
    entering = normals[cells.halo.cells, cells.halo.faces] @ directions.T > GRAZING
    if cells.comm.size == 1:
        whole, nothing = np.outer([0, len(cells)], np.ones(len(directions), int)), entering - 1
        return Order(steps, whole, cuts, nothing, nothing, entering)

    halo, count = cells.halo, len(directions)
    waiting = np.bitwise_count(upwind).astype(np.int8)
    late = entering & interfaces[halo.cells, halo.faces, None]
    awaited = entering & ~late
    slots, ways = np.nonzero(awaited)
    np.add.at(waiting, (ways, halo.cells[slots]), 1)
    solved_in = np.full(entering.shape, -1)
    heights = cells.centres[halo.cells] @ directions.T
    ways, ready = np.nonzero(waiting == 0)
    stages = [np.zeros(count, int)]
    while total(cells.comm, (stages[-1] < len(cells)).sum()):
        ready = np.ascontiguousarray(ready)
        starts = ways.searchsorted(np.arange(count + 1))
        stages.append(_advance(steps, stages[-1], starts, ready, waiting, upwind, graph, ranks))
        solved_in[(waiting[:, halo.cells].T == 0) & (solved_in < 0)] = len(stages) - 2
        freed = awaited & halo.swap(solved_in >= 0)
        # A direction that got nowhere on any rank has a cycle across ranks.
        for way in np.flatnonzero(total(cells.comm, stages[-1] - stages[-2]) == 0):
            if awaited[:, way].any():
                slot = np.where(awaited[:, way], heights[:, way], np.inf).argmin()
                freed[slot, way] = late[slot, way] = True
        awaited &= ~freed
        slots, ways = np.nonzero(freed)
        np.subtract.at(waiting, (ways, halo.cells[slots]), 1)
        ways, ready = np.divmod(np.unique(ways * len(cells) + halo.cells[slots]), len(cells))
        ways, ready = (x[waiting[ways, ready] == 0] for x in (ways, ready))
    sent = np.where(halo.swap(entering), solved_in, -1)
    return Order(steps, np.array(stages), cuts, sent, halo.swap(sent), late)


def _tiled(cells: Cells, directions: Floats) -> tuple[Ints, Ints]:
    """Each cell's tile, and each tile's turn in each direction."""
    if cells not in _tiles:
        _tiles[cells] = np.zeros(len(cells), np.int32)
        if len(cells) * cells.nodes > CACHED:
            for number, members in enumerate(
                _halves(np.arange(len(cells)), cells.centres.T.copy())
            ):
                _tiles[cells][members] = number
    tiles = _tiles[cells]
    middles = np.column_stack([np.bincount(tiles, x) / np.bincount(tiles) for x in cells.centres.T])
    ranks = np.argsort(np.argsort(directions @ middles.T, axis=1, kind="stable"), axis=1)
    return tiles, np.ascontiguousarray(ranks)


def _halves(members: Ints, centres: Floats) -> list[Ints]:
    """Cut the cells across their longest axis until each part fits in a tile."""
    if len(members) <= _TILE:
        return [members]
    half = len(members) // 2
    order = centres[np.ptp(centres, axis=1).argmax()].argpartition(half)
    parts = order[:half], order[half:]
    return [tile for x in parts for tile in _halves(members[x], centres.take(x, axis=1))]


def _sort_locally(upwind: Ints, backs: Ints, graph: Any, ranks: Ints) -> tuple[Ints, Ints]:
    """Steps and cuts as if other ranks were not there. The cuts are taken out of ``upwind``."""
    neighbours, count = graph[0], upwind.shape[1]
    steps, cuts = np.empty(upwind.shape, np.int32), []
    queues = _queues(count, ranks)
    for k in range(0, len(steps), 2):
        waiting = np.bitwise_count(upwind[k]).view(np.int8)
        ready, done = np.flatnonzero(waiting == 0), 0
        own = waiting, upwind[k], upwind[k + 1], graph, ranks[k], queues
        while (done := _drain(steps[k], done, ready, *own)) < count:
            cell, face = _face_on_cycle(waiting, upwind[k], neighbours)
            for cut in (k, cell, face), (k + 1, neighbours[cell, face], backs[cell, face]):
                upwind[cut[:2]] ^= 1 << int(cut[2])
                cuts.append(cut)
            waiting[cell] -= 1
            ready = np.full(int(waiting[cell] == 0), cell)
        _reverse(steps[k], upwind[k + 1], steps[k + 1])
    return steps, np.array(cuts, int).reshape(-1, 3)


def _advance(
    steps: Ints,
    done: Ints,
    starts: Ints,
    ready: Ints,
    waiting: Ints,
    upwind: Ints,
    graph: Any,
    ranks: Ints,
) -> Ints:
    """One stage: append the cells ``ready[starts[k]:starts[k + 1]]``, and all that they free."""
    ends, queues = done.copy(), _queues(steps.shape[1], ranks)
    for k in np.flatnonzero(np.diff(starts)).tolist():
        own = waiting[k], upwind[k], upwind[k ^ 1], graph, ranks[k], queues
        ends[k] = _drain(steps[k], done[k], ready[starts[k] : starts[k + 1]], *own)
    return ends


def _queues(count: int, ranks: Ints) -> tuple[Ints, Ints, Ints]:
    """A linked list of ready cells for each turn, and room for those that a run frees.

    ``links[count + turn]`` is the first cell of a list and ``links[cell]`` the next.
    ``lasts[turn]`` is its last cell, or ``count + turn`` if it is empty.
    """
    links = np.zeros(count + ranks.shape[1], np.int32)
    lasts = np.arange(count, len(links), dtype=np.int32)
    return links, lasts, np.empty(count + 4 * WIDTH, np.int32)


def _upwind_faces(directions: Floats, normals: Floats, neighbours: Ints, backs: Ints) -> Ints:
    """(directions, cells): a bit for each face through which a local neighbour's light enters.

    A face is upwind in the reverse direction exactly if it is upwind for the cell beyond, so that
    rounding cannot make two cells disagree.
    """
    count, nodes = neighbours.shape
    upwind = np.zeros((len(directions), count), np.uint8)
    inner = (neighbours != np.arange(count)[:, None]).T
    by_face = np.ascontiguousarray((normals * inner.T[:, :, None]).transpose(1, 2, 0))
    for first in range(0, count, _PIECE):
        part = slice(first, first + _PIECE)
        for face in range(nodes):
            entering = directions[::2] @ by_face[face, :, part] > GRAZING
            upwind[::2, part] += entering.view(np.uint8) * np.uint8(1 << face)
    by_cell, reverse = upwind[::2].T.copy(), np.zeros((count, len(directions) // 2), np.uint8)
    for face in range(nodes):
        masks = (inner[face] << backs[:, face]).astype(np.uint8)
        entering = by_cell.take(neighbours[:, face], axis=0) & masks[:, None] > 0
        reverse += entering.view(np.uint8) * np.uint8(1 << face)
    upwind[1::2] = reverse.T
    return upwind


@kernel
def _drain(
    steps: Ints,
    head: int,
    sources: Ints,
    waiting: Ints,
    upwind: Ints,
    downwind: Ints,
    graph: Any,
    ranks: Ints,
    queues: Any,
) -> int:
    """Kahn's algorithm from the ready cells ``sources``. Returns where the steps then end.

    Cells that are ready together do not depend on each other, and make a run. ``waiting`` counts
    each cell's unsolved upwind neighbours. A branch on that would often be mispredicted, so every
    neighbour is written to the list of freed cells, whose end moves on only if it is free.
    """
    (neighbours, tiles, nodes), (links, lasts, freed) = graph, queues
    count, n, ready, first, found = len(steps), len(nodes), 0, len(ranks), len(sources)
    for i in range(found):
        freed[i] = sources[i]
    while True:
        for i in range(found):
            cell = item(freed, i)
            turn = item(ranks, item(tiles, cell))
            put(links, item(lasts, turn), cell)
            put(lasts, turn, cell)
            first = min(first, turn)
        ready += found
        if ready == 0:
            return head
        length, found = min(ready, WIDTH), 0
        for further in range(length - 1, -1, -1):
            while item(lasts, first) >= count:
                first += 1
            cell, last = item(links, count + first), item(lasts, first)
            put(links, count + first, item(links, cell))
            put(lasts, first, count + first if cell == last else last)
            put(steps, head, cell << STEP_BITS | further << FACE_BITS | item(upwind, cell))
            head, leaving = head + 1, np.intp(item(downwind, cell))
            for face in range(n):
                other, used = item(neighbours, cell * n + face), leaving >> face & 1
                left = item(waiting, other) - used
                put(waiting, other, left)
                put(freed, found, other)
                found += used & (left == 0)
        ready -= length


@kernel
def _reverse(steps: Ints, upwind: Ints, reverse: Ints) -> None:
    """The same runs from the last to the first, with the reverse direction's ``upwind`` faces."""
    further = 0
    for position in range(len(steps)):
        step = item(steps, position)
        cell = step >> STEP_BITS
        backwards = cell << STEP_BITS | further << FACE_BITS | item(upwind, cell)
        put(reverse, len(steps) - 1 - position, backwards)
        further = further + 1 if step >> FACE_BITS & WIDTH - 1 else 0


@kernel
def _face_on_cycle(waiting: Ints, upwind: Ints, neighbours: Ints) -> tuple[int, int]:
    """Walk upwind through unsolved cells until the walk meets itself."""
    seen, cell = np.zeros(len(waiting), np.bool_), 0
    while waiting[cell] == 0:
        cell += 1
    while True:
        seen[cell] = True
        for face in range(neighbours.shape[1]):
            other = neighbours[cell, face]
            if upwind[cell] >> face & 1 and waiting[other] > 0:
                if seen[other]:
                    return cell, face
                cell = other
                break
