"""A mesh's cells shared among ranks, by cutting the longest axis again and again.

Flat interfaces keep the stages of a sweep few, and every group of ranks gets the same parts.
"""

import functools
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.linear_maps import Ghosts
from qpat_fem.base.parallel import Comm, offset, total
from qpat_fem.geometry.mesh_arrays import MeshArrays, bisect

# Halvings of the range in which a cut is sought: enough to part cells whose centres are level.
_HALVINGS = 48


def from_whole(comm: Comm, arrays: MeshArrays) -> dolfinx.mesh.Mesh:
    """Of a mesh that every rank holds."""
    owners: Ints = np.zeros(len(arrays.cells), np.int32)
    if comm.size > 1:
        corners = arrays.points.take(arrays.cells.T, axis=0)
        owners = bisect(corners.mean(axis=0), comm.size)
    wholes: tuple[Any, ...] = arrays.cells, arrays.points, owners
    return _distributed(comm, *(np.array_split(x, comm.size)[comm.rank] for x in wholes))


def from_runs(comm: Comm, cells: Ints, points: Floats) -> dolfinx.mesh.Mesh:
    """Of a mesh of which each rank holds a run of the cells and a run of the points."""
    ghosts = Ghosts(comm, len(points), cells)
    centres = ghosts.apply(points.T).T[ghosts.local(cells)].mean(axis=1)
    order = (offset(comm, len(cells)) + np.arange(len(cells))) / total(comm, len(cells))
    return _distributed(comm, cells, points, _bisect_runs(comm, centres, order, comm.size))


def _bisect_runs(comm: Comm, centres: Floats, order: Floats, parts: int) -> Ints:
    """`bisect` for cells on all ranks. Their ``order``, from 0 to 1, breaks ties."""
    owners = np.zeros(len(centres), np.int32)
    if parts == 1:
        return owners
    lows = total(comm, centres.min(axis=0, initial=np.inf), MPI.MIN)
    spans = total(comm, centres.max(axis=0, initial=-np.inf), MPI.MAX) - lows
    axis, half = spans.argmax(), parts // 2
    heights = (centres[:, axis] - lows[axis]) / spans[axis] + 1e-6 * order
    wanted, low, high = total(comm, len(centres)) * half // parts, 0.0, 2.0
    for _ in range(_HALVINGS):
        cut = (low + high) / 2
        low, high = (cut, high) if total(comm, np.sum(heights < cut)) < wanted else (low, cut)
    below = heights < high
    owners[below] = _bisect_runs(comm, centres[below], order[below], half)
    owners[~below] = half + _bisect_runs(comm, centres[~below], order[~below], parts - half)
    return owners


@functools.cache
def _element(dim: int) -> Any:
    return basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))


def _distributed(comm: Comm, cells: Ints, points: Floats, owners: Ints) -> dolfinx.mesh.Mesh:
    def partitioner(*_: Any) -> Any:
        return dolfinx.cpp.graph.AdjacencyList_int32(owners.reshape(-1, 1))

    return dolfinx.mesh.create_mesh(
        comm,
        np.ascontiguousarray(cells, np.int64),
        ufl.Mesh(_element(points.shape[1])),
        np.ascontiguousarray(points, float),
        partitioner,
    )
