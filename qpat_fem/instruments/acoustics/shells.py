"""Integrals of the pixels over spheres or circles around each detector, and their transpose.

Seen from afar, a voxel spreads over the distance like three boxes convolved. The widest is kept,
which alone keeps a uniform field from aliasing; the others and the element's width merge into a
second of the same variance. The trapezoid's second derivative is four points. They are shared out
with cubic B-splines and summed twice, which gives the integrals averaged with a hat, exactly.

All lengths are in bins.
"""

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.lanes import item, load, quartet, sized, store

# Pixels whose geometry is worked out at once, in vector registers and in the first cache.
_RUN = 512
# No box is narrower than this, or dividing by its width would cost digits.
_NARROWEST = np.float32(0.05)
_FOUR = sized(4)


@inlined
def _footprints(
    centres: Floats, first: int, count: int, detector: Floats, edges: Floats, out: Floats
) -> None:
    """Rows of ``out``: the distance, both boxes' half-widths, and the height of a unit's steps.

    ``detector`` holds the position, the element's width as a vector, and 1 for spherical waves.
    """
    xs, ys, zs = centres[0, first:], centres[1, first:], centres[2, first:]
    x0, y0, z0, wx, wy, wz, spherical = detector
    e0, e1, e2, e3, e4, e5, e6, e7, e8 = edges
    half, one, squared = np.float32(0.5), np.float32(1), wx * wx + wy * wy + wz * wz
    closest = one / np.sqrt(one + squared)
    distances, wide, narrow, heights = out[0], out[1], out[2], out[3]
    for i in range(count):
        x, y, z = xs[i] - x0, ys[i] - y0, zs[i] - z0
        distance = np.sqrt(x * x + y * y + z * z + _NARROWEST)
        inverse = one / distance
        a, b = (e0 * x + e1 * y + e2 * z) * inverse, (e3 * x + e4 * y + e5 * z) * inverse
        c, w = (e6 * x + e7 * y + e8 * z) * inverse, (wx * x + wy * y + wz * z) * inverse
        widest = max(max(abs(a), abs(b)), max(abs(c), _NARROWEST))
        rest = np.sqrt(
            max(a * a + b * b + c * c + w * w - widest * widest, _NARROWEST * _NARROWEST)
        )
        # A flat element lies further away on average than its centre.
        distances[i] = distance + (squared - w * w) * min(inverse, closest) * np.float32(1 / 24)
        wide[i], narrow[i] = half * widest, half * rest
        heights[i] = (one + spherical * (min(inverse, half) - one)) / (widest * rest)


@inlined
def _corners(
    shape: Floats, count: int, low: float, corner: int, bins: Ints, parts: Floats
) -> float:
    """The bin of one corner of each trapezoid, and its place in it. Returns the corner's sign."""
    outer, inner = 1.0 - 2 * (corner & 1), 1.0 - (corner & 2)
    distances, wide, narrow = shape[0], shape[1], shape[2]
    for i in range(count):
        place = distances[i] - low + outer * wide[i] + inner * narrow[i]
        bins[i] = np.int32(place)
        parts[i] = place - np.floor(place)
    return outer * inner


@kernel
def integrate(
    pressure: Floats, centres: Floats, edges: Floats, detectors: Floats, low: float, shells: Floats
) -> None:
    """Add to ``shells`` (detectors, bins), whose first bin is at the distance ``low``.

    ``centres`` (3, pixels), ``edges`` (a voxel's three, flat) and ``detectors`` are single.
    """
    bins, shape = shells.shape[1], np.empty((4, _RUN), np.float32)
    places, parts = np.empty(_RUN, np.int32), np.empty(_RUN)
    powers, second = np.empty((bins, 4)), np.empty(bins + 3)
    for d in range(len(detectors)):
        powers[:] = 0
        for first in range(0, len(pressure), _RUN):
            count = min(_RUN, len(pressure) - first)
            _footprints(centres, first, count, detectors[d], edges, shape)
            for corner in range(4):
                sign = _corners(shape, count, low, corner, places, parts)
                for i in range(count):
                    weight = sign * item(pressure, first + i) * item(shape, 3 * _RUN + i)
                    part, row = item(parts, i), item(places, i)
                    once = weight * part
                    terms = quartet(weight, once, once * part, once * (part * part))
                    store(powers, row, load(powers, row, _FOUR) + terms)
        second[:] = 0
        for j in range(bins):
            s0, s1, s2, s3 = powers[j]
            second[j] += (s0 - 3 * s1 + 3 * s2 - s3) / 6
            second[j + 1] += (4 * s0 - 6 * s2 + 3 * s3) / 6
            second[j + 2] += (s0 + 3 * s1 + 3 * s2 - 3 * s3) / 6
            second[j + 3] += s3 / 6
        slope, height = 0.0, 0.0
        for j in range(bins):
            slope += second[j]
            height += slope
            shells[d, j] += height


@kernel
def spread(
    shells: Floats, centres: Floats, edges: Floats, detectors: Floats, low: float, pressure: Floats
) -> None:
    """The transpose of `integrate`: add to ``pressure``."""
    bins, shape = shells.shape[1], np.empty((4, _RUN), np.float32)
    places, parts = np.empty(_RUN, np.int32), np.empty(_RUN)
    cubics, second = np.empty((bins, 4)), np.zeros(bins + 3)
    for d in range(len(detectors)):
        slope, height = 0.0, 0.0
        for j in range(bins - 1, -1, -1):
            slope += shells[d, j]
            height += slope
            second[j] = height
        for j in range(bins):
            s0, s1, s2, s3 = second[j : j + 4]
            cubics[j, 0], cubics[j, 1] = (s0 + 4 * s1 + s2) / 6, (s2 - s0) / 2
            cubics[j, 2], cubics[j, 3] = (s0 + s2) / 2 - s1, (s3 - s0) / 6 + (s1 - s2) / 2
        for first in range(0, len(pressure), _RUN):
            count = min(_RUN, len(pressure) - first)
            _footprints(centres, first, count, detectors[d], edges, shape)
            run = pressure[first:]
            for corner in range(4):
                sign = _corners(shape, count, low, corner, places, parts)
                for i in range(count):
                    part, row = item(parts, i), 4 * item(places, i)
                    upper = item(cubics, row + 2) + part * item(cubics, row + 3)
                    value = item(cubics, row) + part * item(cubics, row + 1) + part * part * upper
                    run[i] += sign * item(shape, 3 * _RUN + i) * value
