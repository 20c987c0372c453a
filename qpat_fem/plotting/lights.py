"""Where a source's light comes from and where it enters, as lines and faces to draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.beams import BeamSource
from qpat_fem.model.sources import IsotropicSource, PointSource, Source, Spot, brightness, unit
from qpat_fem.transport.rays.aperture import emit
from qpat_fem.transport.rays.casting import WholeSurface

# Enough rays to show a beam's shape, and few enough to see the body behind them.
_RAYS = 32


@dataclass(frozen=True, eq=False)
class Lighting:
    """The light of one image.

    Attributes:
        faces: (n, dim, dim), the boundary faces that face a source on them, but for shadows.
        points: (n, dim), of point sources.
        directions: (n, dim), of the sources on faces that have one.
        hits, misses: (n, 2, dim), some rays of beams, from their apertures on.
    """

    faces: Floats
    points: Floats
    directions: Floats
    hits: Floats
    misses: Floats


def lighting(domain: Domain, surface: WholeSurface, sources: Sequence[Source]) -> Lighting:
    """Call it on all ranks."""
    dim, rays, met = domain.dim, [np.empty((0, 2, domain.dim))], [np.empty(0, bool)]
    for beam in (x for x in sources if isinstance(x, BeamSource)):
        starts, ways = emit(beam, dim, _RAYS)
        faces, distances = surface.first_hits(starts, ways)
        beyond = np.linalg.norm(np.maximum(domain.high - starts, starts - domain.low), axis=1)
        ends = starts + np.where(faces >= 0, distances, beyond)[:, None] * ways
        rays.append(np.stack([starts, ends], axis=1))
        met.append(faces >= 0)
    lines, hit = np.concatenate(rays), np.concatenate(met)
    on_faces: list[Any] = [x for x in sources if hasattr(x, "boundary")]
    directions = [
        unit(x.direction, dim) for x in on_faces if getattr(x, "direction", None) is not None
    ]
    return Lighting(
        _lit_faces(domain, on_faces),
        np.reshape([point for x in sources for point in _marks(x)], (-1, dim)),
        np.reshape(directions, (-1, dim)),
        lines[hit],
        lines[~hit],
    )


def _marks(source: Source) -> Any:
    """Points that stand for a point source or a diffusing fibre."""
    if isinstance(source, IsotropicSource) and source.end is not None:
        return np.linspace(source.position, source.end, _RAYS // 2)
    return [source.position] if isinstance(source, PointSource | IsotropicSource) else []


def _lit_faces(domain: Domain, parts: Sequence[Any]) -> Floats:
    surface = domain.cells.surface
    middles, lit = surface.corners.mean(axis=1), np.zeros(len(surface), bool)
    for part in parts:
        faces, axis = domain.boundary_faces(part.boundary), None
        if getattr(part, "direction", None) is not None and not hasattr(part, "half_angle"):
            axis = unit(part.direction, domain.dim)
            faces &= surface.normals @ axis < 0
        if isinstance(part.profile, Spot):
            radii = np.linalg.norm(surface.corners - middles[:, None], axis=2).max(axis=1)
            faces &= part.profile.distances(middles, axis) <= np.maximum(
                part.profile.width / 2, radii
            )
        else:
            faces &= brightness(part.profile, middles) > 0
        lit |= faces
    return np.concatenate(domain.comm.allgather(surface.corners[lit]))
