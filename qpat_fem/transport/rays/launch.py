"""Turn a source on the surface into bundles of rays."""

from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.parallel import collectively, offset, total
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.sources import (
    CollimatedSource,
    ConeSource,
    DiffuseSource,
    PointSource,
    Source,
    Spot,
    brightness,
    unit,
)
from qpat_fem.transport import fresnel, sampling
from qpat_fem.transport.rays.bundles import Bundles, Emission, Rays
from qpat_fem.transport.rays.casting import WholeSurface
from qpat_fem.transport.rays.point import nearest_surface_point

# Rays across the width of a cell, by dimension: the fewest, and the most, which clear media get
# as long as the segments stay within their budget.
_DENSITY = {2: (8, 64), 3: (6, 16)}
# The same for the rays from each face of a source with many directions.
_PER_FACE = (377, 4181)
# The segments of one source, at 12 bytes each, and the rays of a point, at about 1 kB each.
_SEGMENTS = 5e6
MOST_POINT_RAYS = 500_000
# Beyond so many widths from its centre, a spot has under 1% of its peak, and needs few rays.
_FRINGE, _RAYS_IN_FRINGE = 1.3, 89


def launch(
    domain: Domain,
    source: Source,
    indices: Floats,
    *,
    clear: bool,
    mirrors: Bools,
    folded: bool = False,
) -> Emission:
    """The emission of a source on the surface, with these refractive indices at the faces.

    In a ``clear`` tissue the rays are denser, since little scattering evens out their pattern.
    None enter through the faces that are ``mirrors``. ``folded`` is as for WholeSurface.
    """
    if isinstance(source, PointSource):
        return _from_point(domain, source, mirrors, clear)
    assert isinstance(source, CollimatedSource | ConeSource | DiffuseSource)
    faces = np.flatnonzero(domain.boundary_faces(source.boundary) & ~mirrors)
    if isinstance(source, DiffuseSource):
        entry = _Entry(domain, indices if source.refracted else np.ones(len(indices)), None)
    else:
        shading = None if source.direction is None else WholeSurface(domain, folded=folded)
        entry = _Entry(domain, indices, shading)
    if isinstance(source, CollimatedSource):
        return _from_beam(domain, source, faces, entry, rays_per_width(domain, clear))
    return _from_cone(domain, source, faces, entry, clear)


class RayCount(NamedTuple):
    """How many rays serve cells of what cross-section."""

    rays: float
    cross_section: float


def rays_needed(domain: Domain, opening: float, clear: bool) -> RayCount:
    """For a point to serve typical cells across the domain, within an angle in radians."""
    dim, cells = domain.dim, domain.cells
    moment, volume = total(domain.comm, [cells.widths @ cells.volumes, cells.volumes.sum()])
    width = float(f"{moment / volume:.6g}")  # Rounded, to be the same on any number of ranks.
    across = rays_per_width(domain, clear) * np.linalg.norm(domain.high - domain.low) / width
    count = 2 * opening * across if dim == 2 else 2 * (1 - np.cos(opening)) * across**2
    return RayCount(float(count), width ** (dim - 1) / (dim - 1))


def rays_per_width(domain: Domain, clear: bool) -> int:
    """The rays across the width of a cell."""
    fewest, most = _DENSITY[domain.dim]
    affordable = (_SEGMENTS / domain.cell_count) ** (1 / (domain.dim - 1))
    return int(np.clip(affordable, fewest, most if clear else fewest))


class _Entry:
    """The passage of light through the surface, which may shade itself."""

    def __init__(self, domain: Domain, indices: Floats, shading: WholeSurface | None) -> None:
        self._surface, self._indices, self._shading = domain.cells.surface, indices, shading

    def rays(
        self, rows: Ints, faces: Ints, points: Floats, directions: Floats, amounts: Floats
    ) -> tuple[Rays, Ints]:
        """The rays that get in, and their ``rows``. ``amounts`` lack the cosine to the normal."""
        normals = self._surface.normals[faces]
        energies = amounts * -np.einsum("ij,ij->i", directions, normals)
        if self._shading is not None:
            lit = energies > 0
            energies[lit] *= self._shading.visible(points[lit], directions[lit])
        directions, shares = fresnel.refract(directions, normals, self._indices[faces])
        rays = Rays(self._surface.cells[faces], points, directions, energies * shares)
        return rays.rows(rays.energies > 0), rows[rays.energies > 0]


def _all_bundles(
    domain: Domain, counts: Ints, sections: Floats, variables: int
) -> tuple[Bundles, int]:
    """The bundles of all ranks' emitters, and the number of this rank's first emitter."""
    first = offset(domain.comm, len(counts))
    counts, sections = (np.concatenate(domain.comm.allgather(x)) for x in (counts, sections))
    return Bundles.of(counts, sections, variables), first


