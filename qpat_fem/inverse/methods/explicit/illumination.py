"""The clear fluence φ0: a source's light, at an intensity of 1, if nothing were absorbed."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.base.parallel import collectively, total
from qpat_fem.geometry.domain import Domain
from qpat_fem.inverse.methods.explicit.outline import NO_FACE, OUTSIDE, SHADOWED, Outline
from qpat_fem.inverse.methods.explicit.sites import SampleSites
from qpat_fem.model.sources import (
    CollimatedSource,
    ConeSource,
    PointSource,
    brightness,
    unit,
)
from qpat_fem.transport import sampling
from qpat_fem.transport.placement import misplacement
from qpat_fem.transport.rays.launch import launch
from qpat_fem.transport.rays.point import nearest_surface_point

# Samples of a site across which the light varies, by dimension, and the most that are held at once.
_DENSE = {2: 377, 3: 987}
_CHUNK = 200_000
# The same for a cone: at every site, and where less than about half of them are lit.
_DIRECTIONS = {2: (144, 987), 3: (377, 1597)}
# Light from fewer samples than this is too uncertain to divide by, as is this share of the mean.
_FEWEST_SAMPLES = 30
_FAINTEST = 1e-8


class Incidence(NamedTuple):
    """Rays at some points: φ0 (NaN outside the tissue), direction, and path in the tissue."""

    fluence: Floats
    directions: Floats
    lengths: Floats


class DirectLight(ABC):
    """A source, seen from the sites.

    Attributes:
        intensities: (wavelengths,).
        fluence: φ0 averaged over each site; 0 where it is unlit.
        unevenness: the standard deviation of φ0 within each site, over its mean.
        path, path_variance: of the light's path in the tissue.
    """

    def __init__(
        self,
        outline: Outline,
        sites: SampleSites,
        source: CollimatedSource | PointSource | ConeSource,
        wavelengths: int,
    ) -> None:
        domain, self.sites, self._outline = sites.domain, sites, outline
        mirrors = domain.boundary_faces(())
        emission = launch(
            domain, source, np.ones(len(domain.cells.surface)), clear=True, mirrors=mirrors
        )
        rays = emission.rays(emission.bundles)[0]
        energy = total(domain.comm, rays.energies.sum())
        if not energy > 0:
            raise InputError(
                f"no light of a {type(source).__name__} enters the tissue. Check that its "
                "direction points inwards and that its profile lies on its boundary."
            )
        for doubt in misplacement(domain, source, mirrors, rays.points):
            warn_user(doubt)
        self.intensities = source.intensities(wavelengths, energy)
        with collectively(domain.comm):
            self.fluence, self.unevenness, self.path, self.path_variance = self._averages()
        mean = total(domain.comm, self.fluence @ sites.volumes) / sites.raster.volume
        self.fluence[self.fluence < _FAINTEST * mean] = 0

    @abstractmethod
    def _averages(self) -> Floats:
        """The `_moments` of all sites."""

    @abstractmethod
    def _sample(self, points: Floats, uniform: Floats) -> tuple[Floats, Floats]:
        """φ0 and the path at points (sites, samples, dim).

        Light in many directions is estimated from one, picked by ``uniform`` (samples, dim − 1).
        """

    def _dense(self, rows: Bools, places: Floats) -> Floats:
        """The `_moments` of some sites, from samples at these places of the unit cube."""
        uniform, parts = sampling.spread(len(places), places.shape[1] - 1), []
        for part in np.array_split(np.flatnonzero(rows), 1 + rows.sum() * len(places) // _CHUNK):
            fluence, paths = self._sample(self.sites.points(part, places), uniform)
            parts.append(_moments(fluence, paths, 1.0))
            parts[-1][0, (fluence > 0).sum(axis=1) < _FEWEST_SAMPLES] = 0
        return np.concatenate(parts, axis=1)


class Pencil(DirectLight):
    """A source of which one ray reaches each point. ``rays`` are those to the sites' centres."""

    rays: Incidence

    @abstractmethod
    def arrival(self, points: Floats) -> Incidence:
        """The rays to points of shape (n, dim)."""

    def _sample(self, points: Floats, uniform: Floats) -> tuple[Floats, Floats]:
        fluence, _, lengths = self.arrival(points.reshape(-1, points.shape[2]))
        return fluence.reshape(points.shape[:2]), lengths.reshape(points.shape[:2])

    def _averages(self) -> Floats:
        sites, dim = self.sites, self.sites.domain.dim
        self.rays = self.arrival(sites.centres)
        points, weights = sites.corners_and_centre()
        moments = _moments(*self._sample(points, weights), weights)
        rough = (moments[1] > 0.1) | (sites.shares < 1)
        moments[:, rough] = self._dense(rough, sampling.spread(_DENSE[dim], dim))
        slivers = (sites.shares < 1) & (moments[0] == 0)
        moments[0, slivers], moments[2, slivers] = (x[slivers] for x in self.rays[::2])
        moments[0, ~(self.rays.fluence > 0)] = 0
        return moments


