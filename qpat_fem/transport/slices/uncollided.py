"""The light of rays before it scatters, as the source of each wavenumber's problem.

A ray's shadow on the section crosses the triangles in segments. One of length ℓ and optical
thickness τ, entered with the energy I, adds to ∫ U_m λ_i of the wavenumber j

    I ℓ Y_m ∫_0^1 λ_i(u) w_j(u) exp(−τ u) du.

Both λ_i and the weight w_j of the height are linear along a segment, so this is a sum of the
E_n = ∫_0^1 uⁿ exp(−τ u) du.
"""

from typing import Any, NamedTuple

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.lanes import item, load, registers, store
from qpat_fem.transport import fresnel
from qpat_fem.transport.rays.bundles import Rays
from qpat_fem.transport.slices.directions import Directions
from qpat_fem.transport.slices.sweep import LANES
from qpat_fem.transport.slices.triangles import Triangles
from qpat_fem.transport.slices.wavenumbers import COUNT, Wavenumbers

# A ray ends at this optical depth by scattering, in which reflection losses count. What is left of
# it then is lost beside the scattered light at the same place.
_DEEPEST = 12.0
# Each time that rays have gone this much deeper, every second one ends and its neighbour takes its
# energy. The noise that this adds falls faster than the light grows that is noisy.
_THINNING = 1.2
# Fewer rays than this cost little, and have none to spare.
_FEW_RAYS = 20_000
# A segment rises by this share of the weights' resolution at most, so that they are linear in it.
_RISE = 0.5
# The cosines at which the reflectance is tabulated.
_COSINES = np.linspace(0, 1, 2049)
# The columns of a segment's two rows.
_CELL, _LEG, _FIRST_HEIGHT, _LAST_HEIGHT = range(4)
_LENGTH, _ENERGY, _START, _CHANGE = 0, 1, 2, 5


class _Segments(NamedTuple):
    """All segments, ray by ray. A *leg* is a ray's way between two reflections.

    Attributes:
        starts: (rays + 1,), each ray's range of segments.
        places: (segments, 4): the cell, the leg, and the rows of the weights at both ends.
        sizes: (segments, 8): the length, the energy if nothing had been absorbed or scattered, the
            three λ_i at the start, and their changes up to the end.
    """

    starts: Ints
    places: Ints
    sizes: Floats


class Uncollided:
    """Rays that have been traced for a least ``scattering`` σs k_0 in each cell.

    Their ``cells`` need only be near the triangles in which they start.
    """

    def __init__(
        self, mesh: Triangles, index: float, axial: Wavenumbers, rays: Rays, scattering: Floats
    ) -> None:
        self._mesh, self._weights = mesh, axial.weights
        centres = mesh.corners.mean(axis=1)
        geometry = mesh.gradients, centres, mesh.neighbours, mesh.mirrors
        heights = axial.reach, len(axial.weights), _RISE * axial.resolution
        reflectance = fresnel.reflectance(_COSINES, index)
        # Rays that start in the same cell follow each other, and find their cells in the cache.
        # They stand in order of height, so that every second of them is still an even sample.
        rays = rays.rows(np.lexsort((*rays.points.T.round(9), rays.cells)))
        starts = np.zeros(len(rays.cells) + 1, np.int64)
        room, legs = 16 * len(rays.cells), 2 * len(rays.cells)
        while True:
            self._segments = _Segments(
                starts, np.empty((room, 4), np.int32), np.empty((room, 8), "f")
            )
            self._legs = np.empty((legs, 3))
            lines = rays.cells.astype(np.int64), rays.points, rays.directions, rays.energies
            needed = _walk(
                *lines, *geometry, *heights, reflectance, scattering, *self._segments, self._legs
            )
            if starts[-1] <= room and needed <= legs:
                break
            room, legs = starts[-1], needed
        self._legs = self._legs[:needed]
        self._modes: dict[tuple[int, Any], tuple[Floats, Floats]] = {}

    def add_moments(
        self,
        directions: Directions,
        intensity: float,
        attenuation: Floats,
        change: Floats | None,
        out: Floats,
    ) -> None:
        """Add the moments U for σt = ``attenuation``, or their derivative for its ``change``."""
        tables = self._tables(directions, out.dtype)
        scales = 12 * intensity / self._mesh.areas
        change = np.zeros(0) if change is None else change
        _deposit(*self._segments, *tables, directions.even, attenuation, change, scales, out)

    def transpose(self, directions: Directions, attenuation: Floats, importance: Floats) -> Floats:
        """The derivative of Σ_m ∫ ``importance``_m U_m by each cell's σt, at an intensity of 1."""
        out = np.zeros((len(attenuation), COUNT))
        tables = self._tables(directions, importance.dtype)
        _collect(*self._segments, *tables, directions.even, attenuation, importance, out)
        return -out.sum(axis=1)

    def _tables(self, directions: Directions, dtype: Any) -> tuple[Floats, Floats]:
        """The legs' harmonics and the heights' weights, in a precision."""
        if (key := (directions.degree, dtype)) not in self._modes:
            tables = directions.modes(self._legs), self._weights
            self._modes[key] = tables[0].astype(dtype), tables[1].astype(dtype)
        return self._modes[key]


