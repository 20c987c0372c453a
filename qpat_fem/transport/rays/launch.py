"""Turn a source into rays that start on this rank's boundary faces."""

from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import collectively, largest, total
from qpat_fem.model.domain import Domain
from qpat_fem.model.sources import (
    CollimatedSource,
    ConeSource,
    DiffuseSource,
    PointSource,
    Source,
    Spot,
    brightness,
    unit,
    vector,
)
from qpat_fem.transport import fresnel, sampling
from qpat_fem.transport.rays.aperture import Arrival
from qpat_fem.transport.rays.casting import WholeSurface

# Rays across the width of a cell, by dimension: the fewest, and the most, which clear media get
# as long as the segments stay within their budget.
_DENSITY = {2: (8, 64), 3: (6, 16)}
# The same for the rays from each face of a source with many directions.
_PER_FACE = (377, 4181)
_SEGMENTS = 5e6
_MOST_POINT_RAYS = 500_000
# Faces that meet at a smaller angle than this are taken as parts of one curved surface.
_SMOOTH = np.cos(np.radians(25))


@dataclass(frozen=True, eq=False)
class Rays:
    """Rays just inside the tissue, with the energies that an intensity of 1 gives them."""

    cells: Ints
    points: Floats
    directions: Floats
    energies: Floats


def launch(
    domain: Domain,
    source: Source,
    index: float,
    *,
    clear: bool,
    mirrors: Bools | None = None,
    folded: bool = False,
) -> Rays:
    """The rays of a source on the surface, for a tissue of this refractive index.

    In a ``clear`` tissue the rays are denser, since little scattering evens out their pattern.
    None enter through the faces that are ``mirrors``. ``folded`` is as for WholeSurface.
    """
    affordable = _SEGMENTS / domain.cell_count
    fewest, most = _DENSITY[domain.dim]
    density = int(np.clip(affordable ** (1 / (domain.dim - 1)), fewest, most if clear else fewest))
    if isinstance(source, PointSource):
        faces, points, directions, energies = _from_point(domain, source, density)
    else:
        assert isinstance(source, CollimatedSource | ConeSource | DiffuseSource)
        per_face = int(np.clip(4 * affordable, _PER_FACE[0], _PER_FACE[1 if clear else 0]))
        patch = domain.boundary_faces(source.boundary)
        faces = np.flatnonzero(patch if mirrors is None else patch & ~mirrors)
        faces, points, directions, energies = (
            _from_beam(domain, source, faces, density)
            if isinstance(source, CollimatedSource)
            else _from_cone(domain, source, faces, per_face)
        )
        normals = domain.cells.surface.normals[faces]
        energies = energies * -np.einsum("ij,ij->i", directions, normals)
        if not isinstance(source, DiffuseSource) and source.direction is not None:
            lit = energies > 0
            surface = WholeSurface(domain, folded=folded)
            energies[lit] *= surface.visible(points[lit], directions[lit])
        directions, shares = fresnel.refract(directions, normals, index)
        energies = energies * shares
    lit = energies > 0
    return Rays(domain.cells.surface.cells[faces[lit]], points[lit], directions[lit], energies[lit])


def admit(domain: Domain, surface: WholeSurface, arrival: Arrival, stride: int) -> Rays:
    """This rank's share of a beam's rays, or of every so many of them with the energy of all.

    A folded domain takes the mirror images of those that enter the other half, and half the energy.
    """
    rows = surface.rows[arrival.faces]
    own = (rows >= 0) & (arrival.energies > 0)
    taken = np.arange(len(rows)) % stride == 0
    own &= taken
    scale = arrival.energies.sum() / arrival.energies[taken].sum()
    signs = np.ones((own.sum(), domain.dim))
    signs[surface.reflected[arrival.faces[own]], -1] = -1
    return Rays(
        domain.cells.surface.cells[rows[own]],
        signs * arrival.points[own],
        signs * arrival.directions[own],
        scale * arrival.energies[own] / (2 if surface.reflected.any() else 1),
    )


def _fineness(domain: Domain) -> float:
    """The width of the smaller cells: a harmonic mean, the same on any number of ranks."""
    inverse = total(domain.comm, (domain.cells.widths**-1).sum())
    return float(f"{domain.cell_count / inverse:.6g}")


def _divisions(domain: Domain, faces: Ints, density: int) -> Ints:
    """Into how many parts to cut each face's edges, so that rays are dense in every cell."""
    ratios = sampling.face_widths(domain.cells.surface)[faces] / _fineness(domain)
    return density * np.rint(ratios + 1e-3).clip(1, 4).astype(int)


def _from_beam(
    domain: Domain, source: CollimatedSource, faces: Ints, density: int
) -> tuple[Ints, Floats, Floats, Floats]:
    surface = domain.cells.surface
    axis = None if source.direction is None else unit(source.direction, domain.dim)
    if axis is not None:
        faces = faces[surface.normals[faces] @ axis < -1e-12]
    divisions = _divisions(domain, faces, density)
    with collectively(domain.comm):
        faces, _, points, amounts = sampling.profile_samples(
            surface, faces, divisions, source.profile, axis
        )
    directions = -surface.normals[faces] if axis is None else np.tile(axis, (len(faces), 1))
    return faces, points, directions, amounts


