"""Find the parts of a label volume that are too thin for the cells to follow."""

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats, Ints

#: A part is thin below this share of the cell size. A vessel of that diameter already needs edges
#: of a quarter of the cell size, and so 64 times as many cells as the tissue around it.
THIN = 0.5
# A thick part with less than this volume, in cubes of the cell size, is not worth its own outline.
# It is a ball about as wide as a cell, which takes several hundred cells to follow.
_SMALLEST = 0.5


def without_thin_parts(labels: Ints, spacing: Floats, cell_size: float) -> Ints:
    """The labels, with their thin parts given to the nearest thick ones."""
    cores = _cores(labels, spacing, cell_size)
    if not cores.any():
        commonest = np.bincount(labels[labels > 0]).argmax()
        return np.where(labels > 0, commonest, 0).astype(labels.dtype)
    nearest = ndimage.distance_transform_edt(~cores, spacing, False, True)
    return labels[tuple(nearest)] * (labels > 0)


def displaced(labels: Ints, others: Ints) -> Bools:
    """The voxels that have lost their label in ``others``, and not merely by a shift of one voxel.

    These are the voxels that have no neighbour left with their label, and the changed ones that
    touch them.
    """
    changed = np.argwhere((labels != others) & (labels > 0))
    own, last = labels[tuple(changed.T)], np.array(labels.shape) - 1
    alone = np.ones(len(changed), bool)
    for step in np.ndindex(3, 3, 3):
        alone &= others[tuple((changed + step - 1).clip(0, last).T)] != own
    found = np.zeros(labels.shape, bool)
    found[tuple(changed[alone].T)] = True
    return ndimage.maximum_filter(found, 3) & (labels != others) & (labels > 0)


def share_of_outlines(labels: Ints, marked: Bools) -> float:
    """The share of the voxels along the regions' outlines that are marked."""
    return float(marked[_rim(labels) & (labels > 0)].mean())


def _rim(labels: Ints) -> Bools:
    """The voxels that share a face with another label."""
    rim = np.zeros(labels.shape, bool)
    for axis in range(labels.ndim):
        view, marks = np.moveaxis(labels, axis, 0), np.moveaxis(rim, axis, 0)
        differs = view[1:] != view[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    return rim


def _cores(labels: Ints, spacing: Floats, cell_size: float) -> Bools:
    """The voxels around which a ball as wide as the thinnest thick part fits into their region."""
    # A layer whose middle is d from the centres of its outermost voxels is 2 d and one or two
    # voxels thick.
    radius = THIN * cell_size / 2
    depth = radius - 0.75 * spacing.min()
    cores = (ndimage.distance_transform_edt(~_rim(labels), spacing) >= depth) & (labels > 0)
    if depth <= 0:
        return cores
    # A core stands for the part that reaches one radius further, so this is the smallest one's.
    ball = 4 * np.pi / 3
    least = ball * ((_SMALLEST / ball) ** (1 / 3) * cell_size - radius) ** 3
    parts, _ = ndimage.label(cores)
    return cores & (np.bincount(parts.ravel()) * spacing.prod() >= least)[parts]
