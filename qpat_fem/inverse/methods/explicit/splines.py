"""Smooth fields over a raster, as sums of B-splines."""

import functools

import numpy as np
from scipy.interpolate import BSpline

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.inverse.methods.explicit.raster import SiteGrid

# Knots are at least this many pixels apart, and the data are pooled this many times as finely.
_CLOSEST_KNOTS = 2.0
_POOLS_PER_KNOT = {2: 2.0, 3: 1.5}
# Curvature counts as slope does over this part of the domain's width.
_STIFFNESS = 0.25


class Splines:
    """About ``most`` quadratic B-splines with even knots across a raster."""

    def __init__(self, raster: SiteGrid, most: int) -> None:
        self._raster, shape = raster, np.array(raster.shape)
        self._size = shape * np.linalg.norm(raster.steps, axis=0)
        spacing = (self._size.prod() / most) ** (1 / len(shape))
        while True:
            spans = np.rint(np.minimum(self._size / spacing, shape / _CLOSEST_KNOTS)).clip(min=1)
            if np.prod(spans + 2) <= max(most, 3 ** len(shape)):
                break
            spacing *= 1.03
        self.counts: Ints = spans.astype(int) + 2
        self._pools = np.ceil(spans * _POOLS_PER_KNOT[len(shape)]).astype(int)

    def pools(self, points: Floats) -> Ints:
        """The number of the small box that holds each point."""
        boxes = self._raster.grid.indices(points) / self._raster.shape * self._pools
        return np.ravel_multi_index(tuple(boxes.astype(int).T), tuple(self._pools), mode="clip")

    @property
    def pool_count(self) -> int:
        return int(self._pools.prod())

    def on_raster(self, coefficients: Floats) -> Floats:
        """A sum of the splines at the pixels' middles."""
        field = coefficients.reshape(self.counts)
        for axis, (count, pixels) in enumerate(zip(self.counts, self._raster.shape, strict=True)):
            spline = BSpline(np.arange(-2.0, count + 1), field, 2, axis=axis)
            field = spline((np.arange(pixels) + 0.5) / pixels * (count - 2))
        return field

    def roughness(self) -> Floats:
        """The matrix of ∫ |∇w|² + ℓ² |∇∇w|², up to a factor, by differences of coefficients."""
        spacings = self._size / (self.counts - 2) / self._size.prod() ** (1 / len(self._size))
        axes = np.eye(len(self.counts), dtype=int)

        def squared(orders: Ints) -> Floats:
            factors = [
                np.diff(np.eye(count), order, axis=0) / spacing**order
                for count, order, spacing in zip(self.counts, orders, spacings, strict=True)
            ]
            return functools.reduce(np.kron, [x.T @ x for x in factors])

        slope = sum(squared(a) for a in axes)
        return np.asarray(slope + _STIFFNESS**2 * sum(squared(a + b) for a in axes for b in axes))
