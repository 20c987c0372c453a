"""Where rays through the clear surroundings meet the tissue, and where it shades itself."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.parallel import total
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.mesh_arrays import bisect

# The fewest in one of the smallest boxes.
_FACES_IN_A_BOX = 8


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
        return self._all_faces.cast(points, directions, -self._slack * 1e3, -np.inf)

    def visible(self, points: Floats, directions: Floats) -> Bools:
        """Whether rays arrive at points of the surface without passing through tissue first."""
        if not len(points):
            return np.ones(0, bool)
        # Followed backwards, a shadowed ray re-enters through a face that it had left by.
        axis = directions.mean(axis=0)
        scatter = np.linalg.norm(directions - axis, axis=1).max()
        leaving = np.flatnonzero(self.normals @ axis > 1e-12 - scatter)
        if not len(leaving):
            return np.ones(len(points), bool)
        return self._tree(leaving).cast(points, -directions, 4 * self._slack, self._slack)[0] < 0

    @cached_property
    def _all_faces(self) -> "FaceTree":
        return self._tree(slice(None))

    def _tree(self, faces: Ints | slice) -> "FaceTree":
        return FaceTree.of(self.corners[faces], self.normals[faces], _FACES_IN_A_BOX, self._slack)


class FaceTree(NamedTuple):
    """Faces in nested boxes. Box 1 holds all, and box b holds the boxes 2 b and 2 b + 1.

    The second half of the boxes hold the runs of ``faces`` between the ``starts``.
    """

    faces: Ints
    low: Floats
    high: Floats
    starts: Ints
    origins: Floats
    charts: Floats

    @classmethod
    def of(cls, corners: Floats, normals: Floats, fewest: int, slack: float) -> "FaceTree":
        """With at least the ``fewest`` faces in a box, which reaches a ``slack`` beyond them."""
        leaves = 2 ** int(np.log2(max(len(corners) / fewest, 1)))
        clusters = bisect(corners.mean(axis=1), leaves)
        faces = np.argsort(clusters, kind="stable")
        starts = np.searchsorted(clusters[faces], range(leaves + 1))
        corners = corners[faces]
        low, high = np.zeros((2, 2 * leaves, corners.shape[2]))
        low[leaves:] = np.minimum.reduceat(corners.min(axis=1), starts[:-1]) - slack
        high[leaves:] = np.maximum.reduceat(corners.max(axis=1), starts[:-1]) + slack
        while (leaves := leaves // 2) > 0:
            children = slice(2 * leaves, 4 * leaves)
            low[leaves : 2 * leaves] = low[children].reshape(leaves, 2, -1).min(axis=1)
            high[leaves : 2 * leaves] = high[children].reshape(leaves, 2, -1).max(axis=1)
        # Rows: the coordinates along a face's edges, then the height above it.
        sides = np.concatenate([corners[:, 1:] - corners[:, :1], normals[faces, None]], axis=1)
        charts = np.ascontiguousarray(np.linalg.inv(sides).transpose(0, 2, 1))
        return cls(faces, low, high, starts, np.ascontiguousarray(corners[:, 0]), charts)

    def cast(
        self, points: Floats, directions: Floats, nearest: float, above: float
    ) -> tuple[Ints, Floats]:
        """Hits beyond the distance ``nearest``, from points at least so far ``above`` the face."""
        hits, distances = np.full(len(points), -1), np.full(len(points), np.inf)
        points, directions = np.ascontiguousarray(points), np.ascontiguousarray(directions)
        boxes = self.low, self.high, self.starts
        _nearest_faces(
            points, directions, *boxes, self.origins, self.charts, nearest, above, hits, distances
        )
        return np.append(self.faces, -1)[hits], distances


@inlined
def _meets_box(
    points: Floats,
    directions: Floats,
    ray: int,
    low: Floats,
    high: Floats,
    box: int,
    near: float,
    far: float,
) -> bool:
    for x in range(points.shape[1]):
        below, beyond = low[box, x] - points[ray, x], high[box, x] - points[ray, x]
        if directions[ray, x] == 0:
            far = far if below <= 0 <= beyond else -np.inf
        else:
            a, b = below / directions[ray, x], beyond / directions[ray, x]
            near, far = max(near, min(a, b)), min(far, max(a, b))
    return near <= far


@inlined
def _distance_to_face(
    points: Floats,
    directions: Floats,
    ray: int,
    origins: Floats,
    charts: Floats,
    face: int,
    above: float,
) -> float:
    """Infinite if the line misses the face, or if the point is not ``above`` its plane."""
    last = points.shape[1] - 1
    height, descent = 0.0, 0.0
    for x in range(last + 1):
        height += charts[face, last, x] * (points[ray, x] - origins[face, x])
        descent -= charts[face, last, x] * directions[ray, x]
    if descent == 0 or height <= above:
        return np.inf
    distance, used = height / descent, 0.0
    for edge in range(last):
        along = 0.0
        for x in range(last + 1):
            hit = points[ray, x] + distance * directions[ray, x]
            along += charts[face, edge, x] * (hit - origins[face, x])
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
    hits: Ints,
    distances: Floats,
) -> None:
    """Take each ray down a `FaceTree`, into the boxes that it meets before its nearest hit."""
    leaves = len(starts) - 1
    for ray in range(len(points)):
        box = 1
        while box:
            if _meets_box(points, directions, ray, low, high, box, nearest, distances[ray]):
                if box < leaves:
                    box *= 2
                    continue
                for face in range(starts[box - leaves], starts[box - leaves + 1]):
                    found = _distance_to_face(points, directions, ray, origins, charts, face, above)
                    if nearest < found < distances[ray]:
                        hits[ray], distances[ray] = face, found
            while box % 2:  # Go up until there is a box that has not been tried.
                box //= 2
            box += box > 0
