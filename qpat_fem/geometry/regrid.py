"""Exact integrals over the intersections of two grids' pixels."""

import functools
import math

import numpy as np
from scipy import sparse

from qpat_fem.base.arrays import Floats, ratio
from qpat_fem.geometry.cells import barycentric_gradients
from qpat_fem.geometry.clipping import intersect
from qpat_fem.geometry.image import Grid
from qpat_fem.geometry.mesh_arrays import box_arrays

# In pixels: edges that are closer than this coincide, as after storing them in single precision.
_ALIGNED = 1e-4


def shared_volumes(target: Grid, source: Grid) -> sparse.csr_array:
    """Entry [i, j] is the volume that pixel i of the target shares with pixel j of the source."""
    steps = np.linalg.solve(target.steps, source.steps)
    corner = target.indices(np.array(source.origin))
    if np.abs((steps - np.diag(np.diag(steps))) * source.shape).max() > _ALIGNED:
        return _rotated(target, source)
    axes = zip(target.shape, source.shape, corner, np.diag(steps), strict=True)
    shares = functools.reduce(sparse.kron, (_along_axis(*axis) for axis in axes))
    return sparse.csr_array(target.volume * shares)


def regrid(values: Floats, source: Grid, target: Grid) -> Floats:
    """Values on the source's pixels, averaged over the target's with NaN left out."""
    if source == target:
        return values
    shared, known = shared_volumes(target, source), np.isfinite(values).ravel()
    amounts = shared @ np.where(known, values.ravel(), 0)
    return ratio(amounts, shared @ known.astype(float)).reshape(target.shape)


def _along_axis(count: int, others: int, first: float, step: float) -> sparse.csr_array:
    """The lengths that ``count`` unit intervals share with ``others`` from ``first`` on."""
    edges = first + step * np.arange(others + 1)
    edges = np.where(np.abs(edges - edges.round()) < _ALIGNED, edges.round(), edges)
    cuts = np.union1d(edges, np.arange(count + 1))
    middles = (cuts[1:] + cuts[:-1]) / 2
    rows, columns = np.floor([middles, (middles - first) / step]).astype(int)
    both = (rows >= 0) & (rows < count) & (columns >= 0) & (columns < others)
    return sparse.csr_array((np.diff(cuts)[both], (rows[both], columns[both])), (count, others))


def _rotated(target: Grid, source: Grid) -> sparse.csr_array:
    mesh, parts = box_arrays(source.shape, source.shape), math.factorial(len(source.shape))
    corners = np.ascontiguousarray(target.indices(source.points(mesh.points))[mesh.cells])
    cells, pixels, shares = intersect(
        corners, barycentric_gradients(corners), np.array(target.shape), np.zeros(0, bool)
    )
    volumes = shares.sum(axis=1) * source.volume / parts
    shape = math.prod(target.shape), math.prod(source.shape)
    return sparse.csr_array((volumes, (pixels, cells // parts)), shape)
