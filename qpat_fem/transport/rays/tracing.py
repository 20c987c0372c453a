"""Follow rays through the cells, across ranks, and around reflections and refractions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.parallel import offset, total
from qpat_fem.geometry.cells import Cells
from qpat_fem.transport import fresnel
from qpat_fem.transport.rays.bundles import Rays
from qpat_fem.transport.rays.lineage import HandOver, Lineage
from qpat_fem.transport.refraction import Refraction

# A ray ends at this optical depth, in which reflection losses count, or after so many reflections.
_DEEPEST = 16.0
_MOST_REFLECTIONS = 200
# At an interface a ray branches, unless the weaker branch would have less than this share of the
# first ray's energy. The stronger one then takes that too, which misplaces no more than this.
_WEAKEST_BRANCH = 5e-4

#: The rays under way: arrays by name, with a row for each ray.
type _Front = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Geometry:
    """What steers rays: the cells, the local boundary faces that are mirrors, and the indices."""

    cells: Cells
    mirrors: Bools
    refraction: Refraction


@dataclass(frozen=True, eq=False)
class RayMedium(Geometry):
    """A Geometry with what decides how dense rays must be.

    Attributes:
        reduced_scattering: each cell's reduced scattering, at the wavelength where it is least.
        clear: the cells in which that is too weak to even out the rays' pattern.
        optical_thickness: the body's, by absorption, at the wavelength where it is least.
    """

    reduced_scattering: Floats
    clear: Bools
    optical_thickness: float

    @property
    def reflections(self) -> float:
        """About how often a trapped ray is reflected. Its mean chord is 2/3 of a cube's edge."""
        return min(_MOST_REFLECTIONS, _DEEPEST / (2 / 3 * self.optical_thickness + 1e-100))


@dataclass(frozen=True, eq=False)
class Tracks:
    """The straight pieces of rays on this rank, each a run of segments through single cells.

    Attributes:
        points, directions: where each track starts, and where it goes.
        energies: its energy if nothing were absorbed or scattered before it.
        depths: the optical depth of its start, with the losses by reflection.
        origins: its ray's place among the rays of all ranks.
        exits: the boundary face on which it ends, or -1.
        lost: the share of the light at its end that leaves there.
        trapped: the part of that share that is given up after too many reflections.
        starts: (tracks + 1,), its range of segments.
        cells, ends: each segment's cell, and the distance from the track's start to its end.
        lineage: which of them continues which.
    """

    points: Floats
    directions: Floats
    energies: Floats
    depths: Floats
    origins: Ints
    exits: Ints
    lost: Floats
    trapped: Floats
    starts: Ints
    cells: Ints
    ends: Floats
    lineage: Lineage

    @property
    def size(self) -> int:
        """The memory that these take, in segments. A track with its harmonics takes twenty."""
        return len(self.cells) + 20 * len(self.points)


class _Walked(NamedTuple):
    """Rays after their way through the local cells.

    Attributes:
        counts: of each ray's segments.
        cells, ends: as for Tracks.
        last, faces: each ray's last cell, and the face by which it leaves that; -1 if it has faded.
        points, depths: its position and its optical depth there.
    """

    counts: Ints
    cells: Ints
    ends: Floats
    last: Ints
    faces: Ints
    points: Floats
    depths: Floats


def trace(
    geometry: Geometry,
    rays: Rays,
    least_attenuation: Floats,
    deepest: float = _DEEPEST,
    most_reflections: int = _MOST_REFLECTIONS,
) -> Tracks:
    """Trace rays as far as they matter when the attenuation is ``least_attenuation`` or more."""
    cells, count = geometry.cells, len(rays.cells)
    passable = np.where(geometry.refraction.interfaces, -1, cells.neighbours)
    surface_row = np.full(cells.neighbours.shape, -1)
    surface_row[cells.surface.cells, cells.surface.faces] = np.arange(len(cells.surface))
    front: _Front = {
        "cells": rays.cells.astype(int),
        "points": rays.points,
        "directions": rays.directions,
        "energies": rays.energies,
        "depths": np.zeros(count),
        "origins": offset(cells.comm, count) + np.arange(count),
        "reflections": np.zeros(count, int),
        "shares": np.ones(count),
    }
    generations: list[dict[str, Any]] = []
    steps: list[HandOver] = []
    while not generations or total(cells.comm, len(front["cells"])):
        walked = _walk(
            front["cells"],
            front["points"],
            front["directions"],
            front["depths"],
            cells.gradients,
            cells.centres,
            passable,
            least_attenuation,
            deepest,
        )
        exits = np.where(walked.faces >= 0, surface_row[walked.last, walked.faces], -1)
        onward, parents, kept = _branches(geometry, front, walked, exits)
        given_up = onward["reflections"] > most_reflections
        trapped, going_on = (
            np.bincount(parents, kept * x, len(exits)).astype(float) for x in (given_up, ~given_up)
        )
        own = {x: front[x] for x in ("points", "directions", "energies", "depths", "origins")}
        own |= {"exits": exits, "lost": 1 - going_on, "trapped": trapped}
        generations.append(
            own | {"counts": walked.counts, "cells": walked.cells, "ends": walked.ends}
        )
        front, step = _hand_over(cells, onward, parents, ~given_up)
        steps.append(step)
    columns = {name: np.concatenate([x[name] for x in generations]) for name in generations[0]}
    starts = np.append(0, np.cumsum(columns.pop("counts")))
    lineage = Lineage([len(x["exits"]) for x in generations], steps)
    return Tracks(**columns, starts=starts, lineage=lineage)


