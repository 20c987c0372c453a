"""Evenly spread points on boundary faces, and evenly spread directions."""

import itertools
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.geometry.cells import Surface
from qpat_fem.model.sources import Profile, Spot, brightness

# Samples across a spot, and the most parts into which a face's edge is cut for that.
_ACROSS_SPOT = {2: 200, 3: 24}
_MOST_DIVISIONS = {2: 100_000, 3: 700}
# The parts of a face's edge on which any other profile is sampled.
_DIVISIONS = 8
# Faces are halved until they are at most this part of a spot's width, so that most rays are lit.
_PART_OF_SPOT = 0.75


def areas(corners: Floats) -> Floats:
    """Of segments or triangles with these corners, shape (faces, dim, dim)."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return np.linalg.norm(edges[:, 0], axis=1)
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


def widths(corners: Floats) -> Floats:
    """A segment's length, or the short side of a right isosceles triangle of the same area."""
    return areas(corners) if corners.shape[2] == 2 else np.sqrt(2 * areas(corners))


def clearance(corners: Floats, spot: Spot, axis: Floats | None) -> Floats:
    """A lower bound on each face's distance from a spot's centre."""
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    return spot.distances(centres, axis) - radii


def parts_under_spot(corners: Floats, spot: Spot) -> tuple[Ints, Floats]:
    """Parts of faces that cover a spot and are smaller than it: each one's face and corners."""
    dim = corners.shape[2]
    nodes = np.eye(dim)
    halves = [(nodes + node) / 2 for node in nodes] + [(1 - nodes) / 2] * (dim - 2)
    faces = np.arange(len(corners))
    while True:
        near = clearance(corners, spot, None) <= spot.reach
        faces, corners = faces[near], corners[near]
        wide = widths(corners) > _PART_OF_SPOT * spot.width * (1 + 1e-6)
        if not wide.any():
            return faces, corners
        faces = np.concatenate([faces[~wide], np.tile(faces[wide], len(halves))])
        corners = np.concatenate([corners[~wide], *(half @ corners[wide] for half in halves)])


def divisions(
    surface: Surface, faces: Ints, fewest: int, profile: Profile, axis: Floats | None
) -> tuple[Ints, Ints]:
    """The faces that a profile may light, and into how many parts to cut their edges."""
    if not isinstance(profile, Spot):
        return faces, np.full(len(faces), fewest)
    dim = surface.normals.shape[1]
    faces = faces[clearance(surface.corners[faces], profile, axis) <= profile.reach]
    needed = np.ceil(_ACROSS_SPOT[dim] * widths(surface.corners[faces]) / profile.width - 1e-3)
    return faces, np.clip(needed, fewest, _MOST_DIVISIONS[dim]).astype(int)


def equal_parts(dim: int, counts: Ints) -> tuple[Ints, Floats, Floats]:
    """Cut the edges of faces into so many parts.

    Returns each part's place in ``counts``, its centre's barycentric coordinates, and its share.
    """
    parts = [(np.empty(0, int), np.empty((0, dim)))]
    for count in np.unique(counts):
        centroids, own = _centroids(dim, count), np.flatnonzero(counts == count)
        parts.append((np.repeat(own, len(centroids)), np.tile(centroids, (len(own), 1))))
    rows, barycentric = (np.concatenate(column) for column in zip(*parts, strict=True))
    return rows, barycentric, 1 / counts[rows] ** (dim - 1)


class ProfileSamples(NamedTuple):
    """The lit parts of faces."""

    faces: Ints
    barycentric: Floats  #: (parts, dim), of each part's centre in its face
    points: Floats  #: (parts, dim)
    weights: Floats  #: brightness times area


def profile_samples(surface: Surface, faces: Ints, profile: Profile) -> ProfileSamples:
    """Cut faces into equal parts, more finely under a small spot, and sample a profile."""
    faces, counts = divisions(surface, faces, 1 if profile is None else _DIVISIONS, profile, None)
    rows, barycentric, shares = equal_parts(surface.normals.shape[1], counts)
    rows = faces[rows]
    points = np.einsum("pj,pjx->px", barycentric, surface.corners[rows])
    amounts = shares * surface.areas[rows] * brightness(profile, points)
    lit = amounts > 0
    return ProfileSamples(rows[lit], barycentric[lit], points[lit], amounts[lit])


