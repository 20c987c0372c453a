"""The places at which the data are given: the pixels of images, or else the cells."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats, Ints, ratio
from qpat_fem.base.parallel import total
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.inverse.methods.explicit.marks import Mark
from qpat_fem.inverse.methods.explicit.raster import SiteGrid, filled, limited_slopes
from qpat_fem.model.fields import Coefficient, cell_values

# An image with more pixels to a cell than this is averaged over the cells first.
_FINEST_IMAGE = 16
# Corners are sampled this far towards the centre, so that they lie inside the mesh.
_INSET = 1e-5


class SampleSites(ABC):
    """This rank's sites.

    Attributes:
        centres, volumes: of their parts in the mesh.
        shares: those parts, over the whole sites.
    """

    domain: Domain
    raster: SiteGrid
    centres: Floats
    volumes: Floats
    shares: Floats

    @abstractmethod
    def read(self, item: Coefficient) -> Floats:
        """An image's value at each site; NaN where it is not measured."""

    @abstractmethod
    def from_cells(self, values: Floats) -> Floats:
        """Averages of values over the local cells, NaN left out."""

    @abstractmethod
    def to_raster(self, values: Floats) -> Floats:
        """Pixel averages, NaN left out."""

    @abstractmethod
    def to_cells(self, values: Floats, marks: Ints) -> tuple[Floats, Ints]:
        """The values and the marks of the local cells. A marked cell's value is NaN."""

    @abstractmethod
    def points(self, rows: Ints, uniform: Floats) -> Floats:
        """Points of the unit cube, spread evenly over some sites: (rows, points, dim)."""

    @abstractmethod
    def corners_and_centre(self) -> tuple[Floats, Floats]:
        """Points (sites, points, dim) and weights that average a quadratic exactly."""

    def spread(self, values: Floats) -> Floats:
        """A field over the whole raster, in which the nearest value stands in for each NaN."""
        # A pixel that lies mostly outside may hold the tissue's value, the outside's or a blend.
        return filled(self.to_raster(np.where(self.shares >= 0.5, values, np.nan)))

    def smoothed(self, values: Floats) -> Floats:
        """Means over three pixels in each direction."""
        return self.raster.interpolate(ndimage.uniform_filter(self.spread(values), 3), self.centres)

    def within(self, mask: Coefficient | None) -> Bools:
        """Which sites lie mostly in the measured region."""
        if mask is None:
            return np.ones(len(self.volumes), bool)
        if isinstance(mask, Image):
            mask = mask.with_values(np.nan_to_num(mask.values) != 0)
        return np.abs(np.nan_to_num(self._averages(mask))) >= 0.5

    def _averages(self, mask: Coefficient) -> Floats:
        return self.from_cells(np.nan_to_num(cell_values(self.domain, mask, "mask")))

    def noise(self, item: Coefficient, noise: float) -> Floats:
        """The noise of each site, which is less where it holds several pixels."""
        if not isinstance(item, Image):
            return np.full(len(self.volumes), noise)
        return noise / np.sqrt(np.maximum(self.volumes / item.grid.volume, 1))


def sites_of(domain: Domain, data: Sequence[Coefficient]) -> SampleSites:
    """The pixels, if all data are images on one grid; otherwise the cells."""
    first = data[0]
    if (
        isinstance(first, Image)
        and first.values.ndim == domain.dim
        and all(isinstance(item, Image) and item.grid == first.grid for item in data)
    ):
        pixels = total(domain.comm, domain.cells.volumes.sum()) / first.grid.volume
        if pixels <= _FINEST_IMAGE * domain.cell_count:
            return PixelSites(domain, first)
    return CellSites(domain)


