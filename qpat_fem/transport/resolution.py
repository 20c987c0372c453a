"""The lengths that a mesh must resolve, and whether it follows the body's outline."""

import numpy as np
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.tissue import Tissue

# A body with right angles only lies in at most so many planes by design: a 3D cross needs 12.
_MOST_PLANES = 16
# The faces over which a staircase is smoothed, by dimension: those within about three steps.
_NEAREST = {2: 7, 3: 60}


def decay_rates(dim: int, absorption: Floats, reduced_scattering: Floats) -> Floats:
    """How fast the fluence falls: √(d σa (σa + σs')) by diffusion, but no faster than rays do."""
    transport = absorption + reduced_scattering
    return np.minimum(np.sqrt(dim * absorption.clip(min=0) * transport), transport)


def shading(spread: Floats, transport: Floats, widths: Floats, dim: int) -> Floats:
    """The share by which the fluence varies in cells whose σa has the deviation s = ``spread``.

    For half a wave across a width h it is s ℓ (1 + d σtr ℓ), with ℓ = h / π: the shadow of straight
    rays, and that of diffusion.
    """
    reach = widths / np.pi
    return spread * reach * (1 + dim * transport * reach)


def is_clear(domain: Domain, tissue: Tissue) -> bool:
    """Whether light crosses the domain with little scattering, at some wavelength."""
    reduced = tissue.optics().scattering.min(axis=0) * (1 - tissue.phase.moments(2)[1])
    volumes = domain.cells.volumes
    amount, volume = total(domain.comm, [reduced @ volumes, volumes.sum()])
    return bool(amount / volume ** (1 - 1 / domain.dim) < 2)


def is_stepped(domain: Domain) -> bool:
    """Whether the outline is a staircase of pixels, which no refinement mends."""
    surface = domain.cells.surface
    offsets = np.einsum("fx,fx->f", surface.corners[:, 0] - domain.low, surface.normals)
    planes = np.column_stack([surface.normals, offsets / np.linalg.norm(domain.high - domain.low)])
    planes = np.unique(np.vstack(domain.comm.allgather(np.unique(planes.round(5), axis=0))), axis=0)
    return len(planes) > _MOST_PLANES and len(np.unique(planes[:, :-1], axis=0)) <= 2 * domain.dim


def excess_area(body: Domain, points: Floats) -> Floats:
    """At points on a staircase, the share of its area that the smooth surface lacks.

    The smooth area of a patch is the length of the sum of its faces' area vectors.
    """
    surface = body.cells.surface
    own = surface.corners.mean(axis=1), surface.normals, surface.areas
    centres, normals, areas = (np.concatenate(body.comm.allgather(x)) for x in own)
    near = KDTree(centres).query(points, min(_NEAREST[body.dim], len(areas)))[1]
    smooth = np.linalg.norm(np.einsum("pf,pfx->px", areas[near], normals[near]), axis=1)
    return 1 - smooth / areas[near].sum(axis=1)
