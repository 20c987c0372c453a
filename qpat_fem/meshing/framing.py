"""The box in which a body is meshed. A flat end of the body lies in a side of the box."""

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.meshing.level_sets import MARGIN

# Pixels between a curved surface and the box, so that the two never meet.
_CLEARANCE = 3
# A curved surface that grazes a plane is at least √3 times as wide two pixels further in, less a
# little for rounding to pixels. A body that is cut off widens more slowly.
_GRAZING = 1.5


def framed(labels: Ints) -> tuple[Ints, Ints, Bools]:
    """Crop the labels to the body, leaving room on each side where it is not cut off flat.

    Returns:
        The new labels; the index that their first pixel has in the image; and the body's mask
        with `MARGIN` more pixels on every side, continued straight through its flat ends.
    """
    (box,) = ndimage.find_objects((labels > 0).astype(np.uint8))
    labels = labels[box]
    body = labels > 0
    ends = [
        [_flat_end(np.moveaxis(body, axis, 0)[::step]) for step in (1, -1)]
        for axis in range(body.ndim)
    ]
    room = np.array([[0 if end.any() else _CLEARANCE for end in pair] for pair in ends])
    padded = np.pad(body, room + MARGIN, mode="edge")
    for axis, pair in enumerate(ends):
        for side, end in enumerate(pair):
            beyond = np.moveaxis(padded, axis, 0)[:: 1 - 2 * side][: room[axis, side] + MARGIN]
            beyond &= np.pad(end, np.delete(room, axis, axis=0) + MARGIN, mode="edge")
    start = np.array([span.start for span in box]) - room[:, 0]
    return np.pad(labels, room), start, padded


def _flat_end(body: Bools) -> Bools:
    """The pixels of the first layer where the body is cut off, and does not merely graze."""
    layers = body[0], body[min(2, len(body) - 1)]
    patches, count = ndimage.label(layers[0] | layers[1])
    outer, inner = (
        ndimage.maximum(_widths(layer), patches, np.arange(count + 1)) for layer in layers
    )
    return layers[0] & (inner < _GRAZING * outer)[patches]


def _widths(layer: Bools) -> Floats:
    """Twice the distance from each pixel's centre to the edge of its patch."""
    distances = ndimage.distance_transform_edt(np.pad(layer, 1))[(slice(1, -1),) * layer.ndim]
    return np.where(layer, 2 * distances - 1, 0)
