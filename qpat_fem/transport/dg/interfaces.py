"""Fresnel's reflection and refraction of the ordinates, where the index changes inside the tissue.

As on the boundary, each ordinate stands for a bin of directions. A face has a table of the fluxes
between the bins of both sides when the light is in equilibrium. It is symmetric, and each row sums
to its bin's flux. So the face conserves energy, keeps that equilibrium, and is transposed by
reversing the directions and scaling by n^(dim − 1).

The sweep is cut at such a face, which therefore needs no messages of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.geometry.cells import Cells
from qpat_fem.transport import fresnel, sampling
from qpat_fem.transport.boundary_conditions import GRAZING, balance, half_sphere, nearest_bins
from qpat_fem.transport.dg.sweep import Crossings
from qpat_fem.transport.ordinates import Ordinates
from qpat_fem.transport.refraction import Refraction

# Scalings of a table. What they leave over goes straight back, and is then below 0.1% of the flux.
_SCALINGS = 80


class Couplings(NamedTuple):
    """The radiance that enters at the cuts is ``through @ arriving + back @ leaving``.

    What arrives comes from the cell beyond. What leaves is indexed by the cut of its reverse.
    """

    through: sparse.csr_array
    back: sparse.csr_array


def couplings(
    cells: Cells, ordinates: Ordinates, refraction: Refraction, cuts: Crossings
) -> Couplings:
    """For all of a sweep's cuts. Those that are no interface let everything through."""
    on_interface = refraction.interfaces.ravel()[cuts.apexes]
    plain, rows = np.flatnonzero(~on_interface), np.flatnonzero(on_interface)
    faces, owners = np.unique(cuts.apexes[rows], return_inverse=True)
    row_of = np.full((len(faces), len(ordinates)), -1)
    row_of[owners, cuts.directions[rows]] = rows
    gradients, samples = cells.halo.extend(cells.gradients), half_sphere(cells.dim, len(ordinates))
    entries: tuple[list[tuple[Ints, Ints, Floats]], ...] = (
        [(plain, plain, np.ones(len(plain)))],
        [(plain[:0], plain[:0], np.zeros(0))],
    )
    tables: dict[bytes, tuple[Ints, Floats]] = {}
    for own_rows, cell, face in zip(row_of, *np.divmod(faces, cells.nodes), strict=True):
        here, there = refraction.indices[cell], refraction.beyond[cell, face]
        # Both sides take the normal from the denser one, so as to get the same table.
        twin = cells.neighbours[cell, face], cells.matching[cell, face, face]
        inward = gradients[cell, face] if here > there else gradients[twin]
        normal, contrast = inward / np.linalg.norm(inward), max(here, there) / min(here, there)
        if (key := (np.append(normal, contrast).round(13) + 0.0).tobytes()) not in tables:
            tables[key] = _coupling(ordinates, normal, contrast, samples)
        ways, table = tables[key]
        denser, rarer = slice(len(ways)), slice(len(ways), None)
        own, other = (denser, rarer) if here > there else (rarer, denser)
        places = own_rows[ways if here > there else ways ^ 1]
        for found, block in zip(entries, (table[own, other], table[own, own]), strict=True):
            into, out_of = np.nonzero(block * np.outer(places >= 0, places >= 0))
            found.append((places[into], places[out_of], block[into, out_of]))
    matrices = []
    for found in entries:
        into, out_of, values = map(np.concatenate, zip(*found, strict=True))
        matrices.append(sparse.csr_array((values, (into, out_of)), shape=(len(cuts),) * 2))
    return Couplings(*matrices)


def _coupling(
    ordinates: Ordinates, normal: Floats, contrast: float, samples: Floats
) -> tuple[Ints, Floats]:
    """The ordinates that enter the denser side, and the radiance into each bin from each other.

    The bins are those ordinates, followed by their reverses on the rarer side. Light that leaves a
    side has the bin of its reverse.
    """
    ways = np.flatnonzero(ordinates.directions @ normal > GRAZING)
    local = np.ascontiguousarray(ordinates.directions[ways] @ sampling.frame(normal))
    refracted = contrast * samples
    refracted[:, 0] = np.sqrt((1 - (refracted[:, 1:] ** 2).sum(axis=1)).clip(min=0))
    density = contrast ** (1 - len(normal))
    shares = [fresnel.reflectance(samples[:, 0], x) for x in (contrast, 1 / contrast)]
    table = _fluxes(local, samples, refracted, shares[0], density * shares[1])
    flux, densities = (
        np.tile(ordinates.weights[ways] * local[:, 0], 2),
        np.repeat([1, density], len(ways)),
    )
    balance(table, densities * flux, _SCALINGS)
    return ways, table / np.outer(flux, densities)


@kernel
def _fluxes(
    directions: Floats, samples: Floats, refracted: Floats, inner: Floats, outer: Floats
) -> Floats:
    """The table up to a factor, from directions on the denser side and their ``refracted`` images.

    ``inner`` and ``outer`` are the reflected radiances of the denser and the rarer side.
    """
    count = len(directions)
    table = np.zeros((2 * count, 2 * count))
    for s in range(len(samples)):
        j, k = nearest_bins(directions, samples[s])
        table[j, k] += samples[s, 0] * inner[s]
        table[count + j, count + k] += samples[s, 0] * outer[s]
        if inner[s] < 1:
            a, b = nearest_bins(directions, refracted[s])
            table[j, count + a] += samples[s, 0] * (1 - inner[s])
            table[k, count + b] += samples[s, 0] * (1 - inner[s])
    return table + table.T