class CollimatedLight(Pencil):
    """Parallel rays along ``axis``."""

    def __init__(
        self, outline: Outline, sites: SampleSites, source: CollimatedSource, wavelengths: int
    ) -> None:
        self._source, self._open = source, _patch(sites.domain, source)
        if source.direction is not None:
            self.axis = unit(source.direction, sites.domain.dim)
        elif np.ptp(outline.normals[self._open], axis=0).max() < 1e-4:
            self.axis = unit(list(-outline.normals[self._open].sum(axis=0)), sites.domain.dim)
        else:
            raise InputError(
                f"the beam on {source.boundary!r} follows the normals of a surface that is not "
                "flat, so its rays are not parallel. Give it a direction, or use method = "
                '"nonlinear".'
            )
        super().__init__(outline, sites, source, wavelengths)

    def arrival(self, points: Floats) -> Incidence:
        faces, lengths = self._outline.entries(points, self.axis)
        lit = (faces >= 0) & self._open[faces]
        fluence = np.where((faces >= 0) | (faces == SHADOWED), 0, np.nan)
        across = None if self._source.direction is None else self.axis
        entries = points[lit] - np.outer(lengths[lit], self.axis)
        fluence[lit] = brightness(self._source.profile, entries, across)
        return Incidence(
            fluence, np.broadcast_to(self.axis, points.shape), np.where(lit, lengths, 0)
        )


class PointLight(Pencil):
    """Rays from ``position``: φ0 = g(v) cos θ / (|S^(d−1)| r^(d−1))."""

    def __init__(
        self, outline: Outline, sites: SampleSites, source: PointSource, wavelengths: int
    ) -> None:
        self._source = source
        place = nearest_surface_point(sites.domain, source, sites.domain.boundary_faces(()))
        self.position, self._normals, self._inward = place.point, place.normals, place.inward
        super().__init__(outline, sites, source, wavelengths)

    def arrival(self, points: Floats) -> Incidence:
        dim = points.shape[1]
        radii = np.linalg.norm(points - self.position, axis=1).clip(min=1e-100)
        directions = (points - self.position) / radii[:, None]
        faces, _ = self._outline.entries(points, directions, radii * (1 - 1e-6))
        lit = (faces == NO_FACE) & (directions @ self._normals.T < 0).all(axis=1)
        fluence = np.where((faces >= 0) | (faces == SHADOWED), 0, np.nan)
        cosines = directions[lit] @ self._inward
        profile = brightness(self._source.profile, directions[lit])
        fluence[lit] = profile * cosines.clip(min=0) / _sphere(radii[lit], dim)
        return Incidence(fluence, directions, np.where(lit, radii, 0))