def _branches(
    geometry: Geometry, front: _Front, walked: _Walked, exits: Ints
) -> tuple[_Front, Ints, Floats]:
    """The rays that go on, each with its row in the ``front`` and its share of that one's light.

    Their "cells" are local ones, or the number of those plus a halo slot.
    """
    cells, refraction = geometry.cells, geometry.refraction
    alive = np.flatnonzero(walked.faces >= 0)
    face, directions, exits = (
        (walked.last[alive], walked.faces[alive]),
        front["directions"][alive],
        exits[alive],
    )
    inward = cells.gradients[face] / np.linalg.norm(cells.gradients[face], axis=1, keepdims=True)
    contrast = refraction.beyond[face] / refraction.indices[face[0]]
    refracted, transmittance = fresnel.refract(directions, inward, contrast)
    transmittance[contrast == 1] = 1
    transmittance[np.append(geometry.mirrors, False)[exits]] = 0
    weak = (exits < 0) & (
        front["shares"][alive] * np.minimum(transmittance, 1 - transmittance) < _WEAKEST_BRANCH
    )
    transmittance[weak] = transmittance[weak].round()
    back, on = transmittance < 1, (transmittance > 0) & (exits < 0)
    parents, kept = (
        np.append(alive[back], alive[on]),
        np.append(1 - transmittance[back], transmittance[on]),
    )
    onward = {
        "cells": np.append(face[0][back], cells.neighbours[face][on]),
        "points": walked.points[parents],
        "directions": np.vstack([fresnel.mirror(directions[back], inward[back]), refracted[on]]),
        "energies": front["energies"][parents] * kept,
        "depths": walked.depths[parents] - np.log(kept),
        "origins": front["origins"][parents],
        "reflections": front["reflections"][parents] + (np.arange(len(kept)) < back.sum()),
        "shares": front["shares"][parents] * kept,
    }
    return onward, parents, kept


def _hand_over(cells: Cells, rays: _Front, parents: Ints, alive: Bools) -> tuple[_Front, HandOver]:
    """Keep the living rays that are in local cells, and send on those that reach a halo slot."""
    halo, slots = cells.halo, rays["cells"] - len(cells)
    neighbours = np.searchsorted(halo.starts, slots, side="right")  # From 1; 0 is this rank.
    order = np.flatnonzero(alive)[np.argsort(neighbours[alive], kind="stable")]
    counts = np.bincount(neighbours[order], minlength=len(halo.starts))[1:]
    arriving, each = np.empty_like(counts), np.arange(len(counts) + 1)
    halo.trade(counts, each, arriving, each)
    step = HandOver(halo, parents[order], *(np.append(0, x.cumsum()) for x in (counts, arriving)))
    # Both sides number their shared slots alike, from the first with that neighbour.
    places = np.where(slots < 0, rays["cells"], slots - halo.starts[neighbours - 1])
    front = {name: step.carry(x[order]) for name, x in (rays | {"cells": places}).items()}
    arrived = front["cells"][len(front["cells"]) - arriving.sum() :]
    arrived[:] = halo.cells[np.repeat(halo.starts[:-1], arriving) + arrived]
    return front, step


@kernel
def _walk(
    first: Ints,
    points: Floats,
    directions: Floats,
    depths: Floats,
    gradients: Floats,
    centres: Floats,
    neighbours: Ints,
    attenuation: Floats,
    deepest: float,
) -> _Walked:
    """Walk each ray until it meets a face without a local neighbour, or fades."""
    rays, (count, nodes, dim) = len(first), gradients.shape
    counts, last, exits = np.zeros(rays, np.int64), first.copy(), np.full(rays, -1)
    reached, depths = points.copy(), depths.copy()
    visited, ends = [np.int32(0)][:0], [0.0][:0]
    for ray in range(rays):
        cell, distance = first[ray], 0.0
        for _ in range(2 * count + 8):
            if depths[ray] > deepest:
                break
            nearest, way_out = np.inf, -1
            for face in range(nodes):
                height, slope, scale = 1 / nodes, 0.0, 0.0
                for x in range(dim):
                    height += gradients[cell, face, x] * (points[ray, x] - centres[cell, x])
                    slope += gradients[cell, face, x] * directions[ray, x]
                    scale += abs(gradients[cell, face, x])
                if slope < -1e-11 * scale and -height / slope < nearest:
                    nearest, way_out = -height / slope, face
            if nearest > distance:
                visited.append(np.int32(cell))
                ends.append(nearest)
                counts[ray] += 1
                depths[ray] += attenuation[cell] * (nearest - distance)
                distance = nearest
            if not 0 <= neighbours[cell, way_out] < count:
                exits[ray] = way_out
                break
            cell = neighbours[cell, way_out]
        last[ray] = cell
        for x in range(dim):
            reached[ray, x] += distance * directions[ray, x]
    return _Walked(counts, np.array(visited), np.array(ends), last, exits, reached, depths)
