"""Smooth functions whose zero level is the outline of a set of pixels."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.meshing.mending import filled, neighbours

# Widths σ of the Gaussians, in pixels. The narrowest keeps a lone voxel. The widest spans the
# longest steps, about 2√r pixels, on an outline of radius r = 100 pixels.
_WIDTHS = (0.5, 1.0, 2.0, 3.5, 6.0)
# How far a pixel's centre may lie on the wrong side, in pixels: its face is then about one off.
_TOLERANCE = 0.6
# The slope, relative to a plane outline's, under which a filter is about to erase a thin part.
_LEAST_SLOPE = 0.7
# Pixels around a region beyond which the widest filter feels nothing of note.
MARGIN = 16


@dataclass(frozen=True, eq=False)
class LevelSet:
    """A cubic spline that is positive inside a mask, and near its outline about the distance.

    Attributes:
        mask: the pixels inside, in a window of the image.
        open: the window's pixels that no earlier level set has claimed.
        start: (dim,), the index of the window's first pixel.
        spacing: (dim,). Pixel i has its centre at (i + 1/2) spacing.
        coefficients: the spline's, on the window.
    """

    mask: Bools
    open: Bools
    start: Ints
    spacing: Floats
    coefficients: Floats

    def __call__(self, points: Floats) -> Floats:
        """The values at points (points, dim), in pixels; -1 beyond the window."""
        indices = points / self.spacing - self.start - 0.5
        within = ((indices > -1) & (indices < self.mask.shape)).all(axis=1)
        values = np.full(len(points), -1.0)
        values[within] = ndimage.map_coordinates(
            self.coefficients, indices[within].T, float, mode="nearest", prefilter=False
        )
        return values


def body_level_set(padded: Bools, spacing: Floats) -> LevelSet:
    """The level set of the body, from its mask with `MARGIN` more pixels on every side."""
    start = np.full(padded.ndim, -MARGIN)
    return LevelSet(padded, np.ones_like(padded), start, spacing, _spline(padded))


def region_level_sets(
    labels: Ints, spacing: Floats, blur: float | None = None
) -> tuple[dict[int, LevelSet], int]:
    """Level sets that claim the regions from the body in turn, and the region that is left.

    Each region is first continued through the outside and through those claimed before it. So it
    crosses their outlines cleanly, and a thin layer is the gap between two thick shapes.
    With a ``blur``, the outlines are smoothed over that length wherever this takes them.
    """
    *order, last = _claiming_order(labels)
    boxes = ndimage.find_objects(labels)
    labels = np.pad(labels, MARGIN, mode="edge")
    unclaimed = labels > 0
    level_sets = {}
    for label in order:
        window = tuple(slice(span.start, span.stop + 2 * MARGIN) for span in boxes[label - 1])
        known = unclaimed[window].copy()
        mask = filled(labels[window], known) == label
        start = np.array([span.start for span in window]) - MARGIN
        spline = _spline(mask) if blur is None else _even_spline(mask, blur / spacing)
        level_sets[label] = LevelSet(mask, known, start, spacing, spline)
        unclaimed[window] &= ~mask
    return level_sets, last


def _claiming_order(labels: Ints) -> list[int]:
    """Least contact with the remaining regions first: inclusions, then layers from one side."""
    first, second = neighbours(labels)
    contact = np.zeros((int(labels.max()) + 1,) * 2, int)
    np.add.at(contact, (first[first != second], second[first != second]), 1)
    contact += contact.T
    counts = np.bincount(labels.ravel())
    remaining = sorted(np.flatnonzero(counts[1:]) + 1, key=lambda label: counts[label])
    order = []
    while remaining:
        least = contact[np.ix_(remaining, remaining)].sum(axis=1).argmin()
        order.append(int(remaining.pop(least)))
    return order


def _spline(mask: Bools) -> Floats:
    """Blur the mask, at each place as widely as keeps the outline true to the pixels."""
    signs = np.where(mask, np.float32(1), np.float32(-1))
    rim = ndimage.binary_dilation(mask) & ~ndimage.binary_erosion(mask, border_value=1)
    # The Laplacian counts unlike neighbours twice. Pixels that hang on by one face or by corners
    # count double, or a thin slanting line would fall into beads.
    lone = abs(ndimage.laplace(signs)) >= 2 * (2 * mask.ndim - 1)
    field = _blurred(np.where(lone, 2 * signs, signs), _WIDTHS[0])
    for width in _WIDTHS[1:]:
        wider = _blurred(signs, width)
        slope = np.sqrt(sum(np.gradient(wider, axis=i) ** 2 for i in range(mask.ndim)))
        untrue = (signs * wider < -_TOLERANCE) | (
            rim & (slope < _LEAST_SLOPE * _plane_slope(width))
        )
        # A filter's error reaches about two widths from the corner or thin part that causes it.
        near = ndimage.maximum_filter(untrue, 2 * round(2 * width) + 1)
        if near[rim].all():
            continue
        weight = ndimage.gaussian_filter(near.astype(np.float32), 0.7 * width, truncate=3)
        field = weight * field + (1 - weight) * (wider + _shrinkage(wider, mask, width))
    return ndimage.spline_filter(field, output=np.float32, mode="nearest")


def _even_spline(mask: Bools, widths: Floats) -> Floats:
    """Blur the mask by the same widths (dim,), in pixels, everywhere."""
    signs = np.where(mask, np.float32(1), np.float32(-1))
    field = _blurred(signs, widths.clip(max=_WIDTHS[-1]))
    return ndimage.spline_filter(field, output=np.float32, mode="nearest")


def _shrinkage(field: Floats, mask: Bools, width: float) -> Floats:
    """How far the zero level lies inside the mask's outline, on average over a width around."""
    lost = ndimage.gaussian_filter(mask - (0.5 + field).clip(0, 1), width, truncate=3)
    outline = ndimage.gaussian_filter((1 - abs(field)).clip(min=0), width, truncate=3)
    # Far from the outline both vanish. On it, the second is 0.4 / width.
    return lost / (outline + 0.01 / width)


def _plane_slope(width: float) -> float:
    """The slope at the furthest that a pixel of the rim can be from a plane outline: one pixel."""
    profile = _blurred(np.sign(np.arange(-MARGIN, MARGIN + 1.0)), width)
    return float(np.gradient(profile)[MARGIN + 1])


def _blurred(signs: Floats, width: Floats | float) -> Floats:
    """Tukey's twicing, 2G - G², which shrinks a bend far less than the Gaussian G alone."""
    once = ndimage.gaussian_filter(signs, width, mode="nearest")
    twice = ndimage.gaussian_filter(once, width, mode="nearest")
    slope = (2 - 0.5**0.5) * (2 / np.pi) ** 0.5 / float(np.mean(width))
    return (2 * once - twice) / slope