class ConeLight(DirectLight):
    """Rays in many directions about ``axis``.

    ``narrowness`` is the cone's angle over the largest that its emitter subtends, or else 1.
    """

    def __init__(
        self, outline: Outline, sites: SampleSites, source: ConeSource, wavelengths: int
    ) -> None:
        domain = sites.domain
        self._source, self._open = source, _patch(domain, source)
        self.axis, self._opening = unit(source.direction, domain.dim), np.radians(source.half_angle)
        self.narrowness = 1.0
        if source.emitter is not None:
            source.radiance(sites.centres[:1], self.axis[None])  # Checks the emitter's corners.
            uniform = sampling.spread(13, domain.dim - 1)
            subtended = self._from_emitter(sites.centres[:, None], uniform)[1].mean(axis=1)
            widest = max(domain.comm.allgather(subtended.max(initial=1e-100)))
            self.narrowness = max(sampling.cap(uniform, self._opening)[1] / widest, 1)
        super().__init__(outline, sites, source, wavelengths)

    def directions(self, uniform: Floats) -> tuple[Floats, float]:
        """Directions that fill the cone, and its share of all directions."""
        local, share = sampling.cap(uniform, self._opening)
        return local @ sampling.frame(self.axis).T, share

    def radiance(self, points: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The clear radiance, NaN outside the tissue, and its path, for arrays (..., dim)."""
        shape = np.broadcast_shapes(points.shape, directions.shape)
        points, directions = (
            np.broadcast_to(x, shape).reshape(-1, shape[-1]) for x in (points, directions)
        )
        faces, lengths = self._outline.entries(points, directions)
        lit = np.flatnonzero((faces >= 0) & self._open[faces])
        values = np.where((faces == NO_FACE) | (faces == OUTSIDE), np.nan, 0)
        points, directions = points.take(lit, axis=0), directions.take(lit, axis=0)
        values[lit] = self._source.radiance(points - lengths[lit, None] * directions, directions)
        return values.reshape(shape[:-1]), np.where(values > 0, lengths, 0).reshape(shape[:-1])

    def _from_emitter(self, points: Floats, uniform: Floats) -> tuple[Floats, Floats]:
        """Directions from places on the emitter, and the share of all directions that it fills."""
        corners = np.array(self._source.emitter, float)
        sides = corners[1:] - corners[0]
        _, extents, axes = np.linalg.svd(sides)
        offsets = points - (corners[0] + uniform @ sides)
        radii = np.sqrt(np.einsum("...x,...x", offsets, offsets)).clip(min=1e-100)
        heights = np.abs(offsets @ axes[-1])
        shares = extents.prod() * heights / radii / _sphere(radii, len(corners))
        return offsets / radii[..., None], shares

    def _sample(self, points: Floats, uniform: Floats) -> tuple[Floats, Floats]:
        directions, shares = (
            self._from_emitter(points, uniform) if self.narrowness > 1 else self.directions(uniform)
        )
        radiance, paths = self.radiance(points, directions)
        return radiance * shares, paths

    def _averages(self) -> Floats:
        dim = self.sites.domain.dim
        usual, dense = (sampling.spread(n, dim + 2)[:, 2:] for n in _DIRECTIONS[dim])
        moments = self._dense(np.ones(len(self.sites.centres), bool), usual)
        fringe = moments[1] > 1
        moments[:, fringe] = self._dense(fringe, dense)
        return moments


def uniform_share(absorption: float, path: Floats, variance: Floats) -> Floats:
    """The share of light that crosses a uniform medium, if its paths are gamma distributed."""
    spread = (absorption * variance / path.clip(min=1e-100)).clip(min=1e-12)
    return np.exp(-absorption * path * np.log1p(spread) / spread)


def _patch(domain: Domain, source: CollimatedSource | ConeSource) -> Bools:
    """Which faces of the outline let the source's light in."""
    return np.concatenate(domain.comm.allgather(domain.boundary_faces(source.boundary)))


def _sphere(radii: Floats, dim: int) -> Floats:
    return 2 * (dim - 1) * np.pi * radii ** (dim - 1)


def _moments(fluence: Floats, paths: Floats, weights: Floats | float) -> Floats:
    """For each row of samples: the mean and unevenness of φ0, and its paths' mean and variance."""
    counted = np.isfinite(fluence) * weights
    counted /= counted.sum(axis=1, keepdims=True).clip(min=1e-100)
    fluence = np.where(counted > 0, fluence, 0)
    light, moments = counted * fluence, np.zeros((4, len(fluence)))
    moments[0] = light.sum(axis=1)
    mean = moments[0].clip(min=1e-100)
    moments[1] = np.sqrt(((light * fluence).sum(axis=1) / mean**2 - 1).clip(min=0))
    moments[2] = (light * paths).sum(axis=1) / mean
    moments[3] = (light * (paths - moments[2, :, None]) ** 2).sum(axis=1) / mean
    return moments