@kernel
def _walk(
    first: Ints,
    points: Floats,
    directions: Floats,
    energies: Floats,
    gradients: Floats,
    centres: Floats,
    neighbours: Ints,
    mirrors: Bools,
    reach: float,
    heights: int,
    rise: float,
    reflectance: Floats,
    scattering: Floats,
    starts: Ints,
    places: Ints,
    sizes: Floats,
    legs: Floats,
) -> int:
    """Fill in the `_Segments` and the legs' directions as far as there is room. Count the legs."""
    count, leg, rows = 0, 0, (heights - 1) / (2 * reach)
    coordinates, slopes = np.empty(3), np.empty(3)
    for ray in range(len(first)):
        x, y, z = points[ray, 0], points[ray, 1], points[ray, 2]
        u, v, w = directions[ray, 0], directions[ray, 1], directions[ray, 2]
        cell, energy, depth, turned, placed = first[ray], energies[ray], 0.0, True, False
        stride, due = 1, _THINNING if len(first) > _FEW_RAYS else np.inf
        for _ in range(100_000):
            length, edge, worst, beyond = rise / max(abs(w), 1e-30), -1, -1e-9, -1
            for i in range(3):
                a, b = gradients[cell, i, 0], gradients[cell, i, 1]
                coordinates[i] = 1 / 3 + a * (x - centres[cell, 0]) + b * (y - centres[cell, 1])
                slopes[i] = a * u + b * v
                if coordinates[i] < worst and neighbours[cell, i] >= 0:
                    worst, beyond = coordinates[i], neighbours[cell, i]
                if slopes[i] < -1e-11 * (abs(a) + abs(b)) and -coordinates[i] / slopes[i] < length:
                    length, edge = max(-coordinates[i] / slopes[i], 0.0), i
            if beyond >= 0 and not placed:
                cell = beyond
                continue
            placed, to_the_end = True, (reach - (z if w > 0 else -z)) / max(abs(w), 1e-30)
            length = min(length, max(to_the_end, 0.0))
            if turned:
                if leg < len(legs):
                    legs[leg, 0], legs[leg, 1], legs[leg, 2] = u, v, w
                leg, turned = leg + 1, False
            if count < len(places):
                places[count, _CELL], places[count, _LEG] = cell, leg - 1
                places[count, _FIRST_HEIGHT] = int((z + reach) * rows + 0.5)
                places[count, _LAST_HEIGHT] = int((z + length * w + reach) * rows + 0.5)
                sizes[count, _LENGTH], sizes[count, _ENERGY] = length, energy
                for i in range(3):
                    sizes[count, _START + i] = coordinates[i]
                    sizes[count, _CHANGE + i] = slopes[i] * length
            count, depth = count + (length > 0), depth + scattering[cell] * length
            x, y, z = x + length * u, y + length * v, z + length * w
            cosine, mirror = 0.0, False
            if length >= to_the_end:
                cosine, w, turned = abs(w), -w, True
            elif edge >= 0 and neighbours[cell, edge] >= 0:
                cell = neighbours[cell, edge]
            elif edge >= 0:
                a, b = gradients[cell, edge, 0], gradients[cell, edge, 1]
                turn = slopes[edge] / (a * a + b * b)
                cosine, mirror = np.sqrt(turn * slopes[edge]), mirrors[cell, edge]
                u, v, turned = u - 2 * turn * a, v - 2 * turn * b, True
            if turned and not mirror:
                kept = reflectance[int(min(cosine, 1.0) * (len(reflectance) - 1) + 0.5)]
                energy, depth = energy * kept, depth - np.log(max(kept, 1e-30))
            while depth > due and depth <= _DEEPEST:
                stride, due, energy = 2 * stride, due + _THINNING, 2 * energy
            if depth > _DEEPEST or ray % stride:
                break
        starts[ray + 1] = count
    return leg


@inlined
def _exponential_moments(tau: float) -> tuple[float, float, float, float, float]:
    """exp(−τ), and E_0 to E_3. Thin segments recur downwards, where nothing cancels."""
    left = np.exp(-tau)
    if tau > 0.05:
        inverse = 1 / tau
        e0 = (1 - left) * inverse
        e1 = (e0 - left) * inverse
        e2 = (2 * e1 - left) * inverse
        return left, e0, e1, e2, (3 * e2 - left) * inverse
    e3 = left * (1 + tau / 5 * (1 + tau / 6 * (1 + tau / 7 * (1 + tau / 8 * (1 + tau / 9))))) / 4
    e2 = (tau * e3 + left) / 3
    e1 = (tau * e2 + left) / 2
    return left, tau * e1 + left, e1, e2, e3


