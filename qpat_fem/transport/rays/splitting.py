"""Divide the bundles of a source where they cross cells that are too small for their rays.

The bundles are traced, those that are too sparse for a cell on their way are halved, and their
parts are traced in turn. So small cells get as many rays as large ones, and only the light that
passes them pays for it. The result is a fixed set of rays from the surface, like any other.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.base.parallel import largest, total
from qpat_fem.geometry.cells import Cells
from qpat_fem.transport.rays.bundles import Bundles, Emission, Rays
from qpat_fem.transport.rays.tracing import RayMedium, Tracks, trace

# A cell is small if its cross-section is this many times less than an emitter is made for. Cells of
# an even mesh differ by less, and those of half the width, at 4 in 3D, by more.
_SMALL = 3.3
# Scattering evens out this many times more of a shortfall before an emitter is worth dividing: the
# thin rim of a slice's mesh, with a shortfall of about 6, needs no more rays.
_EVENED_OUT = 4
# The shortfall of rays at which a part of a bundle is halved, which leaves it as far above the aim.
_SHORTFALL = 2**0.5
# The fewest rays to a small cell that is clear, by dimension. They get its linear fluence to 1% for
# a beam or a point. Otherwise a small cell gets as many as a large one.
_RAYS_IF_CLEAR = {2: 64, 3: 1000}
# A bundle gets at most 2^this times denser before it is traced again: most parts need no more.
_MOST_HALVINGS = 2
# Enough to follow cells that are a ten-thousandth as wide as the largest.
_MOST_ROUNDS = 16
# Beyond this reduced scattering depth, under 1% of the light is still in its ray.
_DEEPEST = 5.0
# Three reflections turn light around in a corner of mirrors. Later light overlaps the earlier.
_REFLECTIONS = 3
# The segments that splitting may add to one source, at 12 bytes each.
_MOST_SEGMENTS = 4e7
#: The rays that splitting may add to one source. They take about 1 kB each.
MOST_ADDED = 500_000


@dataclass(frozen=True, eq=False)
class Split:
    """The final bundles and this rank's rays.

    Attributes:
        shortfall: how many times more rays some cell needs than could be afforded; else 1.
        adapted: whether another medium might give other rays.
    """

    bundles: Bundles
    rays: Rays
    shortfall: float = 1.0
    adapted: bool = True


def split(emission: Emission, around: RayMedium, budget: int = MOST_ADDED) -> Split:
    """Add at most ``budget`` rays, first where they are needed most."""
    cells, bundles = around.cells, emission.bundles
    rays, rows = emission.rays(bundles)
    small = emission.bundles.sections / _SMALL
    smallest = -largest(cells.comm, -cells.areas)
    if not (bundles.sizes.size and smallest < small.max()):
        return Split(bundles, rays, adapted=False)
    most = max(_RAYS_IF_CLEAR[cells.dim], emission.per_cell)
    aims = np.where(around.clear, most, emission.per_cell / _EVENED_OUT)
    settled: list[tuple[Bundles, Rays]] = []
    tally, shortfall = np.zeros((len(cells), 2)), 1.0
    for number in range(1, _MOST_ROUNDS + 1):
        areas = bundles.sections / emission.per_cell
        tolerated = _SMALL if number == 1 else _SHORTFALL
        # Deeper than this, too little light is left for even the smallest cell to lack rays.
        worst = areas.max() * largest(cells.comm, aims) / smallest
        deepest = float(np.clip(np.log(worst / tolerated), 0, _DEEPEST))
        tracks = trace(around, rays, around.reduced_scattering, deepest, _REFLECTIONS)
        owners = np.concatenate(cells.comm.allgather(rows))[tracks.origins]
        if number == 1:
            budget = min(budget, _affordable(around, tracks, len(rows)))
        limits = _limits(around, tally + _tally(cells, tracks, tracks.energies), aims)
        lines = tracks.starts, tracks.cells, tracks.ends, tracks.depths, tracks.energies
        sizes = areas[owners], small[bundles.emitters][owners]
        needs = _worst_along(*lines, *sizes, limits, around.reduced_scattering)
        shortfalls = np.zeros(len(bundles))
        np.maximum.at(shortfalls, owners, needs)
        shortfalls = total(cells.comm, shortfalls, MPI.MAX)
        wanted = shortfalls > tolerated
        # The rounds that the smallest cell may still need each keep a share of the budget.
        halvings = np.log2(areas.min() * most / smallest)
        allowed = budget / max(1, halvings / _MOST_HALVINGS / 2) * (number < _MOST_ROUNDS)
        times, added = _halvings(bundles, shortfalls, wanted, allowed)
        kept, budget = times == 0, budget - added
        shortfall = shortfalls[wanted & kept].max(initial=shortfall)
        settled.append((bundles.rows(kept), rays.rows(kept[rows])))
        if kept.all():
            break
        aims = np.where(around.clear, most, emission.per_cell)
        tally += _tally(cells, tracks, tracks.energies * kept[owners])
        bundles = bundles.rows(~kept).halved(times[~kept])
        rays, rows = emission.rays(bundles)
    if len(settled) == 1:
        return Split(bundles, rays, float(shortfall))
    all_bundles, all_rays = zip(*settled, strict=True)
    return Split(Bundles.joined(all_bundles), Rays.joined(all_rays), float(shortfall))


def _affordable(around: RayMedium, tracks: Tracks, rays: int) -> int:
    """How many more such rays have room, if those still being reflected go on until they fade."""
    counts = [tracks.size, np.sum(tracks.trapped > 0.5), rays]
    segments, trapped, count = total(around.cells.comm, counts) + 1e-9
    longer = 1 + trapped / count * around.reflections / _REFLECTIONS
    return int(_MOST_SEGMENTS * count / (segments * longer))


def _halvings(
    bundles: Bundles, shortfalls: Floats, wanted: Bools, budget: float
) -> tuple[Ints, int]:
    """How often to halve each bundle, and the rays that this adds.

    A whole emitter is only cut into parts with about as many rays in all: most may need no more.
    """
    parts = np.rint(np.log2(bundles.counts / bundles.rays_in_part)).clip(min=1)
    denser = np.rint(np.log2(shortfalls.clip(min=1))).clip(1, _MOST_HALVINGS)
    times = np.where(bundles.whole, parts, denser).astype(int)
    added = ~bundles.whole * (2**times - 1) * bundles.counts
    # A threshold, unlike a sorted list, treats equal bundles alike on any number of ranks.
    least = _SHORTFALL
    while added[wanted].sum() > budget:
        least *= 1.1
        wanted = wanted & (shortfalls > least)
    return times * wanted, int(added[wanted].sum())


def _tally(cells: Cells, tracks: Tracks, energies: Floats) -> Floats:
    """The energy that crosses each cell, and its sum times the cell's cross-section: (cells, 2)."""
    sums = _sum_crossings(tracks.starts, tracks.cells, tracks.directions, energies, cells.gradients)
    sums[:, 1] *= cells.dim * cells.volumes / 2
    return sums