class CellSites(SampleSites):
    """The local cells."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.raster = domain, SiteGrid(domain, None)
        self.centres, self.volumes = domain.cells.centres, domain.cells.volumes
        self.shares = np.ones(len(domain.cells))

    def read(self, item: Coefficient) -> Floats:
        return cell_values(self.domain, item, "the data")

    def from_cells(self, values: Floats) -> Floats:
        return values

    def to_raster(self, values: Floats) -> Floats:
        return self.raster.average(values)

    def to_cells(self, values: Floats, marks: Ints) -> tuple[Floats, Ints]:
        return np.where(marks == Mark.NONE, values, np.nan), marks

    def points(self, rows: Ints, uniform: Floats) -> Floats:
        barycentric = np.diff(np.sort(uniform, axis=1), axis=1, prepend=0, append=1)
        return barycentric @ self.domain.cells.vertices[rows]

    def corners_and_centre(self) -> tuple[Floats, Floats]:
        nodes = self.domain.cells.nodes
        barycentric = np.vstack(
            [(1 - _INSET) * np.eye(nodes) + _INSET / nodes, [1 / nodes] * nodes]
        )
        weights = np.append(np.full(nodes, 1 / nodes), nodes) / (nodes + 1)
        return barycentric @ self.domain.cells.vertices, weights


class PixelSites(SampleSites):
    """An equal share of the pixels that meet the mesh."""

    def __init__(self, domain: Domain, like: Image) -> None:
        self.domain, self._grid = domain, like.grid
        self.raster = raster = SiteGrid(domain, like.grid)
        parts, comm = raster.parts, domain.comm
        self._pixels = np.flatnonzero(raster.shares > 1e-9)[comm.rank :: comm.size]
        self._indices = np.column_stack(np.unravel_index(self._pixels, raster.shape))
        self._middles = raster.grid.origin + (self._indices + 0.5) @ raster.steps.T
        self.shares = raster.shares.flat[self._pixels]
        self.volumes = raster.add_up(parts.pixels, parts.volumes).flat[self._pixels]
        moments = np.einsum("pn,pnx->px", parts.integrals, domain.cells.vertices[parts.cells])
        sums = [raster.add_up(parts.pixels, x).flat[self._pixels] for x in moments.T]
        self.centres = np.column_stack(sums) / self.volumes[:, None]
        #: From each pixel's middle to the centre of its part in a cell, in pixels.
        self._offsets = raster.grid.indices(moments / parts.volumes[:, None]) - 0.5
        self._offsets -= np.column_stack(np.unravel_index(parts.pixels, raster.shape))

    def read(self, item: Coefficient) -> Floats:
        assert isinstance(item, Image)
        indices = self._indices + self.raster.first
        inside = ((indices >= 0) & (indices < item.values.shape)).all(axis=1)
        values = np.full(len(indices), np.nan)
        values[inside] = item.values[tuple(indices[inside].T)]
        return values

    def _averages(self, mask: Coefficient) -> Floats:
        on_pixels = isinstance(mask, Image) and mask.grid == self._grid
        return self.read(mask) if on_pixels else super()._averages(mask)

    def from_cells(self, values: Floats) -> Floats:
        return self.raster.average(values).flat[self._pixels]

    def to_raster(self, values: Floats) -> Floats:
        known = np.isfinite(values)
        pixels, add_up = self._pixels[known], self.raster.add_up
        return ratio(add_up(pixels, values[known]), add_up(pixels, np.ones(len(pixels))))

    def to_cells(self, values: Floats, marks: Ints) -> tuple[Floats, Ints]:
        """Pixels are taken to be linear where that makes no new extremum, and keep their means."""
        raster, parts, count = self.raster, self.raster.parts, len(self.domain.cells)
        field = self.to_raster(np.where(marks == Mark.NONE, values, np.nan))
        slopes = limited_slopes(np.where(raster.shares == 1, field, np.nan))
        rises = slopes.reshape(field.ndim, -1).T[parts.pixels] * self._offsets
        pieces = np.nan_to_num(field.flat[parts.pixels] + rises.sum(axis=1)).clip(min=0)
        piece_marks = np.nan_to_num(self.to_raster(marks * 1.0), nan=Mark.UNMEASURED)
        volumes = np.zeros((count, len(Mark)))
        np.add.at(volumes, (parts.cells, piece_marks.astype(int).flat[parts.pixels]), parts.volumes)
        means = ratio(
            np.bincount(parts.cells, pieces * parts.volumes, count), volumes[:, Mark.NONE]
        )
        # As for the data themselves, any measured part of a cell speaks for it.
        volumes[:, Mark.UNMEASURED] = 1e-9 * self.domain.cells.volumes
        marks = (volumes * (1 - 1e-6 * np.arange(len(Mark)))).argmax(axis=1)
        return np.where(marks == Mark.NONE, means, np.nan), marks

    def points(self, rows: Ints, uniform: Floats) -> Floats:
        return self._middles[rows, None] + (uniform - 0.5) @ self.raster.steps.T

    def corners_and_centre(self) -> tuple[Floats, Floats]:
        dim = self.domain.dim
        corners = list(itertools.product([_INSET, 1 - _INSET], repeat=dim))
        weights = np.append(np.full(2**dim, 1 / 2**dim), 2) / 3
        return self.points(np.arange(len(self.shares)), np.array([*corners, [0.5] * dim])), weights
