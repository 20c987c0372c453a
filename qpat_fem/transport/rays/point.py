"""Where on the surface a point source sits, and which way it faces."""

from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.errors import InputError, point_text
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.sources import PointSource, vector
from qpat_fem.transport import sampling
from qpat_fem.transport.rays.casting import WholeSurface

# Faces that meet at a smaller angle than this are taken as parts of one curved surface.
_SMOOTH = np.radians(25)
# A move by this part of a face's width is put down to the rounding of the position.
_ROUNDING = 0.01


@dataclass(frozen=True, eq=False)
class SurfacePoint:
    """The place of a point source.

    Attributes:
        face: the row in this rank's Surface of a face that holds it; -1 on all ranks but one.
        point: on the surface.
        normals: outward, of all faces that meet there.
        inward: the emitter's axis, interpolated where the faces approximate a curve.
        doubts: what to warn of.
    """

    face: int
    point: Floats
    normals: Floats
    inward: Floats
    doubts: list[str]


def nearest_surface_point(domain: Domain, source: PointSource, mirrors: Bools) -> SurfacePoint:
    """Move a point source onto the surface. It may lie on the edge of a mirror, but not within."""
    surface = WholeSurface(domain, folded=False)
    corners, normals, blocked = surface.corners, surface.normals, surface.gathered(mirrors)
    position = vector("a point source's position", source.position, domain.dim)
    points = sampling.closest_points(corners, position)
    distances, widths = np.linalg.norm(points - position, axis=1), sampling.widths(corners)
    nearest = np.flatnonzero(distances <= distances.min() + 1e-9 * widths)[0]
    point, distance, width = points[nearest], distances[nearest], widths[nearest]
    off = (
        f"the point source at {list(source.position)} is {distance:.3g} {domain.length_unit} "
        "from the surface"
    )
    if distance > width / 2:
        raise InputError(f"{off}. The nearest point on it is {point.round(6).tolist()}.")
    holding = np.linalg.norm(sampling.closest_points(corners, point) - point, axis=1) < 1e-6 * width
    emitting = np.flatnonzero(holding & ~blocked)
    if not len(emitting):
        raise InputError(
            f"the point source at {list(source.position)} lies on a mirror, through which no "
            "light enters. Move it to another part of the surface, or to the mirror's edge."
        )
    inward, turn = np.zeros(domain.dim), 0.0
    for face in emitting:
        angles = np.arccos((normals @ normals[face]).clip(-1, 1))
        edges = (corners[face, 1:] - corners[face, 0]).T
        along = np.linalg.lstsq(edges, point - corners[face, 0])[0]
        for corner, weight in zip(corners[face], [1 - along.sum(), *along], strict=True):
            around = (corners == corner).all(axis=2).any(axis=1) & (angles < _SMOOTH)
            inward -= weight * normals[around].mean(axis=0)
            turn = max(turn, angles[around].max())
    inward /= np.linalg.norm(inward)
    for normal in normals[holding & blocked]:  # A smooth surface goes on in its mirror image.
        if abs(inward @ normal) < np.sin(_SMOOTH / 2):
            inward -= (inward @ normal) * normal
    # A curve stands off a face by up to a quarter of its width times the turn to the next face.
    # Twice that allows for uneven faces.
    explained = distance <= width * (_ROUNDING + turn / 2)
    doubts = [] if explained else [f"{off}, and is moved onto it, to {point_text(point)}."]
    row = int(surface.rows[emitting[0]])
    return SurfacePoint(row, point, normals[holding], inward / np.linalg.norm(inward), doubts)
