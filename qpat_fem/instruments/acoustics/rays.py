"""Rays through a body whose slowness differs from the surroundings' by a small share q.

Write the time of flight from a detector as (R + τ) / c, with the distance R, the direction n away
from the detector, and the surroundings' speed c. The eikonal equation becomes

    n·∇τ = q − |∇⊥τ|² / 2,

where ∇⊥ is the part of the gradient across n. Without the last term these are straight rays. That
term is the time that a bent ray saves, and is taken from the straight rays' τ. The loss L follows
the same rays: n·∇L = α.

Each equation is solved by one upwind sweep away from the detector. Its numerical diffusion averages
the medium across the ray, over less than sound's own Fresnel zone does.
"""

from copy import copy

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.lanes import item, load, put, sized, store
from qpat_fem.geometry.image import Grid, blank
from qpat_fem.geometry.regrid import shared_volumes
from qpat_fem.instruments.acoustics.medium import SoundMedium
from qpat_fem.instruments.acoustics.propagation import Paths

# The most cells of the rays' grid, over those of the medium's. The points may lie far beyond it.
_MOST_CELLS = 2.0
# The tangent of the largest angle by which a ray counts as bent. Beyond it, at a grazed edge, the
# expansion fails and diffraction takes over.
_STEEPEST = np.float32(0.15)
_PAIR = sized(2)


class Rays:
    """A Propagation from some ``points``, for the ``surroundings``' speed in m/s.

    The grid's cells are at least as wide as the ``step``.
    """

    def __init__(
        self, medium: SoundMedium, surroundings: float, points: Floats, step: float = 0.0
    ) -> None:
        dim = medium.shares.ndim
        low, high = medium.grid.bounds()
        low = np.minimum(low, points[:, :dim].min(axis=0))
        high = np.maximum(high, points[:, :dim].max(axis=0))
        affordable = np.prod(high - low) / (_MOST_CELLS * medium.shares.size)
        self._step = max(step, max(medium.grid.volume, affordable) ** (1 / dim))
        # One cell of the surroundings lies all around, so that every point has cells on both sides.
        counts = np.ceil((high - low) / self._step - 1e-6).astype(int) + 2
        self._grid: Grid = blank(counts, self._step, low - self._step).grid
        self._means = shared_volumes(self._grid, medium.grid).tocsr() / self._grid.volume
        self._shape = np.pad(counts, (3 - dim, 0), constant_values=1)
        places = self._grid.indices(points[:, :dim]) - 0.5
        corners = np.floor(places).astype(int).clip(0, counts - 2)
        offsets = np.indices([2] * dim).reshape(dim, -1).T
        self._first = np.ravel_multi_index(corners.T, counts).astype(np.int32)
        self._strides = np.array(np.ravel_multi_index(offsets.T, counts), np.int32)
        parts = (places - corners)[:, None]
        self._weights = np.where(offsets, parts, 1 - parts).prod(axis=2).astype(np.float32)
        self._take(medium, surroundings)

    def through(self, medium: SoundMedium, surroundings: float) -> "Rays":
        """The same for another medium on the same grid."""
        other = copy(self)
        other._take(medium, surroundings)
        return other

    def paths(self, positions: Floats) -> Paths:
        dim = len(self._grid.shape)
        sources = np.pad(self._grid.indices(positions[:, :dim]) - 0.5, [(0, 0), (3 - dim, 0)])
        delays, losses = np.empty((2, len(positions), len(self._first)), np.float32)
        # Along each axis, the cells are visited in the order of their distance from the detector.
        indices = np.arange(self._shape.max())
        away = np.abs(indices - sources[:, :, None])
        orders = np.where(indices < self._shape[:, None], away, np.inf).argsort(kind="stable")
        points = self._first, self._strides, self._weights
        _trace(self._rates, self._shape, self._step, sources, orders, *points, delays, losses)
        return Paths(delays, losses, np.broadcast_to(self._gains, delays.shape))

    def _take(self, medium: SoundMedium, surroundings: float) -> None:
        fields = medium.excess(surroundings), medium.shares * medium.attenuation
        rates = self._means @ np.column_stack([x.ravel() for x in fields])
        self._rates = np.ascontiguousarray(rates, np.float32)
        around = rates[self._first[:, None] + self._strides, 0]
        self.slowness: Floats = 1 + (self._weights * around).sum(axis=1)
        # The pressure radiates as 1 / c², and at a uniform density a wave's amplitude goes as √c.
        self._gains = (self.slowness**1.5).astype(np.float32)
        cells = rates.reshape(*self._grid.shape, 2)
        self.delays = -self._longest(-cells[..., 0]), self._longest(cells[..., 0])
        self.most_loss = self._longest(cells[..., 1])

    def _longest(self, rate: Floats) -> float:
        """A bound on the integral of a rate's positive part along any straight line."""
        rate = rate.clip(min=0)
        axes = range(rate.ndim)
        by_axis = [rate.max(axis=tuple(x for x in axes if x != axis)).sum() for axis in axes]
        return float(self._step * np.linalg.norm(by_axis))


