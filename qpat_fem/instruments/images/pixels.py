"""One image as data: at most one datum for each site.

For a field on a mesh that is its mean over the site. For pixels it is the mean of those that
overlap this site most, and the model is averaged over exactly the same pixels. So the data's errors
stay independent, and nothing is interpolated, whether pixels are larger or smaller than sites.
"""

from typing import Protocol

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints, ratio
from qpat_fem.base.linear_maps import Sparse
from qpat_fem.base.parallel import offset, total
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.images.blur import Blur
from qpat_fem.instruments.sites import Approximation, Sites, own_means

#: A pixel with less of itself inside the body shows what lies outside too, and is left out.
INSIDE = 0.95
# The share of a pixel below which a site is left out of its approximation, to keep that sparse.
_LEAST_SHARE = 0.002


class Means(Protocol):
    """The linear map from one image's pressure, of shape (sites, nodes), to its data.

    Attributes:
        counts: how many independent values each datum is the mean of; 0 if a site has no datum.
        volumes: what each datum averages over.
    """

    counts: Floats
    volumes: Floats
    approximation: Approximation

    def apply(self, pressure: Floats) -> Floats: ...

    def transpose(self, load: Floats) -> Floats: ...


class SiteMeans:
    """Every site is its own datum."""

    def __init__(self, sites: Sites) -> None:
        self.counts, self.volumes = np.broadcast_to(1.0, len(sites.rows)), sites.volumes
        self.approximation = own_means(sites, np.arange(len(sites.rows)))
        self._nodes = sites.nodes

    def apply(self, pressure: Floats) -> Floats:
        return pressure.mean(axis=1)

    def transpose(self, load: Floats) -> Floats:
        return np.repeat(load[:, None] / self._nodes, self._nodes, axis=1)


class GroupMeans:
    """The means over groups of sites. Each is the datum of its group's site with the lowest id.

    Args:
        groups: each site's group, counted from 0, or -1.
        count: how many groups there are. None may be empty.

    Attributes:
        homes: for each site, the group whose datum it holds, or -1.
    """

    def __init__(self, sites: Sites, groups: Ints, count: int) -> None:
        rows, members = sites.rows, np.flatnonzero(groups >= 0)
        own = groups[members]
        lowest = np.full(count, rows.count())
        np.minimum.at(lowest, own, rows.ids[members])
        lowest = total(rows.comm, lowest, MPI.MIN)
        sizes = total(rows.comm, np.bincount(own, sites.volumes[members], count).astype(float))
        self.homes = np.where(np.isin(rows.ids, lowest), groups, -1)
        self.counts = 1.0 * (self.homes >= 0)
        self.volumes = self.counts * sizes[self.homes]
        shares = np.outer(sites.volumes[members] / sizes[own], np.ones(sites.nodes) / sites.nodes)
        data = rows.positions(lowest)[own]
        self.approximation = Approximation(data, members, shares)
        nodes = rows.own_positions()[members, None] * sites.nodes + np.arange(sites.nodes)
        shape = len(rows), len(rows) * sites.nodes
        self._matrix = Sparse(rows.comm, shape, data[:, None], nodes, shares)

    def apply(self, pressure: Floats) -> Floats:
        return self._matrix.apply(pressure.ravel())

    def transpose(self, load: Floats) -> Floats:
        return self._matrix.transpose(load).reshape(len(load), -1)


class Coverage:
    """How an image's pixels, and those within reach of its blur, lie on the sites.

    Attributes:
        covered: each of those pixels' volume within the body, as a flat array.
        inside: on the image's own pixels, those that lie in the body.
    """

    def __init__(self, sites: Sites, image: Image) -> None:
        self.sites, self.blur = sites, Blur(image)
        margin, shape = self.blur.margin, image.values.shape
        self.shape = tuple((shape + 2 * margin).tolist())
        self.parts, self.volume = sites.overlap(image.window(-margin, shape + margin))
        covered = np.bincount(self.parts.pixels, self.parts.volumes, np.prod(self.shape))
        self.covered: Floats = total(sites.rows.comm, covered.astype(float))
        self._own = tuple(map(slice, margin, shape + margin))
        own = self.covered.reshape(self.shape)[self._own]
        self.inside: Bools = (own >= INSIDE * own.max()) & (own > 0)

    def mostly_on(self, chosen: Bools) -> Bools:
        """Those of the image's own pixels that lie mostly on some ``chosen`` sites."""
        volumes = self.parts.volumes * chosen[self.parts.cells]
        covered = np.bincount(self.parts.pixels, volumes, self.covered.size).astype(float)
        return (total(self.sites.rows.comm, covered) >= 0.499 * self.covered).reshape(self.shape)[
            self._own
        ]

    def padded(self, pixels: Floats) -> Floats:
        """The image's pixels among zeros for the others, as a flat array."""
        return np.pad(pixels, [(n, n) for n in self.blur.margin]).ravel()