def _from_cone(
    domain: Domain, source: ConeSource | DiffuseSource, chosen: Ints, count: int
) -> tuple[Ints, Floats, Floats, Floats]:
    """Position and direction follow one low-discrepancy sequence on each face.

    Diffuse light from outside is a cone that opens all the way around each face's normal.
    """
    surface, dim = domain.cells.surface, domain.dim
    axes, opening = -surface.normals, np.pi / 2
    if isinstance(source, ConeSource):
        axes = np.broadcast_to(unit(source.direction, dim), axes.shape)
        opening = np.radians(source.half_angle)
    chosen = chosen[(surface.normals * axes).sum(axis=1)[chosen] < np.sin(opening)]
    if isinstance(source.profile, Spot):
        chosen = chosen[sampling.under_spot(surface, chosen, source.profile, None)]
        across = sampling.face_widths(surface)[chosen] / source.profile.width
        count *= int(np.clip(largest(domain.comm, 2 * across), 1, 16) ** (dim - 1))
    uniform = sampling.spread(count, 2 * (dim - 1))
    local, share = sampling.cap(uniform[:, : dim - 1], opening)
    barycentric = sampling.simplex_points(uniform[:, dim - 1 :])
    faces = np.repeat(chosen, count)
    points = (barycentric @ sampling.sorted_corners(surface.corners[chosen])).reshape(-1, dim)
    directions = np.reshape([local @ sampling.frame(axis).T for axis in axes[chosen]], (-1, dim))
    with collectively(domain.comm):
        if isinstance(source, ConeSource):
            radiance = source.radiance(points, directions)
        else:
            radiance = brightness(source.profile, points)
    return faces, points, directions, radiance * surface.areas[faces] * share / count


def _from_point(
    domain: Domain, source: PointSource, density: int
) -> tuple[Ints, Floats, Floats, Floats]:
    dim = domain.dim
    face, point, normals = nearest_boundary_point(domain, source)
    inward = inward_normal(domain, point)
    across = density * np.linalg.norm(domain.high - domain.low) / _fineness(domain)
    count = int(min(np.pi * across if dim == 2 else 2 * across**2, _MOST_POINT_RAYS))
    local, share = sampling.cap(sampling.spread(count, dim - 1), np.pi / 2)
    directions = local @ sampling.frame(inward).T
    energies = brightness(source.profile, directions) * local[:, 0] * share / count
    # At a corner only the directions that enter through all its faces count.
    energies *= (directions @ normals.T < 0).all(axis=1) & (face >= 0)
    return np.full(count, face), np.tile(point, (count, 1)), directions, energies


def nearest_boundary_point(domain: Domain, source: PointSource) -> tuple[int, Floats, Floats]:
    """A face that holds a point source (-1 on all ranks but one), the point, and the normals there.

    A position beside the surface, as on a curve that the mesh approximates, is moved onto it.
    """
    surface = domain.cells.surface
    position = vector("a point source's position", source.position, domain.dim)
    points = sampling.closest_points(surface.corners, position)
    distances, widths = np.linalg.norm(points - position, axis=1), sampling.face_widths(surface)
    near = np.flatnonzero(distances <= distances.min(initial=np.inf) + 1e-9 * widths)
    rank = domain.comm.rank
    found = [
        (distances[f], tuple(surface.keys[f]), rank, f, points[f], surface.normals[f], widths[f])
        for f in near
    ]
    found = [item for part in domain.comm.allgather(found) for item in part]
    least = min(item[0] for item in found)
    found = sorted((x for x in found if x[0] <= least + 1e-9 * x[6]), key=lambda item: item[1])
    _, _, owner, face, point, _, width = found[0]
    if least > width / 2:
        raise InputError(
            f"the point source at {list(source.position)} is {least:.3g} {domain.length_unit} "
            f"from the surface. The nearest point on it is {point.round(6).tolist()}."
        )
    normals = np.array([x[5] for x in found if np.linalg.norm(x[4] - point) <= 1e-6 * width])
    return int(face) if owner == rank else -1, point, normals


def inward_normal(domain: Domain, point: Floats) -> Floats:
    """The normal at a point of the surface, interpolated where the faces approximate a curve."""
    surface = domain.cells.surface
    corners, normals = (
        np.concatenate(domain.comm.allgather(x)) for x in (surface.corners, surface.normals)
    )
    slack = 1e-7 * np.linalg.norm(domain.high - domain.low)
    distances = np.linalg.norm(sampling.closest_points(corners, point) - point, axis=1)
    inward = np.zeros(domain.dim)
    for face in np.flatnonzero(distances <= slack):
        edges = (corners[face, 1:] - corners[face, 0]).T
        along = np.linalg.lstsq(edges, point - corners[face, 0])[0]
        for corner, weight in zip(corners[face], [1 - along.sum(), *along], strict=True):
            around = (corners == corner).all(axis=2).any(axis=1)
            inward -= weight * normals[around & (normals @ normals[face] > _SMOOTH)].mean(axis=0)
    return inward / np.linalg.norm(inward)
