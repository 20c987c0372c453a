"""Integrals of the pixels over shells of equal time of flight, and their transpose.

Seen from afar, a voxel spreads over the distance like three boxes convolved, and a flat patch of an
element like two more. The voxel's widest is kept, which alone keeps a uniform field from aliasing.
The others merge into a second box of the same variance. This trapezoid is integrated exactly
against the hat function of each bin, which gives a few *taps*. Several images, and several terms of
each, pass through the same taps in the lanes of the processor's vectors.

All lengths are in bins.
"""

from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.lanes import Size, item, load, put, store

# No box is narrower than this, or dividing by its width would cost digits.
_NARROWEST = np.float32(0.05)


class Taps(NamedTuple):
    """The footprints of all pixels for some patches.

    Attributes:
        owners: (patches,), each one's detector.
        first: (patches, pixels), the first bin that a pixel reaches.
        weights: (patches, taps, pixels), what its unit pressure adds to that bin and the next ones.
        losses: (patches, pixels), the loss on the way, mapped to the interval from −1 to 1.
    """

    owners: Ints
    first: Ints
    weights: Floats
    losses: Floats


class Lanes(NamedTuple):
    """What the lanes of one vector hold. Those beyond the ``places`` are idle.

    Attributes:
        powers: (2 or more, lanes), 1 where a lane takes that power of the loss.
        places: (used lanes, 2), each one's image and its term of the shells.
        profiles: (used lanes,), the profile of that term.
    """

    powers: Floats
    places: Ints
    profiles: Ints


@kernel
def footprints(
    centres: Floats,
    edges: Floats,
    slowness: Floats,
    patches: Floats,
    delays: Floats,
    gains: Floats,
    out: Floats,
) -> None:
    """Fill ``out`` (4, patches, pixels): the distance, both boxes' half-widths, and the amplitude.

    All arrays are single. ``centres`` is (3, pixels), and ``edges`` has a voxel's three, flat. A
    patch's row has its centre, width, height and sag, its weight, and 1 if its waves are spherical.
    """
    xs, ys, zs = centres[0], centres[1], centres[2]
    e0, e1, e2, e3, e4, e5, e6, e7, e8 = edges
    half, one = np.float32(0.5), np.float32(1)
    for p in range(len(patches)):
        x0, y0, z0, wx, wy, wz, hx, hy, hz, sx, sy, sz, weight, spherical = patches[p]
        squared = wx * wx + wy * wy + wz * wz + hx * hx + hy * hy + hz * hz
        closest, sag = one / np.sqrt(one + squared), np.sqrt(sx * sx + sy * sy + sz * sz)
        distances, wide, narrow, amplitudes = out[0, p], out[1, p], out[2, p], out[3, p]
        later, louder = delays[p], gains[p]
        for i in range(len(xs)):
            x, y, z = xs[i] - x0, ys[i] - y0, zs[i] - z0
            distance = np.sqrt(x * x + y * y + z * z + _NARROWEST)
            inverse = one / distance
            stretch = slowness[i] * inverse
            a, b = (e0 * x + e1 * y + e2 * z) * stretch, (e3 * x + e4 * y + e5 * z) * stretch
            c = (e6 * x + e7 * y + e8 * z) * stretch
            w, h = (wx * x + wy * y + wz * z) * inverse, (hx * x + hy * y + hz * z) * inverse
            widest = max(max(abs(a), abs(b)), max(abs(c), _NARROWEST))
            rest = a * a + b * b + c * c + w * w + h * h - widest * widest
            # A flat patch lies further away on average than its centre. And off its axis, a curved
            # element is less near than its sag makes it on the axis.
            further = (squared - w * w - h * h) * min(inverse, closest) * np.float32(1 / 24)
            further += sag - (sx * x + sy * y + sz * z) * inverse
            distances[i] = distance + further + later[i]
            wide[i], narrow[i] = half * widest, half * np.sqrt(max(rest, _NARROWEST * _NARROWEST))
            amplitudes[i] = weight * louder[i] * (one + spherical * (min(inverse, half) - one))


@inlined
def _rounded_off(offset: np.float32) -> np.float32:
    """Six times what averaging with a hat adds to the ramp max(offset, 0)."""
    near = max(np.float32(1) - abs(offset), np.float32(0))
    return near * near * near


