"""What every basis offers."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.linear_maps import LinearMap
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Rows
from qpat_fem.forward.gauge import Gauge
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image, PixelField
from qpat_fem.geometry.modes import Modes
from qpat_fem.geometry.overlap import Overlap
from qpat_fem.inverse.bases.faces import Faces
from qpat_fem.model.fields import Coefficient, Function


class Basis(ABC):
    """The *sites*, cells or pixels, on each of which an unknown field has one value.

    Attributes:
        body: the user's domain.
        rows: how the ranks share the sites. Arrays over sites hold this rank's.
        dim: of the sites. If it is below the body's, they reach all along z, and their pressure is
            the mean over a slab.
        thickness: of that slab, if there is one.
        nodes: the values of the pressure on a site.
        volumes, centres: of the sites.
        labels: each site's region.
        sharp_edge: the jump of a logarithm beyond which total variation grows ever more slowly.
    """

    body: Domain
    rows: Rows
    dim: int
    thickness: float | None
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

    @cached_property
    def modes(self) -> Modes:
        """The smoothest functions on the sites."""
        return Modes(self.body, self.centres, self.volumes)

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
    def averaging(self, mesh: LightMesh) -> LinearMap:
        """From values on the sites to their averages over the light's cells."""

    @abstractmethod
    def sampling(self, mesh: LightMesh) -> LinearMap:
        """From the fluence at the nodes of the light's cells to that at the nodes of the sites."""

    @abstractmethod
    def gauge(self, mesh: LightMesh) -> Gauge:
        """The sites, as those on which the light's error counts."""

    @abstractmethod
    def field(self, values: Floats, name: str) -> Function | PixelField:
        """Values on the sites, as a result."""
