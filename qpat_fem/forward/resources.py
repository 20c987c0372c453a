"""How much memory a job needs, and how best to share it among ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qpat_fem.base.memory import available_memory
from qpat_fem.model.domain import Domain
from qpat_fem.transport import mixed_precision
from qpat_fem.transport.dg import equations, solver
from qpat_fem.transport.ordinates import ordinates as ordinate_rule

# Bytes: of the libraries on a rank, and per cell of the mesh, a diffusion operator and a beam.
_LIBRARIES = 3.5e8
_MESH = {2: 900, 3: 1600}
_DIFFUSION = {2: 700, 3: 1000}
_RAYS = {2: 300, 3: 500}
# Bytes for an unknown pixel, and for each image of it; and the usual growth of the light's mesh.
_PIXEL, _PIXEL_AND_IMAGE, _REFINED = 2000, 300, 2


def memory_needed(
    cells: int,
    dim: int,
    *,
    images: int,
    ordinates: int | None = None,
    anisotropic: bool,
    scheme: str = "dg",
    degree: int = 1,
    inverse: bool,
    pixels: int = 0,
    ranks: int = 1,
    groups: int = 1,
) -> int:
    """An estimate of the peak, in bytes, on all ranks together. ``pixels`` are unknowns."""
    cells *= _REFINED if pixels else 1
    rule = ordinate_rule(dim, ordinates)
    modes = 1 if not anisotropic else 2 * rule.degree + 1 if dim == 2 else (rule.degree + 1) ** 2
    local, own = cells * groups / ranks, -(-images // groups)
    field = 8.0 * local * (dim + 1)
    vector = modes * field
    batch = np.clip(solver.VECTOR_BYTES // vector, 1, min(own, solver.WIDEST_BATCH))
    radiance = min(len(rule) * batch * field, max(equations.BLOCK_BYTES, 2 * batch * field))
    needed = _LIBRARIES + local * (_MESH[dim] + _DIFFUSION[dim] + 5 * len(rule) + own * _RAYS[dim])
    needed += (mixed_precision.BASIS / 2 + 6) * batch * vector + 2 * radiance + 5 * images * field
    if inverse:
        needed += 2 * own * vector + 10 * images * field + 3 * local * _MESH[dim]
    needed += pixels * groups / ranks * (_PIXEL + images * _PIXEL_AND_IMAGE)
    if scheme == "supg":  # A factorised matrix for each ordinate.
        needed += len(rule) * local * degree ** (dim + 1) * 250 * (own if inverse else 1) ** 0.5
    return int(needed * ranks)


def choose_groups(images: int, ranks: int, needed: Callable[[int], float], available: float) -> int:
    """The number of groups of ranks that should finish first, if ``needed(groups)`` bytes fit.

    Groups hardly communicate, but each holds the whole mesh, and all wait for the one with most
    images. Within a group, every doubling of the ranks costs about a tenth in efficiency.
    """

    def duration(groups: int) -> float:
        members = ranks // groups
        return -(-images // groups) / (members * 0.9 ** np.log2(members))

    divisors = [n for n in range(2, min(ranks, images) + 1) if ranks % n == 0]
    return min([1, *(n for n in divisors if needed(n) <= 0.7 * available)], key=duration)


def in_groups(domain: Domain, images: int, *, inverse: bool = True) -> Domain:
    """The same mesh on the groups of ranks that the command would choose.

    Args:
        domain: on any groups.
        images: the sources times the wavelengths.
        inverse: whether the memory must do for a reconstruction.
    """
    world, section = domain.world, domain.section
    job: dict[str, Any] = {"images": images, "inverse": inverse, "ranks": world.size}

    def needed(groups: int) -> int:
        return memory_needed(domain.cell_count, domain.dim, anisotropic=True, groups=groups, **job)

    groups = choose_groups(images, world.size, needed, available_memory(world))
    if groups == domain.across.size:
        return domain
    arrays = (domain if section is None else section.plane).whole()
    shared = Domain.from_arrays(arrays, length_unit=domain.length_unit, comm=world, groups=groups)
    return shared if section is None else shared.stacked(section.levels)
