"""A body's outline in images of its initial pressure."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.parallel import Comm, collectively
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.meshing.shapes import outline_arrays


def proposed_outline(images: Sequence[Image]) -> Bools:
    """The largest bright object in some images on the same pixels, closed and filled.

    A body's rim is its brightest large feature, since the light enters there.
    """
    summed = sum(x.values / (x.values.max() + 1e-300) for x in images)
    size = max(images[0].values.shape)
    smooth = ndimage.gaussian_filter(summed, size / 300)
    # Vessels would otherwise be the bright class, and the rest of the body the dark one.
    clipped = smooth.clip(max=np.quantile(smooth, 0.9))
    bright = np.pad(clipped > _otsu(clipped), reach := size // 25 + 1)
    grown = ndimage.distance_transform_edt(~bright) < reach
    body = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown)) >= reach
    body = (
        ndimage.gaussian_filter(1.0 * body, size / 100)[(slice(reach, -reach),) * body.ndim] > 0.5
    )
    parts, count = ndimage.label(body)
    return parts == 1 + np.bincount(parts.ravel())[1:].argmax() if count else body


def outlined_body(images: Sequence[Image], length_unit: str, comm: Comm) -> Domain:
    """A coarse mesh of the `proposed_outline`."""
    labels = images[0].with_values(1.0 * proposed_outline(images))
    with collectively(comm):
        arrays = outline_arrays(
            labels, "auto", length_unit, is_slice=False, region_names={}, follow_thin_parts=False
        )
    return Domain.from_arrays(arrays, length_unit=length_unit, comm=comm)


def _otsu(values: Floats) -> float:
    """The threshold that sets two classes of values furthest apart."""
    counts, edges = np.histogram(values, 256)
    below, sums = counts.cumsum()[:-1], (counts * edges[:-1]).cumsum()
    apart = (sums[-1] * below / values.size - sums[:-1]) ** 2 / (below * (values.size - below) + 1)
    return float(edges[1 + apart.argmax()])