class PixelMeans:
    """Pixels, blurred if need be, in bins by the site that each overlaps most.

    Args:
        weights: of each of the image's pixels within its bin; 0 leaves it out.
    """

    def __init__(self, coverage: Coverage, weights: Floats) -> None:
        sites, parts, size = coverage.sites, coverage.parts, coverage.covered.size
        self._coverage, self._comm, count = coverage, sites.rows.comm, len(sites.rows)
        weights = coverage.padded(weights * coverage.inside)
        # Ties go to the higher id, so that the bins do not depend on the ranks.
        claims = np.rint(1e6 * parts.volumes / coverage.volume).astype(np.int64) << 40
        claims |= sites.rows.ids[parts.cells]
        strongest = np.zeros(size, np.int64)
        np.maximum.at(strongest, parts.pixels, claims)
        won = claims == total(self._comm, strongest, MPI.MAX)[parts.pixels]
        won &= weights[parts.pixels] > 0
        self._pixels, self._homes = parts.pixels[won], parts.cells[won]
        members, sums = (np.bincount(self._homes, x, count) for x in (None, weights[self._pixels]))
        self._weights = weights[self._pixels] / sums[self._homes]
        self.counts = np.nan_to_num(ratio(np.ones(count), self._sum(self._weights**2)))
        self.volumes = members * coverage.volume

        # Unblurred, a pixel on the outline is taken for a mean over its part inside.
        volumes = np.full(size, coverage.volume) if coverage.blur else coverage.covered
        positions = sites.rows.own_positions()
        share = len(np.array_split(np.empty(size, bool), self._comm.size)[self._comm.rank])
        self._own = slice(first := offset(self._comm, share), first + share)
        self._to_pixels = Sparse(
            self._comm,
            (share, count * sites.nodes),
            parts.pixels[:, None],
            positions[parts.cells, None] * sites.nodes + np.arange(sites.nodes),
            parts.integrals / volumes[parts.pixels, None],
        )
        self._to_bins = Sparse(
            self._comm, (count, share), positions[self._homes], self._pixels, self._weights
        )
        self.approximation = self._approximation(members, volumes)

    def means(self, pixels: Floats) -> Floats:
        """The data that an image's values give; NaN where a site has none."""
        means = self._sum(self._weights * self._coverage.padded(pixels)[self._pixels])
        return np.where(self.counts > 0, means, np.nan)

    def deviations(self, pixels: Floats) -> Floats:
        """The data's standard deviations, from those of the pixels."""
        return np.sqrt(
            self._sum((self._weights * self._coverage.padded(pixels)[self._pixels]) ** 2)
        )

    def apply(self, pressure: Floats) -> Floats:
        """The data that a pressure of shape (sites, nodes) gives."""
        pixels = self._to_pixels.apply(pressure.ravel())
        return self._to_bins.apply(self._blurred(pixels, transposed=False))

    def transpose(self, load: Floats) -> Floats:
        """The transpose of `apply`."""
        pixels = self._blurred(self._to_bins.transpose(load), transposed=True)
        return self._to_pixels.transpose(pixels).reshape(len(load), -1)

    def _sum(self, per_pixel: Floats) -> Floats:
        return np.bincount(self._homes, per_pixel, len(self._coverage.sites.rows)).astype(float)

    def _blurred(self, share: Floats, *, transposed: bool) -> Floats:
        blur = self._coverage.blur
        if not blur:
            return share
        whole = np.concatenate(self._comm.allgather(share)).reshape(self._coverage.shape)
        return (blur.transpose if transposed else blur.apply)(whole).ravel()[self._own]

    def _approximation(self, members: Ints, volumes: Floats) -> Approximation:
        """Only a pixel that is alone in its bin is spread over the sites that it takes from.

        Anything more would fill the preconditioner for little gain.
        """
        coverage, parts, sites = self._coverage, self._coverage.parts, self._coverage.sites
        alone = members[self._homes] == 1
        data = np.zeros(coverage.covered.size, np.int64)
        data[self._pixels[alone]] = 1 + sites.rows.own_positions()[self._homes[alone]]
        data = total(self._comm, data) - 1
        strides = np.cumprod([1, *coverage.shape[:0:-1]])[::-1]
        entries = [own_means(sites, np.flatnonzero(members > 1))]
        for step, weight in zip(*coverage.blur.stencil(), strict=True):
            # A step that leaves the padded grid wraps around into its margin, which has no data.
            takers = data.take(parts.pixels + step @ strides, mode="wrap")
            shares = weight * parts.integrals / volumes[parts.pixels, None]
            kept = (takers >= 0) & (shares.sum(axis=1) > _LEAST_SHARE)
            entries.append(Approximation(takers[kept], parts.cells[kept], shares[kept]))
        return Approximation._make(map(np.concatenate, zip(*entries, strict=True)))