def spread(count: int, dim: int) -> Floats:
    """Points in the unit cube: equal steps along one axis, a Kronecker sequence on the others."""
    root = 2.0
    for _ in range(60):  # The root of x^dim = x + 1 generalises the golden ratio.
        root = (1 + root) ** (1 / max(dim, 2))
    steps = np.array([1 / count, *root ** -np.arange(1.0, dim)])
    return np.outer(np.arange(count) + 0.5, steps) % 1


def cap(uniform: Floats, opening: float) -> tuple[Floats, float]:
    """Directions within an angle of the first axis, and their share of all directions."""
    if uniform.shape[1] == 1:
        angles = opening * (2 * uniform[:, 0] - 1)
        return np.column_stack([np.cos(angles), np.sin(angles)]), opening / np.pi
    height = 1 - np.cos(opening)
    cosines, azimuths = 1 - height * uniform[:, 0], 2 * np.pi * uniform[:, 1]
    sines = np.sqrt(1 - cosines**2)
    directions = np.column_stack([cosines, sines * np.cos(azimuths), sines * np.sin(azimuths)])
    return directions, height / 2


def simplex_points(uniform: Floats) -> Floats:
    """Barycentric coordinates that are spread evenly over a segment or a triangle."""
    if uniform.shape[1] == 1:
        return np.column_stack([1 - uniform, uniform])
    root = np.sqrt(uniform[:, 0])
    return np.column_stack([1 - root, root * (1 - uniform[:, 1]), root * uniform[:, 1]])


def sorted_corners(corners: Floats) -> Floats:
    """Faces' corners in an order that depends on their positions alone."""
    heights = corners @ np.pi ** np.arange(corners.shape[2])
    return np.take_along_axis(corners, np.argsort(heights, axis=1)[:, :, None], axis=1)


def frame(axis: Floats) -> Floats:
    """Orthonormal columns, the first of which is the given unit vector."""
    if len(axis) == 2:
        return np.array([[axis[0], -axis[1]], [axis[1], axis[0]]])
    # A Householder reflection that swaps the axis with ±z; rounding keeps the sign of 0 stable.
    pivot = axis + np.array([0, 0, 1.0 if round(axis[2], 12) >= 0 else -1.0])
    swap = np.eye(3) - 2 * np.outer(pivot, pivot) / (pivot @ pivot)
    return np.column_stack([axis, swap[:, :2]])


def closest_points(corners: Floats, position: Floats) -> Floats:
    """The point of each segment or triangle that is nearest to a position."""
    candidates = []
    for i, j in itertools.combinations(range(corners.shape[1]), 2):
        start, edge = corners[:, i], corners[:, j] - corners[:, i]
        along = ((position - start) * edge).sum(axis=1) / (edge**2).sum(axis=1)
        candidates.append(start + along.clip(0, 1)[:, None] * edge)
    if corners.shape[1] == 3:
        edges = corners[:, 1:] - corners[:, :1]
        offsets = edges @ (position - corners[:, 0])[:, :, None]
        local = np.linalg.solve(edges @ edges.transpose(0, 2, 1), offsets)
        inside = (local >= 0).all(axis=1) & (local.sum(axis=1) <= 1)
        candidates.append(np.where(inside, corners[:, 0] + (local * edges).sum(axis=1), np.inf))
    points = np.array(candidates)
    return points[np.linalg.norm(points - position, axis=2).argmin(axis=0), np.arange(len(corners))]


def _centroids(dim: int, count: int) -> Floats:
    """The centres of the count^(dim − 1) equal parts of a face, in barycentric coordinates."""
    if dim == 2:
        return simplex_points(spread(count, 1))
    pairs = np.indices((count, count)).reshape(2, -1).T
    upright, upside_down = pairs[pairs.sum(1) < count], pairs[pairs.sum(1) < count - 1]
    local = np.vstack([upright + 1 / 3, upside_down + 2 / 3]) / count
    return np.column_stack([1 - local.sum(axis=1), local])
