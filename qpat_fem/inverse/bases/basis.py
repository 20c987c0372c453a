"""What every basis offers."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Rows
from qpat_fem.forward.gauge import Gauge
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.model.domain import Domain
from qpat_fem.model.fields import Coefficient, Function
from qpat_fem.model.image import Image, PixelField
from qpat_fem.model.overlap import Overlap


class Faces:
    """The faces between sites, each held by one rank.

    Attributes:
        pairs: (faces, 2), the positions of the sites on either side.
        areas: (faces,).
        distances: between those sites' centres, across the face.
        per_site: how many faces a site has, the outer ones included.
    """

    def __init__(
        self, rows: Rows, pairs: Ints, areas: Floats, distances: Floats, per_site: int
    ) -> None:
        self.pairs, self.areas, self.distances, self.per_site = pairs, areas, distances, per_site
        ends = Rows(rows.comm, np.arange(pairs.size)).own_positions()
        self._ends = petsc.Sparse(rows.comm, (pairs.size, len(rows)), ends, pairs.ravel(), 1.0)

    def ends(self, values: Floats | Ints) -> Floats:
        """Values of shape (sites,) on either side of each face."""
        return self._ends.apply(np.asarray(values, float)).reshape(-1, 2)

    def means(self, values: Floats) -> Floats:
        """Of values of shape (sites, ...), on each face."""
        ends = self._ends.apply(values.T)
        return (ends[..., ::2] + ends[..., 1::2]).T / 2

    def jumps(self, values: Floats) -> Floats:
        """Of values of shape (sites, fields), across each face."""
        ends = self._ends.apply(values.T)
        return (ends[:, ::2] - ends[:, 1::2]).T

    def transpose(self, load: Floats) -> Floats:
        """The transpose of `jumps`."""
        ends = np.stack([load.T, -load.T], axis=2).reshape(load.shape[1], 2 * len(load))
        return self._ends.transpose(ends).T


class Basis(ABC):
    """The *sites*, cells or pixels, on each of which an unknown field has one value.

    Attributes:
        body: the user's domain.
        rows: how the ranks share the sites. Arrays over sites hold this rank's.
        dim: of the sites. If it is below the body's, they reach all along z, and their pressure is
            the mean over a slab.
        nodes: the values of the pressure on a site.
        volumes, centres: of the sites.
        labels: each site's region.
        sharp_edge: the jump of a logarithm beyond which total variation grows ever more slowly.
    """

    body: Domain
    rows: Rows
    dim: int
    nodes: int
    volumes: Floats
    centres: Floats
    labels: Ints
    faces: Faces
    sharp_edge: float = np.inf

    @cached_property
    def size(self) -> float:
        """The edge of a cube with the volume of all sites."""
        return float(total(self.rows.comm, self.volumes.sum())) ** (1 / self.dim)

    @cached_property
    def width(self) -> float:
        """The same for an average site."""
        return self.size / self.rows.count() ** (1 / self.dim)

    @abstractmethod
    def values(self, field: Coefficient, name: str) -> Floats:
        """A field's average over each site; NaN where it is not given."""

    @abstractmethod
    def complete_values(self, field: Coefficient, name: str) -> Floats:
        """Like `values`, for a field that must be given everywhere."""

    @abstractmethod
    def overlap(self, image: Image) -> tuple[Overlap, float]:
        """The sites' intersections with the pixels of data, and a whole pixel's volume."""

    @abstractmethod
    def averaging(self, mesh: LightMesh) -> petsc.LinearMap:
        """From values on the sites to their averages over the light's cells."""

    @abstractmethod
    def sampling(self, mesh: LightMesh) -> petsc.LinearMap:
        """From the fluence at the nodes of the light's cells to that at the nodes of the sites."""

    @abstractmethod
    def gauge(self, mesh: LightMesh) -> Gauge:
        """The sites, as those on which the light's error counts."""

    @abstractmethod
    def field(self, values: Floats, name: str) -> Function | PixelField:
        """Values on the sites, as a result."""