@kernel
def share_out(shapes: Floats, low: float, bins: int, first: Ints, weights: Floats) -> None:
    """From `footprints` to the arrays of Taps, for so many bins from the distance ``low`` on."""
    count = weights.shape[1]
    offsets = np.empty(shapes.shape[2], np.float32)
    last = np.float32(bins - count)
    for p in range(shapes.shape[1]):
        distances, wide, narrow, amplitudes = shapes[0, p], shapes[1, p], shapes[2, p], shapes[3, p]
        for i in range(len(offsets)):
            place = distances[i] - np.float32(low)
            start = min(max(np.floor(place - wide[i] - narrow[i]), np.float32(0)), last)
            first[p, i], offsets[i] = np.int32(start), start - place
        for tap in range(count):
            row = weights[p, tap]
            for i in range(len(offsets)):
                u = abs(offsets[i] + np.float32(tap))
                outer, inner = wide[i] + narrow[i], abs(wide[i] - narrow[i])
                trapezoid = min(max(outer - u, np.float32(0)), outer - inner)
                corners = _rounded_off(u - outer) - _rounded_off(u - inner)
                corners += _rounded_off(u + outer) - _rounded_off(u + inner)
                area = np.float32(4) * wide[i] * narrow[i]
                row[i] = amplitudes[i] * (trapezoid + corners * np.float32(1 / 6)) / area


@inlined
def _factors(powers: Floats, loss: float, width: Size) -> Floats:
    """Each lane's power of the loss. ``powers[k]`` is 1 in the lanes that take the k-th."""
    if len(powers) == 2:
        return loss * load(powers, 1, width) + load(powers, 0, width)
    factors = load(powers, len(powers) - 1, width)
    for k in range(len(powers) - 2, -1, -1):
        factors = loss * factors + load(powers, k, width)
    return factors


@kernel
def integrate(
    pixels: Floats, taps: Taps, lanes: Lanes, sums: Floats, shells: Floats, width: Size, run: Size
) -> None:
    """Add to ``shells`` (images, detectors, terms, bins), from ``pixels`` (pixels, lanes).

    ``sums`` (bins, lanes) is room to work in. The taps come in runs of a length that the compiler
    knows, which halves the time.
    """
    powers, places, _ = lanes
    count, size = taps.weights.shape[1:]
    for p in range(len(taps.owners)):
        if p == 0 or taps.owners[p - 1] != taps.owners[p]:
            sums[:] = 0
        first, losses = taps.first[p], taps.losses[p]
        for start in range(0, count, len(run)):
            weights, own = taps.weights[p, start:], sums[start:]
            for i in range(size):
                value = load(pixels, i, width) * _factors(powers, item(losses, i), width)
                row = item(first, i)
                for tap in range(len(run)):
                    added = item(weights, tap * size + i) * value
                    store(own, row + tap, load(own, row + tap, width) + added)
        if p + 1 == len(taps.owners) or taps.owners[p + 1] != taps.owners[p]:
            for lane in range(len(places)):
                out = shells[places[lane, 0], taps.owners[p], places[lane, 1]]
                for j in range(len(out)):
                    out[j] += item(sums, j * len(width) + lane)


@kernel
def spread(
    pixels: Floats, taps: Taps, lanes: Lanes, loads: Floats, shells: Floats, width: Size, run: Size
) -> None:
    """The transpose of `integrate`: add to ``pixels``."""
    powers, places, _ = lanes
    count, size = taps.weights.shape[1:]
    loads[:] = 0
    for p in range(len(taps.owners)):
        if p == 0 or taps.owners[p - 1] != taps.owners[p]:
            for lane in range(len(places)):
                given = shells[places[lane, 0], taps.owners[p], places[lane, 1]]
                for j in range(len(given)):
                    put(loads, j * len(width) + lane, given[j])
        first, losses = taps.first[p], taps.losses[p]
        for start in range(0, count, len(run)):
            weights, own = taps.weights[p, start:], loads[start:]
            for i in range(size):
                row = item(first, i)
                value = item(weights, i) * load(own, row, width)
                for tap in range(1, len(run)):
                    value += item(weights, tap * size + i) * load(own, row + tap, width)
                value = value * _factors(powers, item(losses, i), width)
                store(pixels, i, load(pixels, i, width) + value)
