"""Where rays through the clear surroundings meet the tissue, and where it shades itself."""

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.parallel import total
from qpat_fem.model.domain import Domain
from qpat_fem.model.mesh_arrays import bisect


class WholeSurface:
    """All ranks' boundary faces, in an order that does not depend on the ranks.

    If the domain is ``folded``, it is the half z > 0 of a body: the faces in the plane z = 0 are
    left out, and the mirror images of the others follow them.

    Attributes:
        corners, normals, areas: as in `Surface`.
        rows: each face's row in this rank's Surface, or -1 if it is another rank's.
        reflected: which faces are mirror images.
    """

    def __init__(self, domain: Domain, *, folded: bool) -> None:
        surface, comm = domain.cells.surface, domain.comm
        own = surface.keys, surface.corners, surface.normals, surface.areas
        keys, corners, normals, areas = (np.concatenate(comm.allgather(x)) for x in own)
        counts = comm.allgather(len(surface))
        rows = np.full(len(keys), -1)
        rows[sum(counts[: comm.rank]) :][: len(surface)] = np.arange(len(surface))
        order = np.lexsort(keys.T)
        if folded:
            order = np.tile(order[corners[order, :, 2].any(axis=1)], 2)
        self.corners, self.normals = corners[order], normals[order]
        self.areas, self.rows = areas[order], rows[order]
        self.reflected: Bools = (np.arange(len(order)) >= len(order) // 2) & folded
        self.corners[self.reflected, :, -1] *= -1
        self.normals[self.reflected, -1] *= -1
        self._comm = comm
        self._slack = 1e-9 * float(np.linalg.norm(domain.high - domain.low))

    def gathered(self, chosen: Bools) -> Bools:
        """Which faces their ranks have chosen, each among the rows of its Surface."""
        return self.values(chosen) > 0

    def values(self, own: Floats | Bools) -> Floats:
        """Each face's value, from those of each rank's Surface."""
        return total(self._comm, np.append(own, 0.0)[self.rows])

    def first_hits(self, points: Floats, directions: Floats) -> tuple[Ints, Floats]:
        """The face that each ray meets first, from either side, and how far away; -1 if none."""
        # A ray that starts on the surface, to within rounding, meets it.
        return self._cast(np.arange(len(self.areas)), points, directions, -self._slack * 1e3, 0)

    def visible(self, points: Floats, directions: Floats) -> Bools:
        """Whether rays arrive at points of the surface without passing through tissue first."""
        if not len(points):
            return np.ones(0, bool)
        # Followed backwards, a shadowed ray re-enters through a face that it had left by.
        axis = directions.mean(axis=0)
        scatter = np.linalg.norm(directions - axis, axis=1).max()
        leaving = np.flatnonzero(self.normals @ axis > 1e-12 - scatter)
        return self._cast(leaving, points, -directions, 4 * self._slack, self._slack)[0] < 0

    def _cast(
        self, faces: Ints, points: Floats, directions: Floats, nearest: float, above: float
    ) -> tuple[Ints, Floats]:
        """Hits beyond the distance ``nearest``; with ``above``, only from that far outside."""
        if not len(faces):
            return np.full(len(points), -1), np.full(len(points), np.inf)
        clusters = bisect(self.corners[faces].mean(axis=1), int(np.sqrt(len(faces))))
        order = np.argsort(clusters, kind="stable")
        faces, starts = faces[order], np.searchsorted(clusters[order], range(clusters.max() + 2))
        corners = self.corners[faces]
        low = np.minimum.reduceat(corners.min(axis=1), starts[:-1]) - self._slack
        high = np.maximum.reduceat(corners.max(axis=1), starts[:-1]) + self._slack
        # Rows: the coordinates along a face's edges, then the height above it.
        sides = np.concatenate([corners[:, 1:] - corners[:, :1], self.normals[faces, None]], axis=1)
        charts = np.ascontiguousarray(np.linalg.inv(sides).transpose(0, 2, 1))
        origins = np.ascontiguousarray(corners[:, 0])
        rays = np.ascontiguousarray(points), np.ascontiguousarray(directions)
        hits, distances = _nearest_faces(
            *rays, low, high, starts, origins, charts, nearest, above or -np.inf
        )
        return np.append(faces, -1)[hits], distances


@inlined
def _meets_box(
    point: Floats, direction: Floats, low: Floats, high: Floats, near: float, far: float
) -> bool:
    for x in range(len(point)):
        if direction[x] == 0:
            far = far if low[x] <= point[x] <= high[x] else -np.inf
        else:
            a, b = (low[x] - point[x]) / direction[x], (high[x] - point[x]) / direction[x]
            near, far = max(near, min(a, b)), min(far, max(a, b))
    return near <= far


@inlined
def _distance_to_face(
    point: Floats, direction: Floats, origin: Floats, chart: Floats, above: float
) -> float:
    """Infinite if the line misses the face, or if the point is not ``above`` its plane."""
    last = len(point) - 1
    height, descent = 0.0, 0.0
    for x in range(last + 1):
        height += chart[last, x] * (point[x] - origin[x])
        descent -= chart[last, x] * direction[x]
    if descent == 0 or height <= above:
        return np.inf
    distance, used = height / descent, 0.0
    for edge in range(last):
        along = 0.0
        for x in range(last + 1):
            along += chart[edge, x] * (point[x] + distance * direction[x] - origin[x])
        if along < -1e-10:
            return np.inf
        used += along
    return distance if used <= 1 + 1e-10 else np.inf


@kernel
def _nearest_faces(
    points: Floats,
    directions: Floats,
    low: Floats,
    high: Floats,
    starts: Ints,
    origins: Floats,
    charts: Floats,
    nearest: float,
    above: float,
) -> tuple[Ints, Floats]:
    """Try each ray against boxes of faces, then against the faces in them."""
    hits, distances = np.full(len(points), -1), np.full(len(points), np.inf)
    for ray in range(len(points)):
        point, direction = points[ray], directions[ray]
        for box in range(len(low)):
            if _meets_box(point, direction, low[box], high[box], nearest, distances[ray]):
                for face in range(starts[box], starts[box + 1]):
                    distance = _distance_to_face(
                        point, direction, origins[face], charts[face], above
                    )
                    if nearest < distance < distances[ray]:
                        hits[ray], distances[ray] = face, distance
    return hits, distances
