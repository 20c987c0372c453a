"""The faces between the sites of a basis, across which a prior compares them."""

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.linear_maps import Ghosts
from qpat_fem.base.spaces import Rows


class Faces:
    """Each is held by one rank. ``pairs`` are the positions of the sites on either side.

    Attributes:
        ghosts: appends to this rank's sites those of others that these faces touch.
        sides: (faces, 2), the places of the two sites among those.
        areas: (faces,).
        distances: between the sites' centres, across the face.
        per_site: how many faces a site has, the outer ones included.
    """

    def __init__(
        self, rows: Rows, pairs: Ints, areas: Floats, distances: Floats, per_site: int
    ) -> None:
        self.areas, self.distances, self.per_site = areas, distances, per_site
        self.ghosts = Ghosts(rows.comm, len(rows), pairs)
        self.sides = np.ascontiguousarray(self.ghosts.local(pairs))

    def ends(self, values: Floats | Ints) -> Floats:
        """Values of shape (sites,) on either side of each face."""
        return self.ghosts.apply(np.asarray(values, float))[self.sides]

    def means(self, values: Floats) -> Floats:
        """Of values of shape (sites, ...), on each face."""
        columns = values.reshape(len(values), -1)
        return self._combined(columns, 0.5, 0.5).reshape(-1, *values.shape[1:])

    def jumps(self, values: Floats) -> Floats:
        """Of values of shape (sites, fields), across each face."""
        return self._combined(values, 1.0, -1.0)

    def transpose(self, load: Floats) -> Floats:
        """The transpose of `jumps`."""
        sums = np.zeros((len(self.ghosts), load.shape[1]))
        _spread(self.sides, np.ascontiguousarray(load), sums)
        return self.ghosts.transpose(sums.T).T

    def smoothed(self, values: Floats, steps: int) -> Floats:
        """Values (sites, fields) after steps in which each moves halfway to its neighbours."""
        for _ in range(steps):
            values = values - self.transpose(self.jumps(values)) / (2 * self.per_site)
        return values

    def around(self, first: Floats, second: Floats) -> Floats:
        """For each site, the sum over its faces of what each gives its first or its second site."""
        given = np.stack([first, second], axis=1).reshape(
            self.sides.size, int(np.prod(first.shape[1:]))
        )
        sums = [np.bincount(self.sides.ravel(), x, len(self.ghosts)) for x in given.T]
        return self.ghosts.transpose(np.array(sums, float)).T.reshape(-1, *first.shape[1:])

    def _combined(self, values: Floats, first: float, second: float) -> Floats:
        extended = np.ascontiguousarray(self.ghosts.apply(values.T).T, float)
        return _combine(self.sides, extended, first, second)


@kernel
def _combine(sides: Ints, values: Floats, first: float, second: float) -> Floats:
    result = np.empty((len(sides), values.shape[1]))
    for face in range(len(sides)):
        for k in range(values.shape[1]):
            result[face, k] = first * values[sides[face, 0], k] + second * values[sides[face, 1], k]
    return result


@kernel
def _spread(sides: Ints, load: Floats, sums: Floats) -> None:
    for face in range(len(sides)):
        for k in range(load.shape[1]):
            sums[sides[face, 0], k] += load[face, k]
            sums[sides[face, 1], k] -= load[face, k]
