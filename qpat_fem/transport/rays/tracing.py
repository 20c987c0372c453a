"""Follow rays through the cells, across ranks and around reflections."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.parallel import offset, total
from qpat_fem.model.cells import Cells
from qpat_fem.transport import fresnel
from qpat_fem.transport.rays.bundles import Rays

# A ray ends at this optical depth, in which reflection losses count, or after so many reflections.
_DEEPEST = 16.0
_MOST_REFLECTIONS = 200

#: The rays under way: arrays by name, with a row for each ray.
type _Front = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Geometry:
    """What steers rays: the cells, the local boundary faces that are mirrors, and the index."""

    cells: Cells
    mirrors: Bools
    index: float


@dataclass(frozen=True, eq=False)
class Surroundings(Geometry):
    """A Geometry with what decides how dense rays must be.

    Attributes:
        scattering: each cell's reduced scattering, at the wavelength where it is least.
        clear: the cells in which that is too weak to even out the rays' pattern.
        thickness: the body's optical thickness by absorption, at the wavelength where it is least.
    """

    scattering: Floats
    clear: Bools
    thickness: float

    @property
    def reflections(self) -> float:
        """About how often a trapped ray is reflected. Its mean chord is 2/3 of a cube's edge."""
        return min(_MOST_REFLECTIONS, _DEEPEST / (2 / 3 * self.thickness + 1e-100))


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
        numbers: each track's place among the tracks of all ranks.
        parents: for the tracks of all ranks, the earlier one that it continues, or -1.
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
    numbers: Ints
    parents: Ints

    @property
    def size(self) -> int:
        """The memory that these take, in segments. A track with its harmonics takes twenty."""
        return len(self.cells) + 20 * len(self.points)


def trace(
    geometry: Geometry,
    rays: Rays,
    least_attenuation: Floats,
    deepest: float = _DEEPEST,
    most_reflections: int = _MOST_REFLECTIONS,
) -> Tracks:
    """Trace rays as far as they matter when the attenuation is ``least_attenuation`` or more."""
    cells, mirrors = geometry.cells, geometry.mirrors
    comm, surface = cells.comm, cells.surface
    surface_row = np.zeros(cells.neighbours.shape, int)
    surface_row[surface.cells, surface.faces] = np.arange(len(surface))
    count = len(rays.cells)
    front: _Front = {
        "cells": rays.cells.astype(int),
        "points": rays.points,
        "directions": rays.directions,
        "energies": rays.energies,
        "depths": np.zeros(count),
        "origins": offset(comm, count) + np.arange(count),
        "reflections": np.zeros(count, int),
        "parents": np.full(count, -1),
    }
    rounds: list[tuple[Any, ...]] = []
    parents: list[Ints] = []
    numbered = 0
    while not rounds or total(comm, count):
        counts, visited, ends, last, exits, points, depths = _walk(
            front["cells"],
            front["points"],
            front["directions"],
            front["depths"],
            cells.gradients,
            cells.centres,
            cells.neighbours,
            least_attenuation,
            deepest,
        )
        numbers = numbered + offset(comm, count) + np.arange(count)
        numbered += int(total(comm, count))
        parents += comm.allgather(front["parents"])
        beyond = np.where(exits >= 0, cells.neighbours[last, exits], 0)

        kept = (beyond >= len(cells)).astype(float)
        onward = front | {"cells": last, "points": points, "depths": depths, "parents": numbers}
        onward["directions"] = front["directions"].copy()
        hit = np.flatnonzero(beyond < 0)
        faces = surface_row[last[hit], exits[hit]]
        cosines = np.einsum("ij,ij->i", front["directions"][hit], surface.normals[faces])
        kept[hit] = np.where(mirrors[faces], 1, fresnel.reflectance(cosines, geometry.index))
        onward["directions"][hit] = fresnel.mirror(front["directions"][hit], surface.normals[faces])
        onward["reflections"] = front["reflections"] + (beyond < 0)
        trapped = kept * (onward["reflections"] > most_reflections)
        kept -= trapped
        onward["energies"] = front["energies"] * kept
        onward["depths"] = depths - np.log(np.maximum(kept, 1e-300))
        own = (front[name] for name in ("points", "directions", "energies", "depths", "origins"))
        exits = np.where(beyond < 0, surface_row[last, exits], -1)
        rounds.append((*own, exits, 1 - kept, trapped, counts, visited, ends, numbers))

        front = _hand_over(cells, onward, kept > 0, beyond - len(cells))
        count = len(front["cells"])
    *described, counts, visited, ends, numbers = map(np.concatenate, zip(*rounds, strict=True))
    starts = np.concatenate([[0], np.cumsum(counts)])
    return Tracks(*described, starts, visited, ends, numbers, np.concatenate(parents))  # type: ignore[call-arg]


def _hand_over(cells: Cells, rays: _Front, alive: Bools, slots: Ints) -> _Front:
    """Keep the living rays that were reflected, and send on those that reach a halo slot."""
    halo = cells.halo
    parts = [{name: x[alive & (slots < 0)] for name, x in rays.items()}]
    mail: list[_Front | None] = [None] * cells.comm.size
    for rank, start, stop in zip(halo.ranks, halo.starts, halo.starts[1:], strict=False):
        going = alive & (slots >= start) & (slots < stop)
        mail[rank] = {name: x[going] for name, x in rays.items()} | {"cells": slots[going] - start}
    arrived = cells.comm.alltoall(mail)
    for rank, start in zip(halo.ranks, halo.starts, strict=False):
        parts.append(arrived[rank] | {"cells": halo.cells[start + arrived[rank]["cells"]]})
    return {name: np.concatenate([part[name] for part in parts]) for name in rays}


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
) -> tuple[Ints, Ints, Floats, Ints, Ints, Floats, Floats]:
    """Walk each ray until it leaves the local cells or fades.

    Returns the number of segments of each ray, the segments' cells and ends, and each ray's last
    cell, its exit face (-1 if it faded), its last point and its optical depth.
    """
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
    return counts, np.array(visited), np.array(ends), last, exits, reached, depths
