"""The smoothest functions on a body, of which every smooth random field here is a sum.

They are the leading eigenfunctions z_i of a Matérn covariance on the body (its Karhunen-Loève
modes), with the constant put first. Each has the mean square 1 over the body. A random field with
the deviation s and the correlation length ℓ is then Σ c_i z_i, with independent normal c_i of the
variances s² v_i(ℓ). What lies beyond the last mode is left out. The modes are stored on a coarse
grid, and are interpolated linearly from there.

Tissue also has layers under its surface, which no smooth field holds. They are exp(−depth / δ).
"""

import itertools
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import distance

from qpat_fem.base import random
from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.base.units import centimetres
from qpat_fem.geometry.depth import Depth
from qpat_fem.geometry.domain import Domain

#: How many modes there are. Across a mouse of 20 mm the last has a half wave of 2.5 mm, which is
#: finer than the light varies. Each mode costs one derivative of the light for each unknown field.
COUNT = 48
#: The δ of the layers, in cm: those of skin, of the fat beneath it, and of a wall of muscle.
LAYERS = np.array([0.05, 0.15, 0.45])
# The nodes of the grid, by dimension. They give the last mode two or three nodes to a half wave.
_NODES = {2: 400, 3: 600}
# The axes are stretched a little. In a symmetric body several modes would otherwise share an
# eigenvalue, and rounding would choose among them.
_STRETCH = np.array([1.0, 1.07, 1.16])
# (1 + s) exp(−s) falls to 1 / e at this s, which makes ℓ the distance of that correlation.
_ONE_LENGTH = 2.146


class Modes:
    """Of a body, or of its section, which this rank's sites fill with these centres and volumes.

    Nothing is computed until it is needed.
    """

    def __init__(self, body: Domain, centres: Floats, volumes: Floats) -> None:
        self._dim = centres.shape[1]
        self._body = body.section.plane if body.section and self._dim == 2 else body
        self._comm = comm = body.comm
        self._volumes = np.ascontiguousarray(volumes)
        self._size = float(total(comm, volumes.sum())) ** (1 / self._dim)
        self._thicknesses = LAYERS / centimetres(body.length_unit)
        self._low = total(comm, centres.min(axis=0, initial=np.inf), MPI.MIN)
        high = total(comm, centres.max(axis=0, initial=-np.inf), MPI.MAX)
        extent = np.maximum(high - self._low, 0.01 * self._size)
        step = (extent.prod() / _NODES[self._dim]) ** (1 / self._dim)
        self._shape = np.rint(extent / step + 1e-6).astype(int).clip(min=2)
        self._steps = extent / (self._shape - 1)
        self._nodes = np.indices(self._shape).reshape(self._dim, -1).T * self._steps
        #: The modes at the centres.
        self.on_sites = Shapes(self, centres)

    def variances(self, length: float) -> Floats:
        """The v_i(ℓ). Over infinitely many modes they would add up to 1."""
        weighted = self.table * self._shares[:, None]
        # Finer than the grid, a field is white noise, whose power falls with the volume of a grain.
        resolved = max(length, 2 * float(self._steps.max()))
        variances = np.sum(weighted * (_matern(self._nodes / resolved) @ weighted), axis=0)
        return (variances * (length / resolved) ** self._dim).clip(min=1e-12)

    @cached_property
    def table(self) -> Floats:
        """The modes' values at the grid's nodes, with the shape (nodes, COUNT)."""
        shares = self._shares
        covariance = _matern(self._nodes * _STRETCH[: self._dim] / (self._size / 3))
        covariance -= shares @ covariance
        covariance -= (covariance @ shares)[:, None]
        inside = np.flatnonzero(shares > 0)
        roots = np.sqrt(shares[inside])
        values, vectors = linalg.eigh(
            roots[:, None] * covariance[np.ix_(inside, inside)] * roots,
            subset_by_index=[max(len(inside) - COUNT + 1, 0), len(inside) - 1],
        )
        # Nyström's formula continues the modes to the nodes outside the body. A body of a few sites
        # has fewer modes, and the rest are zero.
        kept = np.flatnonzero(values > 1e-9)[::-1]
        waves = covariance[:, inside] @ (roots[:, None] * vectors[:, kept]) / values[kept]
        waves *= np.sign((shares * random.normal(np.arange(len(shares)))) @ waves)
        return np.pad(
            np.column_stack([np.ones(len(shares)), waves]), [(0, 0), (0, COUNT - 1 - len(kept))]
        )

    def interpolation(self, points: Floats) -> sparse.csr_array:
        """For each point, the multilinear weights of the grid's nodes."""
        places = ((points[:, : self._dim] - self._low) / self._steps).clip(0, self._shape - 1)
        corners = np.minimum(places.astype(np.int32), self._shape - 2)
        places -= corners
        weights = np.empty((len(points), 2**self._dim))
        columns = np.empty(weights.shape, np.int32)
        for k, offset in enumerate(itertools.product((0, 1), repeat=self._dim)):
            weights[:, k] = np.where(offset, places, 1 - places).prod(axis=1)
            columns[:, k] = np.ravel_multi_index((corners + offset).T, self._shape)
        starts = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
        shape = len(points), len(self._nodes)
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)

    def layers(self, points: Floats) -> Floats:
        """Each layer at some points, less its mean over the body: shape (points, layers)."""
        return self._profiles(points) - self._layers_means

    def _profiles(self, points: Floats) -> Floats:
        return np.exp(-self._depth(points[:, : self._dim])[:, None] / self._thicknesses)

    @cached_property
    def _layers_means(self) -> Floats:
        own = self._volumes @ self._profiles(self.on_sites.points)
        return total(self._comm, own) / self._size**self._dim

    @cached_property
    def _depth(self) -> Depth:
        return Depth(self._body, self._thicknesses[0] / 4)

    @cached_property
    def _shares(self) -> Floats:
        """The share of the body's volume that belongs to each node."""
        return total(self._comm, self.on_sites.matrix.T @ self._volumes) / self._size**self._dim


class Shapes:
    """The linear map from the modes' coefficients (COUNT, ...) to this rank's (points, ...).

    Its first use is collective.
    """

    def __init__(self, modes: Modes, points: Floats) -> None:
        self._modes = modes
        self.points = points

    @cached_property
    def layers(self) -> Floats:
        return self._modes.layers(self.points)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self._modes.interpolation(self.points)

    def apply(self, coefficients: Floats) -> Floats:
        return self.matrix @ (self._modes.table @ coefficients)

    def transpose(self, load: Floats) -> Floats:
        """This rank's part of the load on the coefficients."""
        return self._modes.table.T @ (self.matrix.T @ load)


def _matern(points: Floats) -> Floats:
    """Matérn's correlation of the smoothness 3/2 between some points, which are in units of ℓ."""
    distances = _ONE_LENGTH * distance.squareform(distance.pdist(points))
    return (1 + distances) * np.exp(-distances)
