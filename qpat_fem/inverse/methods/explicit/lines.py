"""Integrals of fields of pixels along straight paths.

A path is walked backwards from its end, by the midpoint rule with one step to a pixel, over the
field's multilinear interpolant. Along a row of pixels that is their exact sum. The kernels treat
a plane as a space that is one pixel thick.
"""

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel


class Paths:
    """Paths by their ends in pixel indices, their indices per unit length, and their lengths."""

    def __init__(self, ends: Floats, slopes: Floats, lengths: Floats) -> None:
        padding = (0, 0), (0, 3 - ends.shape[1])
        self._paths = np.pad(ends, padding), np.pad(slopes, padding), np.array(lengths, float)

    def integrate(self, field: Floats) -> Floats:
        """The integral of a field along each path."""
        return _integrate(*self._paths, _solid(field))

    def integrate_splines(
        self, field: Floats, counts: Ints, rows: Ints, weights: Floats, out: Floats
    ) -> None:
        """Add to ``out[rows]`` each path's weight times its integrals of field x spline.

        The quadratic B-splines, ``counts`` along the axes, have even knots across the pixels.
        """
        counts = np.append(counts, [1] * (3 - len(counts))).astype(np.int64)
        _integrate_splines(*self._paths, _solid(field), counts, rows, weights, out)


def _solid(field: Floats) -> Floats:
    return np.ascontiguousarray(np.atleast_3d(field), float)


@inlined
def _bracket(index: float, size: int) -> tuple[int, int, float]:
    """The pixels on either side of a place, and the weight of the second."""
    index = min(max(index, 0.0), size - 1.0)
    below = int(index)
    return below, min(below + 1, size - 1), index - below


@inlined
def _interpolate(field: Floats, place: Floats) -> float:
    i, i1, a = _bracket(place[0], field.shape[0])
    j, j1, b = _bracket(place[1], field.shape[1])
    k, k1, c = _bracket(place[2], field.shape[2])
    value = 0.0
    for layer, weight in ((k, 1 - c), (k1, c)):
        near = (1 - b) * field[i, j, layer] + b * field[i, j1, layer]
        far = (1 - b) * field[i1, j, layer] + b * field[i1, j1, layer]
        value += weight * ((1 - a) * near + a * far)
    return value


@inlined
def _stride(slopes: Floats, path: int) -> float:
    return 1 / max(abs(slopes[path, 0]), abs(slopes[path, 1]), abs(slopes[path, 2]), 1e-100)


@inlined
def _step(
    ends: Floats, slopes: Floats, path: int, done: float, length: float, place: Floats
) -> None:
    for x in range(3):
        place[x] = ends[path, x] - (done + length / 2) * slopes[path, x]


@kernel
def _integrate(ends: Floats, slopes: Floats, lengths: Floats, field: Floats) -> Floats:
    sums, place = np.zeros(len(lengths)), np.empty(3)
    for path in range(len(lengths)):
        stride = _stride(slopes, path)
        for done in range(int(np.ceil(lengths[path] / stride))):
            length = min(stride, lengths[path] - done * stride)
            _step(ends, slopes, path, done * stride, length, place)
            sums[path] += length * _interpolate(field, place)
    return sums


@inlined
def _splines(index: float, size: int, count: int, values: Floats, axis: int) -> int:
    """Write the three splines that do not vanish at a place, and return the first one's number."""
    if count == 1:
        values[axis, 0] = 1.0
        return 0
    knots = min(max((index + 0.5) / size, 0.0), 1 - 1e-12) * (count - 2)
    t = knots - int(knots)
    values[axis, 0], values[axis, 1], values[axis, 2] = (1 - t) ** 2 / 2, 0.5 + t - t * t, t * t / 2
    return int(knots)


@kernel
def _integrate_splines(
    ends: Floats,
    slopes: Floats,
    lengths: Floats,
    field: Floats,
    counts: Ints,
    rows: Ints,
    weights: Floats,
    out: Floats,
) -> None:
    place, values, first = np.empty(3), np.empty((3, 3)), np.empty(3, np.int64)
    for path in range(len(lengths)):
        if weights[path] == 0:
            continue
        stride, row = _stride(slopes, path), rows[path]
        for done in range(int(np.ceil(lengths[path] / stride))):
            length = min(stride, lengths[path] - done * stride)
            _step(ends, slopes, path, done * stride, length, place)
            amount = weights[path] * length * _interpolate(field, place)
            for x in range(3):
                first[x] = _splines(place[x], field.shape[x], counts[x], values, x)
            for i in range(min(3, counts[0])):
                for j in range(min(3, counts[1])):
                    column = ((first[0] + i) * counts[1] + first[1] + j) * counts[2] + first[2]
                    share = amount * values[0, i] * values[1, j]
                    for k in range(min(3, counts[2])):
                        out[row, column + k] += share * values[2, k]
