"""A grid of pixels over the mesh, held whole by every rank, on which rays are integrated."""

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats, Ints, ratio
from qpat_fem.base.parallel import total
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Grid
from qpat_fem.geometry.overlap import covering_window, overlap
from qpat_fem.inverse.methods.explicit import lines

# The most pixels to a cell of a graded mesh.
_MOST_PIXELS = 8


class SiteGrid:
    """Pixels that cover the mesh: those of an image, or else about as wide as the cells.

    Attributes:
        first: the index of the first pixel in the image.
        shares: of each pixel, the part that lies in the mesh.
        width: the edge of a cube with a pixel's volume.
        volume: of the mesh.
    """

    def __init__(self, domain: Domain, like: Grid | None) -> None:
        self.comm, cells = domain.comm, domain.cells
        self.volume = float(total(self.comm, cells.volumes.sum()))
        if like is None:
            size = domain.high - domain.low
            width = domain.cell_count / total(self.comm, (1 / cells.widths).sum())
            width = max(width, (size.prod() / domain.cell_count / _MOST_PIXELS) ** (1 / domain.dim))
            counts = np.rint(size / width + 1e-6).clip(min=1)
            like = Grid((), tuple(domain.low), tuple(map(tuple, np.diag(size / counts))))
        self.first, stop = covering_window(domain, like)
        self.grid = like.window(self.first, stop)
        self.shape, self.steps = self.grid.shape, np.array(like.steps)
        self.width = self.grid.volume ** (1 / domain.dim)
        self.parts = overlap(domain, self.grid)
        shares = self.add_up(self.parts.pixels, self.parts.volumes) / self.width**domain.dim
        self.shares: Floats = np.where(shares > 1 - 1e-4, 1, shares)

    def add_up(self, pixels: Ints, amounts: Floats) -> Floats:
        """The sum in each pixel of all ranks' amounts, given with flat indices."""
        sums = np.bincount(pixels, amounts, np.prod(self.shape)).astype(float)
        return total(self.comm, sums).reshape(self.shape)

    def average(self, values: Floats) -> Floats:
        """Pixel averages of values over the local cells, NaN left out."""
        given = values[self.parts.cells]
        volumes = self.parts.volumes * np.isfinite(given)
        amounts = self.add_up(self.parts.pixels, volumes * np.nan_to_num(given))
        return ratio(amounts, self.add_up(self.parts.pixels, volumes))

    def interpolate(self, field: Floats, points: Floats, *, outside: str = "nearest") -> Floats:
        """A field of pixels at points of shape (..., dim)."""
        indices = np.moveaxis(self.grid.indices(points) - 0.5, -1, 0)
        return ndimage.map_coordinates(field, indices, order=1, mode=outside)

    def paths(self, ends: Floats, directions: Floats, lengths: Floats) -> lines.Paths:
        """The straight paths of these lengths that lead to the ``ends``."""
        slopes = directions @ np.linalg.inv(self.steps).T
        return lines.Paths(self.grid.indices(ends) - 0.5, slopes, lengths)

    def gaps(self, missing: Bools) -> Bools:
        """Those missing pixels that belong to a hole at least three pixels wide."""
        block = np.ones(np.minimum(self.shape, 3), bool)
        return ndimage.binary_opening(missing & (self.shares > 0), block)


def filled(field: Floats) -> Floats:
    """The field with each NaN replaced by the nearest value, or by 0 if there is none."""
    missing = np.isnan(field)
    if missing.all():
        return np.zeros(field.shape)
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return field[tuple(nearest)]


def limited_slopes(field: Floats) -> Floats:
    """Monotonised central differences, shape (dim, ...): 0 at an extremum and beside a NaN."""
    slopes = []
    for axis in range(field.ndim):
        behind = np.diff(field, axis=axis, prepend=np.nan)
        ahead = np.diff(field, axis=axis, append=np.nan)
        size = np.minimum(2 * np.minimum(abs(behind), abs(ahead)), abs(behind + ahead) / 2)
        slopes.append(np.where(behind * ahead > 0, np.sign(ahead) * size, 0))
    return np.array(slopes)
