"""The whole surface on every rank, and where a ray has crossed it."""

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.geometry.domain import Domain
from qpat_fem.transport.rays.casting import FaceTree

#: In place of a face: the ray has crossed none, has come out of the tissue, or is inside it again.
NO_FACE, OUTSIDE, SHADOWED = -1, -2, -3


class Outline:
    """The boundary faces of all ranks, in rank order, under a binary tree of boxes."""

    def __init__(self, domain: Domain) -> None:
        surface = domain.cells.surface
        corners, self.normals = (
            np.concatenate(domain.comm.allgather(x)) for x in (surface.corners, surface.normals)
        )
        slack = 1e-9 * float(np.linalg.norm(domain.high - domain.low))
        self._tree = FaceTree.of(corners, self.normals, 2, slack)

    def entries(
        self, points: Floats, directions: Floats, reach: Floats | float = np.inf
    ) -> tuple[Ints, Floats]:
        """Follow rays backwards from points of shape (n, dim), no further than ``reach``.

        Returns the face by which each ray has entered, or one of the three codes, and its distance.
        """
        directions, limits = np.zeros(points.shape) + directions, np.zeros(len(points)) + reach
        return _look_back(np.array(points, order="C"), directions, limits, *self._tree)


@inlined
def _meets_box(
    point: Floats, inverse: Floats, reach: float, low: Floats, high: Floats, box: int
) -> bool:
    near, far = 0.0, reach
    for x in range(len(point)):
        a, b = (
            (point[x] - low[box, x]) * inverse[x],
            (point[x] - high[box, x]) * inverse[x],
        )
        near, far = max(near, min(a, b)), min(far, max(a, b))
    return near <= far


@inlined
def _crossing(
    point: Floats, direction: Floats, origins: Floats, charts: Floats, face: int
) -> tuple[float, float]:
    """How far back the ray has crossed a face (negative if it has not), and v·n there."""
    last = len(point) - 1
    height, climb = 0.0, 0.0
    for x in range(last + 1):
        height += charts[face, last, x] * (point[x] - origins[face, x])
        climb += charts[face, last, x] * direction[x]
    if abs(climb) < 1e-12 or height * climb < 0:
        return -1.0, 0.0
    distance, used = height / climb, 0.0
    for edge in range(last):
        along = 0.0
        for x in range(last + 1):
            along += charts[face, edge, x] * (point[x] - distance * direction[x] - origins[face, x])
        if along < -1e-10:
            return -1.0, 0.0
        used += along
    return distance if used <= 1 + 1e-10 else -1.0, climb


@kernel
def _look_back(
    points: Floats,
    directions: Floats,
    reach: Floats,
    numbers: Ints,
    low: Floats,
    high: Floats,
    starts: Ints,
    origins: Floats,
    charts: Floats,
) -> tuple[Ints, Floats]:
    (rays, dim), leaves = points.shape, len(low) // 2
    faces, distances = np.full(rays, NO_FACE), reach.copy()
    point, direction, inverse = np.empty(dim), np.empty(dim), np.empty(dim)
    pending = np.empty(64, np.int64)
    for ray in range(rays):
        for x in range(dim):
            point[x], direction[x] = points[ray, x], directions[ray, x]
            inverse[x] = 1 / direction[x] if direction[x] != 0 else 1e200
        pending[0], waiting, has_left, steepest = 1, 1, False, 0.0
        while waiting:
            waiting -= 1
            box = pending[waiting]
            if not _meets_box(point, inverse, reach[ray], low, high, box):
                continue
            if box < leaves:
                pending[waiting], pending[waiting + 1] = 2 * box, 2 * box + 1
                waiting += 2
                continue
            for face in range(starts[box - leaves], starts[box - leaves + 1]):
                distance, climb = _crossing(point, direction, origins, charts, face)
                if 0 <= distance < reach[ray]:
                    has_left |= climb > 0
                    # A ray through a corner takes the face that it meets more squarely. Rounding
                    # would choose differently on another number of ranks.
                    if distance < distances[ray] * (1 + (1e-9 if abs(climb) > steepest else -1e-9)):
                        distances[ray], steepest = distance, abs(climb)
                        faces[ray] = OUTSIDE if climb > 0 else numbers[face]
        if has_left and faces[ray] >= 0:
            faces[ray] = SHADOWED
    return faces, distances