@kernel
def _sweep(rates: Floats, shape: Ints, source: Floats, orders: Ints, out: Floats) -> None:
    """Solve n·∇u = rate for two rates at once, in units of cells. u is that where a ray leaves."""
    for a in range(shape[0]):
        i = orders[0, a]
        x = _offset(i, source[0])
        back_x = _upwind(x, i, shape[0]) * shape[1] * shape[2]
        for b in range(shape[1]):
            j = orders[1, b]
            y = _offset(j, source[1])
            back_y = _upwind(y, j, shape[1]) * shape[2]
            for c in range(shape[2]):
                k = orders[2, c]
                z = _offset(k, source[2])
                back_z = _upwind(z, k, shape[2])
                cell = (i * shape[1] + j) * shape[2] + k
                inverse = np.float32(1) / (abs(x) + abs(y) + abs(z) + np.float32(1e-6))
                value = np.sqrt(x * x + y * y + z * z) * inverse * load(rates, cell, _PAIR)
                if back_x:
                    value += abs(x) * inverse * load(out, cell - back_x, _PAIR)
                if back_y:
                    value += abs(y) * inverse * load(out, cell - back_y, _PAIR)
                if back_z:
                    value += abs(z) * inverse * load(out, cell - back_z, _PAIR)
                store(out, cell, value)


@inlined
def _offset(index: int, source: float) -> np.float32:
    """From the source to a cell along one axis, and 0 in the layer of cells that holds the source.

    No ray enters that layer from another, so its cells must take their whole value from within it.
    """
    offset = np.float32(index) - np.float32(source)
    return offset if abs(offset) > 0.5 else np.float32(0)


@inlined
def _upwind(offset: np.float32, index: int, count: int) -> int:
    """By how much a cell's index exceeds that of its neighbour towards the source; 0 if none."""
    if offset > 0.5 and index > 0:
        return 1
    return -1 if offset < -0.5 and index < count - 1 else 0


@kernel
def _trace(
    rates: Floats,
    shape: Ints,
    step: float,
    sources: Floats,
    orders: Ints,
    first: Ints,
    strides: Ints,
    weights: Floats,
    delays: Floats,
    losses: Floats,
) -> None:
    """τ and L at some points, which lie between the cells ``first + strides``."""
    leaving, bent = np.empty_like(rates), np.empty_like(rates)
    pair = np.empty(2, np.float32)
    for d in range(len(sources)):
        source = sources[d]
        _sweep(rates, shape, source, orders[d], leaving)
        _to_centres(rates, shape, source, leaving)
        _bend(rates, shape, source, leaving, bent)
        _sweep(bent, shape, source, orders[d], leaving)
        _to_centres(bent, shape, source, leaving)
        for p in range(len(first)):
            value = np.float32(0) * load(leaving, 0, _PAIR)
            for corner in range(len(strides)):
                value += weights[p, corner] * load(leaving, first[p] + strides[corner], _PAIR)
            store(pair, 0, np.float32(step) * value)
            delays[d, p], losses[d, p] = pair[0], pair[1]


@kernel
def _to_centres(rates: Floats, shape: Ints, source: Floats, values: Floats) -> None:
    """Take off the second half of each ray's way through its cell."""
    for i in range(shape[0]):
        for j in range(shape[1]):
            x, y, row = _offset(i, source[0]), _offset(j, source[1]), i * shape[1] + j
            for k in range(shape[2]):
                z, place = _offset(k, source[2]), 2 * (row * shape[2] + k)
                way = np.sqrt(x * x + y * y + z * z) / (abs(x) + abs(y) + abs(z) + np.float32(1e-6))
                way *= np.float32(0.5)
                put(values, place, item(values, place) - way * item(rates, place))
                put(values, place + 1, item(values, place + 1) - way * item(rates, place + 1))


@kernel
def _bend(rates: Floats, shape: Ints, source: Floats, straight: Floats, bent: Floats) -> None:
    """The rates with q − |∇⊥τ|² / 2 in place of q, by central differences of the straight τ."""
    for place in range(rates.size):
        put(bent, place, item(rates, place))
    edge, half = min(shape[0] - 1, 1), np.float32(0.5)
    along_y = 2 * shape[2]
    along_x = edge * along_y * shape[1]
    for i in range(edge, shape[0] - edge):
        for j in range(1, shape[1] - 1):
            x, y, row = np.float32(i - source[0]), np.float32(j - source[1]), i * shape[1] + j
            for k in range(1, shape[2] - 1):
                z, place = np.float32(k) - np.float32(source[2]), 2 * (row * shape[2] + k)
                gx = half * (item(straight, place + along_x) - item(straight, place - along_x))
                gy = half * (item(straight, place + along_y) - item(straight, place - along_y))
                gz = half * (item(straight, place + 2) - item(straight, place - 2))
                radial = (gx * x + gy * y + gz * z) ** 2 / (x * x + y * y + z * z + half)
                across = gx * gx + gy * gy + gz * gz - radial
                saved = half * across / (np.float32(1) + across / (_STEEPEST * _STEEPEST))
                put(bent, place, item(rates, place) - saved)