def _limits(around: RayMedium, tally: Floats, aims: Floats) -> Floats:
    """Each cell's cross-section, and the area and the energy that a ray may have: (cells, 3)."""
    cells, (energies, weighted) = around.cells, tally.T
    crossed = energies > 0
    # Where no ray has been, take the worst direction in a clear cell, and else a typical one.
    unknown = np.where(around.clear, cells.areas.min(axis=1), cells.areas.mean(axis=1))
    across = np.where(crossed, weighted / np.where(crossed, energies, 1), unknown)
    limits = np.column_stack([across, across / aims, energies / aims])
    # A bundle may touch a small cell that none of its rays has met. So the limits also hold for
    # about one width around each cell, which is as many steps across faces as it has dimensions.
    neighbours = np.where(cells.neighbours < 0, np.arange(len(cells))[:, None], cells.neighbours)
    for _ in range(cells.dim):
        around_each = cells.halo.extend(limits).take(neighbours.T, axis=0)
        limits = np.minimum(limits, around_each.min(axis=0))
    return limits


@kernel
def _sum_crossings(
    starts: Ints, cells: Ints, directions: Floats, energies: Floats, gradients: Floats
) -> Floats:
    """Sum E and E Σ_i |v·∇λ_i| over the tracks through each cell."""
    count, nodes, dim = gradients.shape
    sums = np.zeros((count, 2))
    for track in range(len(energies)):
        for s in range(starts[track], starts[track + 1]):
            sums[cells[s], 0] += energies[track]
            for i in range(nodes):
                slope = 0.0
                for x in range(dim):
                    slope += gradients[cells[s], i, x] * directions[track, x]
                sums[cells[s], 1] += energies[track] * abs(slope)
    return sums


@kernel
def _worst_along(
    starts: Ints,
    cells: Ints,
    ends: Floats,
    depths: Floats,
    energies: Floats,
    areas: Floats,
    small: Floats,
    limits: Floats,
    scattering: Floats,
) -> Floats:
    """The largest shortfall on each track, times the share of its light that is still in it.

    Only cells below the cross-section ``small`` count. Such a cell is served if the ray stands for
    a small enough area, or carries a small enough part of the cell's light.
    """
    worst = np.zeros(len(energies))
    for track in range(len(energies)):
        depth, distance = depths[track], 0.0
        for s in range(starts[track], starts[track + 1]):
            cell = cells[s]
            if limits[cell, 0] < small[track]:
                shortfall = min(areas[track] / limits[cell, 1], energies[track] / limits[cell, 2])
                worst[track] = max(worst[track], shortfall * np.exp(-depth))
            depth += scattering[cell] * (ends[s] - distance)
            distance = ends[s]
    return worst