def _from_beam(
    domain: Domain, source: CollimatedSource, faces: Ints, entry: _Entry, per_width: int
) -> Emission:
    """A whole face is cut into equal parts, which an even mesh then shares out exactly."""
    surface, dim = domain.cells.surface, domain.dim
    axis = None if source.direction is None else unit(source.direction, dim)
    if axis is not None:
        faces = faces[surface.normals[faces] @ axis < -1e-12]
    with collectively(domain.comm):
        faces, divisions = sampling.divisions(surface, faces, per_width, source.profile, axis)
    counts, per_cell = divisions ** (dim - 1), per_width ** (dim - 1)
    axes = -surface.normals if axis is None else np.broadcast_to(axis, surface.normals.shape)
    across = -(surface.areas * (surface.normals * axes).sum(axis=1))[faces]
    emitters, first = _all_bundles(domain, counts, across * per_cell / counts, dim - 1)
    corners = sampling.sorted_corners(surface.corners[faces])

    def rays(bundles: Bundles) -> tuple[Rays, Ints]:
        local = bundles.emitters - first
        own = (local >= 0) & (local < len(faces))
        whole = np.flatnonzero(own & bundles.whole)
        on_whole = sampling.equal_parts(dim, divisions[local[whole]])
        rows, uniform, shares = bundles.samples(own & ~bundles.whole)
        rows = np.concatenate([whole[on_whole[0]], rows])
        barycentric = np.concatenate([on_whole[1], sampling.simplex_points(uniform)])
        shares = np.concatenate([on_whole[2], shares])
        points, lit = np.einsum("pj,pjx->px", barycentric, corners[local[rows]]), faces[local[rows]]
        with collectively(domain.comm):
            amounts = shares * surface.areas[lit] * brightness(source.profile, points, axis)
        return entry.rays(rows, lit, points, axes[lit], amounts)

    return Emission(emitters, rays, per_cell)


def _from_cone(
    domain: Domain, source: ConeSource | DiffuseSource, faces: Ints, entry: _Entry, clear: bool
) -> Emission:
    """Position and direction follow one low-discrepancy sequence on each face.

    Diffuse light is a cone that opens all the way around each face's normal.
    """
    surface, dim = domain.cells.surface, domain.dim
    axes, opening = -surface.normals, np.pi / 2
    if isinstance(source, ConeSource):
        axes = np.broadcast_to(unit(source.direction, dim), axes.shape)
        opening = np.radians(source.half_angle)
    faces = faces[(surface.normals * axes).sum(axis=1)[faces] < np.sin(opening)]
    corners, fringe = surface.corners[faces], np.zeros(len(faces), bool)
    if isinstance(source.profile, Spot):
        with collectively(domain.comm):
            parents, corners = sampling.parts_under_spot(corners, source.profile)
        faces = faces[parents]
        fringe = sampling.clearance(corners, source.profile, None) > _FRINGE * source.profile.width
    corners, areas = sampling.sorted_corners(corners), sampling.areas(corners)
    frames = np.reshape([sampling.frame(axis) for axis in axes[faces]], (-1, dim, dim))
    per_cell = int(np.clip(4 * _SEGMENTS / domain.cell_count, _PER_FACE[0], _PER_FACE[clear]))
    # Far from a small source, its light has fanned out like that of a point.
    fanned, typical = rays_needed(domain, opening, clear) if clear else (0, 0)
    each = min(fanned, MOST_POINT_RAYS) / max(total(domain.comm, np.sum(~fringe)), 1)
    counts = np.where(fringe, _RAYS_IN_FRINGE, max(per_cell, int(each)))
    sections = np.maximum(surface.areas[faces], typical)
    emitters, first = _all_bundles(domain, counts, sections, 2 * (dim - 1))

    def rays(bundles: Bundles) -> tuple[Rays, Ints]:
        local = bundles.emitters - first
        rows, uniform, shares = bundles.samples((local >= 0) & (local < len(faces)))
        own = local[rows]
        turned, share = sampling.cap(uniform[:, : dim - 1], opening)
        barycentric = sampling.simplex_points(uniform[:, dim - 1 :])
        points = np.einsum("pj,pjx->px", barycentric, corners[own])
        directions = np.einsum("pxj,pj->px", frames[own], turned)
        with collectively(domain.comm):
            if isinstance(source, ConeSource):
                radiance = source.radiance(points, directions)
            else:
                radiance = brightness(source.profile, points)
        amounts = radiance * areas[own] * share * shares
        return entry.rays(rows, faces[own], points, directions, amounts)

    return Emission(emitters, rays, per_cell)


def _from_point(domain: Domain, source: PointSource, mirrors: Bools, clear: bool) -> Emission:
    dim, cells, place = domain.dim, domain.cells, nearest_surface_point(domain, source, mirrors)
    wanted, typical = rays_needed(domain, np.pi / 2, clear)
    count = int(min(wanted, MOST_POINT_RAYS))
    emitter = Bundles.of(np.array([count]), np.array([typical * wanted / count]), dim - 1)

    def rays(bundles: Bundles) -> tuple[Rays, Ints]:
        rows, uniform, shares = bundles.samples(np.full(len(bundles), place.face >= 0))
        turned, share = sampling.cap(uniform, np.pi / 2)
        directions = turned @ sampling.frame(place.inward).T
        with collectively(domain.comm):
            energies = brightness(source.profile, directions) * turned[:, 0] * share * shares
        # At a corner only the directions that enter through all its faces count.
        lit = (energies > 0) & (directions @ place.normals.T < 0).all(axis=1)
        starts = cells.surface.cells[np.full(len(rows), place.face)]
        found = Rays(starts, np.tile(place.point, (len(rows), 1)), directions, energies)
        return found.rows(lit), rows[lit]

    return Emission(emitter, rays, rays_per_width(domain, clear) ** (dim - 1))
