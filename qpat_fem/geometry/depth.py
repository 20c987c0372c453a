"""The depth of points below a body's surface."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import joined
from qpat_fem.geometry.domain import Domain

# The most points by which a surface is represented.
_MOST_POINTS = 100_000


class Depth:
    """The distance to the nearest of some points on the surface, about ``spacing`` apart."""

    def __init__(self, domain: Domain, spacing: float) -> None:
        surface, dim = domain.cells.surface, domain.dim
        corners = joined(domain.comm, surface.corners)
        width = joined(domain.comm, surface.areas).max() ** (1 / (dim - 1))
        affordable = (_MOST_POINTS / len(corners)) ** (1 / (dim - 1))
        steps = max(int(min(width / spacing + 1e-6, affordable)), 1)
        lattice = [x for x in itertools.product(range(steps + 1), repeat=dim) if sum(x) == steps]
        self._tree = KDTree((np.array(lattice) / steps @ corners).reshape(-1, dim))

    def __call__(self, points: Floats) -> Floats:
        """Points in 2D lie in the plane z = 0 of a 3D body."""
        return self._tree.query(np.pad(points, [(0, 0), (0, self._tree.m - points.shape[1])]))[0]