@kernel
def _deposit(
    starts: Ints,
    places: Ints,
    sizes: Floats,
    modes: Floats,
    weights: Floats,
    even: int,
    attenuation: Floats,
    change: Floats,
    scales: Floats,
    out: Floats,
) -> None:
    """Add up U, or its derivative if the ``change`` of σt is not empty.

    The integrals against the λ_i are turned into nodal values on the way, as `represent` does.
    """
    count, dofs = modes.shape[1], 3 * len(attenuation)
    amounts = registers(load(weights, 0, LANES))
    for ray in range(len(starts) - 1):
        through, deeper = 1.0, 0.0
        for s in range(starts[ray], starts[ray + 1]):
            cell, length = item(places, 4 * s + _CELL), item(sizes, 8 * s + _LENGTH)
            left, e0, e1, e2, e3 = _exponential_moments(item(attenuation, cell) * length)
            if len(change):
                thicker = item(change, cell) * length
                e0, e1 = -deeper * e0 - thicker * e1, -deeper * e1 - thicker * e2
                e2, deeper = -deeper * e2 - thicker * e3, deeper + thicker
            energy = through * item(sizes, 8 * s + _ENERGY) * length * item(scales, cell)
            through, harmonics = through * left, count * item(places, 4 * s + _LEG)
            for part in range(2):
                first = load(weights, 2 * item(places, 4 * s + _FIRST_HEIGHT) + part, LANES)
                rise = load(weights, 2 * item(places, 4 * s + _LAST_HEIGHT) + part, LANES) - first
                level, tilted = e0 * first + e1 * rise, e1 * first + e2 * rise
                for i in range(3):
                    amounts[i] = item(sizes, 8 * s + _START + i) * level
                    amounts[i] += item(sizes, 8 * s + _CHANGE + i) * tilted
                summed = 0.25 * (amounts[0] + amounts[1] + amounts[2])
                for i in range(3):
                    amounts[i] = energy * (amounts[i] - summed)
                for m in range(part * even, count if part else even):
                    harmonic = item(modes, harmonics + m)
                    for i in range(3):
                        row = m * dofs + 3 * cell + i
                        store(out, row, load(out, row, LANES) + harmonic * amounts[i])


@kernel
def _collect(
    starts: Ints,
    places: Ints,
    sizes: Floats,
    modes: Floats,
    weights: Floats,
    even: int,
    attenuation: Floats,
    importance: Floats,
    out: Floats,
) -> None:
    """The negative transpose of `_deposit`. A segment dims itself and all later ones of its ray."""
    count, dofs = modes.shape[1], 3 * len(attenuation)
    nothing = 0.0 * load(weights, 0, LANES)
    seen = registers(nothing)
    for ray in range(len(starts) - 1):
        through, so_far = 1.0, 0.0 * load(out, 0, LANES)
        for s in range(starts[ray], starts[ray + 1]):
            cell, length = item(places, 4 * s + _CELL), item(sizes, 8 * s + _LENGTH)
            left, e0, e1, e2, e3 = _exponential_moments(item(attenuation, cell) * length)
            energy = through * item(sizes, 8 * s + _ENERGY) * length
            through, harmonics = through * left, count * item(places, 4 * s + _LEG)
            # The importance times the weight is a + b u + c u² along the segment.
            a, b, c = nothing, nothing, nothing
            for part in range(2):
                seen[0], seen[1], seen[2] = nothing, nothing, nothing
                for m in range(part * even, count if part else even):
                    harmonic = item(modes, harmonics + m)
                    for i in range(3):
                        seen[i] += harmonic * load(importance, m * dofs + 3 * cell + i, LANES)
                start, slope = nothing, nothing
                for i in range(3):
                    start += item(sizes, 8 * s + _START + i) * seen[i]
                    slope += item(sizes, 8 * s + _CHANGE + i) * seen[i]
                first = load(weights, 2 * item(places, 4 * s + _FIRST_HEIGHT) + part, LANES)
                rise = load(weights, 2 * item(places, 4 * s + _LAST_HEIGHT) + part, LANES) - first
                a, b, c = a + start * first, b + start * rise + slope * first, c + slope * rise
            so_far += energy * (e0 * a + e1 * b + e2 * c)
            own = energy * (e1 * a + e2 * b + e3 * c)
            store(out, cell, load(out, cell, LANES) + length * (own - so_far))
        for s in range(starts[ray], starts[ray + 1]):
            cell = item(places, 4 * s + _CELL)
            store(out, cell, load(out, cell, LANES) + item(sizes, 8 * s + _LENGTH) * so_far)
