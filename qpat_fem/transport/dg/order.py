"""The order in which each direction visits the cells, and where its cycles are cut.

Across ranks a sweep goes in stages: every direction solves what it can, neighbours trade the new
face values, and so on. The result is the sweep of one rank, so iteration counts do not grow.

Of the cells that are ready, those in the most upwind *tile* go first. The sweep then stays within a
few pages of memory at a time, which can be fetched ahead in their own order. On large meshes that
is three times as fast as a wave front across the whole body.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.errors import InputError
from qpat_fem.base.gathers import WIDTH
from qpat_fem.base.parallel import anywhere, total
from qpat_fem.model.cells import Cells
from qpat_fem.transport.boundary_conditions import GRAZING
from qpat_fem.transport.dg.cell_solve import CACHED, FACE_BITS, STEP_BITS

# The cells of a tile, whose geometry and radiance fit in the first cache.
_TILE = 384


@dataclass(frozen=True, eq=False)
class Order:
    """A schedule for all directions.

    Attributes:
        steps: (directions, cells), as `cell_solve.sweep_batch` reads them.
        upcoming: the cells of the next tile's worth of steps, in the order of the memory. None if
            the mesh fits in the cache.
        stages: (stages + 1, directions), where each stage starts in ``steps``.
        cuts: (cuts, 3), the direction, cell and face of each local inflow that is cut.
        sent, received: (halo slots, directions), the stage after which a face's values cross to
            the other rank or come from it; -1 if they do not.
        late: (halo slots, directions), inflows from another rank that are cut.
    """

    steps: Ints
    upcoming: Ints | None
    stages: Ints
    cuts: Ints
    sent: Ints
    received: Ints
    late: Bools


def sweep_order(cells: Cells, directions: Floats, interfaces: Bools) -> Order:
    """Sort the cells from upwind to downwind for each direction, cutting at all ``interfaces``."""
    if anywhere(cells.comm, len(cells) >> 31 - STEP_BITS):
        raise InputError(
            f"a rank can sweep {2 ** (31 - STEP_BITS):,} cells at most. Use more ranks."
        )
    normals = cells.gradients / np.linalg.norm(cells.gradients, axis=2, keepdims=True)
    graph, ranks = _tiled_graph(cells, directions)
    graph[0][interfaces] = -1
    steps, upwind, cuts = _sort_locally(directions, normals, graph, ranks)
    inner, faces = np.nonzero(interfaces & (cells.neighbours < len(cells)))
    rows, ways = np.nonzero(normals[inner, faces] @ directions.T > GRAZING)
    cuts = np.vstack([cuts, np.column_stack([ways, inner[rows], faces[rows]])])
    entering = normals[cells.halo.cells, cells.halo.faces] @ directions.T > GRAZING
    if cells.comm.size == 1:
        whole, nothing = np.outer([0, len(cells)], np.ones(len(directions), int)), entering - 1
        return Order(steps, _upcoming(steps), whole, cuts, nothing, nothing, entering)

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
        stages.append(_advance(steps, stages[-1], ways, ready, waiting, upwind, graph, ranks))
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
    return Order(steps, _upcoming(steps), np.array(stages), cuts, sent, halo.swap(sent), late)


def _tiled_graph(cells: Cells, directions: Floats) -> tuple[tuple[Ints, Ints, Ints], Ints]:
    """Each cell's neighbours, their numbers for its faces, and its tile; and the tiles' turns."""
    tiles = np.zeros(len(cells), np.int32)
    if len(cells) * cells.nodes > CACHED:
        tree, first = KDTree(cells.centres, leafsize=_TILE), 0
        pending = [tree.tree]
        while pending:
            if hasattr(node := pending.pop(), "idx"):
                tiles[node.idx], first = first, first + 1
            else:
                pending += [node.less, node.greater]
    middles = np.column_stack([np.bincount(tiles, x) / np.bincount(tiles) for x in cells.centres.T])
    ranks = np.argsort(np.argsort(directions @ middles.T, axis=1, kind="stable"), axis=1)
    backs = np.ascontiguousarray(np.diagonal(cells.matching, axis1=1, axis2=2), np.int8)
    return (cells.neighbours.astype(np.int32), backs, tiles), np.ascontiguousarray(ranks)


def _upcoming(steps: Ints) -> Ints | None:
    count = steps.shape[1] // _TILE * _TILE - _TILE
    if count < CACHED // 4:
        return None
    cells = (steps[:, _TILE : count + _TILE] >> STEP_BITS).reshape(len(steps), -1, _TILE)
    cells.sort(axis=2)
    return cells.reshape(len(steps), -1)


@inlined
def _push(cell: int, turn: int, ends: Ints, links: Ints) -> None:
    """Append a cell to the queue of a tile's turn. ``ends`` are each queue's first and last."""
    if ends[turn, 0] < 0:
        ends[turn, 0] = cell
    else:
        links[ends[turn, 1]] = cell
    ends[turn, 1], links[cell] = cell, -1


@inlined
def _drain(
    steps: Ints,
    head: int,
    tail: int,
    waiting: Ints,
    upwind: Ints,
    graph: Any,
    ranks: Ints,
    ends: Ints,
    links: Ints,
) -> int:
    """Kahn's algorithm from the ready cells ``steps[head:tail]``; return where the steps then end.

    Cells that are ready together do not depend on each other, and make a run.
    """
    neighbours, backs, tiles = graph
    (count, nodes), ready, first = neighbours.shape, tail - head, len(ranks)
    for position in range(head, tail):
        first = min(first, ranks[tiles[steps[position]]])
        _push(steps[position], ranks[tiles[steps[position]]], ends, links)
    while ready:
        length = min(ready, WIDTH)
        for position in range(head, head + length):
            while ends[first, 0] < 0:
                first += 1
            steps[position] = ends[first, 0]
            ends[first, 0] = links[steps[position]]
        for position in range(head, head + length):
            cell, further = steps[position], head + length - 1 - position
            steps[position] = cell << STEP_BITS | further << FACE_BITS | upwind[cell]
            for face in range(nodes):
                other = neighbours[cell, face]
                if 0 <= other < count and upwind[other] >> backs[cell, face] & 1:
                    waiting[other] -= 1
                    if waiting[other] == 0:
                        first, ready = min(first, ranks[tiles[other]]), ready + 1
                        _push(other, ranks[tiles[other]], ends, links)
        head, ready = head + length, ready - length
    return head


@inlined
def _face_on_cycle(
    cell: int, waiting: Ints, upwind: Ints, neighbours: Ints, marks: Ints, mark: int
) -> tuple[int, int]:
    """Walk upwind through unsolved cells until the walk meets itself."""
    while True:
        marks[cell] = mark
        for face in range(neighbours.shape[1]):
            other = neighbours[cell, face]
            if upwind[cell] >> face & 1 and waiting[other] > 0:
                if marks[other] == mark:
                    return cell, face
                cell = other
                break


@kernel
def _sort_locally(
    directions: Floats, normals: Floats, graph: Any, ranks: Ints
) -> tuple[Ints, Ints, Ints]:
    """Steps, each cell's bits of upwind faces, and cuts, as if other ranks were not there."""
    (count, nodes, dim), neighbours = normals.shape, graph[0]
    ends, links = np.full((ranks.shape[1], 2), -1, np.int32), np.empty(count, np.int32)
    steps = np.empty((len(directions), count), np.int32)
    upwind = np.zeros((len(directions), count), np.uint8)
    waiting, marks, cuts = np.empty(count, np.int8), np.full(count, -1), [0][:0]
    for k in range(len(directions)):
        queue, bits, tail = steps[k], upwind[k], 0
        for cell in range(count):
            faces, number = 0, 0
            for face in range(nodes):
                cosine = 0.0
                for axis in range(dim):
                    cosine += directions[k, axis] * normals[cell, face, axis]
                other = neighbours[cell, face]
                used = (cosine > GRAZING) & (other >= 0) & (other < count)
                faces, number = faces | used << face, number + used
            bits[cell], waiting[cell] = faces, number
            if number == 0:
                queue[tail] = cell
                tail += 1
        head, stuck = 0, 0
        while True:
            head = tail = _drain(queue, head, tail, waiting, bits, graph, ranks[k], ends, links)
            if tail == count:
                break
            while waiting[stuck] == 0:
                stuck += 1
            cell, face = _face_on_cycle(stuck, waiting, bits, neighbours, marks, len(cuts))
            cuts.extend([k, cell, face])
            bits[cell] ^= 1 << face
            waiting[cell] -= 1
            if waiting[cell] == 0:
                queue[tail] = cell
                tail += 1
    return steps, upwind, np.array(cuts).reshape(-1, 3)


@kernel
def _advance(
    steps: Ints,
    done: Ints,
    ways: Ints,
    ready: Ints,
    waiting: Ints,
    upwind: Ints,
    graph: Any,
    ranks: Ints,
) -> Ints:
    """One stage: queue the cells ``ready`` in their directions ``ways``, and all that they free."""
    ends, queues = done.copy(), np.full((ranks.shape[1], 2), -1, np.int32)
    links = np.empty(steps.shape[1], np.int32)
    for i in range(len(ways)):
        steps[ways[i], ends[ways[i]]] = ready[i]
        ends[ways[i]] += 1
    for k in range(len(ends)):
        ends[k] = _drain(
            steps[k], done[k], ends[k], waiting[k], upwind[k], graph, ranks[k], queues, links
        )
    return ends
